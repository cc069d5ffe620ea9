"""The part of a job that the choices of spin and k-points use: more SCF cycles on one mesh."""

from dataclasses import replace
from typing import Protocol

from ksfem.operators.fields import Densities
from ksfem.output.progress import Progress
from ksfem.planning.discretisation import Discretisation
from ksfem.planning.problem import Problem
from ksfem.result import Result
from ksfem.scf.start import Resumption, Saved
from ksfem.workflows.converge import Resume
from ksfem.workflows.transfer import FIRST_RESIDUAL


class Cycles(Protocol):
    """Runs SCF cycles for a job. Every method is collective."""

    progress: Progress

    def cycle(self, problem: Problem, grid: Discretisation, resume: Resume | None) -> Result:
        """One SCF cycle, with its checkpoints."""

    def shortage(self, problem: Problem) -> str | None:
        """Why the problem does not fit in memory, if it does not."""

    def return_to(self, result: Result) -> Result:
        """Make an earlier result the checkpoint's again, and give it the time spent since."""


def from_densities(densities: Densities, saved: Saved | None = None) -> Resume:
    """An initial guess from these densities, and from `saved` solvers or else atomic orbitals."""
    return lambda _: Resumption(densities.rho, saved, FIRST_RESIDUAL, onsite=densities.onsite)


def after(earlier: Result, later: Result) -> Result:
    """The later result, with the iterations of both."""
    return replace(later, history=earlier.history + later.history)
