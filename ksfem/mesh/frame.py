"""The frame in which a structure has the smallest box, and the way to and from it."""

from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from ksfem.util.arrays import Floats

TIE = 1.03  # a box must be smaller than this ratio to be worth leaving the input axes
FLAT = 1e-6  # bohr; atoms that spread less than this along a direction have no hull there
FACES_TRIED = 40  # the largest faces of the hull; small ones rarely carry the best box
EDGES_TRIED = 8  # the longest edges: a tetrahedron's best box touches edges and no face
MOST_CORNERS = 2000  # of an outline: a ring's or a shell's boxes cost the square of its corners
THINNING_DIRECTIONS = 500  # the farthest points along these stand for a larger outline
POLISH_STEPS = 0.1 * 0.5 ** np.arange(10)  # radians


@dataclass(frozen=True, eq=False)
class Frame:
    """A rigid motion: mesh = (user - origin) @ rotation.T."""

    rotation: Floats  # (3, 3), proper; its rows are the mesh's axes in the user's frame
    origin: Floats  # (3,), bohr, in the user's frame

    @classmethod
    def identity(cls) -> "Frame":
        return cls(np.eye(3), np.zeros(3))

    def to_mesh(self, points: Floats) -> Floats:
        """Move points (..., 3) from the user's frame to the mesh's."""
        return (np.asarray(points) - self.origin) @ self.rotation.T

    def to_user(self, points: Floats) -> Floats:
        """Move points (..., 3) from the mesh's frame to the user's."""
        return np.asarray(points) @ self.rotation + self.origin


def best_frame(positions: Floats, margin: float) -> Frame:
    """The frame whose box, `margin` bohr beyond the atoms, is smallest and centred on zero."""
    positions = np.asarray(positions, dtype=float)
    margin = max(margin, FLAT)  # or every box round a flat molecule has no volume
    outline, normals = _outline(positions - positions.mean(axis=0))
    boxes = np.concatenate([_flush_boxes(outline, normal) for normal in normals])
    rotation = _refine_rotation(boxes[np.argmin(_volumes(outline, boxes, margin))], outline, margin)
    given, found = _volumes(outline, np.stack([np.eye(3), rotation]), margin)
    rotation = np.eye(3) if given <= TIE * found else _nearest_to_input(rotation)
    turned = positions @ rotation.T
    return Frame(rotation, (turned.min(axis=0) + turned.max(axis=0)) / 2 @ rotation)


def _volumes(points: Floats, rotations: Floats, margin: float) -> Floats:
    """The padded bounding volume in each of the frames (n, 3, 3)."""
    return np.prod(np.ptp(rotations @ points.T, axis=-1) + 2 * margin, axis=-1)


def _outline(points: Floats) -> tuple[Floats, Floats]:
    """The points that can touch a box, and unit vectors worth trying as one of its axes."""
    principal = np.linalg.eigh(points.T @ points)[1].T  # thinnest first
    if np.ptp(points @ principal[0]) < FLAT:
        return _extreme_points(points, principal), principal[:1]
    hull = ConvexHull(points)
    if len(hull.vertices) > MOST_CORNERS:
        return _outline(_extreme_points(points[hull.vertices], principal))
    triangles = points[hull.simplices]
    sides = triangles - np.roll(triangles, 1, axis=1)
    areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1)
    faces = _heaviest(hull.equations[:, :3], areas, FACES_TRIED)
    lengths = np.linalg.norm(sides, axis=2).ravel()
    edges = _heaviest(sides.reshape(-1, 3) / lengths[:, None], lengths, EDGES_TRIED)
    across = np.array([np.cross(a, b) for a, b in combinations(edges, 2)])
    normals = np.concatenate([faces, across[np.linalg.norm(across, axis=1) > FLAT], principal])
    return points[hull.vertices], normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _extreme_points(points: Floats, principal: Floats) -> Floats:
    """The farthest points along directions that suit the shape, if there are too many."""
    if len(points) <= MOST_CORNERS:
        return points
    along = points @ principal.T
    along /= np.maximum(np.ptp(along, axis=0), FLAT)
    directions = np.random.default_rng(0).normal(size=(THINNING_DIRECTIONS, 3))
    return points[np.unique([np.argmax(along @ direction) for direction in directions])]


def _heaviest(directions: Floats, weights: Floats, count: int) -> Floats:
    """The `count` directions of most weight, with parallel ones taken together."""
    lines = np.round(np.einsum("ni,nj->nij", directions, directions), 4)
    _, first, group = np.unique(lines, axis=0, return_index=True, return_inverse=True)
    return directions[first[np.argsort(-np.bincount(group, weights), kind="stable")[:count]]]


def _flush_boxes(points: Floats, normal: Floats) -> Floats:
    """Frames (n, 3, 3) with one axis along `normal` and one along an edge of the shadow."""
    plane = np.linalg.svd(normal[None])[2][1:]
    shadow = points @ plane.T
    principal = np.linalg.eigh(shadow.T @ shadow)[1].T
    if np.ptp(shadow @ principal[0]) < FLAT:
        edges = principal[1:]
    else:
        corners = shadow[ConvexHull(shadow).vertices]
        edges = corners - np.roll(corners, 1, axis=0)
    first = edges / np.linalg.norm(edges, axis=1, keepdims=True) @ plane
    return np.stack([first, np.cross(normal, first), np.broadcast_to(normal, first.shape)], axis=1)


def _refine_rotation(rotation: Floats, points: Floats, margin: float) -> Floats:
    """Turn the frame by ever smaller angles while that shrinks the box."""
    stencil = np.array(list(product((0, -1, 1), repeat=3)))  # no turn comes first, and wins ties
    for angle in np.repeat(POLISH_STEPS, 3):
        trials = Rotation.from_rotvec(angle * stencil).as_matrix() @ rotation
        volumes = _volumes(points, trials, margin)
        rotation = trials[np.argmin(np.round(volumes / volumes[0], 9))]
    return rotation


def _nearest_to_input(rotation: Floats) -> Floats:
    """Of the 24 ways to label a box's axes, the one that rotates the structure least."""
    namings = np.round(Rotation.create_group("O").as_matrix()) @ rotation
    return namings[np.argmax(np.trace(namings, axis1=1, axis2=2))]
