"""The initial state of the SCF cycle: from the atoms, or from the orbitals of an earlier run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ksfem.basis.space import SpectralSpace
from ksfem.eigensolvers.eigenvalues import Eigenvalues, Fermi, Function, fermi_level
from ksfem.eigensolvers.filter import Stiffness
from ksfem.eigensolvers.projection_solver import ProjectionSolver
from ksfem.eigensolvers.solver import (
    GUESS_SMEARING,
    InitialGuess,
    RealSolver,
    Setting,
    Solver,
    SolverState,
)
from ksfem.model import Model
from ksfem.operators.density_matrix import DensityMatrix
from ksfem.operators.fields import Densities, Potential
from ksfem.scf import guess, kpoint_solvers
from ksfem.scf.channel import Channel, lifted
from ksfem.scf.local_basis import LocalBasis
from ksfem.scf.solvers import SOLVERS, Method, fresh, resumed
from ksfem.scf.system import System
from ksfem.terms.paw import PAW
from ksfem.util.arrays import Floats
from ksfem.util.timing import Stopwatch

CORE_TRUNCATION = 5e-5  # core functions fall so fast that a tight δ costs few elements
FIRST_POISSON_TOLERANCE = 1e-4
# Of the density: the envelope of new states reaches into the vacuum as well as the bonds.
ENVELOPE_POWER = 0.35


@dataclass(eq=False)
class State:
    """All that the SCF cycle changes. A checkpoint holds the density and what `saved` gives."""

    space: SpectralSpace
    densities: Densities  # the input of the next iteration
    channels: list[Channel]
    envelope: Floats  # where the valence electrons are, for new states to start from
    residual: float = 1.0
    relaxing: bool = False  # whether the occupations have had to be relaxed before mixing
    stiffness: Stiffness | None = None  # that the valence began with
    # Densities that may be lower than the converged ones, but lack the k-points' symmetry.
    broken_symmetry: Densities | None = None

    @property
    def density(self) -> Floats:
        """(n_spins, size): its ρ."""
        return self.densities.rho

    def step(self, system: System, potential: Potential, core_steps: int = 1) -> None:
        """Advance every eigensolver in this potential."""
        for spin, channel in enumerate(self.channels):
            channel.step(system.hamiltonian(potential, spin), self.residual, core_steps)

    def density_matrix(self, fermis: Sequence[Fermi]) -> DensityMatrix:
        """The density matrix, with each spin's occupations."""
        pairs = zip(self.channels, fermis, strict=True)
        return DensityMatrix([[s.density_matrix(fermi) for s in c.solvers] for c, fermi in pairs])

    def energy_density_matrix(self, fermis: Sequence[Fermi], like: DensityMatrix) -> DensityMatrix:
        """γH. It shares the samples of functions that the density matrix `like` has made."""
        pairs = zip(self.channels, fermis, strict=True)
        spins = [[s.energy_density_matrix(fermi) for s in c.solvers] for c, fermi in pairs]
        return replace(like, spins=spins)

    def saved(self) -> "Saved":
        """The state of each spin's solvers."""
        own = {"relaxing": True} if self.relaxing else {}
        spins = ([solver.save() for solver in channel.solvers] for channel in self.channels)
        return [[replace(each, data=each.data | own) for each in spin] for spin in spins]


type Saved = list[list[SolverState]]


@dataclass(frozen=True, eq=False)
class Resumption:
    """An earlier state to go on from."""

    density: Floats  # (n_spins, size)
    saved: Saved | None  # None starts the orbitals from the atoms'
    residual: float
    before: State | None = None  # of nearly the same atoms, if its bounds may serve again
    onsite: Mapping[str, Floats] | None = None  # None starts them from the atoms'
    tau: Floats | None = None  # None guesses it from the density


def densities_of(system: System, solver: Solver[Any], function: Function) -> Densities:
    """ρ and PAW's density matrices for one solver's g(H), with one electron in a full state."""
    onsite = {}
    if system.paw:
        matrix, functions = (
            DensityMatrix([[solver.density_matrix(function)]]),
            system.paw.projectors,
        )
        onsite[PAW] = functions.symmetrised(matrix.project(functions) / 2, system.basis.symmetry)
    return Densities(solver.density(function)[None], onsite)


def fermi_levels(
    system: System, spectra: Sequence[Eigenvalues], core_states: int, smearing: float
) -> list[Fermi]:
    """Each spin's occupations: with one Fermi level, unless the moment is fixed."""
    model, fixed, shape = system.model, system.model.fixed_states, system.model.smearing_shape
    if fixed is None:
        return [fermi_level(spectra, model.electrons - 2 * core_states, smearing, shape)] * 2
    pairs = zip(spectra, fixed, strict=True)
    return [
        fermi_level([spectrum], states - core_states, smearing, shape) for spectrum, states in pairs
    ]


def _valence_solvers(
    system: System, starts: Sequence[InitialGuess], cores: int, available: int, envelope: Floats
) -> list[RealSolver]:
    """Each spin's solver, with the electrons shared out by the initial guess's eigenvalues."""
    fermis = fermi_levels(system, [start.eigenvalues for start in starts], cores, GUESS_SMEARING)
    # A free moment needs nothing of either spin, unless the atomic orbitals cannot hold an anion.
    half = system.model.electrons / 2
    least = system.model.fixed_states or [half if half - cores > available else cores] * 2
    triples = zip(starts, fermis, least, strict=True)
    return [start.solver(fermi, states - cores, envelope) for start, fermi, states in triples]


