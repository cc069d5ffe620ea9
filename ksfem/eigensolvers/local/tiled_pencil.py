"""H c = ε S c on many ranks, none of which holds a whole matrix.

It is brought to the orthonormal basis once, so that a step of the filter is one dense product.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ksfem.linalg.dense import Factor
from ksfem.linalg.matrix import Matrix
from ksfem.linalg.tiled import Places, Tiled
from ksfem.util.arrays import Floats


@dataclass(frozen=True, eq=False)
class TiledPencil:
    """A `Pencil` in tiles. So are its vectors, one to a column; a share holds Lᵀ c."""

    factor: Factor[Tiled]
    matrix: Tiled  # L⁻¹ H L⁻ᵀ
    places: Places  # of this rank's blocks of H

    @staticmethod
    def of(matrix: Matrix, factor: Factor[Tiled]) -> TiledPencil:
        """Tile H and reduce it with the Cholesky factor of S. Collective."""
        tiled, places = Tiled.of(matrix, factor.lower.grid, factor.lower.data.dtype)
        factor.reduce(tiled)
        tiled.mirror()
        return TiledPencil(factor, tiled, places)

    @property
    def comm(self) -> MPI.Comm:
        return self.matrix.grid.comm

    @property
    def size(self) -> int:
        return self.matrix.shape[0]

    @property
    def ridge(self) -> float:
        return self.factor.ridge

    def with_matrix(self, matrix: Matrix) -> TiledPencil:
        return TiledPencil.of(matrix, self.factor)

    def lowest(self, count: int) -> tuple[Floats, Tiled]:
        return self.factor.lowest(self.matrix.copy(), count)

    def reduced(self) -> Callable[[Floats], Floats]:
        return self.matrix.times

    def share(self, vectors: Tiled, count: int) -> Floats:
        vectors = vectors.leading(count)
        vectors.to_orthonormal(self.factor.lower)
        return vectors.data

    def _tiled(self, share: Floats, count: int) -> Tiled:
        return Tiled(self.matrix.grid, (self.size, count), np.asfortranarray(share))

    def applied(self, share: Floats, count: int) -> Floats:
        return self.matrix.product(self._tiled(share, count)).data

    def rayleigh_ritz(self, share: Floats, count: int) -> tuple[Floats, Tiled]:
        basis = self._tiled(share, count)
        try:
            factor = Factor.of(basis.gram, ridges=(0.0,), least_norm=0)
        except np.linalg.LinAlgError:
            return self.lowest(count)
        small = basis.product(self.matrix.product(basis), transposed=True)
        energies, rotation = factor.eigh(small)
        vectors = basis.product(rotation)
        vectors.from_orthonormal(self.factor.lower)
        return energies, vectors

    def outer(self, vectors: Tiled, weights: Floats) -> Matrix:
        product = vectors.outer(weights)
        product.mirror()
        return product.to_matrix(self.places)

    def amounts(self, vectors: Tiled, thin: Floats) -> Floats:
        return vectors.times(self.factor.lower.times(thin), transposed=True)

    def combined(self, vectors: Tiled, thin: Floats) -> Floats:
        return vectors.times(thin)

    def columns(self, vectors: Tiled, count: int) -> Matrix:
        return vectors.leading(count).to_matrix()
