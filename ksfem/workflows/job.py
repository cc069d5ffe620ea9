"""What surrounds the SCF cycle: the log, the folder, and when to stop."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ksfem.errors import InputError, KsfemWarning
from ksfem.options import Options
from ksfem.output import checkpoint, report, writer
from ksfem.output.archive import Consent
from ksfem.output.box import Box
from ksfem.output.cube import check_grid
from ksfem.output.element_file import ElementFile
from ksfem.output.folder import CHECKPOINT, LOG, REPORT, Folder
from ksfem.output.progress import Progress
from ksfem.output.task import Task
from ksfem.planning.discretisation import Discretisation
from ksfem.planning.physics import Source
from ksfem.planning.pose import pose, remeshed
from ksfem.planning.problem import Problem
from ksfem.result import Result
from ksfem.scf.start import State
from ksfem.util.arrays import Floats
from ksfem.util.memory import available_mb
from ksfem.util.parallel import on_root
from ksfem.util.timing import Stopwatch
from ksfem.workflows import advice, spin
from ksfem.workflows.adaptation import Adaptation, within_memory
from ksfem.workflows.brillouin import EdgeSearch, unsettled, with_enough_kpoints
from ksfem.workflows.checkpoints import (
    CHECKPOINT_SHARE,
    PASSING_SHARE,
    Schedule,
    first_fitting,
    resumed_by,
)
from ksfem.workflows.converge import CATCH_UP_STEPS, Interrupt, Resume, converge, start
from ksfem.workflows.cycles import is_cut_short
from ksfem.workflows.earlier import (
    as_chosen,
    on_stored_mesh,
    restart_mesh,
    template_for,
    with_tolerance_of,
)
from ksfem.workflows.interrupts import Interrupted, Signals
from ksfem.workflows.transfer import Origin

# The commands that must stay on one energy surface, and so keep their first geometry's choices.
ON_ONE_SURFACE = ("md", "vibrations", "neb")


class Job:
    """One or more ground states with the same options and folder. Every method is collective."""

    def __init__(
        self, options: Options, comm: MPI.Comm, products: tuple[str, ...] = (), command: str = "run"
    ) -> None:
        self.options, self.comm, self._products, self.command = options, comm, products, command
        self.folder = None if options.output is None else Path(options.output)
        self.progress = Progress(comm, options.quiet)
        self.stopwatch = Stopwatch(self.progress.announce)
        self.signals = Signals(comm)
        self.extra: Mapping[str, Any] = {}  # goes into each checkpoint
        # Whether the geometry is one of equal steps in time, and not the last. Only its energy and
        # forces then count, and it may go without a checkpoint.
        self.is_passing = False
        self._claim = ExitStack()
        self._held: Folder | None = None
        self._schedule: Schedule | None = None
        self._origin: Origin | None = None
        self._task: Task | None = None
        self._edges, self._may_choose = EdgeSearch(), True
        self._symmetry_stands = False  # whether a state without it has been sought in vain
        self._meshes = Adaptation(self._edges)

    def restart_stopwatch(self) -> None:
        """Time a further ground state on its own."""
        self.stopwatch = Stopwatch(self.progress.announce)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Show the running step, let signals wait for a checkpoint, and free the folder after."""
        with self.progress.watching(), self.signals.deferred(self.folder is not None), self._claim:
            try:
                yield
            finally:
                self._held = self._schedule = None

    def pose(self, source: Source, try_forces: bool = False) -> Problem:
        """Read and check the input, and say what it will take."""
        options, comm = self.options, self.comm

        def posed() -> Problem:
            stored = on_root(comm, lambda: restart_mesh(options)) if options.restart else None
            template = None if stored else template_for(options, comm)
            return pose(source, options, comm, try_forces, template, stored)

        problem = self._admit(posed)
        if options.start_from and not options.restart:
            self._origin = Origin.at(options.start_from, problem)
            return self._admit(partial(self._origin.passed_on, problem))
        return problem

    def remesh(self, problem: Problem, positions: Floats, cell: Floats | None = None) -> Problem:
        """The problem on a new mesh like its own, for these positions and vectors in angstrom."""
        return self._admit(lambda: remeshed(problem, positions, cell, adapted=problem.plan))

    def find_fitting[T](self, take: Callable[[ElementFile], T]) -> tuple[ElementFile, T]:
        """The folder's newest checkpoint that `take` does not refuse, and what that gives."""
        assert self.folder is not None
        return first_fitting(self.folder, self.comm, take)

    def continued(
        self,
        problem: Problem,
        file: ElementFile,
        positions: Floats,
        cell: Floats | None = None,
        same_kpoints: bool = True,
    ) -> Problem:
        """The problem that the checkpoint continues, so placed; or an error that says why not."""
        chosen = as_chosen(file, problem)
        problem = self._admit(lambda: on_stored_mesh(file, chosen, positions, cell, same_kpoints))
        checkpoint.check(file, problem)
        return with_tolerance_of(file, problem)

    def open_folder(
        self,
        problem: Problem,
        settings: Mapping[str, Any] | None = None,
        resumed: Path | None = None,
    ) -> None:
        """Hold the folder, if there is one, until `running` ends.

        A command that moves atoms gives the problem as posed, its own `settings`, and the
        checkpoint that it has `resumed`.
        """
        if self.folder is None or self._held is not None:
            return
        names = [REPORT] if self.options.dry_run else writer.names(self.options, self._products)
        last = self._task
        self._task = last.at(problem.atoms) if last else Task.of(self.command, problem, settings)
        if self.options.restart and not last:
            resumed = resumed or resumed_by(problem, self.folder)
        consent = Consent(self.options.overwrite, resumed, last)
        opened = writer.opened(self.folder, problem, names, self._task, consent)
        self._held, lines = self._claim.enter_context(opened)
        self._schedule = Schedule(self._held, self.comm) if self.options.checkpoint else None
        self.progress.log = self.folder / LOG
        for line in lines:
            self.progress.say(line)

    def introduce(self, problem: Problem) -> None:
        """Open the folder and its log, now that the input is known to be good."""
        self.open_folder(problem)
        for warning in problem.warnings:
            self.progress.say(f"Warning: {warning}", shown=False)
        for line in report.opening_lines(problem):
            self.progress.say(line)

    def discretise(self, problem: Problem) -> Discretisation:
        """Distribute the mesh."""
        with self.stopwatch("space"):
            return Discretisation.of(problem)

    def solve(
        self,
        problem: Problem,
        grid: Discretisation,
        resume: Resume | None = None,
        catch_up: int = 0,
    ) -> Result:
        """One ground state, which may be unconverged. `converge.start` explains the arguments.

        Where the options leave that open, it chooses spin, occupations and k-points, and refines
        the mesh.
        """
        return self._meshes.adapted(self, self._with_choices(problem, grid, resume, catch_up))

    def _with_choices(
        self, problem: Problem, grid: Discretisation, resume: Resume | None, catch_up: int
    ) -> Result:
        self.open_folder(problem)
        origin, self._origin = self._origin, None  # it serves the first geometry
        if origin and not resume:
            resume, catch_up = partial(origin.resumption, problem, grid), CATCH_UP_STEPS
        result = self._meshes.first_cycle(self, problem, grid, resume, catch_up)
        grid = result.grid
        may_choose = self._may_choose and not is_cut_short(result)
        # First, since a coarse grid may feign a magnet.
        result = self._with_edges_and_kpoints(result, grid)
        if may_choose:
            chosen = spin.with_spin(self, result, grid)
            if chosen.problem.model.spin != result.problem.model.spin:
                chosen = self._with_edges_and_kpoints(unsettled(chosen, problem), grid)
            chosen = self._with_any_symmetry(chosen, problem, grid)
            result = spin.with_integer_occupations(self, chosen, grid)
        self._may_choose = self.command not in ON_ONE_SURFACE
        return result

    def _with_any_symmetry(self, result: Result, first: Problem, grid: Discretisation) -> Result:
        if self._symmetry_stands or result.state.broken_symmetry is None or not result.converged:
            return result
        lower = spin.with_broken_symmetry(self, result, grid)
        self._symmetry_stands = lower.problem.options.symmetry
        return (
            lower
            if self._symmetry_stands
            else self._with_edges_and_kpoints(unsettled(lower, first), grid)
        )

    def _with_edges_and_kpoints(self, result: Result, grid: Discretisation) -> Result:
        if self.is_passing and not self._may_choose:
            return result
        result = self._edges.applied(result, self.stopwatch)
        return with_enough_kpoints(self, result, grid, self._edges, self.stopwatch)

    def cycle(
        self,
        problem: Problem,
        grid: Discretisation,
        resume: Resume | None,
        catch_up: int = 0,
        interrupts: Interrupt | None = None,
    ) -> Result:
        """One SCF cycle, with its checkpoints."""
        system, state = start(problem, grid, self.stopwatch, resume, catch_up)
        self.signals.saving = self._schedule is not None

        def keep(finished: bool) -> None:
            is_spared = self.is_passing and state.residual < problem.criteria.residual
            self._keep(problem, state, finished and not is_spared)

        given = self.stopwatch, self.progress, keep, interrupts
        return converge(problem, grid, system, state, *given)

    def return_to(self, result: Result) -> Result:
        """Make an earlier result the checkpoint's again, and give it the time spent since."""
        self._keep(result.problem, result.state, True)
        return result.timed(self.stopwatch)

    def shortage(self, problem: Problem) -> str | None:
        """Why the problem does not fit in memory, if it does not."""
        available = self.available_mb()
        fits = problem.estimate.least_mb <= available
        return None if fits else advice.on_memory(problem, available)

    def conclude(
        self,
        result: Result,
        keys: Mapping[str, Any] | None = None,
        texts: Mapping[str, str | bytes] | None = None,
    ) -> None:
        """Say what was found, and write the folder; `writer.publish` explains the additions."""
        findings = result.warnings[len(result.problem.warnings) :]
        for line in report.closing_lines(result):
            self.progress.say(line)
        for message in findings:
            self.progress.say(f"Warning: {message}", shown=False)
        if self._held is not None:
            kept = {"log": LOG} | ({"checkpoint": CHECKPOINT} if self._schedule else {})
            self.progress.announce("output")
            writer.publish(result, self._held, kept, keys or {}, texts or {})
            self.progress.say(f"Results are in {self.folder}")
        for message in findings:  # last, since a filter may turn a warning into an error
            self.warn(message)

    def forecast(self, problem: Problem) -> None:
        """End a dry run."""
        if self._held is not None:
            writer.publish_forecast(problem, self._held)
        self.progress.say("Dry run: nothing was computed.")

    def available_mb(self) -> float:
        """The memory that a run may take."""
        return self.options.max_memory or available_mb(self.comm)

    def warn(self, message: str) -> None:
        """Issue a warning once, however many ranks there are."""
        on_root(self.comm, lambda: warnings.warn(message, KsfemWarning, stacklevel=1))

    def _admit(self, plan: Callable[[], Problem]) -> Problem:
        with self.stopwatch("input"):
            problem = within_memory(plan(), self.available_mb())
        if self.options.cube:
            check_grid(problem.positions, self.options.cube_spacing, Box.of(problem))
        if message := self.shortage(problem):
            if not self.options.dry_run:
                raise InputError(message)
            self.warn(message)
        if not self.signals.saving:
            self.signals.stop_if_heard()
        return problem

    def _keep(self, problem: Problem, state: State, finished: bool) -> None:
        """Write a checkpoint if one is due, and stop if a signal has come."""
        if self._schedule is None:
            self.signals.stop_if_heard()
            return
        stop = self.signals.heard()
        share = PASSING_SHARE if self.is_passing else CHECKPOINT_SHARE
        if self._schedule.is_due(share) or finished or stop:
            with self.stopwatch("checkpoint"):
                self._schedule.save(problem, state, self.extra)
        if stop:
            message = f"stopped by a signal. Continue from {self._schedule.path} with --restart."
            self.progress.say(f"The run was {message}", shown=False)
            raise Interrupted(message)
