"""The functions of a separable operator as the kernel takes them, stored only on their support."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import DTypeLike

from ksfem.basis.exchange import Exchange, summed
from ksfem.basis.space import SpectralSpace
from ksfem.kernels.native import c_type, kernel
from ksfem.linalg.blocks import BlockDiagonal
from ksfem.linalg.matrix import WIDTH, Matrix, group_count
from ksfem.linalg.orbitals import Orbitals, Pattern, make_pattern, runs
from ksfem.linalg.patch import Patch
from ksfem.linalg.products import gram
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
    """Stored in pieces, by element: a piece is one projector's Löwdin values on one block."""

    space: SpectralSpace
    blocks: BlockDiagonal  # which of all projectors are coupled; the same on every rank
    elements: Integers  # (n_pieces,)
    numbers: Integers  # (n_pieces,): the projector of each piece
    values: Floats  # the pieces end to end
    centres: Integers  # of each projector: a number for its atom, or -1 if it is not atom-centred
    _tables: dict[object, Any] = field(default_factory=dict, init=False)
    _overlaps: dict[object, Floats] = field(default_factory=dict, init=False)
    _rows: WeakKeyDictionary[Patch, Rows] = field(default_factory=WeakKeyDictionary, init=False)
    _sums: WeakKeyDictionary[Projectors, Projectors] = field(
        default_factory=WeakKeyDictionary, init=False
    )

    def __post_init__(self) -> None:
        comm = self.space.comm
        here = self.blocks.rows_of(np.unique(self.blocks.block_of[self.numbers]))
        shared = {
            rank: np.flatnonzero(np.isin(here, theirs))
            for rank, theirs in enumerate(comm.allgather(here))
            if rank != comm.rank
        }
        self._tables["numbering"] = len(here), np.searchsorted(here, self.numbers).astype(np.int32)
        self._tables["sharing"] = here, {r: s for r, s in shared.items() if len(s)}
        # Now, and not in `tables`: a rank that has no part in a sweep never asks for those.
        is_centred = self.centres >= 0
        self._tables["rms"] = is_centred * (self._rms_values() if is_centred.any() else 0.0)

    @staticmethod
    def from_functions(
        functions: Orbitals,
        tolerance: float,
        blocks: BlockDiagonal | None = None,
        centres: Integers | None = None,
    ) -> Projectors:
        """Keep each function on the blocks where its norm exceeds `tolerance` of the whole."""
        norms = np.zeros(functions.n_groups * WIDTH)
        norms[: functions.count] = functions.squares()
        limits = tolerance**2 * norms.reshape(-1, WIDTH)[functions.groups]
        kept, lanes = np.nonzero(functions.block_squares() > limits)
        sizes = functions.sizes[kept]
        values = functions.data[runs(functions.offsets[kept], sizes), np.repeat(lanes, sizes)]
        numbers, blocks = (
            functions.groups[kept] * WIDTH + lanes,
            blocks or BlockDiagonal.diagonal(functions.count),
        )
        centres = np.full(functions.count, -1) if centres is None else centres
        pieces = functions.elements[kept], numbers, values.astype(float, copy=False)
        return Projectors(functions.space, blocks, *pieces, centres)

    def __add__(self, other: Projectors) -> Projectors:
        """Both sets as one, cached while `other` lives: only couplings change between steps."""
        if other not in self._sums:
            elements = np.concatenate([self.elements, other.elements])
            numbers = np.concatenate([self.numbers, other.numbers + self.blocks.count])
            sizes, order = self.space.sizes[elements], np.argsort(elements, kind="stable")
            rows = runs((np.cumsum(sizes) - sizes)[order], sizes[order])
            values = np.concatenate([self.values, other.values])[rows]
            pieces = elements[order], numbers[order], values, np.r_[self.centres, other.centres]
            self._sums[other] = Projectors(self.space, self.blocks + other.blocks, *pieces)
        return self._sums[other]

    def reach(self, pattern: Pattern) -> Pattern:
        """The blocks of every projector that is coupled to one which a group overlaps."""
        shape = self.space.n_elements, len(self.blocks.sizes)
        pieces = make_pattern(self.elements, self.blocks.block_of[self.numbers], shape)
        return pieces @ self.space.comm.allreduce(pieces.T @ pattern).tocsr()

    def tables(self, dtype: DTypeLike, truncation: float = 0.0) -> tuple:
        """The pieces in this precision, in the bundles that kernels/bundles.c makes.

        An atom's projectors lose their smallest values, up to `truncation` of their norm. Their
        integrals fill every element that the atom's sphere touches, but are small outside it.
        """
        key = np.dtype(dtype), truncation
        if key not in self._tables:
            space, (count, ids) = self.space, self._tables["numbering"]
            limits = truncation * self._tables["rms"]
            pointers = np.searchsorted(self.elements, np.arange(space.n_elements + 1))
            starts, bundles = np.empty_like(pointers), np.zeros((len(ids) + 1, 5), dtype=np.int64)
            members, room = np.empty_like(ids), len(self.values)
            places, values = np.empty(room, dtype=np.int32), np.empty(room, dtype=dtype)
            kernel("bundles", REAL=c_type(dtype)).bundle(
                *(space.n_elements, space.sizes, pointers, ids, self.centres[self.numbers]),
                *(limits[self.numbers], self.values, starts, bundles, members, places, values),
            )
            ends = bundles[starts[-1]]  # the last entry marks them
            places.resize(ends[3], refcheck=False)
            values.resize(ends[4], refcheck=False)
            used = bundles[: starts[-1] + 1].copy(), members, places, values
            self._tables[key] = count, starts, *used
        return self._tables[key]

    def _rms_values(self) -> Floats:
        """Each projector's root mean square over its pieces. Collective."""
        sizes, count = self.space.sizes[self.elements], self.blocks.count
        squares = np.add.reduceat(np.square(self.values), np.cumsum(sizes) - sizes)
        sums = [np.bincount(self.numbers, each, count) for each in (squares, sizes)]
        squares, totals = summed(self.space.comm, np.array(sums))
        return np.sqrt(squares / np.maximum(totals, 1))

    def cleared_overlaps(self, patch: Patch, like: Floats) -> tuple[Floats, Rows]:
        """Room for ⟨β|x⟩, (n_slots × n_here, width), and its rows that this patch uses.

        Only those are set to zero, so that a sweep costs no more in a larger system.
        """
        size, key = len(patch.groups) * self._tables["numbering"][0], (like.dtype, like.shape[1])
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
        here, shared = self._tables["sharing"]
        return {
            rank: (np.array(patch.ranks[rank])[:, None] * len(here) + own).ravel()
            for rank, own in shared.items()
            if rank in patch.ranks
        }

    def _rows_of(self, patch: Patch) -> Rows:
        (count, local), here = self._tables["numbering"], self._tables["sharing"][0]
        elements, slots = patch.items[patch.items[:, 2] >= 0, :2].T.astype(np.int64)
        first, last = (np.searchsorted(self.elements, elements, side) for side in ("left", "right"))
        touched = np.repeat(slots * count, last - first) + local[runs(first, last - first)]
        touched = np.unique(np.concatenate([touched, *self._shared_rows(patch).values()]))
        numbers = here[touched % max(count, 1)]
        ids = self.blocks.block_of[numbers]
        firsts, index = np.unique(touched - (numbers - self.blocks.firsts[ids]), return_index=True)
        blocks = BlockDiagonal(self.blocks.sizes[ids[index]])
        rows = runs(firsts, blocks.sizes)
        used = slice(len(rows)) if len(rows) == count * len(patch.groups) else rows
        return Rows(used, rows // max(count, 1), blocks, self.blocks.entries_of(ids[index]))

    def functions(self, dtype: DTypeLike) -> Orbitals:
        """The projectors as a set of functions, which is cached."""
        key = "functions", np.dtype(dtype)
        if key not in self._tables:
            space, (groups, lanes) = self.space, np.divmod(self.numbers, WIDTH)
            shape = space.n_elements, group_count(self.blocks.count)
            pattern = make_pattern(self.elements, groups, shape)
            result = self._tables[key] = Orbitals.zeros(space, self.blocks.count, pattern, dtype)
            keys, sizes = result.elements * shape[1] + result.groups, space.sizes[self.elements]
            blocks = np.searchsorted(keys, self.elements * shape[1] + groups)
            result.data[runs(result.offsets[blocks], sizes), np.repeat(lanes, sizes)] = self.values
        return self._tables[key]

    @cached_property
    def gram(self) -> Matrix:
        """⟨β_p|β_q⟩."""
        return gram(self.functions(np.float32), exact=False)

    def times(self, entries: Floats, matrix: Matrix) -> Matrix:
        """A coupling times a matrix that has a row for each projector."""
        if self.blocks.is_diagonal:
            return matrix.scaled(entries, np.ones(matrix.shape[1]))
        comm = self.space.comm
        return Matrix.from_sparse(comm, self.blocks.matrix(entries * (comm.rank == 0))) @ matrix
