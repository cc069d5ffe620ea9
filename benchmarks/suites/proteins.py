"""Real proteins, straight from their files in $KSFEM_TEST_DATA/benchmarks, with PBE and water.

    ./run python -m benchmarks proteins [NAME...] [--accuracy LEVEL]
    ./run python -m benchmarks proteins chignolin --against-chfsi
    ./run python -m benchmarks proteins [NAME...] --in-vacuum

`--against-chfsi` runs both solvers with forces, but on the elements of a run without them: on the
smaller ones, `chfsi` would need over 20 GB for chignolin. Finished runs are stored.
"""

import warnings

import numpy as np
from ase.units import Hartree

from benchmarks.cases.settings import data_path, stated
from benchmarks.harness.figures import iterations, per_atom, per_iteration
from benchmarks.harness.results import cell, note, table
from benchmarks.harness.units import MEV
from benchmarks.inner.planning import planned

# The file, and the charge that its hydrogens imply.
PROTEINS = {
    "chignolin": ("chignolin.pdb", -2),
    "trp-cage": ("trpcage.pdb", -1),
    "albumin-binding": ("albumin_binding_domain.pdb", -1),
    "ubiquitin": ("ubiquitin.xyz", 0),
}


def electrostatics(record):
    """What all Poisson solves add to the rest of an iteration. In water, that is the solvent's."""
    seconds = per_iteration(record, "poisson")
    return cell(seconds / (per_iteration(record) - seconds), ".0%")


COLUMNS = {
    "Atoms": lambda r: r["n_atoms"],
    "Degrees of freedom": lambda r: r["n_dofs"],
    "Solver": lambda r: r["solver"],
    "Iterations": iterations,
    "Gap (eV)": lambda r: r["gap_ha"] and r["gap_ha"] * Hartree,
    "Whole run (s)": lambda r: r["timings_s"]["total"],
    "Poisson adds": electrostatics,
    "Peak memory (MB)": lambda r: r["peak_memory_mb"],
    "Its estimate (MB)": lambda r: r["memory_estimate_mb"],
}


def compare(name, ours, dense):
    energy = (per_atom(ours) - per_atom(dense)) * MEV
    force = np.abs(np.subtract(ours["forces_ha_per_bohr"], dense["forces_ha_per_bohr"])).max()
    note(f"{name}: `subspace` is {energy:+.2f} meV/atom and {force:.1e} Ha/bohr from `chfsi`.")


def main(parser):
    parser.add_names("names", PROTEINS)
    parser.add_argument("--against-chfsi", action="store_true")
    parser.add_argument("--in-vacuum", action="store_true")
    arguments, store = parser.parse_with_store()
    rows = []
    options = stated(accuracy=arguments.accuracy, xc="pbe", cluster=True)
    options |= {} if arguments.in_vacuum else {"solvent": "water"}
    warnings.simplefilter("ignore")  # the runs' own are shown
    for name in arguments.names:
        file, given = (
            str(data_path("benchmarks", PROTEINS[name][0])),
            options | {"charge": PROTEINS[name][1]},
        )
        variants = [{}]
        if arguments.against_chfsi:
            given |= {"forces": True, "cell_size": planned(file, **given).plan.cell_size}
            variants = [{"solver": "subspace"}, {"solver": "chfsi"}]
        found = [r for own in variants if (r := store.ground_state(file, **given, **own))]
        rows += [[name, *(column(record) for column in COLUMNS.values())] for record in found]
        if len(found) == 2:
            compare(name, *found)
        for record in found:
            for remark in filter(None, [record.get("advice"), *record["warnings"]]):
                note(f"{name}: {remark}")
    table(f"Accuracy {arguments.accuracy}", ["Protein", *COLUMNS], rows)
