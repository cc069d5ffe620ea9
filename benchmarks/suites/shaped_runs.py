"""Whole runs of the awkward shapes of `shapes`: what fitted meshes save, and what they change.

    ./run python -m benchmarks shaped_runs [alkanes] [waters] [adsorption]

`adsorption` needs PseudoDojo's files in $KSFEM_TEST_DATA. Finished runs are stored.
"""

import warnings

from ase.units import Hartree

import ksfem
from benchmarks.cases import shapes
from benchmarks.cases.settings import stated
from benchmarks.harness import tasks
from benchmarks.harness.figures import mev_apart
from benchmarks.harness.results import cell, table
from benchmarks.harness.store import label


def solved(store, name, atoms, **options):
    file = store.folder / f"{name}.xyz"
    atoms.write(file)
    if record := store.ground_state(str(file), **stated(**options)):
        return record
    raise SystemExit(f"{name} has no result.")


def costs(record):
    """Degrees of freedom, seconds and MB."""
    return record["n_dofs"], record["timings_s"]["total"], record["peak_memory_mb"]


def alkanes(store, **options):
    names, rows = ("chain", "ring", "L", "helix"), []
    records = [solved(store, name, shapes.CASES[name]()[0], **options) for name in names]
    for name, record in zip(names, records, strict=True):
        share = records[0]["n_atoms"] / record["n_atoms"]
        pairs = zip(costs(record), costs(records[0]), strict=True)
        ratios = (cell(share * own / straight, ".2f") for own, straight in pairs)
        rows.append([name, record["iterations"], *costs(record), *ratios])
    header = ["Alkane", "Iterations", "Degrees of freedom", "s", "MB"]
    header += ["Degrees of freedom (×)", "Time (×)", "Memory (×)"]
    table("Costs, and their ratio to the straight chain's for each atom", header, rows)


def waters(store, **options):
    alone, rows = solved(store, "waters-1", shapes.waters(1), **options), []
    for count in (2, 3):
        record = solved(store, f"waters-{count}", shapes.waters(count), **options)
        pairs = zip(costs(record)[:2], costs(alone), strict=False)
        difference = mev_apart(record, alone)
        rows.append([count, *(cell(own / one / count, ".2f") for own, one in pairs), difference])
    header = ["Waters", "Degrees of freedom (×)", "Time (×)", "Energy (meV/atom)"]
    table("Against as many runs of one molecule", header, rows)


def binding(folder, options):
    """CO on Al79, and then its two parts on the same mesh."""
    atoms, own = shapes.CASES["CO-on-Al79"]()
    warnings.simplefilter("ignore", ksfem.KsfemWarning)
    parts = [(atoms[:-2], {}), (atoms[-2:], {})]
    found = tasks.whole_and_parts(atoms, stated(**own, **options), parts, folder)
    energy = tasks.binding(each["free_energy_ha"] for each in found)
    return found[0] | {"binding_ev": energy * Hartree}


def adsorption(store, **options):
    rows = []
    for shape in ("auto", "block"):
        key = f"adsorption_{shape}_{label(options)}"
        task = {"folder": str(store.folder / key), "options": options | {"mesh_shape": shape}}
        if record := store.task(key, binding, **task):
            rows.append([shape, *costs(record), cell(record["binding_ev"], ".4f")])
    table("CO on Al79", ["Mesh", "Degrees of freedom", "s", "MB", "Binding energy (eV)"], rows)


STUDIES = {study.__name__: study for study in (alkanes, waters, adsorption)}


def main(parser):
    parser.add_names("studies", STUDIES)
    arguments, store = parser.parse_with_store()
    for name in arguments.studies:
        STUDIES[name](store, accuracy=arguments.accuracy)
