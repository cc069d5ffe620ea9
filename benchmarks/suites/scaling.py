"""Time, fill and memory against the number of atoms, with fitted exponents.

    ./run python -m benchmarks scaling alkane --sizes 33 100 300 900 --chfsi-sizes 33 100
    ./run python -m benchmarks scaling aluminum --sizes 2 3 5
    ./run python -m benchmarks scaling wire --sizes 10 30
    ./run python -m benchmarks scaling silicon --sizes 1x1x1 2x1x1 2x2x1
    ./run python -m benchmarks scaling sphere --sizes 400
    ./run python -m benchmarks scaling droplet --sizes 32 96 256 --chfsi-sizes 32
    ./run python -m benchmarks scaling ball --sizes 7.5 10.5 15 --chfsi-sizes 10.5
    ./run python -m benchmarks scaling copper --pseudo FOLDER
    ./run python -m benchmarks scaling diamond --sizes 8 64 216 512 --chfsi-sizes 8 64 216
    ./run python -m benchmarks scaling fcc --sizes 32 108 256
    ./run python -m benchmarks scaling liquid --sizes 64 128 512 --chfsi-sizes 64 128
    ./run python -m benchmarks scaling files A.xyz B.xyz

Sizes count atoms, molecules or cubic cells; that of a silicon ball is its radius in angstrom.
`diamond` (silicon), `fcc` (aluminium) and `liquid` (water) are periodic, at Γ alone.
The suite `families` draws the series of the manual in one plot.
Each run is a fresh job of two ranks, without spin and by default with `tm`. Finished runs are
stored, so a series can be gathered piece by piece, and then shown whole with `--stored`.
"""

from functools import partial
from pathlib import Path

from benchmarks.cases import published, systems
from benchmarks.cases.settings import stated
from benchmarks.harness.figures import exponent, iterations, per_atom, per_iteration
from benchmarks.harness.launch import RANKS
from benchmarks.harness.plots import plot
from benchmarks.harness.results import cell, note, table
from benchmarks.harness.units import MEV

SIZES = {
    "alkane": ["33", "100", "300", "900"],
    "aluminum": ["2", "3", "5"],
    "wire": ["10", "30"],
    "silicon": ["1x1x1", "2x1x1", "2x2x1"],
    "sphere": ["400"],
    "droplet": ["32", "96", "256"],
    "ball": ["7.5", "10.5", "15"],
    "copper": ["38"],
    "diamond": ["8", "64", "216", "512"],
    "fcc": ["32", "108", "256"],
    "liquid": ["64", "128", "512"],
}
SOLVERS = ["subspace", "chfsi"]
LINE_THROUGH = (33, 100)  # carbon atoms
PLOTTED_SHARE = 0.02  # of an iteration; smaller steps are only in the table


def whole_run(record):
    """Seconds with set-up, without imports or checkpoints; None for a resumed run."""
    if record["settings"]["restart"]:
        return None
    return record["timings_s"]["total"] - record["steps_s"].get("checkpoint", 0.0)


def final(key, record):
    return record["history"][-1].get(key)


QUANTITIES = {
    "Iteration (s)": per_iteration,
    "Set-up (s)": lambda record: record["timings_s"]["setup"],
    "Whole run (s)": whole_run,
    "Functions per element": lambda record: record["functions_per_cell"],
    "S⁻¹ nonzeros per row": partial(final, "inverse_nonzeros_per_row"),
    "H^φ nonzeros per row": partial(final, "hamiltonian_nonzeros_per_row"),
    "Peak memory (MB)": lambda record: record["peak_memory_mb"],
    "Estimated memory (MB)": lambda record: record["memory_estimate_mb"],
}
PANELS = {
    "time per iteration (s)": ["Iteration (s)"],
    "whole run (s)": ["Whole run (s)", "Set-up (s)"],
    "memory (MB)": ["Peak memory (MB)", "Estimated memory (MB)"],
    "fill": ["Functions per element", "S⁻¹ nonzeros per row", "H^φ nonzeros per row"],
}


def steps_of(records):
    """A quantity for each step of an iteration, the costliest first."""
    names = {step for record in records for e in record["history"] for step in e["steps_s"]}
    ordered = sorted(names, key=lambda step: -per_iteration(records[-1], step))
    return {f"{step} (s)": partial(per_iteration, step=step) for step in ordered}


def fitted(records, span):
    """The converged runs within `span` atoms; without one, all but the smallest of four or more."""
    good = [record for record in records if record["converged"]]
    if span:
        return [record for record in good if span[0] <= record["n_atoms"] <= span[1]]
    return good[1:] if len(good) >= 4 else good


def power(records, quantity):
    return exponent([r["n_atoms"] for r in records], [quantity(r) for r in records])


def print_quantities(title, records, quantities, fit):
    rows = [[r["formula"], r["n_atoms"], *(q(r) for q in quantities.values())] for r in records]
    if len(fit) > 1:
        powers = (cell(power(fit, quantity), ".2f") for quantity in quantities.values())
        rows.append([f"Exponent, {fit[0]['formula']} to {fit[-1]['formula']}", "", *powers])
    table(title, ["System", "Atoms", *quantities], rows)


def off_line(record, records):
    """Ha per atom above E = a n + b through two chains; None for those, or without them."""
    energies = {r["symbols"].count("C"): r["energy_ha"] for r in records}
    carbons, (short, long) = record["symbols"].count("C"), LINE_THROUGH
    if carbons in LINE_THROUGH or not energies.keys() >= {short, long}:
        return None
    slope = (energies[long] - energies[short]) / (long - short)
    return (record["energy_ha"] - energies[short] - slope * (carbons - short)) / record["n_atoms"]


