"""Localization: a basis of the subspace whose functions have the least spread.

About a site b, the spread ∫ |x - b|² φ² is αᵀ W α with W = R² - 2 b·X + |b|² S, a sum of five
moment matrices, so the functions of least spread solve W α = λ S α. Each site offers its lowest
few, from the functions that reach it, and the best-conditioned N of all those become the basis.
In a periodic cell the same holds in the coordinates of `crystal.torus.Embedding`, which are more.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from ksfem.basis.bisection import compact_order
from ksfem.basis.exchange import summed
from ksfem.crystal.cell import Cell
from ksfem.crystal.torus import Embedding, gathered
from ksfem.eigensolvers.select import independent_columns
from ksfem.linalg.dense import eigh, orthonormal_basis
from ksfem.linalg.matrix import WIDTH, Matrix
from ksfem.linalg.orbitals import Orbitals, make_pattern
from ksfem.linalg.products import STREAMED_PARTS, combine, combined_pattern, gram
from ksfem.util.arrays import Floats, Integers

REACH = 9.0  # bohr: a function takes part at sites within this and twice its own radius
SITES_AT_ONCE = 8  # neighbouring sites share one orthonormal basis
# Combinations with less squared norm than this share of the largest are left out: their moments
# are noise, and the truncation error of their parts would be magnified.
NEGLIGIBLE = 1e-4
ILL_CONDITIONED = 3e3  # such a basis needs its small combinations, and so exact moments, to recover
# Symmetry ties sites and their solutions, and rounding would break the ties differently on each
# number of ranks. So sites are moved by up to this, in bohr, and preferences by a little too.
JITTER = 0.1
COUPLING = 1e-4  # blocks of the candidates' overlap below this do not affect the choice
# Single-precision moments are good to 1e-7 of r², so only within this distance of the origin.
SINGLE_PRECISION_RADIUS = 60.0


@dataclass(frozen=True, eq=False)
class Sites:
    """Where functions may be centred, and how many at most."""

    positions: Floats  # (n_sites, 3)
    depths: Integers


@dataclass(frozen=True, eq=False)
class Moments:
    """∫ w φ_i φ_j for w = 1, x, y, z and r², with x measured from `origin`."""

    matrices: list[Matrix]
    origin: Floats
    cell: Cell | None = None  # in one, x has the coordinates of its `Embedding`

    @staticmethod
    def of(orbitals: Orbitals, sites: Sites, exact: bool = False) -> Moments:
        """By the nodes' quadrature, in which the five forms of `forms.moments` are diagonal."""
        space = orbitals.space
        cell = space.grid.cell if space.grid else None
        embedding = Embedding.of(cell)
        places = embedding(sites.positions)
        origin = places.mean(axis=0)
        exact |= bool(np.abs(places - origin).max() > SINGLE_PRECISION_RADIUS)
        matrices, squares = [gram(orbitals, exact=exact)], np.zeros(space.size)
        nodes = embedding.coordinates([space.coordinate(axis) for axis in range(3)])
        for coordinate, middle in zip(nodes, origin, strict=True):
            x = coordinate - middle
            matrices.append(gram(orbitals, weights=x, exact=exact))
            squares += x**2
        return Moments([*matrices, gram(orbitals, weights=squares, exact=exact)], origin, cell)

    def mapped(self, function: Callable[[Matrix], Matrix]) -> Moments:
        """With each matrix transformed."""
        return replace(self, matrices=[function(matrix) for matrix in self.matrices])


def localize(
    orbitals: Orbitals,
    sites: Sites,
    tolerance: float,
    weights: Floats | None = None,
    condition: float = 1.0,
) -> Orbitals:
    """Normalised functions of least spread with the same span, truncated at `tolerance`."""
    moments = Moments.of(orbitals, sites, exact=condition > ILL_CONDITIONED)
    negligible = NEGLIGIBLE * min(1.0, ILL_CONDITIONED / condition)
    mixing = least_spread(moments, sites, orbitals.count, negligible)
    return combine_truncated(orbitals, mixing, tolerance, weights)


def combine_truncated(
    orbitals: Orbitals, mixing: Matrix, tolerance: float, weights: Floats | None = None
) -> Orbitals:
    """Φ C, without the blocks below `tolerance`.

    Far more blocks may reach it than do, so they are made for one range of elements at a time.
    """
    pattern = combined_pattern(orbitals, mixing, tolerance, weights)
    if pattern is None:
        return combine(orbitals, mixing, None)
    elements, groups = pattern.nonzero()
    turns = elements * STREAMED_PARTS // max(pattern.shape[0], 1)
    parts = []
    for turn in range(STREAMED_PARTS):
        own = make_pattern(elements[turns == turn], groups[turns == turn], pattern.shape)
        parts.append(combine(orbitals, mixing, own).truncated(tolerance, weights))
    return Orbitals.stacked(parts)


