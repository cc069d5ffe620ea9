"""The lowest eigenpairs of H c = ε S c, for matrices that change a little at a time.

Only the eigenvalues up to just above the Fermi level matter, which are less than half. So a large
problem is solved directly only once. After that it is solved by ChFSI with S⁻¹H, which is several
times faster, and is mostly shared by the ranks.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ksfem.eigensolvers.eigenvalues import Function
from ksfem.eigensolvers.local.pencil import RIDGES, CopiedPencil, Pencil
from ksfem.eigensolvers.local.tiled_pencil import TiledPencil
from ksfem.linalg.dense import Factor
from ksfem.linalg.matrix import Matrix
from ksfem.linalg.rows import ReplicatedMatrix
from ksfem.linalg.scalapack import ProcessGrid
from ksfem.linalg.tiled import Tiled
from ksfem.settings import SupportTuning
from ksfem.util.arrays import Floats
from ksfem.util.krylov import lanczos

LANCZOS_STEPS = 12
NEGLIGIBLE_WEIGHT = 1e-9  # of the largest


def pencil_of(
    matrix: Matrix, overlap: Matrix, dtype: DTypeLike, tuning: SupportTuning
) -> Pencil[Any]:
    """H and S, tiled or copied by their size and the ranks; small ones in double. Collective."""
    dtype = np.float64 if matrix.shape[0] <= tuning.always_whole else dtype
    if grid := ProcessGrid.of(matrix.comm, matrix.shape[0]):
        factor = Factor.of(Tiled.of(overlap, grid, dtype)[0].copy, RIDGES, least_norm=0)
        return TiledPencil.of(matrix, factor)
    return CopiedPencil(
        matrix.comm, ReplicatedMatrix.of(matrix, dtype), ReplicatedMatrix.of(overlap, dtype)
    )


def upper_bound(pencil: Pencil[Any]) -> float:
    """A Lanczos upper bound on the spectrum. Collective."""
    times, noise = pencil.reduced(), np.sin(0.7 * np.arange(1.0, pencil.size + 1) ** 2)
    pairs = lanczos(lambda vector: times(vector).astype(float), noise, LANCZOS_STEPS)
    return float(pencil.comm.bcast(pairs.values[-1] + pairs.residuals[-1]))


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """Ascending eigenvalues, and their coefficients as the pencil holds them."""

    pencil: Pencil[Any]
    energies: Floats
    vectors: Any
    _last: dict[Function, Matrix] = field(default_factory=dict, init=False)

    @staticmethod
    def whole(pencil: Pencil[Any], count: int) -> Eigenpairs:
        """The lowest `count` eigenpairs, by a direct solve. Collective."""
        return Eigenpairs(pencil, *pencil.lowest(count))

    def followed(self, pencil: Pencil[Any], count: int, tuning: SupportTuning) -> Eigenpairs:
        """The lowest `count` eigenpairs of a nearby pencil, by ChFSI from these. Collective."""
        if pencil.size <= tuning.always_whole or 3 * count > 2 * pencil.size or pencil.ridge:
            return Eigenpairs.whole(pencil, count)
        edge = self.energies[count - 1] + tuning.dense_reach
        top = max(upper_bound(pencil), edge + tuning.dense_reach)
        degree = int(np.ceil(tuning.dense_strength * np.sqrt((top - edge) / tuning.dense_reach)))
        centre, half = float(top + edge) / 2, float(top - edge) / 2
        older = pencil.share(self.vectors, count)
        newer = (pencil.applied(older, count) - centre * older) / half
        for _ in range(degree - 1):
            older, newer = newer, 2 / half * (pencil.applied(newer, count) - centre * newer) - older
        del older
        return Eigenpairs(pencil, *pencil.rayleigh_ritz(newer, count))

    def columns(self, count: int) -> Matrix:
        """The coefficients of the lowest `count` states. Collective."""
        return self.pencil.columns(self.vectors, count)

    def matrix(self, function: Function) -> Matrix:
        """Σ g(ε) c cᵀ, on the blocks that H has. Collective."""
        if function not in self._last:  # the density and the next step ask for the same
            self._last.clear()
            weights = function(self.energies)
            matters = np.abs(weights) > NEGLIGIBLE_WEIGHT * np.abs(weights).max()
            self._last[function] = self.pencil.outer(self.vectors, weights * matters)
        return self._last[function]
