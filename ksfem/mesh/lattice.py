"""The background of an all-electron mesh: planes near the nuclei, and a vertex for each."""

from itertools import product
from math import ceil

import numpy as np
from scipy.spatial import KDTree

from ksfem.mesh.graded import ROUNDING, Planes
from ksfem.util.arrays import Floats, Integers

THINNEST = 0.45  # of the spacing; under a half, so that planes can fill any gap
CHOICES = 12  # trial places for a plane per spacing, besides the nuclei's own coordinates
MISFIT = 4.0  # nuclei at random between planes (mean square 1/12) cost as much as 1/3 more planes
UNEVENNESS = 0.5  # of equally many elements, prefers equal ones
NEIGHBOURHOOD = 2.5  # spacings; nuclei further apart do not strain the same elements
DRIFT = 0.3  # cost of a nucleus's own displacement, against the strain between two nuclei
SWEEPS = 4  # the choice of vertices has nearly always settled by then


def fitted_planes(nuclei: Floats, low: Floats, high: Floats, spacing: float) -> Planes:
    """Few planes from `low` to `high`, at most `spacing` apart, that pass close to the nuclei."""
    x, y, z = (_fitted_axis(nuclei[:, d], low[d], high[d], spacing) for d in range(3))
    return x, y, z


def _fitted_axis(nuclei: Floats, start: float, end: float, spacing: float) -> Floats:
    """The cheapest path from `start` to `end`, where each step pays for its element and misfit."""
    n_elements = ceil((end - start) / spacing - ROUNDING)
    trials = np.linspace(start, end, CHOICES * n_elements + 1)
    places = np.unique(
        np.concatenate([trials, nuclei, (nuclei[:, None] + [-spacing, spacing]).ravel()])
    )
    places = places[(start <= places) & (places <= end)]
    cost, previous = np.zeros(len(places)), np.zeros(len(places), dtype=int)
    for k, place in enumerate(places[1:], start=1):
        widths = (place - places[:k]) / spacing
        steps = np.flatnonzero((widths >= THINNEST) & (widths <= 1 + ROUNDING))
        near = nuclei[(place - spacing < nuclei) & (nuclei < place), None]
        misfit = np.minimum(place - near, near - places[steps]).clip(min=0) / spacing
        totals = (
            cost[steps]
            + (1 + UNEVENNESS * (1 - widths[steps]) ** 2) / n_elements
            + MISFIT * np.sum(misfit**2, axis=0) / len(nuclei)
        )
        cost[k], previous[k] = (totals.min(), steps[totals.argmin()]) if len(steps) else (np.inf, 0)
    path = [len(places) - 1]
    while path[-1]:
        path.append(previous[path[-1]])
    return places[path[::-1]]


def assigned_vertices(nuclei: Floats, planes: Planes, spacing: float) -> Integers | None:
    """A different interior vertex of `box_mesh(planes)` for each nucleus, or None if too crowded.

    Each takes the corner of its box that strains the lattice least, given its neighbours' choice.
    """
    shape = tuple(len(p) for p in planes)
    above = np.stack([np.searchsorted(p, x) for p, x in zip(planes, nuclei.T, strict=True)], axis=1)
    indices = np.clip(above[:, None] - list(product((0, 1), repeat=3)), 1, np.subtract(shape, 2))
    sites = np.stack([p[indices[..., d]] for d, p in enumerate(planes)], axis=-1)  # (n, 8, 3)
    drift = DRIFT * np.sum((sites - nuclei[:, None]) ** 2, axis=-1) / spacing**2
    choice = drift.argmin(axis=1)
    neighbours = KDTree(nuclei).query_ball_point(nuclei, NEIGHBOURHOOD * spacing)
    for _, atom in product(range(SWEEPS), range(len(nuclei))):
        others = [other for other in neighbours[atom] if other != atom]
        spans = sites[others, choice[others]] - sites[atom, :, None]
        choice[atom] = np.argmin(drift[atom] + _strain(spans, nuclei[others] - nuclei[atom]))
    vertices = np.ravel_multi_index(tuple(indices[np.arange(len(nuclei)), choice].T), shape)
    return vertices if len(np.unique(vertices)) == len(nuclei) else None


def _strain(spans: Floats, bonds: Floats) -> Floats:
    """Σ |span - bond|² / (|span| |bond|) of lattice vectors (8, n, 3); huge on a shared vertex."""
    lengths = np.linalg.norm(spans, axis=-1) * np.linalg.norm(bonds, axis=-1)
    return np.sum(np.sum((spans - bonds) ** 2, axis=-1) / (lengths + ROUNDING), axis=-1)
