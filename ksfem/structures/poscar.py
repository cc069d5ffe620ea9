"""VASP's POSCAR and CONTCAR, of versions 4 to 6.

ASE's reader is not used: it takes the flags f and .FALSE. for true, and knows no labels.
"""

import re
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from ksfem.errors import InputError
from ksfem.structures import constraints
from ksfem.structures.neighbour_images import independent
from ksfem.structures.snapshot import (
    Snapshot,
    atomic_number,
    check_atom_count,
    frame_index,
    required_atomic_number,
)
from ksfem.util.arrays import Floats
from ksfem.util.text import MEGABYTE, count, decode, flag, number, read_start, to_float

VECTOR = r"[ \t]*+[-+.\d][-+.\deEdD]*+(?:[ \t,]++[-+.\d][-+.\deEdD]*+){2}.*+\n"
COUNTS = r"[ \t]*+\d[ \t\d]*+(?:[!\#A-Za-z].*+)?\n"
# Up to the last atom; velocities may follow. VASP wraps the elements and counts after twenty.
POSCAR = re.compile(
    rf"""\A(?P<title>.*+\n)(?P<scale>[ \t]*+[-+.\d].*+\n)(?P<cell>(?:{VECTOR}){{3}})
    (?P<elements>(?:[ \t]*+[A-Z].*+\n)*+)(?P<counts>(?:{COUNTS})++)
    (?P<selective>[ \t]*+S.*+\n)?(?P<mode>[ \t]*+(?![^!\#\n]*=)(?:[A-Z].*+)?\n)
    (?P<atoms>(?:{VECTOR})++)""",
    re.IGNORECASE | re.VERBOSE,
)
POTCAR_LIMIT = 32 * MEGABYTE


def recognises(text: str) -> bool:
    return POSCAR.match(text + "\n") is not None


def read(text: str, frame: int | None, folder: Path) -> Snapshot:
    parts = POSCAR.match(text + "\n")
    assert parts is not None
    lines = (re.split("[!#A-Za-z]", line)[0] for line in parts["counts"].splitlines())
    counts = [count(word, "the line of counts") for line in lines for word in line.split()]
    check_atom_count(size := sum(counts))
    rows = [_words(line) for line in parts["atoms"].splitlines()]
    width = 6 if parts["selective"] else 3
    if len(rows) < size or any(len(row) < width for row in rows[:size]):
        raise InputError(
            f"the POSCAR announces {size} atoms of {width} fields each, but has fewer. "
            "Correct it, or copy it again if it is cut off."
        )
    if len(rows) > size:
        raise InputError(
            f"the POSCAR announces {size} atoms, but {len(rows)} follow. Correct the counts, or "
            "put a blank line before lines that are no atoms."
        )
    cell = _table([_words(line) for line in parts["cell"].splitlines()], "cell vector")
    scale = _scale(parts["scale"], cell)
    cartesian = parts["mode"].strip()[:1].upper() in ("C", "K")
    positions = _table(rows, "atom") @ (np.eye(3) if cartesian else cell)
    labels, notes = _words(parts["elements"]), []
    if not labels:
        labels, source = _unnamed(parts, counts, folder)
        notes.append(f"The POSCAR has no line of elements; from {source}: {' '.join(labels)}.")
    if len(labels) < len(counts):
        raise InputError(
            f"there are {len(counts)} counts for {len(labels)} elements. Correct them."
        )
    elements = np.repeat([_element(label) for label in labels[: len(counts)]], counts)
    atoms = Atoms(elements, positions * scale, cell=cell * scale, pbc=True)
    if parts["selective"]:
        free = [[flag(word, f"atom {i}") for word in row[3:6]] for i, row in enumerate(rows, 1)]
        atoms.set_constraint(constraints.from_flags(~np.array(free), along_cell=True))
    return Snapshot(atoms, frame_index(frame, 1), 1, notes=tuple(notes))


def _words(lines: str) -> list[str]:
    """Commas part the fields, unless they are decimal commas: 3,57, or 0,5 0,5 0,0."""
    text = re.sub("[!#].*", "", lines)
    with_commas = [word for word in text.split() if "," in word]
    if all(re.fullmatch(r"[-+]?\d*,\d+([eEdD][-+]?\d+)?", word) for word in with_commas):
        return text.replace(",", ".").split()
    return text.replace(",", " ").split()


def _table(rows: list[list[str]], name: str) -> Floats:
    if short := [i for i, row in enumerate(rows, 1) if len(row) < 3]:
        raise InputError(f"{name} {short[0]} has under three numbers. Put spaces between them.")
    return np.array([[number(x, f"{name} {i}") for x in row[:3]] for i, row in enumerate(rows, 1)])


def _scale(line: str, cell: Floats) -> Floats:
    """One factor, one for each of x, y and z, or minus the volume."""
    words = _words(line)[:3] or [""]
    words = words if len(words) == 3 and None not in map(to_float, words) else words[:1]
    scale = np.array([number(word, "the line of the scale") for word in words])
    if len(scale) == 1 and scale[0] < 0 and independent(cell):
        return np.cbrt(-scale / abs(np.linalg.det(cell)))
    if not (scale > 0).all():
        raise InputError("the scale is neither positive nor minus a cell's volume. Correct line 2.")
    return scale


def _element(label: str) -> int:
    """VASP 6 writes the potential's name and checksum, as in Na_pv/6a2f546d."""
    if re.match(r"H\d?\.\d", label):
        raise InputError(
            f"{label[:40]} is a hydrogen of fractional charge. Write H for a real one."
        )
    return required_atomic_number(re.split(r"[_/+-]", label)[0], "the line of elements")


def _unnamed(parts: re.Match[str], counts: list[int], folder: Path) -> tuple[list[str], str]:
    """VASP 4 has no line of elements: the POTCAR decides, or what people add by convention."""
    if (folder / "POTCAR").is_file():
        potentials = decode(read_start(folder / "POTCAR", POTCAR_LIMIT))
        if len(names := re.findall(r"TITEL *= *\S+ +(\S+)", potentials)) == len(counts):
            return names, "its POTCAR"
    lines, starts = parts["atoms"].splitlines(), np.cumsum([0, *counts[:-1]])
    ends = [re.findall(r"(?<![^\s!#])[A-Z]\w*", lines[i]) for i in starts]
    beside = [end[-1] for end in ends if len(end) in (1, 4) and atomic_number(end[-1])]
    if len(beside) == len(counts):
        return beside, "its atoms' lines"
    words = re.split(r"[^A-Za-z\d]+", parts["title"])
    formulas = [re.findall(r"([A-Z][a-z]*|[a-z]+)([1-9]\d*)?", word) for word in words]
    titled = [
        x for pairs in formulas if all(atomic_numbers.get(y) for y, _ in pairs) for x in pairs
    ]
    if len(titled) == len(counts):
        units = {size / int(index or 1) for size, (_, index) in zip(counts, titled, strict=True)}
        if len(units) == 1 or not any(index for _, index in titled):
            return [name for name, _ in titled], "its title"
    raise InputError(
        "the POSCAR names no elements, and its title does not list one for each count. Add a line "
        "of them above the counts."
    )
