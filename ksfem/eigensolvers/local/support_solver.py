"""Support functions, which minimise the free energy as the density converges.

Each SCF iteration takes one step, until the error estimate meets the tolerance. If that would take
too many, the supports grow. Then the functions are fixed, and an iteration only projects H.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ksfem.basis.space import SpectralSpace
from ksfem.crystal.cell import Cell
from ksfem.eigensolvers.eigenvalues import Eigenvalues, Fermi, Function, fermi_level
from ksfem.eigensolvers.events import Cause, Event
from ksfem.eigensolvers.local import error, split
from ksfem.eigensolvers.local.descent import SupportDescent
from ksfem.eigensolvers.local.pencil import Pencil
from ksfem.eigensolvers.local.regions import elements_within
from ksfem.eigensolvers.local.schedule import DescentSchedule
from ksfem.eigensolvers.local.spectrum import Eigenpairs, pencil_of
from ksfem.eigensolvers.samples import Combinations
from ksfem.eigensolvers.solver import (
    Interpolate,
    Locate,
    RealSolver,
    Setting,
    SolverState,
    has_gap,
    is_metallic,
    lacks_states,
    states_without_gap,
)
from ksfem.linalg.matrix import Matrix
from ksfem.linalg.orbitals import Orbitals, Pattern
from ksfem.operators.hamiltonian import Hamiltonian
from ksfem.util.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Locality:
    """The supports of the functions, and the tolerances on the error that they cause."""

    atoms: Integers  # of each function
    positions: Floats  # of each atom
    radius: float  # bohr, round each atom of a group
    tolerances: tuple[float, float]  # Ha for one electron in each state: with a gap, and without
    polish: int = 0  # steps without momentum at the end, for forces
    cell: Cell | None = None

    @property
    def places(self) -> Floats:
        """The atoms, and the vectors of a periodic cell: if any moves, the functions follow."""
        cell = self.cell
        return self.positions if cell is None else np.vstack([self.positions, cell.vectors])

    def pattern(self, space: SpectralSpace) -> Pattern:
        """The supports."""
        centres = self.positions[self.atoms]
        return elements_within(space.geometry.corners, centres, self.radius, cell=self.cell)


class SupportSolver(RealSolver):
    """The eigensolver on support functions, which outnumber the states; and its initial guess."""

    name, converges_eigenvalues = "support functions", False
    spectrum: Eigenpairs

    def __init__(
        self, orbitals: Orbitals, setting: Setting, locality: Locality, state: dict[str, Any]
    ) -> None:
        self._setting, self._locality, self._tuning = setting, locality, setting.tuning.support
        self._descent = SupportDescent(orbitals, setting.stiffness, self._tuning)
        self._count: int = state.get("states", orbitals.count)
        self._schedule = DescentSchedule(locality.polish, state.get("steps", 0), self._tuning)
        if "positions" in state:
            moved = not np.allclose(state["positions"], locality.places, rtol=0, atol=1e-9)
            self._schedule.resume(state["resting"], moved)
        self._residual = np.inf
        self._fermi: Fermi | None = None
        self._projected: split.ProjectedPencil | None = None
        self._at_rest, self._lags = False, True

    @staticmethod
    def start(
        hamiltonian: Hamiltonian, basis: Orbitals, setting: Setting, locality: Locality
    ) -> "SupportSolver":
        """A solver whose initial guess is `basis`, which must lie within the supports."""
        solver = SupportSolver(basis.on(locality.pattern(basis.space)), setting, locality, {})
        solver._project(hamiltonian)
        return solver

    def solver(self, fermi: Fermi, states: float, envelope: Floats) -> "SupportSolver":
        """Keep the states that `fermi` occupies, and at least `states`."""
        occupied = max(self.eigenvalues.count(fermi), states)
        self._count = min(states_without_gap(occupied), self.orbitals.count)
        self._fermi = fermi
        return self

    @property
    def orbitals(self) -> Orbitals:
        """Φ."""
        return self._descent.orbitals

    def step(self, hamiltonian: Hamiltonian, residual: float) -> None:
        """Move the functions, if they are to move, and solve in this potential."""
        self._residual, last = residual, self._projected
        self._setting = self._setting.bounding(hamiltonian, last.hamiltonian if last else None)
        self._descent.stiffness = self._setting.stiffness
        if last and self._fermi and self._schedule.moving:
            self._move(last, self._fermi, hamiltonian)
        elif last and self._at_rest and hamiltonian.change_from(last.hamiltonian, deflated=False):
            self._shift(last, hamiltonian)
            return
        self._project(hamiltonian)

    def _move(self, last: split.ProjectedPencil, fermi: Fermi, hamiltonian: Hamiltonian) -> None:
        schedule, tuning = self._schedule, self._tuning
        if not schedule.steps:
            fermi = Fermi(fermi.level + 2 * tuning.first_smearing, tuning.first_smearing)
        elif not self._may_lag(fermi):
            states = self.eigenvalues.count(fermi)
            last = self._shift(last, hamiltonian)
            fermi = fermi_level([self.eigenvalues], states, fermi.smearing)
        if not schedule.descending or self._residual > tuning.steady_residual:
            self._descent.brake(int(schedule.descending))
        with self._setting.stopwatch("filter"):
            self._descent.step(last, self.spectrum, fermi)
        schedule.stepped()

    def _may_lag(self, fermi: Fermi) -> bool:
        """Whether to step in the last potential, which saves one N×N problem.

        A metal screens within the span, at once. An insulator polarises by moving its functions,
        and if they lag the density swings.
        """
        first, share, least = self._tuning.lagging_residual
        self._lags &= self._residual < max(first * share**self._schedule.steps, least)
        is_large = self.orbitals.count > self._tuning.always_whole
        return self._lags and is_large and is_metallic([self.eigenvalues], fermi)

    def _project(self, hamiltonian: Hamiltonian) -> None:
        dtype = self.orbitals.data.dtype
        self._at_rest = not self._schedule.moving
        with self._setting.stopwatch("project"):
            supports = self._descent.supports
            projected = split.project(hamiltonian, self.orbitals, supports, not self._at_rest)
            if self._at_rest:
                self._descent.rest()
        with self._setting.stopwatch("diagonalize"):
            pencil = pencil_of(projected.matrix, projected.overlap, dtype, self._tuning)
            self._diagonalize(projected, pencil)

    def _shift(
        self, last: split.ProjectedPencil, hamiltonian: Hamiltonian
    ) -> split.ProjectedPencil:
        """The same functions under this Hamiltonian, but with the cores that `last` deflates."""
        if (change := hamiltonian.change_from(last.hamiltonian)) is None:
            self._project(hamiltonian)
            assert self._projected
            return self._projected
        parts = zip(hamiltonian.separable, last.hamiltonian.separable, strict=True)
        kept = tuple(old if old.deflates else new for new, old in parts)
        with self._setting.stopwatch("project"):
            shifted = replace(hamiltonian, separable=kept)
            projected = split.shifted(last, shifted, change, self.orbitals)
        with self._setting.stopwatch("diagonalize"):
            self._diagonalize(projected, self.spectrum.pencil.with_matrix(projected.matrix))
        return projected

    def _diagonalize(self, projected: split.ProjectedPencil, pencil: Pencil[Any]) -> None:
        if self._projected and len(self.spectrum.energies) >= self._count:
            self.spectrum = self.spectrum.followed(pencil, self._count, self._tuning)
        else:
            self.spectrum = Eigenpairs.whole(pencil, self._count)
        self._projected = projected
        self.eigenvalues = replace(
            Eigenvalues.of(self.spectrum.energies), provisional=self._schedule.moving
        )

    def kernel(self, function: Function) -> Matrix:
        """K, on the blocks of functions that overlap or share a projector."""
        return self.spectrum.matrix(function)

    def samples(self, fermi: Fermi, most: int) -> Combinations:
        """Of the Ritz vectors."""
        energies = self.spectrum.energies
        vectors = self.spectrum.columns(len(energies))
        return Combinations.of_eigenstates(self.orbitals, vectors, energies, fermi(energies), most)

    def ritz_vectors(self, hamiltonian: Hamiltonian, count: int) -> tuple[Floats, Matrix]:
        """The Ritz values and vectors of the last step."""
        return self.spectrum.energies, self.spectrum.columns(count)

    def check(self, fermi: Fermi, envelope: Floats, settled: bool) -> Event | None:
        """Keep more states if the top one is occupied, and hold the error within the tolerance."""
        self._fermi = fermi
        if lacks_states(self.eigenvalues, fermi) and self._count < self.orbitals.count:
            self._count = min(states_without_gap(self._count), self.orbitals.count)
            return Event(
                Cause.MORE_STATES, f"the top state is occupied: now {self._count} valence states"
            )
        schedule, tuning = self._schedule, self._tuning
        if not (settled or (schedule.wants_estimate and self._residual < tuning.steady_residual)):
            return None
        assert self._projected
        hamiltonian, stiffness = self._projected.hamiltonian, self._setting.stiffness
        found = error.estimate(hamiltonian, stiffness, self.orbitals, self.spectrum, fermi)
        if schedule.record_error(
            found, self._locality.tolerances[not has_gap(self.eigenvalues, fermi)]
        ):
            self._locality = replace(self._locality, radius=tuning.growth * self._locality.radius)
            pattern = self._locality.pattern(self.orbitals.space)
            self._descent.widen(self.orbitals.pattern() + pattern)
        if settled and schedule.moving:
            return Event(
                Cause.OVER_TOLERANCE, "the error is over its tolerance: the descent goes on"
            )
        return None

    def bands(self) -> Floats:
        """Upper bounds on the eigenvalues: the functions are optimised for the occupied states."""
        return self.eigenvalues.energies[None]

    def diagnostics(self) -> dict[str, float]:
        """The supports' radius, the steps, the storage and the last error estimate."""
        schedule = self._schedule
        figures = {"support_radius_bohr": self._locality.radius, "descent_steps": schedule.steps}
        figures["functions_per_cell"] = self.orbitals.functions_per_cell
        return figures | ({} if schedule.error is None else {"truncation_error_ha": schedule.error})

    def save(self) -> SolverState:
        """The orbitals, whose blocks are the supports, and the state of the descent."""
        data = {
            "atoms": self._locality.atoms.tolist(),
            "radius": self._locality.radius,
            "states": self._count,
            "positions": self._locality.places.tolist(),
            "steps": self._schedule.steps,
            "resting": not self._schedule.moving,
        }
        return SolverState("support", self.orbitals, data)

    @staticmethod
    def on_new_mesh(saved: SolverState, interpolate: Interpolate, locate: Locate) -> SolverState:
        """The functions get the supports of their radius on that mesh."""
        found = interpolate(saved.orbitals, 0.0)
        return replace(saved, orbitals=found.on(locate(saved).pattern(found.space)))

    @classmethod
    def resumed(cls, saved: SolverState, setting: Setting, locate: Locate) -> "SupportSolver":
        """The solver that goes on from a saved state, round the atoms' present places."""
        return cls(saved.orbitals, setting, locate(saved), saved.data)
