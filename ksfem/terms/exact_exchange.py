"""A hybrid's exact exchange at Γ, as the adaptively compressed operator (Lin, JCTC 12, 2242).

    E = -½ Σ_spins Σ_ij f_i f_j (n_ij|n_ij),    n_ij = ψ_i ψ_j, with PAW's compensation charge

The Fock operator V gives W = V Ψ. Then W (Ψᵀ W)⁻¹ Wᵀ equals V on those orbitals, and is a separable
part of the Hamiltonian, which the SCF cycle renews from time to time. The band energy holds 2E, so
as a term this is the constant -E. `atoms.paw.one_centre` has the part within PAW's spheres.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy.special import erfc

from ksfem.atoms.xc import functional
from ksfem.basis.exchange import summed
from ksfem.basis.space import SpectralSpace
from ksfem.crystal.cell import Cell, pairs
from ksfem.crystal.madelung import madelung_energy
from ksfem.errors import InputError
from ksfem.linalg.blocks import BlockDiagonal
from ksfem.linalg.matrix import Matrix
from ksfem.linalg.orbitals import Orbitals
from ksfem.linalg.products import gram
from ksfem.model import Model
from ksfem.operators.centred import Integrator
from ksfem.operators.density_matrix import DensityMatrix
from ksfem.operators.fields import Densities, Potential
from ksfem.operators.separable import Functions, Separable
from ksfem.poisson import Poisson
from ksfem.poisson.long_range import LongRange
from ksfem.terms.compensation import CompensationCharge
from ksfem.terms.exchange_correlation import ExchangeCorrelation
from ksfem.terms.paw import Paw
from ksfem.util.arrays import Complexes, Floats, Integers

EXACT_EXCHANGE = "exact_exchange"
NEGLIGIBLE = 1e-5  # an occupation
EMPTY_STATES = 4  # on which the operator is exact too; the eigenvalues of others are upper bounds
POISSON_TOLERANCE = 1e-6
ERFC_RANGE = 5.0  # times 1/ω
NO_STRESS = "the stress of a hybrid functional is not implemented. Use a GGA or a meta-GGA for it."


@dataclass(frozen=True, eq=False)
class Occupied:
    """B-orthonormal orbitals of one spin, as (n, size) Löwdin coefficients."""

    vectors: Floats
    filling: Floats  # from 0 to 1

    def cut(self, empty: int) -> "Occupied":
        """With only so many empty states."""
        end = np.flatnonzero(np.abs(self.filling) > NEGLIGIBLE).max(initial=-1) + 1 + empty
        return Occupied(self.vectors[:end].copy(), self.filling[:end])


class _Dense(Functions):
    """Functions at Γ that fill the mesh."""

    def __init__(self, space: SpectralSpace, values: Floats) -> None:
        self._space, self._values = space, values
        self.blocks = BlockDiagonal.diagonal(values.shape[1])

    def real(self, dtype: DTypeLike) -> Orbitals:
        return Orbitals.from_array(self._space, self._values, dtype)

    def bloch(self, space: SpectralSpace, k: Floats) -> tuple[Integers | slice, Complexes]:
        raise InputError("a hybrid's bands at other k-points than Gamma are not implemented.")


class ExactExchange:
    """Until it has been renewed once, PBE's exchange stands in for it. Collective."""

    onsite = None

    def __init__(
        self,
        model: Model,
        integrator: Integrator,
        poisson: Poisson,
        spheres: tuple[Paw, CompensationCharge] | None,
    ) -> None:
        kernel, self._space = model.functional.exact_exchange, integrator.space
        assert kernel is not None
        self._model, self._poisson, self._spheres, self._kernel = model, poisson, spheres, kernel
        self._long_range = LongRange(self._space, kernel.omega) if kernel.short else None
        self._own_images = _own_images(model.cell, *kernel) if model.cell else 0.0
        self._stand_in = ExchangeCorrelation(
            replace(model, functional=functional("gga_x_pbe")), integrator
        )
        self._spins: list[Occupied] = []
        self._energy = 0.0
        self.separable: list[list[Separable[Functions]]] = [[] for _ in range(model.n_spins)]

    @property
    def is_exact(self) -> bool:
        """Whether it has been renewed."""
        return bool(self._spins)

    def evaluate(self, densities: Densities, tolerance: float = 0.0) -> tuple[float, Potential]:
        """The double counting, or the stand-in."""
        if self.is_exact:
            return -self._energy, Potential(np.zeros(1))
        energy, potential = self._stand_in.evaluate(densities.rho)
        share = self._kernel.full + self._kernel.short
        return share * energy, Potential(share * potential)

    @property
    def band_energy(self) -> float:
        """tr γ V, for the orbitals that it was renewed with."""
        return 2 * self._energy

    def renew(self, spins: Sequence[Occupied]) -> None:
        """Make the operator that of these orbitals."""
        self._spins, self._energy = [spin.cut(EMPTY_STATES) for spin in spins], 0.0
        for number, spin in enumerate(self._spins):
            images = self._applied(spin)
            matrix = summed(self._space.comm, spin.vectors @ images.T)
            self._energy += self._model.degeneracy * float(spin.filling @ np.diag(matrix)) / 2
            values, axes = self._space.comm.bcast(np.linalg.eigh((matrix + matrix.T) / 2))
            kept = values < 1e-6 * values[0] - 1e-12
            functions = _Dense(self._space, images.T @ (axes[:, kept] / values[kept]))
            self.separable[number] = [Separable(functions, values[kept])] * bool(kept.any())

    def _applied(self, spin: Occupied) -> Floats:
        """(n, size): V ψ."""
        images, overlaps = np.zeros(spin.vectors.shape), self._overlaps(spin)
        factors = np.zeros_like(overlaps)
        for i, j, potential, coupling in self._pairs(spin, overlaps):
            for a, b in {(i, j), (j, i)}:
                images[a] -= spin.filling[b] * potential * spin.vectors[b]
                factors[:, a] -= spin.filling[b] * coupling @ overlaps[:, b]
        if self._spheres:
            projectors = self._spheres[0].projectors.projectors
            added = Orbitals.zeros(self._space, len(images), None, np.float64)
            projectors.add_combination(added, Matrix.from_dense(self._space.comm, factors))
            images += added.to_array().T
        return images

    def _overlaps(self, spin: Occupied) -> Floats:
        """(n_projectors, n): ⟨p|ψ⟩."""
        if not self._spheres:
            return np.zeros((0, len(spin.filling)))
        orbitals = Orbitals.from_array(self._space, spin.vectors.T, np.float64)
        return self._spheres[0].projectors.projectors.project(orbitals).to_dense()

    def _pairs(self, spin: Occupied, overlaps: Floats) -> Iterator[tuple[int, int, Floats, Any]]:
        """Each pair with an occupied j, the potential of n_ij, and its D between the projectors."""
        (_, full, short), mass = self._kernel, self._space.mass
        is_empty = np.abs(spin.filling) <= NEGLIGIBLE
        for j in np.flatnonzero(~is_empty).tolist():
            for i in np.flatnonzero(is_empty | (np.arange(len(is_empty)) >= j)).tolist():
                charge = spin.vectors[i] * spin.vectors[j] / mass
                if self._spheres:
                    charge += self._spheres[1].values(self._multipoles(overlaps, i, j))
                potential = (full + short) * self._poisson.solve(charge, POISSON_TOLERANCE)
                if self._long_range:
                    potential -= short * self._long_range.solve(charge)
                potential += self._own_images * (i == j)
                coupling = np.zeros((0, 0))
                if self._spheres:
                    paw, compensation = self._spheres
                    coupling = paw.projectors.blocks.matrix(compensation.coupling(potential))
                yield i, j, potential, coupling

    def _multipoles(self, overlaps: Floats, i: int, j: int) -> Floats:
        assert self._spheres
        blocks = self._spheres[0].projectors.blocks
        return self._spheres[1].multipoles(overlaps[blocks.rows, i] * overlaps[blocks.columns, j])

    def forces(self, densities: Densities, matrix: DensityMatrix) -> Floats:
        """(n_atoms, 3): PAW's projectors and compensation charges move with their atoms."""
        total = np.zeros((len(self._model.symbols), 3))
        if not self._spheres:
            return total
        paw, compensation = self._spheres
        for spin in self._spins:
            overlaps, f = self._overlaps(spin), spin.filling
            factors = np.zeros_like(overlaps)
            for i, j, potential, coupling in self._pairs(spin.cut(0), overlaps):
                for a, b in {(i, j), (j, i)}:
                    factors[:, a] += f[a] * f[b] * coupling @ overlaps[:, b]
                multipoles = (1 + (i != j)) * f[i] * f[j] * self._multipoles(overlaps, i, j)
                total -= compensation.stored_forces(multipoles, potential)
            orbitals = Orbitals.from_array(self._space, spin.vectors.T, np.float32)
            for axis, force in enumerate(total.T):
                slopes = gram(paw.projectors.differentiated(axis).real(np.float32), orbitals)
                parts = 2 * np.sum(slopes.to_dense() * factors, axis=1)
                force += np.bincount(np.asarray(paw.projectors.centres), parts, len(total))
        return self._model.degeneracy * total

    def virial(self, densities: Densities, matrix: DensityMatrix) -> Floats:
        """Refused."""
        raise InputError(NO_STRESS)


def _own_images(cell: Cell, omega: float, full: float, short: float) -> float:
    """What frees an orbital of exchange with its own images, and of the uniform background."""
    total = -2 * full * madelung_energy(cell)
    if short:
        r = np.linalg.norm(pairs(np.zeros((1, 3)), ERFC_RANGE / omega, cell)[2], axis=1)
        total += short * (np.pi / (omega**2 * cell.measure) - 2 * np.sum(erfc(omega * r) / r))
    return float(total)
