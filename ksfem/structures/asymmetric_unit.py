"""From the sites that a crystallographic file lists to all the atoms of the cell."""

import numpy as np
from ase import Atoms
from ase.cell import Cell

from ksfem.structures.bonds import has_valid_cell, neighbours
from ksfem.structures.snapshot import check_atom_count
from ksfem.structures.spacegroups import MISFIT, Group
from ksfem.util.arrays import Floats, Integers

SAME_PLACE = 0.1  # angstrom; 0.333 for a third is this far off in a very large cell


def oriented(cell: Cell, vectors: Floats) -> Cell | None:
    """The cell turned onto a file's rounded vectors. None if they are another cell's."""
    turn = np.linalg.solve(cell.array, vectors)
    if not np.allclose(turn @ turn.T, np.eye(3), atol=MISFIT):
        return None
    left, _, right = np.linalg.svd(turn)
    return Cell(cell.array @ left @ right)


def orbits(positions: Floats, cell: Cell, group: Group) -> tuple[Floats, Integers, Integers]:
    """The sites' images, wrapped into the cell, and the site and the operation of each."""
    points, sites, used = [], [], []

    def offsets(these: Floats, those: Floats) -> tuple[Floats, np.ndarray]:
        apart = (these - those + 0.5) % 1 - 0.5
        return apart, np.linalg.norm(apart @ cell.array, axis=-1) < SAME_PLACE

    for index, site in enumerate(cell.scaled_positions(positions)):
        # The mean of the images that coincide is exactly on their axis or plane.
        apart, same = offsets(group.rotations @ site + group.translations, site)
        site = site + apart[same].sum(axis=0) / max(same.sum(), 1)
        orbit = np.round(group.rotations @ site + group.translations, 13) % 1
        firsts = np.unique(offsets(orbit[:, None], orbit)[1].argmax(axis=1))
        points.append(orbit[firsts])
        used.append(firsts)
        sites += [index] * len(firsts)
        check_atom_count(len(sites))
    return np.concatenate(points) @ cell.array, np.array(sites), np.concatenate(used)


def one_to_a_place(atoms: Atoms, shares: Floats) -> tuple[np.ndarray, Floats]:
    """Which atoms stay: the most occupied in each place. And each one's element's share of it."""
    own = np.arange(len(atoms))
    if not has_valid_cell(atoms):
        return own >= 0, shares
    near = neighbours(atoms, SAME_PLACE)
    there = np.isfinite(near.distances)
    alike = there & (atoms.numbers[near.atoms] == atoms.numbers[:, None])
    totals = shares + (alike * shares[near.atoms]).sum(axis=1)
    ranks = np.argsort(np.lexsort((own, -totals)))
    # Whole atoms of two elements in one place both stay, to be refused as an overlap.
    rivals = alike | (there & (totals < 1)[:, None])
    return ~(rivals & (ranks[near.atoms] < ranks[:, None])).any(axis=1), totals


def contains(atoms: Atoms, others: Atoms) -> bool:
    """Whether each of the others lies on one of the atoms, of its own element."""
    kept, _ = one_to_a_place(both := atoms + others, np.ones(len(both)))
    return bool(kept.sum() <= len(atoms))


def is_symmetric(atoms: Atoms, group: Group) -> bool:
    """Whether the atoms are the whole cell already."""
    fractions = atoms.get_scaled_positions()
    return all(
        contains(atoms, Atoms(atoms.numbers, (fractions @ turn.T + shift) @ atoms.cell.array))
        for turn, shift in zip(group.rotations, group.translations, strict=True)
    )
