"""The Poisson solver for any hexahedral mesh: conjugate gradients with a multigrid cycle.

The potential is u + h. With K the form ½ ∫ ∇u·∇v and M the lumped mass, K u = 2π M charge
with u = 0 on the boundary, and h is harmonic with the charge's potential there. h is solved apart
because the energy's error is u · residual: adding the multiple of u that cancels this leaves an
error of second order. While the boundary values hardly change, h is kept and u takes up the change.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ksfem.basis.space import SpectralSpace
from ksfem.poisson.boundary import Boundary
from ksfem.poisson.convergence import is_solved
from ksfem.poisson.cycle import LARGEST_DIRECT, Cycle, inner
from ksfem.poisson.stiffness import StiffnessMatrix
from ksfem.util.arrays import Floats
from ksfem.util.krylov import conjugate_gradients

FINEST_TOLERANCE = 1e-13  # rounding allows no better
MOST_STEPS = 300  # good meshes gain a digit in one or two
SMALL_CHANGE = 1e-2  # of the field: so much of h may be left to u
REMEDY = "Use a mesh whose elements are less flat or skewed."


@dataclass
class _Solution:
    grounded: Floats  # u
    harmonic: Floats  # h
    boundary: Floats  # K h
    energy: float = np.inf  # u·K u


class MultigridPoisson:
    """The charge lies round `centres` (n, 3), which are several bohr from the boundary."""

    def __init__(
        self,
        space: SpectralSpace,
        centres: Floats,
        most_steps: int = MOST_STEPS,
        finest: float = FINEST_TOLERANCE,
        largest_direct: int = LARGEST_DIRECT,
    ) -> None:
        self.space, self._most_steps, self._finest = space, most_steps, finest
        self.steps = 0  # of conjugate gradients in the last solve
        self._stiffness = StiffnessMatrix(space, space.geometry.corners, space.nodes, np.float64)
        self._boundary, self._top = Boundary(space, centres), Cycle(space, largest_direct)
        self._last = _Solution(*np.zeros((3, space.size)))
        self._gain = 1.0  # what a step leaves of e·K e, as last seen

    def solve(self, charge: Floats, tolerance: float) -> Floats:
        """The potential, warm-started, to a relative `tolerance` in the field -∇φ."""
        return self._solve(charge, tolerance, self._last)

    def solve_closed(self, load: Floats, tolerance: float) -> Floats:
        """As `Poisson.solve_closed`. A load on the boundary has no multipoles, and is zeroed."""
        space = self.space
        load[space.size :] = 0
        charge = load[: space.size] / space.mass
        inside = self._solve(charge, tolerance, _Solution(*np.zeros((3, space.size))))
        return np.concatenate([inside, self._boundary.potential(charge)])

    def _solve(self, charge: Floats, tolerance: float, last: _Solution) -> Floats:
        space, u, h = self.space, last.grounded, last.harmonic
        load, tolerance = 2 * np.pi * space.mass * charge, max(tolerance, self._finest)
        self.steps = 0
        if inner(space, load, load) == 0:
            return np.zeros(space.size)
        boundary = self._boundary.load(charge)
        change = boundary - last.boundary
        least = inner(space, u, load) ** 2 / last.energy  # the new u·K u is no smaller
        keeps_h = inner(space, change, self._top.jacobi * change) < SMALL_CHANGE**2 * least
        residual = self._conjugate_gradients(u, load + change if keeps_h else load, tolerance)
        last.energy = inner(space, u, load)
        if not keeps_h:
            left = self._conjugate_gradients(h, boundary, tolerance, last.energy)
            last.boundary, residual = boundary - left, residual + left
        return (1 + inner(space, u, residual) / last.energy) * u + h

    def approximate(self, charge: Floats) -> Floats:
        """One cycle, with zero on the boundary."""
        return self._cycle(2 * np.pi * self.space.mass * charge)

    def _cycle(self, load: Floats) -> Floats:
        return self._top.cycle(load).astype(float)

    def _conjugate_gradients(
        self, x: Floats, load: Floats, tolerance: float, energy: float | None = None
    ) -> Floats:
        """Solve K x = load in place until e·K e < tolerance² energy, and return the residual.

        The error e is estimated by the cycle, and after a step by the gain of earlier ones, which
        saves a cycle that would only confirm it. `energy` is x·K x unless given.
        """
        space = self.space
        residual = load - self._stiffness @ x
        reached = inner(space, x, load + residual)  # the solution's x·K x, less e·K e
        if reached < 0:  # the last solution is a worse initial guess than zero
            x[:], residual[:], reached = 0, load, 0.0
        last, dot = np.inf, partial(inner, space)
        for now in conjugate_gradients(self._stiffness.__matmul__, self._cycle, x, residual, dot):
            scale = reached + now.gained if energy is None else energy
            if now.steps:
                if self._gain * last < tolerance**2 * scale:
                    break
                self._gain = abs(now.error / last)
            if is_solved(now, scale, tolerance, self._most_steps, REMEDY):
                break
            last = now.error
        self.steps += now.steps
        return residual
