"""Meshes whose elements are some of the boxes between three sets of planes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ksfem.mesh.graded import Planes, box_mesh
from ksfem.mesh.hexmesh import HexMesh
from ksfem.mesh.topology import CORNERS
from ksfem.util.arrays import Floats, Integers, Mask

MOST_BOXES = 5e6  # 2.6e9 nodes at order 8, and planning alone would fill the memory
PAIRS_AT_ONCE = 2**20  # of an atom and a box


@dataclass(frozen=True, eq=False)
class BoxGrid:
    """A subset of a grid's boxes: always conforming, but it may have cavities and pieces."""

    planes: Planes
    kept: Mask  # one for each box: whether it is an element of the mesh

    @staticmethod
    def whole(planes: Sequence[Floats]) -> "BoxGrid":
        """The grid of every box between three sets of planes."""
        x, y, z = planes
        return BoxGrid((x, y, z), np.ones([len(each) - 1 for each in planes], dtype=bool))

    @staticmethod
    def of(mesh: HexMesh) -> "BoxGrid | None":
        """The mesh's grid; None unless the elements are distinct boxes between its planes."""
        (x, i), (y, j), (z, k) = (np.unique(v, return_inverse=True) for v in mesh.points.T)
        shape = len(x) - 1, len(y) - 1, len(z) - 1
        if np.prod(shape, dtype=float) > MOST_BOXES:
            return None
        corners = np.stack([i, j, k], axis=1).astype(np.int32)[mesh.cells]
        if not np.all(corners == corners[:, :1] + CORNERS):
            return None
        kept = np.zeros(shape, dtype=bool)
        kept[tuple(corners[:, 0].T)] = True
        return BoxGrid((x, y, z), kept) if kept.sum() == len(mesh.cells) else None

    def mesh(self) -> HexMesh:
        """The mesh of the kept boxes. Points and elements run with z fastest."""
        return self._mesh

    @cached_property
    def _mesh(self) -> HexMesh:
        return box_mesh(self.planes, self.kept)

    def contains(self, points: Floats) -> Mask:
        """Which of the points (..., 3) lie in an element."""
        return np.append(self.kept, False)[box_numbers(self.planes, points)]

    def surrounds(self, centres: Floats, radii: Floats) -> bool:
        """Whether the elements hold the ball of each radius (n,) round each centre (n, 3)."""
        ends = np.array([(planes[0], planes[-1]) for planes in self.planes]).T
        if np.any(np.minimum(centres - ends[0], ends[1] - centres).min(axis=1) < radii):
            return False
        return all(
            self.kept[distances(self.planes, centres[radii == radius], radius) < radius].all()
            for radius in np.unique(radii)
        )

    def serves(
        self, centres: Floats, margins: Floats, sizes: Floats | float, reaches: Floats
    ) -> bool:
        """Whether each centre has elements of its size in its margin, and no boundary in reach."""
        is_fine = np.all(self.widest(centres, margins) <= sizes)
        return bool(is_fine) and self.surrounds(centres, reaches)

    def widest(self, centres: Floats, margins: Floats) -> Floats:
        """(n,): the longest edge of the boxes within each margin of each centre, along any axis."""
        widest = np.zeros(len(centres))
        for planes, x in zip(self.planes, centres.T, strict=True):
            widths = np.r_[np.inf, np.diff(planes), np.inf]
            first, last = np.searchsorted(planes, [x - margins, x + margins])
            for step in range((last - first).max() + 1):
                widest = np.maximum(widest, widths[np.minimum(first + step, last)])
        return widest


def box_numbers(planes: Planes, points: Floats) -> Integers:
    """The box of each point (..., 3), counted with z fastest, or -1 outside the planes."""
    shape = [len(p) - 1 for p in planes]
    indices = [np.searchsorted(p, points[..., axis]) - 1 for axis, p in enumerate(planes)]
    inside = np.all([(i >= 0) & (i < n) for i, n in zip(indices, shape, strict=True)], axis=0)
    return np.where(inside, np.ravel_multi_index(indices, shape, mode="clip"), -1)


def distances(planes: Planes, centres: Floats, reach: float) -> Floats:
    """From each box to the nearest of the centres (n, 3). Beyond `reach` it may be too large."""
    shape = tuple(len(p) - 1 for p in planes)
    near = [_near(p, x, reach) for p, x in zip(planes, centres.T, strict=True)]
    squares = np.full(np.prod(shape), np.inf)
    step = 1 + PAIRS_AT_ONCE // np.prod([boxes.shape[1] for boxes, _ in near])
    for start in range(0, len(centres), step):
        (i, x), (j, y), (k, z) = ([array[start : start + step] for array in pair] for pair in near)
        boxes = (i[:, :, None] * shape[1] + j[:, None])[..., None] * shape[2] + k[:, None, None]
        apart = (x[:, :, None] + y[:, None])[..., None] + z[:, None, None]
        np.minimum.at(squares, np.asarray(boxes, int).ravel(), apart.ravel())
    return np.sqrt(squares).reshape(shape)


def _near(planes: Floats, x: Floats, reach: float) -> tuple[Integers, Floats]:
    """(n, m): the intervals within reach of each x, the last repeated; and distances squared."""
    first, last = np.clip(np.searchsorted(planes, [x - reach, x + reach]) - 1, 0, len(planes) - 2)
    boxes = np.minimum(first[:, None] + np.arange((last - first).max() + 1), last[:, None])
    gaps = np.maximum(planes[boxes] - x[:, None], x[:, None] - planes[boxes + 1])
    return boxes, np.maximum(gaps, 0) ** 2
