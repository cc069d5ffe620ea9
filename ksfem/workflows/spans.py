"""The subspaces of earlier geometries, and the extrapolation of orbitals from their projectors.

    Φ ← Φ + Σ weight (P - 1) Φ

A projector P does not depend on the phases of its orbitals, nor on how they are mixed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ksfem.basis.exchange import summed
from ksfem.eigensolvers.solver import Solver, SolverState
from ksfem.linalg.matrix import Matrix
from ksfem.linalg.orbitals import Orbitals
from ksfem.linalg.products import add_combination, gram
from ksfem.operators.kpoint_set import tall_product
from ksfem.scf.solvers import SOLVERS
from ksfem.util.arrays import Complexes, Floats


class Span(Protocol):
    """The subspace that one solver's orbitals span."""

    @property
    def nbytes(self) -> int:
        """Its memory on this rank."""

    def copy(self) -> Span:
        """A copy that the solver's next steps leave as it is."""

    def fits(self, solver: SolverState) -> bool:
        """Whether it can project these orbitals."""

    @staticmethod
    def extrapolate(
        solver: SolverState, terms: Sequence[tuple[float, Any]], occupied_only: bool
    ) -> None:
        """Move the solver's orbitals in place, by weights and spans of this kind. Collective."""


def span_of(solver: Solver[Any]) -> Span | None:
    """The span of a solver's orbitals, not copied; None for support functions."""
    saved = solver.save()
    if solver.has_kpoints:
        return _BlochSpan(
            saved.orbitals.points, saved.orbitals.coarse_points, saved.orbitals.vectors
        )
    inverse = solver.inverse_overlap()
    return None if inverse is None else _RealSpan(saved.orbitals, inverse, solver.times_overlap())


@dataclass(frozen=True, eq=False)
class _RealSpan:
    """P = Φ S⁻¹ (BΦ)ᵀ, with the B of its own geometry."""

    orbitals: Orbitals
    inverse: Matrix
    duals: Orbitals | None  # BΦ, unless B = 1

    @property
    def nbytes(self) -> int:
        return self.orbitals.data.nbytes * (1 if self.duals is None else 2)

    def copy(self) -> Span:
        return replace(self, orbitals=self.orbitals.on(self.orbitals.pattern()))

    def fits(self, solver: SolverState) -> bool:
        return not SOLVERS[solver.kind].has_kpoints

    def coefficients(self, functions: Orbitals) -> Matrix:
        """The coefficients of the functions' projections on this span."""
        overlaps = gram(
            replace(self.duals or self.orbitals, space=functions.space), functions, exact=False
        )
        return self.inverse @ overlaps

    @staticmethod
    def extrapolate(
        solver: SolverState, terms: Sequence[tuple[float, _RealSpan]], occupied_only: bool
    ) -> None:
        orbitals = solver.orbitals
        # The empty states converge too slowly to damp what Kolafa's weights amplify.
        count = solver.data["occupied"] if occupied_only else np.inf
        chosen = 1.0 * (np.arange(orbitals.count) < count)
        matrices = [span.coefficients(orbitals) for _, span in terms]
        orbitals.scale(1 - sum(weight for weight, _ in terms) * chosen)
        for (weight, span), matrix in zip(terms, matrices, strict=True):
            sources = np.arange(span.orbitals.count) < count
            scaled = matrix.scaled(weight * sources, chosen).pruned(1e-30)
            add_combination(orbitals, span.orbitals, scaled)


@dataclass(frozen=True, eq=False)
class _BlochSpan:
    """A projector at each of this pool's k-points that has vectors."""

    points: Floats
    coarse_points: list[int]
    vectors: list[Complexes]

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in self.vectors)

    def copy(self) -> Span:
        return replace(self, vectors=[each.copy() for each in self.vectors])

    def fits(self, solver: SolverState) -> bool:
        saved = solver.orbitals
        if not SOLVERS[solver.kind].has_kpoints or saved.coarse_points != self.coarse_points:
            return False
        return np.array_equal(saved.points, self.points)

    @staticmethod
    def extrapolate(
        solver: SolverState, terms: Sequence[tuple[float, _BlochSpan]], occupied_only: bool
    ) -> None:
        comm = solver.orbitals.pools.space.comm
        for index, vectors in enumerate(solver.orbitals.vectors):
            moved = vectors * float(1 - sum(weight for weight, _ in terms))
            for weight, span in terms:
                old = span.vectors[index]
                overlaps = (summed(comm, tall_product(old, each)) for each in (old, vectors))
                moved += old @ (weight * np.linalg.solve(*overlaps)).astype(old.dtype)
            vectors[:] = moved
