"""The initial guess for the localized orbitals, from atomic orbitals, with no dense matrix.

A Fermi expansion in the atomic orbitals χ gives the functions f(H) χ. They span the occupied
space many times over, and localization picks a basis among them.
"""

import math
from dataclasses import replace
from typing import Any

from ksfem.eigensolvers.eigenvalues import Fermi, fermi_level
from ksfem.eigensolvers.fermi import Expansion
from ksfem.eigensolvers.localization import Moments, combine_truncated, least_spread
from ksfem.eigensolvers.outside import appended, smooth_noise
from ksfem.eigensolvers.projection import newton_schulz
from ksfem.eigensolvers.projection_solver import ProjectionSolver
from ksfem.eigensolvers.solver import (
    EMPTY,
    GUESS_SMEARING,
    Setting,
    has_gap,
    is_metallic,
    states_without_gap,
)
from ksfem.eigensolvers.truncation import Truncation
from ksfem.linalg.matrix import Matrix
from ksfem.linalg.orbitals import Orbitals
from ksfem.linalg.products import expectation
from ksfem.operators.hamiltonian import Hamiltonian
from ksfem.util.arrays import Floats

MATRIX_TOLERANCE = 1e-6
COUNT_ACCURACY = 1e-2  # states: the traces must tell a whole number from a fraction
SHARP_SMEARING = 0.004  # Ha: resolves silicon's gap among thousands of states
UNOCCUPIED = 0.01  # combinations of f(H) χ with less squared norm are mostly the Fermi tail


class ProjectionGuess:
    """The Chebyshev series of the Hamiltonian in the basis of atomic orbitals."""

    def __init__(self, hamiltonian: Hamiltonian, basis: Orbitals, setting: Setting) -> None:
        assert setting.sites is not None
        self._basis, self._setting = basis, setting
        self._moments = Moments.of(basis, setting.sites)
        self._overlap = hamiltonian.with_overlap(self._moments.matrices[0], basis)
        inverse, _ = newton_schulz(self._overlap, MATRIX_TOLERANCE)
        self._expectation = expectation(hamiltonian, basis, False, True)
        self._hamiltonian = (inverse @ self._expectation).pruned(MATRIX_TOLERANCE)
        self._expand(GUESS_SMEARING)

    def _expand(self, smearing: float) -> None:
        accuracy = min(COUNT_ACCURACY / self._basis.count, 1e-4)
        self._expansion = Expansion(self._hamiltonian, smearing, accuracy, MATRIX_TOLERANCE)
        self.eigenvalues = self._expansion.eigenvalues

    def _in_gap(self, fermi: Fermi) -> Fermi | None:
        """Integer occupations with as many states as `fermi`'s; none without a gap."""
        # A high temperature asks more of the gap than the initial guess's smearing does.
        warm = self._setting.smearing * EMPTY / 4
        smoothest = Fermi(fermi.level, max(fermi.smearing, warm))
        if has_gap(self.eigenvalues, fermi) and has_gap(self.eigenvalues, smoothest):
            return fermi
        # The tails of a large semiconductor's many states fill its gap, until they are sharper.
        sharp, count = max(SHARP_SMEARING, warm), self.eigenvalues.count(fermi)
        if sharp >= fermi.smearing or is_metallic([self.eigenvalues], fermi):
            return None
        del self._expansion
        self._expand(sharp)
        fermi = fermi_level([self.eigenvalues], count, sharp)
        return fermi if has_gap(self.eigenvalues, fermi) else None

    def solver(self, fermi: Fermi, states: float, envelope: Floats) -> ProjectionSolver:
        """Exactly the occupied states below a gap; otherwise more, if the basis has them."""
        assert self._setting.sites is not None
        occupied, available = self.eigenvalues.count(fermi), self._basis.count
        in_gap = (
            self._in_gap(fermi)
            if self._setting.integer_occupations and states <= available
            else None
        )
        filled, fermi = in_gap is not None, in_gap or fermi
        wanted = round(occupied) if filled else states_without_gap(occupied)
        count, missing = min(wanted, available), math.ceil(states - available)
        state: dict[str, Any] = {"filled": filled, "depth": fermi.level - self.eigenvalues.lowest}
        if not filled or count == available:
            fermi = fermi_level([self.eigenvalues], count, GUESS_SMEARING)
        occupy = self._expansion.matrix(fermi).pruned(10 * MATRIX_TOLERANCE)
        adjoint = occupy.transposed()
        moments = self._moments.mapped(lambda matrix: adjoint @ (matrix @ occupy))
        mixing = occupy @ least_spread(moments, self._setting.sites, count, UNOCCUPIED)
        truncation = Truncation.first(self._setting.truncation, self._setting.truncation_tolerance)
        if filled:
            state["truncation"] = vars(replace(truncation, stage="growing"))
        orbitals = combine_truncated(
            self._basis, mixing, truncation.tolerance, self._setting.stiffness.weights
        )
        if missing > 0:
            orbitals = appended(orbitals, smooth_noise(orbitals, envelope, missing))
        return ProjectionSolver(
            orbitals, self._setting, state, self._projected(mixing) if filled else None
        )

    def _projected(self, mixing: Matrix) -> Matrix:
        """H^φ of χ C before truncation, which is near enough for the first filter."""
        overlap, matrix = (
            (mixing.transposed() @ (each @ mixing)).pruned(MATRIX_TOLERANCE)
            for each in (self._overlap, self._expectation)
        )
        return (newton_schulz(overlap, MATRIX_TOLERANCE)[0] @ matrix).pruned(MATRIX_TOLERANCE)
