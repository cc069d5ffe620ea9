"""The matrix-free Hamiltonian in the Löwdin basis.

    H = M^-½ K M^-½ + diag(potential) + Σ_p |β_p⟩ strength_p ⟨β_p|

with K the form ½ ∫ ∇v·A∇u and M the lumped mass. One call sweeps a patch once and does a whole
step of a three-term recurrence.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import DTypeLike

from ksfem.fem.element import line
from ksfem.fem.lines import Lines
from ksfem.fem.metric import Metric
from ksfem.fem.space import SpectralSpace
from ksfem.kernels.native import Library, c_type, kernel
from ksfem.linalg.operator import Step
from ksfem.linalg.orbitals import Pattern
from ksfem.linalg.patch import Patch, widened
from ksfem.operators.projectors import Projectors, Rows
from ksfem.util.arrays import Complexes, Floats


@dataclass(frozen=True, eq=False)
class Bloch:
    """What makes the operator that of one k-point; `operators.zone` explains it."""

    phases: Complexes  # over each of the lattice vectors `fem.grid.WRAPS`
    couple: Callable[[Floats], None] | None  # the images' overlaps become their factors, in place


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """The operator of this module; with `damping` d, a step applies d (H - shift)."""

    space: SpectralSpace
    potential: Floats
    projectors: Projectors | None = None
    damping: Floats | None = None  # with ghosts
    metric: Metric | None = None  # of the kinetic term; A = 1 without one
    bloch: Bloch | None = None
    collective: bool = field(default=False, init=False)
    _tables: dict[object, tuple] = field(default_factory=dict, init=False)

    def damped(self, damping: Floats) -> Hamiltonian:
        """diag(damping) (H - shift), for a value at each unknown."""
        return replace(self, damping=self.space.with_ghosts(damping))

    def kinetic_diagonal(self) -> Floats:
        """The diagonal of the kinetic term, at this rank's unknowns."""
        return self.space.assemble(self._kinetic.diagonal()) / self.space.mass

    def reach(self, pattern: Pattern) -> Pattern:
        """The blocks of H Φ, for a Φ with these."""
        near = widened(self.space, pattern)
        return near + self.projectors.reach(pattern) if self.projectors else near

    def accumulate(
        self, patch: Patch, x: Floats, y: Floats, step: Step, source: Floats | None = None
    ) -> None:
        """Do `step` on arrays of the patch's rows. x has its ghosts, and y gets them."""
        space, library = self.space, self._library(x)
        pieces: tuple = (0, None, None, None, None, None)
        overlaps = None
        if self.projectors:
            pieces = self.projectors.tables(x.dtype)
            overlaps, rows = self.overlaps(patch, x)
            if self.bloch and self.bloch.couple:
                self.bloch.couple(overlaps)
            else:
                self.projectors.complete(overlaps, rows, patch)
        *tables, wraps, phases = self._in_precision(x.dtype)
        y[patch.n_own :] = 0  # what y held is counted once, by its owner
        library.accumulate(
            *(len(patch.items), patch.items, patch.rows, space.starts, space.nodes),
            *(*tables, *pieces, overlaps, wraps, phases),
            *(step.table(patch, x), int(step.backwards), source, x, y),
        )
        y[0] = 0
        patch.exchange.add(y)

    def overlaps(self, patch: Patch, x: Floats) -> tuple[Floats, Rows]:
        """This rank's part of ⟨β|x⟩, as `Projectors.cleared_overlaps` lays it out."""
        assert self.projectors
        space, pieces = self.space, self.projectors.tables(x.dtype)
        overlaps, rows = self.projectors.cleared_overlaps(patch, x)
        library = self._library(x)
        library.overlap(len(patch.items), patch.items, space.starts, *pieces, x, overlaps)
        return overlaps, rows

    @property
    def _kinetic(self) -> Metric:
        return self.metric or _kept(self.space, "metric", lambda: Metric.of(self.space.geometry))

    @property
    def _lines(self) -> Lines | None:
        if self.metric or not self.space.has_lines:
            return None
        return _kept(self.space, "lines", lambda: Lines.of(self.space))

    def _library(self, x: Floats) -> Library:
        kind = self.bloch is not None, self._lines is not None
        return _library(self.space.order, c_type(x.dtype), x.shape[1], *kind)

    def _in_precision(self, dtype: DTypeLike) -> tuple:
        if dtype not in self._tables:
            scale = _kept(self.space, dtype, lambda: np.ascontiguousarray(self.space.lowdin, dtype))
            damping = np.ones_like(scale) if self.damping is None else self.damping.astype(dtype)
            potential = np.ascontiguousarray(self.potential, dtype)
            metrics = (self._lines or self._kinetic).tables(dtype)
            faces: tuple = None, None
            if self.bloch:
                faces = self.space.wraps, self.bloch.phases.view(float).astype(dtype)
            scales = (None, None) if self._lines else (scale, scale * damping)
            self._tables[dtype] = *metrics, *scales, potential, damping, *faces
        return self._tables[dtype]


_OF_SPACE: WeakKeyDictionary[SpectralSpace, dict[object, Any]] = WeakKeyDictionary()


def _kept[T](space: SpectralSpace, key: object, make: Callable[[], T]) -> T:
    """What all Hamiltonians on a space share."""
    tables = _OF_SPACE.setdefault(space, {})
    if key not in tables:
        tables[key] = make()
    return tables[key]


@cache
def _library(order: int, real: str, width: int, bloch: bool, lines: bool) -> Library:
    element = line(order)
    roots = np.sqrt(np.outer(element.weights, element.weights)) if lines else 1.0
    return kernel(
        "operator",
        REAL=real,
        W=width,
        BLOCH=int(bloch),
        LINES=int(lines),
        N=order + 1,
        WEIGHTS=_literal(element.weights),
        STIFFNESS=_literal(_folded(element.stiffness / roots)),
        DERIVATIVE=_literal(_folded(element.derivative)),
        TRANSPOSED=_literal(_folded(element.derivative.T)),
    )


def _folded(matrix: Floats) -> Floats:
    """(2, half, half): what multiplies the sums and the differences of mirrored nodes."""
    half = (len(matrix) + 1) // 2
    near, far = matrix[:half, :half], matrix[:half, ::-1][:, :half]
    parts = np.stack([near + far, near - far]) / 2
    parts[np.abs(parts) < 1e-13 * np.abs(matrix).max()] = 0  # by symmetry; the compiler drops them
    return parts


def _literal(values: Floats) -> str:
    return str(values.tolist()).replace("[", "{").replace("]", "}")
