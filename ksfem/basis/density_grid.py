"""The density's grid: the orbitals' elements, at their order or a higher one.

The SCF cycle keeps ρ at the orbitals' nodes. The terms see its interpolant Iρ on this grid, and
their potential comes back by the adjoint, M⁻¹ Iᵀ M_grid v, so it stays the energy's derivative.
"""

from dataclasses import dataclass, replace

import numpy as np

from ksfem import forms
from ksfem.basis.element import line
from ksfem.basis.space import SpectralSpace
from ksfem.util.arrays import Floats


@dataclass(frozen=True, eq=False)
class DensityGrid:
    """Fields are (..., size) nodal values. Every method is collective."""

    orbital_space: SpectralSpace
    space: SpectralSpace

    @staticmethod
    def of(space: SpectralSpace, order: int) -> "DensityGrid":
        """The grid of this order, for a space whose mesh is still in the kernels' frame."""
        if order == space.order:
            return DensityGrid(space, space)
        functions = forms.spectral_space(space.function_space.mesh, order)
        grid = space.grid and replace(space.grid, line=line(order))
        return DensityGrid(space, SpectralSpace(functions, grid=grid))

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


def _along_axes(matrix: Floats, values: Floats) -> Floats:
    """An (m, n) matrix applied along each axis of (n_elements, n³) values."""
    m, n = matrix.shape
    values = (matrix @ values.reshape(-1, n, n * n)).reshape(-1, n, n)
    return ((matrix @ values) @ matrix.T).reshape(-1, m**3)
