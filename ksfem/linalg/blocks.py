"""The pattern of a matrix with square blocks along its diagonal, such as one for each atom."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from ksfem.linalg.orbitals import runs
from ksfem.util.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class BlockDiagonal:
    """Such a matrix is one flat array of entries: block after block, and each row by row."""

    sizes: Integers

    @staticmethod
    def diagonal(count: int) -> "BlockDiagonal":
        """The pattern of a diagonal matrix."""
        return BlockDiagonal(np.ones(count, dtype=np.int64))

    def __add__(self, other: "BlockDiagonal") -> "BlockDiagonal":
        return BlockDiagonal(np.concatenate([self.sizes, other.sizes]))

    @cached_property
    def count(self) -> int:
        """The number of rows."""
        return int(self.sizes.sum())

    @property
    def is_diagonal(self) -> bool:
        """Whether every block is one entry."""
        return len(self.sizes) == self.count

    @cached_property
    def firsts(self) -> Integers:
        """Each block's first row."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def first_entries(self) -> Integers:
        """The place of each block's first entry."""
        return np.cumsum(self.sizes**2) - self.sizes**2

    @cached_property
    def block_of(self) -> Integers:
        """The block of each row."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def rows(self) -> Integers:
        """The row of each entry."""
        return np.repeat(np.arange(self.count), self.sizes[self.block_of])

    @cached_property
    def columns(self) -> Integers:
        """The column of each entry."""
        return runs(self.firsts[self.block_of], self.sizes[self.block_of])

    @property
    def identity(self) -> Floats:
        """The entries of the unit matrix."""
        return (self.rows == self.columns).astype(float)

    def rows_of(self, blocks: Integers) -> Integers:
        """The rows of these blocks, end to end."""
        return runs(self.firsts[blocks], self.sizes[blocks])

    def entries_of(self, blocks: Integers) -> Integers:
        """The places of these blocks' entries, end to end."""
        return runs(self.first_entries[blocks], self.sizes[blocks] ** 2)

    def matrix(self, entries: Floats) -> scipy.sparse.csr_array:
        """The SciPy matrix with these entries."""
        pointers = np.r_[0, np.cumsum(self.sizes[self.block_of])]
        return scipy.sparse.csr_array((entries, self.columns, pointers), (self.count,) * 2)

    def transformed(self, entries: Floats, by: scipy.sparse.sparray) -> Floats:
        """T A Tᵀ for each row of entries, with a T that takes blocks to blocks."""
        return np.array([(by @ self.matrix(a) @ by.T)[self.rows, self.columns] for a in entries])

    def times(self, entries: Floats, values: np.ndarray) -> np.ndarray:
        """The matrix times (count, n) values, in their precision."""
        entries = entries.astype(values.real.dtype, copy=False)
        return entries[:, None] * values if self.is_diagonal else self.matrix(entries) @ values
