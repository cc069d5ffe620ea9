"""The ScaLAPACK that PETSc was built with, and its process grids.

It is called directly, because PETSc's and SLEPc's wrappers hold only double precision, and have
neither the triangular products nor the reduction that a filter in the orthonormal basis needs.
"""

from __future__ import annotations

import ctypes
import itertools
from dataclasses import dataclass
from functools import cache
from math import isqrt
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike
from petsc4py import PETSc

from ksfem.errors import InputError
from ksfem.util.arrays import Integers

# From here on no rank holds a whole matrix. By a count of operations, fewer ranks are faster with
# their own copies of the sparse matrices. Smaller matrices gain little (the suite `dense`).
LEAST_RANKS, LEAST_SIZE = 4, 1000
TILE = 64  # rows and columns; a whole number of groups
LEAST_TILES = 4  # of a matrix, for each row or column of its grid: more ranks would only wait
LONGEST_ARRAY = 2**31 - 1  # ScaLAPACK's lengths and indices are integers of 32 bits

ROUTINES = ("gemm", "potrf", "syevd", "syngst", "syrk", "tran", "trmm", "trsm")
_BLACS = ("Csys2blacs_handle", "Cfree_blacs_system_handle", "Cblacs_gridinit")


def is_many(ranks: int) -> bool:
    """Whether this many ranks use the algorithms that are made for a cluster."""
    return ranks >= LEAST_RANKS


def is_large(comm: MPI.Comm, size: int) -> bool:
    """Whether a matrix with this many rows stays distributed, and is never whole on a rank."""
    return is_many(comm.size) and size > LEAST_SIZE


@cache
def library() -> ctypes.CDLL | None:
    """The ScaLAPACK library, or None if this build of PETSc has none."""
    found = ctypes.CDLL(PETSc.__file__)  # its symbols include those of all that it links
    names = [*_BLACS, *(f"p{kind}{name}_" for kind in "sd" for name in ROUTINES)]
    return found if all(hasattr(found, name) for name in names) else None


def is_tiled(ranks: int, size: int) -> bool:
    """Whether a dense problem with so many rows goes to ScaLAPACK."""
    return is_many(ranks) and size > LEAST_SIZE and library() is not None


def grid_shape(ranks: int, size: int) -> tuple[int, int]:
    """The rows and columns of a nearly square process grid."""
    side = max(size // (LEAST_TILES * TILE), 1)
    rows = min(isqrt(ranks), side)
    return rows, min(ranks // rows, side)


def local_shape(ranks: int, size: int) -> tuple[int, int]:
    """The rows and columns of a square matrix on the first rank, which holds the most."""
    rows, columns = (
        size // (TILE * side) * TILE + min(size % (TILE * side), TILE)
        for side in grid_shape(ranks, size)
    )
    return rows, columns


def syevd_workspace(ranks: int, size: int) -> int:
    """What p?syevd asks of the first rank. No other array of any routine is as long."""
    rows, columns = local_shape(ranks, size)
    return max(1 + 6 * size + 2 * rows * columns, 3 * size + TILE * max(rows + 1, 3)) + 2 * size


def padded_workspace(asked: float, shape: tuple[int, ...]) -> int:
    """The workspace length for a routine whose query returned `asked`, at this local shape.

    The query's answer is rounded to the matrix's precision, and leaves out the back-transformation.
    """
    return int(1.001 * asked) + 2 * TILE * (sum(shape) + 2 * TILE)


def check_workspace(ranks: int, size: int) -> None:
    """Refuse a dense problem whose workspace ScaLAPACK cannot index. Its own query would wrap."""

    def fits(ranks: int) -> bool:
        whole_tiles = tuple(n + TILE for n in local_shape(ranks, size))
        return padded_workspace(syevd_workspace(ranks, size), whole_tiles) <= LONGEST_ARRAY

    if is_tiled(ranks, size) and not fits(ranks):
        raise InputError(
            f"a dense eigenproblem of {size:,} rows is too large for {ranks} ranks: the workspace "
            "of each would overflow ScaLAPACK's 32-bit integers. Run on "
            f"{next(filter(fits, itertools.count(ranks)))} ranks or more."
        )


@dataclass(frozen=True, eq=False)
class ProcessGrid:
    """A BLACS grid of the first ranks, row by row, for a block-cyclic distribution of tiles."""

    comm: MPI.Comm
    shape: tuple[int, int]
    context: int

    @staticmethod
    def of(comm: MPI.Comm, size: int) -> ProcessGrid | None:
        """The grid for this size of matrix; None if small, or without ScaLAPACK. Collective."""
        if not is_tiled(comm.size, size):
            return None
        check_workspace(comm.size, size)
        shape = grid_shape(comm.size, size)
        return ProcessGrid(comm, shape, _context(comm, shape))

    @property
    def has_this_rank(self) -> bool:
        """Whether this rank is in the grid; the few beyond it hold no tile."""
        return self.comm.rank < self.shape[0] * self.shape[1]

    def own(self, axis: int, count: int) -> Integers:
        """Which of so many rows or columns this rank holds."""
        place = divmod(self.comm.rank, self.shape[1])[axis] if self.has_this_rank else -1
        return np.flatnonzero(np.arange(count) // TILE % self.shape[axis] == place)

    def holders(self, rows: Integers, columns: Integers) -> Integers:
        """The rank that holds each of these entries."""
        return rows // TILE % self.shape[0] * self.shape[1] + columns // TILE % self.shape[1]

    def call(self, name: str, dtype: DTypeLike, *arguments: Any) -> None:
        """Call a routine, named without its prefix, as Fortran does. Collective on the grid."""
        if not self.has_this_rank:
            return
        kinds = {int: np.int32, float: dtype, str: "S1"}
        arrays = [np.asarray(value, kinds.get(type(value))) for value in arguments]
        lengths = [ctypes.c_size_t(1) for value in arguments if isinstance(value, str)]
        routine = getattr(library(), f"p{'s' if np.dtype(dtype) == np.float32 else 'd'}{name}_")
        routine(*(ctypes.c_void_p(array.ctypes.data) for array in arrays), *lengths)


_CONTEXTS: dict[tuple, int] = {}


def _context(comm: MPI.Comm, shape: tuple[int, int]) -> int:
    """BLACS makes its own communicators, so one context serves every mesh on the same ranks."""
    groups = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    key = shape, tuple(groups[0].Translate_ranks(None, groups[1]))
    for group in groups:
        group.Free()
    if key not in _CONTEXTS:
        blacs = library()
        assert blacs
        kind = ctypes.c_int if MPI._sizeof(comm) == ctypes.sizeof(ctypes.c_int) else ctypes.c_void_p
        system = blacs.Csys2blacs_handle(kind(comm.handle))
        context = ctypes.c_int(system)
        blacs.Cblacs_gridinit(ctypes.byref(context), b"R", *shape)
        blacs.Cfree_blacs_system_handle(system)
        _CONTEXTS[key] = context.value
    return _CONTEXTS[key]
