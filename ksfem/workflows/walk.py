"""Ground states along a path of geometries, each started from those before it."""

from dataclasses import replace
from typing import Any

import numpy as np

from ksfem.basis.space import SpectralSpace
from ksfem.eigensolvers.solver import SolverState
from ksfem.errors import InputError
from ksfem.operators.fields import Densities
from ksfem.output import checkpoint
from ksfem.output.element_file import ElementFile
from ksfem.planning.discretisation import Discretisation
from ksfem.planning.pose import remeshed
from ksfem.planning.problem import Problem
from ksfem.planning.spec import MeshSpec
from ksfem.result import Result
from ksfem.scf.solvers import SOLVERS
from ksfem.scf.start import Resumption
from ksfem.scf.system import System
from ksfem.util.arrays import Floats
from ksfem.workflows.aspc import AspcStep
from ksfem.workflows.converge import CATCH_UP_STEPS
from ksfem.workflows.history import History
from ksfem.workflows.job import Job
from ksfem.workflows.measure import stress_of
from ksfem.workflows.transfer import (
    FIRST_RESIDUAL,
    Carrier,
    Deformation,
    can_carry_orbitals,
    with_free_supports,
)

LEAST_RESIDUAL = 1e-5  # single precision leaves noise not far below
RESIDUAL_PER_BOHR = 0.1  # about the first density residual after the largest move of an atom
SLIGHT_STRAIN = 0.01  # within the slack that a layout is made with


