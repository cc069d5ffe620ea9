"""What the self-consistent loop asks of a solver, and what both solvers share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ksfem.linalg.matrix import WIDTH, Matrix, group_count
from ksfem.linalg.orbitals import Orbitals
from ksfem.operators.hamiltonian import Hamiltonian
from ksfem.subspace.filter import Stiffness
from ksfem.subspace.levels import Fermi, Function, Levels
from ksfem.subspace.localization import Sites
from ksfem.util.arrays import Floats
from ksfem.util.timing import Stopwatch

EMPTY = 12.0  # a level this many kT from the Fermi level is empty, or full, to 6e-6
ROUGH_RESIDUAL = 1e-2  # an iteration that follows a larger residual is not the last
START_SMEARING = 0.01  # Ha: as sharp as the levels of the atomic-orbital start deserve
# Without a gap, the subspace holds this share more states than are occupied, and a few besides.
SPARE_SHARE = 0.12
SPARE_STATES = 4
METALLIC_LEVELS = 1.0  # at the Fermi level, per Ha and occupied state; aluminium has 3.5


@dataclass(frozen=True, eq=False)
class Setting:
    """What stays fixed while a solver runs."""

    stiffness: Stiffness
    smearing: float
    truncation: float  # δ: the loosest within a budget, else the final; zero for none
    error_budget: float  # Ha: what truncation may cost this solver's states
    sites: Sites | None  # where to localize; none for functions that keep their atomic shape
    stopwatch: Stopwatch
    whole_states: bool = True  # false if the electrons must leave some state partly occupied
    tails: float = 1.0  # their length below a gap, over a hydrocarbon's; it scales the estimate
    stray_charge: float = 0.0  # the share of the electrons that f = 1 may put in the wrong levels


class Solver(Protocol):
    """One subspace, advanced once for each new Hamiltonian."""

    levels: Levels

    @property
    def orbitals(self) -> Orbitals:
        """The functions that span it."""

    def step(self, hamiltonian: Hamiltonian, residual: float) -> None:
        """Improve the orbitals and their levels; `residual` is that of the last density."""

    def density_matrix(self, function: Function) -> Matrix:
        """The symmetric K with g(H) = Φ K Φᵀ within the subspace."""

    def density(self, function: Function) -> Floats:
        """The diagonal of g(H)."""

    def survey(self, envelope: Floats) -> None:
        """Find `levels.empty`, the lowest level outside a filled subspace."""

    def review(self, fermi: Fermi, envelope: Floats, settled: bool) -> str | None:
        """Check the subspace, thoroughly if `settled`; mend it, and say what was changed."""

    def eigenvalues(self) -> Floats | None:
        """Ascending, if the solver computes them."""

    def resolved_levels(self, smearing: float) -> Levels:
        """Levels whose traces hold for functions of this sharpness."""

    def diagnostics(self) -> dict[str, float]:
        """Figures for the log and the result."""

    def state(self) -> dict[str, Any]:
        """What, with the orbitals, lets a new solver go on from here; plain JSON."""


class Start(Protocol):
    """The Hamiltonian in a basis of atomic orbitals."""

    levels: Levels

    def solver(self, fermi: Fermi, states: float, envelope: Floats) -> Solver:
        """A solver for the states that `fermi` occupies, and for at least `states`."""


def has_gap(levels: Levels, fermi: Fermi) -> bool:
    """Whether the start has a whole number of states below a gap far above the smearing."""
    count = levels.count(fermi)
    # 0.04 is a gap of 8 kT between two levels; it widens by the log of how many lie near it.
    fractional = levels.trace(fermi.slope) * fermi.smearing
    return count > 0.5 and abs(count - round(count)) < 0.02 and fractional < 0.04


def is_metallic(spectra: Sequence[Levels], fermi: Fermi) -> bool:
    """Whether there are more levels at the Fermi level than a few defects would leave."""
    smooth = Fermi(fermi.level, max(fermi.smearing, START_SMEARING))
    states = sum(levels.count(fermi) for levels in spectra)
    return sum(levels.trace(smooth.slope) for levels in spectra) > METALLIC_LEVELS * states


def states_without_gap(occupied: float) -> int:
    """Enough for the Fermi tail, and up to a whole group, since padding costs as much."""
    return group_count(int(np.ceil(occupied * (1 + SPARE_SHARE))) + SPARE_STATES) * WIDTH


def lacks_states(levels: Levels, fermi: Fermi) -> bool:
    """Whether the top level holds electrons."""
    return levels.highest < fermi.level + EMPTY * fermi.smearing
