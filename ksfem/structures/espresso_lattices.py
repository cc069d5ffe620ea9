"""The lattice vectors that Quantum ESPRESSO's `ibrav` stands for, as INPUT_PW defines them."""

import numpy as np

from ksfem.errors import InputError
from ksfem.util.arrays import Floats

WHOLE = [[2, 0, 0], [0, 2, 0], [0, 0, 2]]
BODY = [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]]
BASE = [[1, 1, 0], [-1, 1, 0], [0, 0, 2]]
# Twice the primitive vectors, in those of the conventional cell; and the indices of `celldm` that
# shape that cell.
LATTICES = {
    1: (WHOLE, ()),
    2: ([[-1, 0, 1], [0, 1, 1], [-1, 1, 0]], ()),
    3: (BODY, ()),
    -3: ([[-1, 1, 1], [1, -1, 1], [1, 1, -1]], ()),
    4: (WHOLE, (3,)),
    6: (WHOLE, (3,)),
    7: ([[1, -1, 1], [1, 1, 1], [-1, -1, 1]], (3,)),
    8: (WHOLE, (2, 3)),
    9: (BASE, (2, 3)),
    -9: ([[1, -1, 0], [1, 1, 0], [0, 0, 2]], (2, 3)),
    91: ([[2, 0, 0], [0, 1, -1], [0, 1, 1]], (2, 3)),
    10: ([[1, 0, 1], [1, 1, 0], [0, 1, 1]], (2, 3)),
    11: (BODY, (2, 3)),
    12: (WHOLE, (2, 3, 4)),
    -12: (WHOLE, (2, 3, 5)),
    13: ([[1, 0, -1], [0, 2, 0], [1, 0, 1]], (2, 3, 4)),
    -13: (BASE, (2, 3, 5)),
    14: (WHOLE, (2, 3, 4, 5, 6)),
}


def vectors(ibrav: int, celldm: dict[int, float]) -> Floats:
    """As rows, in units of celldm(1)."""
    if abs(ibrav) == 5:
        return _rhombohedral(ibrav, celldm[4])
    if ibrav not in LATTICES:
        raise InputError(f"ibrav = {ibrav} is not a lattice of pw.x. Correct it.")
    halves, used = LATTICES[ibrav]
    b, c = (celldm[index] if index in used else 1.0 for index in (2, 3))
    bc, ac, ab = (celldm[index] if index in used else 0.0 for index in (4, 5, 6))  # cosines
    if ibrav in (4, 12, 13):
        bc, ab = 0.0, -0.5 if ibrav == 4 else bc
    if min(b, c) <= 0:
        needed = "celldm(2) and celldm(3), or B and C" if 2 in used else "celldm(3), or C"
        raise InputError(f"ibrav = {ibrav} needs a positive {needed}. Add what is missing.")
    products = np.array([[1, ab, ac], [ab, 1, bc], [ac, bc, 1]])
    if np.linalg.eigvalsh(products)[0] < 1e-12:
        raise _no_cell(ibrav)
    return np.array(halves) / 2 @ (np.array([[1], [b], [c]]) * np.linalg.cholesky(products))


def _rhombohedral(ibrav: int, cosine: float) -> Floats:
    """About z for 5, and about (1, 1, 1) for -5."""
    if not -0.5 < cosine < 1:
        raise _no_cell(ibrav)
    x, y, z = np.sqrt([(1 - cosine) / 2, (1 - cosine) / 6, (1 + 2 * cosine) / 3])
    if ibrav == 5:
        return np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]])
    return (z + np.sqrt(2) * y - 3 * np.sqrt(2) * y * np.eye(3)) / np.sqrt(3)


def _no_cell(ibrav: int) -> InputError:
    return InputError(f"the cosines for ibrav = {ibrav} make no cell. Give cosines, not angles.")
