"""The density's grid: the orbitals' elements, at their order or a higher one.

The SCF cycle keeps ρ at the orbitals' nodes. The terms see its interpolant Iρ on this grid, and
their potential comes back by the adjoint, M⁻¹ Iᵀ M_grid v, so it stays the energy's derivative.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ksfem.basis.space import SpectralSpace
from ksfem.util.arrays import Floats, Integers

ELEMENTS_AT_ONCE = 8  # their values stay in the cache


@dataclass(frozen=True, eq=False)
class DensityGrid:
    """Fields are (..., size) nodal values. Every method is collective."""

    orbital_space: SpectralSpace
    space: SpectralSpace

    @staticmethod
    def of(space: SpectralSpace, order: int) -> "DensityGrid":
        """The grid of this order."""
        if order == space.order:
            return DensityGrid(space, space)
        return DensityGrid(space, space.at_order(order))

    @property
    def is_finer(self) -> bool:
        """Whether it has more nodes than the orbitals."""
        return self.space is not self.orbital_space

    def interpolated(self, fields: Floats) -> Floats:
        """The values on this grid of fields at the orbitals' nodes."""
        if not self.is_finer:
            return fields
        if fields.ndim > 1:
            return np.array([self.interpolated(field) for field in fields])
        coarse, fine = self.orbital_space, self.space
        values = coarse.with_ghosts(fields)[coarse.nodes]
        return _along_axes(coarse.line.tabulate(fine.line.points), values)[fine.owned]

    def orbitals(self, vectors: np.ndarray, phases: np.ndarray | None = None) -> np.ndarray:
        """The Löwdin coefficients (size, m) on this grid, of orbitals at their own order.

        Bloch orbitals gain `phases` over the lattice vectors `tensor_grid.WRAPS`.
        """
        coarse, fine, real = self.orbital_space, self.space, vectors.real.dtype
        matrix = coarse.line.tabulate(fine.line.points).astype(real)
        (m, n), found = matrix.shape, np.empty((fine.size, vectors.shape[1]), vectors.dtype)
        for own, nodal in element_values(coarse, vectors, phases):
            values = nodal.view(real)
            for axis in range(3):
                values = matrix @ values.reshape(len(own) * m**axis, n, -1)
            values = values.reshape(len(own), m**3, -1).view(vectors.dtype)
            if phases is not None:
                _wrap(values, fine.wraps[own], phases.conj())
            rows = slice(*fine.starts[[own[0], own[-1] + 1]])
            roots = np.sqrt(fine.mass[rows, None]).astype(real)
            np.multiply(values[fine.owned[own]], roots, found[rows])
        return found

    def restricted(self, fields: Floats) -> Floats:
        """∫ v N_i / m_i at the orbitals' nodes, for fields v on this grid."""
        if not self.is_finer:
            return fields
        if fields.ndim > 1:
            return np.array([self.restricted(field) for field in fields])
        coarse, fine = self.orbital_space, self.space
        loads = np.zeros(fine.nodes.shape)
        loads[fine.owned] = fields * fine.mass
        adjoint = _along_axes(coarse.line.tabulate(fine.line.points).T, loads)
        return coarse.assemble(adjoint) / coarse.mass


def element_values(
    space: SpectralSpace,
    vectors: np.ndarray,
    phases: np.ndarray | None,
    elements: Integers | None = None,
) -> Iterator[tuple[Integers, np.ndarray]]:
    """A few elements at a time, and the nodal values (elements, n³, m) of Löwdin coefficients."""
    table, real = np.zeros((space.n_local + 1, vectors.shape[1]), vectors.dtype), vectors.real.dtype
    np.multiply(vectors, space.lowdin[: space.size, None].astype(real), table[: space.size])
    space.exchange.add(table.view(real))
    elements = np.arange(space.n_elements) if elements is None else elements
    for first in range(0, len(elements), ELEMENTS_AT_ONCE):
        own = elements[first : first + ELEMENTS_AT_ONCE]
        values = table.take(space.nodes[own], axis=0)
        if phases is not None:
            _wrap(values, space.wraps[own], phases)
        yield own, values


def _wrap(values: np.ndarray, codes: Integers, phases: np.ndarray) -> None:
    """Give the nodes beyond a periodic face their phases, in place."""
    is_beyond = codes > 0
    values[is_beyond] *= phases.astype(values.dtype)[codes[is_beyond], None]


def _along_axes(matrix: Floats, values: Floats) -> Floats:
    """An (m, n) matrix applied along each axis of (n_elements, n³) values."""
    m, n = matrix.shape
    values = (matrix @ values.reshape(-1, n, n * n)).reshape(-1, n, n)
    return ((matrix @ values) @ matrix.T).reshape(-1, m**3)
