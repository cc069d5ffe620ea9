"""The molecule of a Gaussian input: the first job's charge, multiplicity and coordinates.

ASE's reader is not used: it ignores `Units`, and refuses frozen atoms and most Z-matrices.
"""

import re
from itertools import takewhile

import numpy as np
from ase import Atoms

from ksfem.errors import InputError
from ksfem.structures import constraints, route
from ksfem.structures.snapshot import (
    Snapshot,
    check_atom_count,
    frame_index,
    required_atomic_number,
)
from ksfem.util.arrays import Floats
from ksfem.util.text import number, to_float

STATE = re.compile(r"([-+]?\d+)[ \t,/]+([-+]?\d+)(?:[ \t,/]+[-+]?\d+)*+[ \t,]*")
HEADING = re.compile(r"(variables|constants):?", re.I)
LAYERS = ("H", "M", "L")  # of ONIOM, after the coordinates

type Row = tuple[str, list[str]]  # the label, and the words after it


def recognises(text: str) -> bool:
    """A route, a title and a line with the charge and the multiplicity."""
    sections = _sections(text[:16384])
    return len(sections) > 2 and sections[0][0][0] == "#" and bool(STATE.fullmatch(sections[2][0]))


def read(text: str, frame: int | None) -> Snapshot:
    first_job, *others = re.split(r"(?im)^[ \t]*+--link1--", text)
    sections = _sections(first_job)
    start = next((i for i in (2, 1) if sections[i:] and STATE.fullmatch(sections[i][0])), None)
    if sections and re.search(r"geom\w*[ =(]+\S*(check|chk)", " ".join(sections[0]), re.I):
        raise InputError("this job takes its atoms from a checkpoint. Give its output file.")
    if start is None or sections[0][0][0] != "#" or len(sections[start]) < 2:
        raise InputError(
            "a Gaussian input needs a route that starts with #, a title, and the charge and "
            "multiplicity above the atoms, with blank lines between. Add what is missing."
        )
    keywords = route.parse(" ".join(sections[0]))
    state, *lines = sections[start]
    stop = next((i for i, line in enumerate(lines) if HEADING.fullmatch(line)), len(lines))
    check_atom_count(stop)
    units = keywords.get("units") or keywords.get("unit", "")
    variables = _variables([lines[stop:], *sections[start + 1 : start + 3]])
    rows = [_row(line, layered="oniom" in keywords) for line in lines[:stop]]
    atoms = _atoms(rows, variables, radians="rad" in units)
    unsupported = route.unsupported(keywords)
    if any(line.lower().startswith("constants") for line in lines[stop:]) and "opt" in keywords:
        unsupported.append("frozen internal coordinates (Constants)")
    charge, multiplicity = map(int, re.findall(r"[-+]?\d+", state)[:2])
    return Snapshot(
        atoms,
        frame_index(frame, 1),
        1,
        "bohr" if re.search(r"\b(au|bohr)", units) else "angstrom",
        charge,
        abs(multiplicity),
        notes=("The file has several jobs; using the first.",) if others else (),
        options=route.options(keywords),
        unsupported=tuple(unsupported),
    )


def _sections(text: str) -> list[list[str]]:
    """Runs of lines between blank ones, without comments and the % commands at the top."""
    sections: list[list[str]] = [[]]
    for line in text.split("\n"):
        content = line.partition("!")[0].strip()
        if not line.strip():
            sections.append([])
        elif content and not content.startswith("%"):
            sections[-1].append(content)
    return [section for section in sections if section]


def _variables(sections: list[list[str]]) -> dict[str, float]:
    """Of a Z-matrix. A scan gives its first value."""
    rows = (re.split(r"[\s=,]+", line.lower()) for section in sections for line in section)
    pairs = ((row[0], to_float(row[1])) for row in rows if len(row) > 1 and row[0][:1].isalpha())
    return {name: value for name, value in reversed(list(pairs)) if value is not None}


def _row(line: str, layered: bool) -> Row:
    """A label may have a type, a partial charge and parameters: C-CT--0.2(Iso=13,Fragment=1)."""
    before, _, rest = line.partition("(")
    parameters, _, after = rest.partition(")")
    if re.search(r"znuc", parameters, re.I):
        raise InputError(f"{line[:60]!r} sets a nuclear charge, which ksfem cannot. Remove it.")
    label, *words = re.sub(r"[,/]", " ", f"{before} {after}").split() or [""]
    element, _, kind = label.partition("-")
    if layered:
        words = list(takewhile(lambda word: word.upper() not in LAYERS, words))
    return "Bq" if kind.lower() == "bq" else element, words


