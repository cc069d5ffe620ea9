"""Adapted meshes and their estimates of error, against a far finer mesh and against fixed rules.

    ./run python -m benchmarks adaptation CHECKOUT [NAME...] [--accuracy LEVEL...] [--seed N]

CHECKOUT is a version whose meshes follow from fixed rules. It also makes the reference: `fine`,
with elements 0.7 times as long and more vacuum. Each run is one process, timed from launch to exit.
"""

import shutil
from functools import partial

import numpy as np

from benchmarks.cases.drawn import drawn
from benchmarks.harness import commands
from benchmarks.harness.machine import ROOT, commit
from benchmarks.harness.results import cell, note, table
from benchmarks.harness.units import MEV

FINER, WIDER = 0.7, 1.3  # the reference's elements and vacuum, over those of `fine`
FINER_WITH_STRESS = 0.9  # with PseudoDojo, for whose forces `fine` has far shorter elements
# In meV/atom, Ha/bohr and GPa.
TARGETS = {"draft": (50, 5e-3, np.inf), "normal": (5, 1e-3, 0.3), "fine": (1, 3e-4, 0.1)}
FORCES, STRESS = "forces_ha_per_bohr", "stress_gpa"


def run(store, atoms, options, checkout, key):
    folder = store.folder / key
    shutil.rmtree(folder, ignore_errors=True)
    words = commands.flags(options | {"checkpoint": False, "dos": False})
    try:
        return commands.run("run", atoms, folder, words, 1, checkout)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def reference(store, atoms, options, checkout, key):
    options = options | {"accuracy": "fine", "order": 8}
    plan = run(store, atoms, options | {"dry_run": True}, checkout, key)["settings"]
    finer = FINER_WITH_STRESS if options.get("stress") and options["pseudo"] == "dojo" else FINER
    sizes = {"cell_size": finer * plan["cell_size"], "vacuum": WIDER * plan["vacuum"]}
    return run(store, atoms, options | sizes, checkout, key)


def errors(record, exact):
    """Of the energy, the forces and the stress, in the units of `TARGETS`."""
    energy = MEV * (record["free_energy_ha"] - exact["free_energy_ha"]) / record["n_atoms"]
    force, stress = (
        record[key] and np.abs(np.subtract(record[key], exact[key])).max()
        for key in (FORCES, STRESS)
    )
    return energy, force, stress


def compared(store, name, case, level, checkout):
    """The reference, the run with fixed rules, and this checkout's; None if one is missing."""
    atoms, options = case
    plans = [(reference, checkout, "reference"), (run, checkout, level), (run, ROOT, level)]
    records = []
    for make, where, kind in plans:
        key = f"adaptation_{name}_{commit(where)}_{kind}"
        given = options | {"accuracy": level}
        records.append(store.keep(key, partial(make, store, atoms, given, where, key)))
    return records if all(records) else None


def rows(store, cases, level, checkout, totals):
    targets = TARGETS[level]
    for name, case in cases.items():
        if not (records := compared(store, name, case, level, checkout)):
            continue
        exact, fixed, ours = records
        true = energy, force, stress = errors(ours, exact)
        estimate = MEV * ours["energy_errors_ha"]["mesh"] / ours["n_atoms"]
        force_estimate, stress_estimate = ours["force_error_ha_per_bohr"], ours["stress_error_gpa"]
        is_close = 1 / 1.5 <= estimate / energy <= 1.5 or abs(estimate - energy) <= targets[0] / 10
        within = [
            all(abs(error or 0) <= target for error, target in zip(each, targets, strict=True))
            for each in (true, errors(fixed, exact))
        ]
        ratios = [ours[key] / fixed[key] for key in ("n_dofs", "wall_s")]
        totals.append([*within, is_close, *np.log(ratios)])
        yield [
            *(name, len(ours["mesh_history"]), ours["n_dofs"]),
            *(cell(each, "+.2f") for each in (energy, estimate)),
            *(cell(each, ".1e") for each in (force, force_estimate)),
            *(cell(each, ".2f") for each in (stress, stress_estimate)),
            *(cell(each, ".2f") for each in ratios),
        ]


def main(parser):
    parser.add_argument("checkout", type=commands.checkout, help="with fixed rules")
    parser.add_argument("names", nargs="*", help="seeds of the systems to run (default: all)")
    parser.add_argument("--seed", type=int, default=0, help="of the first of the 30 systems")
    arguments, store = parser.parse_with_store(["draft", "normal"])
    cases = {
        name: case
        for name, case in drawn(arguments.seed).items()
        if not arguments.names or name.partition("-")[0] in arguments.names
    }
    header = ["System", "Meshes", "Degrees of freedom", "Error, meV/atom", "Estimate"]
    header += ["Force, Ha/bohr", "Estimate", "Stress, GPa", "Estimate"]
    header += ["Degrees of freedom (×)", "Time (×)"]
    for level in arguments.accuracy:
        totals = []
        table(f"At `{level}`", header, rows(store, cases, level, arguments.checkout, totals))
        if totals:
            within, before, close = np.sum(totals, axis=0)[:3].astype(int)
            dofs, time = np.exp(np.mean(totals, axis=0)[3:])
            note(
                f"Of {len(totals)} systems, {within} are within the targets, and {before} with the "
                f"fixed rules. {close} estimates are within a factor of 1.5, or a tenth of the "
                f"target. In the geometric mean they take {dofs:.2f} times the degrees of freedom, "
                f"and {time:.2f} times as long."
            )
