"""MDL molfiles and SDF, V2000 and V3000.

ASE reads only the first record's atoms. The rest tells a drawing from a geometry, and gives the
charge, the radicals and the hydrogens that were left implicit.
"""

import re
from typing import NamedTuple

import numpy as np
from ase import Atoms

from ksfem.errors import InputError
from ksfem.structures.plausibility import DRAWING
from ksfem.structures.snapshot import (
    Snapshot,
    check_atom_count,
    frame_index,
    required_atomic_number,
)
from ksfem.util.text import count, number

COUNTS = re.compile(r"^[ \d]{3}[ \d]{3}.{0,40}V[23]000[ \t]*$|^[ \d]{6,39}$", re.M | re.I)
VERSION = re.compile(r"^[ \t\d]{3,40}V[23]000[ \t]*$", re.M | re.I)
VALENCES = {6: 4, 7: 3, 8: 2}
BOND_ORDERS = {1: 1.0, 2: 2.0, 3: 3.0, 4: 1.5}  # 4 is aromatic
CHARGE_CODES = {"1": 3, "2": 2, "3": 1, "5": -1, "6": -2, "7": -3}
DOUBLET_CODE = "4"  # among the charge codes
NO_VALENCE = 15  # the code for a valence of zero, since 0 stands for the usual one
CUT_OFF = "the table of atoms and bonds is incomplete. Copy or export the file again."


class Table(NamedTuple):
    atoms: list[list[str]]  # label, x, y, z
    bonds: list[list[str]]  # first atom, second atom, type
    charges: dict[int, float]  # by atom, from 1
    radicals: dict[int, float]  # the multiplicity of each atom that has one; 1 is a carbene
    valences: dict[int, float]  # of each atom that states one


def recognises(text: str) -> bool:
    return VERSION.search(text[:4096]) is not None


def read(text: str, frame: int | None) -> Snapshot:
    records = [record for record in re.split(r"(?m)^\$\$\$\$.*\n?", text) if record.strip()]
    index = frame_index(frame, len(records))
    found = VERSION.search(records[index]) or COUNTS.search(records[index])
    if found is None:
        raise InputError(f"there is no counts line: {CUT_OFF}")
    header, body = records[index][: found.start()], records[index][found.start() :]
    table = _version_3000(body) if "V3000" in found[0].upper() else _version_2000(body)
    check_atom_count(len(table.atoms))
    atoms = Atoms(
        [required_atomic_number(row[0], f"atom {i}") for i, row in enumerate(table.atoms, 1)],
        [[number(x, f"atom {i}") for x in row[1:]] for i, row in enumerate(table.atoms, 1)],
    )
    missing = _implicit_hydrogens(atoms, table)
    flat = len(atoms) > 1 and not atoms.positions[:, 2].any()
    dimensions = re.findall(r"(?m)^.{20}([23]D)|\d([23]D)\b|\s([23]D)\s*$", header)
    stated = "".join(dimensions[-1]) if dimensions else None
    if flat and (stated == "2D" or (missing and stated is None)):
        raise InputError(DRAWING)
    charge = sum(table.charges.values()) if table.charges else None
    unpaired = sum(int(value) - 1 for value in table.radicals.values() if value)
    multiplicity = unpaired + 1 if any(table.radicals.values()) else None
    implicit = f"hydrogens without coordinates (the bonds imply {missing} more than are listed)"
    return Snapshot(
        atoms,
        index,
        len(records),
        charge=charge,
        multiplicity=multiplicity,
        unsupported=(implicit,) if missing else (),
    )


def _version_2000(body: str) -> Table:
    counts, *lines = [line for line in body.split("\n") if line.strip()]
    atoms, bonds = (count(word, "the counts line") for word in _fields(counts, 2))
    rows = [re.sub(r"(?<=\d)-", " -", line[:30]) + line[30:] for line in lines[:atoms]]
    words = [row.split() for row in rows]
    if len(lines) < atoms + bonds or any(len(row) < 4 for row in words):
        raise InputError(CUT_OFF)
    charges: dict[int, float] = {
        index: CHARGE_CODES[row[5]]
        for index, row in enumerate(words, start=1)
        if len(row) > 5 and row[5] in CHARGE_CODES
    }
    radicals = {i: 2.0 for i, row in enumerate(words, start=1) if row[5:6] == [DOUBLET_CODE]}
    if _listed(body, "CHG") or _listed(body, "RAD"):  # either replaces all the atoms' codes
        charges, radicals = _listed(body, "CHG"), _listed(body, "RAD")
    links = [_fields(line, 3) for line in lines[atoms : atoms + bonds]]
    codes = {i: count(row[9], f"atom {i}") for i, row in enumerate(words, start=1) if row[9:]}
    valences = {i: float(code % NO_VALENCE) for i, code in codes.items() if code}
    return Table([[row[3], *row[:3]] for row in words], links, charges, radicals, valences)


def _listed(body: str, key: str) -> dict[int, float]:
    lines = re.findall(rf"(?m)^[ \t]*M[ \t]+{key}(.*)", body)
    words = [word for line in lines for word in line.split()[1:]]
    pairs = zip(words[::2], words[1::2], strict=False)
    return {count(atom, f"M  {key}"): number(value, f"M  {key}") for atom, value in pairs}


def _fields(line: str, size: int) -> list[str]:
    """The first integers of a line: three columns each, which touch from 100 on."""
    fixed = [line[3 * i : 3 * i + 3] for i in range(size)]
    if all(re.fullmatch(r" *\d+", field) and len(field) == 3 for field in fixed):
        return fixed
    if len(line.split()) < size:
        raise InputError(CUT_OFF)
    return line.split()[:size]


def _version_3000(body: str) -> Table:
    body = body.replace("-\nM  V30 ", "")

    def block(name: str) -> list[list[str]]:
        rest = body.partition(f"BEGIN {name}")[2]
        inside, end, _ = rest.partition(f"END {name}")
        rows = [line.split()[2:] for line in inside.split("\n") if len(line.split()) > 2]
        if (rest and not end) or any(len(row) < (5 if name == "ATOM" else 4) for row in rows):
            raise InputError(CUT_OFF)
        return rows

    atoms = block("ATOM")
    order = {row[0]: str(index) for index, row in enumerate(atoms, start=1)}

    def values(key: str) -> dict[int, float]:
        return {
            index: number(word[4:], key)
            for index, row in enumerate(atoms, start=1)
            for word in row
            if word.upper().startswith(f"{key}=")
        }

    bonds = [[order.get(row[2], "0"), order.get(row[3], "0"), row[1]] for row in block("BOND")]
    return Table([row[1:5] for row in atoms], bonds, values("CHG"), values("RAD"), values("VAL"))


def _implicit_hydrogens(atoms: Atoms, table: Table) -> int:
    """The bonds that plain C, N and O lack. A file that lists no bonds implies nothing."""
    bonded = np.zeros(len(atoms) + 1)
    for bond in table.bonds:
        *ends, kind = (count(word, "the bond table") for word in bond)
        if not all(0 < end <= len(atoms) for end in ends):
            raise InputError(CUT_OFF)
        bonded[ends] += BOND_ORDERS.get(kind, 1.0)
    return sum(
        max(0, int(table.valences.get(index, VALENCES.get(element, 0)) - bonded[index]))
        for index, element in enumerate(atoms.numbers, start=1)
        if table.bonds and not table.charges.get(index) and not table.radicals.get(index)
    )
