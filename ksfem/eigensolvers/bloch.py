"""The LOBPCG eigensolver for the k-points of a periodic cell."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ksfem.basis.exchange import summed
from ksfem.basis.periodic_space import Pools
from ksfem.eigensolvers.eigenvalues import Eigenvalues, Fermi, Function
from ksfem.eigensolvers.events import Cause, Event
from ksfem.eigensolvers.lobpcg import LEAST_SHIFT, lobpcg, rayleigh_quotients, squares
from ksfem.eigensolvers.samples import Sample, states_that_matter, thinned_weights
from ksfem.eigensolvers.solver import EMPTY, ROUGH_RESIDUAL, SPARE_SHARE, Solver, SolverState
from ksfem.operators.density_matrix import BlochPart
from ksfem.operators.images import Images
from ksfem.operators.kpoint_set import BANDS_IN_GROUP, KPointHamiltonians, KPointSet, tall_product
from ksfem.util.arrays import Complexes, Floats
from ksfem.util.parallel import on_root
from ksfem.util.timing import Stopwatch

SPARE_BANDS = 3
NON_PERIODIC_WAVE = 0.08  # 1/bohr: the spacing of initial plane waves in a non-periodic direction


def bands_for(occupied: float) -> int:
    """The band count: enough for the Fermi tail, rounded up to a group, as padding costs alike."""
    return _full_groups(int(np.ceil(occupied * (1 + SPARE_SHARE))) + SPARE_BANDS)


def _full_groups(count: int) -> int:
    return -(-count // BANDS_IN_GROUP) * BANDS_IN_GROUP


class SavedOrbitals(Protocol):
    """One spin's Bloch orbitals, in memory or in a file."""

    @property
    def points(self) -> Floats:
        """The k-points of all pools."""

    @property
    def coarse_points(self) -> list[int]:
        """If there are any, only these points have vectors."""

    def held_by(self, kpoint_set: KPointSet) -> list[Complexes]:
        """This pool's vectors, for a k-point set with the same points. Collective."""


@dataclass(frozen=True, eq=False)
class BlochOrbitals:
    """`SavedOrbitals` in memory."""

    points: Floats
    coarse_points: list[int]
    pools: Pools
    vectors: list[Complexes]  # of this pool's share of the points, on its space
    count: int
    dtype: np.dtype

    @property
    def n_held(self) -> int:
        """The number of k-points that have vectors, in all pools."""
        return len(self.coarse_points or self.points)

    def held_by(self, kpoint_set: KPointSet) -> list[Complexes]:
        """The vectors themselves, not a copy."""
        return self.vectors


def initial_vectors(
    hamiltonian: KPointHamiltonians,
    points: Iterable[Floats],
    basis: Images,
    like: Floats,
    count: int,
) -> Iterator[Complexes]:
    """The initial guess at each k: the lowest Ritz vectors in atomic orbitals and plane waves.

    The waves have the envelope `like`, and its precision.
    """
    kpoint_set, extra = hamiltonian.kpoint_set, max(count, _full_groups(basis.count)) - basis.count
    waves = _SmoothWaves(kpoint_set, kpoint_set.pools.spread(like), extra)
    dtype = np.result_type(like, np.complex64)

    def lowest(k: Floats) -> Complexes:
        vectors = np.empty((kpoint_set.space.size, basis.count + extra), dtype)
        basis.at(k, vectors[:, : basis.count])
        vectors[:, basis.count :] = waves.at(k)
        return lobpcg(hamiltonian.at(k), vectors, 0, count)[1]

    return map(lowest, points)


