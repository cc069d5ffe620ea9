"""Where to put the filter's shift and window, for functions that each mix many eigenstates.

One shift serves all of them. The correction of a state far below the shift overshoots, and that of
a state far above it falls short. So a polynomial in H^φ scales the corrections: linear for a filled
slice, whose shift lies within it, and cubic without a gap, where the shift is the Fermi level.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ksfem.eigensolvers.filter import Stiffness, Window
from ksfem.linalg.matrix import Matrix
from ksfem.settings import ProjectionTuning

WEIGHTING_DEGREE = 3
WEIGHTING_TOLERANCE = 1e-4  # it only scales a correction


@dataclass(frozen=True)
class FilterWindow:
    """What is known of the spectrum of H^φ. A filled subspace has no Fermi level in it."""

    lowest: float
    highest: float
    fermi_level: float | None
    is_core: bool
    tuning: ProjectionTuning

    def window(self, stiffness: Stiffness, count: int) -> Window:
        """The window for `count` functions whose corrections are scaled by the `weighting`."""
        tuned = self.tuning
        if self.fermi_level is None and not self.is_core:
            return self._below_gap(stiffness, count, tuned.weighted_height, tuned.weighted_strength)
        return self.plain_window(stiffness, count, tuned.strength)

    def plain_window(self, stiffness: Stiffness, count: int, strength: float) -> Window:
        """The window without weighting: its shift is in a filled slice, or at the Fermi level."""
        if self.fermi_level is None:
            return self._below_gap(stiffness, count, self.tuning.plain_height, strength)
        shifts, reach = np.full(count, self._shift), self.tuning.fermi_reach
        return stiffness.window(shifts, self._shift + reach, reach, strength, self.lowest)

    def _below_gap(
        self, stiffness: Stiffness, count: int, height: float, strength: float
    ) -> Window:
        shift, gap, deep = self._at(height), self.tuning.window_gap, self.tuning.deep
        # A core slice lies far below all else, so its window may start higher.
        edge = self.highest + max(gap, deep - self.highest if self.is_core else 0.0)
        return stiffness.window(np.full(count, shift), edge, edge - shift, strength, self.lowest)

    def _at(self, height: float) -> float:
        return self.lowest + height * (self.highest - self.lowest)

    def weighting(self, projected: Matrix) -> Matrix | None:
        """A function of H^φ that is one at the shift, and less below it; none for a core slice."""
        if self.is_core:
            return None
        if self.fermi_level is None:
            slope = self.tuning.tilt / max(self.highest - self.lowest, self.tuning.tilt_width)
            constant = (1 - slope * self._at(self.tuning.weighted_height)) * projected.identity()
            return (slope * projected + constant).pruned(WEIGHTING_TOLERANCE)
        series = Chebyshev.interpolate(
            lambda e: 1 / (1 + np.maximum(self._shift - e, 0) / self.tuning.overshoot_depth),
            WEIGHTING_DEGREE,
            (self.lowest - 0.01, self.highest + 0.01),
        )
        *lower, leading = series.convert(kind=Polynomial).coef
        identity = projected.identity()
        result = float(leading) * identity
        for coefficient in reversed(lower):
            result = (projected @ result + float(coefficient) * identity).pruned(
                WEIGHTING_TOLERANCE
            )
        return result

    @property
    def _shift(self) -> float:
        assert self.fermi_level is not None
        return float(np.clip(self.fermi_level, self.lowest, self.highest))
