"""What single features cost, as ratios whose two sides are measured together.

    ./run python -m benchmarks costs forces pbe filter poisson precision ranks start

forces     forces against an SCF iteration
pbe        PBE against LDA, per iteration
filter     the paper's plain filter against the damped one, to the same all-electron energy
poisson    a warm-started solve, in single-vector applications of the operator
precision  the filter in double precision against single
ranks      two ranks against two independent runs of one rank
start      the time to the first iteration against that of importing the dependencies

`--systems` replaces each case's systems; one that ends in `:ae` has all its electrons.
"""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from importlib import import_module

import numpy as np

from benchmarks.cases.settings import stated
from benchmarks.harness import tasks
from benchmarks.harness.figures import per_atom, per_iteration
from benchmarks.harness.launch import RANKS, RunFailed
from benchmarks.harness.results import cell, table
from benchmarks.harness.store import Store, label

SAME_ENERGY = 1e-4  # Ha per atom: a thirtieth of the all-electron target accuracy
REPEATS = 3  # of a start; the quickest counts
DEPENDENCIES = ["dolfinx.fem", "petsc4py.PETSc", "gmsh", "scipy.interpolate", "ase.io"]


@dataclass(frozen=True)
class Bench:
    """The runs of one case on one system."""

    store: Store
    name: str
    system: str
    options: dict

    def warm(self, **options):
        self.store.warm(self.system, **self.options | options)

    def run(self, task=tasks.ground_state, ranks=RANKS, tag="", **options):
        self.warm(**options)
        given = {"system": self.system, "options": self.options | options}
        record = self.store.run(self.name + tag, task, ranks, **given)
        if not record.get("converged", True):
            raise RunFailed(f"{self.name}: the run has not converged.")
        return record


def forces(bench):
    record = bench.run(forces=True)
    iteration, seconds = per_iteration(record), record["steps_s"]["forces"]
    return {
        "Solver": record["solver"],
        "Iteration (s)": iteration,
        "Forces (s)": seconds,
        "Forces (iterations)": seconds / iteration,
    }


def pbe(bench):
    lda = bench.run(xc="lda")
    gga = bench.run(xc="pbe", solver=lda["solver"])
    return {
        "Solver": lda["solver"],
        "LDA degrees of freedom": lda["n_dofs"],
        "PBE degrees of freedom": gga["n_dofs"],
        "LDA iteration (s)": per_iteration(lda),
        "PBE iteration (s)": per_iteration(gga),
        "PBE over LDA (×)": per_iteration(gga) / per_iteration(lda),
    }


def seconds_to(record, energy):
    """With set-up, until the energy stays near this one; None if it never does."""
    history = record["history"]
    away = [abs(e["energy_ha"] - energy) > SAME_ENERGY * record["n_atoms"] for e in history]
    if away[-1]:
        return None
    count = max(np.flatnonzero(away), default=-1) + 2
    return record["timings_s"]["setup"] + sum(entry["seconds"] for entry in history[:count])


def filters(bench):
    damped, plain = bench.run(filter="damped"), bench.run(filter="plain")
    quick, slow = (seconds_to(record, damped["energy_ha"]) for record in (damped, plain))
    return {
        "Solver": damped["solver"],
        "Iterations, damped and plain": f"{damped['iterations']}, {plain['iterations']}",
        "Damped (s)": quick,
        "Plain (s)": slow,
        "Plain over damped (×)": slow and slow / quick,
        "Final difference (Ha/atom)": cell(per_atom(plain) - per_atom(damped), "+.1e"),
    }


def poisson(bench):
    record = bench.run("benchmarks.inner.kernel.with_application")
    # The first iteration repeats the set-up's solve, which a warm start makes nearly free.
    solves = np.array([entry["steps_s"]["poisson"] for entry in record["history"][1:]])
    return {
        "Poisson solver": record["poisson"],
        "Degrees of freedom": record["n_dofs"],
        "Application (ms)": 1e3 * record["application_s"],
        "Mean solve (ms)": 1e3 * solves.mean(),
        "Mean solve (applications)": solves.mean() / record["application_s"],
        "Longest solve (applications)": solves.max() / record["application_s"],
    }


