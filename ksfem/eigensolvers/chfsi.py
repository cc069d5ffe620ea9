"""Chebyshev-filtered subspace iteration (ChFSI), the cubic-scaling reference solver.

It holds one dense copy of the orbitals, which it filters group by group and rotates in place.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ksfem.eigensolvers.bounds import BOUND_MARGIN
from ksfem.eigensolvers.eigenvalues import Eigenvalues, Fermi, Function
from ksfem.eigensolvers.events import Cause, Event
from ksfem.eigensolvers.filter import Stiffness, filter_eigenvectors
from ksfem.eigensolvers.level_shift import LevelShift
from ksfem.eigensolvers.outside import appended, lowest_outside, smooth_noise
from ksfem.eigensolvers.ritz import eigenvectors, rayleigh_ritz
from ksfem.eigensolvers.samples import Combinations
from ksfem.eigensolvers.solver import (
    ROUGH_RESIDUAL,
    SPARE_STATES,
    RealSolver,
    Setting,
    SolverState,
    has_gap,
    lacks_states,
    states_without_gap,
)
from ksfem.linalg.matrix import WIDTH, Matrix, group_count
from ksfem.linalg.orbitals import Orbitals
from ksfem.linalg.products import combine, expectation
from ksfem.operators.density_matrix import Part
from ksfem.operators.hamiltonian import Hamiltonian
from ksfem.util.arrays import Floats

MOST_STEPS, CONVERGED = 200, 1e-5  # towards the empty states; and Ha in the last of them


class Bound:
    """The upper spectral bound, recomputed when the potential has risen by more than its margin.

    A filter diverges on whatever lies above its bound, and a mixer that overshoots where the
    density is thin can give a GGA's potential a spike.
    """

    def __init__(self, stiffness: Stiffness) -> None:
        self._stiffness = stiffness
        self._hamiltonian: Hamiltonian | None = None  # the one that the bound belongs to

    def stiffness(self, hamiltonian: Hamiltonian) -> Stiffness:
        """The `Stiffness` with an upper bound that holds for this Hamiltonian. Collective."""
        damping = self._stiffness.damping
        if self._hamiltonian is not None:
            change, margin = hamiltonian.change_from(self._hamiltonian), BOUND_MARGIN - 1
            if (
                change
                and change.rise(hamiltonian.space.comm, damping) < margin * self._stiffness.bound
            ):
                return self._stiffness
            self._stiffness = self._stiffness.renewed(hamiltonian)
        parts = tuple(part for part in hamiltonian.separable if not part.deflates)
        potential = hamiltonian.potential.astype(np.float32)
        self._hamiltonian = replace(hamiltonian, potential=potential, separable=parts)
        return self._stiffness


class ChebyshevSolver(RealSolver):
    """ChFSI on B-orthonormal eigenvector estimates."""

    name, has_eigenvectors, takes_aspc_steps = "ChFSI", True, True

    def __init__(self, orbitals: Orbitals, setting: Setting, state: dict[str, Any]) -> None:
        self._orbitals, self._setting = orbitals, setting
        self._occupied: int = state["occupied"]  # states below the Fermi level, at least one
        self.filling: list[float] = state.get("filling", [])  # of each state, once it is known
        self._hamiltonian: Hamiltonian | None = None
        self._first_energies: list[float] | None = state.get("energies")  # if they are known
        self._residual, self._boost, self._most_strength = np.inf, 1.0, np.inf
        self._effort: float = state.get("effort", 1.0)  # times the filter's strength
        self._idle_steps: int = state.get("idle_steps", 0)  # in which the empty states may wait
        self._bound = Bound(setting.stiffness)
        self._shift = LevelShift(**state.get("hold", {}))
        self.level_shift, self._degree = self._shift.shift, 0

    @property
    def orbitals(self) -> Orbitals:
        """The Ritz vectors, stored densely."""
        return self._orbitals

    @property
    def current_shift(self) -> LevelShift:
        """The `LevelShift` with the present value of `level_shift`."""
        return replace(self._shift, shift=self.level_shift or 0.0)

    def step(self, hamiltonian: Hamiltonian, residual: float) -> None:
        """Filter, with windows set from the new potential, then do Rayleigh-Ritz."""
        stopwatch, tuning = self._setting.stopwatch, self._setting.tuning.chfsi
        with stopwatch("project"):
            energies = self._rayleigh_quotients(hamiltonian, residual)
        top = float(energies[: self._occupied].max())
        gap = max(float(energies[self._occupied :].min(initial=top + 1)) - top, 0.0)
        reach = min(tuning.least_reach + tuning.reach_per_gap * gap, tuning.most_reach)
        edge = max(float(energies.max()) + 0.01, top + reach)
        stiffness = self._bound.stiffness(hamiltonian)
        # With B, the polynomial's low modes are not quite the orbitals. A high shift or degree
        # amplifies the difference, until the states diverge.
        is_inexact = stiffness.overlap_bound > 1 and stiffness.damping is not None
        shifts = np.minimum(energies, top + gap) if is_inexact else energies
        strength = min(self._strength(residual), self._most_strength)
        window = replace(stiffness.window(shifts, edge, reach, strength), energies=energies)
        self._degree = window.degree
        if self._idle_steps:
            window, self._idle_steps = replace(window, count=self._occupied), self._idle_steps - 1
        with stopwatch("filter"):
            filled = self.current_shift.filled(self.orbitals)
            filter_eigenvectors(hamiltonian, stiffness, self.orbitals, window)
        with stopwatch("project"):
            self._diagonalise(hamiltonian, filled, residual > ROUGH_RESIDUAL)
        if is_inexact and np.mean(self._energies - energies) > tuning.rise:
            self._most_strength = max(strength / tuning.boost, tuning.strength / tuning.most_boost)
        self._hamiltonian = hamiltonian

    def _diagonalise(self, hamiltonian: Hamiltonian, filled: Orbitals | None, rough: bool) -> None:
        if filled is not None:
            self._energies, self.eigenvalues = self.current_shift.ritz(
                hamiltonian, self.orbitals, filled, rough, self._setting.tuning.chfsi.shell
            )
        else:
            self._energies = rayleigh_ritz(hamiltonian, self.orbitals, rough)
            self.eigenvalues = Eigenvalues.of(self._energies)

    def _strength(self, residual: float) -> float:
        tuning = self._setting.tuning.chfsi
        stalled = tuning.stall * self._residual < residual < ROUGH_RESIDUAL
        boost = self._boost * (tuning.boost if stalled else 1 / tuning.boost)
        self._residual, self._boost = residual, float(np.clip(boost, 1, tuning.most_boost))
        return tuning.strength * max(self._boost, self._effort)

    def _rayleigh_quotients(self, hamiltonian: Hamiltonian, residual: float) -> Floats:
        first, self._first_energies = self._first_energies, None
        if first is not None:
            return np.array(first)
        change = hamiltonian.change_from(self._hamiltonian)
        # After a large change the lowest eigenvalue lies below all quotients, and B multiplies that
        # error of `Window.floor`.
        if change is None or (self._setting.stiffness.overlap_bound - 1) * residual > 1:
            self._diagonalise(hamiltonian, self.current_shift.filled(self.orbitals), rough=True)
            return self._energies
        return self._energies + change.diagonal(self.orbitals)

    def kernel(self, function: Function) -> Matrix:
        """diag g(ε)."""
        values = function(self.eigenvalues.energies)
        return Matrix.from_diagonal(self.orbitals.space.comm, values).pruned(1e-14)

    def energy_density_matrix(self, fermi: Fermi) -> Part:
        """A level shift decides the occupations, and is no part of the energies."""
        return self.density_matrix(lambda shifted: self._energies * fermi(shifted))

    def samples(self, fermi: Fermi, most: int) -> Combinations:
        """Of its eigenstates."""
        filling = fermi(self.eigenvalues.energies)
        return Combinations.of_eigenstates(self.orbitals, None, self._energies, filling, most)

    def times_overlap(self) -> Orbitals | None:
        """With the B of the last step."""
        return self._hamiltonian.times_overlap(self.orbitals) if self._hamiltonian else None

    def inverse_overlap(self) -> Matrix:
        """The identity."""
        return Matrix.from_diagonal(self.orbitals.space.comm, np.ones(self.count))

    def check(self, fermi: Fermi, envelope: Floats, settled: bool) -> Event | None:
        """Add a group of states if the top one is occupied."""
        assert self._hamiltonian is not None
        energies = self.eigenvalues.energies
        self._occupied = max(int(np.searchsorted(energies, fermi.level)), 1)
        self.filling = fermi(energies).tolist()
        self._shift = replace(self.current_shift, states=round(self.eigenvalues.count(fermi)))
        if not lacks_states(self.eigenvalues, fermi):
            return None
        self._add_states(self._hamiltonian, envelope)
        return Event(
            Cause.MORE_STATES, f"the top state is occupied: now {self.count} valence states"
        )

    def _add_states(self, hamiltonian: Hamiltonian, envelope: Floats) -> None:
        span = self.orbitals, self.inverse_overlap()
        top, stiffness = self.eigenvalues.energies[-1], self._bound.stiffness(hamiltonian)
        extra = lowest_outside(hamiltonian, stiffness, *span, envelope, top)[1]
        self._orbitals, self._hamiltonian = appended(self.orbitals, extra), None

    def converge(self, hamiltonian: Hamiltonian, count: int, envelope: Floats) -> None:
        """Converge the lowest `count` eigenvalues, with further states if need be."""
        while self.count < states_without_gap(count):
            self._add_states(hamiltonian, envelope)
            self.step(hamiltonian, 1.0)
        occupied, self._occupied = self._occupied, count
        for _ in range(MOST_STEPS):
            before = self._energies[:count]
            self.step(hamiltonian, 0.0)
            if np.abs(self._energies[:count] - before).max() < CONVERGED:
                self._occupied = occupied
                return
        raise ArithmeticError("the empty states have not converged")

    def bands(self) -> Floats:
        """The Ritz values, in the order of the orbitals. The top few are the least converged."""
        return self._energies[None]

    def resolved_eigenvalues(self, smearing: float) -> Eigenvalues:
        """The sorted eigenvalues, which are the same for any smearing."""
        return Eigenvalues.of(np.sort(self._energies))

    def diagnostics(self) -> dict[str, float]:
        """The storage and the filter's degree; nothing is truncated."""
        return {
            "functions_per_cell": self.orbitals.functions_per_cell,
            "filter_degree": self._degree,
        }

    def save(self) -> SolverState:
        """The orbitals, their occupations and any level shift; the rest follows from them."""
        shifted = {"hold": vars(self.current_shift)} if self.level_shift else {}
        return SolverState(
            "chfsi", self.orbitals, {"occupied": self._occupied, "filling": self.filling} | shifted
        )