def least_spread(
    moments: Moments, sites: Sites, count: int, negligible: float = NEGLIGIBLE
) -> Matrix:
    """C such that Φ C are `count` independent localized orbitals, with neighbours in one group."""
    overlap = moments.matrices[0]
    norms, *firsts, seconds = (matrix.diagonal() for matrix in moments.matrices)
    norms = np.maximum(norms, 1e-300)
    centroids = np.column_stack(firsts) / norms[:, None]
    own_spreads = np.maximum(seconds / norms - np.sum(centroids**2, axis=1), 1e-6)

    positions, embedding = gathered(sites.positions, moments.cell), Embedding.of(moments.cell)
    order = compact_order(positions, SITES_AT_ONCE)
    random = np.random.default_rng(0)
    positions = positions[order] + random.uniform(-JITTER, JITTER, positions.shape)
    local = Sites(embedding(positions) - moments.origin, sites.depths[order])
    offered, spreads = _candidates(
        moments, local, centroids, REACH + 2 * np.sqrt(own_spreads), negligible
    )
    # The present functions are candidates too, so that the choice always has the full rank.
    usable = norms > negligible * norms.max()
    scales = np.where(usable, norms**-0.5, 0) * (overlap.comm.rank == 0)
    candidates = Matrix.from_sparse(
        overlap.comm, scipy.sparse.hstack([offered, scipy.sparse.diags_array(scales)])
    )
    if moments.cell is None:
        own_centres = centroids + moments.origin
    else:  # a centroid lies off the embedded cell, so its nearest site stands for it
        own_centres = positions[KDTree(local.positions).query(centroids)[1]]
    centres = np.concatenate([np.repeat(positions, local.depths, axis=0), own_centres])
    # Halving their preference keeps last time's truncation from being passed on unchanged.
    preference = np.concatenate([spreads**-2.0, 0.5 * own_spreads**-2.0])
    preference *= 1 + random.uniform(0, JITTER / 10, len(preference))

    coupling = (candidates.transposed() @ (overlap @ candidates).pruned(COUPLING)).pruned(COUPLING)
    chosen = independent_columns(coupling, count, preference)
    chosen = chosen[compact_order(centres[chosen], WIDTH)]
    picks = np.full(count, float(overlap.comm.rank == 0)), (chosen, np.arange(count))
    selection = scipy.sparse.coo_array(picks, shape=(candidates.shape[1], count))
    return (candidates @ Matrix.from_sparse(overlap.comm, selection)).pruned(0.0)


def _candidates(
    moments: Moments, sites: Sites, centroids: Floats, radii: Floats, negligible: float
) -> tuple[scipy.sparse.coo_array, Floats]:
    """This rank's share of the columns α, and every candidate's spread."""
    comm = moments.matrices[0].comm
    found = KDTree(sites.positions).query_ball_point(centroids, radii)
    functions = np.repeat(np.arange(len(found)), [len(near) for near in found])
    regions = np.concatenate([[], *found]).astype(int) // SITES_AT_ONCE
    n_regions = -(-len(sites.depths) // SITES_AT_ONCE)
    reach = scipy.sparse.csr_array(
        (np.ones(len(regions)), (regions, functions)), shape=(n_regions, len(found))
    )
    mine = np.array_split(np.arange(n_regions), comm.size)[comm.rank]
    rows = [matrix.fetch(reach[mine].indices // WIDTH) for matrix in moments.matrices]
    firsts = np.concatenate([[0], np.cumsum(sites.depths)])
    spreads, entries = np.zeros(firsts[-1]), [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for region in mine:
        near = reach.indices[reach.indptr[region] : reach.indptr[region + 1]]
        if not len(near):
            continue
        near_moments = np.array([matrix.among(near) for matrix in rows])
        basis = orthonormal_basis(near_moments[0], negligible, relative=True)
        small = basis.T @ near_moments[1:] @ basis
        for site in range(region * SITES_AT_ONCE, len(sites.depths))[:SITES_AT_ONCE]:
            b, depth = sites.positions[site], min(sites.depths[site], basis.shape[1])
            spread = small[-1] - 2 * np.tensordot(b, small[:-1], 1)
            values, vectors = eigh(spread, count=depth)
            columns = firsts[site] + np.arange(depth)
            spreads[columns] = values + b @ b
            entries.append(
                ((basis @ vectors).ravel(), np.repeat(near, depth), np.tile(columns, len(near)))
            )
    values, *places = (np.concatenate(part) for part in zip(*entries, strict=True))
    spreads = summed(comm, spreads)
    columns = scipy.sparse.coo_array((values, tuple(places)), shape=(len(found), firsts[-1]))
    return columns, np.where(spreads > 0, spreads, np.inf)
