"""What the SCF cycle asks of an eigensolver, and what the solvers share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Protocol

import numpy as np

from ksfem.eigensolvers.eigenvalues import Eigenvalues, Fermi, Function
from ksfem.eigensolvers.events import Event
from ksfem.eigensolvers.filter import Stiffness
from ksfem.eigensolvers.localization import Sites
from ksfem.eigensolvers.ritz import eigenvectors
from ksfem.eigensolvers.samples import Sample
from ksfem.linalg.matrix import WIDTH, Matrix, group_count
from ksfem.linalg.orbitals import Orbitals
from ksfem.linalg.products import combine, expectation, quadratic_form
from ksfem.operators.density_matrix import Part, RealPart
from ksfem.operators.hamiltonian import Hamiltonian
from ksfem.settings import DEFAULTS, Settings
from ksfem.util.arrays import Floats
from ksfem.util.timing import Stopwatch

EMPTY = 12.0  # a state this many kT from the Fermi level is empty, or full, to 6e-6
ROUGH_RESIDUAL = 1e-2  # an iteration that follows a larger residual is not the last
GUESS_SMEARING = 0.01  # Ha: for the rough eigenvalues of the initial guess from atomic orbitals
# Without a gap, the subspace holds this share more states than are occupied, and a few besides.
SPARE_SHARE = 0.12
SPARE_STATES = 4
METALLIC_DOS = 1.0  # at the Fermi level, per Ha and occupied state; aluminium has 3.5

type Kind = Literal["chfsi", "projection", "support", "bloch"]
type Interpolate = Callable[[Orbitals, float], Orbitals]  # to a new mesh, truncated at a δ
type Locate = Callable[[SolverState], Any]  # the `Locality` of saved support functions


@dataclass(frozen=True, eq=False)
class Setting:
    """What stays fixed while a solver runs."""

    stiffness: Stiffness
    smearing: float
    truncation: float  # δ: the loosest under an energy tolerance, else the final; zero for none
    truncation_tolerance: float  # Ha: what truncation may cost this solver's states
    sites: Sites | None  # where to localize; none for functions that keep their atomic shape
    stopwatch: Stopwatch
    integer_occupations: bool = True  # false if the electrons must leave some state partly occupied
    tails: float = 1.0  # their length below a gap, over a hydrocarbon's; it scales the estimate
    stray_charge: float = 0.0  # the share of the electrons that f = 1 may put in the wrong states
    tuning: Settings = DEFAULTS

    def bounding(self, hamiltonian: Hamiltonian, before: Hamiltonian | None) -> Setting:
        """With bounds that hold for a kinetic term that has changed, as a meta-GGA's does."""
        if hamiltonian.metric is (before and before.metric):
            return self
        renewed = self.stiffness.renewed(hamiltonian)
        return replace(self, stiffness=renewed) if renewed.bound > self.stiffness.bound else self


@dataclass(frozen=True, eq=False)
class SolverState:
    """All that lets a new solver go on from where one stood."""

    kind: Kind
    orbitals: Any  # `Orbitals`, or `bloch.BlochOrbitals`
    data: dict[str, Any]  # plain JSON


class Solver[Pencil](ABC):
    """One subspace, advanced once for each new pencil (H, B). Every method is collective."""

    name: ClassVar[str]  # of the algorithm, for the log and the result
    has_eigenvectors: ClassVar[bool] = False  # whether its functions are the Ritz vectors
    converges_eigenvalues: ClassVar[bool] = True  # false if they are all only upper bounds
    needs_catching_up: ClassVar[bool] = True  # false if one step follows any change of the pencil
    has_kpoints: ClassVar[bool] = False  # whether its orbitals are Bloch orbitals
    takes_aspc_steps: ClassVar[bool] = False  # whether it heeds `AspcStep.solver_state`
    level_shift: float | None = None  # None if it cannot use one to keep integer occupations
    eigenvalues: Eigenvalues

    @property
    @abstractmethod
    def count(self) -> int:
        """The number of its functions, at one k-point."""

    @abstractmethod
    def step(self, hamiltonian: Pencil, residual: float) -> None:
        """Improve the orbitals and their eigenvalues; `residual` is that of the last density."""

    @abstractmethod
    def density(self, function: Function) -> Floats:
        """The diagonal of g(H)."""

    @abstractmethod
    def density_matrix(self, function: Function) -> Part:
        """g(H) within the subspace."""

    def energy_density_matrix(self, fermi: Fermi) -> Part:
        """f(H) H within the subspace."""
        return self.density_matrix(lambda energies: energies * fermi(energies))

    @abstractmethod
    def samples(self, fermi: Fermi, most: int) -> Iterable[Sample]:
        """About so many vectors at most that stand for f(H). They can be iterated many times."""

    def find_lumo(self, envelope: Floats) -> None:  # noqa: B027
        """Find `levels.empty`, if the subspace holds no empty state."""

    @abstractmethod
    def check(self, fermi: Fermi, envelope: Floats, settled: bool) -> Event | None:
        """Check the subspace, thoroughly if `settled`; repair it, and say what was changed."""

    @abstractmethod
    def bands(self) -> Floats | None:
        """(n_points, n): the eigenvalues, if the solver computes them."""

    def inverse_overlap(self) -> Matrix | None:
        """S⁻¹, if it is at hand; the orbitals can then be extrapolated to other geometries."""
        return None

    def times_overlap(self) -> Orbitals | None:
        """BΦ on the blocks of Φ, to go with `inverse_overlap`; None if B = 1."""
        return None

    def resolved_eigenvalues(self, smearing: float) -> Eigenvalues:
        """A spectrum whose traces are accurate for functions as sharp as this `smearing`."""
        return self.eigenvalues

    @abstractmethod
    def diagnostics(self) -> dict[str, float]:
        """Figures for the log and the result."""

    @abstractmethod
    def save(self) -> SolverState:
        """The state to resume from. It holds the orbitals themselves, not a copy."""

    @staticmethod
    def with_free_supports(saved: SolverState) -> SolverState:
        """A saved state, with its supports free to change."""
        return saved

    @staticmethod
    def on_new_mesh(saved: SolverState, interpolate: Interpolate, locate: Locate) -> SolverState:
        """A saved state of real orbitals, carried to another mesh."""
        return replace(saved, orbitals=interpolate(saved.orbitals, 0.0))

    @classmethod
    def resumed(cls: Any, saved: SolverState, setting: Setting, locate: Locate) -> RealSolver:
        """The solver at Γ that goes on from a saved state."""
        return cls(saved.orbitals, setting, saved.data)


