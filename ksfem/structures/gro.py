"""GROMACS coordinates. ASE's reader takes CL for carbon, and reads one frame and one precision."""

import re

import numpy as np
from ase.cell import Cell

from ksfem.errors import InputError
from ksfem.structures.names import named_atoms
from ksfem.structures.snapshot import Snapshot, check_atom_count, frame_index
from ksfem.util.text import count, number, numbers

NANOMETRE = 10.0  # angstrom
START = re.compile(r"\A.*\n[ \t]*\d+[ \t]*\n[ \d]{4}\d.{10}[ \d]{4}\d(?: *-?\d+\.\d+){3}")
BOX_ORDER = [0, 4, 8, 1, 2, 3, 5, 6, 7]  # where each number of the last line stands in the cell


def recognises(text: str) -> bool:
    return START.match(text[:4096]) is not None


def read(text: str, frame: int | None) -> Snapshot:
    lines = text.rstrip().split("\n")
    frames, start = [], 0
    while start < len(lines):
        if start + 1 < len(lines) and not lines[start].strip() and not _is_count(lines[start + 1]):
            start += 1  # a blank line that is not a title
            continue
        size = count("".join(lines[start + 1 : start + 2]).strip(), f"line {start + 2}")
        check_atom_count(size)
        if start + size + 2 >= len(lines):
            raise InputError(
                f"line {start + 2} announces {size} atoms and a box, but fewer lines follow. "
                "Correct the count, or copy the file again if it is cut off."
            )
        frames.append(range(start + 2, start + 2 + size))
        start += size + 3
    index = frame_index(frame, len(frames))
    rows = frames[index]
    atoms, notes = named_atoms(
        [lines[row][10:15].strip() for row in rows],
        [lines[row][5:10].strip() for row in rows],
        NANOMETRE * np.array([_position(lines[row], f"line {row + 1}") for row in rows]),
        _box(lines[rows.stop], f"line {rows.stop + 1}"),
    )
    return Snapshot(atoms, index, len(frames), notes=tuple(notes), omits_hydrogens=True)


def _is_count(line: str) -> bool:
    return line.strip().isdigit()


def _position(line: str, place: str) -> list[float]:
    """The three fields have one width, which is the distance between their decimal points."""
    first = line.find(".", 20)
    width = line.find(".", first + 1) - first
    if first != 24 or width < 6 or len(line) < 20 + 3 * width or line[first + 2 * width] != ".":
        raise InputError(
            f"{place} does not have x, y and z in fixed columns from 21 on, as GRO requires. "
            "Export the file again, or convert it to XYZ."
        )
    return [number(line[20 + i * width : 20 + (i + 1) * width], place) for i in range(3)]


def _box(line: str, place: str) -> Cell:
    values, cell = numbers(line, f"the box on {place}"), np.zeros(9)
    if len(values) not in (3, 9):
        raise InputError(f"the box on {place} has {len(values)} numbers. Give three or nine.")
    cell[BOX_ORDER[: len(values)]] = NANOMETRE * values
    return Cell(cell.reshape(3, 3))
