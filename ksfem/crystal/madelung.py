"""The Madelung energy of a unit point charge among its images, in a uniform background."""

import numpy as np
from scipy.special import erfc

from ksfem.crystal.cell import Cell
from ksfem.util.arrays import Floats

DECAY = 5.0  # both of Ewald's sums end where their terms have fallen to exp(-DECAY²)


def madelung_energy(cell: Cell) -> float:
    """The Ewald sum in Ha per unit cell: -2.837297 / 2L for a cube."""
    volume = cell.measure
    eta = np.sqrt(np.pi) / np.cbrt(volume)
    r = _lengths(cell.vectors, DECAY / eta)
    g = _lengths(2 * np.pi * cell.inverse.T, 2 * eta * DECAY)
    direct = np.sum(erfc(eta * r) / r) / 2
    reciprocal = 2 * np.pi / volume * np.sum(np.exp(-((g / 2 / eta) ** 2)) / g**2)
    return float(direct + reciprocal - eta / np.sqrt(np.pi) - np.pi / (2 * eta**2 * volume))


def _lengths(vectors: Floats, reach: float) -> Floats:
    """The lengths of the nonzero lattice vectors, out to `reach` at least."""
    most = np.ceil(reach * np.linalg.norm(np.linalg.inv(vectors), axis=0)).astype(int)
    steps = np.indices(2 * most + 1).reshape(3, -1).T - most
    return np.asarray(np.linalg.norm(steps[steps.any(axis=1)] @ vectors, axis=1))
