"""The nodes of a mesh as one tensor grid, with opposite periodic faces identified."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ksfem.basis.element import ReferenceLine
from ksfem.crystal.cell import Cell
from ksfem.util.arrays import Floats, Integers, Mask

# Code c of a node says that it lies WRAPS[c] lattice vectors from the node that holds its dof.
WRAPS = np.array([[code >> 2, code >> 1 & 1, code & 1] for code in range(8)])


def wrap_phases(k: Floats) -> np.ndarray:
    """The Bloch phases of a k-point over the lattice vectors `WRAPS`."""
    return np.asarray(np.exp(2j * np.pi * WRAPS @ k))


@dataclass(frozen=True, eq=False)
class Grid:
    """A periodic direction has its planes from 0 to 1, and at least two elements between them.

    Then no element touches a dof twice. The dofs of a periodic face lie at s = 0.
    """

    cell: Cell
    planes: tuple[Floats, ...]  # along each axis, in the unit cell's fractional coordinate s
    line: ReferenceLine
    places: Integers  # (n_elements, 3): where this rank's elements lie among the planes

    @staticmethod
    def covering(planes: Sequence[Floats], line: ReferenceLine, middles: Floats) -> "Grid":
        """A non-periodic grid for boxes with these (n_elements, 3) middles; it may have holes."""
        places = [np.searchsorted(p, x) - 1 for p, x in zip(planes, middles.T, strict=True)]
        return Grid(Cell(np.eye(3), np.zeros(3, bool)), tuple(planes), line, np.transpose(places))

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes along each axis; a non-periodic one includes both boundaries."""
        counts = np.array([len(planes) - 1 for planes in self.planes])
        return tuple((counts * self.line.order + ~self.cell.periodic).tolist())

    def _indices(self, axis: int) -> Integers:
        """Each node's unwrapped index along an axis; it broadcasts to (n_elements, n, n, n)."""
        order = self.line.order
        indices = order * self.places[:, axis, None] + np.arange(order + 1)
        return indices.reshape(-1, *(order + 1 if k == axis else 1 for k in range(3)))

    def _flat(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(self.places), (self.line.order + 1) ** 3)

    def numbers(self, axes: Sequence[int] = (0, 1, 2)) -> Integers:
        """(n_elements, n³): each node's place in the flattened grid, with the last axis fastest."""
        x, y, z = (self._indices(axis) % self.shape[axis] for axis in axes)
        return self._flat((x * self.shape[axes[1]] + y) * self.shape[axes[2]] + z)

    def wraps(self) -> Integers:
        """(n_elements, n³): each node's code in `WRAPS`."""
        x, y, z = (self._indices(axis) // self.shape[axis] for axis in range(3))
        return self._flat(4 * x + 2 * y + z).astype(np.int32)

    def on_ends(self, axes: Mask) -> Mask:
        """(n_elements, n³): whether a node lies on the first or last plane of one of these axes."""
        ends = [(len(planes) - 1) * self.line.order for planes in self.planes]
        x, y, z = ((self._indices(a) % ends[a] == 0) & axes[a] for a in range(3))
        return self._flat(x | y | z)

    def nodes_along(self, axis: int) -> Floats:
        """The fractional coordinate s of the grid's nodes along an axis."""
        planes = self.planes[axis]
        inside = planes[:-1, None] + np.diff(planes)[:, None] * self.line.points[:-1]
        return np.append(inside, planes[-1])[: self.shape[axis]]

    def interpolation(self, axis: int, s: Floats, phase: complex = 1.0) -> np.ndarray:
        """The dense 1-D matrix from the nodes to these coordinates; zero beyond the planes.

        A function gains the Bloch `phase` over one period.
        """
        planes, size, order = self.planes[axis], self.shape[axis], self.line.order
        places = np.clip(np.searchsorted(planes, s) - 1, 0, len(planes) - 2)
        within = (s - planes[places]) / np.diff(planes)[places]
        values = (
            self.line.tabulate(within.clip(0, 1)) * (np.abs(within - 0.5) < 0.5 + 1e-9)[:, None]
        )
        periods, nodes = np.divmod(order * places[:, None] + np.arange(order + 1), size)
        matrix = np.zeros((len(s), size), np.result_type(values, phase))
        np.put_along_axis(matrix, nodes, values * phase**periods, axis=1)
        return matrix

    def assembled(
        self, axis: int, element: np.ndarray, power: int, phase: complex = 1.0
    ) -> np.ndarray:
        """The dense 1-D matrix assembled from `element` times each width to this power.

        A function gains the Bloch `phase` over one period.
        """
        size, order = self.shape[axis], self.line.order
        matrix = np.zeros((size, size), np.result_type(element, phase))
        for place, width in enumerate(np.diff(self.planes[axis])):
            periods, nodes = np.divmod(order * place + np.arange(order + 1), size)
            phases = np.outer(np.conj(phase) ** periods, phase**periods)
            matrix[np.ix_(nodes, nodes)] += element * phases * width**power
        return matrix
