"""The interface to H c = ε S c of the support functions, and its implementation for few ranks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.linalg
from mpi4py import MPI

from ksfem.basis.exchange import summed
from ksfem.linalg.dense import Dense, Factor
from ksfem.linalg.matrix import WIDTH, Matrix
from ksfem.linalg.products import symmetric_from_upper
from ksfem.linalg.rows import CHUNK, ReplicatedMatrix, own_rows
from ksfem.util.arrays import Floats
from ksfem.util.parallel import together

RIDGES = (0.0, 1e-6, 1e-4)  # for a `Factor` in single precision


class Pencil[V](Protocol):
    """H and S = L Lᵀ. V is its type for a set of vectors c, and C has those as columns.

    Every method is collective. A *share* is this rank's part of a set of vectors, in a basis and
    an order of the pencil's choice; shares may be added and scaled. Other arrays are whole.
    """

    @property
    def comm(self) -> MPI.Comm:
        """The ranks."""

    @property
    def size(self) -> int:
        """The number of functions."""

    @property
    def ridge(self) -> float:
        """The first of `RIDGES` with which S has a factor."""

    def with_matrix(self, matrix: Matrix) -> Pencil[V]:
        """Another H, with the same S and its factor."""

    def lowest(self, count: int) -> tuple[Floats, V]:
        """The lowest `count` eigenpairs, by a direct solve."""

    def reduced(self) -> Callable[[Floats], Floats]:
        """v → L⁻¹ H L⁻ᵀ v."""

    def share(self, vectors: V, count: int) -> Floats:
        """This rank's share of the first `count` vectors."""

    def applied(self, share: Floats, count: int) -> Floats:
        """S⁻¹ H on each vector."""

    def rayleigh_ritz(self, share: Floats, count: int) -> tuple[Floats, V]:
        """The eigenpairs within the span."""

    def outer(self, vectors: V, weights: Floats) -> Matrix:
        """C diag(weights) Cᵀ, on the blocks that H has."""

    def amounts(self, vectors: V, thin: Floats) -> Floats:
        """Cᵀ L X: how much of each vector a few columns in the orthonormal basis hold."""

    def combined(self, vectors: V, thin: Floats) -> Floats:
        """C X, for a few columns."""

    def columns(self, vectors: V, count: int) -> Matrix:
        """The first `count` columns of C."""


@dataclass(frozen=True, eq=False)
class CopiedPencil:
    """A `Pencil` that is whole on every rank. So are its vectors, one to a row."""

    comm: MPI.Comm
    matrix: ReplicatedMatrix
    overlap: ReplicatedMatrix

    @property
    def size(self) -> int:
        return self.matrix.size

    @property
    def ridge(self) -> float:
        return self.factor.ridge

    def with_matrix(self, matrix: Matrix) -> CopiedPencil:
        other = CopiedPencil(
            self.comm, ReplicatedMatrix.of(matrix, self.matrix.blocks.dtype), self.overlap
        )
        vars(other)["factor"] = self.factor
        return other

    @cached_property
    def factor(self) -> Factor[Dense]:
        """The Cholesky factor of S."""
        return Factor.of(lambda: Dense(self.overlap.dense()), RIDGES, least_norm=0)

    def lowest(self, count: int) -> tuple[Floats, Floats]:
        comm, factor = self.comm, self.factor
        energies, vectors = np.empty(count), np.empty((count, self.size), factor.lower.data.dtype)
        with together(comm):
            if comm.rank == 0:
                energies[:], columns = factor.eigh(Dense(self.matrix.dense()), count)
                vectors[:] = columns.data.T
        comm.Bcast(energies)
        for chunk in np.split(vectors, range(CHUNK, count, CHUNK)):
            comm.Bcast(chunk)
        return energies, vectors

    def reduced(self) -> Callable[[Floats], Floats]:
        lower, matrix = self.factor.lower.data, self.matrix.sparse()
        solve = scipy.linalg.get_blas_funcs("trsv", [lower])

        def times(vector: Floats) -> Floats:
            solved = solve(lower, vector.astype(lower.dtype), lower=1, trans=1)
            image = matrix @ np.pad(solved, (0, -self.size % WIDTH))
            return solve(lower, image[: self.size], lower=1)

        return times

    def share(self, vectors: Floats, count: int) -> Floats:
        return vectors[own_rows(count, self.comm)]

    def applied(self, share: Floats, count: int) -> Floats:
        images = self.matrix.times(share).T
        return scipy.linalg.cho_solve((self.factor.lower.data, True), images, check_finite=False).T

    def rayleigh_ritz(self, share: Floats, count: int) -> tuple[Floats, Floats]:
        comm, mine = self.comm, own_rows(count, self.comm)
        rows = share / np.linalg.norm(share, axis=1)[:, None]

        def gathered(part: Floats) -> Floats:
            whole = np.zeros((count, part.shape[1]), part.dtype)
            whole[mine] = part
            return summed(comm, whole)

        basis, small = gathered(rows), []
        for matrix in (self.matrix, self.overlap):
            images, part = matrix.times(rows), np.zeros((len(mine), count), rows.dtype)
            for first in range(0, len(mine), CHUNK):  # the lower triangle is all that LAPACK reads
                chunk = slice(first, first + CHUNK)
                end = mine[chunk][-1] + 1
                part[chunk, :end] = images[chunk] @ basis[:end].T
            small.append(gathered(part))
        energies, rotation = np.empty(count), np.empty((count, count), rows.dtype)
        with together(comm):
            if comm.rank == 0:
                factor = Factor.of(Dense(small[1]).copy, RIDGES, least_norm=0)
                energies[:], columns = factor.eigh(Dense(small[0]))
                rotation.T[:] = columns.data
        comm.Bcast(energies)
        comm.Bcast(rotation)
        return energies, gathered(rotation[mine] @ basis)

    def outer(self, vectors: Floats, weights: Floats) -> Matrix:
        used = np.flatnonzero(weights)
        mine = used[own_rows(len(used), self.comm)]
        return symmetric_from_upper(self.matrix.outer(self.comm, vectors[mine], weights[mine]))

    def amounts(self, vectors: Floats, thin: Floats) -> Floats:
        return vectors @ (self.factor.lower.data @ thin.astype(vectors.dtype))

    def combined(self, vectors: Floats, thin: Floats) -> Floats:
        return vectors.T @ thin.astype(vectors.dtype)

    def columns(self, vectors: Floats, count: int) -> Matrix:
        return Matrix.from_dense(self.comm, vectors[:count].T)
