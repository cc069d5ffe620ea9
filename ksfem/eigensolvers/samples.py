"""A few vectors χ that stand for a density matrix: Σ weight χ χ† is γ, or has γ as its mean.

Few states are their own samples. Many are summed with random signs, as in Hutchinson's estimate
of a trace, and k-points are thinned out to those that keep the density of states.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy.optimize import nnls

from ksfem.eigensolvers.bounds import spectrum_ends
from ksfem.linalg.matrix import WIDTH, Matrix
from ksfem.linalg.orbitals import Orbitals
from ksfem.linalg.products import combine
from ksfem.util.arrays import Floats

SAMPLES_IN_GROUP = WIDTH // 2  # at Γ; a higher order needs much memory for each
EDGE_STATES = 4  # on each side of the Fermi level, which are never summed with others
NEGLIGIBLE = 1e-4  # an occupation
MOMENTS = 12  # of the density of the occupied states
CLOSE_MOMENTS = 1e-3  # per state


@dataclass(frozen=True, eq=False)
class Sample:
    """One group of vectors, as (size, n) Löwdin coefficients; with k-points, in a pool."""

    vectors: np.ndarray
    rotated: np.ndarray | None  # each with its states times their eigenvalues; None for eigenstates
    weights: Floats
    energies: Floats  # χ†Hχ / χ†Bχ
    is_eigenstate: np.ndarray
    point: int | None = None  # among the pool's k-points


def states_that_matter(filling: Floats, width: int) -> int:
    """How many of the lowest states, in whole groups, hold the electrons and one empty state."""
    held = int(np.flatnonzero(np.atleast_2d(filling).max(axis=0) > NEGLIGIBLE).max(initial=-1)) + 1
    return min((held // width + 1) * width, filling.shape[-1])


@dataclass(frozen=True, eq=False)
class Combinations:
    """Samples at Γ, by their (n, m) coefficients in a solver's functions."""

    orbitals: Orbitals
    coefficients: Floats
    rotated: Floats
    weights: Floats
    energies: Floats
    is_eigenstate: np.ndarray

    @staticmethod
    def of_eigenstates(
        orbitals: Orbitals, vectors: Matrix | None, energies: Floats, filling: Floats, most: int
    ) -> "Combinations":
        """From the coefficients of Ritz vectors, or None if the orbitals are the eigenvectors.

        Of the latter, those at the Fermi level are samples of their own, beyond the `most`.
        """
        numbers, count = np.arange(len(energies)), states_that_matter(filling, SAMPLES_IN_GROUP)
        is_edge = np.abs(numbers - np.count_nonzero(filling > 0.5) + 0.5) < EDGE_STATES
        is_few = count <= most + 2 * EDGE_STATES * (vectors is None)
        is_alone = numbers < count if is_few else is_edge & (vectors is None)
        signs = _signs(~is_alone & (numbers < count), most)
        mixing = np.hstack(
            [
                numbers[:, None] == numbers[is_alone],
                np.sqrt(np.maximum(filling, 0))[:, None] * signs,
            ]
        )
        weights = np.r_[filling[is_alone], np.ones(signs.shape[1])]
        parts = [mixing, energies[:, None] * mixing]
        if vectors is not None:
            parts = [(vectors @ Matrix.from_dense(vectors.comm, part)).to_dense() for part in parts]
        means = energies @ mixing**2 / np.maximum((mixing**2).sum(axis=0), 1e-300)
        flags = np.arange(len(weights)) < is_alone.sum()
        return Combinations(orbitals, parts[0], parts[1], weights, means, flags)

    @staticmethod
    def of_functions(
        orbitals: Orbitals, root: Matrix, overlap: Matrix, projected: Matrix, most: int
    ) -> "Combinations":
        """From S, H^φ and `root` = √f(H^φ) S⁻¹. Each sums Löwdin's orbitals that lie far apart."""
        signs = _signs(np.ones(orbitals.count, dtype=bool), most)
        coefficients = root @ _root_times(overlap, Matrix.from_dense(overlap.comm, signs))
        plain, rotated, dual = (
            each.to_dense()
            for each in (coefficients, projected @ coefficients, overlap @ coefficients)
        )
        means = np.sum(dual * rotated, axis=0) / np.maximum(np.sum(dual * plain, axis=0), 1e-300)
        ones = np.ones(len(means))
        return Combinations(orbitals, plain, rotated, ones, means, ones < 0)

    def __iter__(self) -> Iterator[Sample]:
        """Group by group, padded with zeros. Collective."""
        comm, count = self.orbitals.space.comm, len(self.weights)
        padded = [np.pad(p, (0, WIDTH)) for p in (self.weights, self.energies, self.is_eigenstate)]
        for first in range(0, count, SAMPLES_IN_GROUP):
            own = slice(first, first + SAMPLES_IN_GROUP)
            both = np.zeros((len(self.coefficients), 2, SAMPLES_IN_GROUP))
            for half, part in enumerate((self.coefficients[:, own], self.rotated[:, own])):
                both[:, half, : part.shape[1]] = part
            data = combine(
                self.orbitals, Matrix.from_dense(comm, both.reshape(-1, WIDTH)), None
            ).data
            vectors, rotated = map(np.ascontiguousarray, np.hsplit(data, 2))
            del data
            weights, energies, flags = (part[own] for part in padded)
            is_plain = self.is_eigenstate[own].all()
            yield Sample(vectors, None if is_plain else rotated, weights, energies, flags)


