"""Whole runs of the awkward shapes of shapes.py: what fitted meshes save, and what they change.

    ./run python benchmarks/shaped_runs.py [alkanes] [waters] [adsorption]

`adsorption` needs PseudoDojo's files in $KSFEM_TEST_DATA. Finished runs are stored.
"""

import warnings

import runs
import shapes
from ase.units import Hartree
from runs import cell, per_atom
from systems import MEV


def solved(store, name, atoms, **options):
    file = store.folder / f"{name}.xyz"
    atoms.write(file)
    if record := store.ground_state(str(file), **options):
        return record
    raise SystemExit(f"{name} has no result.")


def costs(record):
    """Unknowns, seconds and MB."""
    return record["n_dofs"], record["timings_s"]["total"], record["peak_memory_mb"]


def alkanes(store, **options):
    names, rows = ("chain", "ring", "L", "helix"), []
    records = [solved(store, name, shapes.CASES[name]()[0], **options) for name in names]
    for name, record in zip(names, records, strict=True):
        share = records[0]["n_atoms"] / record["n_atoms"]
        pairs = zip(costs(record), costs(records[0]), strict=True)
        ratios = (f"{share * own / straight:.2f}×" for own, straight in pairs)
        rows.append([name, record["iterations"], *costs(record), *ratios])
    header = ["Alkane", "Iterations", "Unknowns", "s", "MB", "Unknowns", "Time", "Memory"]
    runs.table("Costs, and their ratio to the straight chain's for each atom", header, rows)


def waters(store, **options):
    alone, rows = solved(store, "waters-1", shapes.waters(1), **options), []
    for count in (2, 3):
        record = solved(store, f"waters-{count}", shapes.waters(count), **options)
        pairs = zip(costs(record)[:2], costs(alone), strict=False)
        difference = cell((per_atom(record) - per_atom(alone)) * MEV, "+.2f")
        rows.append([count, *(f"{own / one / count:.2f}×" for own, one in pairs), difference])
    header = ["Waters", "Unknowns", "Time", "Energy (meV/atom)"]
    runs.table("Against as many runs of one molecule", header, rows)


def binding(folder, options):
    """CO on Al79, and then its two parts on the same mesh."""
    import ksfem

    atoms, own = shapes.CASES["CO-on-Al79"]()
    warnings.simplefilter("ignore", ksfem.KsfemWarning)
    whole = ksfem.ground_state(atoms, output=folder, checkpoint=False, **own, **options)
    record = whole.as_dict()
    del whole
    parts = [ksfem.ground_state(part, like=folder).as_dict() for part in (atoms[:-2], atoms[-2:])]
    if not all(each["converged"] for each in (record, *parts)):
        raise SystemExit("the density did not converge")
    energy = sum(part["free_energy_ha"] for part in parts) - record["free_energy_ha"]
    return record | {"binding_ev": energy * Hartree}


def adsorption(store, **options):
    rows = []
    for shape in ("auto", "block"):
        key = f"adsorption_{shape}_{runs.label(options)}"
        task = {"folder": str(store.folder / key), "options": options | {"mesh_shape": shape}}
        record = store.keep(key, lambda k=key, t=task: store.run(k, "shaped_runs.binding", **t))
        if record:
            rows.append([shape, *costs(record), cell(record["binding_ev"], ".4f")])
    runs.table("CO on Al79", ["Mesh", "Unknowns", "s", "MB", "Binding energy (eV)"], rows)


STUDIES = {study.__name__: study for study in (alkanes, waters, adsorption)}


def main():
    parser = runs.parser(__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), metavar="STUDY")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"unknown: {', '.join(unknown)}. Choose from {', '.join(STUDIES)}.")
    for name in arguments.studies:
        STUDIES[name](runs.Store.of(arguments), accuracy=arguments.accuracy)


if __name__ == "__main__":
    main()
