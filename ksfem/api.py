"""`ksfem.ground_state`."""

import warnings
from typing import Any, Literal, overload

from mpi4py import MPI

from ksfem.errors import KsfemWarning
from ksfem.io import checkpoint
from ksfem.job import Job
from ksfem.options import Options
from ksfem.parallel import on_root
from ksfem.problem import Problem, Source
from ksfem.result import Forecast, Result


@overload
def ground_state(
    structure: Source, *, dry_run: Literal[True], comm: MPI.Comm = ..., **options: Any
) -> Forecast: ...
@overload
def ground_state(structure: Source, *, comm: MPI.Comm = ..., **options: Any) -> Result: ...
def ground_state(
    structure: Source, *, comm: MPI.Comm = MPI.COMM_WORLD, **options: Any
) -> Result | Forecast:
    """The Kohn-Sham ground state of an `ase.Atoms`, or of a structure file. Collective.

    The keywords are the options of `ksfem run`, as in `accuracy="fine"` or `max_iterations=50`,
    and `external_potential`, a function from the UFL coordinate in bohr to a potential in Ha.
    Files are written only if `output` names a folder. Check `converged` in the result.
    """
    result = run(structure, Options.of(**options), comm)
    if isinstance(result, Result) and not result.converged:
        message = f"the ground state has not converged. {result.advice}"
        on_root(comm, lambda: warnings.warn(message, KsfemWarning, stacklevel=4))
    return result


def run(structure: Source, options: Options, comm: MPI.Comm) -> Result | Forecast:
    """`ksfem run`."""
    job = Job(options, comm)
    with job.running():
        problem = job.pose(structure)
        file = job.find_checkpoint() if options.restart else None
        if file:
            checkpoint.check(file, problem)
        job.introduce(problem)
        if options.dry_run:
            return dry_run(job, problem)
        grid = job.discretise(problem)
        resume = (lambda _: checkpoint.load(file, grid.space)) if file else None
        result = job.solve(problem, grid, resume)
        job.conclude(result)
    return result


def dry_run(job: Job, problem: Problem) -> Forecast:
    """Report the sizes of a problem that has been introduced."""
    sizes = problem.estimate
    found = Forecast(problem.method.solver, sizes.n_dofs, sizes.n_states, sizes.memory_mb, problem)
    if job.folder:
        found.write(job.folder)
    job.progress.say("Dry run: nothing was computed.")
    return found
