"""The choice of the next input density: Anderson mixing, with remedies for when it stalls."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ksfem.eigensolvers.eigenvalues import Fermi
from ksfem.eigensolvers.events import Cause, Event
from ksfem.eigensolvers.solver import GUESS_SMEARING
from ksfem.operators.fields import Densities, Potential
from ksfem.scf import guess, stability
from ksfem.scf.active import ActiveSpace, SpinStates, States
from ksfem.scf.active_bands import ActiveBands, site_symmetry
from ksfem.scf.channel import Channel
from ksfem.scf.mixing import Anderson
from ksfem.scf.occupancy import minimum_density
from ksfem.scf.start import State, densities_of
from ksfem.scf.surface import Surface
from ksfem.scf.system import System
from ksfem.settings import ScfTuning
from ksfem.smearing import FERMI_DIRAC


class DensityMixer:
    """Anderson mixing, which changes its method by itself. Every method is collective."""

    def __init__(
        self, system: System, state: State, resolution: float, damping: float, tuning: ScfTuning
    ) -> None:
        """Free energies that differ by less than `resolution` count as equal."""
        self._system, self._state, self._resolution = system, state, resolution
        self._tuning = tuning
        weights = 1 / (1 + np.abs(state.density.sum(axis=0)) / tuning.valence_density)
        self._mixer = Anderson(system, weights, tuning)
        self._ldos: Densities | None = None
        self._number, self._tightening = 0, 1.0
        self._residuals: list[float] = []
        self._saddle = np.inf  # the free energy of the last one
        self._mixer.downhill, self._mixer.damping = state.relaxing, damping
        model, solvers = system.model, [channel.valence for channel in state.channels]
        integer = model.spin and model.smearing < tuning.cold and model.electrons % 1 == 0
        integer = integer and self._is_small()
        self._shifted_solvers = [s for s in solvers if integer and s.level_shift is not None]
        self._raise_shift(tuning.first_shift)

    def forget(self) -> None:
        """Start anew, after the map from input to output has changed."""
        self._mixer.forget()
        self._residuals.clear()

    def skip(self) -> None:
        """Keep what is known of the map's slope, after a constant has been added to it."""
        self._mixer.skip()
        self._residuals.clear()

    def next_input(
        self, potential: Potential, output: Densities, fermis: list[Fermi], settled: bool
    ) -> tuple[Densities, Event | None]:
        """The estimate of the self-consistent densities, and an event if the method has changed."""
        density, note = self._state.densities, None
        self._number += 1
        self._residuals.append(self._state.residual)
        if not settled and self._has_stalled() and (remedy := self._change_method()):
            note = Event(Cause.STALLED, f"stalled: {remedy}")
        if self._has_crossing() or (self._state.relaxing and self._can_relax()):
            active = self._active(self._hamiltonians(potential), fermis)
            surface = Surface(self._system, active, output, potential)
            output = minimum_density(surface, density, self._tightening * self._resolution)
            return self._mixer.mix(density, output, None), note
        # The LDOS changes ever less, and costs a density.
        if not settled and self._number & (self._number - 1) == 0:
            self._ldos = _ldos(self._system, self._state, fermis, self._tuning)
        return self._mixer.mix(density, output, self._ldos), note

    def leave_saddle_point(
        self, potential: Potential, output: Densities, fermis: list[Fermi], free_energy: float
    ) -> Event | None:
        """Stability analysis, with spin: at a saddle point, move the input below it and say so."""
        system, state = self._system, self._state
        if not (system.model.spin and self._is_small() and self._has_active_space()):
            return None
        if free_energy > self._saddle - self._resolution:  # the last way down led nowhere
            return None
        hamiltonians = self._hamiltonians(potential)
        active = self._active(hamiltonians, fermis)
        widen = not self._has_level_shift()
        density, gain = stability.descent(system, active, hamiltonians, fermis, output, widen)
        if gain < self._resolution:
            return None
        if site_symmetry(system.basis.symmetry) is not system.basis.symmetry:
            state.broken_symmetry = density  # which these k-points cannot follow
            return None
        moved = system.norm(density - state.densities)
        state.densities, state.residual = density, moved / system.model.electrons
        self._saddle = free_energy
        self._mixer.downhill, state.relaxing = True, self._can_relax()
        text = f"this is a saddle point: going on from {gain:.1e} Ha below it"
        return Event(Cause.SADDLE_POINT, text)

    def _change_method(self) -> str | None:
        """The next remedy for a stall, if one is left."""
        mixer, tuning = self._mixer, self._tuning
        shift = max((solver.level_shift or 0.0 for solver in self._shifted_solvers), default=np.inf)
        if self._has_level_shift() and shift < tuning.most_shift:
            self._raise_shift(tuning.shift_growth * shift)
            self.forget()
            return f"the level shift is now {tuning.shift_growth * shift:g} Ha"
        if self._can_relax() and not self._state.relaxing:
            mixer.downhill = self._state.relaxing = True
            self.forget()
            return "the occupations are now relaxed before mixing"
        if self._can_relax() and self._tightening == 1:
            self._tightening = self._tuning.tightening
            self.forget()
            return "the occupations are now relaxed more tightly"
        if mixer.damping > tuning.least_damping:
            mixer.damping *= tuning.damping
            self.forget()
            return f"the mixer starts anew, with {mixer.damping:.2g} of its step"
        return None

    def _raise_shift(self, shift: float) -> None:
        for solver in self._shifted_solvers:
            solver.level_shift = max(shift, solver.level_shift or 0.0)

    def _has_level_shift(self) -> bool:
        """Whether there is an open shell for the shift to act on."""
        return any(solver.eigenvalues.shifted for solver in self._shifted_solvers)

    def _has_stalled(self) -> bool:
        moving = any(channel.valence.eigenvalues.provisional for channel in self._state.channels)
        if moving and self._state.residual < self._tuning.moving_residual:
            self._residuals.clear()
        quick = self._has_level_shift() or (self._can_relax() and not self._state.relaxing)
        patience = self._tuning.patience if quick else self._tuning.long_patience
        earlier, recent = self._residuals[:-patience], self._residuals[-patience:]
        return bool(earlier) and min(recent) > self._tuning.progress * min(earlier)

    def _can_relax(self) -> bool:
        filled = all(channel.valence.eigenvalues.filled for channel in self._state.channels)
        # With k-points a state holds only its point's share of an electron, and mixing copes.
        is_discrete = self._is_small() and not self._system.model.has_kpoints
        is_fermi = self._system.model.smearing_shape == FERMI_DIRAC  # as the active space is
        return (
            is_discrete
            and is_fermi
            and self._has_active_space()
            and not filled
            and not self._has_level_shift()
        )

    def _has_crossing(self) -> bool:
        """Whether a few distant states cross, between which plain mixing would slosh electrons."""
        spectra = [channel.valence.eigenvalues for channel in self._state.channels]
        return any(each.crossing for each in spectra) and not any(each.filled for each in spectra)

    def _has_active_space(self) -> bool:
        """It has no response of τ, nor of exact exchange."""
        return not (self._system.needs_tau or self._system.model.functional.exact_exchange)

    def _is_small(self) -> bool:
        return all(c.valence.count <= self._tuning.largest_subspace for c in self._state.channels)

    def _hamiltonians(self, potential: Potential) -> list[Any]:
        """Each spin's operator for the valence."""
        spins = enumerate(self._state.channels)
        return [channel.for_valence(self._system.hamiltonian(potential, n)) for n, channel in spins]

    def _active(self, hamiltonians: list[Any], fermis: list[Fermi]) -> ActiveSpace:
        system, model, channels = self._system, self._system.model, self._state.channels
        spins: Sequence[SpinStates]
        if model.has_kpoints:
            spins = ActiveBands.of([channel.bloch for channel in channels], fermis)
        else:
            spins = [
                self._states(*each) for each in zip(channels, hamiltonians, fermis, strict=False)
            ]
        functions = {name: each.functions for name, each in system.onsite.items()}
        return ActiveSpace(spins, model.smearing, model.fixed_states is not None, functions)

    def _states(self, channel: Channel, hamiltonian: Any, fermi: Fermi) -> States:
        """One spin's active states. A filled subspace takes empty ones from atomic orbitals."""
        system, states = self._system, States.of(channel.real, hamiltonian, fermi)
        if not channel.valence.eigenvalues.filled:
            return states
        dtype = states.orbitals.data.dtype
        atomic = guess.atomic_orbitals(system.model, system.integrator, channel.bands[-1], dtype)
        return states.with_empty(atomic, hamiltonian, fermi)


def _ldos(system: System, state: State, fermis: list[Fermi], tuning: ScfTuning) -> Densities | None:
    """The local density of states at the Fermi level, of both spins; None for an insulator."""
    total = None
    for channel, fermi in zip(state.channels, fermis, strict=True):
        smooth = Fermi(fermi.level, max(tuning.ldos_smearing, fermi.smearing))
        spectrum = channel.valence.eigenvalues
        sharp = Fermi(fermi.level, max(GUESS_SMEARING, fermi.smearing))
        least = tuning.metallic * max(spectrum.count(fermi), 1)
        if not spectrum.filled and spectrum.trace(sharp.slope) > least:
            own = system.model.degeneracy * densities_of(system, channel.valence, smooth.slope)
            own = Densities(np.maximum(own.rho, 0), own.onsite)
            total = total + own if total else own
    if not total or system.space.integrate(total.rho) <= 0:
        return None
    return tuning.paw_response * total if system.paw else total
