"""The gradient of a nodal field, averaged by mass where elements meet, and its exact adjoint."""

import numpy as np

from ksfem.basis.space import SpectralSpace
from ksfem.kernels.native import kernel
from ksfem.util.arrays import Floats


def gradient(space: SpectralSpace, values: Floats) -> Floats:
    """(3, size): G u, with (G u)_i = ∫ N_i ∇u / m_i."""
    vector = np.zeros((3, space.n_local + 1))
    _sweep(space, space.with_ghosts(values), vector, transpose=False)
    return np.stack([space.reduce(component) for component in vector]) / space.mass


def gradient_adjoint(space: SpectralSpace, field: Floats) -> Floats:
    """∫ field·∇N_i / m_i: the weak form of -∇·field, and the adjoint of `gradient`."""
    scalar = np.zeros(space.n_local + 1)
    _sweep(space, scalar, np.stack([space.with_ghosts(part) for part in field]), transpose=True)
    return space.reduce(scalar) / space.mass


def _sweep(space: SpectralSpace, scalar: Floats, vector: Floats, transpose: bool) -> None:
    geometry = space.geometry
    faces = geometry.edges[:, [1, 2, 0]] * geometry.edges[:, [2, 0, 1]]
    boxes = np.ascontiguousarray(faces[:, :, None] * np.eye(3))
    kernel("gradient", N=space.order + 1).gradient(
        *(space.n_elements, space.nodes, geometry.general, boxes, geometry.cofactors),
        *(space.line.element_weights, space.line.derivative, int(transpose)),
        *(len(scalar), scalar, vector),
    )
