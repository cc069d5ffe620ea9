"""Dense matrices in block-cyclic tiles, for ScaLAPACK. All that communicates is collective."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from ksfem.basis.exchange import summed
from ksfem.linalg import scalapack
from ksfem.linalg.matrix import WIDTH, Matrix, group_count, redistribute
from ksfem.linalg.scalapack import ProcessGrid
from ksfem.util.arrays import Floats, Integers

type Places = tuple[Integers, Integers]  # the rows and columns of blocks, in groups


@dataclass(frozen=True, eq=False)
class Tiled:
    """This rank's tiles side by side, in LAPACK's order and padded to whole groups."""

    grid: ProcessGrid
    shape: tuple[int, int]
    data: Floats

    @staticmethod
    def zeros(grid: ProcessGrid, shape: tuple[int, int], dtype: DTypeLike) -> Tiled:
        """A matrix of zeros. Not collective."""
        groups = (max(group_count(len(grid.own(axis, n))), 1) for axis, n in enumerate(shape))
        return Tiled(grid, shape, np.zeros([WIDTH * n for n in groups], dtype, order="F"))

    @staticmethod
    def of(matrix: Matrix, grid: ProcessGrid, dtype: DTypeLike) -> tuple[Tiled, Places]:
        """The same matrix, and the blocks of it that this rank has received."""
        holders = grid.holders(WIDTH * matrix.rows, WIDTH * matrix.columns)
        blocks = matrix.rows, matrix.columns, matrix.data.astype(dtype, copy=False)
        rows, columns, data = redistribute(grid.comm, holders, blocks)
        tiled = Tiled.zeros(grid, matrix.shape, dtype)
        tiled._blocks[tiled._index((rows, columns))] = data
        return tiled, (rows, columns)

    def to_matrix(self, places: Places | None = None) -> Matrix:
        """All blocks, or those at these of this rank's places."""
        if places is None:
            rows, columns = np.meshgrid(*(self._own(axis)[::WIDTH] // WIDTH for axis in (0, 1)))
            places = rows.ravel(), columns.ravel()
        data = self._blocks[self._index(places)]
        return Matrix.assemble(self.grid.comm, self.shape, *places, data)

    def _own(self, axis: int) -> Integers:
        return self.grid.own(axis, self.shape[axis])

    @property
    def _blocks(self) -> Floats:
        """A view, (rows, columns, WIDTH, WIDTH)."""
        return self.data.T.reshape(-1, WIDTH, len(self.data) // WIDTH, WIDTH).transpose(2, 0, 3, 1)

    def _index(self, places: Places) -> Places:
        rows, columns = (np.searchsorted(self._own(a)[::WIDTH], WIDTH * places[a]) for a in (0, 1))
        return rows, columns

    @property
    def _entries(self) -> Floats:
        """A view without the padding."""
        return self.data[: len(self._own(0)), : len(self._own(1))]

    def _operand(self, first_column: int = 0) -> tuple:
        """What ScaLAPACK takes for a matrix."""
        tile = scalapack.TILE
        layout = [1, self.grid.context, *self.shape, tile, tile, 0, 0, len(self.data)]
        return self.data, 1, first_column + 1, np.array(layout, dtype=np.int32)

    def _call(self, name: str, *arguments: object) -> None:
        spread = (a._operand() if isinstance(a, Tiled) else (a,) for a in arguments)
        self.grid.call(name, self.data.dtype, *(value for part in spread for value in part))

    def _fails(self, name: str, *arguments: object) -> bool:
        """Call a routine whose last argument is a status, on which all ranks then agree."""
        status = np.zeros(1, dtype=np.int32)
        self._call(name, *arguments, status)
        return bool(summed(self.grid.comm, abs(status))[0])

    def leading(self, count: int) -> Tiled:
        """A copy of the first columns."""
        other = Tiled.zeros(self.grid, (self.shape[0], count), self.data.dtype)
        entries = other._entries
        entries[:] = self._entries[:, : entries.shape[1]]
        return other

    def copy(self) -> Tiled:
        """A copy with its own tiles."""
        return replace(self, data=self.data.copy(order="F"))

    def diagonal(self) -> Floats:
        """The diagonal, whole on every rank."""
        (numbers, rows, columns), values = self._on_diagonal(), np.zeros(self.shape[0])
        values[numbers] = self.data[rows, columns]
        return summed(self.grid.comm, values)

    def add_to_diagonal(self, values: Floats) -> None:
        """A += diag(values)."""
        numbers, rows, columns = self._on_diagonal()
        self.data[rows, columns] += values[numbers]

    def _on_diagonal(self) -> tuple[Integers, Integers, Integers]:
        return np.intersect1d(self._own(0), self._own(1), assume_unique=True, return_indices=True)

    def times(self, thin: Floats, transposed: bool = False) -> Floats:
        """A X or Aᵀ X, for a vector or a few columns that are whole on every rank."""
        entries, out = (self._entries.T, 1) if transposed else (self._entries, 0)
        product = np.zeros((self.shape[out], *thin.shape[1:]), self.data.dtype)
        product[self._own(out)] = entries @ thin[self._own(1 - out)].astype(self.data.dtype)
        return summed(self.grid.comm, product)

    def product(self, other: Tiled, transposed: bool = False) -> Tiled:
        """A B, or Aᵀ B."""
        shape = self.shape[transposed], other.shape[1]
        out = Tiled.zeros(self.grid, shape, self.data.dtype)
        self._call(
            "gemm", "NT"[transposed], "N", *shape, other.shape[0], 1.0, self, other, 0.0, out
        )
        return out

    def gram(self) -> Tiled:
        """The lower triangle of Aᵀ A."""
        out = Tiled.zeros(self.grid, (self.shape[1], self.shape[1]), self.data.dtype)
        self._call("syrk", "L", "T", self.shape[1], self.shape[0], 1.0, self, 0.0, out)
        return out

    def outer(self, weights: Floats) -> Tiled:
        """The lower triangle of A diag(weights) Aᵀ."""
        out = Tiled.zeros(self.grid, (self.shape[0], self.shape[0]), self.data.dtype)
        for sign in (1.0, -1.0):
            if len(used := np.flatnonzero(sign * weights > 0)):
                part, first, count = self.copy(), int(used[0]), int(np.ptp(used)) + 1
                part._entries[:] *= np.sqrt(np.maximum(sign * weights, 0))[self._own(1)]
                operand = part._operand(first)
                self._call("syrk", "L", "N", self.shape[0], count, sign, *operand, 1.0, out)
        return out

    def _clear_upper(self) -> None:
        self._entries[self._own(0)[:, None] < self._own(1)] = 0

    def mirror(self) -> None:
        """Make it symmetric, from its lower triangle."""
        self._clear_upper()
        self.data[self._on_diagonal()[1:]] /= 2
        self._call("tran", *self.shape, 1.0, self.copy(), 1.0, self)

    def factorise(self) -> bool:
        """A ← its Cholesky factor L, from the lower triangle. False if not positive definite."""
        failed = self._fails("potrf", "L", self.shape[0], self)
        self._clear_upper()
        return not failed

    def to_orthonormal(self, lower: Tiled) -> None:
        """C ← Lᵀ C: from coefficients whose metric is L Lᵀ."""
        self._call("trmm", "L", "L", "T", "N", *self.shape, 1.0, lower, self)

    def from_orthonormal(self, lower: Tiled) -> None:
        """X ← L⁻ᵀ X."""
        self._call("trsm", "L", "L", "T", "N", *self.shape, 1.0, lower, self)

    def reduce(self, lower: Tiled) -> None:
        """A ← L⁻¹ A L⁻ᵀ, in the lower triangle."""
        scale = np.ones(1, self.data.dtype)  # always left at 1
        self._with_workspace("syngst", [1, "L", self.shape[0], self, lower, scale])

    def eigh(self) -> tuple[Floats, Tiled]:
        """Ascending eigenvalues and the eigenvectors, from the lower triangle. Overwrites A."""
        size, dtype = self.shape[0], self.data.dtype
        values, vectors = np.zeros(size, dtype), Tiled.zeros(self.grid, self.shape, dtype)
        integers = np.zeros(7 * size + 8 * self.grid.shape[1] + 2, dtype=np.int32)
        arguments = ["V", "L", size, self, values, vectors]
        self._with_workspace("syevd", arguments, integers, len(integers))
        self.grid.comm.Bcast(values)
        return values.astype(float), vectors

    def _with_workspace(self, name: str, before: list, *after: object) -> None:
        asked = np.zeros(8, self.data.dtype)
        self._call(name, *before, asked, -1, *after, np.zeros(1, dtype=np.int32))
        length = scalapack.padded_workspace(float(asked[0]), self.data.shape)
        work = np.empty(length, self.data.dtype)
        if self._fails(name, *before, work, len(work), *after):
            raise np.linalg.LinAlgError(f"ScaLAPACK's {name} has failed on {self.shape[0]} rows")
