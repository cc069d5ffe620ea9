"""A cursor over the lines of the formats that Fortran reads record by record."""

from collections import deque

import numpy as np

from ksfem.atoms.readers.tables import CUT_OFF
from ksfem.errors import InputError
from ksfem.util.arrays import Floats
from ksfem.util.text import count, number, numbers


class LineReader:
    """Hands out the lines that are not blank, in order. Words after the wanted ones are comment."""

    def __init__(self, text: str) -> None:
        rows = enumerate(map(str.split, text.replace(",", " ").split("\n")), start=1)
        self._rows = deque((index, words) for index, words in rows if words)
        self.place = "line 1"

    def peek(self, ahead: int = 0) -> list[str]:
        """The words of a coming line, or none after the last."""
        return self._rows[ahead][1] if ahead < len(self._rows) else []

    def words(self, at_least: int = 1) -> list[str]:
        index, words = self._rows.popleft() if self._rows else (0, [])
        if not words:
            raise InputError(f"the data end early, after {self.place}. {CUT_OFF}")
        self.place = f"line {index}"
        if len(words) < at_least:
            raise InputError(f"{self.place} has {len(words)} values, not {at_least}. {CUT_OFF}")
        return words

    def numbers(self, size: int) -> list[float]:
        return [number(word, self.place) for word in self.words(size)[:size]]

    def counts(self, size: int) -> list[int]:
        return [count(word, self.place) for word in self.words(size)[:size]]

    def table(self, rows: int, columns: int) -> Floats:
        """The next `rows` lines as an array (columns, rows)."""
        start = self.place
        words = [word for _ in range(rows) for word in self.words(columns)[:columns]]
        values = numbers(" ".join(words), f"the table after {start}")
        return np.ascontiguousarray(values.reshape(rows, columns).T)
