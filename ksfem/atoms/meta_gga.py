"""A meta-GGA where the excess of τ over von Weizsäcker's z = σ / 8n is all noise.

In thin gas ∂e/∂τ can fall below -1, and the kinetic energy turns negative. So e is evaluated at

    τ' = z + w (τ - z),    w = n² / (n² + THIN²)

and the derivatives follow by the chain rule. Each spin has its own z. But where one is a trace,
correlation has that of the whole density: a spin's own has no bound where it goes through zero.

No orbitals give τ < z, but a mesh and the mixer do wherever one orbital has all the density. There
libxc lowers σ, and its derivatives are no longer those of its energy. So with a z for each spin,
e goes on as 2 e(z) - e(2z - τ'). With the whole density's z, τ' stops at each spin's own.
"""

from collections.abc import Callable

import numpy as np

from ksfem.atoms.libxc import DENSITY_FLOOR
from ksfem.util.arrays import Floats

THIN = 2e-5  # e/bohr³ of both spins
TRACE = 0.01  # of the other spin's density
_IN_WHOLE_SIGMA = np.array([1.0, 2.0, 1.0])


def without_noise(
    evaluate: Callable[..., list[Floats]],
    n: Floats,
    sigma: Floats,
    tau: Floats,
    *,
    is_correlation: bool,
) -> list[Floats]:
    """What `libxc.evaluate` gives, in its layout."""
    is_gas = n.sum(axis=1) > DENSITY_FLOOR
    n = np.maximum(n, DENSITY_FLOOR)  # as libxc does, which would otherwise find τ < z
    is_trace = (n.min(axis=1) < TRACE * n.max(axis=1)) & is_correlation
    found = [np.zeros(len(n)), *(np.zeros_like(each) for each in (n, sigma, tau))]
    for chosen, by_spin in ((is_gas & ~is_trace, True), (is_gas & is_trace, False)):
        if chosen.any():
            parts = _faded(evaluate, n[chosen], sigma[chosen], tau[chosen], by_spin)
            for whole, part in zip(found, parts, strict=True):
                whole[chosen] = part
    return found


def _faded(
    evaluate: Callable[..., list[Floats]], n: Floats, sigma: Floats, tau: Floats, by_spin: bool
) -> list[Floats]:
    def of_gas(part: Floats) -> Floats:
        return part if by_spin else part.sum(axis=1, keepdims=True)

    gas = of_gas(n)
    z_per_electron = (sigma[:, ::2] if by_spin else of_gas(sigma * _IN_WHOLE_SIGMA)) / (8 * gas**2)
    z, weight = n * z_per_electron, gas**2 / (gas**2 + (THIN / gas.shape[1]) ** 2)
    excess = weight * (tau - z)
    is_short = (excess < 0) & by_spin
    least = sigma[:, ::2] / (8 * n)
    found = evaluate(n, sigma, np.maximum(z + excess, least))
    by_excess = found[3].copy()
    if len(short := np.flatnonzero(is_short.any(axis=1))):
        mirrored = evaluate(n[short], sigma[short], (z + np.abs(excess))[short])
        for own, other in zip(found, mirrored, strict=True):
            own[short] = 2 * own[short] - other
        by_excess[short] = np.where(is_short[short], mirrored[3], found[3][short])
    energy, by_density, by_sigma, by_z = found
    by_z -= weight * by_excess
    by_gas = 2 * of_gas((1 - weight) * excess * by_excess - z * by_z) / gas
    by_density += by_z * z_per_electron + by_gas
    by_square = of_gas(by_z * n) / (8 * gas**2)
    if by_spin:
        by_sigma[:, ::2] += by_square
    else:
        by_sigma += by_square * _IN_WHOLE_SIGMA
    return [energy, by_density, by_sigma, weight * by_excess]