def _atoms(rows: list[Row], variables: dict[str, float], radians: bool) -> Atoms:
    vectors = [words for label, words in rows if label.lower() == "tv"]
    rows = [row for row in rows if row[0].lower() != "tv"]
    if len(vectors) > 3 or any(len(words) not in (3, 4) for words in vectors):
        raise InputError("the Tv lines are not up to three Cartesian vectors. Correct them.")
    cell = np.zeros((3, 3))
    for vector, words in zip(cell, vectors, strict=False):
        vector[:] = [number(word, "Tv") for word in words[-3:]]
    positions, frozen = _positions(rows, variables, radians)
    # X marks a point that helps to build a Z-matrix; a ghost atom, Bq, is refused later.
    real = [i for i, (label, _) in enumerate(rows) if not re.fullmatch(r"[Xx]{1,2}\d*", label)]
    check_atom_count(len(real))
    elements = [required_atomic_number(rows[i][0], f"atom {i + 1}") for i in real]
    atoms = Atoms(elements, positions[real], cell=cell, pbc=cell.any(axis=1))
    atoms.set_constraint(constraints.from_flags([[frozen[i]] for i in real]))
    return atoms


def _positions(
    rows: list[Row], variables: dict[str, float], radians: bool
) -> tuple[Floats, list[bool]]:
    """Each row is Cartesian, with a freeze code or none, or a row of a Z-matrix."""
    positions, frozen = np.zeros((len(rows), 3)), []
    earlier: dict[str, int] = {}
    for index, (label, words) in enumerate(rows):
        place = f"atom {index + 1}"
        coded = len(words) in (1, 4) or len(words) >= 7
        code = words[0] if coded and re.fullmatch(r"0|-\d+", words[0]) else None
        words = words[code is not None :]
        if code not in (None, "0", "-1"):
            raise InputError(f"{place} is in the rigid fragment {code}. Write 0, or -1 to fix it.")
        frozen.append(code == "-1")
        if len(words) == 3:
            positions[index] = [_value(word, variables, place) for word in words]
        elif len(words) == 2 * min(index, 3) or (index > 2 and words[6:] == ["0"]):
            coarse_points = [earlier.get(word.lower(), -1) for word in words[:6:2]]
            if min(coarse_points, default=0) < 0 or len(set(coarse_points)) < len(coarse_points):
                raise InputError(f"{place} must refer to different atoms above it. Correct it.")
            values = np.array([_value(word, variables, place) for word in words[1:6:2]])
            values[1:] *= 1 if radians else np.pi / 180
            positions[index] = _placed(positions[coarse_points], values, place) if index else 0
        else:
            raise InputError(
                f"{place} has neither x, y and z, nor a bond, an angle and a dihedral angle. "
                "Correct it, or export Cartesian coordinates."
            )
        earlier[str(index + 1)] = index
        if not label.isdigit():
            earlier[label.lower()] = index
    return positions, frozen


def _value(word: str, variables: dict[str, float], place: str) -> float:
    name = word.lower().lstrip("+-")
    if name in variables:
        return -variables[name] if word[0] == "-" else variables[name]
    return number(word, place)


def _placed(coarse_points: Floats, values: Floats, place: str) -> Floats:
    """The point at a distance from the first anchor, an angle to the second, and a dihedral.

    Cartesian rows may come first, which ASE's `parse_zmatrix` would misplace.
    """
    if len(coarse_points) == 1:
        return coarse_points[0] + [0, 0, values[0]]
    distance, angle, dihedral = [*values, 0.0][:3]
    axis = coarse_points[1] - coarse_points[0]
    side = (
        coarse_points[2] - coarse_points[1]
        if len(coarse_points) == 3
        else np.eye(3)[abs(axis).argmin()]
    )
    normal = np.cross(axis, side)
    if not np.linalg.norm(normal) > 1e-9:
        if abs(np.sin(angle)) > 1e-9 or not axis.any():
            raise InputError(f"{place} refers to atoms on a line. Add a dummy atom, X, beside it.")
        return coarse_points[0] + distance * np.cos(angle) * axis / np.linalg.norm(axis)
    axis, normal = axis / np.linalg.norm(axis), normal / np.linalg.norm(normal)
    across = np.cos(dihedral) * np.cross(normal, axis) - np.sin(dihedral) * normal
    return coarse_points[0] + distance * (np.cos(angle) * axis + np.sin(angle) * across)
