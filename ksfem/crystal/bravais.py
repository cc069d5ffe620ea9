"""The Bravais lattice of periodic atoms, however their cell is chosen, turned or rounded."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.cell import Cell
from ase.geometry import minkowski_reduce
from ase.lattice import BravaisLattice, identify_lattice

from ksfem.crystal.cell import upright
from ksfem.errors import InputError
from ksfem.util.arrays import Floats, Integers

ROUNDING = 5e-3  # angstrom: above the error of three decimals, and below a ferroelectric's strain
EPS = 2e-4  # ASE's relative tolerance of a metric


@dataclass(frozen=True, eq=False)
class Lattice:
    """A Bravais lattice, with ASE's labels and standard path (Setyawan and Curtarolo)."""

    name: str
    path: str
    points: dict[str, Floats]  # in the given cell's reduced coordinates; 0 where not periodic
    n_cells: int  # the number of this lattice's unit cells in the given cell

    @staticmethod
    def of(atoms: Atoms, primitive: bool = True, eps: float = EPS) -> Lattice:
        """The lattice of the primitive cell, or without `primitive` of the given vectors."""
        vectors = atoms.cell.array[atoms.pbc]
        rank = len(vectors)
        is_finite = np.isfinite(vectors).all() and np.isfinite(atoms.positions).all()
        if not (rank and is_finite and np.linalg.matrix_rank(vectors, 1e-6) == rank):
            raise InputError(
                "these atoms have no lattice. Give finite positions, and an independent vector "
                "along each periodic direction."
            )
        supercell = _supercell_matrix(atoms) if primitive else np.eye(rank, dtype=np.int64)
        lattice, matrix = _standard_form(np.linalg.solve(supercell, vectors), eps)
        to_given = (supercell @ matrix).T @ np.eye(3)[atoms.pbc]
        points = {name: k[:rank] @ to_given for name, k in lattice.get_special_points().items()}
        name = f"{lattice.longname} ({lattice.variant})"
        return Lattice(name, lattice.special_path, points, round(abs(np.linalg.det(supercell))))


def _supercell_matrix(atoms: Atoms) -> Integers:
    """The periodic vectors in those of a primitive cell, in which unequal moments stay apart."""
    import spglib

    vectors = atoms.cell.array[atoms.pbc]
    identity = np.eye(len(vectors), dtype=np.int64)
    if len(atoms) < 2:
        return identity
    cell, rotation = upright(atoms.cell.array, atoms.pbc)
    # Non-periodic directions get so long a period that the shortest translations are real ones.
    period = 2 * (np.linalg.norm(np.ptp(atoms.positions, axis=0)) + cell.lengths.max())
    box = np.where(atoms.pbc, 1.0, period)[:, None] * cell.vectors @ rotation
    moments = atoms.get_initial_magnetic_moments().round(4) + 0.0
    kinds = np.unique(np.column_stack([atoms.numbers, moments]), False, True, axis=0)[1].ravel()
    crystal, found = (box, atoms.positions @ np.linalg.inv(box), kinds), None
    # Where it fails, spglib returns None or raises, by its version and its settings.
    with (
        warnings.catch_warnings(action="ignore", category=DeprecationWarning),
        suppress(getattr(spglib, "SpglibError", RuntimeError)),
    ):
        found = spglib.standardize_cell(
            crystal, to_primitive=True, no_idealize=True, symprec=ROUNDING
        )
    if found is None or len(found[2]) == len(atoms):
        return identity
    shortest = np.array(minkowski_reduce(found[0])[0])[: len(vectors)]
    return np.rint(vectors @ np.linalg.pinv(shortest)).astype(np.int64)


def _standard_form(vectors: Floats, eps: float) -> tuple[BravaisLattice, Floats]:
    """ASE's lattice, and the matrix that gives these vectors from its own."""
    rank, pbc = len(vectors), np.arange(3) < len(vectors)
    reduction = minkowski_reduce(np.pad(vectors, ((0, 3 - rank), (0, 0))), pbc)[1]
    reduction = np.array(reduction)[:rank, :rank]
    shortest = reduction @ vectors
    ideal = _symmetrised(shortest @ shortest.T)
    # The given vectors come first, so that ASE chooses among equivalent points as it does for them.
    for basis in (np.rint(np.linalg.inv(reduction)), np.eye(rank)):
        try:
            # ASE wants a wire along x, and a slab in the xy plane.
            cell = Cell(np.pad(basis @ np.linalg.cholesky(ideal), (0, 3 - rank)))
            lattice, operation = identify_lattice(cell, eps, pbc=pbc)
        except RuntimeError:
            continue
        matrix, standard = np.rint(operation.T[:rank, :rank]), lattice.tocell().array[:rank]
        # To keep a plane right-handed ASE may swap its vectors, even if their lengths differ.
        for each in (matrix, matrix[:, ::-1]):
            own = np.rint(np.linalg.solve(basis, each))
            if np.abs(own @ standard @ (own @ standard).T - ideal).max() < 10 * eps * ideal.max():
                return lattice, np.rint(np.linalg.solve(reduction, own))
    raise InputError(
        "ASE finds no Bravais lattice for this cell. Give the k-points to Result.bands_at."
    )


def _symmetrised(metric: Floats) -> Floats:
    """The mean over the point group that a reduced basis has to within ROUNDING."""
    rank, lengths = len(metric), np.sqrt(metric.diagonal())
    # In a reduced basis, each entry of a rotation is -1, 0 or 1.
    matrices = np.indices((3,) * rank**2).reshape(rank**2, -1).T.reshape(-1, rank, rank) - 1
    matrices = matrices[np.rint(np.abs(np.linalg.det(matrices))) == 1]
    turned = matrices @ metric @ matrices.swapaxes(1, 2)
    errors = (np.abs(turned - metric) / np.add.outer(lengths, lengths)).max(axis=(1, 2))
    # Near the tolerance the matrices that pass may be no group, until the worst are left out.
    for tolerance in np.unique(errors[errors <= ROUNDING])[::-1]:
        group = matrices[errors <= tolerance]
        products = (group[:, None] @ group).reshape(-1, rank**2)
        if len(np.unique(products, axis=0)) == len(group):
            return turned[errors <= tolerance].mean(axis=0)
    return metric
