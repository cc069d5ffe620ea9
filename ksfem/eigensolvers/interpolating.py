"""Shirley's interpolation for a dense k-point grid, from orbitals at a few coarse k-points."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ksfem.eigensolvers.bloch import BlochSolver
from ksfem.eigensolvers.eigenvalues import Fermi, Function
from ksfem.eigensolvers.events import Cause, Event
from ksfem.eigensolvers.lobpcg import lobpcg, rayleigh_quotients, squares
from ksfem.eigensolvers.reduced import Reduced, spanning_basis
from ksfem.operators.density_matrix import BlochPart, Tensor
from ksfem.operators.kpoint_set import BANDS_IN_GROUP, KPointHamiltonians, KPointSet
from ksfem.operators.separable import Functions
from ksfem.util.arrays import Complexes, Floats
from ksfem.util.timing import Stopwatch

LEAST_TOLERANCE = 1e-7  # Ha for each occupied state: single precision leaves a third of it
MISSED_ENERGY = 10.0  # Ha: about the kinetic energy of what the basis misses
NEGLIGIBLE = 1e-5  # of the largest eigenvalue of a change in the density matrix


class InterpolatingSolver(BlochSolver):
    """Each pool is one rank, and has `vectors` at its share of the coarse k-points.

    The error is measured by LOBPCG steps at the k-points furthest from all coarse ones. While it is
    over the tolerance, those become coarse k-points too.
    """

    name, needs_catching_up = "LOBPCG with Shirley's interpolation", False

    def __init__(
        self,
        kpoint_set: KPointSet,
        coarse_points: list[int],
        vectors: list[Complexes],
        stopwatch: Stopwatch,
        fresh: bool,
        states: float,
        tolerance: float,
    ) -> None:
        """`states` are occupied; their eigenvalue sum may err by a share of `tolerance`."""
        super().__init__(kpoint_set, vectors, stopwatch, fresh)
        self._coarse_points, self._states = coarse_points, max(states, 1.0)
        self._tuning = kpoint_set.tuning
        tolerance = self._tuning.tolerance_share * tolerance if np.isfinite(tolerance) else 0.0
        self._tolerance = max(tolerance, LEAST_TOLERANCE * self._states)
        self._basis_tolerance = float(np.sqrt(self._tolerance / MISSED_ENERGY))
        self._source: KPointHamiltonians | None = None  # as of the last solve at coarse k-points
        self._fermi_level: float | None = None
        self._is_checked, self.error = False, np.inf

    @property
    def _held(self) -> list[int]:
        return self.kpoint_set.share(self._coarse_points)

    def step(self, hamiltonian: KPointHamiltonians, residual: float) -> None:
        """Solve at every k-point, in a new basis if the potential has changed too much."""
        self._hamiltonian, lag = hamiltonian, self._lag(hamiltonian, residual)
        if self._fresh or self._source is None or lag > self._tolerance:
            digits = np.log10(max(lag / self._tolerance, 1.0))
            steps = np.clip(np.ceil(digits) + 1, self._tuning.least_steps, self._tuning.most_steps)
            self._renew(hamiltonian, self._tuning.most_steps if self._fresh else int(steps))
        with self._stopwatch("project"):
            self._local = self._reduced.local(hamiltonian.potential)
            found = [self._lowest(point) for point in self.kpoint_set.mine]
        self._coefficients = [coefficients for _, coefficients in found]
        self._share([energies for energies, _ in found])

    def _lowest(self, point: int) -> tuple[Floats, Complexes]:
        return self._reduced.lowest(point, self._hamiltonian, self._local, self._count)

    def _lag(self, hamiltonian: KPointHamiltonians, residual: float) -> float:
        """A second-order estimate of the band energy lost by keeping the old basis."""
        if self._source is None or self._source.metric is not hamiltonian.metric:
            self._source = None
            return self._states * residual**2
        change = hamiltonian.potential - self._source.potential
        weights = self._electrons / self._electrons.sum()
        variance = weights @ (change - weights @ change) ** 2
        for new, old in zip(hamiltonian.separable, self._source.separable, strict=True):
            variance += np.mean((new.coupling - old.coupling) ** 2)
        return self.kpoint_set.pools.world.bcast(self._states * float(variance))

    def _renew(self, hamiltonian: KPointHamiltonians, steps: int) -> None:
        kpoint_set, pools, found = self.kpoint_set, self.kpoint_set.pools, []
        with self._stopwatch("filter"):
            for index, point in enumerate(self._held):
                operator = hamiltonian.at(kpoint_set.points[point])
                energies, self.vectors[index] = lobpcg(operator, self.vectors[index], steps)
                found.append(energies)
        with self._stopwatch("basis"):
            energies = np.zeros((len(self._coarse_points), self._count))
            energies[pools.number :: pools.count] = np.reshape(found, (-1, self._count))
            samples = self._samples(pools.summed(energies))
            # One rank chooses, so that all have the same basis whatever their processors.
            basis = None if pools.number else spanning_basis(samples, self._basis_tolerance)
            list(samples)  # the others send theirs
            self._reduced = Reduced(hamiltonian, pools.from_first(basis))
        # The first columns of the basis are what the occupied orbitals have in common.
        leading = np.arange(self._reduced.basis.shape[1]) < self._states
        self._electrons = squares(self._reduced.basis, leading.astype(float))
        self._source, self._fresh = hamiltonian, False

    def _samples(self, energies: Floats) -> Iterator[Complexes]:
        """On the first rank, the periodic parts at the coarse k-points; empty bands count less."""
        kpoint_set, pools, level = self.kpoint_set, self.kpoint_set.pools, self._fermi_level
        if level is None:
            level = float(np.quantile(energies, min(self._states / self._count, 1.0)))
        is_near = Fermi(level + self._tuning.near, self._tuning.near_width)
        weights = np.maximum(is_near(energies), self._tuning.empty_weight)
        for index, point in enumerate(self._coarse_points):
            place, owner = divmod(index, pools.count)
            if owner == pools.number:
                wave = kpoint_set.wave(kpoint_set.points[point]).conj()[:, None] * weights[index]
                sample = self.vectors[place] * wave.astype(self._dtype)
                if owner:
                    pools.world.Send(sample, 0)
            elif not pools.number:
                sample = np.empty((kpoint_set.space.size, self._count), self._dtype)
                pools.world.Recv(sample, owner)
            if not pools.number:
                yield sample

    def density_matrix(self, function: Function) -> BlochPart:
        """Each point's orbitals are made when they are asked for."""
        return self._part(self._coefficients, self.occupations(function))

    def _part(self, coefficients: list[Complexes], occupations: list[Floats]) -> BlochPart:
        reduced, points = self._reduced, self.kpoint_set.mine

        def vectors(index: int) -> Complexes:
            return reduced.orbitals(points[index], coefficients[index])

        return _ReducedPart(self.kpoint_set, vectors, occupations, reduced, coefficients)

    def widened(
        self, hamiltonian: KPointHamiltonians, potential: Floats, fermi: Fermi
    ) -> tuple[Floats, BlochPart]:
        """Ritz pairs with further states of the reduced basis; `potential` is not used."""
        count = min(self._count + 2 * BANDS_IN_GROUP, self._reduced.basis.shape[1])
        found = [
            self._reduced.lowest(k, hamiltonian, self._local, count) for k in self.kpoint_set.mine
        ]
        return self._gathered([e for e, _ in found]), self._part([c for _, c in found], [])

    def density(self, function: Function) -> Floats:
        """From one density matrix in the basis."""
        basis = self._reduced.basis
        matrix = np.zeros((basis.shape[1],) * 2, dtype=complex)
        for part, factors in zip(self._coefficients, self.occupations(function), strict=True):
            matrix += part * factors @ part.conj().T
        values, axes = np.linalg.eigh(matrix)
        total = squares(basis @ self._reduced.on_basis(axes), values)
        return self.kpoint_set.field(total / self.kpoint_set.space.mass)

    def check(self, fermi: Fermi, envelope: Floats, settled: bool) -> Event | None:
        """Add bands if needed, or else coarse k-points if the error is over its tolerance."""
        self._fermi_level = fermi.level
        if (note := super().check(fermi, envelope, settled)) or (self._is_checked and not settled):
            return note
        kpoint_set, held = self.kpoint_set, len(self._coarse_points)
        probes = kpoint_set.region.beyond(self._coarse_points, self._tuning.probes)
        gains, vectors = np.zeros(held + len(probes)), []
        for index in kpoint_set.share(range(len(gains)))[len(self.vectors) :]:
            gains[index], better = self._gain(probes[index - held], fermi)
            vectors.append(better)
        self.error = float(kpoint_set.pools.summed(gains).sum()) / max(len(probes), 1)
        self._is_checked = self.error <= self._tolerance
        if self._is_checked:
            return None
        self._coarse_points = [*self._coarse_points, *probes]
        self.vectors = [*self.vectors, *vectors]
        self._basis_tolerance, self._source = self._tuning.tightening * self._basis_tolerance, None
        text = f"the bands are now interpolated from {len(self._coarse_points)} k-points"
        return Event(Cause.OVER_TOLERANCE, text) if settled else None

    def _gain(self, point: int, fermi: Fermi) -> tuple[float, Complexes]:
        """What a few LOBPCG steps take off the band energy, and the orbitals after them."""
        operator = self._hamiltonian.at(self.kpoint_set.points[point])
        energies, coefficients = self._lowest(point)
        vectors = self._reduced.orbitals(point, coefficients)
        before = rayleigh_quotients(operator, vectors)
        vectors = lobpcg(operator, vectors, self._tuning.probe_steps)[1]
        return float(fermi(energies) @ (before - rayleigh_quotients(operator, vectors))), vectors

    def diagnostics(self) -> dict[str, float]:
        """Real values stored per degree of freedom."""
        stored = self._reduced.basis.shape[1] + len(self._coarse_points) * self._count
        return {"functions_per_cell": 2.0 * stored}


