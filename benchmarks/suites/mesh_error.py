"""`mesh_error_ha` against the true error, for small unlike systems.

    python -m benchmarks mesh_error [NAME...] [--accuracy LEVEL...] [--record FILE]

The reference is `fine`, with smaller elements and more vacuum. References that are in the record
are not computed again.
"""

from pathlib import Path

from ase.build import molecule
from mpi4py import MPI

import ksfem
from benchmarks.cases.settings import stated
from benchmarks.harness.results import cell, table
from benchmarks.harness.store import Record
from benchmarks.harness.units import MEV

SYSTEMS = {
    "H2": {},
    "LiH": {},
    "CH4": {},
    "H2O": {"xc": "pbe"},
    "N2": {"pseudo": "gth"},
    "O2": {"multiplicity": 3},
    "SiH4": {},
    "Na2": {},
    "HCl": {},
    "Be": {"pseudo": "none"},
}
FINER, WIDER = 0.85, 1.3  # the reference's elements and vacuum, over those of `fine`


def run(name, **options):
    atoms = molecule(name)
    atoms.set_initial_magnetic_moments(None)
    options = stated(**options | SYSTEMS.get(name, {}))
    return ksfem.ground_state(atoms, quiet=True, solver="chfsi", **options)


def reference(name):
    plan = run(name, accuracy="fine", dry_run=True).problem.plan
    sizes = {"cell_size": FINER * plan.cell_size, "vacuum": WIDER * plan.vacuum}
    return run(name, accuracy="fine", **sizes).free_energy


def main(parser):
    parser.add_argument("names", nargs="*", default=list(SYSTEMS), help="of ASE's G2 set")
    parser.add_accuracy(["draft", "normal"])
    parser.add_argument("--record", type=Path, default=Path("mesh_error.json"))
    arguments = parser.parse_args()
    record = Record(arguments.record, MPI.COMM_WORLD)

    def row(name):
        yield name
        exact = record.get(name, reference, name)
        for level in arguments.accuracy:
            result, scale = run(name, accuracy=level), MEV / len(molecule(name))
            true, estimate = scale * (result.free_energy - exact), scale * result.mesh_error
            yield from (
                cell(true, "+.2f"),
                cell(estimate, ".2f"),
                cell(estimate / abs(true), ".1f"),
            )

    heads = [x for level in arguments.accuracy for x in (f"`{level}`: true", "Estimate", "Ratio")]
    table("Errors in meV/atom", ["System", *heads], map(row, arguments.names))