def _signs(chosen: np.ndarray, most: int) -> Floats:
    """(n, m): a random sign for each chosen function. Neighbours get different columns."""
    rows = np.flatnonzero(chosen)
    signs = np.zeros((len(chosen), min(len(rows), most)))
    if len(rows):
        columns = np.arange(len(rows)) % signs.shape[1]
        signs[rows, columns] = np.random.default_rng(0).choice([-1.0, 1.0], len(rows))
    return signs


def _root_times(overlap: Matrix, vectors: Matrix) -> Matrix:
    """√S times the vectors, by a Chebyshev series."""
    low, high = spectrum_ends(overlap)
    high *= 1.05
    degree = int(4 * np.sqrt(high / max(low, 1e-6 * high))) + 4
    series = chebyshev.Chebyshev.interpolate(np.sqrt, degree, [0, high]).coef
    scaled = 2 / high * overlap - overlap.identity()
    older, newer = vectors, scaled @ vectors
    total = float(series[0]) * older + float(series[1]) * newer
    for term in series[2:].tolist():
        older, newer = newer, 2.0 * (scaled @ newer) - older
        total = total + term * newer
    return total


def thinned_weights(bands: Floats, filling: Floats, weights: Floats, most: int) -> Floats:
    """Weights for at most so many of the k-points, with nearly the same density of states.

    Its moments are matched by a greedy non-negative least-squares fit.
    """
    if len(weights) <= most:
        return weights
    occupied = bands[filling > 1e-3] if (filling > 1e-3).any() else bands
    scaled = np.interp(bands, [occupied.min(), occupied.max() + 1e-9], [-1, 1])
    moments = np.einsum("kn,knm->mk", filling, chebyshev.chebvander(scaled, MOMENTS - 1))
    moments /= 1 + np.arange(MOMENTS)[:, None] ** 2
    wanted, chosen, factors = moments @ weights, list[int](), np.zeros(0)
    for _ in range(most):
        fits = [nnls(moments[:, [*chosen, k]], wanted) for k in range(len(weights))]
        best = int(np.argmin([misfit for _, misfit in fits]))
        chosen, (factors, misfit) = [*chosen, best], fits[best]
        if misfit <= CLOSE_MOMENTS * wanted[0]:
            break
    return np.bincount(chosen, factors, len(weights))
