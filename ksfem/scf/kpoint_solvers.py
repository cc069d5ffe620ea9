"""The eigensolvers of a run with k-points, and their initial guess."""

from collections.abc import Sequence

import numpy as np

from ksfem.eigensolvers.bloch import BlochSolver, SavedOrbitals, bands_for, initial_vectors
from ksfem.eigensolvers.interpolating import InterpolatingSolver
from ksfem.model import Model
from ksfem.operators.kpoint_set import KPointHamiltonians
from ksfem.scf import guess
from ksfem.util.arrays import Complexes, Floats
from ksfem.util.timing import Stopwatch


def occupied_bands(model: Model) -> float:
    """The occupied bands of the majority spin, according to the initial guess."""
    moment = float(abs(guess.moments(model).sum())) if model.spin else 0.0
    return max(model.fixed_states or [min((model.electrons + moment) / 2, model.electrons)])


def solvers(
    model: Model,
    hamiltonians: Sequence[KPointHamiltonians],
    envelope: Floats,
    saved: Sequence[SavedOrbitals],
    stopwatch: Stopwatch,
    tolerance: float,
) -> list[BlochSolver]:
    """Each spin's solver. It resumes from `saved` orbitals, if those are at the same k-points."""
    kpoint_set = hamiltonians[0].kpoint_set

    def solver(coarse_points: list[int], vectors: list[Complexes], fresh: bool) -> BlochSolver:
        if not coarse_points:
            return BlochSolver(kpoint_set, vectors, stopwatch, fresh)
        states = occupied_bands(model)
        return InterpolatingSolver(
            kpoint_set, coarse_points, vectors, stopwatch, fresh, states, tolerance / 2
        )

    usable = [w for w in saved if np.array_equal(w.points, kpoint_set.points)]
    if usable:
        return [solver(spin.coarse_points, spin.held_by(kpoint_set), False) for spin in usable]
    spectral_slice, count = guess.slices(model)[-1], bands_for(occupied_bands(model))
    basis = kpoint_set.images(
        guess.atomic_shells(model, spectral_slice), spectral_slice.count(model)
    )
    points = (
        kpoint_set.points[kpoint_set.share(kpoint_set.coarse_points)]
        if kpoint_set.coarse_points
        else kpoint_set.own_points
    )
    starts = (initial_vectors(each, points, basis, envelope, count) for each in hamiltonians)
    return [solver(kpoint_set.coarse_points, list(vectors), True) for vectors in starts]
