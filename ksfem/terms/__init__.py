"""One file for each term of the energy. The Hamiltonian is the derivative of their sum.

A term is made for one model on one space. Each derivative of its energy is one method of the
electrons' state, as the forces are. So is `virial`, the (3, 3) derivative by a strain of a
periodic cell, which `properties.stress` defines. Every method is collective.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse

from ksfem.basis.density_grid import DensityGrid
from ksfem.basis.space import SpectralSpace
from ksfem.errors import InputError
from ksfem.operators.density_matrix import DensityMatrix
from ksfem.operators.fields import Densities, Potential
from ksfem.operators.separable import Functions
from ksfem.util.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class OnSite:
    """The matrices ⟨f_p|γ|f_q⟩ that a term needs, which the SCF cycle mixes with the density."""

    functions: Functions
    initial: Floats  # (n_spins, n_entries)
    overlap: Floats | None = None  # Q, if the functions also change the inner product

    def exported(self, matrices: Floats, space: SpectralSpace) -> Floats:
        """Matrices in a form that serves any geometry: by atom, and in the user's frame.

        The functions' own order follows the atoms' positions.
        """
        rotation, order = self._to_user(space)
        return self.functions.blocks.transformed(matrices, rotation)[:, order]

    def imported(self, matrices: Floats, space: SpectralSpace) -> Floats:
        """The inverse of `exported`."""
        rotation, order = self._to_user(space)
        return self.functions.blocks.transformed(matrices[:, np.argsort(order)], rotation.T)

    def _to_user(self, space: SpectralSpace) -> tuple[scipy.sparse.csr_array, Integers]:
        shells, blocks = self.functions.shells, self.functions.blocks
        assert shells is not None
        rotation = shells.moved(space.user_components(np.eye(3)), np.arange(shells.atoms.max() + 1))
        atoms = np.repeat(shells.atoms, 2 * shells.angulars + 1)
        return rotation, np.argsort(atoms[blocks.rows], kind="stable")


class Term(Protocol):
    """A function of the densities."""

    @property
    def onsite(self) -> OnSite | None:
        """Its on-site matrices. They and their couplings go by its name in `Densities.onsite`."""

    def evaluate(self, densities: Densities, tolerance: float = 0.0, /) -> tuple[float, Potential]:
        """The energy, and its exact derivative by the densities."""

    def forces(self, densities: Densities, matrix: DensityMatrix, /) -> Floats:
        """(n_atoms, 3): minus the energy's gradient, with the orbitals held."""

    def virial(self, densities: Densities, matrix: DensityMatrix, /) -> Floats:
        """(3, 3)."""


class OrbitalTerm(Protocol):
    """tr γ O for a fixed operator O. The band energy holds it, so it has no double counting."""

    def energy(self, matrix: DensityMatrix, /) -> float:
        """tr γ O, which only the report needs."""

    def forces(self, matrix: DensityMatrix, /) -> Floats:
        """(n_atoms, 3)."""

    def virial(self, matrix: DensityMatrix, /) -> Floats:
        """(3, 3)."""


class DensityFunctional(Protocol):
    """A function of ρ (n_spins, size). One without a method `virial` has no stress.

    If it has `needs_tau` set, its fields are (2 n_spins, size): those of ρ, and then those of τ.
    """

    def evaluate(self, density: Floats, tolerance: float = 0.0, /) -> tuple[float, Floats]:
        """The energy, and the local potential, which broadcasts to the shape of ρ."""

    def forces(self, density: Floats, /) -> Floats:
        """(n_atoms, 3)."""


@dataclass(frozen=True, eq=False)
class OfDensity:
    """A `DensityFunctional` on a grid, as a `Term` of the densities at the orbitals' nodes."""

    name: str
    functional: DensityFunctional
    grid: DensityGrid
    onsite: None = None

    def evaluate(self, densities: Densities, tolerance: float = 0.0) -> tuple[float, Potential]:
        """The energy, and a potential that is only on the grid."""
        energy, fields = self.functional.evaluate(self._fields(densities), tolerance)
        fields = self.grid.restricted(fields)
        if not self.needs_tau:
            return energy, Potential(fields)
        local, tau = np.split(fields, 2)
        return energy, Potential(local, tau=tau)

    def forces(self, densities: Densities, matrix: DensityMatrix) -> Floats:
        """(n_atoms, 3)."""
        return self.functional.forces(self._fields(densities))

    def virial(self, densities: Densities, matrix: DensityMatrix) -> Floats:
        """(3, 3)."""
        if not hasattr(self.functional, "virial"):
            raise InputError(f"the stress is not implemented for {self.name}.")
        return self.functional.virial(self._fields(densities))

    @property
    def needs_tau(self) -> bool:
        """Whether the functional does."""
        return bool(getattr(self.functional, "needs_tau", False))

    def _fields(self, densities: Densities) -> Floats:
        if densities.tau is None or not self.needs_tau:
            return self.grid.interpolated(densities.rho)
        return self.grid.interpolated(np.vstack([densities.rho, densities.tau]))
