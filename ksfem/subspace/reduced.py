"""The Hamiltonians of all k-points in one small basis (Shirley, Phys. Rev. B 54, 16464 (1996)).

An orbital is exp(ik·x) times a periodic part, which changes slowly with k. The periodic parts at a
few points therefore span those of all the others.
"""

from collections.abc import Iterable
from itertools import combinations

import numpy as np
import scipy.linalg

from ksfem.operators.zone import BANDS_IN_GROUP, Zone
from ksfem.util.arrays import Complexes, Floats

STENCIL = 1.5  # standard deviations of the points; the fit's error then averages out over them
FLAT = 1e-8  # a direction with less variance has a single k
ROWS, COLUMNS = 4096, 8 * BANDS_IN_GROUP  # of the panels that are copied in double precision


def spanning(samples: Iterable[Complexes], tolerance: float) -> Complexes:
    """Nearly orthonormal columns, in whole groups, that miss about this norm of each sample."""
    basis, shares = None, []
    for sample in samples:
        basis = sample[:, :0] if basis is None else basis
        rest = sample.copy()
        for _ in range(2):  # once leaves the rounding of the whole sample in a small rest
            rest -= basis @ (rest.conj().T @ basis).conj().T
        norms, axes = np.linalg.eigh(_gram(rest, rest))
        keep = norms > (tolerance / 4) ** 2
        new = rest @ (axes[:, keep] / np.sqrt(norms[keep])).astype(rest.dtype)
        basis = np.hstack([basis, new])
        shares.append((sample.conj().T @ basis).conj().T)
    assert basis is not None
    size = basis.shape[1]
    axes, values, _ = np.linalg.svd(
        np.hstack([np.pad(each, [(0, size - len(each)), (0, 0)]) for each in shares]).astype(
            complex
        ),
        full_matrices=False,
    )
    needed = int(np.count_nonzero(np.cumsum(values[::-1] ** 2) > len(shares) * tolerance**2))
    groups = min(-(-max(needed, len(norms)) // BANDS_IN_GROUP), size // BANDS_IN_GROUP)
    return basis @ axes[:, : groups * BANDS_IN_GROUP].astype(basis.dtype)


class Reduced:
    """For the points of this pool. Every pool has the same `basis`. Making one is collective.

    The projectors and the potential are exact in it. The mesh's kinetic operator is quadratic in k
    but for its discretisation error, and is fitted so.
    """

    def __init__(self, zone: Zone, basis: Complexes) -> None:
        self._zone, self.basis = zone, basis
        lower = np.linalg.cholesky(_gram(basis, basis))
        self._whitening = np.linalg.inv(lower).conj().T
        stencil, self._weights = _quadratic_fit(zone.points, zone.kpoints.weights)
        size, pools = basis.shape[1], zone.pools
        kinetic = np.zeros((len(stencil), size, size), dtype=complex)
        for index in range(pools.number, len(stencil), pools.count):
            kinetic[index] = self._whitened(self._kinetic_at(stencil[index]))
        self._kinetic = pools.summed(kinetic).reshape(len(stencil), -1).view(float)
        self._touched = None if zone.betas is None else basis[zone.betas.rows]
        self._overlaps: dict[int, Complexes] = {}

    def local(self, potential: Floats) -> Complexes:
        """The matrix of a potential on the pool's space."""
        return self._whitened(_gram(self.basis, self.basis, potential))

    def lowest(self, point: int, local: Complexes, count: int) -> tuple[Floats, Complexes]:
        """Levels, and their coefficients in the basis."""
        matrix = (self._weights[point] @ self._kinetic).view(complex).reshape(local.shape) + local
        if self._touched is not None:
            overlaps = self._projections(point)
            matrix += overlaps.conj().T * self._zone.strengths @ overlaps
        energies, vectors = scipy.linalg.eigh(
            matrix, subset_by_index=(0, count - 1), overwrite_a=True, check_finite=False
        )
        return energies, (self._whitening @ vectors).astype(self.basis.dtype)

    def orbitals(self, point: int, coefficients: Complexes) -> Complexes:
        """On the mesh."""
        vectors = self.basis @ coefficients
        vectors *= self._zone.wave(self._zone.points[point]).astype(vectors.dtype)[:, None]
        return vectors

    def _projections(self, point: int) -> Complexes:
        if point not in self._overlaps:
            k, betas = self._zone.points[point], self._zone.betas
            assert betas is not None
            values = betas.on_rows(k).conj().astype(self.basis.dtype, copy=False)
            values *= self._zone.wave(k, betas.rows).astype(values.dtype)[:, None]
            self._overlaps[point] = values.T @ self._touched @ self._whitening
        return self._overlaps[point]

    def _kinetic_at(self, k: Floats) -> Complexes:
        zone, basis, parts = self._zone, self.basis, []
        operator, wave = zone.local_hamiltonian(k, np.zeros(len(basis))), zone.wave(k)[:, None]
        for first in range(0, basis.shape[1], COLUMNS):
            image = zone.applied(operator, basis[:, first : first + COLUMNS] * wave, np.float64)
            image *= wave.conj()
            parts.append(_gram(basis, image))
        return np.hstack(parts)

    def _whitened(self, matrix: Complexes) -> Complexes:
        return self._whitening.conj().T @ matrix @ self._whitening


def _gram(a: Complexes, b: Complexes, weights: Floats | None = None) -> Complexes:
    """a† diag(weights) b, in double precision."""
    total = np.zeros((a.shape[1], b.shape[1]), dtype=complex)
    for top in range(0, len(a), ROWS):
        rows = slice(top, top + ROWS)
        right = b[rows] if weights is None else b[rows] * weights[rows, None]
        total += np.conjugate(a[rows], dtype=complex).T @ right
    return total


def _quadratic_fit(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """A stencil, and (n_points, n_stencil) what its values give to a quadratic at each point."""
    middle = weights @ points
    variances, axes = np.linalg.eigh((points - middle).T * weights @ (points - middle))
    axes, widths = axes[:, variances > FLAT], STENCIL * np.sqrt(variances[variances > FLAT])
    units = np.eye(len(widths))
    diagonals = [(a + b) / np.sqrt(2) for a, b in combinations(units, 2)]
    stencil = np.array([0 * widths, *units, *-units, *diagonals])

    def powers(y: Floats) -> Floats:
        first, second = np.triu_indices(len(widths))
        return np.column_stack([np.ones(len(y)), y, y[:, first] * y[:, second]])

    shares = powers((points - middle) @ axes / widths) @ np.linalg.inv(powers(stencil))
    return middle + stencil * widths @ axes.T, shares