@dataclass(frozen=True, eq=False)
class _ReducedPart(BlochPart):
    """A `BlochPart` evaluated in the reduced basis, without orbitals on the mesh."""

    reduced: Reduced
    coefficients: list[Complexes]

    def overlaps(self, functions: Functions, index: int) -> Complexes:
        return (
            self.reduced.overlaps(functions, self.kpoint_set.mine[index]) @ self.coefficients[index]
        )

    def diagonal(self, matrices: Sequence[Complexes], bands: slice) -> Floats:
        pairs = zip(self.coefficients, matrices, strict=True)
        total = np.sum([c[:, bands] @ matrix @ c[:, bands].conj().T for c, matrix in pairs], axis=0)
        values, axes = np.linalg.eigh(total)
        kept = np.abs(values) >= NEGLIGIBLE * np.abs(values).max()
        factors = np.ascontiguousarray(self.reduced.on_basis(axes[:, kept]))
        return squares(self.reduced.basis @ factors, values[kept])

    def matrices(self, potential: Floats, bands: slice) -> list[Complexes]:
        local = self.reduced.rough_local(potential)
        return [c[:, bands].conj().T @ local @ c[:, bands] for c in self.coefficients]

    def kinetic_energy(self, tensor: Tensor) -> float:
        if tensor(self.kpoint_set.space) is not self.reduced.metric:
            return super().kinetic_energy(tensor)
        triples = zip(self.kpoint_set.mine, self.coefficients, self.occupations, strict=True)
        total = sum(
            (c.conj() * (self.reduced.kinetic(k) @ c)).real.sum(0) @ f for k, c, f in triples
        )
        return float(self.kpoint_set.pools.world.allreduce(total))
