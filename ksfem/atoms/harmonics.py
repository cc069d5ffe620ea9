"""Real solid harmonics r^l Y_lm as polynomials in x, y and z."""

from collections import defaultdict
from functools import cache
from math import comb, factorial, pi, sqrt

import numpy as np

from ksfem.util.arrays import Floats

Polynomial = dict[tuple[int, ...], float]  # powers of (x, y, z) → coefficient
Y00 = (4 * pi) ** -0.5


@cache
def solid_harmonic(angular: int, m: int) -> Polynomial:
    """r^l Y_lm, with Y_lm orthonormal on the sphere; cosines for m ≥ 0 and sines for m < 0.

    Helgaker, Jørgensen and Olsen's expansion in monomials, times √((2l + 1)/4π).
    """
    size = abs(m)
    norm = sqrt((2 if m else 1) * factorial(angular + size) * factorial(angular - size))
    norm *= sqrt((2 * angular + 1) / (4 * pi)) / (2**size * factorial(angular))
    terms: Polynomial = defaultdict(float)
    for t in range((angular - size) // 2 + 1):
        outer = norm * (-0.25) ** t * comb(angular, t) * comb(angular - t, size + t)
        for u in range(t + 1):
            for v in range(m < 0, size + 1, 2):
                powers = (2 * t + size - 2 * u - v, 2 * u + v, angular - 2 * t - size)
                terms[powers] += outer * (-1) ** (v // 2) * comb(t, u) * comb(size, v)
    return {powers: value for powers, value in terms.items() if value}


def at_points(polynomial: Polynomial, points: Floats) -> Floats:
    """(n,): its values at (n, 3) points."""
    powers = points.T[:, None] ** np.arange(1 + max(map(max, polynomial), default=0))[:, None]
    terms = (c * powers[0, i] * powers[1, j] * powers[2, k] for (i, j, k), c in polynomial.items())
    return sum(terms, np.zeros(len(points)))


def solid_harmonics(highest: int) -> list[Polynomial]:
    """All up to l = `highest`, numbered by L = l² + l + m."""
    return [solid_harmonic(k, m) for k in range(highest + 1) for m in range(-k, k + 1)]


def rotation(angular: int, operation: Floats) -> Floats:
    """The real Wigner matrix R, Y_m(O⁻¹ x) = Σ_n Y_n(x) R_nm, of an orthogonal `operation` O."""
    points = np.random.default_rng(0).normal(size=(4 * angular + 4, 3))

    def values(x: Floats) -> Floats:
        return np.column_stack(
            [at_points(each, x) for each in solid_harmonics(angular)[angular**2 :]]
        )

    return np.linalg.lstsq(values(points), values(points @ operation))[0]


def _shifted(powers: tuple[int, ...], axis: int, step: int) -> tuple[int, ...]:
    return tuple(power + step * (k == axis) for k, power in enumerate(powers))


def times_coordinate(polynomial: Polynomial, axis: int) -> Polynomial:
    """x_axis P."""
    return {_shifted(powers, axis, 1): value for powers, value in polynomial.items()}


def derivative(polynomial: Polynomial, axis: int) -> Polynomial:
    """∂P/∂x_axis."""
    return {_shifted(p, axis, -1): value * p[axis] for p, value in polynomial.items() if p[axis]}
