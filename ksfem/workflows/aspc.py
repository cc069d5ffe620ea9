"""ASPC steps: Kolafa's always stable predictor-corrector, which needs only a loose SCF threshold.

Its weights amplify sevenfold whatever error alternates from step to step. So the iterations of an
ASPC step filter harder than others, and must not overshoot.
"""

from dataclasses import dataclass, replace

from ksfem.result import Result
from ksfem.scf.loop import Thresholds
from ksfem.scf.start import State

EFFORT, DAMPING = 1.6, 0.7  # times the filter's strength, and the mixer's step
SLACK, MOST_RESIDUAL = 3.0, 3e-4  # the first multiplies the accuracy level's residual
LEAST_GAP = 0.05  # Ha: below it, the occupied subspace is too soft to be followed alone
# One step in so many filters the empty states, which only tell the gap, and bounds the spectrum.
THOROUGH_EVERY = 6


@dataclass(frozen=True, eq=False)
class AspcStep:
    """One of a sequence of ASPC steps, with the state before it."""

    number: int
    before: State

    @staticmethod
    def after(result: Result | None, last: "AspcStep | None") -> "AspcStep | None":
        """The next step; None unless dense eigenvectors hold all electrons, below a wide gap."""
        if result is None or not result.converged or (result.gap or 0.0) < LEAST_GAP:
            return None
        if any(each.kind != "chfsi" for spin in result.state.saved() for each in spin):
            return None
        return AspcStep(last.number + 1 if last else 1, result.state)

    @property
    def lender(self) -> State | None:
        """The state whose spectral bounds are reused, if any."""
        return self.before if self.number % THOROUGH_EVERY else None

    @property
    def solver_state(self) -> dict[str, float]:
        """The entries to add to each solver's saved data."""
        return {"effort": EFFORT, "idle_steps": 2 if self.lender else 1}

    def criteria(self, usual: Thresholds) -> Thresholds:
        """The convergence thresholds of this step, from those of the accuracy level."""
        return replace(usual, residual=min(SLACK * usual.residual, MOST_RESIDUAL), damping=DAMPING)
