"""The SCF cycle, from the initial guess to a `Result`."""

from collections.abc import Callable
from typing import Any

from ksfem.output import report
from ksfem.output.progress import Progress
from ksfem.planning.discretisation import Discretisation
from ksfem.planning.problem import Problem
from ksfem.result import Result
from ksfem.scf import outer_cycle
from ksfem.scf.loop import POISSON_SHARE, Iteration, iterate
from ksfem.scf.start import Resumption, State, initial_state
from ksfem.scf.system import System
from ksfem.util.timing import Stopwatch
from ksfem.workflows import closed_gap, measure

CATCH_UP_STEPS = 2  # orbitals that lag behind the atoms would spoil a good initial density

type Resume = Callable[[System], Resumption]
type Interrupt = Callable[[System, State, Iteration], bool]


def start(
    problem: Problem,
    grid: Discretisation,
    stopwatch: Stopwatch,
    resume: Resume | None = None,
    catch_up: int = 0,
) -> tuple[System, State]:
    """The system and its initial guess, from the atoms or from `resume`. Collective.

    The orbitals then take `catch_up` steps in the potential of the initial density.
    """
    with stopwatch("system"):
        assembled, tuning = problem.backend.is_assembled, problem.method.tuning
        system = System.of(problem.model, grid.space, grid.poisson, assembled, tuning, grid.finer)
    with stopwatch("start"):
        state = initial_state(system, problem.method, stopwatch, resume(system) if resume else None)
        outer_cycle.renew(system, state.channels)
        for step in range(catch_up if state.channels[0].valence.needs_catching_up else 0):
            if not step:
                potential = system.potential(state.densities, POISSON_SHARE * state.residual)[1]
            state.step(system, potential, problem.criteria.core_steps)
    return system, state


def converge(
    problem: Problem,
    grid: Discretisation,
    system: System,
    state: State,
    stopwatch: Stopwatch,
    progress: Progress,
    keep: Callable[[bool], None],
    interrupts: Interrupt | None = None,
) -> Result:
    """Iterate until convergence or the limit. After each iteration, call `keep(finished)`.

    An unfinished cycle also ends when it is asked to by `interrupts`.
    """
    setup, before = stopwatch.total, dict(stopwatch.seconds)
    history: list[dict[str, Any]] = []
    for last in iterate(system, state, problem.criteria, stopwatch):
        spent = {name: now - before.get(name, 0.0) for name, now in stopwatch.seconds.items()}
        steps = {name: seconds for name, seconds in spent.items() if seconds}
        history.append(measure.history_entry(system, state, last, steps))
        for line in [report.iteration_line(history), *(f"      {e.text}" for e in last.events)]:
            progress.say(line)
        finished = last.converged or len(history) == problem.options.iteration_limit
        finished = finished or closed_gap.ends_run(problem, state, last, history)
        keep(finished)
        if finished or (interrupts and interrupts(system, state, last)):
            record = history, stopwatch, setup, progress.lines
            return measure.result(problem, grid, system, state, last, *record)
        before = dict(stopwatch.seconds)
        del last  # its fields would otherwise live through the next iteration's peak
    raise AssertionError("the SCF cycle ends only after it has converged")
