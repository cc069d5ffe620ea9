"""The truncation tolerance δ: the stages of its schedule, the room it asks for, and its cost."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy.sparse

from ksfem.eigensolvers.filter import Stiffness, remaining_energy
from ksfem.eigensolvers.filter_window import FilterWindow
from ksfem.linalg.matrix import WIDTH, Matrix
from ksfem.linalg.orbitals import Orbitals, Pattern
from ksfem.linalg.patch import widened
from ksfem.operators.hamiltonian import Hamiltonian
from ksfem.util.arrays import Floats

LOOSENESS = 3.0  # times a final δ that the user has fixed
TOLERANCE_SHARE = 0.7  # of the energy tolerance: the power law is rough
# The cost goes as δ², but one filter gives new blocks only part of their norm, so fewer are kept.
COST_POWER = 1.6
LAYER = 3.0  # δ may fall by this factor for one more layer of elements
YOUNG_TAIL = 0.5  # about the share of its norm that a new block has after one filter
GROWTH_NORM = 5.0  # times δ: about what a function loses from one element to the next
MATRIX_SHARE = 3e-4  # of δ, for blocks of N×N matrices: these cost little, and err in first order
# One short filter on one more layer recovers about half of the difference from ChFSI.
ESTIMATE_STRENGTH, ESTIMATE_FACTOR = 0.6, 1.8


@dataclass(frozen=True)
class Truncation:
    """A block is dropped when no normalised function's 2-norm on it reaches `tolerance`."""

    tolerance: float
    stage: Literal["growing", "loose", "settling", "frozen"] = "loose"
    rounds: int = 1  # the steps that settling still takes

    @staticmethod
    def first(tolerance: float, energy_tolerance: float) -> Truncation:
        """The first δ. `tolerance` is the loosest δ if `energy_tolerance` is finite, else final."""
        return Truncation(tolerance if energy_tolerance < np.inf else LOOSENESS * tolerance)

    @property
    def matrix_tolerance(self) -> float:
        """The norm below which a block of an N×N matrix is dropped."""
        return MATRIX_SHARE * self.tolerance

    def within(self, error: float, energy_tolerance: float) -> Truncation:
        """The settling stage at a δ that meets `energy_tolerance`, if this δ costs `error`."""
        excess = max(error / (TOLERANCE_SHARE * energy_tolerance), 1)
        return self.settling_at(self.tolerance / excess ** (1 / COST_POWER))

    def settling_at(self, tolerance: float) -> Truncation:
        """Supports gain one layer of elements a step, so a much smaller δ takes two."""
        return Truncation(tolerance, "settling", 2 if LAYER * tolerance < self.tolerance else 1)

    @property
    def cut(self) -> float:
        """The δ of this step: smaller if another follows, since new blocks are still growing."""
        return self.tolerance if self.rounds == 1 else YOUNG_TAIL * self.tolerance

    def stepped(self) -> Truncation:
        """After one more step."""
        if self.stage != "settling":
            return self
        if self.rounds > 1:
            return replace(self, rounds=self.rounds - 1)
        return replace(self, stage="frozen")

    def unfrozen(self) -> Truncation:
        """The same δ, with frozen supports freed for one more step."""
        return Truncation(self.tolerance, "settling") if self.stage == "frozen" else self


def grown(orbitals: Orbitals, tolerance: float, weights: Floats | None = None) -> Pattern:
    """The blocks, with one more layer of elements wherever a function is large at its edge."""
    space = orbitals.space
    if not tolerance:
        return scipy.sparse.csr_array(np.ones((space.n_elements, orbitals.n_groups), dtype=bool))
    large = orbitals.pattern(orbitals.block_norms(weights) > GROWTH_NORM * tolerance)
    return orbitals.pattern() + widened(space, large)


def truncation_error(
    hamiltonian: Hamiltonian,
    stiffness: Stiffness,
    orbitals: Orbitals,
    projected: Matrix,
    filter_window: FilterWindow,
    occupations: Floats,
    stride: int = 1,
) -> float:
    """What the functions would gain from one more layer of elements, to second order.

    Each counts by its `occupations`. Only every `stride`-th group is tried, and stands for all.
    """
    taken = np.arange(orbitals.count) // WIDTH % stride == stride // 2
    cut = taken[::WIDTH] & orbitals.truncated_groups()
    if not cut.any():
        return 0.0
    window = filter_window.plain_window(stiffness, orbitals.count, ESTIMATE_STRENGTH)
    # The widened functions are twice as large, and would set the run's peak memory.
    count = 2 * filter_window.tuning.turns(orbitals.megabytes) + 1
    turns, gains = np.cumsum(cut) % max(count // stride, 1), np.zeros(orbitals.count)
    rotated = hamiltonian.combination(orbitals, projected)
    for turn in np.unique(turns[cut]):
        own = orbitals.pattern((cut & (turns == turn))[orbitals.groups])
        wider = widened(orbitals.space, own)
        gains += remaining_energy(hamiltonian, stiffness, orbitals, window, rotated(wider))
    return ESTIMATE_FACTOR * float(gains @ occupations / taken.mean())
