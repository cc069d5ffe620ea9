"""Elements from atom names, for files that give no elements: CA may be carbon or calcium.

Programs disagree on the case and the column of a name, so neither is relied on. The residue
decides where it is a standard one, and otherwise the distance to the neighbours.
"""

import re
from typing import Any

import numpy as np
from ase import Atoms
from ase.cell import Cell
from ase.data import atomic_numbers, chemical_symbols, covalent_radii

from ksfem.errors import InputError
from ksfem.structures.bonds import Neighbours, has_valid_cell, neighbours
from ksfem.structures.plausibility import check_finite
from ksfem.structures.protein import FEWEST_RESIDUES, without_hydrogens
from ksfem.structures.snapshot import check_atom_count

WATER = re.compile(r"HOH|DOD|H2O|WAT|SOL|SPCE?|TIP\d?P?|T[345]P")
# Amino acids, with the force fields' names for their ends and protonations, and nucleotides.
POLYMER = re.compile(
    r"[NC]?(ALA|ARG|AS[NPH]|CY[SXM]|GL[NUYH]|HI[SDEP]|HS[DEP]|ILE|LEU|LY[SN]|MET|PHE|PRO|SER|THR"
    r"|TRP|TYR|VAL)[ABDEH12]?|ACE|NME|[DR]?[ACGTU][35]?"
)
CHARMM_IONS = {"LIT": "Li", "SOD": "Na", "POT": "K", "CAL": "Ca", "RUB": "Rb", "CES": "Cs"}
MASSLESS = re.compile(r"MW\d?|M|EPW|EP\d|LP\w{0,2}")  # charge sites of water models, lone pairs
# Apart from names that start with H, C, N or O, only these are in use for two elements.
TWO_WAYS = re.compile(r"[HDNO].|C[^L]|P[AB]|S[BE]")
HEAVIEST = 94  # beyond plutonium, NH, OG and SG are surely not meant as symbols
SLACK = 0.15  # angstrom; no bond exceeds the sum of covalent radii by more
REACH = 3.0  # angstrom; an atom with no neighbour within it is bonded to none
LONE = 1.7  # angstrom; an oxygen with no atom within it is in no molecule
SHARED = 0.5  # angstrom; nearer atoms share a site, and are not bonded
LISTED = 8  # names in a line of the log


def named_atoms(
    names: list[str], residues: list[str], positions: Any, cell: Cell, known: Any = -1
) -> tuple[Atoms, list[str]]:
    """The atoms, and lines for the log. `known` has their atomic numbers, or -1 for none."""
    known = np.broadcast_to(known, len(names))
    real = [i for i, name in enumerate(names) if known[i] > 0 or not MASSLESS.fullmatch(name)]
    check_atom_count(len(real))
    atoms = Atoms(positions=np.array(positions)[real], cell=cell, pbc=bool(cell.rank))
    check_finite(atoms)
    atoms.numbers[:] = known[real]
    notes = _assign(atoms, [names[i] for i in real], [residues[i] for i in real])
    if len(real) < len(names):
        notes.append(f"Charge sites of a force field, left out: {len(names) - len(real)}.")
    # Even a trace of alpha carbons, which has no bonds to be known by.
    alphas = sum(
        n == "CA" and bool(POLYMER.fullmatch(r)) for n, r in zip(names, residues, strict=True)
    )
    if alphas >= FEWEST_RESIDUES and atomic_numbers["H"] not in atoms.numbers:
        raise without_hydrogens()
    # Crystallographers give a water as its oxygen.
    waters = np.array([WATER.fullmatch(residues[i]) is not None for i in real])
    waters &= atoms.numbers == atomic_numbers["O"]
    if waters.any() and (bare := np.isinf(_near(atoms, LONE).distances[waters, 0]).sum()):
        raise InputError(
            f"{bare} of the waters have no hydrogens, and DFT needs every atom. Add them, or "
            "remove those waters."
        )
    return atoms, notes


def _near(atoms: Atoms, reach: float) -> Neighbours:
    return neighbours(atoms if has_valid_cell(atoms) else Atoms(positions=atoms.positions), reach)


def _assign(atoms: Atoms, names: list[str], residues: list[str]) -> list[str]:
    blank = np.flatnonzero(atoms.numbers < 0)
    if len(blank) == 0:
        return []
    keys = [(names[index].upper(), residues[index].upper()) for index in blank]
    choices = {key: _choices(*key) for key in set(keys)}
    light, heavy = np.array([choices[key] for key in keys]).T
    if not light.all():
        index = blank[light.argmin()]
        raise InputError(
            f"atom {index + 1} has no element, and its name {names[index][:20]!r} does not start "
            "with one. Give the element, or rename the atom."
        )
    atoms.numbers[blank] = light
    note = f"Atoms whose element is taken from their name: {len(blank)}."
    doubtful = light != heavy
    if not doubtful.any():
        return [note]
    near = _near(atoms, REACH)
    distances = np.where(near.distances < SHARED, np.inf, near.distances)
    radius = (distances - covalent_radii[atoms.numbers[near.atoms]]).min(axis=1)[blank]
    halfway = (covalent_radii[heavy] - covalent_radii[light]) / 2
    slack = np.where(halfway > 0, np.minimum(halfway, SLACK), SLACK)
    atoms.numbers[blank] = np.where(radius < covalent_radii[light] + slack, light, heavy)
    read = sorted({f"{names[i]} as {chemical_symbols[atoms.numbers[i]]}" for i in blank[doubtful]})
    more = ", and others" if read[LISTED:] else ""
    return [f"{note} By the bond lengths: {', '.join(read[:LISTED])}{more}."]


def _choices(name: str, residue: str) -> tuple[int, int]:
    """The elements that the first letter and the first two may mean; the same twice if sure."""
    if name == residue and name in CHARMM_IONS:
        return (atomic_numbers[CHARMM_IONS[name]],) * 2
    letters = name.lstrip("0123456789")[:2]
    one = atomic_numbers.get(letters[:1].replace("D", "H").replace("X", "?"), 0)
    two = atomic_numbers.get(letters.capitalize(), 0)
    if not 0 < two <= HEAVIEST or (one and POLYMER.fullmatch(residue) and letters != "SE"):
        return one, one
    return (one, two) if one and TWO_WAYS.fullmatch(letters) else (two, two)
