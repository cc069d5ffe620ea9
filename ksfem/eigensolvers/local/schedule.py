"""When the support functions move, when their error is estimated, and when their supports grow."""

from dataclasses import dataclass, field

import numpy as np

TRUST = 0.9  # of the tolerance, at the end: the estimate is good to about this
FIRST_ESTIMATE = 3  # steps
MOST_STEPS_UNSEEN = 4  # between two estimates, each of which costs a tenth of a step
FALL = 2.0  # the error falls about as steps^-FALL while the supports are wide enough
# Steps after the atoms have moved. Functions that remember the old places hold the atoms back, long
# after that has ceased to show in the energy.
CATCH_UP = 5
EVIDENCE = 3  # steps over which that power is measured
RISE = 1.05  # an error that grows by less over those steps has come to a stand
PATIENCE = 14  # steps: if the tolerance is further off, wider supports get there sooner


@dataclass(eq=False)
class DescentSchedule:
    """The functions descend to the tolerance, take `polish` steps without momentum, and stop.

    Momentum leaves the stiff modes ringing. That is a part of the energy's error, and shifts the
    forces in first order; each plain step takes a third off it.
    """

    polish: int
    steps: int = 0
    descending: bool = True
    plain_steps: int = 0  # those that are left
    error: float | None = None  # the last estimate
    _due: int = FIRST_ESTIMATE
    _origin: int = 0  # the steps before the atoms last moved
    _seen: list[tuple[int, float]] = field(default_factory=list)  # on the present supports

    @property
    def moving(self) -> bool:
        """Whether the next iteration begins with a step."""
        return self.descending or self.plain_steps > 0

    @property
    def wants_estimate(self) -> bool:
        """Whether the descent may have reached the tolerance."""
        return self.descending and self.steps >= self._due

    def resume(self, resting: bool, moved: bool) -> None:
        """Go on from saved functions, perhaps with the atoms elsewhere."""
        self.descending = moved or not resting
        self._due = self.steps + CATCH_UP * moved
        self._origin = self.steps * moved

    def stepped(self) -> None:
        """Count one step."""
        self.steps += 1
        self.plain_steps -= not self.descending

    def record_error(self, error: float, tolerance: float) -> bool:
        """Act on an estimate; returns whether the supports must grow."""
        self.error = error
        if error <= (1.0 if self.moving else TRUST) * tolerance:
            self.plain_steps = self.polish if self.descending else self.plain_steps
            self.descending = False
            return False
        self.descending, excess, steps = (
            True,
            error / (TRUST * tolerance),
            max(self.steps - self._origin, 1),
        )
        self._due = self.steps + int(
            np.clip(steps * (excess ** (1 / FALL) - 1), 1, MOST_STEPS_UNSEEN)
        )
        earlier = [(step, size) for step, size in self._seen if step <= steps - EVIDENCE]
        self._seen.append((steps, error))
        if not earlier:
            return False
        fall = np.log(earlier[-1][1] / error) / np.log(steps / earlier[-1][0])
        # An error that rises comes from the potential, or from too long a step.
        if error > RISE * earlier[-1][1] or np.log(excess) < fall * np.log(1 + PATIENCE / steps):
            return False
        self._seen, self._due = self._seen[-1:], self.steps + MOST_STEPS_UNSEEN
        return True
