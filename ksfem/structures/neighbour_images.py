"""The periodic images of atoms, in a cell of any shape that is periodic along any axes."""

import numpy as np
from ase import Atoms

from ksfem.util.arrays import Floats, Integers

AXES = "abc"
FLAT = 1e-6  # vectors that span less of the volume of a right-angled cell are dependent
SHORTEST_VECTOR = 1e-6  # angstrom; anything shorter is a rounded zero


def independent(vectors: Floats) -> bool:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    if not (lengths > SHORTEST_VECTOR).all():
        return False
    return bool(np.linalg.svd(vectors / lengths, compute_uv=False).prod() > FLAT)


def translations(atoms: Atoms) -> Integers:
    """The shortest basis of the lattice, (periodic axes, 3), in cell vectors.

    However skewed the given cell is, few images of this one are in reach of an atom.
    """
    if not atoms.pbc.any():
        return np.zeros((0, 3), dtype=int)
    from ase.geometry import minkowski_reduce

    return np.asarray(minkowski_reduce(atoms.cell.array, atoms.pbc)[1][atoms.pbc], dtype=int)


def period(atoms: Atoms) -> float:
    """The distance from an atom to its nearest image."""
    vectors = translations(atoms) @ atoms.cell.array
    return float(np.linalg.norm(vectors, axis=1).min(initial=np.inf))


def images(atoms: Atoms, reach: float) -> tuple[Integers, Integers]:
    """The atom, and its shift in cell vectors, of each image that may be in reach of a cell.

    The first rows are the atoms in their order, wrapped into that cell.
    """
    owners, steps = np.arange(len(atoms)), translations(atoms)
    if len(steps) == 0:
        return owners, np.zeros((len(atoms), 3), dtype=int)
    inverse = np.linalg.pinv(steps @ atoms.cell.array)
    fractions = atoms.positions @ inverse
    shifts = -np.floor(fractions).astype(int)
    for axis, margin in enumerate(reach * np.linalg.norm(inverse, axis=0)):
        offsets = np.array(sorted(range(-int(margin) - 1, int(margin) + 2), key=abs))
        moved = fractions[owners, axis] + shifts[:, axis] + offsets[:, None]
        offset, row = np.nonzero(abs(moved - 0.5) <= 0.5 + margin)
        owners, shifts = owners[row], shifts[row]
        shifts[:, axis] += offsets[offset]
    return owners, shifts @ steps
