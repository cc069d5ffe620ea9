"""Non-self-consistent eigenvalues at any k-points, in the potential of a finished run."""

from dataclasses import replace

import numpy as np

from ksfem.eigensolvers.bloch import bands_for, initial_vectors
from ksfem.eigensolvers.chfsi import ChebyshevSolver
from ksfem.eigensolvers.lobpcg import converged_eigenvalues
from ksfem.errors import InputError
from ksfem.operators.kpoint_set import KPointSet
from ksfem.scf import guess
from ksfem.scf.kpoint_solvers import occupied_bands
from ksfem.scf.loop import Iteration
from ksfem.scf.start import State
from ksfem.scf.system import System
from ksfem.util.arrays import Floats

EMPTY_BANDS, EMPTY_SHARE = 4, 0.25  # reported above the occupied ones: the greater of these


def at_points(
    system: System, state: State, last: Iteration, points: Floats, count: int | None = None
) -> Floats:
    """(n_spins, n_points, count), for points on the user's reciprocal vectors. Collective."""
    model = system.model
    if model.cell is None or model.kpoints is None:
        raise InputError("bands need a periodic cell. An isolated system has `eigenvalues`.")
    points = np.array(points, dtype=float, ndmin=2)
    if points.shape[1:] != (3,) or not len(points) or not np.isfinite(points).all():
        raise InputError("the k-points must be an array of shape (n, 3), in reduced coordinates.")
    if points[:, ~model.cell.periodic].any():
        raise InputError(
            "a k-point lies off the periodic axes. Give 0 along the non-periodic ones."
        )
    occupied = occupied_bands(model)
    count = count or int(np.ceil(occupied + max(EMPTY_BANDS, EMPTY_SHARE * occupied)))
    path = replace(model.kpoints, points=points, weights=np.zeros(len(points)), symmetry=None)
    kpoint_set, everything = KPointSet(system.space, path), guess.SpectralSlice(-np.inf, np.inf)
    basis = kpoint_set.images(guess.atomic_shells(model, everything), everything.count(model))
    energies = np.zeros((model.n_spins, len(points), count))
    for spin, own in enumerate(energies):
        hamiltonian = system.hamiltonian(last.potential, spin, kpoint_set)
        starts = initial_vectors(
            hamiltonian, kpoint_set.own_points, basis, state.envelope, bands_for(count)
        )
        for point, vectors in zip(kpoint_set.mine, starts, strict=True):
            own[point] = converged_eigenvalues(
                hamiltonian.at(kpoint_set.points[point]), vectors, count
            )
    return kpoint_set.pools.summed(energies)


def converge_states(system: System, state: State, last: Iteration, count: int) -> None:
    """At Γ: give each spin's ChFSI so many converged states, cores included. Collective."""
    for spin, channel in enumerate(state.channels):
        assert isinstance(channel.valence, ChebyshevSolver)
        hamiltonian = channel.for_valence(system.hamiltonian(last.potential, spin))
        channel.valence.converge(hamiltonian, count - channel.core_states, state.envelope)
