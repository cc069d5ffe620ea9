"""What the benchmarks share: a fresh process for each run, a store of finished runs, and output.

A run leaves NAME.json and NAME.log in results/benchmarks, and is not repeated without `--fresh`.
As a program, this file is the process that `Store.run` starts.
"""

import argparse
import hashlib
import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np
import systems

from ksfem.cli import exits
from ksfem.util import runtime

ROOT = Path(__file__).resolve().parents[1]
RANKS = 2
# Set by a launcher or by MPI's start-up. A new job that inherits them tries to join the old one.
JOB_VARIABLES = ("PMI_", "PMIX_", "HYDRA_", "HYDI_", "MPI_LOCAL", "OMPI_COMM_", "OMPI_MCA_ess")
# MPICH then takes each rank for a node, and sends everything through sockets on the loopback.
OVER_TCP = {
    "MPIR_CVAR_NOLOCAL": "1",
    "MPIR_CVAR_CH4_NETMOD": "ofi",
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": "lo",
}
LONGEST_LABEL = 24  # characters of an option's value in a file name


def parser(description):
    """A command line with the options of `Store.of`."""
    made = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    made.add_argument("--accuracy", default="normal", choices=["draft", "normal", "fine"])
    made.add_argument("--store", type=Path, default=ROOT / "results" / "benchmarks")
    reuse = made.add_mutually_exclusive_group()
    reuse.add_argument("--fresh", action="store_true", help="repeat runs that are stored")
    reuse.add_argument("--stored", action="store_true", help="run nothing; show what is stored")
    made.add_argument("--no-warm-up", action="store_true", help="the caches are warm already")
    made.add_argument("--timeout", type=float, metavar="S", help="give up a run after this long")
    return made