class Walk:
    """Successive ground states, on one mesh while atoms stay in its fine elements. Collective."""

    def __init__(self, job: Job, problem: Problem, residual: float = np.inf) -> None:
        """A `residual` below that of the accuracy level takes its place, except in ASPC steps."""
        self.problem, self._residual = problem, max(residual, LEAST_RESIDUAL)
        self.result: Result | None = None
        self.job, self._criteria = job, problem.criteria
        self._grid: Discretisation | None = None
        self._file: ElementFile | None = None
        self._outgrown = False
        self._aspc: AspcStep | None = None
        self._history, self._tuning = History(), problem.options.settings.path

    def restore(self, file: ElementFile, positions: Floats, cell: Floats | None = None) -> None:
        """Take up a checkpoint of atoms so placed, on the mesh that it was written on."""
        self.problem = self.job.continued(self.problem, file, positions, cell)
        self._file = file

    def take_up(self, file: ElementFile, first: Any, task: str, first_cell: Any = None) -> None:
        """Go to the geometry of a checkpoint, whose `task` began at the positions `first`.

        The cell was the checkpoint's all along, unless there is a `first_cell`.
        """
        atoms, cell = self.problem.atoms, file.header["cell"]
        pairs = [(first, atoms.positions)]
        if cell is not None:
            pairs.append((cell if first_cell is None else first_cell, atoms.cell.array))
        if not all(np.shape(a) == b.shape and np.allclose(a, b, 0, 1e-6) for a, b in pairs):
            raise InputError(
                f"{file.path}: the checkpoint does not match this run, because its {task} began "
                "at another structure. Give that structure, or run without --restart."
            )
        self.restore(file, np.array(file.header["positions"]), cell and np.array(cell))

    def branches(self, problem: Problem, count: int) -> list["Walk"]:
        """Walks that start anew, and share the mesh of this `problem`."""
        self.result = self._grid = None
        walks = [Walk(self.job, problem, self._residual) for _ in range(count)]
        grid = self.job.discretise(problem)
        for walk in walks:
            walk._grid, walk._criteria = grid, self._criteria
        return walks

    def add_stress(self) -> Result:
        """The newest result, which must have forces, with its stress."""
        result = self.result
        assert result is not None
        assert result.forces is not None
        if result.stress is None:
            parts = result.problem, result.system, result.state, result.last, result.forces
            result = self.result = replace(result, stress=stress_of(*parts))
        return result

    def refit(self) -> bool:
        """Whether the cell has strained so far that a run of it alone would be finer.

        If so, the next geometry gets a layout of its own.
        """
        problem, old = self.problem, self.problem.layout
        if old is None or problem.model.cell is None or problem.options.like:
            return False
        strain = np.linalg.solve(old.vectors, problem.model.cell.vectors) - np.eye(3)
        if self.job.comm.bcast(np.abs(strain).max() < SLIGHT_STRAIN):
            return False
        new = remeshed(problem, problem.atoms.positions, adapted=problem.plan).spec
        assert new.layout is not None
        is_alike = new.plan.order == problem.plan.order
        is_alike &= np.array_equal(new.layout.reduction, old.reduction)
        self._outgrown = not (
            is_alike and all(np.less_equal(sizes_of(new), sizes_of(problem.spec)))
        )
        return self._outgrown

    def solve(self, positions: Floats, allowed: float = 0.0, cell: Floats | None = None) -> Result:
        """The ground state for these positions and vectors, in angstrom. It may be unconverged.

        A density residual above the usual one may be `allowed`, where rough forces will do.
        """
        aspc = AspcStep.after(self.result, self._aspc) if self.job.is_passing else None
        job, resumption = self.job, self._hand_over()
        if not self._outgrown and self.problem.holds(positions, cell):
            before = self.problem
            self.problem = self._with_notes(before.moved(positions, cell))
            if not np.array_equal(before.atoms.cell.array, self.problem.atoms.cell.array):
                self._grid = None  # the strained mesh has the same numbers, so the fields still fit
        else:
            self._remesh(positions, cell, resumption)
        residual = max(min(self._criteria.residual, self._residual), allowed)
        slack = max(allowed / self._criteria.residual, 1.0)  # the energy errs as its square
        criteria = replace(
            self._criteria, residual=residual, energy=self._criteria.energy * slack**2
        )
        aspc = self._aspc = aspc if self._history.is_full else None
        self._history.reversible, more = bool(aspc), aspc.solver_state if aspc else {}
        criteria = aspc.criteria(self._criteria) if aspc else criteria
        self.problem = replace(self.problem, criteria=criteria)
        grid = self._grid = self._grid or job.discretise(self.problem)
        file, self._file = self._file, None

        is_foreseen = False
        if resumption:
            resumption[0] = [
                [_on_space(solver, grid.space, more) for solver in spin] for spin in resumption[0]
            ]
            with job.stopwatch("start"):
                is_foreseen = self._history.advance(self.problem.model, resumption[0])

        def resume(system: System) -> Resumption:
            if file is not None:
                return checkpoint.load(file, grid.space)
            saved, move = resumption.pop(), self._history.longest_move(system.model)
            least = criteria.residual if saved else FIRST_RESIDUAL
            residual = max(RESIDUAL_PER_BOHR * move, least)
            lender = aspc.lender if aspc else None
            densities = self._history.densities(system)
            return Resumption(densities.rho, saved or None, residual, lender, densities.onsite)

        catch_up = CATCH_UP_STEPS if resumption and not is_foreseen else 0
        self.result = job.solve(
            self.problem, grid, resume if file or resumption else None, catch_up
        )
        if self.result.problem.options != self.problem.options or self.result.grid is not grid:
            self._history = History()  # the run has chosen otherwise, or has refined the mesh
        self.problem, self._grid = self.result.problem, self.result.grid
        return self.result

    def _remesh(self, positions: Floats, cell: Floats | None, resumption: list[Any]) -> None:
        """Take the last density and the solvers in `resumption` along, as far as they help."""
        job, old, space = self.job, self.problem, self._grid and self._grid.space
        self._grid, self._outgrown = None, False
        history, self._history = self._history, History()
        history.forget_orbitals()
        new = self.problem = self._with_notes(job.remesh(old, positions, cell))
        job.progress.say(f"The atoms need a new mesh: {new.estimate.n_dofs:,} degrees of freedom")
        change = Deformation.between(old, new).drifting()
        if not (resumption and space and change.is_slight):
            resumption.clear()
            return
        resumption[0] = resumption[0] if can_carry_orbitals(new, job.available_mb()) else []
        self._grid = job.discretise(new)
        with job.stopwatch("start"):
            carrier = Carrier(change, space, self._grid)
            resumption[0] = resumption[0] and carrier.solvers(resumption[0])
            bonding = history.last_bonding(old.model)
            bonding = Densities(carrier.density(bonding.rho), bonding.onsite)
        self._history.add(new.model, bonding, new.mesh_vectors(change.moves))

    def _with_notes(self, problem: Problem) -> Problem:
        """The problem with the notes and warnings on the input, which hold for every geometry."""
        warnings = tuple(dict.fromkeys(self.problem.warnings + problem.warnings))
        return replace(problem, notes=self.problem.notes, warnings=warnings)

    def _hand_over(self) -> list[Any]:
        """The last result's solvers, if it converged, in a list that the caller empties to free."""
        result, self.result = self.result, None
        if result is None:
            return []
        self.job.restart_stopwatch()
        if not result.converged:
            return []
        room = self.job.available_mb() - result.problem.estimate.least_mb
        state = result.state
        if self._aspc:  # its input would be unstable
            state = replace(state, densities=result.last.predicted)
        self._history.remember(result.system, state, self._tuning.history_memory * room)
        saved = with_free_supports(result.state.saved())
        result.state.channels.clear()  # the next run changes these orbitals in place
        return [saved]


def _on_space(solver: SolverState, space: SpectralSpace, more: dict[str, Any]) -> SolverState:
    """The solver's state on a strained copy of its mesh, with `more` in its data."""
    if not SOLVERS[solver.kind].has_kpoints:
        solver = replace(solver, orbitals=replace(solver.orbitals, space=space))
    return replace(solver, data=solver.data | more)


def record_of(file: ElementFile, key: str, command: str) -> dict[str, Any]:
    """What `command` keeps under `key` in its checkpoints."""
    if key not in file.header["extra"]:
        raise InputError(
            f"{file.path}: the checkpoint is not from `ksfem {command}`. Run without --restart."
        )
    return dict(file.header["extra"][key])


def sizes_of(spec: MeshSpec) -> list[int]:
    """The order and the numbers of planes and k-points; the energy jumps when they change."""
    assert spec.layout is not None
    return [spec.plan.order, *(len(planes) for planes in spec.planes), *spec.layout.kgrid]
