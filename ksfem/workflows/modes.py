"""Rigid motions and normal modes of a set of masses. In eV, angstrom and dalton, as ASE is."""

from dataclasses import dataclass

import numpy as np
from ase import Atoms, units
from numpy.typing import NDArray
from scipy.linalg import null_space

from ksfem.errors import InputError
from ksfem.util.arrays import Floats

ON_A_LINE = 0.02  # angstrom, root mean square: a relaxation leaves CO2 straighter than this
# The quantum of a mode whose ω² is 1 eV/(angstrom² dalton), in eV.
QUANTUM = units._hbar * units.m / np.sqrt(units._e * units._amu)
# N_A e² / (12 ε0 c² dalton): the intensity of a mode with |dμ/dQ|² = 1 e²/dalton.
KM_PER_MOL = units._Nav * units._e**2 / (12 * units._eps0 * units._c**2 * units._amu) / 1000


@dataclass(frozen=True, eq=False)
class Modes:
    """Normal modes, in ascending order of frequency."""

    frequencies: Floats  # 1/cm; negative for imaginary
    intensities: Floats  # km/mol
    shapes: Floats  # (n_modes, n_atoms, 3): displacements of unit length

    @property
    def zero_point_energy(self) -> float:
        """The zero-point energy of the real modes, in eV."""
        return float(self.frequencies.clip(0).sum() * units.invcm / 2)


def check_masses(atoms: Atoms) -> None:
    """Refuse masses that are not positive numbers; a file may give them."""
    masses = atoms.get_masses()
    if masses.ndim != 1 or not (np.isfinite(masses) & (masses > 0)).all():
        raise InputError("each atom's mass must be one number above 0. Correct the column masses.")


def turning_axes(atoms: Atoms) -> Floats:
    """(n, 3): a molecule turns freely about any axis, a wire about its own, and a slab not."""
    vectors = atoms.cell.array[atoms.pbc]
    if len(vectors) == 1:
        return np.asarray(vectors / np.linalg.norm(vectors))
    return np.zeros((0, 3)) if len(vectors) else np.eye(3)


def rigid_motions(atoms: Atoms) -> Floats:
    """(3 n_atoms, 3 to 6), orthonormal: the translations, then the rotations that move an atom."""
    count, arms = len(atoms), atoms.positions - atoms.positions.mean(axis=0)
    turns = np.cross(turning_axes(atoms)[:, None], arms).reshape(-1, 3 * count).T
    turns, sizes, _ = np.linalg.svd(turns, full_matrices=False)
    shifts = np.tile(np.eye(3), (count, 1)) / np.sqrt(count)
    return np.hstack([shifts, turns[:, sizes > ON_A_LINE * np.sqrt(count)]])


def without(motions: Floats, masses: Floats, vectors: Floats) -> Floats:
    """Momenta or forces (n_atoms, 3), less the part that drives these `motions`.

    What is taken from forces does no work on atoms that have no such motion.
    """
    roots = np.sqrt(masses.repeat(3))
    basis, weighted = np.linalg.qr(roots[:, None] * motions)[0], vectors.ravel() / roots
    return np.asarray(roots * (weighted - basis @ (basis.T @ weighted))).reshape(-1, 3)


def normal_modes(
    atoms: Atoms, moving: NDArray[np.bool_], stiffness: Floats, charges: Floats, is_free: bool
) -> Modes:
    """The modes from -dF/dx (n_moving, 3 n_atoms) and dμ/dx (n_moving, 3).

    `moving` is (3 n_atoms,). If the system `is_free`, the acoustic sum rule is imposed on the
    moved atom alone, since that is where the mesh's net force acts.
    """
    rows = stiffness.reshape(len(stiffness), -1, 3).copy()
    rigid: Floats = np.zeros((len(moving), 0))
    if is_free:
        rows[np.arange(len(rows)), np.flatnonzero(moving) // 3] -= rows.sum(axis=1)
        rigid = rigid_motions(atoms)
        if not moving.all():
            rigid = rigid @ null_space(rigid[~moving], rcond=1e-6)
    roots = np.sqrt(atoms.get_masses().repeat(3))[moving]
    hessian = rows.reshape(len(rows), -1)[:, moving] / np.outer(roots, roots)
    inner = np.linalg.qr(roots[:, None] * rigid[moving], "complete")[0][:, rigid.shape[1] :]
    squares, vectors = np.linalg.eigh(inner.T @ (hessian + hessian.T) @ inner / 2)
    shapes = np.zeros((len(squares), len(moving)))
    shapes[:, moving] = (inner @ vectors).T / roots
    return Modes(
        np.sign(squares) * np.sqrt(abs(squares)) * QUANTUM / units.invcm,
        KM_PER_MOL * ((shapes[:, moving] @ charges) ** 2).sum(axis=1),
        (shapes / np.linalg.norm(shapes, axis=1, keepdims=True)).reshape(-1, len(atoms), 3),
    )
