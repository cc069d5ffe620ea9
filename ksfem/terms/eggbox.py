"""The egg-box correction: on a box mesh, each free atom's own error is taken off the energy.

    E = -Σ_I Σ_axis e_I(planes, R_I),    e from `ksfem.mesh.axis_error`

Most of the mesh's error arises inside the atoms' cores, which bonds barely change. The correction
leaves the Hamiltonian alone, and vanishes as the mesh is refined. Other meshes get none. Each atom
is taken with the functional of its orbitals, whatever the user's terms are.
"""

from functools import lru_cache

import numpy as np

from ksfem.atoms.library import free_atom_functional
from ksfem.basis.exchange import summed
from ksfem.basis.space import SpectralSpace
from ksfem.mesh.axis_error import AxisError
from ksfem.model import Model
from ksfem.poisson.fast_diagonalization import tensor_planes
from ksfem.terms.rounding import rounded
from ksfem.util.arrays import Floats

STEP = 1e-6  # bohr; e varies over 0.1 bohr, so a forward difference is exact to 1e-5 of a slope
SAME_PLANE = 9  # atoms whose coordinates agree to this many decimals share one evaluation

_axis_error = lru_cache(maxsize=32)(AxisError)  # for the geometries of a path


class EggBox:
    """The correction's `energy` and forces. Collective."""

    def __init__(self, model: Model, space: SpectralSpace) -> None:
        self._space, self._positions = space, model.positions
        self._planes = tensor_planes(space) or []
        self._species = [
            (_axis_error(rounded(pseudo), free_atom_functional(pseudo, model.functional)), atoms)
            for pseudo, atoms in model.species()
            if self._planes and pseudo.orbitals and not pseudo.all_electron
        ]
        self.errors = self._errors(0.0)  # (n_atoms, 3)
        self.energy = -float(self.errors.sum())

    def evaluate(self, density: Floats, tolerance: float = 0.0) -> tuple[float, Floats]:
        """The energy, and no potential."""
        return self.energy, np.zeros(1)

    def forces(self, density: Floats | None = None) -> Floats:
        """(n_atoms, 3)."""
        return (self._errors(STEP) - self.errors) / STEP

    def _errors(self, shift: float) -> Floats:
        """(n_atoms, 3): e with every coordinate moved by `shift`. The ranks take turns."""
        comm, order, errors = self._space.comm, self._space.order, np.zeros(self._positions.shape)
        for error, atoms in self._species:
            for axis, planes in enumerate(self._planes):
                x = self._positions[atoms, axis]
                places, which = np.unique(x.round(SAME_PLANE), return_inverse=True)
                values, mine = np.zeros(len(places)), slice(comm.rank, None, comm.size)
                values[mine] = [error(planes, order, place + shift) for place in places[mine]]
                errors[atoms, axis] = values[which]
        return summed(comm, errors)
