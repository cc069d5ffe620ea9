"""Move vertices until the worst corners of the elements are as square as they can be.

A corner is a vertex and the far ends of its three edges, in right-handed order. With unit edges
u, lengths l and rest lengths l0, the vertices minimise

    Σ_corners [ exp(k (s0 - u1 · u2 × u3)) + w Σ_edges ln²(l / l0) ].

The first term picks out the least scaled Jacobians, and stays finite on an inverted corner, so it
also untangles. The second keeps the sizes that the elements were meant to have.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import csr_array

from ksfem.mesh.topology import FACES
from ksfem.util.arrays import Floats, Integers, Mask

SHARPNESS = 14.0  # k: a corner 0.16 worse than another weighs ten times as much
FAIR_CORNER = 0.62  # s0: about the corner of a cube's frustum, which needs little help
STIFFNESS = 0.5  # w: a softer spring gives longer elements and no better corners
ITERATIONS = 60  # the worst corner gains under 0.02 from any more
# The faces at reference z = 0 and z = 1 hold all eight corners between them.
_ELEMENT_CORNERS = np.array(
    [[f[i], f[i - 1], f[(i + 1) % 4], f[i] ^ 4] for f in FACES[4:] for i in range(4)]
)


def element_corners(cells: Integers) -> Integers:
    """The corners (8 n_elements, 4) of elements."""
    return cells[:, _ELEMENT_CORNERS].reshape(-1, 4)


def cone_corners(faces: Integers, apex: int) -> Integers:
    """The corners (4 n_faces, 4) that all frusta have between outward faces and an apex inside."""
    ends = [np.roll(faces, 1, axis=1), np.roll(faces, -1, axis=1), np.full_like(faces, apex)]
    return np.stack([faces, *ends], axis=-1).reshape(-1, 4)


def smoothed(points: Floats, rest: Floats, corners: Integers, free: Mask) -> Floats:
    """`points` with the `free` ones moved; `rest` are the same points with the wanted lengths."""
    corners = corners[free[corners].any(axis=1)]
    if len(corners) == 0:
        return points
    to_edges = _edge_matrix(corners, len(points))
    rest_lengths = np.linalg.norm(to_edges @ rest, axis=1)
    # Steps are in units of each vertex's stiffness, so small and large elements converge together.
    units = (abs(to_edges).T @ rest_lengths**-2)[free] ** -0.5
    start, to_change = to_edges @ points, (to_edges[:, np.flatnonzero(free)] * units).tocsr()

    def objective(steps: Floats) -> tuple[float, Floats]:
        energy, gradient = corner_energy(start + to_change @ steps.reshape(-1, 3), rest_lengths)
        return energy, (to_change.T @ gradient).ravel()

    options = {"maxiter": ITERATIONS}
    best = minimize(
        objective, np.zeros(3 * len(units)), jac=True, method="L-BFGS-B", options=options
    )
    moved = points.copy()
    moved[free] += units[:, None] * best.x.reshape(-1, 3)
    return moved


def corner_energy(edges: Floats, rest_lengths: Floats) -> tuple[float, Floats]:
    """The sum above and its gradient, for edges (3 n_corners, 3) with all first edges first."""
    vectors = np.ascontiguousarray(edges.T).reshape(3, 3, -1)  # (xyz, edge, corner)
    lengths = np.sqrt(np.einsum("xec,xec->ec", vectors, vectors))
    units = vectors / lengths
    normals = np.cross(units[:, [1, 2, 0]], units[:, [2, 0, 1]], axis=0)
    squareness = np.einsum("xc,xc->c", units[:, 0], normals[:, 0])
    penalty = np.exp(SHARPNESS * (FAIR_CORNER - squareness))
    strain = np.log(lengths / rest_lengths.reshape(3, -1))
    along = 2 * STIFFNESS * strain + SHARPNESS * penalty * squareness
    gradient = (along * units - SHARPNESS * penalty * normals) / lengths
    return float(penalty.sum() + STIFFNESS * np.sum(strain**2)), gradient.reshape(3, -1).T


def _edge_matrix(corners: Integers, n_points: int) -> csr_array:
    """The matrix that takes points to the corners' edge vectors."""
    ends = np.stack([np.tile(corners[:, 0], 3), corners[:, 1:].T.ravel()], axis=1)
    rows, signs = np.repeat(np.arange(len(ends)), 2), np.tile([-1.0, 1.0], len(ends))
    return csr_array((signs, (rows, ends.ravel())), shape=(len(ends), n_points))
