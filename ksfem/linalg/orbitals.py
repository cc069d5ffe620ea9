"""The storage for sets of functions: blocks of one element's dofs by one group of functions.

A block is dense or absent, and an absent block means zeros. With every block present this is
the dense matrix of the cubic solver. Values are in the Löwdin basis: √mass times nodal values.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from ksfem.basis.exchange import summed
from ksfem.basis.space import SpectralSpace
from ksfem.kernels.native import Library, c_type, kernel
from ksfem.linalg.matrix import WIDTH, group_count, in_groups
from ksfem.util.arrays import Floats, Integers, Mask
from ksfem.util.memory import release

CONSUMED_PARTS = 16

type Pattern = scipy.sparse.csr_array  # (n_elements, n_groups) of bool: the present blocks


def aligned_zeros(rows: int, dtype: DTypeLike, width: int = WIDTH) -> Floats:
    """(rows, width), starting on a cache line: NumPy alone would split every row over two."""
    size = rows * width * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, dtype=np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(rows, width)


def runs(starts: Integers, sizes: Integers) -> Integers:
    """The concatenated ranges start..start + size."""
    ends = np.cumsum(sizes)
    return np.repeat(starts - ends + sizes, sizes) + np.arange(sizes.sum())


def make_pattern(elements: Integers, groups: Integers, shape: tuple[int, int]) -> Pattern:
    """The pattern with these blocks, which may repeat."""
    return scipy.sparse.csr_array(
        (np.ones(len(elements), dtype=bool), (elements, groups)), shape=shape
    )


@dataclass(frozen=True, eq=False)
class Orbitals:
    """`count` functions on this rank's elements. Blocks are sorted by element and then by group."""

    space: SpectralSpace
    count: int
    pointers: Integers  # (n_elements + 1,): each element's first block
    groups: Integers  # (n_blocks,), int32
    offsets: Integers  # (n_blocks + 1,): each block's first row
    data: Floats  # (rows, WIDTH)

    @staticmethod
    def zeros(
        space: SpectralSpace, count: int, pattern: Pattern | None, dtype: DTypeLike
    ) -> Orbitals:
        """Zeros on `pattern`, or on every block."""
        return Orbitals.laid_out(space, count, pattern, lambda rows: aligned_zeros(rows, dtype))

    @staticmethod
    def laid_out(
        space: SpectralSpace, count: int, pattern: Pattern | None, room: Callable[[int], Floats]
    ) -> Orbitals:
        """Orbitals in the memory that `room` returns for a number of rows. It is not cleared."""
        if pattern is None:
            pattern = scipy.sparse.csr_array(np.ones((space.n_elements, group_count(count)), bool))
        pattern.sum_duplicates()
        pointers = pattern.indptr.astype(np.int64)
        offsets = np.concatenate([[0], np.cumsum(np.repeat(space.sizes, np.diff(pointers)))])
        data = room(offsets[-1])
        return Orbitals(space, count, pointers, pattern.indices.astype(np.int32), offsets, data)

    @staticmethod
    def from_array(
        space: SpectralSpace, values: Floats, dtype: DTypeLike | None = None
    ) -> Orbitals:
        """From (space.size, count) Löwdin coefficients."""
        orbitals = Orbitals.zeros(space, values.shape[1], None, dtype or values.dtype)
        for group in range(orbitals.n_groups):
            part = values[:, group * WIDTH : (group + 1) * WIDTH]
            orbitals.data[orbitals.rows_of(group)[0], : part.shape[1]] = part
        return orbitals

    @staticmethod
    def stacked(parts: list[Orbitals]) -> Orbitals:
        """Join parts on successive ranges of elements. Empties the list, to free each in turn."""
        pattern = sum((part.pattern() for part in parts[1:]), parts[0].pattern())
        whole = Orbitals.zeros(parts[0].space, parts[0].count, pattern, parts[0].data.dtype)
        end = len(whole.data)
        while parts:
            data = parts.pop().data
            whole.data[end - len(data) : end] = data
            end -= len(data)
        return whole

    def to_array(self) -> Floats:
        """(space.size, count) Löwdin coefficients, absent blocks included."""
        values = np.zeros((self.space.size, self.n_groups, WIDTH))
        for group in range(self.n_groups):
            rows, dofs = self.rows_of(group)
            values[dofs, group] = self.data[rows]
        return values.reshape(self.space.size, -1)[:, : self.count]

    def nodal_values(self, function: int) -> Floats:
        """One function's values at this rank's degrees of freedom."""
        rows, dofs = self.rows_of(function // WIDTH)
        values = np.zeros(self.space.size)
        values[dofs] = self.data[rows, function % WIDTH]
        return values / np.sqrt(self.space.mass)

    def rows_of(self, group: int) -> tuple[Integers, Integers]:
        """The rows of `data` that hold a group, and the dof of each."""
        blocks = self.blocks_of(group)
        sizes = self.sizes[blocks]
        return runs(self.offsets[blocks], sizes), runs(
            self.space.starts[self.elements[blocks]], sizes
        )

    def blocks_of(self, group: int) -> Integers:
        """The blocks of one group, by ascending element."""
        order, pointers = self._by_group
        return order[pointers[group] : pointers[group + 1]]

    @cached_property
    def _by_group(self) -> tuple[Integers, Integers]:
        order = np.argsort(self.groups, kind="stable")
        return order, np.searchsorted(self.groups[order], np.arange(self.n_groups + 1))

    @property
    def n_groups(self) -> int:
        """How many groups there are, on all ranks."""
        return group_count(self.count)

    @cached_property
    def elements(self) -> Integers:
        """The element of each block."""
        return np.repeat(np.arange(self.space.n_elements), np.diff(self.pointers))

    @cached_property
    def sizes(self) -> Integers:
        """The rows of each block."""
        return np.diff(self.offsets)

    @property
    def layout(self) -> tuple[Integers, Integers, Integers, Floats]:
        """The four arrays, as the kernels take them."""
        return self.pointers, self.groups, self.offsets, self.data

    def library(self, arithmetic: DTypeLike | None = None) -> Library:
        """The block kernels for this storage."""
        stored = self.data.dtype
        return kernel("blocks", REAL=c_type(stored), ACC=c_type(arithmetic or stored), W=WIDTH)

    def pattern(self, values: Floats | Mask | None = None) -> Pattern:
        """The present blocks; or a value for each, without the zeros."""
        data = np.ones(len(self.groups), dtype=bool) if values is None else values
        shape = (self.space.n_elements, self.n_groups)
        pattern = scipy.sparse.csr_array((data, self.groups, self.pointers), shape, copy=True)
        pattern.eliminate_zeros()
        return pattern

    @property
    def functions_per_cell(self) -> float:
        """Stored values, padding included, per degree of freedom."""
        return float(self.space.comm.allreduce(self.data.size) / self.space.n_global)

    @property
    def megabytes(self) -> float:
        """The memory of the values on all ranks. Collective."""
        return float(self.space.comm.allreduce(self.data.nbytes) / 2**20)

    def truncated_groups(self) -> Mask:
        """(n_groups,): whether any rank lacks a block of the group."""
        rows = np.bincount(self.groups, self.sizes, self.n_groups)
        return summed(self.space.comm, rows) < self.space.n_global

    def block_squares(self, weights: Floats | None = None) -> Floats:
        """(n_blocks, WIDTH): ∫ weights φ² over each block."""
        squares = np.empty((len(self.groups), WIDTH))
        dofs = self.space.starts[self.elements]
        self.library().squares(len(squares), self.offsets, self.data, dofs, weights, squares)
        return squares

    def squares(self, weights: Floats | None = None) -> Floats:
        """(count,): ∫ weights φ²."""
        totals = np.zeros((self.n_groups, WIDTH))
        np.add.at(totals, self.groups, self.block_squares(weights))
        return summed(self.space.comm, totals).ravel()[: self.count]

    def block_norms(self, weights: Floats | None = None) -> Floats:
        """The largest 2-norm of a function on each block."""
        return np.sqrt(self.block_squares(weights).max(axis=1, initial=0.0))

    def scale(self, factors: Floats) -> None:
        """Multiply each function by its factor, in place."""
        table = in_groups(factors).astype(self.data.dtype)
        copy = self.offsets, self.data
        slots = self.groups.astype(np.int64)
        self.library().store(len(slots), self.sizes, *copy, *copy, slots, table, 0)

    def on(
        self,
        pattern: Pattern | None,
        count: int = 0,
        dtype: DTypeLike | None = None,
        consume: bool = False,
    ) -> Orbitals:
        """A copy on another pattern, perhaps with room for more functions.

        With `consume` this object is invalidated, and its memory is freed as the copy grows.
        """
        other = Orbitals.zeros(self.space, count or self.count, pattern, dtype or self.data.dtype)
        old, new = (part.elements * other.n_groups + part.groups for part in (self, other))
        blocks = np.array(np.intersect1d(old, new, assume_unique=True, return_indices=True)[1:])
        for here, there in np.array_split(blocks, CONSUMED_PARTS if consume else 1, axis=1):
            self.library(other.data.dtype).load(
                *(len(here), self.sizes[here], self.offsets[here], self.data),
                *(other.offsets[there], other.data, None, None),
            )
            if consume and len(here):
                release(self.data[: self.offsets[here[-1] + 1]])
        return other

    def truncated(self, tolerance: float, weights: Floats | None = None) -> Orbitals:
        """`compacted` to the blocks on which a function's norm reaches `tolerance`."""
        return self.compacted(self.block_norms(weights) >= tolerance) if tolerance else self

    def compacted(self, keep: Mask) -> Orbitals:
        """Only these blocks. The result takes over the memory, which invalidates this object."""
        if keep.all():
            return self
        sizes = self.sizes[keep]
        offsets = np.concatenate([[0], np.cumsum(sizes)])
        old = self.offsets[:-1][keep]
        self.library().load(len(sizes), sizes, old, self.data, offsets, self.data, None, None)
        release(self.data[offsets[-1] :])
        pointers = np.concatenate([[0], np.cumsum(keep)])[self.pointers]
        data = self.data[: offsets[-1]]
        return replace(
            self, pointers=pointers, groups=self.groups[keep], offsets=offsets, data=data
        )
