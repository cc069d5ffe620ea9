"""Turbomole's `coord`, which xtb uses too. ASE's reader knows neither its units nor its cell."""

import re
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr

from ksfem.errors import InputError
from ksfem.structures import constraints, stated
from ksfem.structures.snapshot import (
    Snapshot,
    cell_of,
    check_atom_count,
    frame_index,
    required_atomic_number,
)
from ksfem.util.arrays import Floats
from ksfem.util.text import count, number, numbers

FIRST_GROUP = re.compile(r"(?:\s|#.*+)*+\$")
COORD = re.compile(r"^[ \t]*+\$coord\b", re.M | re.I)
UNSUPPORTED = {
    **dict.fromkeys(("fix", "constrain"), "constraints"),
    "wall": "a confining potential",
    "point_charges": "point charges",
    "electrostatic": "an electric field",
    "soghf": "spin-orbit coupling",
    "cosmo": "the COSMO solvent",
    **dict.fromkeys(("disp", "olddisp", "disp4"), "a dispersion correction other than D3"),
}
# Turbomole's b-p has VWN for its local part, so it is not ksfem's bp86 and keeps its name.
FUNCTIONALS = {"s-vwn": "vwn", "pwlda": "pw92", "b-lyp": "blyp", "b3-lyp": "b3lyp"}
CELL_PARAMETERS = {1: [0], 2: [0, 1, 5], 3: [0, 1, 2, 3, 4, 5]}  # of a, b, c, alpha, beta, gamma

type Groups = dict[str, list[str]]  # the rest of the line with the name, and then the lines below


def recognises(text: str) -> bool:
    return FIRST_GROUP.match(text) is not None and COORD.search(text) is not None


def read(text: str, frame: int | None) -> Snapshot:
    groups = _groups(text)
    modifier, *lines = groups.get("coord", [""])
    if "file" in modifier:
        raise InputError(f"the coordinates are in another file ({modifier[:60]}). Give that one.")
    check_atom_count(len(lines))
    rows = [(f"atom {index}", line.split()) for index, line in enumerate(lines, start=1)]
    for place, row in rows:
        if len(row) < 4 or row[4:] not in ([], ["f"]):
            raise InputError(f"{place} is not written as: x y z element, and f if it is fixed.")
    positions = np.array([[number(word, place) for word in row[:3]] for place, row in rows])
    periodic = count(groups.get("periodic", ["0"])[0], "$periodic")
    cell = _cell(groups, periodic)
    if "frac" in modifier.split():
        if not periodic:
            raise InputError("$coord is fractional, but there is no cell. Add $periodic and $cell.")
        positions = positions @ np.vstack([cell[:periodic], Bohr * np.eye(3)[periodic:]])
    else:
        positions *= _unit(modifier, "$coord")
    elements = [required_atomic_number(row[3], place) for place, row in rows]
    atoms = Atoms(elements, positions, cell=cell, pbc=np.arange(3) < periodic)
    atoms.set_constraint(constraints.from_flags([[len(row) > 4] for _, row in rows]))
    unsupported = [f"{words} (${name})" for name, words in UNSUPPORTED.items() if name in groups]
    if any(re.match(r"\d+ +f ", line) for line in groups.get("intdef", [])):
        unsupported.append("frozen internal coordinates ($intdef)")
    unpaired = _stated(groups, "unpaired", "spin")
    return Snapshot(
        atoms,
        frame_index(frame, 1),
        1,
        charge=_stated(groups, "charge", "chrg"),
        multiplicity=None if unpaired is None else abs(unpaired) + 1,
        options=_options(groups),
        unsupported=tuple(unsupported),
    )


def _options(groups: Groups) -> dict[str, Any]:
    """Of a `control` file that holds its own coordinates."""
    options: dict[str, Any] = {"spin": True} if "uhf" in groups else {}
    if found := re.search(r"\bfunctional (\S+)", " ".join(groups.get("dft", []))):
        options |= stated.functional(FUNCTIONALS.get(found[1], found[1]))
    if "disp3" in groups:
        options["dispersion"] = "d3bj" if "bj" in groups["disp3"][0] else "d3zero"
    return options


def _groups(text: str) -> Groups:
    groups: Groups = {}
    lines: list[str] = []
    for line in text.lower().split("\n"):
        line = " ".join(line.partition("#")[0].split())
        if line.startswith("$"):
            name, _, rest = line[1:].partition(" ")
            if name == "end":
                return groups
            if name == "coord" and name in groups:
                raise InputError("there are two $coord groups. Remove one.")
            groups[name] = lines = [rest]
        elif line:
            lines.append(line)
    raise InputError("there is no $end line, as if the file were cut off. Add it if it is whole.")


def _unit(modifier: str, group: str) -> float:
    """In angstrom. Turbomole may write the number of atoms on the same line."""
    words = re.sub(r"natoms ?= ?\d+", "", modifier).strip()
    if words and not words.startswith(("ang", "bohr")):
        raise InputError(f"{group} has the unknown unit {words[:40]!r}. Write angs or bohr.")
    return 1.0 if words.startswith("ang") else Bohr


def _cell(groups: Groups, periodic: int) -> Floats:
    cell = np.zeros((3, 3))
    if not periodic:
        return cell
    name = "lattice" if "lattice" in groups else "cell"
    modifier, *lines = groups.get(name, [""])
    values = numbers(" ".join(lines), f"${name}")
    if periodic > 3 or len(values) != (
        periodic**2 if name == "lattice" else len(CELL_PARAMETERS[periodic])
    ):
        raise InputError(f"$periodic {periodic} has no $cell or $lattice that fits. Correct it.")
    if name == "lattice":
        cell[:periodic, :periodic] = values.reshape(periodic, periodic)
    else:
        parameters = np.array([1.0, 1.0, 1.0, 90.0, 90.0, 90.0])
        parameters[CELL_PARAMETERS[periodic]] = values
        cell[:periodic] = cell_of(parameters, "$cell")[:periodic]
    return cell * _unit(modifier, f"${name}")


def _stated(groups: Groups, key: str, xtb_group: str) -> float | None:
    found = re.search(rf"{key} ?= ?(\S+)", " ".join(groups.get("eht", [])))
    word = found[1] if found else groups.get(xtb_group, [""])[0]
    return number(word, key) if word else None
