"""One geometry as a file gives it, and what all the structure readers share."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Real
from typing import Any

from ase import Atoms
from ase.cell import Cell
from ase.data import atomic_numbers, chemical_symbols

from ksfem.errors import InputError
from ksfem.util.arrays import Floats

ATOM_LIMIT = 100_000  # the largest runs have a few thousand
# An element with an optional tag, as in C12, H1a, Cl_2, O(3) or C_ring.
LABEL = re.compile(r"([A-Za-z]{1,2})(?:[-:#(]?\d\w*\)?'*|_\w*)?")
ALIASES = {"D": 1, "T": 1, "Xx": 0, "Bq": 0, "Du": 0, "Gh": 0, "Q": 0}  # isotopes, and dummies
FULL = 0.995  # an occupancy above it is a rounded 1
ISOTOPES = {"D": 2.01410178, "T": 3.01604928}  # dalton


@dataclass(frozen=True)
class Snapshot:
    """`atoms` holds the file's numbers, cell and constraints, in `unit` if the file says so."""

    atoms: Atoms
    index: int
    frames: int
    unit: str | None = "angstrom"
    charge: float | None = None
    multiplicity: float | None = None
    comment: str = ""
    notes: tuple[str, ...] = ()  # lines for the log
    options: Mapping[str, Any] = field(default_factory=dict)  # further keywords of a run
    unsupported: tuple[str, ...] = ()  # what the file states and ksfem cannot apply, in words
    omits_hydrogens: bool = False  # whether files of this format often do
    unchecked: str | None = (
        None  # ASE's name for the format, if ASE read it: the bonds must confirm the unit
    )
    partial: str | None = None  # a site that is partly occupied, in words
    cell_notes: tuple[str, ...] = ()  # lines for the log, if the cell is kept
    cell_fault: str | None = None  # a refusal, if the cell is kept


@lru_cache(maxsize=1024)
def atomic_number(label: str) -> int | None:
    """From a symbol in any case, a label or a number. Zero is a dummy atom; None is no atom."""
    if re.fullmatch(r"\d{1,3}(\.0*)?", label):
        return int(float(label)) if float(label) < len(chemical_symbols) else None
    found = LABEL.fullmatch(label)
    symbol = found[1].capitalize() if found else ""
    return atomic_numbers.get(symbol, ALIASES.get(symbol))


def required_atomic_number(label: str, place: str) -> int:
    number = atomic_number(label)
    if number is None:
        raise InputError(f"{place}: {label[:40]!r} is not an element. Write a symbol such as C.")
    return number


def keep_isotopes(atoms: Atoms, labels: list[str]) -> None:
    """Give the atoms that are labelled as deuterium or tritium their masses."""
    matches = (LABEL.fullmatch(label) for label in labels)
    masses = [ISOTOPES.get(found[1].capitalize()) if found else None for found in matches]
    if any(masses):
        atoms.set_masses(masses)  # ASE takes None for the element's own


def partly_occupied(sites: Iterable[tuple[str, object]]) -> str | None:
    """The first such site in words, from names and occupancies. Unknown ones count as full."""
    for name, share in sites:
        if isinstance(share, Real) and float(share) < FULL:
            return f"{name} has an occupancy of {share:g}"
    return None


def check_atom_count(atoms: int) -> None:
    if atoms == 0:
        raise InputError("the structure has no atoms. Give at least one.")
    if atoms > ATOM_LIMIT:
        raise InputError(
            f"the structure has {atoms:,} atoms, above the limit of {ATOM_LIMIT:,}. "
            "Cut out the part that you need."
        )


def frame_index(frame: int | None, frames: int) -> int:
    """Frames count from 0, or from -1 backwards, and the last is the default: all as in ASE."""
    if frames == 0:
        check_atom_count(0)
    if frame is not None and not -frames <= frame < frames:
        raise InputError(
            f"there is no frame {frame}: the file has {frames}. Give --frame 0 to {frames - 1}."
        )
    return (-1 if frame is None else frame) % frames


def cell_of(parameters: Floats, place: str) -> Cell:
    """From three lengths, and three angles in degrees."""
    try:
        if len(parameters) == 6 and (parameters > 0).all():
            return Cell.fromcellpar(parameters)
    except (AssertionError, RuntimeError, ValueError):
        pass  # ASE's ways to say that the angles do not close
    raise InputError(f"{place} is not the lengths and angles of a cell. Correct or remove it.")
