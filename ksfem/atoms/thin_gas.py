"""A GGA where one spin's density vanishes: the same energy, with a potential that stays bounded.

Left alone, ∂e/∂n grows like (n_other / n)^⅓ in PBE's correlation, and like |∇n| / n in Becke's
exchange. Both reach hundreds of Ha in an empty channel, or where mixing takes n through zero.
Such spikes trap electrons, or leave the range of the Chebyshev filter. So e is evaluated at

    p = n if n ≥ f, else (f² + max(n, 0)²) / 2f,    f² = (LEAST_SHARE n_other)² + |∇n|² / STEEPEST²

which has a continuous slope, and the derivatives follow by the chain rule.
"""

from collections.abc import Callable

import numpy as np

from ksfem.util.arrays import Floats

LEAST_SHARE = 1e-6  # the potential stays near 1 Ha, and a lone electron's energy moves by 1e-6 Ha
STEEPEST = 250.0  # per bohr: |∇n| / n at a nucleus is 2Z, so no atom's core reaches this
# Per bohr: the least share gets a tail's slope, as some GGAs are singular in flat, thin gas.
TAIL_SLOPE = 2.0


def bounded(
    derivatives: Callable[..., list[Floats]], n: Floats, sigma: Floats, *tau: Floats
) -> list[Floats]:
    """What `Functional.derivatives` gives, for densities of either sign. `sigma` is overwritten."""
    polarised, own = len(n) == 2, slice(None, None, 2)  # σ holds up·up, up·down and down·down
    share = LEAST_SHARE * np.maximum(n[::-1], 0.0) if polarised else 0.0
    floor = np.sqrt(share**2 + sigma[own] / STEEPEST**2)
    thin = (n < floor) & (floor > 0)
    floor = floor[thin]
    filled = np.maximum(n[thin], 0.0) / floor
    raised = n.copy()
    raised[thin] = floor * (1 + filled**2) / 2
    sigma[own] += (TAIL_SLOPE * share) ** 2

    energy, by_density, by_sigma, *by_tau = derivatives(raised, sigma, *tau)
    by_square = np.zeros_like(n)  # ∂e/∂f²
    by_square[thin] = by_density[thin] * (1 - filled**2) / (4 * floor)
    by_density[thin] *= filled
    if polarised:
        by_share = 2 * share * (by_square + TAIL_SLOPE**2 * by_sigma[own])
        by_density += LEAST_SHARE * by_share[::-1]
    by_sigma[own] += by_square / STEEPEST**2
    return [energy, by_density, by_sigma, *by_tau]
