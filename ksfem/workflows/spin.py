"""The choices of spin, symmetry and occupations that the user has left to the run. Collective."""

from dataclasses import replace
from typing import Any

import numpy as np
from ase.units import Hartree

from ksfem.crystal.cell import pairs
from ksfem.eigensolvers.solver import is_metallic
from ksfem.errors import InputError
from ksfem.output import report
from ksfem.planning.discretisation import Discretisation
from ksfem.planning.kgrid import looks_metallic
from ksfem.planning.pose import with_choices
from ksfem.planning.problem import Problem
from ksfem.properties import hirshfeld
from ksfem.result import Result
from ksfem.scf import findings, guess, polarisation
from ksfem.scf.start import Resumption
from ksfem.scf.system import System
from ksfem.terms.paw import PAW
from ksfem.util.arrays import Floats
from ksfem.workflows.cycles import Cycles, after, from_densities
from ksfem.workflows.transfer import FIRST_RESIDUAL, free_atoms

COLD = 10.0  # K, at which the level shift keeps integer occupations
RESOLVED = 0.1  # of the target accuracy: a smaller gain does not tell two states apart
MAGNETIC_ATOM = 0.3  # of the largest share of the magnetization
COUPLING_RANGE, COUPLING_DECAY = 12.0, 1.0  # bohr, of the exchange between two moments
MOST_ORDERED = 2000  # magnetic atoms: their couplings are a dense matrix


def with_spin(job: Cycles, restricted: Result, grid: Discretisation) -> Result:
    """The lowest of the restricted state and those with parallel and with opposed moments.

    The last two are computed only if Stoner's criterion says that they may be lower.
    """
    problem = restricted.problem
    model, comm = problem.model, problem.comm
    if problem.options.spin is not None:
        return restricted
    is_metal = looks_metallic(model)
    parts = restricted.system, restricted.state, restricted.last, restricted.gap
    found = polarisation.estimate(*parts, is_metal)
    if found is None:
        return restricted
    spectrum, fermi = restricted.state.channels[0].valence.eigenvalues, restricted.last.fermis[0]
    is_odd = model.electrons % 2 == 1 and not is_metal and not is_metallic([spectrum], fermi)
    gain = found.gain
    if restricted.gap is None and (is_odd or polarisation.has_local_moments(model)):
        gain = max(gain, 2 * problem.target)
    least = problem.target if restricted.gap is None or problem.refuted_gain else 0.0
    if comm.bcast(gain <= problem.refuted_gain + least):
        return restricted

    def is_lower(trial: Result, best: Result) -> bool:
        lower = trial.free_energy < best.free_energy - RESOLVED * _least_gain(problem)
        return bool(comm.bcast(lower and trial.converged) or not best.converged)

    best = last = _trial(job, restricted, grid, None, "Spin may lower the energy")
    if not (is_odd or not best.converged or is_lower(best, restricted)):
        best = restricted
    if best is restricted or len(model.symbols) <= findings.SMALL_SYSTEM:
        moments = _antiparallel_moments(restricted.system, found.magnetization)
        if moments is not None:
            last = _trial(job, restricted, grid, moments, "Opposed moments may be lower")
            best = last if last.converged and is_lower(last, best) else best
    if best is restricted:
        job.progress.say("Spin does not lower the energy, so the restricted state stands.")
        return job.return_to(replace(best, problem=replace(problem, refuted_gain=gain)))
    if best.converged:
        drop = (restricted.free_energy - best.free_energy) * Hartree
        order = "opposed moments" if best.problem.model.moments is not None else "spin"
        job.progress.say(f"The state with {order} is taken: it is {drop:.3f} eV lower.")
    return after(restricted, best if best is last else job.return_to(best))


def _least_gain(problem: Problem) -> float:
    """The energy gain that matters: a few magnetic atoms gain no more in a large system."""
    return problem.target * min(1.0, findings.SMALL_SYSTEM / len(problem.atoms))


