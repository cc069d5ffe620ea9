"""Neighbours and covalent bonds, in a time linear in the number of atoms."""

from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import covalent_radii

from ksfem.structures import neighbour_images
from ksfem.util.arrays import Floats, Integers

BOND_TOLERANCE = 1.25  # times the sum of covalent radii; shorter than any hydrogen bond
MOST_BONDS = 14  # of an atom in a body-centred metal
THINNEST_CELL = 1.0  # angstrom; below this a cell is a placeholder, with countless images in reach
JITTER = 1e-7  # angstrom; a tree would compare each copy of one point with all the others


class Neighbours(NamedTuple):
    """The nearest of each atom, (atoms, many), also through the faces of a periodic cell."""

    atoms: Integers
    distances: Floats  # angstrom; inf where there are fewer in reach
    images: Integers  # rows of `shifts`; the first rows are the atoms, wrapped into the cell
    shifts: Integers  # (images, 3), in cell vectors


class Bonds(NamedTuple):
    """Each bond twice, once from either end, sorted by `first`."""

    first: Integers
    second: Integers
    steps: Integers  # (bonds, 3): the cell vectors to add to `second`
    lengths: Floats  # angstrom


class Molecules(NamedTuple):
    """What the bonds join, atom by atom: (atoms, 3)."""

    shifts: Integers  # the cell vectors to add, to make its molecule whole
    endless: np.ndarray  # the axes along which its molecule is bonded to its own images


def nearest(
    points: Floats, centres: Integers, many: int, reach: float = np.inf
) -> tuple[Floats, Integers]:
    """Distances and indices, (centres, many), of the nearest other points; inf beyond `reach`."""
    from scipy.spatial import KDTree

    points = points + np.random.default_rng(0).uniform(-JITTER, JITTER, points.shape)
    distances, indices = KDTree(points).query(points[centres], many + 1, distance_upper_bound=reach)
    return distances[:, 1:], indices[:, 1:] % len(points)


def neighbours(atoms: Atoms, reach: float, many: int = MOST_BONDS) -> Neighbours:
    owner, shifts = neighbour_images.images(atoms, reach)
    points = atoms.positions[owner] + shifts @ atoms.cell.array
    distances, images = nearest(points, np.arange(len(atoms)), many, reach)
    return Neighbours(owner[images], distances, images, shifts)


def bonds(atoms: Atoms) -> Bonds:
    radii = BOND_TOLERANCE * covalent_radii[atoms.numbers]
    near = neighbours(atoms, 2 * radii.max())
    bonded = near.distances < radii[:, None] + radii[near.atoms]
    first = np.nonzero(bonded)[0]
    steps = near.shifts[near.images[bonded]] - near.shifts[first]
    return Bonds(first, near.atoms[bonded], steps, near.distances[bonded])


def molecules(atoms: Atoms) -> Molecules:
    shifts, endless = np.zeros((len(atoms), 3), dtype=int), np.zeros((len(atoms), 3), dtype=bool)
    first, second, steps, _ = bonds(atoms)
    if not steps.any():
        return Molecules(shifts, endless)
    bounds = np.searchsorted(first, np.arange(len(atoms) + 1)).tolist()
    others, molecule = second.tolist(), [-1] * len(atoms)
    for seed in range(len(atoms)):
        if molecule[seed] >= 0:
            continue
        molecule[seed], members = seed, [seed]
        for atom in members:  # the list grows as the search goes on
            for bond in range(bounds[atom], bounds[atom + 1]):
                if molecule[other := others[bond]] < 0:
                    molecule[other], shifts[other] = seed, shifts[atom] + steps[bond]
                    members.append(other)
    labels = np.array(molecule)
    np.logical_or.at(endless, labels[first], shifts[second] != shifts[first] + steps)
    return Molecules(shifts, endless[labels])


def has_valid_cell(atoms: Atoms) -> bool:
    """Whether the atoms are periodic, in a cell that is neither degenerate nor too thin."""
    if not atoms.pbc.any() or not neighbour_images.independent(atoms.cell.array[atoms.pbc]):
        return False
    inverse = np.linalg.pinv(neighbour_images.translations(atoms) @ atoms.cell.array)
    return bool(np.linalg.norm(inverse, axis=0).max() <= 1 / THINNEST_CELL)
