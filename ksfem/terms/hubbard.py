"""DFT+U in Dudarev's form, on Löwdin-orthogonalised atomic orbitals (`ortho-atomic` in pw.x).

    E = Σ U/2 tr n (1 - n),    n = ⟨φ̃|γ|φ̃⟩ of each shell and spin,    φ̃ = φ X,    X = O^-½

O is the overlap of all valence orbitals φ of all atoms, at each k-point.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations_with_replacement
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import DTypeLike

from ksfem.atoms.pseudoatom import occupied_shells
from ksfem.basis.bisection import compact_order
from ksfem.basis.exchange import summed
from ksfem.basis.space import SpectralSpace
from ksfem.crystal.torus import gathered
from ksfem.errors import BreakdownError
from ksfem.linalg.blocks import BlockDiagonal
from ksfem.linalg.matrix import Matrix
from ksfem.linalg.orbitals import Orbitals
from ksfem.linalg.products import combine, combined_pattern, gram
from ksfem.model import Model
from ksfem.operators.basis import Basis
from ksfem.operators.centred import Centred, Integrator, shell
from ksfem.operators.density_matrix import DensityMatrix
from ksfem.operators.fields import Densities, Potential
from ksfem.operators.kpoint_set import tall_product
from ksfem.operators.separable import Extended, Functions, Shells
from ksfem.terms import OnSite
from ksfem.terms.taper import extent, tapered
from ksfem.util.arrays import Complexes, Floats, Integers

REACH, FADE = 10.25, 0.5  # bohr: pw.x ends the orbitals at 10
NEGLIGIBLE_TAIL = 1e-4  # of the largest r R(r), and of the norm on an element
DEPENDENT = 1e-6  # the least eigenvalue of O


class Hubbard:
    """The DFT+U term. The signs of the initial `moments` say which spin fills a shell first."""

    def __init__(
        self, model: Model, integrator: Integrator, basis: Basis[Any], moments: Floats
    ) -> None:
        self._model, self._basis = model, basis
        self._orbitals, self._atoms, shells = _atomic_orbitals(model, integrator)
        atoms, angulars, firsts, u, electrons = map(np.array, zip(*shells, strict=True))
        self._blocks = blocks = BlockDiagonal(2 * angulars + 1)
        self._columns = (
            firsts[blocks.block_of] + np.arange(blocks.count) - blocks.firsts[blocks.block_of]
        )
        self._u = u[blocks.block_of[blocks.rows]]
        functions = _Orthogonalised(
            self._orbitals, self._columns, blocks, Shells(atoms, angulars), basis.own_points
        )
        filled = _by_hunds_rule(electrons / blocks.sizes, moments[atoms], model.n_spins)
        self.onsite = OnSite(functions, filled[:, blocks.block_of[blocks.rows]] * blocks.identity)

    def evaluate(self, densities: Densities, tolerance: float = 0.0) -> tuple[float, Potential]:
        """The potential is U (½ - n) within each shell."""
        degeneracy, identity = self._model.degeneracy, self._blocks.identity
        n = densities.onsite["hubbard"] / degeneracy
        energy = degeneracy * np.sum(self._u / 2 * n * (identity - n))
        return float(energy), Potential(np.zeros(1), {"hubbard": self._u * (identity / 2 - n)})

    def forces(self, densities: Densities, matrix: DensityMatrix) -> Floats:
        """(n_atoms, 3)."""
        changes = (self._orbitals.differentiated(axis) for axis in range(3))
        slopes, count = self._slopes(densities, matrix, changes), len(self._model.symbols)
        return -np.column_stack([np.bincount(self._atoms, each, count) for each in slopes])

    def virial(self, densities: Densities, matrix: DensityMatrix) -> Floats:
        """(3, 3), in the periodic directions. A change of volume alone leaves φ̃ as they are."""
        cell, total = self._model.cell, np.zeros((3, 3))
        pairs = list(combinations_with_replacement(cell.axes if cell else (), 2))
        changes = (self._orbitals.strained(a, b) for a, b in pairs)
        for (a, b), slopes in zip(pairs, self._slopes(densities, matrix, changes), strict=True):
            total[a, b] = total[b, a] = slopes.sum()
        return total

    def _slopes(
        self, densities: Densities, matrix: DensityMatrix, changes: Iterable[Functions]
    ) -> Iterator[Floats]:
        """For each change dφ, what each orbital adds to dE = 2 Re tr (⟨dφ|γ|φ⟩ X V X + ⟨dφ|φ⟩ M).

        M comes from dX, which in the eigenvectors of O is -dO_ij / (s_i s_j (s_i + s_j)), s = √λ.
        """
        basis, orbitals, factors = self._basis, self._orbitals, []
        v = np.zeros((self._model.n_spins, *[orbitals.blocks.count] * 2))
        rows, columns = self._columns[self._blocks.rows], self._columns[self._blocks.columns]
        v[:, rows, columns] = self.evaluate(densities)[1].onsite["hubbard"]
        for k, gamma in zip(basis.own_points, matrix.by_kpoint(orbitals, orbitals), strict=True):
            s, axes = _roots(basis.inner(orbitals, orbitals, k, matrix.sampled))
            x = axes / s @ axes.conj().T
            half = axes.conj().T @ (gamma @ x @ v).sum(axis=0) @ axes
            m = -(half + half.conj().T) / (np.outer(s, s) * np.add.outer(s, s))
            factors.append((x @ v @ x, axes @ m @ axes.conj().T))
        for change in changes:
            total = np.zeros(orbitals.blocks.count)
            points = zip(basis.own_points, matrix.by_kpoint(change, orbitals), factors, strict=True)
            for k, gamma, (xvx, m) in points:
                overlap = basis.inner(change, orbitals, k, matrix.sampled)
                total += (
                    np.einsum("spq,sqp->p", gamma, xvx) + np.einsum("pq,qp->p", overlap, m)
                ).real
            yield 2 * basis.summed(total)


class _Orthogonalised(Functions):
    """Those `columns` of φ O^-½."""

    tolerance = NEGLIGIBLE_TAIL

    def __init__(
        self,
        orbitals: Extended,
        columns: Integers,
        blocks: BlockDiagonal,
        shells: Shells,
        points: Floats,
    ) -> None:
        self._orbitals, self._columns, self.blocks, self.shells = orbitals, columns, blocks, shells
        self._kept: WeakKeyDictionary[SpectralSpace, dict[bytes, Complexes]] = WeakKeyDictionary()
        self._points = points
        self._real: Orbitals | None = None

    def real(self, dtype: DTypeLike) -> Orbitals:
        if self._real is None:
            orbitals = self._orbitals.real(np.float32)
            matrix = Matrix.from_dense(
                orbitals.space.comm, self._factors(gram(orbitals).to_dense())
            )
            self._real = combine(
                orbitals, matrix, combined_pattern(orbitals, matrix, self.tolerance)
            )
        return self._real.on(self._real.pattern(), dtype=dtype)

    def bloch(self, space: SpectralSpace, k: Floats) -> tuple[slice, Complexes]:
        """The Bloch sums at k. Those at the run's k-points are cached, for every iteration."""
        kept = self._kept.setdefault(space, {})
        if (values := kept.get(k.tobytes())) is None:
            values = self._orbitals.bloch(space, k)[1]
            overlap = summed(space.comm, tall_product(values, values))
            values = values @ self._factors(overlap).astype(values.dtype)
            if (self._points == k).all(axis=1).any():
                kept[k.tobytes()] = values
        return slice(None), values

    def _factors(self, overlap: np.ndarray) -> np.ndarray:
        s, axes = _roots(overlap)
        return axes / s @ axes.conj().T[:, self._columns]