class BlochSolver(Solver[KPointHamiltonians]):
    """B-orthonormal eigenvector estimates, of which each pool holds those of its own points."""

    name, has_eigenvectors, has_kpoints = "LOBPCG", True, True

    def __init__(
        self, kpoint_set: KPointSet, vectors: list[Complexes], stopwatch: Stopwatch, fresh: bool
    ) -> None:
        self.kpoint_set, self.vectors, self._stopwatch, self._fresh = (
            kpoint_set,
            vectors,
            stopwatch,
            fresh,
        )
        self._residual, comm = np.inf, kpoint_set.pools.world
        first = (vectors[0].shape[1], vectors[0].dtype) if vectors else None
        self._count, self._dtype = comm.bcast(first)
        self._coarse_points: list[int] = []

    @property
    def count(self) -> int:
        """The number of bands."""
        return int(self._count)

    @property
    def _held(self) -> Sequence[int]:
        """The indices of the k-points that `vectors` belong to."""
        return self.kpoint_set.mine

    def step(self, hamiltonian: KPointHamiltonians, residual: float) -> None:
        """Take a few LOBPCG steps at each k-point."""
        digits, tuning = max(-np.log10(residual + 1e-9), 0), self.kpoint_set.tuning
        stalled = tuning.stall * self._residual < residual < ROUGH_RESIDUAL
        steps = tuning.steps + stalled + self._fresh * round(1 + tuning.steps_per_digit * digits)
        self._residual, self._fresh, found = residual, False, []
        for index, k in enumerate(self.kpoint_set.own_points):
            operator = hamiltonian.at(k)
            with self._stopwatch("filter"):
                energies, vectors = lobpcg(operator, self.vectors[index], steps)
            if residual <= ROUGH_RESIDUAL and vectors.dtype != complex:
                with self._stopwatch("project"):
                    energies = rayleigh_quotients(operator, vectors)
            self.vectors[index] = vectors
            found.append(energies)
        self._share(found)

    def _share(self, found: list[Floats]) -> None:
        """Tell every rank the eigenvalues at this pool's points."""
        self._bands = bands = self._gathered(found)
        weights = np.repeat(self.kpoint_set.kpoints.weights, bands.shape[1])
        self.eigenvalues = Eigenvalues(
            bands.ravel(), weights, float(bands.min()), float(bands.max())
        )

    def _gathered(self, found: list[Floats]) -> Floats:
        bands = np.zeros((len(self.kpoint_set.kpoints), len(found[0])))
        bands[self.kpoint_set.mine] = found
        return self.kpoint_set.pools.summed(bands)

    def occupations(self, function: Function) -> list[Floats]:
        """g(ε) times the weight of the point, for each of this pool's points."""
        weights = self.kpoint_set.kpoints.weights
        return [weights[point] * function(self._bands[point]) for point in self.kpoint_set.mine]

    def density(self, function: Function) -> Floats:
        """Σ weight g(ε) |ψ|², averaged over the symmetry."""
        total = np.zeros(self.kpoint_set.space.size)
        for vectors, factors in zip(self.vectors, self.occupations(function), strict=True):
            total += squares(vectors, factors)
        return self.kpoint_set.field(total / self.kpoint_set.space.mass)

    def density_matrix(self, function: Function) -> BlochPart:
        """g(H) at this pool's k-points."""
        return BlochPart(self.kpoint_set, self.vectors.__getitem__, self.occupations(function))

    def samples(self, fermi: Fermi, most: int) -> "_BlochSamples":
        """The bands at some k-points, at least one."""
        bands = self._bands[:, : states_that_matter(fermi(self._bands), BANDS_IN_GROUP)]
        filling, all_weights = fermi(bands), self.kpoint_set.kpoints.weights
        given = bands, filling, all_weights, max(most // bands.shape[1], 1)
        weights = on_root(self.kpoint_set.pools.world, lambda: thinned_weights(*given))
        own, part = list(self.kpoint_set.mine), self.density_matrix(fermi)
        occupations = (weights[:, None] * filling)[own]
        return _BlochSamples(part, bands[own], occupations)

    def widened(
        self, hamiltonian: KPointHamiltonians, potential: Floats, fermi: Fermi
    ) -> tuple[Floats, BlochPart]:
        """Ritz pairs in the subspace enlarged by Vψ, for the top occupied states ψ."""
        kpoint_set, found, vectors = self.kpoint_set, [], []
        local = kpoint_set.pools.spread(potential)[:, None]
        for point, own in zip(kpoint_set.mine, self.vectors, strict=True):
            operator = hamiltonian.at(kpoint_set.points[point])
            end = max(int((self._bands[point] < fermi.level).sum()), BANDS_IN_GROUP)
            bent = own[:, end - BANDS_IN_GROUP : end] * local.astype(own.real.dtype)
            extra = operator.precondition(bent, np.full(BANDS_IN_GROUP, LEAST_SHIFT))
            extra -= own @ summed(kpoint_set.space.comm, tall_product(own, extra)).astype(own.dtype)
            energies, more = lobpcg(operator, np.hstack([own, extra]), 0)
            found.append(energies)
            vectors.append(more)
        return self._gathered(found), BlochPart(kpoint_set, vectors.__getitem__, [])

    def check(self, fermi: Fermi, envelope: Floats, settled: bool) -> Event | None:
        """Add a group of bands if the top one is occupied anywhere."""
        if self._bands[:, -1].min() > fermi.level + EMPTY * fermi.smearing:
            return None
        kpoint_set, count = self.kpoint_set, self._bands.shape[1]
        waves = _SmoothWaves(kpoint_set, kpoint_set.pools.spread(envelope), BANDS_IN_GROUP, count)
        for index, point in enumerate(self._held):
            old = self.vectors[index]
            self.vectors[index] = np.hstack(
                [old, waves.at(kpoint_set.points[point]).astype(old.dtype)]
            )
        self._fresh, self._count = True, count + BANDS_IN_GROUP
        return Event(Cause.MORE_STATES, f"the top band is occupied: now {self.count} bands")

    def bands(self) -> Floats:
        """The eigenvalues at all k-points, on every rank."""
        return self._bands

    def resolved_eigenvalues(self, smearing: float) -> Eigenvalues:
        """The same for any smearing, and complete up to the minimum of the top band."""
        return replace(self.eigenvalues, highest=float(self._bands[:, -1].min()))

    def diagnostics(self) -> dict[str, float]:
        """Real values stored per degree of freedom."""
        return {"functions_per_cell": 2.0 * self._bands.size}

    def save(self) -> SolverState:
        """Only the orbitals: the rest follows from them."""
        kpoint_set, sizes = self.kpoint_set, (self.count, self._dtype)
        orbitals = BlochOrbitals(
            kpoint_set.points, self._coarse_points, kpoint_set.pools, self.vectors, *sizes
        )
        return SolverState("bloch", orbitals, {})


@dataclass(frozen=True, eq=False)
class _BlochSamples:
    """The bands at those of this pool's k-points that have a weight."""

    part: BlochPart
    bands: Floats
    occupations: Floats

    def __iter__(self) -> Iterator[Sample]:
        for index in np.flatnonzero(self.occupations.any(axis=1)).tolist():
            whole = self.part.vectors(index)
            for first in range(0, self.bands.shape[1], BANDS_IN_GROUP):
                own = slice(first, first + BANDS_IN_GROUP)
                vectors, energies = np.ascontiguousarray(whole[:, own]), self.bands[index, own]
                weights = self.occupations[index, own]
                yield Sample(vectors, None, weights, energies, np.isfinite(energies), index)


class _SmoothWaves:
    """The longest plane waves, each with a little of the next ones so that it has no symmetry."""

    def __init__(
        self, kpoint_set: KPointSet, envelope: Floats, count: int, beyond: int = 0
    ) -> None:
        space, grid = kpoint_set.space, kpoint_set.space.grid
        assert grid is not None
        self._zone, pool = kpoint_set, 2 * (beyond + count)
        most = int(np.cbrt(pool)) + 2
        steps = np.where(grid.cell.periodic, 1.0, NON_PERIODIC_WAVE)
        waves = (np.indices([2 * most + 1] * 3).reshape(3, -1).T - most) * steps
        lengths = np.linalg.norm(waves @ grid.cell.inverse.T, axis=1).round(9)
        waves = waves[np.argsort(lengths, kind="stable")[:pool]]
        noise = np.random.default_rng(beyond).normal(size=(pool, count)) / np.sqrt(max(pool, 1))
        mixing = np.eye(pool, count, -beyond) + 0.5 * noise
        self._values = np.zeros((space.size, count), dtype=complex)
        for first in range(0, pool, 4 * BANDS_IN_GROUP):
            part = slice(first, first + 4 * BANDS_IN_GROUP)
            self._values += np.exp(2j * np.pi * kpoint_set.fractions @ waves[part].T) @ mixing[part]
        self._values *= (envelope * np.sqrt(space.mass))[:, None]

    def at(self, k: Floats) -> Complexes:
        if not self._values.shape[1]:
            return self._values
        return self._values * self._zone.wave(k)[:, None]