def precision(bench):
    single, double = bench.run(precision="single"), bench.run(precision="double")
    quick, slow = (per_iteration(record, "filter") for record in (single, double))
    return {
        "Solver": single["solver"],
        "Filter, single (s)": quick,
        "Filter, double (s)": slow,
        "Double over single (×)": slow / quick,
        "Energy difference (Ha/atom)": cell(per_atom(single) - per_atom(double), "+.1e"),
    }


def ranks(bench):
    alone, joint = bench.run(ranks=1), bench.run(ranks=2)
    with ThreadPoolExecutor(2) as pool:
        pair = list(pool.map(lambda tag: bench.run(ranks=1, tag=tag), ["_a", "_b"]))
    ours = per_iteration(alone) / per_iteration(joint)
    limit = sum(per_iteration(alone) / per_iteration(record) for record in pair)
    return {
        "Solver": alone["solver"],
        "Iteration on one rank (s)": per_iteration(alone),
        "Speed-up of two ranks (×)": ours,
        "Of two independent runs (×)": limit,
        "Share (%)": 100 * ours / limit,
    }


def imported():
    """A task: the clock when the dependencies have been imported."""
    for module in DEPENDENCIES:
        import_module(module)
    return {"clock": time.time()}


def first_iteration(system, options):
    """A task: the clock when the first iteration started."""
    timings = tasks.solve(system, options | {"max_iterations": 1}).timings
    return {"clock": time.time() - (timings["total"] - timings["setup"])}


def start(bench):
    def seconds(launch):
        launched = time.time()
        return launch()["clock"] - launched

    bench.warm()
    launches = (
        lambda: bench.store.run(bench.name, imported),
        lambda: bench.run(first_iteration),
    )
    imports, ready = np.min([[seconds(each) for each in launches] for _ in range(REPEATS)], axis=0)
    return {
        "Imports (s)": imports,
        "To the first iteration (s)": ready,
        "Ratio (×)": ready / imports,
    }


@dataclass(frozen=True)
class Case:
    title: str
    measure: Callable[[Bench], dict]  # gives a table's row, by column
    systems: list[str]


CASES = {
    "forces": Case("Forces against an SCF iteration", forces, ["alkane-16", "aluminum-1"]),
    "pbe": Case("PBE against LDA", pbe, ["alkane-16", "water"]),
    "filter": Case(
        f"Time to the same energy, within {SAME_ENERGY:g} Ha/atom", filters, ["silane:ae"]
    ),
    "poisson": Case(
        "A warm-started Poisson solve", poisson, ["water", "alkane-16", "water:ae", "alkane-2:ae"]
    ),
    "precision": Case(
        "The filter's precision, per iteration", precision, ["alkane-16", "aluminum-1"]
    ),
    "ranks": Case("Two ranks", ranks, ["alkane-16"]),
    "start": Case("From launch, with warm caches", start, ["aluminum-1"]),
}


def row(store, case, given, options):
    system = given.removesuffix(":ae")
    options = options | ({"pseudo": "none"} if system != given else {})
    formula = tasks.atoms_of(system).get_chemical_formula() + ", all-electron" * (system != given)
    bench = Bench(store, f"cost_{case}_{system}_{label(options)}", system, options)
    found = store.keep(bench.name, lambda: {"row": CASES[case].measure(bench)})
    return found and {"System": formula} | found["row"]


def main(parser):
    parser.add_names("cases", CASES)
    parser.add_argument("--systems", nargs="+", metavar="NAME", help="such as alkane-8 or water:ae")
    parser.add_argument(
        "--solvers", nargs="+", choices=["auto", "subspace", "chfsi"], default=["auto"]
    )
    arguments, store = parser.parse_with_store()
    for case in arguments.cases:
        found = [
            row(store, case, system, stated(accuracy=arguments.accuracy, solver=solver))
            for system in arguments.systems or CASES[case].systems
            for solver in arguments.solvers
        ]
        if rows := [each for each in found if each]:
            table(CASES[case].title, list(rows[0]), [each.values() for each in rows])
