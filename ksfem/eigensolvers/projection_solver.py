"""The paper's method: filter, localize, truncate, project, and expand the Fermi operator.

With a gap, the subspace holds just the occupied states, and f = 1. If a few states of a large
insulator close it, the lowest empty ones are added as extra states. These are delocalized, and are
not mixed into the localized orbitals, which stay as short as they were.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ksfem.eigensolvers.bounds import highest_pair, spectrum_ends
from ksfem.eigensolvers.eigenvalues import Eigenvalues, Fermi, Function
from ksfem.eigensolvers.events import Cause, Event
from ksfem.eigensolvers.filling import stays_filled
from ksfem.eigensolvers.filter import Stiffness, residual_filter
from ksfem.eigensolvers.filter_window import FilterWindow
from ksfem.eigensolvers.occupation import Diagonalised, Filled, Occupation, occupation_of
from ksfem.eigensolvers.outside import appended, lowest_outside, lumo_search
from ksfem.eigensolvers.projection import project
from ksfem.eigensolvers.samples import Combinations
from ksfem.eigensolvers.solver import (
    ROUGH_RESIDUAL,
    Eigenstate,
    Interpolate,
    Locate,
    RealSolver,
    Setting,
    SolverState,
    lacks_states,
)
from ksfem.eigensolvers.supports import Supports
from ksfem.eigensolvers.truncation import Truncation, truncation_error
from ksfem.linalg.dense import eigh
from ksfem.linalg.matrix import Matrix
from ksfem.linalg.orbitals import Orbitals
from ksfem.linalg.products import quadratic_form
from ksfem.operators.density_matrix import Part, RealPart
from ksfem.operators.hamiltonian import Hamiltonian
from ksfem.util.arrays import Floats

CLOSED = Event(Cause.GAP_CLOSED, "the gap has closed")
CROWDED = Event(Cause.MORE_STATES, "the top state is occupied")
# The filter hardly damps the empty states below its window, so a small, slow run takes them in.
NARROW = Event(Cause.MORE_STATES, "the gap is too narrow for the filter")
HOMO_RESIDUAL = 1e-5  # Ha: the vector errs by this over the level spacing
PLOT_ACCURACY = 1e-4
PLAIN_DENSITY_CONDITION = 100.0  # above it, single precision would put noise in the density


class ProjectionSolver(RealSolver):
    """The eigensolver on localized, truncated, non-orthogonal orbitals."""

    name = "subspace projection"

    def __init__(
        self,
        orbitals: Orbitals,
        setting: Setting,
        state: dict[str, Any],
        projected: Matrix | None = None,
    ) -> None:
        """`projected` is H^φ in the first potential, if the initial guess has computed it."""
        self._orbitals, self._setting, self._first = orbitals, setting, projected
        self._filled: bool = state["filled"]
        self._extra_states: int = state.get("guests", 0)
        truncation = Truncation.first(setting.truncation, setting.truncation_tolerance)
        if "truncation" in state:
            truncation = Truncation(**state["truncation"])
        self._supports, self._tuning = Supports(setting, truncation), setting.tuning.projection
        self._hamiltonian: Hamiltonian | None = None  # of `projection`, while that holds
        self._occupation: Occupation | None = None
        self._probes: tuple[Floats, Orbitals] | None = None  # from `find_lumo`, until `check`
        self._lowest_empty: Eigenstate | None = None
        self._ends = 0.0, 0.0  # of the spectrum of H^φ
        self._fermi: Fermi | None = None  # as of the last `check`
        self._depth: float = state.get("depth", 0.0)  # the Fermi level over the lowest state
        self._condition, self._degree, self._slow_checks = np.inf, 0, 0

    @property
    def orbitals(self) -> Orbitals:
        """The localized orbitals, stored sparsely."""
        return self._orbitals

    def step(self, hamiltonian: Hamiltonian, residual: float) -> None:
        """Advance the subspace once for this Hamiltonian."""
        self._setting = self._setting.bounding(hamiltonian, self._hamiltonian)
        stopwatch, supports = self._setting.stopwatch, self._supports
        with stopwatch("review"):
            if self._fermi is not None and self._hamiltonian is not None:
                supports.settle(residual, self.orbitals.n_groups, self._truncation_error)
            supports.advance(residual, self._condition)
        with stopwatch("project"):
            projected = self._projected_under(hamiltonian)
        with stopwatch("filter"):
            self._orbitals = supports.before_filter(self.orbitals)
            self._filter(hamiltonian, projected)
        with stopwatch("localize"):
            self._orbitals = supports.after_filter(self.orbitals, self._condition)
        with stopwatch("project"):
            self._project(hamiltonian, residual > ROUGH_RESIDUAL)
        with stopwatch("expansion"):
            self._occupy()

    def _projected_under(self, hamiltonian: Hamiltonian) -> Matrix:
        """H^φ of the present functions in the new potential, which the window must follow."""
        change = hamiltonian.change_from(self._hamiltonian)
        if self._first is not None:
            projected, self._first = self._first, None
        elif change is None:
            self._project(hamiltonian, rough=True)
            projected = self.projection.hamiltonian
        else:
            projected = self.projection.perturbed(change.projected(self.orbitals))
        self._ends = spectrum_ends(projected)
        return projected

    @property
    def _filter_window(self) -> FilterWindow:
        lowest, highest = self._ends
        fermi_level = None if self._filled or self._extra_states else lowest + self._depth
        return FilterWindow(lowest, highest, fermi_level, self._setting.sites is None, self._tuning)

    def _filter(self, hamiltonian: Hamiltonian, projected: Matrix) -> None:
        filter_window, stiffness = self._filter_window, self._setting.stiffness
        window = filter_window.window(stiffness, self.orbitals.count)
        weighting = filter_window.weighting(projected)
        self._degree = window.degree
        orbitals = self.orbitals
        turns = self._tuning.turns(orbitals.megabytes)
        for turn in range(turns):  # as in Gauss-Seidel, so that only a part is held twice
            own = orbitals.pattern(orbitals.groups % turns == turn)
            rotated = hamiltonian.combination(orbitals, projected)(own)
            residual_filter(hamiltonian, stiffness, orbitals, window, rotated, weighting)
            del rotated

    def _project(self, hamiltonian: Hamiltonian, rough: bool) -> None:
        tolerance = self._supports.truncation.matrix_tolerance
        # Rounding in S reaches the energy through cond(S) and the depth of the eigenvalues.
        gain = self._condition * max(1.0, -self._ends[0])
        self.projection = project(hamiltonian, self.orbitals, tolerance, gain, rough)
        self._hamiltonian, self._condition = hamiltonian, self.projection.condition

    def _occupy(self) -> None:
        self._occupation = self._lowest_empty = None  # frees them before new ones are made
        projection, smearing = self.projection, self._setting.smearing
        if self._filled:
            self._occupation = Filled(projection)
        elif self._extra_states:
            self._occupation = Diagonalised(projection)
        else:
            self._occupation = occupation_of(projection, smearing)
        self.eigenvalues = replace(self._occupation.eigenvalues, crossing=bool(self._extra_states))
        self._ends = self.eigenvalues.lowest, self.eigenvalues.highest

    def kernel(self, function: Function) -> Matrix:
        """g(H^φ) S⁻¹. In a filled subspace, g is constant."""
        assert self._occupation is not None
        return self._occupation.density_matrix(function)

    def energy_density_matrix(self, fermi: Fermi) -> Part:
        """f(H^φ) H^φ S⁻¹."""
        if not self._filled:
            return super().energy_density_matrix(fermi)
        projection = self.projection
        return RealPart(self.orbitals, (projection.hamiltonian @ projection.inverse).symmetrized())

    def samples(self, fermi: Fermi, most: int) -> Combinations:
        """Of the localized orbitals."""
        root, projection = self.kernel(lambda energies: np.sqrt(fermi(energies))), self.projection
        matrices = root, projection.overlap, projection.hamiltonian
        return Combinations.of_functions(self.orbitals, *matrices, most)

    def density(self, function: Function) -> Floats:
        """φ(x)ᵀ g(H^φ) S⁻¹ φ(x)."""
        with self._setting.stopwatch("expansion"):
            matrix = self.kernel(function)
        return quadratic_form(self.orbitals, matrix, self._condition > PLAIN_DENSITY_CONDITION)

    @property
    def _span(self) -> tuple[Hamiltonian, Stiffness, Orbitals, Matrix]:
        """What a search outside the subspace needs."""
        assert self._hamiltonian is not None
        return self._hamiltonian, self._setting.stiffness, self.orbitals, self.projection.inverse

    def times_overlap(self) -> Orbitals | None:
        """With the B of the last step."""
        return self._hamiltonian.times_overlap(self.orbitals) if self._hamiltonian else None

    def inverse_overlap(self) -> Matrix:
        """S⁻¹ of the last projection."""
        return self.projection.inverse

    def ritz_values(self) -> Floats:
        """The eigenvalues by a dense solve, for the few states of a core."""
        matrices = self.projection.expectation, self.projection.overlap
        return eigh(matrices[0].to_dense(), matrices[1].to_dense())[0]

    def highest_occupied(
        self, hamiltonian: Hamiltonian, count: int
    ) -> tuple[Eigenstate | None, Matrix]:
        """The HOMO. In a filled subspace it is the top eigenpair of H^φ, with no dense matrix."""
        if not self._filled:
            return super().highest_occupied(hamiltonian, count)
        pair = highest_pair(self.projection.hamiltonian, HOMO_RESIDUAL)
        return Eigenstate.of(self.orbitals, *pair), self.projection.inverse

    def lowest_empty(self) -> Eigenstate | None:
        """The LUMO, if `find_lumo` has found it since the last step."""
        return self._lowest_empty

    def find_lumo(self, envelope: Floats) -> None:
        """Confirm the gap of a filled subspace by a search outside it."""
        if self._filled:
            energies, probes = self._probes = lumo_search(*self._span, envelope, self._ends)
            self.eigenvalues = replace(self.eigenvalues, empty=float(energies[0]))
            self._lowest_empty = Eigenstate(float(energies[0]), probes.nodal_values(0))

    def check(self, fermi: Fermi, envelope: Floats, settled: bool) -> Event | None:
        """Add states if the gap has closed or the top one is occupied; tighten δ if it costs."""
        spectrum = self.eigenvalues
        self._fermi, self._depth = fermi, fermi.level - spectrum.lowest
        probes, self._probes = self._probes, None
        if probes is not None and spectrum.empty is not None:
            if not stays_filled(self._setting, self.projection, spectrum, fermi, probes[0]):
                text = f"{CLOSED.text} to {spectrum.empty - spectrum.highest:.3f} Ha"
                return self._add(probes[1], replace(CLOSED, text=text))
            tuning = self._setting.tuning.projection
            is_narrow = spectrum.empty - spectrum.highest < tuning.window_gap
            self._slow_checks += is_narrow and not settled
            if self._slow_checks > 1 and not settled and self.count <= tuning.least_localized:
                return self._add(probes[1], NARROW)
        elif not self._filled and lacks_states(spectrum, fermi):
            _, extra = lowest_outside(*self._span, envelope, spectrum.highest)
            is_crowded = self._extra_states + extra.count > self._tuning.most_extra_states
            return self._add(extra, CLOSED if is_crowded else CROWDED)
        del probes
        if not settled or not self._supports.truncation.tolerance:
            return None
        return self._supports.check(self._truncation_error())

    def _add(self, extra: Orbitals, reason: Event) -> Event:
        is_large = self.orbitals.count > self._tuning.least_localized
        can_add = self._extra_states or (self._filled and is_large)
        total = self._extra_states + extra.count
        self._extra_states = total if can_add and total <= self._tuning.most_extra_states else 0
        self._orbitals, self._filled = appended(self.orbitals, extra), False
        self._hamiltonian, self._condition = None, np.inf
        self.eigenvalues = replace(self.eigenvalues, crossing=bool(self._extra_states))
        if self._extra_states:
            self._supports.keep()
        else:
            self._supports.release()
        return replace(reason, text=f"{reason.text}: now {self.count} valence states")

    def _truncation_error(self, stride: int = 1) -> float:
        assert self._fermi is not None
        occupations = np.abs(self.kernel(self._fermi).diagonal())
        projected = self.projection.hamiltonian
        error = truncation_error(
            *self._span[:3], projected, self._filter_window, occupations, stride
        )
        return error * (self._setting.tails if self._filled or self._extra_states else 1.0)

    def bands(self) -> None:
        """None: this solver computes no eigenvalues."""

    def resolved_eigenvalues(self, smearing: float) -> Eigenvalues:
        """The stored traces, if they are sharp enough; otherwise new ones."""
        if not self._filled and (self._extra_states or smearing >= self._setting.smearing):
            return self.eigenvalues
        return occupation_of(self.projection, smearing, PLOT_ACCURACY).eigenvalues

    def diagnostics(self) -> dict[str, float]:
        """The fill of the matrices, cond(S), δ, and the last estimate of its cost per electron."""
        error = self._supports.error
        figures = {
            "functions_per_cell": self.orbitals.functions_per_cell,
            "filter_degree": self._degree,
            "localized": int(self._supports.has_localized),
            "expansion_degree": self._occupation.degree if self._occupation else 0,
            "overlap_condition": self._condition,
            "truncation": self._supports.truncation.tolerance,
            "inverse_nonzeros_per_row": self.projection.inverse.nonzeros_per_row(),
            "hamiltonian_nonzeros_per_row": self.projection.hamiltonian.nonzeros_per_row(),
        }
        return figures | ({"truncation_error_ha": error} if error < np.inf else {})

    def save(self) -> SolverState:
        """The orbitals and the state of the truncation; the rest follows from them."""
        data = {
            "filled": self._filled,
            "guests": self._extra_states,
            "depth": float(self._depth),
            "truncation": vars(self._supports.truncation),
        }
        return SolverState("projection", self.orbitals, data)

    @staticmethod
    def with_free_supports(saved: SolverState) -> SolverState:
        """The saved state, with frozen supports freed for one more step."""
        truncation = Truncation(**saved.data["truncation"]).unfrozen()
        return replace(saved, data=saved.data | {"truncation": vars(truncation)})

    @staticmethod
    def on_new_mesh(saved: SolverState, interpolate: Interpolate, locate: Locate) -> SolverState:
        """The orbitals are truncated there at their own δ."""
        tolerance = saved.data["truncation"]["tolerance"]
        return replace(saved, orbitals=interpolate(saved.orbitals, tolerance))
