"""The functions of a separable operator as the kernel takes them, stored only on their support."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import DTypeLike

from ksfem.basis.exchange import Exchange, summed
from ksfem.basis.space import SpectralSpace
from ksfem.linalg.blocks import BlockDiagonal
from ksfem.linalg.matrix import WIDTH, Matrix, group_count, in_groups
from ksfem.linalg.orbitals import Orbitals, Pattern, make_pattern, runs
from ksfem.linalg.patch import Patch
from ksfem.operators.bundles import Bundles, Pieces, library
from ksfem.util.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of the kernel's overlaps that one patch uses. They hold whole blocks."""

    used: Integers | slice
    slots: Integers  # of each row
    blocks: BlockDiagonal  # of these rows alone
    entries: Integers  # where the entries of those blocks stand among all the projectors'


@dataclass(frozen=True, eq=False)
class Projectors:
    """Making a set is collective, and so are its products."""

    space: SpectralSpace
    blocks: BlockDiagonal  # which of all projectors are coupled; the same on every rank
    elements: Integers  # of each piece, ascending
    numbers: Integers  # and its projector
    here: Integers  # the projectors of every block that has a piece on this rank
    bundles: Bundles  # in double precision, and numbered by their place in `here`
    scales: Floats  # of all projectors: the root mean square of an atom's, and zero for others
    _shared: dict[int, Integers] = field(default_factory=dict, init=False)  # of `here`, by rank
    _tables: dict[object, Bundles] = field(default_factory=dict, init=False)
    _overlaps: dict[object, Floats] = field(default_factory=dict, init=False)
    _rows: WeakKeyDictionary[Patch, Rows] = field(default_factory=WeakKeyDictionary, init=False)
    _sums: WeakKeyDictionary[Projectors, Projectors] = field(
        default_factory=WeakKeyDictionary, init=False
    )

    def __post_init__(self) -> None:
        comm = self.space.comm
        for rank, theirs in enumerate(comm.allgather(self.here)):
            if rank != comm.rank and len(own := np.flatnonzero(np.isin(self.here, theirs))):
                self._shared[rank] = own

    @staticmethod
    def of(
        space: SpectralSpace,
        pieces: Pieces,
        blocks: BlockDiagonal,
        centres: Integers | None = None,
        scales: Floats | None = None,
    ) -> Projectors:
        """`centres` has a number for each projector's atom, if they are atom-centred."""
        elements, numbers = pieces[:2]
        here = blocks.rows_of(np.unique(blocks.block_of[numbers]))
        ids = np.searchsorted(here, numbers).astype(np.int32)
        centres = 0 * numbers if centres is None else centres[numbers]
        bundles = Bundles.of(pieces, space.sizes, ids, centres)
        scales = np.zeros(blocks.count) if scales is None else scales
        return Projectors(space, blocks, elements, numbers, here, bundles, scales)

    @staticmethod
    def from_functions(
        functions: Orbitals,
        tolerance: float,
        blocks: BlockDiagonal | None = None,
        centres: Integers | None = None,
    ) -> Projectors:
        """Keep each function on the blocks where its norm exceeds `tolerance` of the whole."""
        return Projectors.from_parts([functions], tolerance, blocks, centres)

    @staticmethod
    def from_parts(
        parts: Iterable[Orbitals],
        tolerance: float,
        blocks: BlockDiagonal | None = None,
        centres: Integers | None = None,
    ) -> Projectors:
        """The same for a few groups at a time, since as orbitals they take thrice the memory."""
        found, norms = [], np.zeros(1)
        for functions in parts:
            space, count, own = functions.space, functions.count, functions.squares()
            limits, norms = tolerance**2 * in_groups(own)[functions.groups], norms + own
            kept, lanes = np.nonzero(functions.block_squares() > limits)
            sizes = functions.sizes[kept]
            values = functions.data[runs(functions.offsets[kept], sizes), np.repeat(lanes, sizes)]
            found.append((functions.elements[kept], functions.groups[kept] * WIDTH + lanes, values))
            del functions
        elements, numbers, data = map(np.concatenate, zip(*found, strict=True))
        del found, values
        order, sizes = np.lexsort([numbers, elements]), space.sizes[elements]
        firsts, data = np.cumsum(sizes) - sizes, data.astype(float, copy=False)
        pieces = Pieces(elements[order], numbers[order], firsts[order], 1, data)
        totals = summed(space.comm, np.bincount(numbers, sizes, count))
        scales = None if centres is None else np.sqrt(norms / np.maximum(totals, 1))
        return Projectors.of(
            space, pieces, blocks or BlockDiagonal.diagonal(count), centres, scales
        )

    def __add__(self, other: Projectors) -> Projectors:
        """Both sets as one, cached while `other` lives: only couplings change between steps."""
        if other not in self._sums:
            elements, count = np.r_[self.elements, other.elements], self.blocks.count
            order = np.argsort(elements, kind="stable")
            later = other.bundles._replace(ids=other.bundles.ids + np.int32(len(self.here)))
            self._sums[other] = Projectors(
                self.space,
                self.blocks + other.blocks,
                elements[order],
                np.r_[self.numbers, other.numbers + count][order],
                np.r_[self.here, other.here + count],
                self.bundles.joined(later),
                np.r_[self.scales, other.scales],
            )
        return self._sums[other]

    def reach(self, pattern: Pattern) -> Pattern:
        """The blocks of every projector that is coupled to one which a group overlaps."""
        shape = self.space.n_elements, len(self.blocks.sizes)
        pieces = make_pattern(self.elements, self.blocks.block_of[self.numbers], shape)
        return pieces @ self.space.comm.allreduce(pieces.T @ pattern).tocsr()

    def tables(self, dtype: DTypeLike, truncation: float = 0.0) -> Bundles:
        """The bundles in this precision.

        An atom's projectors lose their smallest values, up to `truncation` of their norm. Their
        integrals fill every element that the atom's sphere touches, but are small outside it.
        """
        key = np.dtype(dtype), truncation
        if key not in self._tables:
            whole, limits = self.bundles, truncation * self.scales[self.here]
            self._tables[key] = whole.trimmed(limits, dtype) if truncation else whole.astype(dtype)
        return self._tables[key]

    def for_sweeps(self, dtype: DTypeLike, truncation: float = 0.0) -> tuple:
        """The arguments of operator.c: how many projectors are here, and their `tables`."""
        return len(self.here), *self.tables(dtype, truncation)

    def cleared_overlaps(self, patch: Patch, like: Floats) -> tuple[Floats, Rows]:
        """Room for ⟨β|x⟩, (n_slots × n_here, width), and its rows that this patch uses.

        Only those are set to zero, so that a sweep costs no more in a larger system.
        """
        size, key = len(patch.groups) * len(self.here), (like.dtype, like.shape[1])
        if len(self._overlaps.get(key, ())) < max(size, 1):
            self._overlaps[key] = np.empty((max(size, 1), like.shape[1]), dtype=like.dtype)
        if patch not in self._rows:
            self._rows[patch] = self._rows_of(patch)
        overlaps, rows = self._overlaps[key], self._rows[patch]
        overlaps[rows.used] = 0
        return overlaps, rows

    def complete(self, overlaps: Floats, patch: Patch) -> None:
        """Turn this rank's part of ⟨β|x⟩ into the whole."""
        Exchange(self.space.comm, self._shared_rows(patch)).add(overlaps)

    def _shared_rows(self, patch: Patch) -> dict[int, Integers]:
        return {
            rank: (np.array(patch.ranks[rank])[:, None] * len(self.here) + own).ravel()
            for rank, own in self._shared.items()
            if rank in patch.ranks
        }

    def _rows_of(self, patch: Patch) -> Rows:
        here, count = self.here, len(self.here)
        elements, slots = patch.items[patch.items[:, 2] >= 0, :2].T.astype(np.int64)
        first, last = (np.searchsorted(self.elements, elements, side) for side in ("left", "right"))
        ids = np.searchsorted(here, self.numbers[runs(first, last - first)])
        touched = np.repeat(slots * count, last - first) + ids
        touched = np.unique(np.concatenate([touched, *self._shared_rows(patch).values()]))
        numbers = here[touched % max(count, 1)]
        ids = self.blocks.block_of[numbers]
        firsts, index = np.unique(touched - (numbers - self.blocks.firsts[ids]), return_index=True)
        blocks = BlockDiagonal(self.blocks.sizes[ids[index]])
        rows = runs(firsts, blocks.sizes)
        used = slice(len(rows)) if len(rows) == count * len(patch.groups) else rows
        return Rows(used, rows // max(count, 1), blocks, self.blocks.entries_of(ids[index]))

    @cached_property
    def pattern(self) -> Pattern:
        """The blocks that the projectors would have as a set of orbitals."""
        shape = self.space.n_elements, group_count(self.blocks.count)
        return make_pattern(self.elements, self.numbers // WIDTH, shape)

    def project(self, x: Orbitals) -> Matrix:
        """⟨β|X⟩. Each element is summed in the precision of X."""
        pattern = (self.pattern.T @ x.pattern()).tocsr()
        pattern.sort_indices()
        pointers, columns = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32)
        data = np.zeros((len(columns), WIDTH, WIDTH))
        library(x.data.dtype).project(*self._with(x), pointers, columns, data)
        rows = np.repeat(np.arange(len(pointers) - 1), np.diff(pointers))
        return Matrix.assemble(self.space.comm, (self.blocks.count, x.count), rows, columns, data)

    def add_combination(self, x: Orbitals, matrix: Matrix) -> None:
        """X += β C, on the blocks that X has."""
        rows = matrix.fetch(self.here // WIDTH, x.groups)
        ones = np.ones(self.space.sizes.max(initial=0), x.data.dtype)
        given = rows.pointers, rows.columns, np.ascontiguousarray(rows.data), ones
        library(x.data.dtype).combine(*self._with(x), *given)

    def _with(self, x: Orbitals) -> tuple:
        return self.space.n_elements, self.here, *self.tables(x.data.dtype), *x.layout

    def functions(self, dtype: DTypeLike) -> Orbitals:
        """The projectors as a set of orbitals, which takes three times their memory."""
        result = Orbitals.zeros(self.space, self.blocks.count, self.pattern, dtype)
        self.add_combination(result, Matrix.from_diagonal(self.space.comm, np.ones(result.count)))
        return result

    @cached_property
    def gram(self) -> Matrix:
        """⟨β_p|β_q⟩."""
        return self.project(self.functions(np.float32))

    def times(self, entries: Floats, matrix: Matrix) -> Matrix:
        """A coupling times a matrix that has a row for each projector."""
        if self.blocks.is_diagonal:
            return matrix.scaled(entries, np.ones(matrix.shape[1]))
        comm = self.space.comm
        return Matrix.from_sparse(comm, self.blocks.matrix(entries * (comm.rank == 0))) @ matrix
