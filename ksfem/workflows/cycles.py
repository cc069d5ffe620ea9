"""The part of a job that the choices of spin, k-points and mesh use: more SCF cycles."""

from dataclasses import replace
from typing import Protocol

from ksfem.operators.fields import Densities
from ksfem.output.progress import Progress
from ksfem.planning.discretisation import Discretisation
from ksfem.planning.problem import Problem
from ksfem.result import Result
from ksfem.scf.start import Resumption, Saved
from ksfem.util.timing import Stopwatch
from ksfem.workflows.converge import Interrupt, Resume
from ksfem.workflows.transfer import FIRST_RESIDUAL


class Cycles(Protocol):
    """Runs SCF cycles for a job. Every method is collective."""

    progress: Progress
    stopwatch: Stopwatch

    def discretise(self, problem: Problem) -> Discretisation:
        """Distribute the mesh."""

    def available_mb(self) -> float:
        """The memory that a run may take."""

    def cycle(
        self,
        problem: Problem,
        grid: Discretisation,
        resume: Resume | None,
        catch_up: int = 0,
        interrupts: Interrupt | None = None,
    ) -> Result:
        """One SCF cycle, with its checkpoints."""

    def shortage(self, problem: Problem) -> str | None:
        """Why the problem does not fit in memory, if it does not."""

    def return_to(self, result: Result) -> Result:
        """Make an earlier result the checkpoint's again, and give it the time spent since."""


def from_densities(densities: Densities, saved: Saved | None = None) -> Resume:
    """An initial guess from these densities, and from `saved` solvers or else atomic orbitals."""
    return lambda _: Resumption(
        densities.rho, saved, FIRST_RESIDUAL, onsite=densities.onsite, tau=densities.tau
    )


def is_cut_short(result: Result) -> bool:
    """Whether its SCF cycle has ended unconverged, and for another cause than its own slowness."""
    options = result.problem.options
    is_early = options.max_iterations or result.iterations < options.iteration_limit
    return bool(is_early) and not result.converged


def after(earlier: Result, later: Result) -> Result:
    """The later result, with the iterations and the meshes of both."""
    history = earlier.history + later.history
    return replace(later, history=history, mesh_history=earlier.mesh_history)
