"""The values of projectors as the kernels take them, with no zeros: see kernels/bundles.h."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ksfem.kernels.native import Library, c_type, kernel
from ksfem.linalg.matrix import WIDTH
from ksfem.util.arrays import Floats, Integers


class Pieces(NamedTuple):
    """A piece is one projector's Löwdin values on one block. They are sorted by element."""

    elements: Integers
    numbers: Integers  # the projector of each
    firsts: Integers  # where its values begin in `data`
    stride: int
    data: Floats


class Bundles(NamedTuple):
    """The projectors of one atom that are nonzero on the same rows of a block, side by side."""

    starts: Integers  # (n_elements + 1,): each element's first bundle
    entries: Integers  # (n_bundles, 5)
    ids: Integers  # the projectors, in this rank's numbering
    places: Integers  # the rows within the block
    values: Floats

    @staticmethod
    def of(pieces: Pieces, sizes: Integers, ids: Integers, centres: Integers) -> Bundles:
        """`sizes` are the blocks'; `ids` and `centres` are the pieces'."""
        pointers = np.searchsorted(pieces.elements, np.arange(len(sizes) + 1))
        given = len(sizes), sizes, pointers, ids, centres, *pieces[2:]
        room = int(sizes[pieces.elements].sum())
        return _filled(library(float).bundle, given, len(sizes), len(ids), room, float)

    def trimmed(self, limits: Floats, dtype: DTypeLike) -> Bundles:
        """With only the rows where a projector exceeds its limit."""
        count, sizes = len(self.starts) - 1, (len(self.ids), len(self.values))
        return _filled(library(dtype).trim, (count, limits, *self), count, *sizes, dtype)

    def astype(self, dtype: DTypeLike) -> Bundles:
        """In this precision. All else is shared."""
        return self._replace(values=self.values.astype(dtype, copy=False))

    def joined(self, other: Bundles) -> Bundles:
        """Both as one."""
        shifts = np.array([0, 0, *map(len, self[2:])])
        entries = np.vstack([self.entries, other.entries + shifts])
        order = np.argsort(np.r_[self.elements, other.elements], kind="stable")
        arrays: list = [np.concatenate(pair) for pair in zip(self[2:], other[2:], strict=True)]
        return Bundles(self.starts + other.starts, entries[order], *arrays)

    @property
    def elements(self) -> Integers:
        """The element of each bundle."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


def library(dtype: DTypeLike) -> Library:
    """The kernels for bundles in this precision."""
    return kernel("bundles", REAL=c_type(dtype), W=WIDTH)


def _filled(
    fill: Callable[..., None], given: tuple, count: int, pieces: int, room: int, dtype: DTypeLike
) -> Bundles:
    """The bundles of `count` elements that a kernel writes. Room that is left over is freed."""
    starts, entries = np.empty(count + 1, np.int64), np.zeros((pieces + 1, 5), np.int64)
    arrays = np.empty(pieces, np.int32), np.empty(room, np.int32), np.empty(room, dtype)
    fill(*given, starts, entries, *arrays)
    for array, end in zip(arrays, entries[starts[-1], 2:], strict=True):
        array.resize(end, refcheck=False)
    return Bundles(starts, entries[: starts[-1]].copy(), *arrays)
