"""A local potential without the spike or the kink that its generator left in it.

Unscreening takes a GGA's potential off, and that is sharp where the density has a minimum. In
oxygen it leaves a spike of 0.5 Ha within 0.1 bohr. The zero potentials of JTH's datasets have a
kink as well, near their radius. No smooth density feels either, but an element's Gauss rule does,
and keeping its noise out of the forces would triple the degrees of freedom. So the short waves of
the potential are taken off, whatever the mesh.
"""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dst, idst
from scipy.interpolate import CubicSpline

from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.util.arrays import Floats

STEP = 1 / 512  # bohr, of the sine transform
STEEPNESS = 12  # the power in the filter's exponent
SPIKE_WAVES = 40.0, 80.0
BIAS = 4e-7  # Ha: if the atom's energy would move by more, its orbitals have such waves


@dataclass(frozen=True)
class _Filter:
    """Lengths are in bohr. A window (R, n) is exp(-(r/R)^n)."""

    length: float  # of the sine transform
    window: tuple[float, int]  # picks out the part that is filtered
    ringing: tuple[float, int]  # a window that ends the change
    spike: float  # Ha bohr: the least q² V(q) / 4π within `SPIKE_WAVES` that is taken off
    cutoffs: tuple[float, ...]  # 1/bohr: the first within `BIAS` is taken


# The spike is 1e-2 in C to F with PBE, and under 5e-4 without one. Orbitals end far below the
# cutoff, and Gauss rules near it.
AT_CENTRE = _Filter(4.0, (0.5, 2), (1.5, 8), 2e-3, (30.0,))


def _in_sphere(radius: float) -> _Filter:
    """PAW has softer densities and larger elements. JTH has 6e-4 to 3e-2, and GPAW under 3e-5."""
    return _Filter(8.0, (5.0, 12), (radius + 1, 16), 2e-4, (14.0, 17.0, 21.0, 25.0, 30.0))


def without_spike(pseudo: Pseudopotential) -> Floats:
    """The local potential without its spike; `pseudo.local` itself if it has none."""
    r, local = pseudo.r, pseudo.local
    if pseudo.all_electron or not pseudo.orbitals:
        return local
    rule = _in_sphere(pseudo.paw.radius) if pseudo.paw else AT_CENTRE
    steps = np.arange(1, round(rule.length / STEP))
    x, q = steps * STEP, steps * np.pi / rule.length
    near = CubicSpline(r, local)(np.minimum(x, r[-1]))
    waves = dst(x * near * _window(x, *rule.window), 1)
    tail = (waves * q * STEP / 2)[(q > SPIKE_WAVES[0]) & (q < SPIKE_WAVES[1])]
    if np.sqrt(np.mean(tail**2)) < rule.spike:
        return local
    density = sum(o.occupation * o.values**2 for o in pseudo.orbitals)
    for cutoff in rule.cutoffs:
        short = idst(-waves * np.expm1(-((q / cutoff) ** STEEPNESS)), 1) / x
        spike = CubicSpline(x, short)(np.minimum(r, x[-1])) * _window(r, *rule.ringing)
        if abs(np.trapezoid(density * spike * r**2, r)) < BIAS:
            return local - spike
    return local


def _window(r: Floats, width: float, power: int) -> Floats:
    return np.exp(-((r / width) ** power))