def print_energies(solver, records, family):
    all_electron = family == "silicon"
    large, small, factor = ("Ha", "mHa", 1e3) if all_electron else ("eV", "meV", MEV)

    def above(values):
        return lambda r: per_atom(r) - values[r["formula"]] if r["formula"] in values else None

    errors = {"Truncation estimate": lambda r: (r["truncation_error_ha"] or 0) / r["n_atoms"]}
    if family in ("alkane", "aluminum", "silicon"):
        errors["Minus the paper's ChFSI"] = above(published.PAPER)
        errors[f"Minus its {'pc-4' if all_electron else 'converged'} value"] = above(
            published.PAPER_CONVERGED
        )
    if family == "alkane":
        errors["Minus the line"] = partial(off_line, records=records)
    header = [
        "System",
        "Degrees of freedom",
        "States",
        "Iterations",
        "cond(S)",
        f"Energy ({large}/atom)",
    ]
    rows = []
    for r in records:
        count = f"{iterations(r)} (resumed)" if r["settings"]["restart"] else iterations(r)
        sizes = r["n_dofs"], r["n_states"], count, r["overlap_condition"]
        small_ones = (cell(e * factor if (e := f(r)) else None, "+.2f") for f in errors.values())
        rows.append([r["formula"], *sizes, cell(per_atom(r) * factor / 1e3, ".5f"), *small_ones])
    table(f"`{solver}`: energies", header + [f"{e} ({small}/atom)" for e in errors], rows)


def print_comparison(found, family):
    unit, factor = ("mHa", 1e3) if family == "silicon" else ("meV", MEV)
    rows = []
    for system, ours in found["subspace"].items():
        if (dense := found["chfsi"].get(system)) and ours["converged"] and dense["converged"]:
            difference = cell((per_atom(ours) - per_atom(dense)) * factor, "+.3f")
            ratios = (
                q(dense) and q(ours) and q(dense) / q(ours) for q in (per_iteration, whole_run)
            )
            rows.append([ours["formula"], ours["n_atoms"], difference, *ratios])
    header = ["System", "Atoms", f"Energy difference ({unit}/atom)"]
    header += ["Speed-up per iteration (×)", "Speed-up of the whole run (×)"]
    table("`subspace` against `chfsi`", header, rows)


def curves(records, quantities, fit, prefix=""):
    found = {}
    for name, quantity in quantities.items():
        slope = power(fit, quantity)
        legend = prefix + name.split(" (")[0] + ("" if slope is None else f", N^{slope:.2f}")
        found[legend] = [r["n_atoms"] for r in records], [quantity(r) for r in records]
    return found


def report(found, arguments):
    panels = {name: {} for name in PANELS}
    for solver, by_system in found.items():
        if not (records := sorted(by_system.values(), key=lambda record: record["n_atoms"])):
            continue
        is_series = arguments.family != "files" or arguments.fit
        fit, steps = fitted(records, arguments.fit) if is_series else [], steps_of(records)
        known = {name: q for name, q in QUANTITIES.items() if any(map(q, records))}
        print_quantities(f"`{solver}`: time, fill and memory", records, known, fit)
        print_quantities(f"`{solver}`: the steps of an iteration", records, steps, fit)
        print_energies(solver, records, arguments.family)
        for panel, names in PANELS.items():
            chosen = {name: known[name] for name in names if name in known}
            panels[panel] |= curves(records, chosen, fit, f"{solver}: ")
        least = PLOTTED_SHARE * per_iteration(records[-1])
        steps = {name: step for name, step in steps.items() if step(records[-1]) > least}
        panels[f"{solver}: time per step (s)"] = curves(records, steps, fit)
    print_comparison(found, arguments.family)
    commits = {record["commit"] for records in found.values() for record in records.values()}
    note(f"Accuracy {arguments.accuracy}, {RANKS} ranks, commit {', '.join(commits)}.")
    plot(arguments.plot or arguments.store / f"scaling-{arguments.family}.png", panels)


def parse(parser):
    parser.add_argument("family", choices=[*SIZES, "files"])
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--sizes", nargs="+")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    for solver in SOLVERS:
        parser.add_argument(f"--{solver}-sizes", nargs="+", help="instead of --sizes")
    parser.add_argument("--fit", nargs=2, type=int, metavar=("LEAST", "MOST"), help="in atoms")
    parser.add_argument("--pseudo", type=Path, metavar="FOLDER")
    parser.add_argument("--basis", choices=["filtered", "optimized"], help="of `subspace`")
    parser.add_argument("--plot", type=Path, metavar="PNG")
    parser.add_argument("--resume", action="store_true", help="write checkpoints, and use them")
    arguments, store = parser.parse_with_store()
    if (arguments.family == "files") != bool(arguments.files):
        parser.error("give structure files after `files`, and sizes after --sizes")
    for file in arguments.files:
        if not file.is_file():
            parser.error(f"{file}: there is no such file")
    return arguments, store


def main(parser):
    arguments, store = parse(parser)
    family = arguments.family
    options = stated(accuracy=arguments.accuracy, **systems.OPTIONS.get(family, {}))
    options |= {"pseudo": str(arguments.pseudo.resolve())} if arguments.pseudo else {}
    found = {solver: {} for solver in SOLVERS}
    for solver in arguments.solvers:
        sizes = getattr(arguments, f"{solver}_sizes") or arguments.sizes or SIZES.get(family, [])
        files = [str(file.resolve()) for file in arguments.files]
        given = options | {"solver": solver}
        given |= {"basis": arguments.basis} if arguments.basis and solver == "subspace" else {}
        for system in files or [f"{family}-{size}" for size in sizes]:
            if record := store.ground_state(system, arguments.resume, **given):
                found[solver][system] = record
    if not any(found.values()):
        raise SystemExit("no run has finished.")
    report(found, arguments)
