"""The eigenstates round the Fermi level, where a small change of potential moves whole electrons.

Their density matrix γ and their Hamiltonian are small Hermitian matrices, (n, n) for each spin and
k-point. They are passed about packed into one real vector, so that Σ weight tr AB is a dot product.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any, Protocol

import numpy as np

from ksfem.eigensolvers.eigenvalues import Eigenvalues, Fermi, Function
from ksfem.eigensolvers.outside import appended
from ksfem.eigensolvers.ritz import eigenpairs
from ksfem.eigensolvers.solver import RealSolver
from ksfem.linalg.dense import orthonormal_basis
from ksfem.linalg.matrix import Matrix
from ksfem.linalg.orbitals import Orbitals
from ksfem.linalg.products import add_combination, combine, expectation, gram, quadratic_form
from ksfem.operators.fields import Densities, Potential
from ksfem.operators.hamiltonian import Hamiltonian
from ksfem.operators.separable import Functions
from ksfem.util.arrays import Floats
from ksfem.util.parallel import broadcast

MOST_ACTIVE = 64  # states of one spin: a product with them costs less than a filter step
LEAST_NORM = 1e-4  # squared: a function with less outside a span adds only rounding to it


class SpinStates(Protocol):
    """The active states of one spin. Matrices are (n_points, n, n). Every method is collective."""

    @property
    def bands(self) -> Floats:
        """(n_points, n): ascending eigenvalues, from the Fermi level."""

    @property
    def weights(self) -> Floats:
        """The weights of the k-points."""

    @property
    def is_complex(self) -> bool:
        """Whether the matrices are complex."""

    def density(self, matrices: np.ndarray) -> Floats:
        """Σ weight ψ_i γ_ij ψ_j*."""

    def onsite(self, matrices: np.ndarray, functions: Functions) -> Floats:
        """Σ weight Re ⟨f_p|γ|f_q⟩, for the entries of the functions' blocks."""

    def local(self, potential: Floats) -> np.ndarray:
        """⟨ψ_i|V|ψ_j⟩."""

    def separable(self, functions: Functions, coupling: Floats) -> np.ndarray:
        """Σ ⟨ψ_i|f_p⟩ D_pq ⟨f_q|ψ_j⟩."""

    def widened(self, potential: Floats, hamiltonian: Any, fermi: Fermi) -> "SpinStates":
        """These states, enlarged by Vψ for this potential and the highest occupied states ψ."""


