"""The SCF cycle, as a generator: logging, checkpoints and stopping stay outside."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ksfem.eigensolvers.eigenvalues import Fermi
from ksfem.eigensolvers.events import Cause, Event
from ksfem.operators.fields import Densities, Potential
from ksfem.scf.outer_cycle import OuterCycle
from ksfem.scf.search import DensityMixer
from ksfem.scf.start import State, fermi_levels
from ksfem.scf.system import System
from ksfem.settings import DEFAULTS, ScfTuning
from ksfem.util.arrays import Floats
from ksfem.util.timing import Stopwatch

POISSON_SHARE = 1e-3  # of the density residual
COUNT_TOLERANCE = 2e-5  # per electron: above what single precision and a pruned S⁻¹ leave


@dataclass(frozen=True)
class Thresholds:
    """Convergence thresholds; both must hold. Energies err as residual², forces as the residual."""

    residual: float  # ∫ |ρ_out - ρ_in| per electron
    energy: float  # Ha per atom, from one iteration to the next
    core_steps: int = 1  # of each core slice per iteration; the residual hardly shows their lag
    damping: float = 1.0  # times the mixer's usual step
    tuning: ScfTuning = DEFAULTS.scf


@dataclass(frozen=True, eq=False)
class Iteration:
    """The outcome of one SCF iteration, with the Harris-Foulkes energy at the input density."""

    energy: float
    free_energy: float
    residual: float
    fermis: list[Fermi]  # for each spin
    densities: Densities  # the output
    potential: Potential  # the input
    seconds: float
    events: list[Event]
    converged: bool
    predicted: Densities  # the mixer's estimate of the self-consistent ones
    density: Floats  # (n_spins, size): `System.charge` of the output

    def has(self, *causes: Cause) -> bool:
        """Whether there was such an event."""
        return any(event.cause in causes for event in self.events)


def iterate(
    system: System, state: State, criteria: Thresholds, stopwatch: Stopwatch
) -> Iterator[Iteration]:
    """Advance `state`, and yield after each iteration, until it has converged."""
    model, space = system.model, system.space
    resolution = criteria.energy * len(model.symbols)
    search = DensityMixer(system, state, resolution, criteria.damping, criteria.tuning)
    before, number, outer = np.inf, 0, OuterCycle(system)
    while True:
        started, number = time.perf_counter(), number + 1
        tolerance = POISSON_SHARE * min(state.residual, 0.1)
        energy, potential = system.potential(state.densities, tolerance, stopwatch)
        state.step(system, potential, criteria.core_steps)
        with stopwatch("density"):
            fermis = _occupations(system, state)
            band, entropy, densities = _occupy(system, state, fermis)
        energy += band - potential.dot(state.densities, space)
        free_energy = energy - model.smearing * entropy
        state.residual = system.norm(densities - state.densities) / model.electrons
        if not np.isfinite(state.residual + energy):
            raise FloatingPointError("the density or the energy is no longer finite")
        miscount = _miscount(system, densities)
        steady = abs(free_energy - before) < criteria.energy * len(model.symbols)
        steady &= not any(channel.valence.eigenvalues.provisional for channel in state.channels)
        settled, before = (
            state.residual < criteria.residual and steady and outer.is_current,
            free_energy,
        )
        with stopwatch("mixing"):
            predicted, change = search.next_input(potential, densities, fermis, settled)
        if not settled:
            state.densities = predicted
        with stopwatch("review"):
            if settled or number % criteria.tuning.lumo_search_every == 0:
                if settled:
                    search.forget()  # which makes room for the LUMO search
                for channel in state.channels:
                    channel.valence.find_lumo(state.envelope)
                fermis = _occupations(system, state)
            pairs = zip(state.channels, fermis, strict=True)
            checks = [c.valence.check(fermi, state.envelope, settled) for c, fermi in pairs]
        events = [event for event in checks if event]
        if settled and not events:
            with stopwatch("stability"):
                if escape := search.leave_saddle_point(potential, densities, fermis, free_energy):
                    events.append(escape)
        if system.exchange and (events or not settled):
            with stopwatch("exchange"):
                if outer.advance(state.channels, state.residual, criteria.residual):
                    search.skip()
                    change = change or Event(Cause.EXCHANGE, "the exact exchange is renewed")
        if events:
            search.forget()
            before = np.inf
        seconds, converged = time.perf_counter() - started, settled and not events and not miscount
        if change:
            events.append(change)
        if settled and miscount:
            text = f"the density misses the number of electrons by {miscount:+.1e}"
            events.append(Event(Cause.MISCOUNT, text))
        found = energy, free_energy, state.residual, fermis, densities, potential
        yield Iteration(*found, seconds, events, converged, predicted, system.charge(densities))
        if converged:
            return


def _occupations(system: System, state: State) -> list[Fermi]:
    spectra = [channel.valence.eigenvalues for channel in state.channels]
    return fermi_levels(system, spectra, state.channels[0].core_states, system.model.smearing)


def _occupy(system: System, state: State, fermis: list[Fermi]) -> tuple[float, float, Densities]:
    """The band energy, the entropy, and the output densities."""
    degeneracy = system.model.degeneracy
    band, entropy, density = 0.0, 0.0, np.zeros_like(state.densities.rho)
    for spin, (channel, fermi) in enumerate(zip(state.channels, fermis, strict=True)):
        for solver in channel.solvers:
            band += degeneracy * solver.eigenvalues.band_energy(fermi)
            entropy += degeneracy * solver.eigenvalues.entropy(fermi)
            density[spin] += degeneracy * solver.density(fermi)
    if not (system.onsite or system.needs_tau):
        return band, entropy, Densities(density)
    matrix = state.density_matrix(fermis)
    tau = matrix.tau() if system.needs_tau else None
    return band, entropy, Densities(density, system.projected(matrix), tau)


def _miscount(system: System, densities: Densities) -> float:
    """The electrons that the density has too many, in the worst of the fixed counts; else zero."""
    model, counts = system.model, system.electrons(densities)
    if model.fixed_states is None:
        errors = [float(counts.sum()) - model.electrons]
    else:
        errors = (counts - model.degeneracy * np.array(model.fixed_states)).tolist()
    worst = max(errors, key=abs)
    return worst if abs(worst) > COUNT_TOLERANCE * max(model.electrons, 10) else 0.0
