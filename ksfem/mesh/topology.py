"""The corners, faces and edges of hexahedra, and how elements join."""

from itertools import permutations, product

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ksfem.mesh.hexmesh import HexMesh
from ksfem.util.arrays import Floats, Integers

CORNERS = np.array([(c & 1, c >> 1 & 1, c >> 2) for c in range(8)])  # reference coordinates
# Face 2d + s lies at reference coordinate d = s. Its corners run anticlockwise, seen from outside.
FACES = np.array(
    [[0, 4, 6, 2], [1, 3, 7, 5], [0, 1, 5, 4], [2, 6, 7, 3], [0, 2, 3, 1], [4, 5, 7, 6]]
)
EDGES = np.array([(c, c | bit) for bit in (1, 2, 4) for c in range(8) if not c & bit])


def count_edges(ends: Integers) -> int:
    """How many different edges there are among these (..., 2)."""
    low, high = np.minimum(ends[..., 0], ends[..., 1]), np.maximum(ends[..., 0], ends[..., 1])
    keys = np.sort(low.astype(np.int64) * (int(high.max()) + 1) + high, axis=None)
    return 1 + int(np.count_nonzero(np.diff(keys)))


def boundary_faces(cells: Integers) -> Integers:
    """The faces (n, 4) that only one of the elements has."""
    faces = cells[:, FACES].reshape(-1, 4)
    group = _groups(faces)
    return faces[np.bincount(group)[group] == 1]


def is_conforming(cells: Integers) -> bool:
    """Whether the elements meet face to face, and fill one region with no cavity.

    A hanging node leaves unmatched faces inside the mesh. They either form a surface of their
    own, or join the outer one at an edge that then has more than two faces.
    """
    if np.bincount(_groups(cells[:, FACES].reshape(-1, 4))).max() > 2:
        return False
    faces = boundary_faces(cells)
    edge = _groups(np.stack([faces, np.roll(faces, 1, axis=1)], axis=-1).reshape(-1, 2))
    if len(faces) == 0 or np.any(np.bincount(edge) != 2):
        return False
    pairs = np.argsort(edge).reshape(-1, 2) // 4
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(faces), len(faces)))
    return bool(connected_components(graph, directed=False)[0] == 1)


def oriented(points: Floats, cells: Integers) -> HexMesh:
    """Drop unused points, and renumber each element's corners to HexMesh's conventions.

    Of the 48 numberings, an element takes the right-handed one whose axes lie nearest to x, y, z.
    """
    used, cells = np.unique(cells, return_inverse=True)
    points = points[used]
    axes = (2.0 * CORNERS.T - 1) @ points[cells]  # (n_elements, reference axis, 3)
    axes /= np.maximum(np.linalg.norm(axes, axis=2, keepdims=True), np.finfo(float).tiny)
    turns, numberings = _symmetries()
    alignment = axes.reshape(-1, 9) @ turns.reshape(-1, 9).T
    alignment[np.outer(np.linalg.det(axes), np.linalg.det(turns)) < 0] = -np.inf
    return HexMesh(points, np.take_along_axis(cells, numberings[alignment.argmax(axis=1)], axis=1))


def _symmetries() -> tuple[Floats, Integers]:
    """The cube's symmetries as matrices (48, old axis, new axis) and as old corners (48, 8)."""
    signs = list(product((1, -1), repeat=3))
    turns = np.array([np.eye(3)[list(p)] * s for p in permutations(range(3)) for s in signs])
    old = (2 * CORNERS - 1) @ turns.transpose(0, 2, 1) > 0
    return turns, old @ np.array([1, 2, 4])


def _groups(rows: Integers) -> Integers:
    """One label for all rows that hold the same vertices."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    labels = np.zeros(len(rows), dtype=np.int64)
    labels[order[1:]] = np.cumsum(np.any(np.diff(rows[order], axis=0), axis=1))
    return labels