def _roots(overlap: np.ndarray) -> tuple[Floats, np.ndarray]:
    """The square roots of the eigenvalues of O, and its eigenvectors."""
    values, axes = np.linalg.eigh(overlap)
    if values[0] < DEPENDENT:
        raise BreakdownError(
            "--hubbard needs the atoms' orbitals to be independent, and here they are not. Check "
            "the geometry, or leave it out."
        )
    return np.sqrt(values), axes


def _atomic_orbitals(
    model: Model, integrator: Integrator
) -> tuple[Extended, Integers, list[tuple[int, int, int, float, float]]]:
    """The orbitals φ and their atoms; and each U's atom, l, first orbital, value and electrons."""
    order = compact_order(gathered(model.positions, model.cell), 1)
    valence = {symbol: occupied_shells(pseudo) for symbol, pseudo in model.pseudos.items()}
    sizes = np.array([sum(2 * own.angular + 1 for own in valence[s]) for s in model.symbols])
    labels = np.empty(len(order), dtype=int)
    labels[order] = np.cumsum(sizes[order]) - sizes[order]
    functions: list[Centred] = []
    shells = []
    for pseudo, atoms in model.species():
        for own, orbital in valence[pseudo.symbol].items():
            r, angular, reduced = pseudo.r, orbital.angular, np.abs(pseudo.r * orbital.values)
            end = min(extent(r, reduced, NEGLIGIBLE_TAIL * reduced.max()) + FADE, REACH)
            radial = tapered(r, orbital.values / r**angular, end, FADE)
            functions += shell(radial, angular, model.positions[atoms], labels[atoms], True)
            if (u := (model.hubbard or {}).get((pseudo.symbol, own))) is not None:
                shells += [(atom, angular, labels[atom], u, orbital.occupation) for atom in atoms]
            labels[atoms] += 2 * angular + 1
    orbitals = Extended(integrator, functions, BlockDiagonal.diagonal(int(sizes.sum())))
    return orbitals, np.repeat(order, sizes[order]), shells


def _by_hunds_rule(electrons: Floats, moments: Floats, n_spins: int) -> Floats:
    """(n_spins, n_shells): each spin's electrons in one orbital, from the total of both."""
    if n_spins == 1:
        return electrons[None]
    excess = np.sign(moments) * np.minimum(electrons, 2 - electrons)
    return np.array([electrons + excess, electrons - excess]) / 2
