"""The rotations and reflections that map a molecule onto itself. In angstrom."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ksfem.util.arrays import Floats, Integers


class Operation(NamedTuple):
    """It takes atom a to the place of atom `images[a]`."""

    matrix: Floats
    images: Integers


def operations(positions: Floats, kinds: Floats, tolerance: float) -> list[Operation]:
    """Those that exchange only atoms of equal `kinds`. Of a line's, those of a square prism."""
    arms = positions - positions.mean(axis=0)
    tree, found = KDTree(arms), []
    for matrix in _candidates(arms, kinds, tolerance):
        distances, images = tree.query(arms @ matrix.T)
        if distances.max() < tolerance and np.array_equal(kinds[images], kinds):
            found.append(Operation(matrix, images))
    return found


def symmetry_number(positions: Floats, masses: Floats, tolerance: float) -> int:
    """How many ways there are to turn the molecule into itself."""
    own = operations(positions, masses, tolerance)
    return len({tuple(each.images) for each in own if np.linalg.det(each.matrix) > 0})


def _candidates(arms: Floats, kinds: Floats, tolerance: float) -> Iterator[Floats]:
    """The matrices that take two atoms to any two like them."""
    radii = np.linalg.norm(arms, axis=1)
    first = radii.argmax()
    offsets = np.linalg.norm(np.cross(arms, arms[first] / radii[first]), axis=1)
    second = offsets.argmax()
    if offsets[second] < tolerance:
        axes = _frame(arms[first], np.eye(3)[np.abs(arms[first]).argmin()])
        for order, signs in product(([0, 1, 2], [0, 2, 1]), product((1, -1), repeat=3)):
            yield (axes[:, order] * signs) @ axes.T
        return
    axes, apart = _frame(arms[first], arms[second]), np.linalg.norm(arms[first] - arms[second])
    alike = [
        arms[(kinds == kinds[a]) & (abs(radii - radii[a]) < tolerance)] for a in (first, second)
    ]
    for one, other in product(*alike):
        if abs(np.linalg.norm(one - other) - apart) < 2 * tolerance and np.cross(one, other).any():
            yield from ((_frame(one, other) * [1, 1, sign]) @ axes.T for sign in (1, -1))


def _frame(one: Floats, other: Floats) -> Floats:
    """Orthonormal columns: along `one`, in the plane of both, and across it."""
    normal = np.cross(one, other)
    columns = np.column_stack([one, np.cross(normal, one), normal])
    return np.asarray(columns / np.linalg.norm(columns, axis=0))
