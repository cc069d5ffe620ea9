"""PDB files as depositors and MD programs write them, one frame at a time for gemmi to read.

gemmi goes by column and checks no number, stops at the first END, and keeps one cell for all
models. So the frames are cut here, and their lines are checked and put in the standard form.
"""

import re
from dataclasses import replace
from itertools import pairwise

from ase.cell import Cell
from ase.data import chemical_symbols

from ksfem.errors import InputError
from ksfem.structures.macromolecules import crystal_cell, of_model
from ksfem.structures.snapshot import (
    Snapshot,
    check_atom_count,
    frame_index,
    required_atomic_number,
)
from ksfem.util.text import numbers, to_float

ATOM = re.compile(r"^[ \t]*+(?:ATOM  |HETATM).{24}(?:[-+ \d]{4}\.\d{3}){3}", re.M)
COORDINATE = re.compile(r" *[-+]?\d*\.\d+ *")
ELEMENT_AND_CHARGE = re.compile(r" *([A-Za-z]{1,2})? *(?:(\d?)([-+])(\d?)|0)? *")
CRYSTAL_COLUMNS = (6, 15, 24, 33, 40, 47, 54)
SPACE_GROUP = re.compile(r"(?<= )[PABCFIRH] ?[-\da-z].*?(?=  |$)")

type Lines = list[tuple[int, str]]  # with their numbers


def recognises(text: str) -> bool:
    return ATOM.search(text) is not None and "_atom_site." not in text  # which marks mmCIF


def read(text: str, frame: int | None) -> Snapshot:
    import gemmi

    frames, closed = _frames(text)
    index = frame_index(frame, len(frames))
    lines, records = frames[index]
    check_atom_count(len(lines))
    notes = [] if closed or index + 1 < len(frames) else [_unclosed(text, lines, len(frames))]
    crystal = records.get("CRYST1", "")
    cell = _cell(crystal)
    rows = ["CRYST1" + ("{:9.3f}" * 3 + "{:7.2f}" * 3).format(*cell.cellpar())] * bool(cell.rank)
    rows += [line for record, line in records.items() if record != "CRYST1"]
    rows += [_standard(serial, *line) for serial, line in enumerate(lines)]
    try:
        structure = gemmi.read_pdb_string("\n".join([*rows, ""]).encode("ascii", "replace"))
    except RuntimeError as error:
        raise InputError(f"this is not valid PDB ({error}). Correct it.") from None
    group = "".join(SPACE_GROUP.findall(crystal[6:66])[:1])
    structure.spacegroup_hm = re.sub(r"^P 1( 1)* ?$", "", group)  # Z may follow in free format
    for site in structure[0].all():  # force fields have residues of four letters
        site.residue.name = lines[site.atom.serial][1][17:21].strip()
    found = of_model(structure, structure[0], cell, blank=-1)
    return replace(found, index=index, frames=len(frames), notes=(*found.notes, *notes))


def _frames(text: str) -> tuple[list[tuple[Lines, dict[str, str]]], bool]:
    """Each model's or joined file's atoms with the cell in force, and whether the last one ends."""
    frames, records, closed = [], dict[str, str](), True
    lines: Lines = []
    for index, line in enumerate(map(str.lstrip, text.split("\n")), start=1):
        record = line[:6].upper()
        if record.startswith(("ATOM", "HETATM")):
            lines.append((index, line))
            closed = False
        elif record.startswith(("CRYST1", "SCALE", "MTRIX")):
            records = records | {line[:10] if record[0] == "M" else record: line}
        elif record.startswith(("END", "MODEL")) and record not in ("ENDROO", "ENDBRA") and lines:
            frames.append((lines, records))
            lines = []
        closed = closed or record.startswith(("END", "CONECT", "MASTER", "TER"))
    return [*frames, (lines, records)] if lines else frames, closed


def _unclosed(text: str, lines: Lines, frames: int) -> str:
    """A bare list of atoms often has no END, but an entry or a trajectory always has."""
    *others, last = (len(line.rstrip()) for _, line in lines)
    short = not text.endswith("\n") and last < min(others, default=0)
    if short or frames > 1 or re.search(r"^[ \t]*+(HEADER|MODEL)", text, re.M):
        raise InputError(
            f"the file stops at line {lines[-1][0]} with no END, so it is cut off. Copy it again, "
            "or add END if no atom is missing."
        )
    return f"The file has no END line. It lists {len(lines)} atoms."


def _standard(serial: int, index: int, line: str) -> str:
    """The line with its place as serial number, since gemmi sorts the atoms into residues."""
    fields = [line[30:38], line[38:46], line[46:54]]
    if len(line) < 54 or line[29] != " " or not all(map(COORDINATE.fullmatch, fields)):
        raise InputError(
            f"line {index} does not have x, y and z in columns 31 to 54, as PDB requires. "
            "Export the file again, or convert it to XYZ."
        )
    if line[16].isdigit() and (to_float(line[54:60]) or 0) >= 1:  # a name that has run over
        line = f"{line[:16]} {line[17:]}"
    # Old entries have a line number at the end, and AutoDock a partial charge and an atom type.
    start = 75 if line[74:77].lstrip(" ").isalpha() and line[74] == " " else 76
    found = None if "." in line[66:76] else ELEMENT_AND_CHARGE.fullmatch(line[start:80])
    element, before, sign, after = found.groups("") if found else ("",) * 4
    blank = element in ("", "EP")  # which OpenMM writes for a charge site
    number = 0 if blank else required_atomic_number(element, f"line {index}")
    if not blank and not number:
        raise InputError(f"line {index} has a dummy or ghost atom ({element}). Remove it.")
    segment = "" if "." in line[66:76] else line[72:75]
    charge = (before or after or "1") + sign if sign else ""
    record = "HETATM" if line[0] in "Hh" else "ATOM"
    return f"{record:6}{serial:5}{line[11:60]:61}{segment:4}{chemical_symbols[number]:>2}{charge}"


def _cell(record: str) -> Cell:
    if not record:
        return Cell.new()
    words = record[6:].split()[:6]
    if len(words) < 6 or any(to_float(word) is None for word in words):  # the fields touch
        words = [record[start:stop] for start, stop in pairwise(CRYSTAL_COLUMNS)]
    return crystal_cell(numbers(" ".join(words), "CRYST1"), "CRYST1")
