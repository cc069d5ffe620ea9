"""A stride: a step in time from Kolafa's start, which needs only a loose convergence.

His weights amplify sevenfold whatever error alternates from step to step. So the iterations of a
stride filter harder than others, and must not overshoot.
"""

from dataclasses import dataclass, replace

from ksfem.result import Result
from ksfem.scf.loop import Criteria
from ksfem.scf.start import State

EFFORT, DAMPING = 1.6, 0.7  # times the filter's strength, and the mixer's step
SLACK, MOST_RESIDUAL = 3.0, 3e-4  # the first multiplies the accuracy level's residual
LEAST_GAP = 0.05  # Ha: below it, the occupied subspace is too soft to be followed alone
# One stride in so many filters the empty states, which only tell the gap, and bounds the spectrum.
THOROUGH_EVERY = 6


@dataclass(frozen=True, eq=False)
class Stride:
    """One of a run of them."""

    number: int
    before: State

    @staticmethod
    def after(result: Result | None, last: "Stride | None") -> "Stride | None":
        """None, unless all electrons are in eigenvectors of one band, below a wide gap."""
        if result is None or not result.converged or (result.gap or 0.0) < LEAST_GAP:
            return None
        if any(each.kind != "chfsi" for spin in result.state.saved() for each in spin):
            return None
        return Stride(last.number + 1 if last else 1, result.state)

    @property
    def lender(self) -> State | None:
        """The state whose bounds serve again, if any does."""
        return self.before if self.number % THOROUGH_EVERY else None

    @property
    def solver_state(self) -> dict[str, float]:
        """What to add to each solver's."""
        return {"effort": EFFORT, "idle_steps": 2 if self.lender else 1}

    def criteria(self, usual: Criteria) -> Criteria:
        """From those of the accuracy level."""
        return replace(usual, residual=min(SLACK * usual.residual, MOST_RESIDUAL), damping=DAMPING)
