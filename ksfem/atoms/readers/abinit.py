"""The three header lines that all of ABINIT's formats share."""

import re
from dataclasses import dataclass

from ksfem.atoms.readers import tables
from ksfem.atoms.readers.functionals import from_abinit
from ksfem.atoms.readers.records import LineReader
from ksfem.util.text import count, number, to_float


@dataclass(frozen=True)
class Header:
    symbol: str
    valence: float
    functional: str | None
    lmax: int
    local: int
    points: int


def _first_rows(text: str) -> list[list[str]]:
    """The two lines after the title, which may be blank."""
    lines = [line.replace(",", " ").split() for line in text[:4096].split("\n")]
    rows = [row for row in lines if row]
    for start in (1, 0):
        pair = rows[start : start + 2]
        if [len(row) >= size for row, size in zip(pair, (3, 5), strict=False)] != [True, True]:
            continue
        charges = all(to_float(word) is not None for word in pair[0][:3])
        if charges and all(re.fullmatch(r"-?\d{1,9}", word) for word in pair[1][:5]):
            return pair
    return []


def format_code(text: str) -> int | None:
    """`pspcod`, or None if this is not one of ABINIT's files."""
    rows = _first_rows(text)
    return int(rows[1][0]) if rows else None


def elements(text: str) -> list[str]:
    return [tables.element(str(count(_first_rows(text)[0][0], "zatom")))]


def read_header(text: str) -> tuple[Header, LineReader]:
    """The header, and a cursor at the line after it."""
    charges, codes = _first_rows(text)
    lines = LineReader(text)
    while lines.words() != codes:
        pass
    lmax, local, points = (count(word, lines.place) for word in codes[2:5])
    valence, functional = number(charges[1], "zion"), from_abinit(int(codes[1]))
    return Header(elements(text)[0], valence, functional, lmax, local, points), lines
