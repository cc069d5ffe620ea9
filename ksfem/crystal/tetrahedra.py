"""The density of states by linear tetrahedra (Blöchl, Jepsen and Andersen, PRB 49, 16223)."""

from dataclasses import dataclass
from itertools import permutations, product

import numpy as np
import scipy.sparse

from ksfem.crystal.cell import Cell
from ksfem.crystal.kpoints import KPoints
from ksfem.util.arrays import Floats, Integers

LEAST_COUNT = 4  # k-points along an axis: fewer do not trace a band
SPLITTING = 1e-7  # Ha, between equal eigenvalues at two corners


@dataclass(frozen=True, eq=False)
class Tetrahedra:
    """Those of a grid, less what symmetry repeats. In a slab or a wire they are flat."""

    corners: Integers  # (n, 4), among the irreducible points
    weights: Floats

    @staticmethod
    def of(kpoints: KPoints | None, cell: Cell | None) -> "Tetrahedra | None":
        """Six in each box of the grid, round its shortest diagonal; None for too few points."""
        if kpoints is None or cell is None or (grid := kpoints.grid_map) is None:
            return None
        counts = np.array(grid.shape)
        if counts.max() == 1 or counts[counts > 1].min() < LEAST_COUNT:
            return None
        basis = np.eye(3) if kpoints.grid_basis is None else kpoints.grid_basis
        steps = basis @ kpoints.reduction.T @ cell.inverse.T * ((counts > 1) / counts)[:, None]
        signs = min(product((1, -1), repeat=3), key=lambda s: float(np.linalg.norm(s @ steps)))
        found = []
        for axes in permutations(range(3)):
            path = [grid]
            for axis in axes:
                path.append(np.roll(path[-1], signs[axis], axis))
            found.append(np.sort(np.reshape(path, (4, -1)), axis=0).T)
        corners, repeats = np.unique(np.concatenate(found), axis=0, return_counts=True)
        return Tetrahedra(corners, repeats / repeats.sum())

    def density(self, bands: Floats, shares: Floats, energies: Floats) -> Floats:
        """(m, n_energies): states per Ha, averaged over each step of the even `energies`.

        `bands` are (n_points, n), and each state counts with its (m, n_points, n) `shares`.
        """
        step = energies[1] - energies[0]
        total = np.zeros((len(shares), len(energies)))
        for band, own in zip(bands.T, np.moveaxis(shares, 2, 0), strict=True):
            corners = (np.sort(band[self.corners]) + SPLITTING * np.arange(4) - energies[0]) / step
            first, last = np.rint(corners[:, [0, 3]]).astype(int).T
            sizes = np.maximum(np.minimum(last, len(energies) - 1) - np.maximum(first, 0) + 1, 0)
            rows = np.repeat(np.arange(len(sizes)), sizes)
            bins = np.arange(len(rows)) + (np.maximum(first, 0) - np.cumsum(sizes) + sizes)[rows]
            parts = _below(corners[rows], bins + 0.5) - _below(corners[rows], bins - 0.5)
            matrix = scipy.sparse.csr_array((parts, (rows, bins)), (len(sizes), len(energies)))
            total += own[:, self.corners].mean(axis=2) * self.weights @ matrix
        return total / step


def _below(corners: Floats, energies: Floats) -> Floats:
    """The share of each tetrahedron below an energy, from its ascending eigenvalues."""
    a, b, c, d = corners.T
    e = np.clip(energies, a, d)
    rising = (e - a) ** 3 / ((b - a) * (c - a) * (d - a))
    x, cubic = e - b, (c - a + d - b) / ((c - b) * (d - b))
    middle = ((b - a) ** 2 + 3 * (b - a) * x + 3 * x**2 - cubic * x**3) / ((c - a) * (d - a))
    falling = 1 - (d - e) ** 3 / ((d - a) * (d - b) * (d - c))
    return np.select([e < b, e < c], [rising, middle], falling)
