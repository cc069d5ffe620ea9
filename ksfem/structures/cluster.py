"""Unwraps atoms along non-periodic directions, where the cell's faces must not separate them."""

import numpy as np
from ase import Atoms
from ase.data import covalent_radii

from ksfem.structures import constraints
from ksfem.structures.bonds import bonds, has_valid_cell, molecules
from ksfem.structures.neighbour_images import AXES, SHORTEST_VECTOR
from ksfem.util.arrays import Floats, Integers

VACUUM = 4.5  # angstrom; the layers of graphite and the like are closer
LAYER_GAP = 3.7  # angstrom; sheets this close are in van der Waals contact
SHORTEST_BOND = 0.7  # of the sum of covalent radii; N2 has 0.77


def vacuum_width(atoms: Atoms, axis: int) -> float:
    """The widest gap between the atoms' planes parallel to the other two vectors, in angstrom.

    The gap through the cell's face counts too.
    """
    fractions, height = _fractions(atoms, axis)
    return float(_gaps(np.sort(fractions % 1)).max() * height)


def made_whole(atoms: Atoms, axis: int) -> Atoms:
    """A copy whose atoms are moved by that cell vector, so that the widest gap lies outside."""
    whole = atoms.copy()
    whole.positions += np.outer(_gap_shifts(atoms, axis), atoms.cell[axis])
    return whole


def unwrap(atoms: Atoms, opened: np.ndarray) -> list[str]:
    """Join what is wrapped through a non-periodic axis, in place. Returns lines for the log.

    Along an axis `opened` by an option, any image of an atom is as good as the given one.
    Along the others, only a bond, or two sheets in contact, through the face shows a wrapping.
    """
    bounded = ~atoms.pbc & (atoms.cell.lengths() > SHORTEST_VECTOR)
    for axis in np.flatnonzero(bounded & ~opened).tolist():
        bounded[axis] = np.ptp(_fractions(atoms, axis)[0]) < 1
    boxed = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc | bounded)
    if not bounded.any() or not has_valid_cell(boxed):
        return []
    first, second, steps, lengths = bonds(boxed)
    radii = covalent_radii[atoms.numbers]
    crushed = steps[lengths < SHORTEST_BOND * (radii[first] + radii[second])].any(axis=0)
    shifts, endless = molecules(boxed)
    cut = bounded & steps.any(axis=0) & ~crushed & ~endless.any(axis=0)
    for axis in np.flatnonzero(bounded).tolist():
        fractions, height = _fractions(atoms, axis)
        are_sheets = endless[[fractions.argmin(), fractions.argmax()]][:, atoms.pbc].any(axis=1)
        gap = (1 - np.ptp(fractions)) * height
        touch = are_sheets.all() and not crushed[axis] and gap < LAYER_GAP
        if (cut[axis] or opened[axis] or touch) and vacuum_width(atoms, axis) > VACUUM:
            shifts[:, axis], cut[axis] = _gap_shifts(atoms, axis), True
    shifts *= cut
    atoms.positions += shifts @ atoms.cell.array
    return [
        f"The atoms are wrapped through the non-periodic direction {AXES[axis]}. Moved by that "
        f"vector to make them whole: {np.count_nonzero(shifts[:, axis])}."
        for axis in np.flatnonzero(shifts.any(axis=0))
    ]


def isolate(atoms: Atoms) -> list[str]:
    """Make molecules whole and drop the cell, in place. Returns lines for the log."""
    notes = []
    if atoms.pbc.any():
        notes.append(f"The periodic cell is dropped; its {len(atoms)} atoms form a cluster.")
        shifts = _joining_shifts(atoms)
        atoms.positions += shifts @ atoms.cell.array
        if moved := np.count_nonzero(shifts.any(axis=1)):
            notes.append(f"Atoms moved by a cell vector to make molecules whole: {moved}.")
    atoms.set_constraint(constraints.without_cell(atoms))
    atoms.pbc = False
    if not constraints.need_the_cell(atoms):
        atoms.cell = None
    return notes


def _joining_shifts(atoms: Atoms) -> Integers:
    """Cell vectors to add to each atom, (atoms, 3), that make whole the molecules cut by the cell.

    A network that is bonded to its own images has no whole form, and stays as it is given.
    Parts with over half a cell of vacuum between them are neighbours through the face.
    """
    if not has_valid_cell(atoms):
        return np.zeros((len(atoms), 3), dtype=int)
    shifts, endless = molecules(atoms)
    shifts[endless.any(axis=1)] = 0
    for axis in np.flatnonzero(atoms.pbc).tolist():
        if vacuum_width(atoms, axis) > max(VACUUM, _fractions(atoms, axis)[1] / 2):
            shifts[:, axis] = _gap_shifts(atoms, axis)
    return shifts


def _fractions(atoms: Atoms, axis: int) -> tuple[Floats, float]:
    """Each atom's coordinate along the axis, and the distance between its faces in angstrom."""
    normal = np.linalg.inv(atoms.cell.complete())[:, axis]
    return atoms.positions @ normal, float(1 / np.linalg.norm(normal))


def _gaps(ascending: Floats) -> Floats:
    """Below each plane; the first is the gap through the face."""
    return np.diff(ascending, prepend=ascending[-1] - 1)


def _gap_shifts(atoms: Atoms, axis: int) -> Integers:
    """The multiple of the vector to add to each atom. As few as possible are moved."""
    fractions = _fractions(atoms, axis)[0]
    lowest = fractions.min()  # as the origin, so that among equal gaps the given one stays
    planes = np.sort((fractions - lowest) % 1)
    gaps = _gaps(planes)
    widest = np.argmax(gaps > gaps.max() - 1e-6)
    shifts = -np.floor(fractions - lowest - planes[widest] + gaps[widest] / 2).astype(int)
    values, counts = np.unique(shifts, return_counts=True)
    return np.asarray(shifts - values[counts.argmax()])
