"""When the supports of the localized orbitals grow or are cut, and when localization is redone.

growing   While the density is far off, supports follow the tails, which atomic orbitals lack.
loose     They stay, so that the cost of δ can be measured.
settling  For one or two steps they grow, and are cut at the δ that the energy tolerance allows.
frozen    They stay to the end.

While supports flicker the residual stalls. On fixed supports the filter smooths the cuts, which
takes back three quarters of their cost.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ksfem.eigensolvers.events import Cause, Event
from ksfem.eigensolvers.localization import localize
from ksfem.eigensolvers.solver import Setting
from ksfem.eigensolvers.truncation import Truncation, grown
from ksfem.linalg.orbitals import Orbitals

LEAST_SAMPLE, WIDEST_STRIDE = 3, 5  # the estimate that chooses δ takes only some of the groups


class Supports:
    """The schedule of one set of functions. `error` is the last full estimate of δ's cost."""

    def __init__(self, setting: Setting, truncation: Truncation) -> None:
        self._setting, self._tuning = setting, setting.tuning.projection
        self.truncation = truncation
        # The filter keeps the shapes of a filled slice's initial guess. Other functions turn into
        # new states or follow moving atoms, so they are localized whenever their supports change.
        self._keeps_shape = truncation.stage == "growing"
        self._is_local = truncation.stage in ("growing", "frozen")
        self._best_condition = self.error = np.inf
        self.has_localized = False  # in the last step

    def advance(self, residual: float, condition: float) -> None:
        """Enter the stage for a step that follows this density residual and this cond(S)."""
        truncation, setting = self.truncation, self._setting
        if condition > self._tuning.condition_growth * self._best_condition:
            self.release()
        self._best_condition = min(self._best_condition, condition)
        if truncation.stage == "growing" and residual < self._tuning.growing_residual:
            self.truncation = replace(truncation, stage="loose")
        elif self._is_due(residual) and setting.truncation_tolerance == np.inf:
            self.truncation = Truncation(setting.truncation, "settling")

    def _is_due(self, residual: float) -> bool:
        return self.truncation.stage == "loose" and residual <= self._tuning.settling_residual

    def settle(self, residual: float, groups: int, estimate: Callable[[int], float]) -> None:
        """Choose δ to meet the energy tolerance, once that is due. `estimate` takes a stride."""
        if self._is_due(residual) and self._setting.truncation_tolerance < np.inf:
            error = estimate(int(np.clip(groups // LEAST_SAMPLE, 1, WIDEST_STRIDE)))
            chosen = self.truncation.within(error, self._setting.truncation_tolerance)
            stays = self._keeps_shape and chosen.tolerance == self.truncation.tolerance
            self.truncation = replace(chosen, stage="frozen") if stays else chosen

    def check(self, error: float) -> Event | None:
        """Tighten δ if this final estimate is over the tolerance, and say so."""
        self.error, energy_tolerance = error, self._setting.truncation_tolerance
        if error < energy_tolerance:
            return None
        self.truncation = self.truncation.within(error, energy_tolerance)
        text = f"truncation costs {error:.1e} Ha: δ is now {self.truncation.tolerance:.1e}"
        return Event(Cause.OVER_TOLERANCE, text)

    def release(self) -> None:
        """Have the next step localize the functions and choose their supports anew."""
        self.truncation = self.truncation.unfrozen()
        self._is_local = self._keeps_shape = False

    def keep(self) -> None:
        """Leave the functions as they are, though others have joined them."""
        self._best_condition = np.inf

    @property
    def _moving(self) -> bool:
        return self.truncation.stage in ("growing", "settling")

    def before_filter(self, orbitals: Orbitals) -> Orbitals:
        """Before the filter: with room for it to extend the tails, if this stage allows that."""
        if not self._moving:
            return orbitals
        pattern = grown(orbitals, self.truncation.tolerance, self._setting.stiffness.weights)
        is_same = pattern.nnz == len(orbitals.groups)
        return orbitals if is_same else orbitals.on(pattern, consume=True)

    def after_filter(self, orbitals: Orbitals, condition: float) -> Orbitals:
        """After the filter: localized and truncated, as far as this stage needs."""
        sites, weights = self._setting.sites, self._setting.stiffness.weights
        self.has_localized = False
        if self._is_local and not self._moving:
            return orbitals
        tolerance = self.truncation.cut
        if sites is None or self._keeps_shape:
            orbitals = orbitals.truncated(tolerance, weights)
        else:
            orbitals, self.has_localized = (
                localize(orbitals, sites, tolerance, weights, condition),
                True,
            )
        if not self._keeps_shape:
            self._best_condition, self._is_local = np.inf, True
        self.truncation = self.truncation.stepped()
        return orbitals
