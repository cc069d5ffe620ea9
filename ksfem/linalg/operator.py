"""What the products and the filters ask of an operator."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ksfem.basis.space import SpectralSpace
from ksfem.linalg.matrix import Matrix
from ksfem.linalg.orbitals import Orbitals, Pattern
from ksfem.linalg.patch import Patch
from ksfem.util.arrays import Floats


@dataclass(frozen=True)
class Step:
    """y += gain (H - shift B) x + offset x + drive source; each a number or (n_slots, width)."""

    gain: Floats | float = 1.0
    shift: Floats | float = 0.0
    offset: Floats | float = 0.0
    drive: Floats | float = 0.0
    backwards: bool = False  # a sweep that starts where the last one ended finds its data in cache
    overlap_shift: float | None = None  # of the positive part of B - 1; see `filter.Window`

    def table(self, patch: Patch, like: Floats) -> Floats:
        """(n_slots, 4, width): gain, shift, offset and drive, as the kernel takes them."""
        factors = np.empty((len(patch.groups), 4, like.shape[1]), dtype=like.dtype)
        for row, values in enumerate((self.gain, self.shift, self.offset, self.drive)):
            factors[:, row] = values
        return factors

    def add(self, patch: Patch, image: Floats, x: Floats, y: Floats, source: Floats | None) -> None:
        """Do the step on a patch of one group, given the `image` H x, where B = 1."""
        gain, shift, offset, drive = self.table(patch, x)[0]
        y += gain * (image - shift * x) + offset * x + (0 if source is None else drive * source)


class Operator(Protocol):
    """A symmetric pencil (H, B) in the Löwdin basis, restricted to any patch."""

    @property
    def space(self) -> SpectralSpace:
        """The space on which it acts."""

    @property
    def collective(self) -> bool:
        """Whether every rank must take part in every product."""

    def overlap(self, x: Orbitals, y: Orbitals | None = None, exact: bool = True) -> Matrix:
        """Xᵀ B Y, with Y = X by default."""

    def reach(self, pattern: Pattern) -> Pattern:
        """The pattern of H Φ, for a Φ with this pattern."""

    def accumulate(
        self, patch: Patch, x: Floats, y: Floats, step: Step, source: Floats | None = None
    ) -> None:
        """Do `step` on arrays of the patch's rows. x has its ghosts, and y gets them."""


def applied(operator: Operator, whole: Patch, values: Floats) -> Floats:
    """H x for one function's values at this rank's dofs, on the space's `whole_patch`."""
    own = slice(1, operator.space.size + 1)
    x, y = np.zeros((2, whole.n_rows, 1))
    x[own, 0] = values
    whole.exchange.add(x)
    operator.accumulate(whole, x, y, Step())
    return y[own, 0]
