"""The displacements that a point group leaves to compute, and the derivatives that they give."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ksfem.util.arrays import Floats
from ksfem.workflows.point_group import Operation

SAME_DIRECTION = 1e-3
MOST_GAIN = 1.0  # of the noise, in a derivative that follows from other directions

type Move = tuple[int, int]  # one of the 3 n_atoms coordinates, and a sign


def needed_moves(moving: NDArray[np.bool_], group: Sequence[Operation]) -> list[Move]:
    """With their images, they move each atom both ways along directions that span its freedom."""
    known: list[Floats] = [np.zeros((0, 3))] * (len(moving) // 3)
    moves = []
    for index in np.flatnonzero(moving).tolist():
        atom, axis = index // 3, np.eye(3)[index % 3]
        weights = np.linalg.pinv(known[atom].T, 10 * SAME_DIRECTION) @ axis
        misfit = np.linalg.norm(weights @ known[atom] - axis)
        if misfit < SAME_DIRECTION and np.linalg.norm(weights) < MOST_GAIN:
            continue
        for sign in (1, -1):
            if np.linalg.norm(known[atom] - sign * axis, axis=1).min(initial=1) > SAME_DIRECTION:
                moves.append((index, sign))
                for matrix, images in group:
                    known[images[atom]] = np.vstack([known[images[atom]], sign * matrix @ axis])
    return moves


def slopes(moves: Sequence[Move], changes: Floats, group: Sequence[Operation]) -> Floats:
    """(3 n_atoms, n_atoms + 1, 3): the least-squares derivatives by each coordinate.

    `changes` are those of the forces and then of the dipole, per length of each move.
    """
    count = changes.shape[1] - 1
    normal, loads = np.zeros((count, 3, 3)), np.zeros((count, 3, count + 1, 3))
    for (index, sign), change in zip(moves, changes, strict=True):
        for matrix, images in group:
            atom, direction = images[index // 3], sign * matrix[:, index % 3]
            normal[atom] += np.outer(direction, direction)
            loads[atom][:, [*images, count]] += np.multiply.outer(direction, change @ matrix.T)
    return np.einsum("aij,ajbk->aibk", np.linalg.pinv(normal), loads).reshape(-1, count + 1, 3)
