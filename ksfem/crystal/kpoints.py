"""Points of the Brillouin zone: a grid, less what symmetry and time reversal repeat."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ksfem.crystal.symmetry import Symmetry
from ksfem.util.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class KPoints:
    """Weighted k-points. A Bloch orbital gains exp(2πi k·n) over the lattice vector n."""

    points: Floats  # (n, 3), on the reciprocal vectors of the user's cell
    weights: Floats  # they add up to one
    reduction: Integers  # (3, 3): the vectors of the mesh's cell, in those of the user's
    symmetry: Symmetry | None = None  # what a sum over the points must be averaged over
    grid_map: Integers | None = None  # of a grid's shape: which of `points` stands for n / shape
    grid_basis: Integers | None = None  # the reciprocal vectors of that grid, if not the user's
    shift: Integers = field(default_factory=lambda: np.zeros(3, dtype=np.int64))  # in half steps

    def __len__(self) -> int:
        return len(self.points)

    @property
    def on_mesh(self) -> Floats:
        """The points on the reciprocal vectors of the mesh's cell, wrapped to [-1/2, 1/2]."""
        points = self.points @ self.reduction.T
        return points - np.rint(points)

    @staticmethod
    def grid(
        counts: tuple[int, ...],
        reduction: Integers,
        symmetry: Symmetry | None,
        shifted: Sequence[bool] = (False,) * 3,
    ) -> KPoints:
        """A grid's irreducible points, under the operations that map it onto itself.

        Γ comes first, unless the grid is `shifted` by half a step along some axes.
        """
        sizes, maps, shift = np.array(counts), np.eye(3)[None], np.array(shifted, dtype=np.int64)
        if symmetry is not None:
            maps = np.linalg.inv(reduction) @ symmetry.rotations.swapaxes(1, 2) @ reduction
            maps = sizes[:, None] * maps / sizes
            whole = np.concatenate([maps, (maps @ shift - shift)[..., None] / 2], axis=2)
            fits = np.abs(whole - np.rint(whole)).max(axis=(1, 2)) < 1e-9
            symmetry, maps = symmetry.only(fits), maps[fits]
        indices = np.indices(counts).reshape(3, -1)
        first = np.arange(sizes.prod())
        for matrix in np.rint(np.concatenate([maps, -maps])).astype(np.int64):
            images = matrix @ indices + (matrix @ shift - shift)[:, None] // 2
            first = np.minimum(first, np.ravel_multi_index(tuple(images), counts, "wrap"))
        kept, grid_map, stars = np.unique(first, return_inverse=True, return_counts=True)
        points = (indices.T[kept] + shift / 2) / sizes
        is_trivial = symmetry is None or len(symmetry) * len(symmetry.slides) == 1
        return KPoints(
            points - (points > 0.5),
            stars / sizes.prod(),
            reduction,
            None if is_trivial else symmetry,
            grid_map.reshape(counts),
            shift=shift,
        )

    def whole_grid(self) -> tuple[Floats, Integers]:
        """Every point of a grid, in ASE's order; and the index in `points` of its equivalent."""
        assert self.grid_map is not None
        sizes = np.array(self.grid_map.shape)
        indices = np.indices(self.grid_map.shape).reshape(3, -1).T - (sizes - 1 + self.shift) // 2
        points = (indices + self.shift / 2) / sizes
        points = points if self.grid_basis is None else points @ self.grid_basis
        return points, self.grid_map[tuple(indices.T)]
