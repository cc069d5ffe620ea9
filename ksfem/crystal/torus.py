"""Distances in a periodic cell, in forms that methods for isolated systems can use."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ksfem.crystal.cell import Cell
from ksfem.util.arrays import Floats

RIGHT_ANGLE = 1e-6  # a smaller cosine is rounding
LEAST_SHARE = 0.02  # of a squared distance: a wave that gives less is not worth two coordinates


def gathered(points: Floats, cell: Cell | None) -> Floats:
    """Wrap points into a period that starts in the widest gap, which separates few neighbours."""
    if cell is None or not len(points):
        return points
    s, shifts = cell.fractions(points), np.zeros(points.shape)
    for axis in cell.axes:
        planes = np.sort(s[:, axis] % 1)
        gaps = np.diff(planes, prepend=planes[-1] - 1)
        widest = gaps.round(6).argmax()
        shifts[:, axis] = np.floor(s[:, axis] - planes[widest] + gaps[widest] / 2)
    return points - shifts @ cell.vectors


@dataclass(frozen=True, eq=False)
class Embedding:
    """Periodic coordinates E(x), in which nearby points have their true distance.

    Each wave G is a circle of radius r, so |E(x) - E(b)|² = Σ 2 r² (1 - cos G·(x - b)), and
    Σ r² G Gᵀ = 1. A non-periodic direction stays as it is.
    """

    lines: list[int]  # the non-periodic directions
    waves: Floats  # (n_waves, 3)
    radii: Floats

    @staticmethod
    def of(cell: Cell | None) -> Embedding:
        """By Selling's formula: one wave for each pair of an obtuse superbase, at most six."""
        if cell is None:
            return Embedding([0, 1, 2], np.zeros((0, 3)), np.zeros(0))
        base = _obtuse(cell.vectors[cell.periodic])
        duals = np.vstack([np.zeros(3), np.linalg.pinv(base[1:]).T])
        first, second = np.triu_indices(len(base), 1)
        waves = 2 * np.pi * (duals[first] - duals[second])
        squares = -(base @ base.T)[first, second] / (2 * np.pi) ** 2
        kept = squares * (waves**2).sum(axis=1) > LEAST_SHARE
        lines = np.flatnonzero(~cell.periodic).tolist()
        return Embedding(lines, waves[kept], np.sqrt(squares[kept]))

    def coordinates(self, x: Sequence[Floats]) -> Iterator[Floats]:
        """Each coordinate of E in turn, for points with the three Cartesian coordinates x."""
        yield from (x[axis] for axis in self.lines)
        for wave, radius in zip(self.waves, self.radii, strict=True):
            angle = wave[0] * x[0] + wave[1] * x[1] + wave[2] * x[2]
            yield radius * np.cos(angle)
            yield radius * np.sin(angle)

    def __call__(self, points: Floats) -> Floats:
        """E of (n, 3) points, as rows."""
        return np.column_stack(list(self.coordinates(list(points.T))))


def _obtuse(vectors: Floats) -> Floats:
    """The lattice's obtuse superbase: one vector more, with sum zero and no acute angle."""
    base = np.vstack([-vectors.sum(axis=0), vectors])
    while True:
        units = base / np.linalg.norm(base, axis=1)[:, None]
        i, j = max(combinations(range(len(base)), 2), key=lambda p: units[p[0]] @ units[p[1]])
        if units[i] @ units[j] < RIGHT_ANGLE:
            return base
        others = [k for k in range(len(base)) if k not in (i, j)]
        base[others] += 2 / len(others) * base[i]
        base[i] *= -1
