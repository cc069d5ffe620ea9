"""The Gauss-Lobatto-Legendre (GLL) element on [0, 1], whose tensor product is the 3-D one."""

from dataclasses import dataclass
from functools import cache

import basix
import numpy as np

from ksfem.util.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class ReferenceLine:
    """Nodes ascend. Node (i, j, k) of an element is number (i n + j) n + k, with i along x."""

    order: int
    points: Floats
    weights: Floats
    from_basix: Integers  # Basix lists both ends first, then the interior
    _element: basix.finite_element.FiniteElement

    def tabulate(self, points: Floats, derivative: int = 0) -> Floats:
        """(n_points, n_nodes): the basis functions or their derivatives."""
        table = np.asarray(self._element.tabulate(derivative, points[:, None]), dtype=float)
        return np.ascontiguousarray(table[derivative, :, :, 0][:, self.from_basix])

    @property
    def derivative(self) -> Floats:
        """D[q, j], the derivative of basis function j at node q."""
        return self.tabulate(self.points, 1)

    @property
    def stiffness(self) -> Floats:
        """∫ N_i' N_j'."""
        return self.derivative.T @ (self.weights[:, None] * self.derivative)

    @property
    def element_points(self) -> Floats:
        """(n³, 3) reference coordinates of an element's nodes."""
        return self.grid_points(3)

    def grid_points(self, dimension: int) -> Floats:
        """The reference nodes of an interval, a quadrilateral or a hexahedron."""
        grid = np.meshgrid(*[self.points] * dimension, indexing="ij")
        return np.stack(grid, axis=-1).reshape(-1, dimension)

    @property
    def element_weights(self) -> Floats:
        """(n³,) quadrature weights of an element's nodes."""
        return np.einsum("i,j,k->ijk", *[self.weights] * 3).ravel()


@cache
def line(order: int) -> ReferenceLine:
    """The element of this polynomial order."""
    interval = basix.CellType.interval
    element = basix.create_element(
        basix.ElementFamily.P, interval, order, basix.LagrangeVariant.gll_warped
    )
    points, weights = basix.make_quadrature(interval, 2 * order - 1, basix.QuadratureType.gll)
    nodes = np.asarray(points, dtype=float)[:, 0]
    ascending = np.argsort(nodes)
    from_basix = np.argsort(np.asarray(element.points)[:, 0])
    return ReferenceLine(
        order, nodes[ascending], np.asarray(weights, float)[ascending], from_basix, element
    )
