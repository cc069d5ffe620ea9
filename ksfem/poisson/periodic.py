"""The Poisson solver for a cell with periodic directions, by fast diagonalization.

With K, M and C the 1-D matrices of ∫ N'N', ∫ NN and ∫ NN', and g the metric of s, the form is

    Σ_a g_aa K_a - 2 Σ_{a<b} g_ab C_a C_b

in the eigenvectors of each K. The first sum is diagonal there, so an orthogonal cell is solved
directly; conjugate gradients take care of the second. A non-periodic direction continues beyond
the boundary as in `fast_diagonalization`. In a crystal the potential's mean is zero, and a net
charge has a uniform background. In a slab the two vacuum levels add up to zero.
"""

from itertools import combinations

import numpy as np
import scipy.linalg

from ksfem.basis.exchange import summed
from ksfem.basis.space import SpectralSpace
from ksfem.basis.tensor_grid import Grid
from ksfem.poisson.convergence import is_solved
from ksfem.poisson.fast_diagonalization import line_modes, outer_layers, unbounded_line
from ksfem.poisson.slabs import Slabs
from ksfem.util.arrays import Floats
from ksfem.util.krylov import conjugate_gradients

FINEST_TOLERANCE = 1e-12
ROUGH_TOLERANCE = 1e-3
MOST_STEPS = 100  # a reduced cell gains a digit in two or three
REMEDY = "Give the cell by lattice vectors that are nearer to right angles."


class PeriodicPoisson:
    """Arrays on the grid, and their modes, are distributed to the ranks along the first axis."""

    def __init__(
        self, space: SpectralSpace, most_steps: int = MOST_STEPS, finest: float = FINEST_TOLERANCE
    ) -> None:
        grid, self._most_steps, self._finest = space.grid, most_steps, finest
        assert grid is not None
        self.space, self._cell, self._shape = space, grid.cell, grid.shape
        self._slabs = Slabs(space.comm, grid.shape)
        self._route = self._slabs.route(grid.numbers()[space.owned])
        self._metric = grid.cell.inverse.T @ grid.cell.inverse
        values, self._modes, self._slopes = zip(*(_axis(grid, a) for a in range(3)), strict=True)
        values = values[0][self._slabs.mine(len(values[0]))], *values[1:]
        self._values = np.ix_(*values)
        self._diagonal = np.asarray(sum(self._metric[a, a] * self._values[a] for a in range(3)))
        # Modes that are constant along every periodic axis: a crystal's has no solution.
        constant = sum(self._values[a] for a in grid.cell.axes) == 0
        apart = np.broadcast_to(constant & (grid.cell.periodic.sum() > 1), self._diagonal.shape)
        self._inverse = np.divide(1.0, self._diagonal, np.zeros(apart.shape), where=~apart)
        self._skew = [pair for pair in combinations(range(3), 2) if abs(self._metric[pair]) > 1e-15]
        self._planar = _PlanarAverage(space, grid) if grid.cell.periodic.sum() == 2 else None

    def solve(self, charge: Floats, tolerance: float = 0.0) -> Floats:
        """The potential."""
        values = self._solution(charge, tolerance)
        for axis in range(3):
            values = self._slabs.along(self._modes[axis], values, axis)
        potential = self._slabs.fetch(values.ravel(), self._route)
        return potential + self._planar.potential(charge) if self._planar else potential

    def approximate(self, charge: Floats) -> Floats:
        """The potential to a loose tolerance, which is cheap enough."""
        return self.solve(charge, ROUGH_TOLERANCE)

    def solve_closed(self, load: Floats, tolerance: float) -> Floats:
        """Not available: only a dielectric needs boundary values, and planning refuses one."""
        raise NotImplementedError("a periodic cell has no dielectric medium")

    def field_products(self, charge: Floats) -> Floats:
        """(3, 3): ∫ ∂_a φ ∂_b φ, of which only the periodic directions are meant."""
        u, products = self._solution(charge, 0.0), np.zeros((3, 3))
        periodic = self._cell.axes
        slopes = {a: self._slabs.along(self._slopes[a], u, a) for a in periodic}
        for a in periodic:
            products[a, a] = np.sum(self._values[a] * u**2)
        for a, b in combinations(periodic, 2):
            products[a, b] = products[b, a] = np.vdot(slopes[a], slopes[b])
        inverse = self._cell.inverse
        return self._cell.measure * inverse @ summed(self.space.comm, products) @ inverse.T

    def _solution(self, charge: Floats, tolerance: float) -> Floats:
        """The potential's modes."""
        load = 4 * np.pi / self._cell.measure * self.space.mass * charge
        residual = self._slabs.filled(load, self._route).reshape(-1, *self._shape[1:])
        for axis in range(3):
            residual = self._slabs.along(self._modes[axis].T, residual, axis)
        if not self._skew:
            return self._inverse * residual
        u, energy, tolerance = np.zeros_like(residual), 0.0, max(tolerance, self._finest)
        for now in conjugate_gradients(
            self._form, lambda r: self._inverse * r, u, residual, self._dot
        ):
            energy = energy if now.steps else now.error
            if is_solved(now, energy, tolerance, self._most_steps, REMEDY):
                break
        return u

    def _form(self, modes: Floats) -> Floats:
        image = self._diagonal * modes
        for a, b in self._skew:
            slope = self._slabs.along(self._slopes[b], modes, b)
            image -= 2 * self._metric[a, b] * self._slabs.along(self._slopes[a], slope, a)
        return image

    def _dot(self, a: Floats, b: Floats) -> float:
        return float(self.space.comm.allreduce(np.vdot(a, b)))


def _axis(grid: Grid, axis: int) -> tuple[Floats, Floats, Floats]:
    """Eigenvalues, mass-orthonormal eigenvectors, and C in their basis if the axis is periodic."""
    line = grid.line
    if not grid.cell.periodic[axis]:
        extent = max(np.ptp(p) * n for p, n in zip(grid.planes, grid.cell.lengths, strict=True))
        layers = outer_layers(float(extent))
        operators = unbounded_line(line, grid.planes[axis], layers)
        return *line_modes(operators, len(layers) - 1), np.zeros((0, 0))
    mass = grid.assembled(axis, np.diag(line.weights), 1)
    values, modes = scipy.linalg.eigh(grid.assembled(axis, line.stiffness, -1), mass)
    values[0] = 0.0
    slopes = grid.assembled(axis, line.weights[:, None] * line.derivative, 0)
    return values, modes, modes.T @ slopes @ modes


class _PlanarAverage:
    """The potential of a slab's mean charge in each plane, whose kernel is -2π |z - z'| / area."""

    def __init__(self, space: SpectralSpace, grid: Grid) -> None:
        axis = int(np.flatnonzero(~grid.cell.periodic)[0])
        self._space = space
        self._planes = np.unravel_index(grid.numbers()[space.owned], grid.shape)[axis]
        z = grid.nodes_along(axis)
        t = (z - z[0]) / np.ptp(z)
        # The kernel with zero on the boundary, and then its true values there.
        kernel = np.pad(np.linalg.inv(grid.assembled(axis, grid.line.stiffness, -1)[1:-1, 1:-1]), 1)
        kernel -= np.ptp(z) / 2 * (np.outer(t, 1 - t) + np.outer(1 - t, t))
        self._kernel = 4 * np.pi / grid.cell.measure * kernel

    def potential(self, charge: Floats) -> Floats:
        loads = np.bincount(self._planes, self._space.mass * charge, len(self._kernel))
        return (self._kernel @ summed(self._space.comm, loads.astype(float)))[self._planes]
