"""An atom's radial tables as functions with a finite range."""

import numpy as np
from scipy.interpolate import CubicSpline

from ksfem.operators.centred import Radial
from ksfem.util.arrays import Floats

TAPER = 0.3  # bohr


def extent(r: Floats, values: Floats, threshold: float) -> float:
    """The radius beyond which |values| stays below `threshold`."""
    return float(
        r[min(int(np.flatnonzero(np.abs(values) > threshold).max(initial=0)) + 1, len(r) - 1)]
    )


def tapered(
    r: Floats, values: Floats, end: float, width: float = TAPER, over_r: bool = False
) -> Radial:
    """The table up to `end`, going smoothly to zero within `width` of it, so forces are exact."""
    spline = CubicSpline(r, values)

    def function(x: Floats) -> Floats:
        t = np.clip((end - x) / width, 0, 1)
        return spline(x) * t**3 * (10 - 15 * t + 6 * t**2)

    return Radial(function, end, over_r)
