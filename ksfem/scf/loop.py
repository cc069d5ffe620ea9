"""The self-consistent loop, as a generator: logging, checkpoints and stopping stay outside."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ksfem.scf.search import Search
from ksfem.scf.start import State, fermi_levels
from ksfem.scf.system import System
from ksfem.subspace.levels import Fermi
from ksfem.util.arrays import Floats
from ksfem.util.timing import Stopwatch

POISSON_SHARE = 1e-3  # of the density residual
# With a gap that has closed unnoticed the iteration stalls, so a slow run is surveyed early.
SURVEY_EVERY = 15
COUNT_TOLERANCE = 2e-5  # per electron: above what single precision and a pruned S⁻¹ leave
MISCOUNT = "the density misses the number of electrons"


@dataclass(frozen=True)
class Criteria:
    """Both must hold. The energy's error is of second order in the residual, a force's of first."""

    residual: float  # ∫ |ρ_out - ρ_in| per electron
    energy: float  # Ha per atom, from one iteration to the next
    core_steps: int = 1  # of each core band in an iteration; the residual hardly shows their lag
    damping: float = 1.0  # times the mixer's usual step


@dataclass(frozen=True, eq=False)
class Iteration:
    """The outcome of one pass. The energy is Harris and Foulkes's, at the input density."""

    energy: float
    free_energy: float
    residual: float
    fermis: list[Fermi]  # for each spin
    density: Floats  # (n_spins, size): the output
    potential: Floats  # the input
    seconds: float
    notes: list[str]  # what a review or the search changed
    converged: bool
    predicted: Floats | None = None  # the mixer's estimate of the self-consistent density


def iterate(
    system: System, state: State, criteria: Criteria, stopwatch: Stopwatch
) -> Iterator[Iteration]:
    """Advance `state`, and yield after each iteration, until it has converged."""
    model, space = system.model, system.space
    search = Search(system, state, criteria.energy * len(model.symbols), criteria.damping)
    before, number = np.inf, 0
    while True:
        started, number = time.perf_counter(), number + 1
        tolerance = POISSON_SHARE * min(state.residual, 0.1)
        energy, potential = system.potential(state.density, tolerance, stopwatch)
        for channel, spin in zip(state.channels, potential, strict=True):
            channel.step(system, spin, state.residual, criteria.core_steps)
        with stopwatch("density"):
            fermis = _occupations(system, state)
            band, entropy, density = _occupy(system, state, fermis)
        energy += band - space.integrate(potential * state.density)
        free_energy = energy - model.smearing * entropy
        state.residual = space.integrate(np.abs(density - state.density)) / model.electrons
        if not np.isfinite(state.residual + energy):
            raise FloatingPointError("the density or the energy is no longer finite")
        miscount = _miscount(system, density)
        steady = abs(free_energy - before) < criteria.energy * len(model.symbols)
        steady &= not any(channel.valence.levels.provisional for channel in state.channels)
        settled, before = state.residual < criteria.residual and steady, free_energy
        with stopwatch("mixing"):
            predicted, change = search.next_input(potential, density, fermis, settled)
        if not settled:
            state.density = predicted
        with stopwatch("review"):
            if settled or number % SURVEY_EVERY == 0:
                if settled:
                    search.forget()  # which makes room for the survey
                for channel in state.channels:
                    channel.valence.survey(state.envelope)
                fermis = _occupations(system, state)
            pairs = zip(state.channels, fermis, strict=True)
            reviews = [c.valence.review(fermi, state.envelope, settled) for c, fermi in pairs]
        notes = [note for note in reviews if note]
        if settled and not notes:
            with stopwatch("stability"):
                if escape := search.escape(potential, density, fermis, free_energy):
                    notes.append(escape)
        if notes:
            search.forget()
            before = np.inf
        seconds, converged = time.perf_counter() - started, settled and not notes and not miscount
        if change:
            notes.append(change)
        if settled and miscount:
            notes.append(f"{MISCOUNT} by {miscount:+.1e}")
        yield Iteration(
            energy,
            free_energy,
            state.residual,
            fermis,
            density,
            potential,
            seconds,
            notes,
            converged,
            predicted,
        )
        if converged:
            return


def _occupations(system: System, state: State) -> list[Fermi]:
    spectra = [channel.valence.levels for channel in state.channels]
    return fermi_levels(system, spectra, state.channels[0].core_states, system.model.smearing)


def _occupy(system: System, state: State, fermis: list[Fermi]) -> tuple[float, float, Floats]:
    """The band energy, the entropy, and the output density."""
    degeneracy = system.model.degeneracy
    band, entropy, density = 0.0, 0.0, np.zeros_like(state.density)
    for spin, (channel, fermi) in enumerate(zip(state.channels, fermis, strict=True)):
        for solver in channel.solvers:
            band += degeneracy * solver.levels.band_energy(fermi)
            entropy += degeneracy * solver.levels.entropy(fermi)
            density[spin] += degeneracy * solver.density(fermi)
    return band, entropy, density


def _miscount(system: System, density: Floats) -> float:
    """The electrons that the density has too many, in the worst of the fixed counts; else zero."""
    model, space = system.model, system.space
    if model.fixed_states is None:
        errors = [space.integrate(density) - model.electrons]
    else:
        pairs = zip(density, model.fixed_states, strict=True)
        errors = [space.integrate(spin) - model.degeneracy * states for spin, states in pairs]
    worst = max(errors, key=abs)
    return worst if abs(worst) > COUNT_TOLERANCE * max(model.electrons, 10) else 0.0
