"""The highest occupied and the lowest empty state, from a solver with or without eigenvectors.

In a filled subspace the first is the top eigenpair of H^φ, and the LUMO search that confirms the
gap has found the second. Both cost time in proportion to the system.
"""

import numpy as np

from ksfem.eigensolvers.filter import Stiffness
from ksfem.eigensolvers.outside import lumo_search
from ksfem.eigensolvers.solver import Eigenstate
from ksfem.scf import observables
from ksfem.scf.loop import Iteration
from ksfem.scf.start import ENVELOPE_POWER, State
from ksfem.scf.system import System

# Σ f (1 - f) above which there are no band edges: that of two states 4.8 kT apart.
METALLIC = 0.15


def homo_lumo(system: System, state: State, last: Iteration) -> tuple[float | None, float | None]:
    """HOMO and LUMO over both spins; None in a metal, or if an unfinished run lacks. Collective."""
    if system.model.has_kpoints:
        return _band_edges(system, state, last)
    for channel, fermi in zip(state.channels, last.fermis, strict=True):
        spectrum = channel.valence.eigenvalues
        if not spectrum.filled and spectrum.trace(fermi.slope) * fermi.smearing > METALLIC:
            return None, None
    occupied: list[float] = []
    empty: list[float] = []
    # Support functions are made for the occupied states, and only bound the empty ones.
    is_dense = state.channels[0].valence.converges_eigenvalues
    if is_dense and (spins := observables.eigenvalues(state)) is not None:
        for spin, energies in enumerate(spins):
            count = occupied_states(system, last, spin)
            occupied, empty = occupied + energies[:count], empty + energies[count:]
    elif last.converged:
        for spin in range(len(state.channels)):
            found = edges(system, state, last, spin)
            occupied += [found["homo"].energy] if "homo" in found else []
            empty.append(found["lumo"].energy)
    return max(occupied, default=None), min(empty, default=None)


def _band_edges(system: System, state: State, last: Iteration) -> tuple[float | None, float | None]:
    """The band edges, if the same fully occupied bands hold the electrons at every k-point."""
    spins = zip(observables.bands(system, state) or (), last.fermis, strict=True)
    occupied: list[float] = []
    empty: list[float] = []
    filled = 0
    for points, fermi in spins:
        bands = np.array(points)
        counts, shares = (bands < fermi.level).sum(axis=1), fermi(bands)
        if np.ptp(counts) or (shares * (1 - shares)).max() > METALLIC / 2:
            return None, None
        occupied += bands[:, : counts[0]].ravel().tolist()
        empty += bands[:, counts[0] :].ravel().tolist()
        filled += system.model.degeneracy * counts[0]
    if abs(filled - system.model.electrons) > 0.5:
        return None, None
    return max(occupied, default=None), min(empty, default=None)


def occupied_states(system: System, last: Iteration, spin: int) -> int:
    """The number of occupied states, cores included. A half-filled one counts as occupied."""
    return int(system.space.integrate(last.density[spin]) / system.model.degeneracy + 0.75)


def edges(system: System, state: State, last: Iteration, spin: int) -> dict[str, Eigenstate]:
    """The `lumo` of one spin, and its `homo` if it has electrons. Collective."""
    channel = state.channels[spin]
    solver, spectrum = channel.real, channel.valence.eigenvalues
    lumo, hamiltonian = solver.lowest_empty(), system.hamiltonian(last.potential, spin)
    lifted = hamiltonian if lumo else channel.for_valence(hamiltonian)
    count = occupied_states(system, last, spin) - channel.core_states
    homo, projector = solver.highest_occupied(lifted, count)
    if homo is None and channel.cores:
        homo = channel.cores[-1].highest_occupied(hamiltonian, channel.cores[-1].count)[0]
    if lumo is None:
        ends = spectrum.lowest, max(spectrum.lowest, homo.energy if homo else -np.inf)
        stiffness = Stiffness.of(lifted, state.envelope ** (1 / ENVELOPE_POWER))
        span = lifted, stiffness, solver.orbitals, projector
        energies, probes = lumo_search(*span, state.envelope, ends)
        lumo = Eigenstate(float(energies[0]), probes.nodal_values(0))
    return {"lumo": lumo} | ({"homo": homo} if homo else {})
