"""Checks the target accuracy of forces or energies for each pseudopotential under a folder.

    python -m benchmarks elements FOLDER_OR_FILE... [--accuracy LEVEL] [--energy] [--record FILE]

Each file's dimer lies at seeded random places and angles in the mesh. Its forces must be
along the bond, and as large as at the next level; with --energy, its free energy must be that
of the next level, on the mesh of a run without forces. Runs in the record are not repeated.
"""

from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii
from mpi4py import MPI

import ksfem
from benchmarks.cases.settings import UNCONVERGED_TOO
from benchmarks.harness.results import cell, table
from benchmarks.harness.store import Record
from benchmarks.harness.units import MEV
from benchmarks.inner import placement
from benchmarks.inner.planning import planned, target
from benchmarks.inner.potentials import potentials

BOND_SHARE, SHORTEST_BOND = 0.95, 0.75  # of the covalent diameter, and in angstrom
TEMPERATURE = 3000  # K: open shells are shared evenly, wherever the mesh splits their eigenvalues
FINER = {"draft": "normal", "normal": "fine"}


def dimer(symbol, direction):
    bond = max(2 * BOND_SHARE * covalent_radii[atomic_numbers[symbol]], SHORTEST_BOND)
    return Atoms([symbol] * 2, [(0, 0, 0), bond * np.asarray(direction)])


def reference(symbol, options):
    """The push on the second atom along the bond in Ha/bohr, or else the free energy in Ha."""
    result = ksfem.ground_state(dimer(symbol, (0, 0, 1)), quiet=True, **options)
    if not result.converged:
        return np.nan
    return np.diff(result.forces[:, 2])[0] / 2 if options["forces"] else result.free_energy


def error(symbol, options, seed, exact):
    """The largest error of any component in Ha/bohr, or else the energy's in meV/atom."""
    random = np.random.default_rng(seed)
    direction = random.normal(size=3)
    direction /= np.linalg.norm(direction)
    result = placement.ground_state(dimer(symbol, direction), random.random(3) / 2, **options)
    if not result.converged:
        return np.nan
    if options["forces"]:
        return np.abs(result.forces - exact * np.outer([-1, 1], direction)).max()
    return abs(result.free_energy - exact) / 2 * MEV


def main(parser):
    parser.add_argument("paths", nargs="+", type=Path, metavar="FOLDER_OR_FILE")
    parser.add_argument("--accuracy", default="draft", choices=list(FINER))
    parser.add_argument("--energy", action="store_true", help="check the energy, not the forces")
    parser.add_argument("--places", type=int, default=3, help="runs for each file")
    parser.add_argument("--record", type=Path, default=Path("elements.json"))
    chosen = parser.parse_args()
    record, level = Record(chosen.record, MPI.COMM_WORLD), chosen.accuracy
    allowed, unit = target(level).force, "Ha/bohr"
    if chosen.energy:
        allowed, unit = target(level).pseudo * MEV, "meV/atom"

    def row(symbol, file):
        name = f"{file.parent.name}/{file.name}"
        options = {"pseudo": f"{symbol}={file}", "accuracy": level, "forces": not chosen.energy}
        options |= {"temperature": TEMPERATURE, "spin": False, **UNCONVERGED_TOO}
        finer = options | {"accuracy": FINER[level]}
        exact = record.get(f"{name} {unit} {FINER[level]}", reference, symbol, finer)
        plan = planned(dimer(symbol, (0, 0, 1)), **options).plan
        errors = [
            record.get(f"{name} {unit} {plan} {seed}", error, symbol, options, seed, exact)
            for seed in range(chosen.places)
        ]
        worst = np.max(errors)
        verdict = "" if worst <= allowed else "BROKEN"
        return [name, plan.cell_size, cell(worst, ".2g"), cell(allowed, ".2g"), verdict]

    header = ["File", "Element size (bohr)", f"Error ({unit})", "Target", ""]
    rows = table(f"Dimers at {level}", header, (row(*each) for each in potentials(chosen.paths)))
    return int(any(each[-1] for each in rows))
