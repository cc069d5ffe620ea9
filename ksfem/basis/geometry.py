"""Geometric factors of the elements: three numbers for a box, and per node for other shapes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI

from ksfem.basis.element import ReferenceLine
from ksfem.util.arrays import Floats, Integers, Mask
from ksfem.util.compilers import compiling

CORNERS = np.array([[c & 1, c >> 1 & 1, c >> 2] for c in range(8)])
BOX_TOLERANCE = 1e-13  # relative to the coordinates: only rounding is tolerated


@dataclass(frozen=True, eq=False)
class Geometry:
    """The geometric factors of this rank's elements, in the order of the space."""

    line: ReferenceLine
    corners: Floats  # (n_elements, 8, 3)
    general: Integers  # (n_elements,): -1 for a box along the axes, else its row in `cofactors`
    cofactors: Floats  # (n_general, n³, 3, 3): |J| J⁻¹, reference axis first
    volumes: Floats  # (n_general, n³): |J|

    @property
    def edges(self) -> Floats:
        """(n_elements, 3): the edge lengths, meaningful only for boxes."""
        return self.corners[:, 7] - self.corners[:, 0]

    @cached_property
    def box_metric(self) -> Floats:
        """(n_elements, 3): the factor of each 1-D stiffness matrix in the kinetic energy."""
        edges = np.where(self.general[:, None] < 0, self.edges, 1.0)
        return 0.5 * edges.prod(axis=1, keepdims=True) / edges**2

    @cached_property
    def general_metric(self) -> Floats:
        """(n_general, n³, 6): the upper triangle of ½ w |J| J⁻¹ J⁻ᵀ."""
        factor = 0.5 * self.line.element_weights / self.volumes
        pairs = zip(*np.triu_indices(3), strict=True)
        rows = self.cofactors
        entries = [np.einsum("cnd,cnd->cn", rows[:, :, a], rows[:, :, b]) for a, b in pairs]
        return np.stack(entries, axis=-1) * factor[:, :, None]

    def node_volumes(self) -> Floats:
        """(n_elements, n³): w |J|, each element's part of the lumped mass."""
        volumes = np.outer(self.edges.prod(axis=1), self.line.element_weights)
        volumes[self.general >= 0] = self.volumes * self.line.element_weights
        return volumes

    def node_coordinate(self, axis: int) -> Floats:
        """(n_elements, n³): one coordinate of every node."""
        return node_coordinate(self.line, self.corners, axis)

    def node_factors(self, elements: Integers) -> tuple[Floats, Floats]:
        """`cofactors` and `volumes` of any elements, boxes included."""
        edges, rows, count = (
            self.edges[elements],
            self.general[elements],
            len(self.line.element_weights),
        )
        faces = edges[:, [1, 2, 0]] * edges[:, [2, 0, 1]]
        cofactors = np.repeat(faces[:, None, :, None] * np.eye(3), count, axis=1)
        volumes = np.repeat(edges.prod(axis=1, keepdims=True), count, axis=1)
        cofactors[rows >= 0] = self.cofactors[rows[rows >= 0]]
        volumes[rows >= 0] = self.volumes[rows[rows >= 0]]
        return cofactors, volumes

    def kinetic_diagonal(self) -> Floats:
        """(n_elements, n³): each element's part of the diagonal of ½ ∫ ∇u·∇v."""
        return metric_diagonal(self.line, self.general, self.box_metric, self.general_metric)


def metric_diagonal(
    line: ReferenceLine, rows: Integers, box_metric: Floats, metric: Floats
) -> Floats:
    """(n_elements, n³): the stiffness diagonal, for a `Geometry`'s tables (`rows`: `general`)."""
    n, ratio = line.order + 1, np.diag(line.stiffness) / line.weights
    per_axis = np.stack(np.meshgrid(ratio, ratio, ratio, indexing="ij")).reshape(3, -1)
    diagonal = box_metric @ (per_axis * line.element_weights)
    g = metric.reshape(-1, n, n, n, 6)
    squares, own = line.derivative**2, np.diag(line.derivative)
    x, y, z = own[:, None, None], own[:, None], own
    general = (
        np.einsum("qi,cqjk->cijk", squares, g[..., 0])
        + np.einsum("qj,ciqk->cijk", squares, g[..., 3])
        + np.einsum("qk,cijq->cijk", squares, g[..., 5])
        + 2 * (x * y * g[..., 1] + x * z * g[..., 2] + y * z * g[..., 4])
    )
    diagonal[rows >= 0] = general.reshape(-1, n**3)
    return diagonal


def _corner_weights(line: ReferenceLine, n_corners: int) -> tuple[Floats, Floats]:
    """(n_corners, n_nodes, dimension): 1-D factors of the corner shapes, and their derivatives."""
    dimension = n_corners.bit_length() - 1
    points, far = line.grid_points(dimension), CORNERS[:n_corners, None, :dimension]
    return np.where(far, points, 1 - points), 2.0 * far - 1


def node_coordinate(line: ReferenceLine, corners: Floats, axis: int) -> Floats:
    """(n_elements, n_nodes): one coordinate of the nodes, from (n_elements, n_corners, 3)."""
    return corners[:, :, axis] @ _corner_weights(line, corners.shape[1])[0].prod(axis=2)


def flat_volumes(line: ReferenceLine, corners: Floats) -> Floats:
    """(n_elements, n_nodes): w |J| of intervals or quadrilaterals."""
    factors, signs = _corner_weights(line, corners.shape[1])
    is_flat = factors.shape[2] == 2
    slopes = signs * (factors[..., ::-1] if is_flat else np.ones_like(factors))
    tangents = np.einsum("ckd,kna->cnad", corners, slopes)
    weights = np.outer(line.weights, line.weights).ravel() if is_flat else line.weights
    return weights * np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(2, 3)))


def are_boxes(corners: Floats) -> Mask:
    """Which of these (n, 8, 3) elements are boxes with their reference axes along x, y and z."""
    edges = corners[:, 7] - corners[:, 0]
    misfit = np.abs(corners - corners[:, :1] - CORNERS * edges[:, None]).max(axis=(1, 2))
    return (misfit <= BOX_TOLERANCE * np.abs(corners).max(axis=(1, 2))) & (edges > 0).all(axis=1)


def element_geometry(mesh: Mesh, elements: Integers, line: ReferenceLine) -> Geometry:
    """The factors of these DOLFINx elements; UFL's Jacobian gives those that are not boxes."""
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][elements]]
    is_box = are_boxes(corners)
    general = np.where(is_box, -1, np.cumsum(~is_box) - 1).astype(np.int32)
    jacobians = np.empty((0, len(line.element_points), 3, 3))
    if mesh.comm.allreduce(not is_box.all(), MPI.LOR):
        with compiling("the Jacobian of the elements"):
            expression = fem.Expression(ufl.Jacobian(mesh), line.element_points, comm=mesh.comm)
        jacobians = expression.eval(mesh, elements[~is_box].astype(np.int32))
    a, b, c = np.moveaxis(jacobians, -1, 0)  # the tangents along the reference axes
    cofactors = np.stack([np.cross(b, c), np.cross(c, a), np.cross(a, b)], axis=2)
    determinants = np.einsum("cnd,cnd->cn", a, cofactors[:, :, 0])
    cofactors *= np.sign(determinants)[:, :, None, None]
    return Geometry(line, corners, general, cofactors, np.abs(determinants))
