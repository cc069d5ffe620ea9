"""Smooth the inside of an orbital (Troullier and Martins, PRB 43, 1993) or of a core density.

R(r) = r^l exp p(r) below the matching radius, with p = c₀ + c₂r² + ... + c₁₂r¹².
"""

from math import perm

import numpy as np
from numpy.polynomial import Polynomial
from scipy.optimize import brentq

from ksfem.atoms.radial_grid import RadialGrid
from ksfem.atoms.shells import Orbital
from ksfem.util.arrays import Floats, Integers

# Where to look for c₂r_c². Roots farther out give wildly oscillating potentials.
_CURVATURES = np.linspace(-20.0, 20.0, 161)
_NORM_POINTS = 48  # Gauss points, which integrate exp 2p to rounding


class NoSmoothOrbital(ArithmeticError):
    """No orbital of this form holds the right charge inside the matching radius."""


def smooth_orbital(
    grid: RadialGrid, orbital: Orbital, potential: Floats, match: int
) -> tuple[Floats, Floats]:
    """The nodeless R(r) that joins `orbital` at r[match], and the potential that it solves."""
    values = orbital.values * np.sign(orbital.values[match])
    radius, angular = grid.r[match], orbital.angular
    targets = _exponent_derivatives(
        radius, orbital, grid.taylor(values, match, 1), grid.taylor(potential, match, 2)
    )
    charge = grid.enclosed(values**2)[match] / radius ** (2 * angular + 3)
    scaled = _norm_conserving(targets * radius ** np.arange(5), angular, charge)
    p, r = Polynomial(scaled, domain=(0, radius), window=(0, 1)), grid.r[:match]
    slope = p.deriv()(r)
    inverted = orbital.energy + (angular + 1) * slope / r + (p.deriv(2)(r) + slope**2) / 2
    return np.r_[r**angular * np.exp(p(r)), values[match:]], np.r_[inverted, potential[match:]]


def smooth_core(grid: RadialGrid, density: Floats, match: int) -> Floats:
    """Below r[match], a cubic in r² that joins with the three derivatives that a GGA needs."""
    return np.r_[even_polynomial(grid, density, match, 3)(grid.r[:match]), density[match:]]


def even_polynomial(grid: RadialGrid, values: Floats, match: int, derivatives: int) -> Polynomial:
    """The polynomial in r² that has a function's value and so many derivatives at r[match]."""
    orders, radius = np.arange(derivatives + 1), grid.r[match]
    targets = grid.taylor(values, match, derivatives) * radius**orders
    coefficients = np.zeros(2 * derivatives + 1)
    coefficients[::2] = np.linalg.solve(_derivatives_at_one(2 * orders, len(orders)), targets)
    return Polynomial(coefficients, domain=(0, radius), window=(0, 1))


def _exponent_derivatives(r: float, orbital: Orbital, radial: Floats, potential: Floats) -> Floats:
    """p and four derivatives at r, from (R, R'), (V, V', V'') and the radial equation."""
    k = orbital.angular + 1
    p0 = np.log(radial[0] / r**orbital.angular)
    p1 = radial[1] / radial[0] - orbital.angular / r
    p2 = 2 * (potential[0] - orbital.energy) - p1**2 - 2 * k * p1 / r
    p3 = 2 * potential[1] - 2 * p1 * p2 - 2 * k * (p2 / r - p1 / r**2)
    p4 = 2 * (potential[2] - p2**2 - p1 * p3) - 2 * k * (p3 / r - 2 * p2 / r**2 + 2 * p1 / r**3)
    return np.array([p0, p1, p2, p3, p4])


def _derivatives_at_one(powers: Integers, count: int) -> Floats:
    """(count, powers): the k-th derivative of x^n at x = 1."""
    return np.array([[perm(n, k) for n in powers] for k in range(count)], dtype=float)


def _norm_conserving(targets: Floats, angular: int, charge: float) -> Floats:
    """p in powers of x = r/r_c, given five derivatives at 1 and ∫₀¹ x^(2l+2) e^(2p) dx."""
    free, tied = np.array([0, 6, 8, 10, 12]), np.array([2, 4])
    from_free, from_tied = _derivatives_at_one(free, 5), _derivatives_at_one(tied, 5)
    nodes, weights = np.polynomial.legendre.leggauss(_NORM_POINTS)
    x = (nodes + 1) / 2
    monomials, measure = np.vander(x, 13, increasing=True), weights / 2 * x ** (2 * angular + 2)

    def coefficients(curvature: float) -> Floats:
        c = np.zeros(13)
        c[tied] = curvature, -(curvature**2) / (2 * angular + 5)  # makes V''(0) vanish
        c[free] = np.linalg.solve(from_free, targets - from_tied @ c[tied])
        return c

    def excess(curvature: float) -> float:
        exponent = 2 * monomials @ coefficients(curvature)
        return float(np.logaddexp.reduce(exponent + np.log(measure)) - np.log(charge))

    crossings = np.flatnonzero(np.diff(np.sign([excess(c) for c in _CURVATURES])))
    if not len(crossings):
        raise NoSmoothOrbital
    nearest = crossings[np.argmin(np.abs(_CURVATURES[crossings]))]
    return coefficients(brentq(excess, *_CURVATURES[nearest : nearest + 2], xtol=1e-14))
