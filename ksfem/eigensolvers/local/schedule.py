"""When the support functions move, when their error is estimated, and when their supports grow."""

from dataclasses import dataclass, field

import numpy as np

from ksfem.settings import DEFAULTS, SupportTuning


@dataclass(eq=False)
class DescentSchedule:
    """The functions descend to the tolerance, take `polish` steps without momentum, and stop.

    Momentum leaves the stiff modes ringing. That is a part of the energy's error, and shifts the
    forces in first order; each plain step takes a third off it.
    """

    polish: int
    steps: int = 0
    tuning: SupportTuning = DEFAULTS.support
    descending: bool = True
    plain_steps: int = 0  # those that are left
    error: float | None = None  # the last estimate
    _due: int | None = None  # the step of the next estimate, unless that is the first
    _origin: int = 0  # the steps before the atoms last moved
    _seen: list[tuple[int, float]] = field(default_factory=list)  # on the present supports

    @property
    def moving(self) -> bool:
        """Whether the next iteration begins with a step."""
        return self.descending or self.plain_steps > 0

    @property
    def wants_estimate(self) -> bool:
        """Whether the descent may have reached the tolerance."""
        due = self.tuning.first_estimate if self._due is None else self._due
        return self.descending and self.steps >= due

    def resume(self, resting: bool, moved: bool) -> None:
        """Go on from saved functions, perhaps with the atoms elsewhere."""
        self.descending = moved or not resting
        self._due = self.steps + self.tuning.catch_up * moved
        self._origin = self.steps * moved

    def stepped(self) -> None:
        """Count one step."""
        self.steps += 1
        self.plain_steps -= not self.descending

    def record_error(self, error: float, tolerance: float) -> bool:
        """Act on an estimate; returns whether the supports must grow."""
        self.error, tuning = error, self.tuning
        if error <= (1.0 if self.moving else tuning.trust) * tolerance:
            self.plain_steps = self.polish if self.descending else self.plain_steps
            self.descending = False
            return False
        self.descending = True
        excess, steps = error / (tuning.trust * tolerance), max(self.steps - self._origin, 1)
        self._due = self.steps + int(
            np.clip(steps * (excess ** (1 / tuning.fall) - 1), 1, tuning.most_steps_unseen)
        )
        earlier = [(step, size) for step, size in self._seen if step <= steps - tuning.evidence]
        self._seen.append((steps, error))
        if not earlier:
            return False
        fall = np.log(earlier[-1][1] / error) / np.log(steps / earlier[-1][0])
        # An error that rises comes from the potential, or from too long a step.
        is_rising = error > tuning.rise * earlier[-1][1]
        if is_rising or np.log(excess) < fall * np.log(1 + tuning.patience / steps):
            return False
        self._seen, self._due = self._seen[-1:], self.steps + tuning.most_steps_unseen
        return True