def environment(ranks):
    """One thread for each rank."""
    found = {k: v for k, v in os.environ.items() if not k.startswith(JOB_VARIABLES)}
    found.pop("PYTHONDONTWRITEBYTECODE", None)  # bytecode is one of the warm caches
    found |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)}
    if ranks > runtime.usable_cores():  # a waiting rank must sleep
        found["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"
        found["PRTE_MCA_rmaps_default_mapping_policy"] = ":oversubscribe"
    return found


class RunFailed(Exception):
    """A process gave no result; the other runs go on."""


@dataclass(frozen=True)
class Store:
    """Every method that makes a run returns its record, or None if there is none to be had."""

    folder: Path
    fresh: bool = False
    only_stored: bool = False
    warm_up: bool = True
    timeout: float | None = None

    @staticmethod
    def of(arguments):
        arguments.store.mkdir(parents=True, exist_ok=True)
        flags = arguments.fresh, arguments.stored, not arguments.no_warm_up
        return Store(arguments.store.resolve(), *flags, arguments.timeout)

    def keep(self, name, measure):
        """The stored record, or else what `measure()` returns."""
        path = self.folder / f"{name}.json"
        if path.exists() and (not self.fresh or path in _made):
            return json.loads(path.read_text())
        if self.only_stored:
            return None
        print(f"running; see {self.folder / name}.log", file=sys.stderr, flush=True)
        try:
            record = measure() | {"commit": _commit()}
        except RunFailed as failure:
            print(f"FAILED {failure}", file=sys.stderr, flush=True)
            return None
        partial = path.with_suffix(".partial")
        partial.write_text(json.dumps(record, indent=1) + "\n")
        partial.replace(path)
        _made.add(path)
        return record

    def execute(self, name, command, variables, cwd=None):
        """The seconds of a whole process, whose output streams to the run's log."""
        log, started = self.folder / f"{name}.log", time.perf_counter()
        with log.open("w") as file:
            streams = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": file}
            with subprocess.Popen(
                list(map(str, command)), env=variables, cwd=cwd, **streams
            ) as job:
                try:
                    job.wait(self.timeout)
                except subprocess.TimeoutExpired:
                    job.terminate()  # mpirun passes this on; killing it would orphan the ranks
                    raise RunFailed(f"{log}: over {self.timeout:g} s") from None
        if job.returncode:
            last = log.read_text(errors="replace").strip().rpartition("\n")[2]
            raise RunFailed(f"{log}: status {job.returncode}. {last}")
        return time.perf_counter() - started

    def run(self, name, task, ranks=RANKS, **arguments):
        """What `module.function(**arguments)` returns on rank 0 of a new job, with `wall_s`."""
        answer = self.folder / f"{name}.answer"
        launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
        command = [sys.executable, __file__, task, json.dumps(arguments), answer]
        wall = self.execute(name, [launcher, "-n", ranks, *command], environment(ranks))
        record = json.loads(answer.read_text())
        answer.unlink()
        return record | {"wall_s": wall}

    def warm(self, system, **options):
        """Compile the kernels and make the pseudopotentials, on one atom of each element."""
        key = (*sorted(set(atoms_of(system).symbols)), label(options))
        if self.warm_up and key not in _made:
            options = options | {"max_iterations": 2}
            self.run("warm-up", "runs.ground_state", system=system, sample=True, options=options)
            _made.add(key)

    def ground_state(self, system, resume=False, **options):
        """result.json of a run, with `wall_s`. With `resume` it writes and uses a checkpoint."""
        name = f"{system_label(system)}_{label(options)}"
        saved = self.folder / f"{name}.checkpoint"

        def measure():
            self.warm(system, **options)
            if self.fresh:
                shutil.rmtree(saved, ignore_errors=True)
            given = options | ({"output": str(saved)} if resume else {})
            record = self.run(name, "runs.ground_state", system=system, options=given)
            shutil.rmtree(saved, ignore_errors=True)
            return record

        return self.keep(name, measure)


_made = set()  # the runs and warm-ups of this process, which `--fresh` need not repeat


@cache
def _commit():
    command = ["git", "-C", ROOT, "describe", "--always", "--dirty"]
    found = shutil.which("git") and subprocess.run(command, capture_output=True, text=True).stdout
    return (found or "unknown").strip()


def _digest(content):
    return hashlib.sha256(content).hexdigest()[:8]


def label(options):
    """Options as part of a file name."""
    values = {name: str(value) for name, value in sorted(options.items())}
    return "_".join(
        f"{name}={_digest(v.encode()) if '/' in v or len(v) > LONGEST_LABEL else v}"
        for name, v in values.items()
    )


def system_label(system):
    """A system is a name of `systems.build`, or the absolute path of a structure file."""
    path = Path(system)
    return f"{path.stem}-{_digest(path.read_bytes())}" if path.is_absolute() else system


def atoms_of(system):
    """The ASE atoms of a name or a file."""
    if not Path(system).is_absolute():
        return systems.build(system)
    from ksfem.structures import read_structure

    return read_structure(system).atoms


def solve(system, options, sample=False):
    """`ksfem.ground_state`, but an `output` folder gets only a checkpoint. Collective."""
    runtime.prepare()
    from mpi4py import MPI

    from ksfem.driver.job import Job
    from ksfem.options import Options
    from ksfem.output import checkpoint, folder

    source = system if Path(system).is_absolute() else systems.build(system)
    if sample:
        atoms = atoms_of(system)
        source = atoms[np.unique(atoms.numbers, return_index=True)[1]]
    restart = "output" in options and (Path(options["output"]) / folder.CHECKPOINT).exists()
    job = Job(Options.of(restart=restart, **options), MPI.COMM_WORLD)
    with job.running():
        problem = job.pose(source)
        file = job.find_checkpoint() if restart else None
        if file:
            checkpoint.check(file, problem)
        job.introduce(problem)
        grid = job.discretise(problem)
        resume = (lambda _: checkpoint.load(file, grid.space)) if file else None
        return job.solve(problem, grid, resume)


def ground_state(system, options, sample=False):
    """The task behind `Store.ground_state`."""
    return solve(system, options, sample).as_dict()


def per_atom(record):
    """Ha."""
    return record["energy_ha"] / record["n_atoms"]


def per_iteration(record, step=None):
    """Mean seconds, in all or in one step."""
    times = (e["steps_s"].get(step, 0.0) if step else e["seconds"] for e in record["history"])
    return sum(times) / len(record["history"])


def exponent(sizes, values):
    """p of the least-squares fit of log(value) = p log(size) + c; None with too few values."""
    points = [(size, value) for size, value in zip(sizes, values, strict=True) if value]
    if len({size for size, _ in points}) < 2:
        return None
    return float(np.polyfit(*np.log(points).T, 1)[0])


def cell(value, form=""):
    """A table's entry; a dash for None."""
    if value is None:
        return "–"
    if form or not isinstance(value, float):
        return format(value, form or ("," if isinstance(value, int) else ""))
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}".rstrip(".")


def table(title, header, rows):
    """Print Markdown, unless there are no rows."""
    lines = [[cell(value) for value in row] for row in rows]
    if lines:
        print(f"\n{title}\n")
        for line in [header, ["---", *["---:"] * (len(header) - 1)], *lines]:
            print(f"| {' | '.join(line)} |", flush=True)


def plot(path, panels):
    """Log-log panels against atoms, from {axis label: {curve's label: (atoms, values)}}."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogFormatter

    columns = len(panels) if len(panels) < 4 else -(-len(panels) // 2)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(4.2 * columns, 3.4 * rows), layout="constrained")
    for place, (quantity, curves) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, place, xlabel="atoms", ylabel=quantity)
        for name, (sizes, values) in curves.items():
            if points := [pair for pair in zip(sizes, values, strict=True) if pair[1]]:
                axes.loglog(*zip(*points, strict=True), "o-", label=name, markersize=4)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(LogFormatter(labelOnlyBase=False))
        if axes.lines:
            axes.legend(fontsize=7)
        axes.grid(alpha=0.3)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"the plot is {path}", file=sys.stderr)


def _serve(task, arguments, answer):
    exits.skip_last_collection()  # both as the command `ksfem` does
    exits.collect_rarely()
    module, function = task.split(".")
    record = getattr(import_module(module), function)(**json.loads(arguments))
    # A task that never started MPI, such as PySCF's, should not pay for starting it here.
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or mpi.COMM_WORLD.rank == 0:
        Path(answer).write_text(json.dumps(record))


if __name__ == "__main__":
    _serve(*sys.argv[1:])