@dataclass(frozen=True, eq=False)
class States:
    """`SpinStates` at Γ: orthonormal eigenvector estimates."""

    orbitals: Orbitals
    energies: Floats  # from the Fermi level
    subspace: Orbitals  # all of the solver's functions
    _known: dict[Functions, Floats] = field(default_factory=dict, init=False)

    is_complex = False

    @staticmethod
    def of(solver: RealSolver, hamiltonian: Hamiltonian, fermi: Fermi) -> "States":
        """The solver's states nearest to the Fermi level. Collective."""
        basis, energies = solver.orbitals, solver.eigenvalues.energies
        if not solver.has_eigenvectors:
            energies, vectors = _ritz_pairs(hamiltonian, basis)
        elif basis.count <= MOST_ACTIVE:
            return States(basis, energies - fermi.level, basis)
        else:
            vectors = np.eye(basis.count)
        chosen = np.sort(np.argsort(np.abs(energies - fermi.level))[:MOST_ACTIVE])
        return States(_combined(basis, vectors[:, chosen]), energies[chosen] - fermi.level, basis)

    def with_empty(self, extra: Orbitals, hamiltonian: Hamiltonian, fermi: Fermi) -> "States":
        """These states, and the lowest from `extra` outside the solver's span. Collective."""
        extra = extra.on(None)
        extra.scale(np.maximum(extra.squares(), 1e-30) ** -0.5)
        for span in (self.subspace, self.orbitals):
            overlaps = hamiltonian.overlap(span, extra).to_dense()
            shares = np.linalg.solve(hamiltonian.overlap(span).to_dense(), overlaps)
            add_combination(extra, span, Matrix.from_dense(span.space.comm, -shares))
        overlap = hamiltonian.overlap(extra).to_dense()
        vectors = broadcast(extra.space.comm, orthonormal_basis(overlap, LEAST_NORM))
        if not vectors.size:
            return self
        extra = _combined(extra, vectors)
        basis = appended(self.orbitals, extra)
        energies, vectors = _ritz_pairs(hamiltonian, basis)
        count = self.orbitals.count + MOST_ACTIVE // 2
        return States(
            _combined(basis, vectors[:, :count]), energies[:count] - fermi.level, self.subspace
        )

    def widened(self, potential: Floats, hamiltonian: Hamiltonian, fermi: Fermi) -> "States":
        """These states, enlarged by Vψ."""
        chosen = np.flatnonzero(self.energies < 0)[-MOST_ACTIVE // 4 :]
        if not len(chosen):
            return self
        values = potential[:, None] * self.orbitals.to_array()[:, chosen]
        extra = Orbitals.from_array(self.orbitals.space, values, self.orbitals.data.dtype)
        return self.with_empty(extra, hamiltonian, fermi)

    @property
    def bands(self) -> Floats:
        """The eigenvalues at Γ."""
        return self.energies[None]

    @property
    def weights(self) -> Floats:
        """The weight of Γ."""
        return np.ones(1)

    def density(self, matrices: Floats) -> Floats:
        """Σ ψ_i γ_ij ψ_j."""
        matrix = Matrix.from_dense(self.orbitals.space.comm, matrices[0])
        return quadratic_form(self.orbitals, matrix)

    def onsite(self, matrices: Floats, functions: Functions) -> Floats:
        """⟨f_p|γ|f_q⟩."""
        overlaps, blocks = self._overlaps(functions), functions.blocks
        return np.sum((overlaps @ matrices[0])[blocks.rows] * overlaps[blocks.columns], axis=1)

    def local(self, potential: Floats) -> Floats:
        """⟨ψ_i|V|ψ_j⟩."""
        return gram(self.orbitals, weights=np.array(potential), exact=False).to_dense()[None]

    def separable(self, functions: Functions, coupling: Floats) -> Floats:
        """⟨ψ|f⟩ D ⟨f|ψ⟩."""
        overlaps = self._overlaps(functions)
        return np.array([overlaps.T @ functions.blocks.times(coupling, overlaps)])

    def _overlaps(self, functions: Functions) -> Floats:
        if functions not in self._known:
            self._known[functions] = functions.projectors.project(self.orbitals).to_dense()
        return self._known[functions]


@dataclass(frozen=True, eq=False)
class Packing:
    """Between each spin's Hermitian matrices (..., n_points, n, n) and one real (..., size)."""

    counts: Sequence[int]  # n
    weights: Floats  # of the k-points
    is_complex: bool

    def packed(self, blocks: Sequence[np.ndarray]) -> Floats:
        """Pack as Re + Im, which loses nothing: one is symmetric and the other antisymmetric."""
        return _joined([self._roots * (block.real + block.imag) for block in blocks])

    def blocks(self, matrix: Floats) -> list[np.ndarray]:
        """The inverse of `packed`."""
        points, found = len(self.weights), []
        parts = np.split(matrix, points * np.cumsum(np.square(self.counts))[:-1], axis=-1)
        for part, n in zip(parts, self.counts, strict=True):
            block = part.reshape(*part.shape[:-1], points, n, n) / self._roots
            if self.is_complex:
                block = ((1 + 1j) * block + (1 - 1j) * block.swapaxes(-1, -2)) / 2
            found.append(block)
        return found

    @property
    def _roots(self) -> Floats:
        return np.sqrt(self.weights)[:, None, None]


@dataclass(frozen=True, eq=False)
class Filling:
    """γ = f(η) for a small Hamiltonian η, with the Fermi level at zero."""

    packing: Packing
    hamiltonian: Floats  # η
    fermi: Fermi
    energies: Sequence[Floats]  # (n_points, n) for each spin
    vectors: Sequence[np.ndarray]

    @cached_property
    def matrix(self) -> Floats:
        """γ."""
        pairs = zip(self.energies, self.vectors, strict=True)
        return self.packing.packed([(v * self.fermi(e)[:, None]) @ _adjoint(v) for e, v in pairs])

    @property
    def entropy(self) -> float:
        """The electronic entropy, in units of k_B."""
        return self._trace(self.fermi.entropy)

    @property
    def grand_potential(self) -> float:
        """tr γη - TS, whose derivative by η is γ."""
        kt = self.fermi.smearing
        return -kt * self._trace(lambda energies: np.logaddexp(0, -energies / kt))

    @property
    def spectra(self) -> list[Eigenvalues]:
        """The eigenvalues of each spin."""
        return [
            Eigenvalues(
                e.ravel(),
                np.repeat(self.packing.weights, e.shape[1]),
                float(e.min()),
                float(e.max()),
            )
            for e in self.energies
        ]

    def _trace(self, function: Function) -> float:
        return float(sum(self.packing.weights @ function(e).sum(axis=1) for e in self.energies))

    @cached_property
    def response(self) -> Floats:
        """-∂γ_ij/∂η_ij = (f_j - f_i) / (ε_i - ε_j), in the eigenvectors of η. Never negative."""
        blocks = []
        for energies in self.energies:
            apart, filled = energies[..., None] - energies[:, None], self.fermi(energies)
            equal = np.abs(apart) < 1e-4 * self.fermi.smearing
            quotients = (filled[:, None] - filled[..., None]) / np.where(equal, 1.0, apart)
            blocks.append(np.abs(np.where(equal, self.fermi.slope(energies)[:, None], quotients)))
        return _joined(blocks)

    def turned(self, matrices: Floats) -> Floats:
        """(m, size) matrices in the eigenvectors of η."""
        pairs = zip(self.vectors, self.packing.blocks(matrices), strict=True)
        return self.packing.packed([_adjoint(v) @ block @ v for v, block in pairs])


@dataclass(frozen=True, eq=False)
class ActiveSpace:
    """The states of every spin. `density` and `projected` are collective, and each other's adjoint
    but for the degeneracy."""

    spins: Sequence[SpinStates]
    smearing: float
    fixed_moment: bool
    functions: Mapping[str, Functions] = field(default_factory=dict)  # of the on-site matrices

    @cached_property
    def hamiltonian(self) -> Floats:
        """diag ε."""
        return self._diagonal([states.bands for states in self.spins])

    @cached_property
    def counters(self) -> Floats:
        """(1 or 2, size): the matrices whose products with γ are conserved counts of electrons."""
        each = [
            self._diagonal([np.full_like(other.bands, other is states) for other in self.spins])
            for states in self.spins
        ]
        return np.array(each) if self.fixed_moment else np.sum(each, axis=0, keepdims=True)

    def _diagonal(self, spins: Sequence[Floats]) -> Floats:
        return self.packing.packed(
            [values[..., None] * np.eye(values.shape[1]) for values in spins]
        )

    def filling(self, hamiltonian: Floats) -> Filling:
        """f(η)."""
        energies, vectors = zip(*map(np.linalg.eigh, self.packing.blocks(hamiltonian)), strict=True)
        return Filling(self.packing, hamiltonian, Fermi(0.0, self.smearing), energies, vectors)

    def bands(self, filling: Filling) -> float:
        """tr γε - TS."""
        return float(filling.matrix @ self.hamiltonian) - self.smearing * filling.entropy

    def density(self, matrix: Floats) -> Densities:
        """The densities of Σ ψ_i γ_ij ψ_j*, times the electrons in a state."""
        pairs = list(zip(self.spins, self.packing.blocks(matrix), strict=True))
        rho = np.array([states.density(block) for states, block in pairs])
        onsite = {
            name: np.array([states.onsite(block, functions) for states, block in pairs])
            for name, functions in self.functions.items()
        }
        return 2 / len(pairs) * Densities(rho, onsite)

    def projected(self, potential: Potential) -> Floats:
        """⟨ψ_i|V|ψ_j⟩ for one local potential, or for a potential of each spin."""
        local = np.broadcast_to(potential.local, (len(self.spins), potential.local.shape[-1]))
        matrices = [states.local(spin) for states, spin in zip(self.spins, local, strict=True)]
        for name, couplings in potential.onsite.items():
            for matrix, states, entries in zip(matrices, self.spins, couplings, strict=True):
                matrix += states.separable(self.functions[name], entries)
        return self.packing.packed(matrices)

    @cached_property
    def packing(self) -> Packing:
        """How its matrices are packed."""
        counts = [states.bands.shape[1] for states in self.spins]
        return Packing(counts, self.spins[0].weights, self.spins[0].is_complex)


def _ritz_pairs(hamiltonian: Hamiltonian, basis: Orbitals) -> tuple[Floats, Floats]:
    return eigenpairs(expectation(hamiltonian, basis), hamiltonian.overlap(basis))


def _combined(basis: Orbitals, vectors: Floats) -> Orbitals:
    return combine(basis, Matrix.from_dense(basis.space.comm, vectors), None)


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def _joined(blocks: Sequence[Floats]) -> Floats:
    flat = [block.reshape(*block.shape[:-3], prod(block.shape[-3:])) for block in blocks]
    return np.concatenate(flat, axis=-1)