class RealSolver(Solver[Hamiltonian]):
    """An eigensolver at Γ, on real orbitals that are stored in blocks."""

    @property
    @abstractmethod
    def orbitals(self) -> Orbitals:
        """The functions Φ that span the subspace."""

    @property
    def count(self) -> int:
        """The number of its functions."""
        return self.orbitals.count

    @abstractmethod
    def kernel(self, function: Function) -> Matrix:
        """The symmetric K with g(H) = Φ K Φᵀ within the subspace."""

    def density(self, function: Function) -> Floats:
        """Σ φ_i K_ij φ_j."""
        return quadratic_form(self.orbitals, self.kernel(function))

    def density_matrix(self, function: Function) -> Part:
        """Φ K Φᵀ."""
        return RealPart(self.orbitals, self.kernel(function))

    def ritz_values(self) -> Floats:
        """The eigenvalues of the last step, also from a solver that needs none."""
        bands = self.bands()
        assert bands is not None
        return bands[0]

    def ritz_vectors(self, hamiltonian: Hamiltonian, count: int) -> tuple[Floats, Matrix]:
        """The eigenvalues within the subspace, and the coefficients of the lowest `count`."""
        matrices = expectation(hamiltonian, self.orbitals), hamiltonian.overlap(self.orbitals)
        energies, vectors = eigenvectors(*matrices)
        return energies, vectors.leading(count)

    def highest_occupied(
        self, hamiltonian: Hamiltonian, count: int
    ) -> tuple[Eigenstate | None, Matrix]:
        """The last of `count` occupied states, and the K of the projector on all of them."""
        energies, vectors = self.ritz_vectors(hamiltonian, count)
        projector = vectors @ vectors.transposed()
        if not count:
            return None, projector
        last = vectors.times(np.eye(1, count, count - 1)[0])
        return Eigenstate.of(self.orbitals, energies[count - 1], last), projector

    def lowest_empty(self) -> Eigenstate | None:
        """The LUMO, if `find_lumo` has found it."""
        return None


@dataclass(frozen=True, eq=False)
class Eigenstate:
    """One state, with its values at this rank's degrees of freedom."""

    energy: float
    values: Floats

    @staticmethod
    def of(orbitals: Orbitals, energy: float, coefficients: Floats) -> Eigenstate:
        """From its coefficients in these functions."""
        column = Matrix.from_dense(orbitals.space.comm, coefficients[:, None])
        return Eigenstate(float(energy), combine(orbitals, column, None).nodal_values(0))


class InitialGuess(Protocol):
    """An initial guess: the Hamiltonian in a basis of atomic orbitals."""

    eigenvalues: Eigenvalues

    def solver(self, fermi: Fermi, states: float, envelope: Floats) -> RealSolver:
        """A solver for the states that `fermi` occupies, and for at least `states`."""


def has_gap(spectrum: Eigenvalues, fermi: Fermi) -> bool:
    """Whether there is an integer number of states below a gap far wider than the smearing."""
    count = spectrum.count(fermi)
    # 0.04 is a gap of 8 kT between two states; it widens by the log of how many lie near it.
    fractional = spectrum.trace(fermi.slope) * fermi.smearing
    return count > 0.5 and abs(count - round(count)) < 0.02 and fractional < 0.04


def is_metallic(spectra: Sequence[Eigenvalues], fermi: Fermi) -> bool:
    """Whether there are more states at the Fermi level than a few defects would leave."""
    smooth = Fermi(fermi.level, max(fermi.smearing, GUESS_SMEARING))
    states = sum(spectrum.count(fermi) for spectrum in spectra)
    return sum(spectrum.trace(smooth.slope) for spectrum in spectra) > METALLIC_DOS * states


def states_without_gap(occupied: float) -> int:
    """The state count: enough for the Fermi tail, rounded up to a group, as padding costs alike."""
    return group_count(int(np.ceil(occupied * (1 + SPARE_SHARE))) + SPARE_STATES) * WIDTH


def lacks_states(spectrum: Eigenvalues, fermi: Fermi) -> bool:
    """Whether the top state holds electrons."""
    return spectrum.highest < fermi.level + EMPTY * fermi.smearing
