"""Conforming shells of frusta: inwards round a vertex, and outwards round a whole mesh."""

import numpy as np

from ksfem.mesh.hexmesh import HexMesh
from ksfem.mesh.topology import boundary_faces
from ksfem.util.arrays import Floats, Integers


class Nests:
    """A mesh that gains shells round interior vertices; adding one touches only its elements."""

    def __init__(self, mesh: HexMesh, vertices: Integers) -> None:
        # Lists of rows, since an array would be copied whole for each nest.
        self._points, self._cells = list(mesh.points), list(mesh.cells)
        self._stars: dict[int, list[int]] = {int(vertex): [] for vertex in vertices}
        for cell, corner in np.argwhere(np.isin(mesh.cells, vertices)):
            self._stars[mesh.cells[cell, corner]].append(cell)

    def mesh(self) -> HexMesh:
        """The mesh with all the shells added so far."""
        return HexMesh(np.array(self._points), np.array(self._cells))

    def star(self, vertex: int) -> Integers:
        """(n, 8): the elements that touch a vertex."""
        return np.array([self._cells[cell] for cell in self._stars[vertex]])

    def radius(self, vertex: int) -> float:
        """The geometric mean length of the edges that meet at a vertex."""
        cells = self.star(vertex)
        cell, corner = np.nonzero(cells == vertex)
        edges = self._offsets(cells[cell[:, None], corner[:, None] ^ [1, 2, 4]].ravel(), vertex)
        return float(np.exp(np.log(np.linalg.norm(edges, axis=-1)).mean()))

    def add_shells(self, vertex: int, scales: Floats) -> None:
        """Shrink the elements at a vertex by each falling scale, and fill the gaps with frusta.

        Their outer surface stays, so no other element changes, and the vertex may lie on the
        surface of an earlier nest. Each shell has three frusta for every element at the vertex.
        """
        cells = self.star(vertex)
        faces = boundary_faces(cells)
        surface = np.unique(faces)
        numbers = _numbered_copies(len(self._points), surface, len(scales))
        copies = self._points[vertex] + scales[:, None, None] * self._offsets(surface, vertex)
        self._points.extend(copies.reshape(-1, 3))
        shrunk = numbers[-1, np.searchsorted(surface, cells) % len(surface)]
        shrunk[cells == vertex] = vertex
        for cell, corners in zip(list(self._stars[vertex]), shrunk, strict=True):
            for lost in self._stars.keys() & np.setdiff1d(self._cells[cell], corners).tolist():
                self._stars[lost].remove(cell)
            self._cells[cell] = corners
        for corners in _frusta(numbers[::-1, np.searchsorted(surface, faces)]):
            for touched in self._stars.keys() & corners.tolist():
                self._stars[touched].append(len(self._cells))
            self._cells.append(corners)

    def _offsets(self, points: Integers, vertex: int) -> Floats:
        return np.array([self._points[point] for point in points]) - self._points[vertex]


def with_outer_shells(mesh: HexMesh, depths: Floats) -> HexMesh:
    """Wrap a mesh that fills a box in shells, which end the rising `depths` bohr beyond it."""
    faces = boundary_faces(mesh.cells)
    surface = np.unique(faces)
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    outwards = (2 * mesh.points[surface] - low - high) / (high - low)  # -1 to 1 along each axis
    copies = mesh.points[surface] + depths[:, None, None] * outwards
    points = np.concatenate([mesh.points, copies.reshape(-1, 3)])
    numbers = _numbered_copies(len(mesh.points), surface, len(depths))
    frusta = _frusta(numbers[:, np.searchsorted(surface, faces)])
    return HexMesh(points, np.concatenate([mesh.cells, frusta]))


def _numbered_copies(first: int, surface: Integers, count: int) -> Integers:
    """(1 + count, n_surface): the surface's points, and copies of them numbered from `first`."""
    return np.vstack([surface, first + np.arange(count * len(surface)).reshape(-1, len(surface))])


def _frusta(faces: Integers) -> Integers:
    """The elements between copies (n, n_faces, 4) of a surface, listed from the inside out."""
    faces = faces[..., [0, 1, 3, 2]]
    return np.concatenate([faces[:-1], faces[1:]], axis=-1).reshape(-1, 8)
