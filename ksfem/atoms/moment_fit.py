"""A smooth projector with the same moments as one that ends with a kink.

    β'(r) = (1 - t²)³ t^l P(t²),    t = r / R,  R a little beyond its radius

The polynomial P has n terms, and ⟨β'|ψ⟩ = ⟨β|ψ⟩ for every ψ = r^l Q(r²) with n terms. Orbitals are
smooth, so a small n leaves the atom's energy as it is.
"""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import eval_jacobi

from ksfem.util.arrays import Floats

REACH = 1.15  # R over the projector's radius: room to bend, for half as much volume again
FLATNESS = 3  # the power of 1 - t²: forces need a continuous slope, and their quadrature one more
POINTS = 2000  # of the radial integrals


def sampled(r: Floats, values: Floats, radius: float) -> tuple[Floats, Floats]:
    """Equal steps of t up to 1, as radii, and β there."""
    x = np.linspace(0, REACH * radius, POINTS + 1)[1:]
    return x, CubicSpline(r, values)(x) * (x <= r[-1])


def moment_fit(r: Floats, values: Floats, angular: int, radius: float, terms: int) -> Floats:
    """β' on the grid of β, which ends at `radius`."""
    x, values = sampled(r, values, radius)

    def basis(radii: Floats) -> tuple[Floats, Floats]:
        """(terms, n) polynomials, and the weight with which they are orthogonal."""
        t = np.minimum(radii / x[-1], 1)
        jacobi = eval_jacobi(np.arange(terms)[:, None], FLATNESS, angular + 0.5, 2 * t**2 - 1)
        return t**angular * jacobi, (1 - t**2) ** FLATNESS

    polynomials, weight = basis(x)
    coefficients = polynomials @ (values * x**2) / (polynomials**2 @ (weight * x**2))
    polynomials, weight = basis(r)
    return np.asarray(weight * (coefficients @ polynomials))
