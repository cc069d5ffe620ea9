"""The error from a Dirichlet boundary of any shape, estimated from the free atoms' tails.

A boundary that cuts a tail exp(-κr) mirrors it, which costs 2κ² times the charge beyond it.
"""

import numpy as np
from ase import Atoms
from ase.units import Bohr

from ksfem.mesh.clearance import SAFE_CLEARANCE
from ksfem.mesh.graded import Planes
from ksfem.mesh.grid import BoxGrid, box_numbers
from ksfem.model import Model
from ksfem.planning.storage import NONMETALS
from ksfem.structures.bonds import bonds
from ksfem.util.arrays import Floats

POINTS, DEPTH = 512, 4.0  # in each atom's tail, out to so many bohr beyond the vacuum
MOST_ATOMS = 1000  # of one species; beyond this, a sample stands for all
FORCE_PER_ENERGY = 1.5  # 2κ, per bohr
# Single bonds hold their electrons deeper than the atoms did. The boundary costs H2, CH4 and SiH4
# 0.11 to 0.14 of what their atoms' tails would; with lone pairs or π bonds, 0.4 to 1.
SATURATED = 0.25


class Tails:
    """Points beyond the least clearance, each with its box and the energy that its loss costs."""

    def __init__(self, model: Model, planes: Planes, vacuum: float) -> None:
        steps, depth = np.arange(POINTS) + 0.5, max(vacuum - SAFE_CLEARANCE, 0) + DEPTH
        r = SAFE_CLEARANCE + depth * steps / POINTS
        # Roberts' sequence spreads the directions evenly at every distance.
        z, turn = 2 * (steps * 0.7548776662466927 % 1) - 1, 2 * np.pi * steps * 0.5698402909980532
        offsets = r * [np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z]
        weights, self._species = _weights(model), []
        for pseudo, atoms in model.species():
            shells = 4 * sum(o.occupation * abs(o.energy) * o.values**2 for o in pseudo.orbitals)
            energies = np.interp(r, pseudo.r, shells * pseudo.r**2, right=0.0) * depth / POINTS
            chosen = atoms[:: 1 + len(atoms) // MOST_ATOMS]
            boxes = box_numbers(planes, model.positions[chosen, None] + offsets.T)
            self._species.append((len(atoms) / len(weights), weights[chosen], boxes, energies))

    def cut_by(self, grid: BoxGrid) -> tuple[float, float]:
        """The errors from the grid's boundary: in the energy per atom, and the largest force."""
        is_cut, energy, largest = np.append(~grid.kept, True), 0.0, 0.0
        for share, weights, boxes, energies in self._species:
            costs = weights * (is_cut[boxes] @ energies)
            energy, largest = energy + share * costs.mean(), max(largest, costs.max())
        return energy, FORCE_PER_ENERGY * largest


def _weights(model: Model) -> Floats:
    """Each atom's weight: `SATURATED` if it and its neighbours have only single bonds, else 1."""
    atoms = Atoms(model.symbols, model.positions * Bohr)
    first, second = bonds(atoms)[:2]
    is_full = np.bincount(first, minlength=len(atoms)) == model.valences
    is_full &= np.isin(atoms.numbers, list(NONMETALS))
    is_full[first[~is_full[second]]] = False
    return np.where(is_full, SATURATED, 1.0)
