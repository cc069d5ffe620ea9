"""The first state of the iteration: from the atoms, or from orbitals that an earlier run left."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ksfem.linalg.orbitals import Orbitals
from ksfem.model import Model
from ksfem.scf import guess, sampled
from ksfem.scf.channel import Channel, lifted
from ksfem.scf.local_basis import LocalBasis
from ksfem.scf.solvers import Method, fresh, resumed
from ksfem.scf.system import System
from ksfem.subspace.filter import Stiffness
from ksfem.subspace.levels import Fermi, Levels, fermi_level
from ksfem.subspace.projection_solver import ProjectionSolver
from ksfem.subspace.solver import START_SMEARING, Setting, Solver, Start
from ksfem.util.arrays import Floats
from ksfem.util.timing import Stopwatch

CORE_TRUNCATION = 5e-5  # core functions fall so fast that a tight δ costs few cells
FIRST_POISSON_TOLERANCE = 1e-4
# Stands for a Hamiltonian's extra states in the vacuum as well as in the bonds.
ENVELOPE_POWER = 0.35


@dataclass(eq=False)
class State:
    """All that the loop changes. A checkpoint holds the density and what `saved` gives."""

    density: Floats  # (n_spins, size): the input of the next iteration
    channels: list[Channel]
    envelope: Floats  # where the valence electrons are, for new states to start from
    residual: float = 1.0
    relaxing: bool = False  # whether the loop has had to relax the occupations before mixing
    stiffness: Stiffness | None = None  # that the valence began with

    def saved(self) -> list[list[tuple[Orbitals, dict[str, Any]]]]:
        """The orbitals and the state of each spin's solvers."""
        own = {"relaxing": True} if self.relaxing else {}
        return [[(s.orbitals, s.state() | own) for s in c.solvers] for c in self.channels]


def fermi_levels(
    system: System, spectra: Sequence[Levels], core_states: int, smearing: float
) -> list[Fermi]:
    """Each spin's occupations: with one Fermi level, unless the moment is fixed."""
    model, fixed = system.model, system.model.fixed_states
    if fixed is None:
        return [fermi_level(spectra, model.electrons - 2 * core_states, smearing)] * 2
    pairs = zip(spectra, fixed, strict=True)
    return [fermi_level([levels], states - core_states, smearing) for levels, states in pairs]


def _valence_solvers(
    system: System, starts: Sequence[Start], cores: int, available: int, envelope: Floats
) -> list[Solver]:
    """Each spin's solver, with the electrons shared out as the start's levels say."""
    fermis = fermi_levels(system, [start.levels for start in starts], cores, START_SMEARING)
    # A free moment needs nothing of either spin, unless the atomic orbitals cannot hold an anion.
    half = system.model.electrons / 2
    least = system.model.fixed_states or [half if half - cores > available else cores] * 2
    triples = zip(starts, fermis, least, strict=True)
    return [start.solver(fermi, states - cores, envelope) for start, fermi, states in triples]


def initial_state(
    system: System,
    method: Method,
    stopwatch: Stopwatch,
    density: Floats | None = None,
    saved: Sequence[Sequence[tuple[Orbitals, dict[str, Any]]]] | None = None,
    residual: float = 1.0,
) -> State:
    """From the atoms, except for a `density` and the `saved` solvers, if they are given."""
    model, integrator = system.model, system.integrator
    if saved is not None and saved[0][-1][1].get("bloch", False) != model.is_sampled:
        saved = None
    bands = guess.bands(model)
    if saved is not None and len(saved[0]) > len(bands):  # from a release that joined no cores
        bands = guess.bands(model, joined=False)
    parts = [guess.band_density(model, integrator, band) for band in bands]
    if density is None:
        density = guess.atomic_density(model, integrator, parts, bands[-1])
    envelope = (parts[-1] ** ENVELOPE_POWER).astype(np.float32)
    potentials = system.potential(density, FIRST_POISSON_TOLERANCE, Stopwatch())[1]
    if system.zone:
        kept = [spin[0][0] for spin in saved or ()]
        like: Floats = envelope.astype(method.dtype)
        budget = method.error_budget
        found = sampled.solvers(model, system.zone, potentials, like, kept, stopwatch, budget)
        return State(density, [Channel(bands, [solver]) for solver in found], envelope, residual)

    # Cores and bounds barely differ between spins, so the mean potential serves both.
    hamiltonian = system.hamiltonian(potentials.mean(axis=0))
    solvers: list[list[Solver]] = [[] for _ in potentials]
    for index, band in enumerate(bands):
        is_core = band is not bands[-1]
        stiffness = Stiffness.of(hamiltonian, parts[index] if method.damped else None)
        setting = _setting(model, method, band, stiffness, stopwatch)
        new: Sequence[Solver]
        if saved is not None and is_core:
            new = [ProjectionSolver(spin[index][0], setting, spin[index][1]) for spin in saved]
        elif saved is not None:
            new = [resumed(system, method, s[index][0], setting, s[index][1]) for s in saved]
        elif is_core:
            basis = guess.atomic_orbitals(model, integrator, band, method.dtype)
            copies = (basis.on(basis.pattern()) for _ in potentials)
            new = [ProjectionSolver(copy, setting, {"filled": True}) for copy in copies]
        else:
            cores = sum(solver.orbitals.count for solver in solvers[0])
            hamiltonians = [replace(hamiltonian, potential=potential) for potential in potentials]
            starts, available = fresh(system, method, band, hamiltonians, setting)
            new = _valence_solvers(system, starts, cores, available, envelope)
        for spin, solver in zip(solvers, new, strict=True):
            spin.append(solver)
        if is_core:
            hamiltonian = lifted(hamiltonian, band, new[0].orbitals)
    relaxing = saved is not None and saved[0][-1][1].get("relaxing", False)
    channels = [Channel(bands, spin) for spin in solvers]
    return State(density, channels, envelope, residual, relaxing, stiffness)


def continued_state(
    system: System,
    method: Method,
    stopwatch: Stopwatch,
    before: State,
    density: Floats,
    saved: Sequence[Sequence[tuple[Orbitals, dict[str, Any]]]],
    residual: float,
) -> State:
    """For one band, and atoms that have moved too little to change the bounds from `before`."""
    assert before.stiffness is not None
    bands = guess.bands(system.model)
    setting = _setting(system.model, method, bands[-1], before.stiffness, stopwatch)
    solvers = [resumed(system, method, orbitals, setting, state) for ((orbitals, state),) in saved]
    channels = [Channel(bands, [solver]) for solver in solvers]
    return replace(before, density=density, channels=channels, residual=residual)


def _setting(
    model: Model, method: Method, band: guess.Band, stiffness: Stiffness, stopwatch: Stopwatch
) -> Setting:
    is_core = band.high < np.inf
    return Setting(
        stiffness=stiffness,
        smearing=model.smearing,
        truncation=CORE_TRUNCATION if is_core else method.truncation,
        error_budget=np.inf if is_core else method.error_budget / 2,  # two electrons in a state
        sites=None if is_core else guess.sites(model, band),
        stopwatch=stopwatch,
        whole_states=all(n % 1 == 0 for n in model.fixed_states or [model.electrons]),
        tails=1.0 if is_core or method.solver == "chfsi" else LocalBasis.of(model, band).tails,
        stray_charge=method.stray_charge,
    )