def initial_state(
    system: System, method: Method, stopwatch: Stopwatch, earlier: Resumption | None = None
) -> State:
    """The initial guess from the atoms, except for what an `earlier` state gives."""
    if earlier and earlier.before:
        return _continued(system, method, stopwatch, earlier)
    model, integrator, saved = system.model, system.integrator, earlier.saved if earlier else None
    if saved is not None and SOLVERS[saved[0][-1].kind].has_kpoints != model.has_kpoints:
        saved = None
    bands = guess.slices_of_sizes(model, [s.orbitals.count for s in saved[0][:-1]] if saved else [])
    if not (saved and len(bands) == len(saved[0])):  # other pseudopotentials may have other shells
        bands, saved = guess.slices(model, method.tuning.slices), None
    parts = [guess.slice_density(model, integrator, spectral_slice) for spectral_slice in bands]
    rho = earlier.density if earlier else guess.atomic_density(model, integrator, parts, bands[-1])
    densities = system.densities(rho, *((earlier.onsite, earlier.tau) if earlier else ()))
    residual, envelope = (
        earlier.residual if earlier else 1.0,
        (parts[-1] ** ENVELOPE_POWER).astype(np.float32),
    )
    potential = system.potential(densities, FIRST_POISSON_TOLERANCE)[1]
    spins = [system.hamiltonian(potential, spin) for spin in range(model.n_spins)]
    if model.has_kpoints:
        kept = [spin[0].orbitals for spin in saved or ()]
        like: Floats = envelope.astype(method.dtype)
        found = kpoint_solvers.solvers(
            model, spins, like, kept, stopwatch, method.truncation_tolerance
        )
        return State(
            system.space,
            densities,
            [Channel(bands, [], each) for each in found],
            envelope,
            residual,
        )

    # Cores and bounds barely differ between spins, so the mean potential serves both.
    mean = system.hamiltonian(potential.mapped(lambda part: part.mean(axis=0)[None]), 0)
    cores: list[list[RealSolver]] = [[] for _ in spins]
    for index, spectral_slice in enumerate(bands):
        stiffness = Stiffness.of(mean, parts[index] if method.damped else None)
        setting = _setting(model, method, spectral_slice, stiffness, stopwatch)
        new: Sequence[RealSolver]
        if saved is not None:
            new = [resumed(system, method, spin[index], setting) for spin in saved]
        elif spectral_slice is not bands[-1]:
            basis = guess.atomic_orbitals(model, integrator, spectral_slice, method.dtype)
            copies = (basis.on(basis.pattern()) for _ in spins)
            new = [ProjectionSolver(copy, setting, {"filled": True}) for copy in copies]
        else:
            lifts = tuple(part for part in mean.separable if part.deflates)
            spins = [replace(each, separable=each.separable + lifts) for each in spins]
            starts, available = fresh(system, method, spectral_slice, spins, setting)
            count = sum(solver.count for solver in cores[0])
            new = _valence_solvers(system, starts, count, available, envelope)
        if spectral_slice is not bands[-1]:
            cores = [[*spin, solver] for spin, solver in zip(cores, new, strict=True)]
            mean = lifted(mean, spectral_slice, new[0].orbitals)
    relaxing = saved is not None and saved[0][-1].data.get("relaxing", False)
    channels = [Channel(bands, *pair) for pair in zip(cores, new, strict=True)]
    return State(system.space, densities, channels, envelope, residual, relaxing, stiffness)


def _continued(system: System, method: Method, stopwatch: Stopwatch, earlier: Resumption) -> State:
    """The earlier state, for one slice and atoms that moved too little to change its bounds."""
    before, bands = earlier.before, guess.slices_of_sizes(system.model, [])
    assert before is not None
    assert before.stiffness is not None
    setting = _setting(system.model, method, bands[-1], before.stiffness, stopwatch)
    solvers = [resumed(system, method, saved, setting) for (saved,) in earlier.saved or ()]
    densities = system.densities(earlier.density, earlier.onsite)
    channels = [Channel(bands, [], solver) for solver in solvers]
    return replace(
        before,
        space=system.space,
        densities=densities,
        channels=channels,
        residual=earlier.residual,
    )


def _setting(
    model: Model,
    method: Method,
    spectral_slice: guess.SpectralSlice,
    stiffness: Stiffness,
    stopwatch: Stopwatch,
) -> Setting:
    is_core = spectral_slice.high < np.inf
    return Setting(
        stiffness=stiffness,
        smearing=model.smearing,
        truncation=CORE_TRUNCATION if is_core else method.truncation,
        # There are two electrons in a state.
        truncation_tolerance=np.inf if is_core else method.truncation_tolerance / 2,
        sites=None if is_core else guess.sites(model, spectral_slice),
        stopwatch=stopwatch,
        integer_occupations=all(n % 1 == 0 for n in model.fixed_states or [model.electrons]),
        tails=1.0 if is_core or method.is_dense else LocalBasis.of(model, spectral_slice).tails,
        stray_charge=method.stray_charge,
        tuning=method.tuning,
    )
