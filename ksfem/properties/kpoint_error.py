"""The error of a grid of k-points, from the bands on that grid alone.

The band free energy is the mean of ω(k) = Σ_n f_nk (ε_nk - μ) - T S_nk over the
Brillouin zone. A grid errs by the sum of ω's Fourier coefficients at the lattice vectors of its
supercell. It gives the coefficients out to half that distance, and their decay is extrapolated.
"""

import numpy as np

from ksfem.eigensolvers.eigenvalues import Fermi
from ksfem.model import Model
from ksfem.util.arrays import Floats, Integers

LEAST_COUNT = 4  # along an axis, with a gap: fewer points do not show how fast the decay is
INNER, OUTER = (0.16, 0.3), (0.37, 0.51)  # two shells, in units of the supercell's vectors
GAP_POWER = 1.5  # of the decay between the shells; a bare exponential would have 2
ALIASING = 3.0  # an odd grid's outer coefficients may cancel by this much against their images


def least_power(dimensions: int) -> float:
    """The coefficients of a Fermi surface fall as this power of the distance."""
    return (dimensions + 3) / 2


def estimate(
    model: Model, counts: Integers, bands: Floats, fermis: list[Fermi], has_gap: bool
) -> float | None:
    """The error in Ha, without a sign; None if the grid is too coarse to tell.

    `counts` are along the mesh's vectors, and `bands` are (n_spins, n_points, n).
    """
    kpoints, cell = model.kpoints, model.cell
    assert kpoints is not None
    assert cell is not None
    omega = sum(
        fermi.grand_potential(spin).sum(axis=1) for spin, fermi in zip(bands, fermis, strict=True)
    )
    points, equivalents = kpoints.whole_grid()
    places = np.floor(points @ kpoints.reduction.T * counts + 0.25).astype(int) % counts
    values = np.zeros(counts)
    values[tuple(places.T)] = model.degeneracy * np.asarray(omega)[equivalents]
    return beyond_grid(values, cell.vectors, has_gap)


def beyond_grid(values: Floats, vectors: Floats, has_gap: bool) -> float | None:
    """How far the mean of `values` on a grid is from their integral over the Brillouin zone."""
    counts = np.array(values.shape)
    is_measured = counts >= (LEAST_COUNT if has_gap else 2)
    axes = np.flatnonzero(is_measured)
    if not len(axes):
        return None
    values = values.mean(axis=tuple(np.flatnonzero(~is_measured)))
    sizes = np.abs(np.fft.fftn(values)).ravel() / values.size
    units = vectors[axes] / np.linalg.norm(vectors[axes], axis=1)[:, None]
    shifts = np.indices([3] * len(axes)).reshape(len(axes), -1).T - 1
    steps = (np.indices(values.shape).reshape(len(axes), -1).T / counts[axes] + 0.5) % 1 - 0.5
    radii = np.min([np.linalg.norm((steps + shift) @ units, axis=1) for shift in shifts], axis=0)
    power = least_power(len(axes))
    lengths = np.linalg.norm(shifts[shifts.any(axis=1)] @ units, axis=1)
    sizes *= radii**power * np.sum(lengths[lengths < 1.2] ** -power)  # carried on by that power
    shells = [sizes[(low < radii) & (radii < high)] for low, high in (INNER, OUTER)]
    inner, outer = (np.sqrt(np.mean((s if len(s) else sizes[1:]) ** 2)) for s in shells)
    decay = outer / max(inner, 1e-300)
    if has_gap:
        return float(outer * min(decay, 1.0) ** GAP_POWER)
    return float(np.sqrt((inner**2 + outer**2) / 2) * min(ALIASING * decay, 1.0) ** 2)
