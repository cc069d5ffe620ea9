"""A unit cell that is periodic along some or all axes, and the images of points in it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from ase.geometry import minkowski_reduce
from scipy.spatial import KDTree

from ksfem.util.arrays import Floats, Integers, Mask

SQUARE = 1e-8  # bohr: a smaller component of a vector is a file's rounding
WORTH_REDUCING = 1.01  # the given vectors are kept unless others have a smaller product of lengths


@dataclass(frozen=True, eq=False)
class Cell:
    """A point is x = s @ vectors. Along a periodic axis s has the period 1.

    A non-periodic direction has a unit vector at right angles to the others, so its s is in bohr.
    """

    vectors: Floats  # (3, 3), right-handed, in the frame of the mesh
    periodic: Mask  # (3,)

    @cached_property
    def inverse(self) -> Floats:
        """Its columns are the reciprocal vectors, without 2π."""
        return np.linalg.inv(self.vectors)

    @property
    def axes(self) -> list[int]:
        """The indices of the periodic axes."""
        return [axis for axis in range(3) if self.periodic[axis]]

    @property
    def measure(self) -> float:
        """The volume of a crystal's cell, the area of a slab's, or the period of a wire."""
        return float(np.linalg.det(self.vectors))

    @property
    def lengths(self) -> Floats:
        """The lengths of the vectors."""
        return np.linalg.norm(self.vectors, axis=1)

    @property
    def skew(self) -> float:
        """The largest share by which a vector is longer than the spacing of its lattice planes."""
        return float((self.lengths * np.linalg.norm(self.inverse, axis=0)).max() - 1)

    def fractions(self, points: Floats) -> Floats:
        """The fractional coordinates s of points (..., 3)."""
        return points @ self.inverse

    def wrapped(self, points: Floats) -> Floats:
        """The images that lie in the cell."""
        return points - (np.floor(self.fractions(points)) * self.periodic) @ self.vectors

    def nearest(self, apart: Floats) -> Floats:
        """The minimum image of each difference (..., 3): its s is within half a period."""
        return apart - (np.rint(self.fractions(apart)) * self.periodic) @ self.vectors

    def images(self, points: Floats, reach: float) -> tuple[Floats, Integers, Integers]:
        """Images that may lie within `reach` of the cell: positions, originals, translations."""
        s, margins = self.fractions(points), reach * np.linalg.norm(self.inverse, axis=0)
        low = np.where(self.periodic, np.ceil(-margins - s), 0).astype(np.int64)
        counts = np.where(self.periodic, np.floor(1 + margins - s), 0).astype(np.int64) - low + 1
        totals = counts.prod(axis=1)
        which = np.repeat(np.arange(len(points)), totals)
        number = np.arange(len(which)) - np.repeat(np.cumsum(totals) - totals, totals)
        rest, third = np.divmod(number, counts[which, 2])
        shifts = low[which] + np.column_stack([*np.divmod(rest, counts[which, 1]), third])
        return points[which] + shifts @ self.vectors, which, shifts


def pairs(points: Floats, reach: float, cell: Cell | None) -> tuple[Integers, Integers, Floats]:
    """Each pair within `reach` once, images included: i, j, and the vector from j's image to i."""
    if cell is None:
        first, second = KDTree(points).query_pairs(reach, output_type="ndarray").T
        return first, second, points[first] - points[second]
    points = cell.wrapped(points)
    images, which, shifts = cell.images(points, reach)
    found = KDTree(points).sparse_distance_matrix(KDTree(images), reach, output_type="ndarray")
    first, image = found["i"], found["j"]
    forwards = np.sign(shifts[image]) @ [4, 2, 1] > 0
    once = (first < which[image]) | ((first == which[image]) & forwards)
    first, image = first[once], image[once]
    return first, which[image], points[first] - images[image]


def reduction(given: Floats, periodic: Mask) -> Integers:
    """Minkowski reduction: the integer M for which M @ given are shortest and right-handed."""
    given = given * periodic[:, None]
    shortest, matrix = minkowski_reduce(given, periodic)
    old, new = (np.linalg.norm(v[periodic], axis=1).prod() for v in (given, np.array(shortest)))
    matrix = np.array(matrix if old > WORTH_REDUCING * new else np.eye(3), dtype=np.int64)
    if periodic.all() and np.linalg.det(matrix @ given) < 0:
        matrix[2] *= -1
    return matrix


def upright(lattice: Floats, periodic: Mask) -> tuple[Cell, Floats]:
    """The cell, turned so that right-angled vectors lie along the axes; and the rotation.

    The rows of `lattice` that belong to non-periodic directions are not read.
    """
    order = np.argsort(~periodic, kind="stable")
    rotation = np.zeros((3, 3))
    for axis in order:
        # A non-periodic direction stays as near to the user's as it can.
        trials = lattice[axis : axis + 1] if periodic[axis] else np.eye(3)
        trials = trials - trials @ rotation.T @ rotation
        sizes = np.linalg.norm(trials, axis=1)
        best = axis if len(trials) > 1 and sizes[axis] > 0.5 else sizes.argmax()
        rotation[axis] = trials[best] / sizes[best]
    if not periodic.all():
        rotation[order[2]] *= np.sign(np.linalg.det(rotation))
    vectors = np.where(periodic[:, None], lattice @ rotation.T, np.eye(3))
    return Cell(np.where(np.abs(vectors) < SQUARE, 0.0, vectors), periodic), rotation
