"""ASPC steps: Kolafa's always stable predictor-corrector, which needs only a loose SCF threshold.

Its weights amplify sevenfold whatever error alternates from step to step. So the iterations of an
ASPC step filter harder than others, and must not overshoot.
"""

from dataclasses import dataclass, replace

from ksfem.result import Result
from ksfem.scf.loop import Thresholds
from ksfem.scf.start import State
from ksfem.settings import PathTuning


@dataclass(frozen=True, eq=False)
class AspcStep:
    """One of a sequence of ASPC steps, with the state before it."""

    number: int
    before: State
    tuning: PathTuning

    @staticmethod
    def after(result: Result | None, last: "AspcStep | None") -> "AspcStep | None":
        """The next step; None unless dense eigenvectors hold all electrons, below a wide gap."""
        if result is None or not result.converged:
            return None
        tuning = result.problem.options.settings.path
        able = all(s.takes_aspc_steps for spin in result.state.channels for s in spin.solvers)
        able &= not (result.system.needs_tau or result.system.exchange)  # neither is extrapolated
        if not able or (result.gap or 0.0) < tuning.least_gap:
            return None
        return AspcStep(last.number + 1 if last else 1, result.state, tuning)

    @property
    def lender(self) -> State | None:
        """The state whose spectral bounds are reused, if any."""
        return self.before if self.number % self.tuning.thorough_every else None

    @property
    def solver_state(self) -> dict[str, float]:
        """The entries to add to each solver's saved data."""
        return {"effort": self.tuning.effort, "idle_steps": 2 if self.lender else 1}

    def criteria(self, usual: Thresholds) -> Thresholds:
        """The convergence thresholds of this step, from those of the accuracy level."""
        residual = min(self.tuning.slack * usual.residual, self.tuning.most_residual)
        return replace(usual, residual=residual, damping=self.tuning.damping)
