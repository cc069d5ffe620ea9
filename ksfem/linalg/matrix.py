"""N×N matrices, in the same blocks as the orbitals and distributed to ranks by rows of blocks.

A block is dense or absent, so one type serves every fill, and a product runs on the kernel that
multiplies orbitals. `ksfem.operators.petsc` converts to and from `PETSc.Mat`.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import scipy.sparse
from mpi4py import MPI

from ksfem.basis.exchange import summed
from ksfem.kernels.native import kernel
from ksfem.linalg.scalapack import is_large
from ksfem.util.arrays import Floats, Integers, Mask
from ksfem.util.parallel import all_to_all, with_neighbours

WIDTH = 16  # functions in a group: one AVX-512 register, or one cache line, of float32
PANEL = 2**13  # blocks, 16 MB: as much of a large matrix as a rank fetches or sums at once

type Blocks = tuple[Integers, Integers, Floats]  # rows, columns and data


def group_count(functions: int) -> int:
    """The groups that hold this many functions; the last is padded with zeros."""
    return -(-functions // WIDTH)


def owners(n_groups: int, comm: MPI.Comm) -> Integers:
    """The rank that holds each row of blocks."""
    return np.arange(n_groups) * comm.size // max(n_groups, 1)


@dataclass(frozen=True, eq=False)
class Matrix:
    """This rank's blocks, sorted by row and then by column. Vectors are whole on every rank."""

    comm: MPI.Comm
    shape: tuple[int, int]
    rows: Integers  # (n_blocks,), in groups
    columns: Integers  # (n_blocks,), int32
    data: Floats  # (n_blocks, WIDTH, WIDTH)

    @staticmethod
    def assemble(
        comm: MPI.Comm, shape: tuple[int, int], rows: Integers, columns: Integers, data: Floats
    ) -> Matrix:
        """Send blocks to the ranks that own their rows, and add those that coincide."""
        target = owners(group_count(shape[0]), comm)[rows]
        return _sum_duplicates(comm, shape, *redistribute(comm, target, (rows, columns, data)))

    @staticmethod
    def from_sparse(comm: MPI.Comm, part: scipy.sparse.sparray) -> Matrix:
        """The sum of every rank's SciPy matrix."""
        entries = scipy.sparse.coo_array(part)
        padded = [group_count(n) * WIDTH for n in part.shape]
        blocks = scipy.sparse.csr_array((entries.data, entries.coords), shape=padded)
        blocks = blocks.tobsr((WIDTH, WIDTH))
        rows = np.repeat(np.arange(len(blocks.indptr) - 1), np.diff(blocks.indptr))
        return Matrix.assemble(comm, part.shape, rows, blocks.indices, blocks.data.astype(float))

    @staticmethod
    def from_dense(comm: MPI.Comm, dense: Floats) -> Matrix:
        """A matrix that every rank holds whole."""
        n_rows, n_columns = (group_count(n) for n in dense.shape)
        padded = np.zeros((n_rows * WIDTH, n_columns * WIDTH))
        padded[: len(dense), : dense.shape[1]] = dense
        blocks = padded.reshape(n_rows, WIDTH, n_columns, WIDTH).swapaxes(1, 2)
        mine = owners(n_rows, comm) == comm.rank
        rows, columns = np.nonzero(blocks.any(axis=(2, 3)) & mine[:, None])
        shape = (dense.shape[0], dense.shape[1])
        return Matrix(comm, shape, rows, columns.astype(np.int32), blocks[rows, columns].copy())

    @staticmethod
    def from_diagonal(comm: MPI.Comm, values: Floats) -> Matrix:
        """diag(values)."""
        mine = np.flatnonzero(owners(group_count(len(values)), comm) == comm.rank)
        data = in_groups(values)[mine, :, None] * np.eye(WIDTH)
        return Matrix(comm, (len(values), len(values)), mine, mine.astype(np.int32), data)

    def identity(self) -> Matrix:
        """The identity with as many rows."""
        return Matrix.from_diagonal(self.comm, np.ones(self.shape[0]))

    @cached_property
    def pointers(self) -> Integers:
        """Where each row of blocks starts."""
        return np.searchsorted(self.rows, np.arange(group_count(self.shape[0]) + 1))

    @property
    def keys(self) -> Integers:
        """One ascending number for each block's place."""
        return self.rows * group_count(self.shape[1]) + self.columns

    def pattern(self, values: Floats | None = None) -> scipy.sparse.csr_array:
        """This rank's blocks as a SciPy matrix with one entry each."""
        data = np.ones(len(self.rows), dtype=bool) if values is None else values
        shape = tuple(group_count(n) for n in self.shape)
        return scipy.sparse.csr_array((data, self.columns, self.pointers), shape=shape)

    def block_norms(self) -> Floats:
        """The Frobenius norm of each of this rank's blocks."""
        return np.sqrt(np.einsum("bij,bij->b", self.data, self.data))

    def select(self, keep: Mask) -> Matrix:
        """Only these of this rank's blocks."""
        return Matrix(self.comm, self.shape, self.rows[keep], self.columns[keep], self.data[keep])

    def pruned(self, tolerance: float) -> Matrix:
        """Without the blocks whose norm is below `tolerance`."""
        keep = self.block_norms() > tolerance
        return self if keep.all() else self.select(keep)

    def leading(self, count: int) -> Matrix:
        """The first columns, or all if there are fewer."""
        count = min(count, self.shape[1])
        kept = replace(self.select(self.columns < group_count(count)), shape=(self.shape[0], count))
        kept.data[kept.columns == count // WIDTH, :, count % WIDTH :] = 0
        return kept

    def fetch(self, groups: Integers, columns: Integers | None = None) -> Matrix:
        """These rows of blocks, from the ranks that own them; at least in these `columns`."""
        comm = self.comm
        if comm.size == 1:
            return self
        wanted, needed = np.unique(groups), np.ones(group_count(self.shape[1]), dtype=bool)
        if columns is not None:
            needed = np.bincount(columns, minlength=len(needed)) > 0
        sources = _by_rank(owners(group_count(self.shape[0]), comm)[wanted])
        asked = all_to_all(comm, {rank: (wanted[own], needed) for rank, own in sources.items()})
        answers = {}
        for rank, (rows, theirs) in asked.items():
            chosen = np.isin(self.rows, rows, kind="table") & theirs[self.columns]
            answers[rank] = self.rows[chosen], self.columns[chosen], self.data[chosen]
        parts = with_neighbours(comm, answers, sources).values()
        return Matrix(comm, self.shape, *_concatenate((self.rows, self.columns, self.data), parts))

    def panels(self, groups: Integers, columns: Integers) -> list[Integers]:
        """Split `columns` into panels in which these rows are small enough to fetch. Collective."""
        if not is_large(self.comm, max(self.shape)):
            return [columns]
        blocks = len(np.unique(groups)) * len(np.unique(columns))
        return in_panels(self.comm, columns, min(blocks, self.comm.allreduce(len(self.rows))))

    def by_columns(self) -> tuple[Integers, Integers, Floats]:
        """This rank's blocks sorted by column: pointers, the row of each block, and the blocks."""
        order = np.argsort(self.columns, kind="stable")
        pointers = np.searchsorted(self.columns[order], np.arange(group_count(self.shape[1]) + 1))
        return pointers, self.rows[order].astype(np.int32), self.data[order]

    def __matmul__(self, other: Matrix) -> Matrix:
        return self.product(other)

    def product(self, other: Matrix, like: Matrix | None = None) -> Matrix:
        """A B; or only its blocks at the places where `like` has one."""
        columns = np.arange(group_count(other.shape[1])) if like is None else like.columns
        panels = other.panels(self.columns, columns)
        parts = (self._product(other.fetch(self.columns, panel), like) for panel in panels)
        return reduce(Matrix.__add__, parts)

    def _product(self, right: Matrix, like: Matrix | None) -> Matrix:
        pattern = self.pattern() @ right.pattern() if like is None else like.pattern()
        pattern.sort_indices()
        pointers, columns = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32)
        data = np.empty((len(columns), WIDTH, WIDTH))
        n_rows = len(pointers) - 1
        kernel("blocks", REAL="double", ACC="double", W=WIDTH).multiply(
            *(n_rows, np.full(n_rows, WIDTH), self.pointers, self.columns),
            *(np.arange(len(self.rows) + 1) * WIDTH, self.data, *right.by_columns()),
            *(pointers, columns, np.arange(len(columns) + 1) * WIDTH, data, 0, None),
        )
        rows = np.repeat(np.arange(n_rows), np.diff(pointers))
        return Matrix(self.comm, (self.shape[0], right.shape[1]), rows, columns, data)

    def __add__(self, other: Matrix) -> Matrix:
        if np.array_equal(self.keys, other.keys):
            return replace(self, data=self.data + other.data)
        keys = np.union1d(self.keys, other.keys)
        data = self.on(keys)
        data[np.searchsorted(keys, other.keys)] += other.data
        return self.with_blocks(keys, data)

    def __sub__(self, other: Matrix) -> Matrix:
        return self + -1.0 * other

    def __rmul__(self, factor: float) -> Matrix:
        return replace(self, data=factor * self.data)

    __array_ufunc__ = None  # so that a NumPy scalar times a matrix comes to __rmul__

    def on(self, keys: Integers) -> Floats:
        """This rank's blocks at these ascending `keys`, with zeros for the absent."""
        data = np.zeros((len(keys), WIDTH, WIDTH))
        _, there, here = np.intersect1d(keys, self.keys, assume_unique=True, return_indices=True)
        data[there] = self.data[here]
        return data

    def with_blocks(self, keys: Integers, data: Floats) -> Matrix:
        """A matrix of the same shape with other blocks."""
        rows, columns = np.divmod(keys, group_count(self.shape[1]))
        return Matrix(self.comm, self.shape, rows, columns.astype(np.int32), data)

    def transposed(self) -> Matrix:
        """Aᵀ."""
        shape = (self.shape[1], self.shape[0])
        return Matrix.assemble(self.comm, shape, self.columns, self.rows, self.data.swapaxes(1, 2))

    def symmetrized(self) -> Matrix:
        """(A + Aᵀ) / 2."""
        return 0.5 * (self + self.transposed())

    def scaled(self, left: Floats, right: Floats) -> Matrix:
        """diag(left) A diag(right)."""
        factors = in_groups(left)[self.rows, :, None] * in_groups(right)[self.columns, None, :]
        return replace(self, data=self.data * factors)

    def diagonal(self) -> Floats:
        """The diagonal of a square matrix."""
        values = np.zeros((group_count(self.shape[0]), WIDTH))
        own = self.rows == self.columns
        values[self.rows[own]] = self.data[own].diagonal(axis1=1, axis2=2)
        return summed(self.comm, values).ravel()[: self.shape[0]]

    def row_products(self, other: Matrix) -> Floats:
        """Σ_j A_ij B_ij for every row i: the diagonal of A Bᵀ."""
        values = np.zeros((group_count(self.shape[0]), WIDTH))
        np.add.at(values, self.rows, np.einsum("bij,bij->bi", self.data, other.on(self.keys)))
        return summed(self.comm, values).ravel()[: self.shape[0]]

    @cached_property
    def local(self) -> scipy.sparse.bsr_array:
        """This rank's blocks as a SciPy matrix of the whole, padded shape."""
        shape = tuple(group_count(n) * WIDTH for n in self.shape)
        return scipy.sparse.bsr_array((self.data, self.columns, self.pointers), shape=shape)

    def times(self, vector: Floats) -> Floats:
        """A v."""
        return summed(self.comm, self.local @ in_groups(vector).ravel())[: self.shape[0]]

    def to_dense(self) -> Floats:
        """The whole matrix on every rank. The sparse path asks only for small ones."""
        return summed(self.comm, self.local.toarray())[: self.shape[0], : self.shape[1]]

    def among(self, functions: Integers) -> Floats:
        """The dense submatrix of these ascending functions, whose rows this rank must hold."""
        groups, place = np.unique(functions // WIDTH, return_inverse=True)
        blocks = np.concatenate([np.arange(*self.pointers[g : g + 2]) for g in groups])
        blocks = blocks[np.isin(self.columns[blocks], groups)]
        rows, columns = (
            np.searchsorted(groups, part[blocks]) for part in (self.rows, self.columns)
        )
        dense = np.zeros((len(groups), WIDTH, len(groups), WIDTH))
        dense[rows, :, columns] = self.data[blocks]
        picks = place * WIDTH + functions % WIDTH
        return dense.reshape(len(groups) * WIDTH, -1)[np.ix_(picks, picks)]

    def nonzeros_per_row(self) -> float:
        """The mean number of stored entries in a row."""
        return float(self.comm.allreduce(len(self.rows)) * WIDTH / group_count(self.shape[0]))


def in_groups(values: Floats, padding: float = 0.0) -> Floats:
    """(n_groups, WIDTH): one value per function."""
    padded = np.full(group_count(len(values)) * WIDTH, padding)
    padded[: len(values)] = values
    return padded.reshape(-1, WIDTH)


def in_panels(comm: MPI.Comm, columns: Integers, blocks: int) -> list[Integers]:
    """Split `columns`, which hold so many `blocks`, into as many panels on every rank."""
    count = comm.allreduce(-(-blocks // PANEL), MPI.MAX)
    return np.array_split(np.unique(columns), max(count, 1))


def redistribute(comm: MPI.Comm, ranks: Integers, blocks: Blocks) -> Blocks:
    """Send each block to its rank, and return those received. Collective."""
    if comm.size == 1:
        return blocks
    parts = {rank: tuple(part[own] for part in blocks) for rank, own in _by_rank(ranks).items()}
    return _concatenate(blocks, all_to_all(comm, parts).values())


def _by_rank(ranks: Integers) -> dict[int, Integers]:
    """The places at which each rank occurs."""
    order = np.argsort(ranks, kind="stable")
    present, firsts = np.unique(ranks[order], return_index=True)
    return dict(zip(present.tolist(), np.split(order, firsts)[1:], strict=True))


def _concatenate(like: Blocks, parts: Iterable[tuple]) -> Blocks:
    rows, columns, data = map(np.concatenate, zip([a[:0] for a in like], *parts, strict=True))
    return rows, columns, data


def _sum_duplicates(
    comm: MPI.Comm, shape: tuple[int, int], rows: Integers, columns: Integers, data: Floats
) -> Matrix:
    n_columns = group_count(shape[1])
    keys, place = np.unique(rows.astype(np.int64) * n_columns + columns, return_inverse=True)
    adder = scipy.sparse.csr_array(
        (np.ones(len(place)), (place, np.arange(len(place)))), shape=(len(keys), len(place))
    )
    total = (adder @ data.reshape(-1, WIDTH**2)).reshape(-1, WIDTH, WIDTH)
    return Matrix(comm, shape, keys // n_columns, (keys % n_columns).astype(np.int32), total)
