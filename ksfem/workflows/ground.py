"""`ksfem run`: one ground state, or its dry run."""

from mpi4py import MPI

from ksfem.options import Options
from ksfem.output import checkpoint, writer
from ksfem.output.element_file import ElementFile
from ksfem.planning.physics import Source
from ksfem.planning.problem import Problem
from ksfem.result import Forecast, Result
from ksfem.workflows.job import Job


def run(structure: Source, options: Options, comm: MPI.Comm) -> Result | Forecast:
    """Compute one ground state and write its folder, or make a dry run. Collective."""
    job = Job(options, comm)
    with job.running():
        problem, file = prepare(job, structure)
        job.introduce(problem)
        if options.dry_run:
            return dry_run(job, problem)
        result = solve(job, problem, file)
        job.conclude(result)
    return result


def prepare(job: Job, structure: Source) -> tuple[Problem, ElementFile | None]:
    """The problem, and the checkpoint that a restart goes on from."""
    problem = job.pose(structure)
    if not job.options.restart:
        return problem, None
    positions = problem.atoms.positions
    file, found = job.find_fitting(
        lambda f: job.continued(problem, f, positions, same_kpoints=False)
    )
    return found, file


def solve(job: Job, problem: Problem, file: ElementFile | None) -> Result:
    """The ground state of what `prepare` gave."""
    grid = job.discretise(problem)
    return job.solve(problem, grid, (lambda _: checkpoint.load(file, grid.space)) if file else None)


def dry_run(job: Job, problem: Problem) -> Forecast:
    """Report the sizes of a problem that has been introduced."""
    sizes = problem.estimate
    solver = problem.method.solver
    found = Forecast(solver, sizes.n_dofs, problem.n_states, sizes.memory_mb, problem, writer)
    job.forecast(problem)
    return found
