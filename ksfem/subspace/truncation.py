"""The schedule of the truncation tolerance δ, and the growth of supports.

δ follows the density residual down to a floor. Then the supports freeze: while they flicker the
residual stalls, and on fixed supports the filter smooths the cuts, which takes back most of
their cost.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ksfem.arrays import Floats
from ksfem.fem.orbitals import Orbitals
from ksfem.fem.patch import widened

LOOSEST = 3.0  # times the floor
FREEZE_RESIDUAL = 0.02  # δ reaches its floor at this density residual
GROWTH_NORM = 5.0  # times δ: about what a function loses from one cell to the next
MATRIX_SHARE = 1e-3  # of δ, for blocks of N×N matrices: these cost little, and err in first order
CONDITION_ALLOWED = 700.0  # the error goes as δ² cond(S), so beyond this δ gives way


@dataclass(frozen=True)
class Truncation:
    """The tolerance of one step."""

    floor: float
    looseness: float = LOOSEST
    strictness: float = 1.0
    frozen: bool = False

    @property
    def tolerance(self) -> float:
        """δ: a block is dropped when no normalised function's 2-norm on it reaches this."""
        return self.floor * self.looseness / self.strictness

    @property
    def matrix_tolerance(self) -> float:
        """The norm below which a block of an N×N matrix is dropped."""
        return MATRIX_SHARE * self.floor

    def advanced(self, residual: float) -> Truncation:
        """For the next step. One step at the floor sets the supports, and the next freezes them."""
        if self.looseness == 1:
            return replace(self, frozen=True)
        return replace(
            self, looseness=float(np.clip(residual / FREEZE_RESIDUAL, 1, self.looseness))
        )

    def conditioned(self, condition: float) -> Truncation:
        """Stricter, so that δ costs no more in this basis than in a well-conditioned one."""
        if self.looseness == 1:
            return self
        return replace(self, strictness=max(1.0, float(condition / CONDITION_ALLOWED) ** 0.5))

    def thawed(self) -> Truncation:
        """With the supports free for at least one more step."""
        return replace(self, looseness=max(self.looseness, 1.001), frozen=False)

    def tightened(self, excess: float) -> Truncation:
        """For an error that is `excess` times too large; it goes as δ²."""
        return replace(self.thawed(), floor=self.floor / float(2.5 * excess) ** 0.5)


def grown(orbitals: Orbitals, tolerance: float, weights: Floats | None = None) -> Orbitals:
    """With room for one more layer of cells wherever a function is still large at its edge."""
    space, present = orbitals.space, orbitals.pattern()
    if not tolerance:
        pattern = None
        wanted = space.n_cells * orbitals.n_groups
    else:
        large = orbitals.pattern(orbitals.block_norms(weights) > GROWTH_NORM * tolerance)
        pattern = present + widened(space, large)
        wanted = pattern.nnz
    return orbitals if wanted == present.nnz else orbitals.on(pattern)
