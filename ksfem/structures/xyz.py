"""XYZ and extended XYZ, as programs write them and as people type them.

ASE's reader is not used: it takes none of the typed forms, and is slow to import.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.units import fs

from ksfem.errors import InputError
from ksfem.structures import comment as comments
from ksfem.structures import constraints, stated
from ksfem.structures.snapshot import (
    Snapshot,
    atomic_number,
    check_atom_count,
    frame_index,
    keep_isotopes,
    required_atomic_number,
)
from ksfem.util.text import flag, number, to_float

COUNT = re.compile(r"(\d{1,15})(?:\s+atoms?)?[\s,;]*(?:[#!].*)?", re.I)
# ASE's name for each column that is kept, and its widths. The extended XYZ specification has
# `mass`, and `velo` in angstrom/fs; GPUMD has `vel`, in the same unit.
ARRAYS = {
    "initial_magmoms": ("initial_magmoms", (1, 3)),
    "initial_charges": ("initial_charges", (1,)),
    "momenta": ("momenta", (3,)),
    **dict.fromkeys(("mass", "masses"), ("masses", (1,))),
    **dict.fromkeys(("vel", "velo"), ("velocities", (3,))),
}


class Line(NamedTuple):
    number: int
    text: str

    @property
    def place(self) -> str:
        return f"line {self.number}"

    @property
    def words(self) -> list[str]:
        """Fields apart by spaces, semicolons or commas. Between such fields, 0,5 is 0.5."""
        text = self.text.partition("#")[0].partition("!")[0].replace(";", " ").replace('"', " ")
        words = text.split()
        if len(words) >= 4 and "." not in text and not any(word.endswith(",") for word in words):
            return [word.replace(",", ".") for word in words]
        return text.replace(",", " ").split()

    @property
    def is_atom(self) -> bool:
        words = self.words
        return len(words) >= 4 and atomic_number(words[0]) is not None and _numeric(words[1:]) >= 3

    @property
    def resembles_atom(self) -> bool:
        """True of a mistyped atom too, which must never be passed over as a comment."""
        label, *rest = self.words or [""]
        coordinates = sum(to_float(word) is not None for word in rest)
        if atomic_number(label) is not None and len(label) <= 2:
            return coordinates >= 2
        return coordinates >= 3 and to_float(label) is None and _numeric(rest) >= 3


class FrameText(NamedTuple):
    comment: str
    atoms: list[Line]


def recognises(text: str) -> bool:
    """Whether a file of any name starts as XYZ does."""
    start = _lines(text[:4096])[:3]
    counted = bool(start and COUNT.fullmatch(start[0].text))
    return any(line.is_atom and (counted or line.text[0].isalpha()) for line in start)


def read(text: str, frame: int | None) -> Snapshot:
    blocks = list(_blocks(_lines(text)))
    index = frame_index(frame, len(blocks))
    line, lines = blocks[index]
    check_atom_count(len(lines))
    comment = comments.parse(line)
    atoms = _atoms(lines, comments.columns(comment))
    if text.endswith(lines[-1].text):
        _check_last_number(lines)
    atoms.cell, atoms.pbc = comments.cell(comment)
    atoms.info = dict(comment.info)
    found = stated.of_atoms(atoms, index, len(blocks), comment.title)
    atoms.info = {}
    atoms.constraints += constraints.restored(comment.info.get(constraints.KEY), atoms)
    return replace(found, unit=comments.unit(comment), comment=line)


def _check_last_number(lines: list[Line]) -> None:
    """A file with no final line end may stop inside a number, which then lacks digits."""
    *others, last = [len(word.partition(".")[2]) for line in lines for word in line.words[-3:]]
    if len(set(others)) == 1 and last < others[0] and others[0] >= 3:
        raise InputError(
            f"{lines[-1].place} ends in a short number and no line end, as if the file were cut "
            "off. Copy it again, or end the line if it is whole."
        )


def _numeric(words: list[str]) -> int:
    """How many of the first words are numbers."""
    return next((i for i, word in enumerate(words) if to_float(word) is None), len(words))


def _lines(text: str) -> list[Line]:
    stripped = (line.strip(" \t\f\v,;") for line in text.split("\n"))
    return [Line(index, line) for index, line in enumerate(stripped, start=1) if line]


def _blocks(lines: list[Line]) -> Iterator[FrameText]:
    top = 0
    while top + 1 < len(lines) and lines[top].text[0] in "#!" and not lines[top + 1].resembles_atom:
        top += 1
    lines = lines[top:]
    if lines and not COUNT.fullmatch(lines[0].text):
        titled = not lines[0].resembles_atom
        yield FrameText(lines[0].text if titled else "", lines[titled:])
        return
    start = 0
    while start < len(lines) and (found := COUNT.fullmatch(lines[start].text)):
        size = int(found[1])
        check_atom_count(size)
        commented = _has_comment(lines[start : start + size + 2], size)
        first = start + 1 + commented
        atoms = lines[first : first + size]
        if len(atoms) < size or COUNT.fullmatch(atoms[-1].text):
            raise _miscounted(lines[start], "fewer")
        if first + size < len(lines) and lines[first + size].resembles_atom:
            raise _miscounted(lines[start], "more")
        yield FrameText(lines[start + 1].text if commented else "", atoms)
        start = first + size
    for line in lines[start:]:  # notes may follow the last frame, but atoms may not
        if line.resembles_atom:
            raise InputError(f"{line.place} is an atom outside any frame. Check the count lines.")


def _miscounted(count: Line, comparison: str) -> InputError:
    return InputError(
        f"{count.place} announces {count.text} atoms, but {comparison} follow. "
        "Correct the count, or copy the file again if it is cut off."
    )


def _has_comment(lines: list[Line], size: int) -> bool:
    """Whether the line after the count is the comment, which may be blank or left out."""
    if len(lines) < 2 or not lines[1].resembles_atom:
        return len(lines) >= 2
    if len(lines) < size + 2 or lines[1].number > lines[0].number + 1 or not lines[-1].is_atom:
        return False
    # A comment may be a row of numbers; but one laid out just like the next line is an atom.
    this, following = lines[1].words, lines[2].words or [""]
    alike = len(this) == len(following) and this[0].isdigit() == following[0].isdigit()
    return not (alike and lines[1].is_atom)


def _atoms(lines: list[Line], columns: dict[str, range]) -> Atoms:
    rows = [line.words for line in lines]
    if not columns:
        columns = _plain_columns(lines, rows)
    width = max(column.stop for column in columns.values())
    for line, row in zip(lines, rows, strict=True):
        if len(row) < width:
            raise InputError(
                f"{line.place} ({line.text[:60]!r}) has {len(row)} of {width} fields. "
                "Write each atom as: element x y z."
            )

    def table(name: str) -> list[list[float]]:
        pairs = zip(lines, rows, strict=True)
        return [[number(row[i], line.place) for i in columns[name]] for line, row in pairs]

    label = columns["species"].start
    pairs = zip(lines, rows, strict=True)
    atoms = Atoms([required_atomic_number(row[label], line.place) for line, row in pairs])
    atoms.positions = table("pos")
    keep_isotopes(atoms, [row[label] for row in rows])
    for name in (name for name in ARRAYS if name in columns):
        array, widths = ARRAYS[name]
        if len(columns[name]) not in widths:
            raise InputError(f"{name} has {len(columns[name])} columns. Give {widths[0]}.")
        values = np.array(table(name))
        if array != "velocities":
            atoms.set_array(array, values[:, 0] if len(columns[name]) == 1 else values)
        elif "momenta" not in columns:
            atoms.set_velocities(values / fs)
    if shares := columns.get("occupancy"):
        atoms.set_array("occupancy", np.array([to_float(row[shares.start]) or 0.0 for row in rows]))
    if mask := columns.get("move_mask"):
        if len(mask) not in (1, 3):
            raise InputError(f"move_mask has {len(mask)} columns. Give one, or one for each axis.")
        pairs = zip(lines, rows, strict=True)
        fixed = [[not flag(row[i], line.place) for i in mask] for line, row in pairs]
        atoms.set_constraint(constraints.from_flags(fixed))
    return atoms


def _plain_columns(lines: list[Line], rows: list[list[str]]) -> dict[str, range]:
    """Element, x, y, z. More columns may follow, unless they leave a doubt which is x."""
    sizes = [_numeric(row[1:]) for row in rows]
    first = 1
    if min(sizes) >= 3 and min(sizes) != max(sizes):
        raise InputError(
            f"{lines[sizes.index(max(sizes))].place} has more numbers than "
            f"{lines[sizes.index(min(sizes))].place}. Write each atom as: element x y z."
        )
    if min(sizes) > 3:
        if all(to_float(row[1]) == atomic_number(row[0]) for row in rows):
            first = 2  # GAMESS and others repeat the element as a number
        elif all("." not in row[1] for row in rows) and any("." in row[4] for row in rows):
            raise InputError(
                f"{lines[0].place}: the second column may be x or a flag. "
                "Write each atom as: element x y z."
            )
    return {"species": range(1), "pos": range(first, first + 3)}
