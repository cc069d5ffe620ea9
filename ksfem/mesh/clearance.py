"""Whether a user's own mesh suits the atoms."""

import warnings
from itertools import product

import numpy as np
from scipy.spatial import KDTree

from ksfem.errors import InputError, KsfemWarning
from ksfem.mesh.grid import BoxGrid
from ksfem.mesh.hexmesh import HexMesh
from ksfem.mesh.topology import boundary_faces
from ksfem.util.arrays import Floats, Mask

LEAST_CLEARANCE = 2.0  # bohr: a nearer boundary cuts through the bonds and the projectors
SAFE_CLEARANCE = 5.0  # bohr: a nearer boundary squeezes the density by more than `draft` allows
ON_VERTEX = 1e-5  # bohr

_DIRECTIONS = np.array([step for step in product((-1, 0, 1), repeat=3) if any(step)], dtype=float)
_DIRECTIONS /= np.linalg.norm(_DIRECTIONS, axis=1, keepdims=True)


def check_clearance(mesh: HexMesh, positions: Floats, all_electron: Mask, name: str) -> None:
    """Refuse atoms on or past the boundary; warn if near it, or all-electron and off a vertex."""
    remedy = "The mesh is in bohr, in the structure's frame: enlarge it, or move the atoms."
    for distance, place in (
        (0.0, "outside the mesh"),
        (LEAST_CLEARANCE, f"within {LEAST_CLEARANCE:g} bohr of the boundary"),
        (
            SAFE_CLEARANCE,
            f"within {SAFE_CLEARANCE:g} bohr of the boundary, which raises the energy",
        ),
    ):
        probes = positions[:, None] + distance * _DIRECTIONS
        clear = _inside(mesh, probes.reshape(-1, 3)).reshape(len(positions), -1).all(axis=1)
        if not clear.all():
            message = f"{name}: atom {clear.argmin() + 1} is {place}. {remedy}"
            if distance < SAFE_CLEARANCE:
                raise InputError(message)
            warnings.warn(message, KsfemWarning, stacklevel=2)
    misses = np.where(all_electron, KDTree(mesh.points).query(positions)[0], 0.0)
    if misses.max() > ON_VERTEX:
        warnings.warn(
            f"{name}: the nucleus of atom {misses.argmax() + 1} is {misses.max():.2g} bohr from "
            "the nearest vertex, so the elements cannot follow its cusp. Put a vertex on it.",
            KsfemWarning,
            stacklevel=2,
        )


def _inside(mesh: HexMesh, points: Floats) -> Mask:
    """Whether each point is in the mesh: the boundary's solid angle is 4π inside, 0 outside."""
    if grid := BoxGrid.of(mesh):
        return grid.contains(points)
    halves = boundary_faces(mesh.cells)[:, [[0, 1, 2], [0, 2, 3]]]
    triangles = mesh.points[halves.reshape(-1, 3)]
    angles = [_solid_angles(triangles - point).sum() for point in points]
    return np.array(angles) > 3 * np.pi


def _solid_angles(corners: Floats) -> Floats:
    """Van Oosterom and Strackee's formula for triangles (..., 3, 3), seen from the origin."""
    lengths = np.linalg.norm(corners, axis=-1)
    dots = (np.roll(corners, 1, axis=-2) * np.roll(corners, 2, axis=-2)).sum(axis=-1)
    return 2 * np.arctan2(np.linalg.det(corners), lengths.prod(axis=-1) + (dots * lengths).sum(-1))
