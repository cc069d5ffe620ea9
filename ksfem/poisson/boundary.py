"""Dirichlet boundary values, from multipoles of each element's charge about the nearest atom."""

import numpy as np
from scipy.spatial import KDTree

from ksfem.basis.exchange import summed
from ksfem.basis.space import SpectralSpace
from ksfem.kernels.native import kernel
from ksfem.poisson.stiffness import StiffnessMatrix
from ksfem.util.arrays import Floats

# The energy's error falls as (charge's distance from its atom / atom's from its image)^DEGREE.
DEGREE = 6
POINTS_AT_ONCE = 8  # one register of doubles


class Boundary:
    """What the boundary values add to the right-hand side of K φ = 2π M charge."""

    def __init__(self, space: SpectralSpace, centres: Floats) -> None:
        self._space, corners = space, space.geometry.corners
        self._centres = np.array(centres, dtype=float, order="C")
        self._nearest = np.asarray(KDTree(centres).query(corners.mean(axis=1))[1], dtype=np.int64)
        on_face = space.nodes == space.n_local
        self._points = np.empty((3, space.size))
        self._boundary_points = np.empty((3, on_face.sum()))  # once per element with the node
        for axis in range(3):
            values = space.geometry.node_coordinate(axis)
            self._points[axis], self._boundary_points[axis] = values[space.owned], values[on_face]
        elements = on_face.any(axis=1)
        reads = np.cumsum(on_face[elements], dtype=np.int32).reshape(-1, on_face.shape[1])
        reads *= on_face[elements]  # boundary nodes count from 1, and all others read a zero
        self._coupling = StiffnessMatrix(
            space, corners[elements], space.nodes[elements], np.float64, reads
        )
        self._kernel = kernel("multipoles", DEGREE=DEGREE, W=POINTS_AT_ONCE)

    def load(self, charge: Floats) -> Floats:
        """-K g, where g is the charge's potential on the boundary and zero inside."""
        return self._coupling.product(np.concatenate([[0.0], -self.potential(charge)]))

    def potential(self, charge: Floats) -> Floats:
        """The charge's potential at each element's boundary nodes."""
        space, centres = self._space, self._centres
        moments = np.zeros((len(centres), (DEGREE + 1) ** 2))
        self._kernel.expand(
            *(space.n_elements, space.starts, self._nearest, centres),
            *(space.size, self._points, space.mass * charge, moments),
        )
        moments = summed(space.comm, moments)
        values = np.zeros(self._boundary_points.shape[1])
        self._kernel.evaluate(
            len(centres), centres, moments, len(values), self._boundary_points, values
        )
        return values
