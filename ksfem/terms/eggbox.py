"""The egg-box correction: on a box mesh, each free atom's own error is taken off the energy.

    E = -Σ_I Σ_axis e_I(planes, R_I),    e from `ksfem.mesh.axis_error`

Most of the mesh's error arises inside the atoms' cores, which bonds barely change. The correction
leaves the Hamiltonian alone, and vanishes as the mesh is refined. Other meshes get none. Each atom
is taken with the functional of its orbitals, whatever the user's terms are.

In a periodic cell an axis is the normal of one family of planes. Where the cell is skewed that
gives the leading part of the ripple, and too little of the mean error.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ksfem.atoms.library import free_atom_functional
from ksfem.basis.exchange import summed
from ksfem.basis.space import SpectralSpace
from ksfem.mesh.axis_error import FAR, AxisError
from ksfem.model import Model
from ksfem.poisson.fast_diagonalization import tensor_planes
from ksfem.terms.rounding import rounded
from ksfem.util.arrays import Floats

STEP = 1e-6  # bohr; e varies over 0.1 bohr, so a forward difference is exact to 1e-5 of a slope
SAME_PLANE = 9  # atoms whose coordinates agree to this many decimals share one evaluation

_axis_error = lru_cache(maxsize=32)(AxisError)  # for the geometries of a path


@dataclass(frozen=True, eq=False)
class _Axis:
    """One family of planes and the atoms, in bohr along its normal."""

    normal: Floats
    planes: Floats
    places: Floats


class EggBox:
    """The correction's `energy`, forces and virial. Collective."""

    def __init__(self, model: Model, space: SpectralSpace, density_order: int) -> None:
        self._space, self._n_atoms, self._density_order = space, len(model.symbols), density_order
        self._axes = _axes(model, space)
        self._species = [
            (_axis_error(rounded(pseudo), free_atom_functional(pseudo, model.functional)), atoms)
            for pseudo, atoms in model.species()
            if self._axes and pseudo.orbitals and not pseudo.all_electron
        ]
        self._normals = np.array([axis.normal for axis in self._axes] or np.eye(3))
        self.errors = self._errors()  # (n_atoms, 3)
        self.energy = -float(self.errors.sum())

    def evaluate(self, density: Floats, tolerance: float = 0.0) -> tuple[float, Floats]:
        """The energy, and no potential."""
        return self.energy, np.zeros(1)

    def forces(self, density: Floats | None = None) -> Floats:
        """(n_atoms, 3)."""
        return self._slopes @ self._normals

    @cached_property
    def _slopes(self) -> Floats:
        return (self._errors(shift=STEP) - self.errors) / STEP

    def virial(self, density: Floats | None = None) -> Floats:
        """(3, 3): a strain ε moves the planes with the normal n apart by n·εn."""
        slopes = (self.errors - self._errors(scale=1 + STEP)).sum(axis=0) / STEP
        return np.asarray(self._normals.T * slopes @ self._normals)

    def _errors(self, shift: float = 0.0, scale: float = 1.0) -> Floats:
        """(n_atoms, 3): e with the atoms shifted, or all lengths scaled. The ranks take turns."""
        comm, order, errors = self._space.comm, self._space.order, np.zeros((self._n_atoms, 3))
        for error, atoms in self._species:
            for number, axis in enumerate(self._axes):
                places, which = np.unique(axis.places[atoms].round(SAME_PLANE), return_inverse=True)
                values, mine = np.zeros(len(places)), slice(comm.rank, None, comm.size)
                planes = scale * axis.planes
                values[mine] = [
                    error(planes, order, scale * x + shift, self._density_order)
                    for x in places[mine]
                ]
                errors[atoms, number] = values[which]
        return summed(comm, errors)


def _axes(model: Model, space: SpectralSpace) -> list[_Axis]:
    """The three axes; none if the mesh is no tensor product."""
    if space.grid is None:
        parts = np.eye(3), tensor_planes(space) or [], model.positions.T
        return [_Axis(*each) for each in zip(*parts, strict=False)]
    cell, axes = space.grid.cell, []
    fractions = cell.fractions(model.positions).T
    for reciprocal, planes, s, is_periodic in zip(
        cell.inverse.T, space.grid.planes, fractions, cell.periodic, strict=True
    ):
        spacing = float(1 / np.linalg.norm(reciprocal))
        if is_periodic:
            periods = int(FAR / spacing) + 2
            planes, s = (np.arange(-periods, periods + 1)[:, None] + planes[:-1]).ravel(), s % 1
        axes.append(_Axis(spacing * reciprocal, spacing * planes, spacing * s))
    return axes
