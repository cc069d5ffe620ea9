"""The Kohn-Sham free energy as a function of the active states' density matrix γ.

    F(γ) = g (tr γε - TS(γ)) + E[ρ] - ∫ V ρ,    ρ = ρ_out + ρ[γ - f(ε)]

V is the potential that the eigenvalues ε belong to, E the energy of all terms of the density, and g
the number of electrons in a state.
"""

from dataclasses import dataclass
from functools import cached_property

from ksfem.operators.fields import Densities, Potential
from ksfem.scf.active import ActiveSpace, Filling
from ksfem.scf.system import System

POISSON_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Point:
    """One γ. The energy is F / g, up to a constant."""

    filling: Filling
    energy: float
    density: Densities
    potential: Potential  # that of the density, less V


@dataclass(frozen=True, eq=False)
class Surface:
    """F round the `output` density of this `potential` V. Every method is collective."""

    system: System
    active: ActiveSpace
    output: Densities
    potential: Potential

    @cached_property
    def filling(self) -> Filling:
        """The occupations of the output, f(ε)."""
        return self.active.filling(self.active.hamiltonian)

    def density(self, filling: Filling) -> Densities:
        """ρ."""
        return self.output + self.active.density(filling.matrix - self.filling.matrix)

    def at(self, filling: Filling) -> Point:
        """F at this γ, which costs a density and a potential."""
        system, density = self.system, self.density(filling)
        energy, potential = terms(system, density)
        energy -= self.potential.dot(density - self.output, system.space)
        total = self.active.bands(filling) + energy / system.model.degeneracy
        return Point(filling, system.space.comm.bcast(total), density, potential - self.potential)


def terms(system: System, density: Densities) -> tuple[float, Potential]:
    """E[ρ] and its potential, precise enough for small differences."""
    return system.potential(density, POISSON_TOLERANCE)
