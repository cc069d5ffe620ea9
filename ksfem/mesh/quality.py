"""The Jacobians of trilinear elements: whether they are positive, and how well shaped."""

import numpy as np

from ksfem.errors import InputError
from ksfem.mesh.hexmesh import HexMesh
from ksfem.mesh.topology import CORNERS
from ksfem.util.arrays import Floats, Mask

DEGENERATE = 1e-9  # det J below this share of the element's mean counts as zero
HALVINGS = 4  # an element still undecided when cut 16 times along each axis is as good as flat
_SAMPLES = np.stack(np.meshgrid(*3 * [[0.0, 0.5, 1.0]], indexing="ij"), axis=-1).reshape(-1, 3)
_TO_BERNSTEIN = np.array([[1.0, 0.0, 0.0], [-0.5, 2.0, -0.5], [0.0, 0.0, 1.0]])


def shape_functions(reference: Floats) -> Floats:
    """The eight trilinear functions (n, 8) at reference points (n, 3)."""
    return np.where(CORNERS, reference[:, None], 1 - reference[:, None]).prod(axis=-1)


def shape_gradients(reference: Floats) -> Floats:
    """Their derivatives (n, reference axis, 8)."""
    ends = [[np.where(along, end, reference) for end in (0.0, 1.0)] for along in np.eye(3)]
    return np.stack([shape_functions(high) - shape_functions(low) for low, high in ends], axis=1)


def scaled_jacobians(mesh: HexMesh) -> Floats:
    """Each element's least det J / (|e1| |e2| |e3|) over its corners: 1 for a box, 0 if flat."""
    edges = _tangents(mesh.points[mesh.cells], CORNERS.astype(float))
    lengths = np.linalg.norm(edges, axis=-1).prod(axis=-1)
    return np.min(_determinants(edges) / np.maximum(lengths, np.finfo(float).tiny), axis=1)


def invalid_elements(mesh: HexMesh) -> Mask:
    """The elements whose det J is not positive everywhere; positive corners do not prove it.

    det J is triquadratic, so its 27 Bernstein coefficients bound it from below. Elements that
    neither this bound nor the samples decide are cut in eight (Johnen, Weill and Remacle).
    """
    to_bernstein = np.kron(np.kron(_TO_BERNSTEIN, _TO_BERNSTEIN), _TO_BERNSTEIN)
    to_eighths = shape_functions((CORNERS[:, None] + CORNERS).reshape(-1, 3) / 2)
    invalid = np.zeros(len(mesh.cells), dtype=bool)
    pieces, owner = mesh.points[mesh.cells], np.arange(len(mesh.cells))
    for _ in range(HALVINGS + 1):
        samples = _determinants(_tangents(pieces, _SAMPLES))
        zero = DEGENERATE * np.abs(samples).mean(axis=1)
        invalid[owner[~(samples.min(axis=1) > zero)]] = True
        undecided = ((samples @ to_bernstein.T).min(axis=1) <= 0) & ~invalid[owner]
        pieces = (to_eighths @ pieces[undecided]).reshape(-1, 8, 3)
        owner = np.repeat(owner[undecided], 8)
    invalid[owner] = True
    return invalid


def check_jacobians(mesh: HexMesh, name: str, remedy: str) -> None:
    """Raise InputError, naming the mesh and the remedy, unless every element is valid."""
    invalid = invalid_elements(mesh)
    if invalid.any():
        x, y, z = mesh.points[mesh.cells[invalid.argmax()]].mean(axis=0)
        raise InputError(
            f"{name}: {invalid.sum()} of {len(invalid)} elements are inverted or flat, the first "
            f"near ({x:.3g}, {y:.3g}, {z:.3g}) bohr. {remedy}"
        )


def _tangents(corners: Floats, reference: Floats) -> Floats:
    """dx/dξ, (n_elements, n_points, reference axis, 3), from corners (n_elements, 8, 3)."""
    gradients = shape_gradients(reference).reshape(-1, 8)
    return (gradients @ corners).reshape(len(corners), len(reference), 3, 3)


def _determinants(rows: Floats) -> Floats:
    return np.einsum("...i,...i", rows[..., 0, :], np.cross(rows[..., 1, :], rows[..., 2, :]))