class ChebyshevGuess:
    """The initial guess for ChFSI: the dense eigenproblem in the basis of atomic orbitals."""

    def __init__(self, hamiltonian: Hamiltonian, basis: Orbitals, setting: Setting) -> None:
        self._basis, self._setting = basis, setting
        matrices = (
            expectation(hamiltonian, basis, False, True),
            hamiltonian.overlap(basis, exact=False),
        )
        energies, self._vectors = eigenvectors(*matrices)
        self.eigenvalues = Eigenvalues.of(energies)

    def solver(self, fermi: Fermi, states: float, envelope: Floats) -> ChebyshevSolver:
        """A solver on the lowest eigenvectors, padded with random functions if they are too few."""
        occupied = max(self.eigenvalues.count(fermi), states)
        count = states_without_gap(occupied)
        if has_gap(self.eigenvalues, fermi):
            count = group_count(round(occupied) + SPARE_STATES) * WIDTH
        orbitals = combine(self._basis, self._vectors.leading(count), None)
        state: dict[str, Any] = {"occupied": max(round(occupied), 1)}
        if orbitals.count < count:
            orbitals = appended(orbitals, smooth_noise(orbitals, envelope, count - orbitals.count))
        else:
            state["energies"] = self.eigenvalues.energies[:count].tolist()
        return ChebyshevSolver(orbitals, self._setting, state)