def _trial(
    job: Cycles, restricted: Result, grid: Discretisation, moments: Floats | None, reason: str
) -> Result:
    """An SCF cycle with spin, from the restricted density and these moments, or else Hund's."""
    problem = with_choices(restricted.problem, moments, spin=True)
    if shortage := job.shortage(problem):
        raise InputError(
            f"spin may lower the energy, but with it {shortage} --no-spin --restart gives the "
            "restricted state."
        )
    job.progress.say(f"{reason}: trying that. --no-spin keeps the restricted state.")
    total = restricted.state.density[0]

    def resume(system: System) -> Resumption:
        up, down = free_atoms(system.model, system.integrator)
        difference = np.clip(up - down, -np.abs(total), np.abs(total))
        onsite = {}
        if system.paw:
            own, initial = restricted.state.densities.onsite[PAW], system.paw.onsite.initial
            onsite[PAW] = own / 2 + initial - initial.mean(axis=0)
        density = np.array([total + difference, total - difference]) / 2
        return Resumption(density, None, FIRST_RESIDUAL, onsite=onsite)

    return job.cycle(problem, grid, resume)


def _antiparallel_moments(system: System, magnetization: Floats) -> Floats | None:
    """Moments that oppose those of their nearest magnetic neighbours, as far as they all can."""
    model = system.model
    shares = hirshfeld.populations(system.model, system.integrator, magnetization[None])[0]
    atoms = np.flatnonzero(shares > MAGNETIC_ATOM * shares.max())
    if not 2 <= len(atoms) <= MOST_ORDERED:
        return None
    first, second, apart = pairs(model.positions[atoms], COUPLING_RANGE, model.cell)
    couplings = np.zeros((len(atoms),) * 2)
    np.add.at(couplings, (first, second), np.exp(-np.linalg.norm(apart, axis=1) / COUPLING_DECAY))
    wave = np.linalg.eigh(couplings + couplings.T)[1][:, 0]
    signs = np.zeros(len(model.symbols))
    signs[atoms] = np.where(wave * wave[np.abs(wave).argmax()] > -1e-9, 1.0, -1.0)
    moments = signs * guess.hund_moments(model)
    return system.space.comm.bcast(moments if signs.min() < 0 else None)


def with_broken_symmetry(job: Cycles, symmetric: Result, grid: Discretisation) -> Result:
    """Follow an instability that breaks the symmetry, on all k-points; return the lower state."""
    densities = symmetric.state.broken_symmetry
    assert densities is not None
    problem = with_choices(symmetric.problem, symmetry=False)
    if shortage := job.shortage(problem):
        message = f"a state with less symmetry may be lower, but with its k-points {shortage}"
        return replace(symmetric, warnings=(*symmetric.warnings, message))
    job.progress.say(
        f"This may be a saddle point: going on without symmetry. {report.kpoint_line(problem)}"
    )
    trial = job.cycle(problem, grid, from_densities(densities))
    drop = symmetric.free_energy - trial.free_energy
    if problem.comm.bcast(trial.converged and drop > RESOLVED * _least_gain(problem)):
        job.progress.say(
            f"The state with less symmetry is taken: it is {drop * Hartree:.3f} eV lower."
        )
        return after(symmetric, trial)
    job.progress.say("No lower state is found, so the symmetric one stands.")
    return job.return_to(symmetric)


def with_integer_occupations(job: Cycles, warm: Result, grid: Discretisation) -> Result:
    """Go on to integer occupations if smearing mixes the states of a small open shell."""
    problem = warm.problem
    options, solver = problem.options, problem.options.solver
    is_free = not options.has_smearing and options.spin is not False
    if not (is_free and warm.converged and (solver == "auto" or problem.method.is_dense)):
        return warm
    if not problem.comm.bcast(findings.has_shared_shell(warm.system, warm.state, warm.last)):
        return warm
    choices: dict[str, Any] = {} if problem.model.spin else {"spin": True}
    choices |= {"solver": "chfsi"} if solver == "auto" else {}
    cold = with_choices(problem, temperature=COLD, **choices)
    job.progress.say(
        "An open shell shares its electrons, so the run goes on to integer occupations. "
        "--temperature keeps the smearing."
    )
    spins = cold.model.n_spins // problem.model.n_spins
    densities = warm.state.densities.mapped(lambda part: np.repeat(part, spins, axis=0) / spins)
    saved = None
    if problem.method.is_dense:
        saved = [
            [replace(s, orbitals=s.orbitals.on(s.orbitals.pattern())) for s in spin]
            for spin in warm.state.saved() * spins
        ]
    result = job.cycle(cold, grid, from_densities(densities, saved))
    if result.converged:
        return after(warm, result)
    job.progress.say("No state with integer occupations is found, so the smeared one stands.")
    given = options.set_by("run", temperature=options.kelvin)
    return job.return_to(replace(warm, problem=replace(problem, options=given)))
