"""Equations of state with JTH's datasets, against ABINIT on the same files and k-points.

    KSFEM_ABINIT=PATH ./run python -m benchmarks paw_crystals [ELEMENT...]

Both codes have PBE, no spin and 710.5 K, and a Birch-Murnaghan fit from 94 to 106% of the volume.
"""

import numpy as np
from ase.build import bulk
from ase.eos import EquationOfState
from ase.units import GPa, Hartree

import ksfem
from benchmarks.harness.results import cell, table
from benchmarks.peers import abinit
from benchmarks.suites.equations_of_state import ATOMS_IN_CUBE, TEMPERATURE
from ksfem.atoms.published import TABLES

# The structure, and about its volume in Å³ per atom.
CRYSTALS = {
    "C": ("diamond", 5.7),
    "Mg": ("fcc", 23.0),
    "Al": ("fcc", 16.5),
    "Ge": ("diamond", 24.0),
    "Ca": ("fcc", 42.0),
    "Fe": ("bcc", 10.5),
    "Cu": ("fcc", 12.0),
    "Pt": ("fcc", 15.6),
}
OPTIONS = {"pseudo": "jth", "xc": "pbe", "spin": False, "temperature": TEMPERATURE}
OPTIONS["kpts"] = 6, 6, 6
SCALES = np.linspace(1.06, 0.94, 5)  # from the largest, whose mesh serves all
CUTOFF = 35  # Ha


def crystals(symbol):
    structure, volume = CRYSTALS[symbol]
    edges = np.cbrt(SCALES * volume * ATOMS_IN_CUBE[structure])
    return [bulk(symbol, structure, a=edge) for edge in edges]


def scan(symbol, accuracy):
    calculator, energies = ksfem.KSFEM(accuracy=accuracy, forces=False, **OPTIONS), []
    for atoms in crystals(symbol):
        atoms.calc = calculator
        energies.append(atoms.get_potential_energy(force_consistent=True) / Hartree)
    return {"free_energies_ha": energies}


def fit(symbol, record):
    """V0 in Å³ per atom, and B0 in GPa."""
    energies = Hartree * np.array(record["free_energies_ha"]) / len(crystals(symbol)[0])
    curve = EquationOfState(SCALES * CRYSTALS[symbol][1], energies - energies[0], "birchmurnaghan")
    volume, _, modulus = curve.fit()
    return np.array([volume, modulus / GPa])


def row(store, symbol, arguments):
    accuracy = arguments.accuracy
    ours = store.task(f"jth_{symbol}_{accuracy}", scan, 1, symbol=symbol, accuracy=accuracy)
    file = TABLES["jth"].file(symbol, "pbe")
    if arguments.coulomb_tail:
        file = abinit.with_coulomb_tail(file, store.folder)
    theirs = abinit.scan(store, symbol, crystals(symbol), file, CUTOFF, OPTIONS)
    if not (ours and theirs):
        return [f"{symbol} {CRYSTALS[symbol][0]}", *[None] * 4]
    reference = fit(symbol, theirs)
    errors = 100 * (fit(symbol, ours) / reference - 1)
    return [f"{symbol} {CRYSTALS[symbol][0]}", *reference, *(cell(x, "+.2f") for x in errors)]


def main(parser):
    parser.add_names("elements", CRYSTALS)
    parser.add_argument("--coulomb-tail", action="store_true", help="clean ABINIT's files")
    arguments, store = parser.parse_with_store()
    header = ["Crystal", "ABINIT's V0, Å³", "Its B0, GPa", "ksfem's V0, %", "B0, %"]
    table("Against ABINIT", header, (row(store, s, arguments) for s in arguments.elements))
