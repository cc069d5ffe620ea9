"""Dense sets of vectors of length N, one to a row, and their products with sparse N×N matrices.

Rows are distributed to the ranks in chunks. In block storage a chunk takes the place of an
element's dofs, so the kernels of the orbitals apply.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import DTypeLike

from ksfem.kernels.native import c_type, kernel
from ksfem.linalg.matrix import WIDTH, Matrix, group_count
from ksfem.linalg.orbitals import aligned_zeros
from ksfem.util.arrays import Floats, Integers

CHUNK = 96  # rows: the kernels' panel


def own_rows(count: int, comm: MPI.Comm) -> Integers:
    """This rank's rows. Chunks are distributed cyclically, which also balances a triangle."""
    return np.flatnonzero(np.arange(count) // CHUNK % comm.size == comm.rank)


def _to_blocks(rows: Floats) -> tuple:
    """The number of chunks, their sizes, and the layout that the kernels take."""
    chunks, groups = -(-len(rows) // CHUNK), group_count(rows.shape[1])
    padded = np.zeros((chunks * CHUNK, groups * WIDTH), rows.dtype)
    padded[: len(rows), : rows.shape[1]] = rows
    data = aligned_zeros(chunks * groups * CHUNK, rows.dtype)
    data.reshape(chunks, groups, CHUNK, WIDTH)[:] = padded.reshape(
        chunks, CHUNK, groups, WIDTH
    ).swapaxes(1, 2)
    pointers, offsets = np.arange(chunks + 1) * groups, np.arange(chunks * groups + 1) * CHUNK
    places = np.tile(np.arange(groups, dtype=np.int32), chunks)
    return chunks, np.full(chunks, CHUNK), pointers, places, offsets, data


@dataclass(frozen=True, eq=False)
class ReplicatedMatrix:
    """All blocks of a square matrix, by columns, on every rank."""

    size: int
    pointers: Integers
    rows: Integers
    blocks: Floats

    @staticmethod
    def of(matrix: Matrix, dtype: DTypeLike) -> ReplicatedMatrix:
        """Gather a distributed matrix on every rank. Collective."""
        pointers, rows, blocks = matrix.fetch(np.arange(group_count(matrix.shape[0]))).by_columns()
        return ReplicatedMatrix(matrix.shape[0], pointers, rows, blocks.astype(dtype))

    @property
    def columns(self) -> Integers:
        """The column of each block."""
        return np.repeat(np.arange(len(self.pointers) - 1), np.diff(self.pointers))

    def dense(self) -> Floats:
        """The matrix, if it is symmetric, in LAPACK's order."""
        groups = len(self.pointers) - 1
        dense = np.zeros((groups, WIDTH, groups, WIDTH), self.blocks.dtype)
        dense[self.rows, :, self.columns] = self.blocks
        return np.asfortranarray(dense.reshape(groups * WIDTH, -1)[: self.size, : self.size].T)

    def sparse(self) -> scipy.sparse.bsr_array:
        """The matrix, if it is symmetric, padded to whole groups."""
        return scipy.sparse.bsr_array((self.blocks.swapaxes(1, 2), self.rows, self.pointers))

    def times(self, rows: Floats) -> Floats:
        """X A."""
        chunks, sizes, *layout = _to_blocks(rows)
        real = c_type(rows.dtype)
        kernel("blocks", REAL=real, ACC=real, W=WIDTH).multiply(
            chunks, sizes, *layout, self.pointers, self.rows, self.blocks, *layout, 0, None
        )
        groups = len(self.pointers) - 1
        product = layout[-1].reshape(chunks, groups, CHUNK, WIDTH).swapaxes(1, 2)
        return product.reshape(chunks * CHUNK, groups * WIDTH)[: len(rows), : self.size]

    def outer(self, comm: MPI.Comm, rows: Floats, weights: Floats) -> Matrix:
        """Xᵀ diag(weights) X over all ranks, on the upper blocks of this symmetric matrix."""
        chunks, sizes, *layout = _to_blocks(rows)
        upper = self.rows >= self.columns  # its columns are its rows
        firsts, seconds = self.columns[upper], self.rows[upper]
        data = np.zeros((len(firsts), WIDTH, WIDTH))
        real = c_type(rows.dtype)
        kernel("blocks", REAL=real, ACC=real, W=WIDTH).gram(
            *(chunks, sizes, *layout, *layout, np.pad(weights, (0, chunks * CHUNK - len(rows)))),
            *(np.searchsorted(firsts, np.arange(len(self.pointers))), seconds, data),
        )
        return Matrix.assemble(comm, (self.size, self.size), firsts, seconds, data)
