"""What a PAW dataset has beyond a local potential and a smooth core density.

    ψ = ψ̃ + Σ_i (φ_i - φ̃_i) ⟨p_i|ψ̃⟩

The compensation charge of the free atom never changes, so it is part of the ion, and its field is
part of the local potential. Only the change from it is put on the mesh. That is small, and takes
the smoothest shape that fits in the sphere, whatever the file's shape function is;
`terms.paw_shape` makes up for that. The energy has Kresse and Joubert's form (Phys. Rev. B 59,
1758), with no compensation charge in E_xc.

Radial arrays are on `Pseudopotential.r`. An index j is a radial function, and i is (j, m).
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import beta

from ksfem.atoms.shells import Orbital, Shell
from ksfem.util.arrays import Floats, Integers

HIGHEST_MULTIPOLE = 2  # of the compensation charge
SHAPE_POWER = 4  # of 1 - r²/R²: with 3, the Gauss rule of an element misses 1e-4 of the charge


@dataclass(frozen=True, eq=False)
class Core:
    """The free all-electron atom, from which its core is solved anew."""

    orbitals: tuple[Orbital, ...]  # of the core
    kinetic: float  # their energy
    energy: float  # of the whole atom


@dataclass(frozen=True, eq=False)
class PawDataset:
    """The projectors of each l are orthogonal, and diagonalise the overlap operator."""

    angulars: Integers  # (n_j,), ascending
    projectors: Floats  # (n_j, n_r): p
    waves: Floats  # φ, valid up to `reach`
    pseudo_waves: Floats  # φ̃
    core_density: Floats  # n_c, in e/bohr³
    radius: float  # beyond it φ = φ̃, and n_c = ñ_c
    reach: float  # where the file's projectors and zero potential end
    multipoles: Floats  # (HIGHEST_MULTIPOLE + 1, n_j, n_j): ∫ (φφ - φ̃φ̃) r^(l+2) dr
    sphere_overlap: Floats  # (n_j, n_j): ⟨φ|φ⟩ within the matching radius
    sphere_norms: dict[Shell, float]  # the same of each bound state's own partial wave
    kinetic: Floats  # (n_j, n_j): true less smooth
    ionic: Floats  # (n_j, n_j): the kinetic energy and the ion's potential, true less smooth
    charge: float  # the free atom's valence electrons that the smooth density lacks
    ion_density: Floats  # ñ_c, and the compensation charge of the nucleus, the core and `charge`
    zero_potential: Floats
    shape_potential: Floats  # of a unit charge in the file's shape, less that in `shape_function`
    states: dict[Shell, tuple[float, float]]  # the occupation and energy of each bound state
    # If the file has them: the core's τ, true and smooth; and the exchange of the valence with the
    # core, which is minus this (n_j, n_j) matrix, and within the core.
    core_taus: Floats | None = None
    core_exchange: Floats | None = None
    within_core: float = 0.0
    core: Core | None = None  # of an all-electron atom; without it the core is frozen
    # Of the free atom, once it is solved:
    coupling: Floats | None = None  # (n_j, n_j): D
    energy: float = 0.0  # which is taken off each atom's

    @cached_property
    def overlap(self) -> Floats:
        """(n_j, n_j): Q, in B = 1 + Σ |p⟩ Q ⟨p|."""
        return self.multipoles[0] * (self.angulars[:, None] == self.angulars)

    @cached_property
    def radials(self) -> Integers:
        """The j of each i."""
        return np.repeat(np.arange(len(self.angulars)), 2 * self.angulars + 1)

    @cached_property
    def harmonics(self) -> Integers:
        """The L = l² + l + m of each i."""
        return np.concatenate([np.arange(each**2, (each + 1) ** 2) for each in self.angulars])

    def spherical(self, matrix: Floats) -> Floats:
        """(n_i, n_i): a spherical operator, from its (n_j, n_j) radial matrix."""
        same = self.harmonics[:, None] == self.harmonics
        return matrix[np.ix_(self.radials, self.radials)] * same

    def projections(self, r: Floats, angular: int, values: Floats) -> Floats:
        """(n_j,): ⟨p_j|R⟩ for a radial function of this l."""
        return np.trapezoid(self.projectors * values * r**3, np.log(r)) * (self.angulars == angular)

    def occupancies(self, r: Floats, orbitals: Iterable[Orbital]) -> Floats:
        """(n_j, n_j): Σ f ⟨p_j|R⟩⟨R|p_j'⟩, summed over the m of each shell."""
        parts = [(o.occupation, self.projections(r, o.angular, o.values)) for o in orbitals]
        return sum((f * np.outer(part, part) for f, part in parts), np.zeros_like(self.overlap))


def shape_function(r: Floats, angular: int, radius: float) -> Floats:
    """g / r^l for the compensation charge, with ∫ g r^(l+2) dr = 1."""
    norm = radius ** (2 * angular + 3) * beta(angular + 1.5, SHAPE_POWER + 1) / 2
    return np.maximum(1 - (r / radius) ** 2, 0.0) ** SHAPE_POWER / norm
