"""One electron in the field of a spherical ion and of the other electrons.

    -∇·(1/2M)∇ψ + (local + screening) ψ + Σ |β⟩ strength ⟨β|ψ⟩ = ε ψ

M = 1, or 1 + (ε - V)/2c² in the scalar-relativistic equation of Koelling and Harmon.
A Galerkin basis gives every eigenvalue in order, so no state is missed, a ghost least of all.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh

from ksfem.atoms.pseudopotential import Projector
from ksfem.atoms.radial_grid import RadialGrid, Splines
from ksfem.util.arrays import Floats

LIGHT_SPEED = 137.035999  # atomic units
_SCREENING_DEPTH = 10.0  # Ha; exchange and correlation lower no eigenvalue by more than this


@dataclass(frozen=True, eq=False)
class Ion:
    """A nucleus or a pseudopotential, sampled on the grid of `splines`."""

    splines: Splines
    charge: float
    local: Floats
    projectors: tuple[Projector, ...] = ()
    core_density: Floats | None = None
    relativistic: bool = False

    @property
    def grid(self) -> RadialGrid:
        """Where the radial arrays live."""
        return self.splines.grid

    def eigenstates(
        self, screening: Floats, angular: int, count: int, near: float = 0.0
    ) -> tuple[Floats, Floats]:
        """The lowest energies (count,) and their normalised R(r) (count, points).

        The relativistic mass is linearised about `near`, so only an eigenvalue there is exact.
        """
        hamiltonian, overlap = self._pencil(screening, angular, near)
        size = len(overlap)
        # Solving for 1/(ε - floor) keeps the huge energies of the innermost splines out of the
        # rounding error.
        inverses, vectors = eigh(
            overlap, hamiltonian - self._floor * overlap, subset_by_index=(size - count, size - 1)
        )
        orbitals = (self.splines.values[:, -size:] @ vectors).T[::-1]
        return self._floor + 1 / inverses[::-1], np.array([self._normalised(R) for R in orbitals])

    def regular_solution(self, screening: Floats, angular: int, energy: float) -> Floats:
        """R(r) at any energy in the local potential, integrated outward, of arbitrary size."""
        x = np.log(self.grid.r)
        charge = CubicSpline(x, self.grid.r * (self.local + screening))

        def slopes(position: float, state: Floats) -> tuple[float, float]:
            """d/dx of R and of the flux r²R'/2M."""
            (value, flux), r = state, np.exp(position)
            kinetic = energy - charge(position) / r
            mass = 1 + self._mass_slope * kinetic
            barrier = angular * (angular + 1) / (2 * mass)
            return 2 * mass * flux / r, r * (barrier - r**2 * kinetic) * value

        # Any start will do: its irregular part dies out as r^-(2l+1).
        wave = solve_ivp(slopes, x[[0, -1]], [1.0, 0.0], "DOP853", x, rtol=1e-9, atol=1e-20)
        return np.asarray(wave.y[0])

    def _pencil(self, screening: Floats, angular: int, near: float) -> tuple[Floats, Floats]:
        """H and S such that Hc = εSc."""
        splines, potential = self.splines, self.local + screening
        mass = 1 + self._mass_slope * (near - potential)
        hamiltonian = splines.gradient_matrix(0.5 / mass, angular) + splines.matrix(potential)
        overlap = self._overlap
        if self.relativistic:
            small_component = splines.gradient_matrix(0.5 * self._mass_slope / mass**2, angular)
            hamiltonian, overlap = hamiltonian + near * small_component, overlap + small_component
        for projector in self.projectors:
            if projector.angular == angular:
                moments = splines.moments(projector.values)
                hamiltonian += projector.strength * np.outer(moments, moments)
        first = min(angular, 1)  # only s waves may use the spline that is non-zero at the origin
        return hamiltonian[first:, first:], overlap[first:, first:]

    def _normalised(self, orbital: Floats) -> Floats:
        """∫R²r²dr = 1, and the main lobe is positive."""
        sign = np.sign(orbital[np.argmax(np.abs(orbital * self.grid.r))])
        return np.asarray(sign * orbital / np.sqrt(self.grid.weights @ orbital**2))

    @property
    def _mass_slope(self) -> float:
        """dM/dε."""
        return 0.5 / LIGHT_SPEED**2 if self.relativistic else 0.0

    @cached_property
    def _overlap(self) -> Floats:
        return self.splines.matrix(np.ones_like(self.grid.r))

    @cached_property
    def _floor(self) -> float:
        """An energy below every eigenvalue: a well no deeper than q/r binds by less than q²."""
        deepest_charge = np.max(-self.grid.r * self.local)
        attraction = sum(
            min(projector.strength, 0.0) * float(self.grid.weights @ projector.values**2)
            for projector in self.projectors
        )
        return float(attraction - deepest_charge**2 - _SCREENING_DEPTH)
