"""The coarse k-points of a dense grid, from whose orbitals Shirley's method interpolates."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from ksfem.crystal.cell import Cell
from ksfem.crystal.kpoints import KPoints
from ksfem.settings import BlochTuning
from ksfem.util.arrays import Floats

GENERIC = np.array([0.871, 0.433, 0.137])  # a direction that no symmetry keeps
TILT = 1e-4  # of the shortest reciprocal vector squared


@dataclass(frozen=True, eq=False)
class Region:
    """The points of a grid, each replaced by its equivalent in one wedge of the Brillouin zone."""

    points: Floats  # on the reciprocal vectors of the mesh's cell
    places: Floats  # in 1/bohr

    @staticmethod
    def of(kpoints: KPoints, cell: Cell) -> Region:
        """Take each point's shortest equivalent; on a tie, the furthest in a fixed direction."""
        symmetry, reciprocal = kpoints.symmetry, 2 * np.pi * cell.inverse.T
        rotations = np.eye(3)[None] if symmetry is None else symmetry.rotations
        shifts = np.array(list(product((-1, 0, 1), repeat=3)))
        shifts = shifts[~shifts[:, ~cell.periodic].any(axis=1)]
        tilt = TILT * (reciprocal[cell.periodic] ** 2).sum(axis=1).min() * GENERIC
        shortest = kpoints.on_mesh
        for _ in range(2):  # a skewed zone reaches beyond the nearest shifts
            shifted = shortest[:, None] + shifts
            lengths = ((shifted @ reciprocal) ** 2).sum(axis=2) - shifted @ tilt
            shortest = shifted[np.arange(len(shifted)), lengths.argmin(axis=1)]
        points = shortest.copy()
        for rotation in np.concatenate([rotations, -rotations]):
            turned = shortest @ rotation
            is_further = (turned - points) @ GENERIC > 1e-9
            points[is_further] = turned[is_further]
        return Region(points, points @ reciprocal)

    def coarse_points(self, n_ranks: int, tuning: BlochTuning) -> list[int]:
        """The initial coarse k-points; none if the grid is too small, or ranks outnumber it."""
        most, chosen = len(self.points) // tuning.points_per_coarse_point, [0]
        for point, distance in islice(self._furthest(chosen), most):
            if distance < tuning.coarse_spacing and len(chosen) >= tuning.least_coarse_points:
                return chosen if n_ranks <= len(self.points) else []
            chosen = [*chosen, point]
        return []

    def beyond(self, coarse_points: Sequence[int], count: int) -> list[int]:
        """Up to `count` more coarse k-points, by farthest-point sampling."""
        return [point for point, _ in islice(self._furthest(coarse_points), count)]

    def _furthest(self, coarse_points: Sequence[int]) -> Iterator[tuple[int, float]]:
        def from_point(point: int) -> Floats:
            return np.linalg.norm(self.places - self.places[point], axis=1).round(9)

        distances = np.min([from_point(point) for point in coarse_points], axis=0)
        while distances[point := int(distances.argmax())]:
            yield point, float(distances[point])
            distances = np.minimum(distances, from_point(point))
