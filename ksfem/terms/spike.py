"""A local potential without the spike that a GGA leaves at its centre.

Unscreening takes a GGA's potential off, and that is sharp where the density has a minimum. In
oxygen it leaves a spike of 0.5 Ha within 0.1 bohr. No smooth density feels it, but an element's
Gauss rule does, and keeping its noise out of the forces would triple the degrees of freedom.
So the short waves of the potential near the centre are taken off, whatever the mesh.
"""

import numpy as np
from scipy.fft import dst, idst
from scipy.interpolate import CubicSpline

from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.util.arrays import Floats

CENTRE = 0.5  # bohr: the width of the Gaussian that picks out the centre
LENGTH, POINTS = 4.0, 2048  # of the sine transform
SHORT = 30.0  # 1/bohr: orbitals end far below this wave number, and Gauss rules near it
STEEPNESS = 12  # the power in the filter's exponent
RINGING = 1.5  # bohr: the change has died out here
SPIKE_WAVES = 40.0, 80.0
SPIKE = 2e-3  # Ha bohr: q² V(q) / 4π there is 1e-2 in C to F with PBE, and under 5e-4 without one
BIAS = 4e-7  # Ha: if the atom's energy would move by more, its orbitals have such waves


def without_spike(pseudo: Pseudopotential) -> Floats:
    """The local potential without its spike; `pseudo.local` itself if it has none."""
    r, local = pseudo.r, pseudo.local
    if pseudo.all_electron or not pseudo.orbitals:
        return local
    steps = np.arange(1, POINTS)
    x, q = steps * LENGTH / POINTS, steps * np.pi / LENGTH
    near = CubicSpline(r, local)(np.minimum(x, r[-1])) * np.exp(-((x / CENTRE) ** 2))
    waves = dst(x * near, 1)
    tail = (waves * q * x[0] / 2)[(q > SPIKE_WAVES[0]) & (q < SPIKE_WAVES[1])]
    if np.sqrt(np.mean(tail**2)) < SPIKE:
        return local
    short = idst(-waves * np.expm1(-((q / SHORT) ** STEEPNESS)), 1) / x
    spike = CubicSpline(x, short)(np.minimum(r, x[-1])) * np.exp(-((r / RINGING) ** 8))
    density = sum(o.occupation * o.values**2 for o in pseudo.orbitals)
    return local - spike if abs(np.trapezoid(density * spike * r**2, r)) < BIAS else local
