"""Whether a periodic cell can be meant, and what the log says of it."""

import numpy as np
from ase import Atoms

from ksfem.errors import InputError
from ksfem.structures.neighbour_images import AXES, SHORTEST_VECTOR, independent
from ksfem.structures.plausibility import FARTHEST

CLUSTER = "give --cluster (cluster=True in Python)"


def check_cell(atoms: Atoms) -> None:
    """A non-periodic direction needs no vector."""
    lengths = atoms.cell.lengths()
    given = lengths > SHORTEST_VECTOR
    if (lacking := atoms.pbc & ~given).any():
        raise InputError(
            f"the structure is periodic along {_listed(lacking)}, where the cell has a zero "
            f"vector. Give the vector, or other axes with --pbc; for a molecule, {CLUSTER}."
        )
    if lengths.max() >= FARTHEST:
        raise InputError(f"a cell vector is longer than {FARTHEST:g} angstrom. Correct it.")
    if not independent(atoms.cell.array[given]):
        raise InputError(
            f"the cell vectors {atoms.cell.array[given].round(6).tolist()} are linearly "
            f"dependent, so the cell has no volume. Correct them; for a molecule, {CLUSTER}."
        )


def describe(atoms: Atoms) -> list[str]:
    """Which axes are periodic."""
    lengths = atoms.cell.lengths()
    sizes = ", ".join(f"{AXES[axis]} = {lengths[axis]:.4f}" for axis in np.flatnonzero(atoms.pbc))
    rest = "" if atoms.pbc.all() else f"; non-periodic along {_listed(~atoms.pbc)}"
    return [f"Periodic along {_listed(atoms.pbc)}, with {sizes} angstrom{rest}."]


def _listed(axes: np.ndarray) -> str:
    *others, last = (AXES[axis] for axis in np.flatnonzero(axes))
    return f"{', '.join(others)} and {last}" if others else last
