"""The logarithmic grid on which radial functions live, and the B-splines that expand orbitals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline, CubicSpline
from scipy.sparse import csc_array

from ksfem.util.arrays import Floats

STEP = 0.0125  # in ln r. The customary step of generators, whose matching radii lie on the grid
OUTER_RADIUS = 50.0  # bohr; the most diffuse neutral atoms have decayed well before it
DEGREE = 7  # of the splines: about 70 of them give total energies to 1e-7 Ha


@dataclass(frozen=True, eq=False)
class RadialGrid:
    """Points equally spaced in ln r, where the trapezoid rule converges faster than any power."""

    r: Floats

    @classmethod
    def starting_at(cls, first: float) -> "RadialGrid":
        """The grid from `first` bohr to the boundary."""
        return cls(first * np.exp(np.arange(0.0, np.log(OUTER_RADIUS / first), STEP)))

    @cached_property
    def weights(self) -> Floats:
        """w such that ∫f r²dr = w·f."""
        return STEP * self.r**3

    def volume_integral(self, values: Floats) -> float:
        """∫f 4πr²dr."""
        return float(4 * np.pi * self.weights @ values)

    def enclosed(self, values: Floats) -> Floats:
        """∫₀ʳ f s²ds at every point."""
        x = np.log(self.r)
        return np.asarray(CubicSpline(x, values * self.r**3).antiderivative()(x))

    def derivative(self, values: Floats) -> Floats:
        """df/dr at every point."""
        x = np.log(self.r)
        return np.asarray(CubicSpline(x, values)(x, 1) / self.r)

    def taylor(self, values: Floats, index: int, order: int) -> Floats:
        """f and its first `order` derivatives at r[index], from the nine points around it."""
        near = slice(index - 4, index + 5)
        fit = np.polynomial.Polynomial.fit(self.r[near], values[near], 6)
        return np.array([fit.deriv(k)(self.r[index]) for k in range(order + 1)])


def radial_rule(radius: float, count: int) -> tuple[Floats, Floats]:
    """Gauss's points in √r, and the weights of ∫ f r² dr."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    t = (nodes + 1) / 2
    return radius * t**2, weights * radius**3 * t**5


class Splines:
    """B-splines b_i(r) that vanish at the boundary, with knots at `core`·(exp(k·`growth`) - 1)."""

    def __init__(self, grid: RadialGrid, core: float, growth: float) -> None:
        span = np.log1p(grid.r[-1] / core)
        breaks = core * np.expm1(np.linspace(0.0, span, round(span / growth) + 1))
        self.knots = np.pad(breaks, DEGREE, mode="edge")
        self.grid = grid
        self.size = len(self.knots) - DEGREE - 2
        splines = BSpline(self.knots, np.eye(self.size + 1)[:, :-1], DEGREE)
        self.values: Floats = splines(grid.r)  # (points, size)
        self._products = self._weighted_products(self.values)
        self._slope_products = self._weighted_products(splines(grid.r, 1))

    def matrix(self, factor: Floats) -> Floats:
        """∫ b_i f b_j r²dr."""
        return np.reshape(self._products @ factor, (self.size, self.size))

    def gradient_matrix(self, factor: Floats, angular: int) -> Floats:
        """∫ f ∇(b_i Y_lm)·∇(b_j Y_lm) dV."""
        radial = np.reshape(self._slope_products @ factor, (self.size, self.size))
        return radial + self.matrix(angular * (angular + 1) * factor / self.grid.r**2)

    def moments(self, values: Floats) -> Floats:
        """∫ b_i f r²dr."""
        return (self.grid.weights * values) @ self.values

    def _weighted_products(self, table: Floats) -> csc_array:
        """(size², points): w b_i b_j for the few splines alive at each point."""
        first = np.searchsorted(self.knots, self.grid.r, side="right") - DEGREE - 1
        alive = np.minimum(first, self.size - DEGREE - 1)[:, None] + np.arange(DEGREE + 1)
        local = np.take_along_axis(table, alive, axis=1)
        products = np.einsum("p,pi,pj->pij", self.grid.weights, local, local)
        pairs = alive[:, :, None] * self.size + alive[:, None, :]
        starts = np.arange(len(table) + 1) * (DEGREE + 1) ** 2
        return csc_array((products.ravel(), pairs.ravel(), starts), (self.size**2, len(table)))
