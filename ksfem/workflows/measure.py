"""Read the figures of an iteration, and of a finished run, off the solvers. All collective."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ksfem.output import writer
from ksfem.output.report import timings
from ksfem.planning.discretisation import Discretisation
from ksfem.planning.problem import Problem
from ksfem.properties import hirshfeld
from ksfem.properties.core_states import core_states
from ksfem.properties.stress import virial
from ksfem.result import Result
from ksfem.scf import energies, findings, frontier, nscf, observables
from ksfem.scf.loop import Iteration
from ksfem.scf.start import State
from ksfem.scf.system import System
from ksfem.util.arrays import Floats
from ksfem.util.memory import peak_mb
from ksfem.util.timing import Stopwatch
from ksfem.workflows import advice, closed_gap


def history_entry(
    system: System, state: State, last: Iteration, steps: Mapping[str, float]
) -> dict[str, Any]:
    """One iteration's record: the larger figure of two spins, but the sum of truncation errors."""
    spins = [channel.valence.diagnostics() for channel in state.channels]
    figures = {name: max(spin.get(name, 0.0) for spin in spins) for name in spins[0]}
    slices = [[solver.diagnostics() for solver in channel.solvers] for channel in state.channels]
    errors = [each.get("truncation_error_ha") for spin in slices for each in spin]
    if any(error is not None for error in errors):
        figures["truncation_error_ha"] = system.model.degeneracy * sum(filter(None, errors))
    figures["functions_per_cell"] = max(sum(s["functions_per_cell"] for s in c) for c in slices)
    return {
        "energy_ha": float(last.energy),
        "free_energy_ha": float(last.free_energy),
        "density_residual": float(last.residual),
        "seconds": last.seconds,
        "n_states": max(sum(solver.count for solver in c.solvers) for c in state.channels)
        + system.model.core_electrons // 2,
        **figures,
        "notes": [event.text for event in last.events],
        "steps_s": dict(steps),
    }


def stress_of(
    problem: Problem, system: System, state: State, last: Iteration, forces: Floats
) -> Floats:
    """The stress in the user's frame, from `forces` in that frame."""
    return problem.user_stress(virial(system, state, last, problem.mesh_vectors(forces)))


def _rectangular(bands: list[list[list[float]]]) -> Floats:
    """The bands as one array, cut to the number that both spins hold."""
    count = min(len(spin[0]) for spin in bands)
    return np.array([np.array(spin)[:, :count] for spin in bands])


def _spectrum(problem: Problem, system: System, state: State, last: Iteration) -> dict[str, Any]:
    """The eigenvalues and what goes with them, from the spheres' cores to the empty bands."""
    cores, full = core_states(system, last.densities), float(system.model.degeneracy)
    wanted = _wanted_bands(problem, system, state, last)
    if wanted and not system.model.has_kpoints:
        nscf.converge_states(system, state, last, wanted)
    bands = observables.bands(system, state)
    eigenvalues, occupations = (
        observables.eigenvalues(state),
        observables.occupations(system, state, last),
    )
    bounds = observables.upper_bounds_from(system, state, last)
    if wanted and system.model.kpoints and system.model.has_kpoints:
        found = nscf.at_points(system, state, last, system.model.kpoints.points, wanted)
        bands, eigenvalues = found.tolist(), found[:, 0].tolist()
        pairs = zip(last.fermis, found[:, 0], strict=True)
        occupations = [(full * fermi(spin)).tolist() for fermi, spin in pairs]
    parts: dict[str, tuple[Any, Any]] = {
        "eigenvalues": ([[each.shell.energy for each in spin] for spin in cores], eigenvalues),
        "occupations": ([[full] * len(spin) for spin in cores], occupations),
        "upper_bounds_from": (map(len, cores), [wanted] * len(cores) if wanted else bounds),
    }
    return {"bands": bands and _rectangular(bands)} | {
        name: above and [a + b for a, b in zip(below, above, strict=True)]
        for name, (below, above) in parts.items()
    }


def _wanted_bands(problem: Problem, system: System, state: State, last: Iteration) -> int:
    """How many of the solvers' bands must be converged; zero unless an option asks for more."""
    options = problem.options
    if not (last.converged and (options.empty_bands or options.nbands)):
        return 0
    held = max(observables.upper_bounds_from(system, state, last) or [1]) - 1
    in_all = (options.nbands or 0) - system.model.core_electrons // 2
    return max(held + (options.empty_bands or 1), in_all)


def _work_functions(problem: Problem, vacuum: Floats, last: Iteration) -> Floats:
    """Those of a slab's lower and upper face, along the user's non-periodic vector or axis."""
    axis = int(np.flatnonzero(~problem.atoms.pbc)[0])
    vector = problem.atoms.cell.array[axis]
    upwards = problem.box_axes[axis] @ (vector if vector.any() else np.eye(3)[axis]) >= 0
    return vacuum[:: 1 if upwards else -1] - max(fermi.level for fermi in last.fermis)


def result(
    problem: Problem,
    grid: Discretisation,
    system: System,
    state: State,
    last: Iteration,
    history: list[dict[str, Any]],
    stopwatch: Stopwatch,
    setup_seconds: float,
    log: Sequence[str],
) -> Result:
    """The observables, turned back into the user's frame. Forces need a converged state."""
    forces, stress, final = None, None, history[-1]
    if problem.options.forces and last.converged:
        with stopwatch("forces"):
            forces = problem.user_vectors(observables.forces(system, state, last))
    if problem.options.stress and forces is not None:
        with stopwatch("stress"):
            stress = stress_of(problem, system, state, last, forces)
    with stopwatch("eigenvalues"):
        spectrum = _spectrum(problem, system, state, last)
    vacuum = observables.vacuum_levels(system, last)
    charges = moments = None
    if problem.options.charges:
        with stopwatch("charges"):
            charges, moments = hirshfeld.charges_and_moments(system, last)
    dipole = problem.user_dipole(observables.dipole(system, last))
    homo, lumo = frontier.homo_lumo(system, state, last)
    remedy = closed_gap.advice(problem, state, last, len(history))
    found = findings.warnings(system, state, last) + closed_gap.findings(problem, state, last)
    return Result(
        energy=final["energy_ha"],
        free_energy=final["free_energy_ha"],
        converged=bool(last.converged),
        advice=None if last.converged else remedy or advice.on_convergence(problem, last, history),
        solver=problem.method.solver,
        eigensolver=state.channels[0].valence.name,
        n_dofs=system.space.n_global,
        n_states=max(final["n_states"], *map(len, spectrum["eigenvalues"] or [[]])),
        fermi_levels=[float(fermi.level) for fermi in last.fermis],
        magnetization=observables.magnetization(system, last),
        s_squared=observables.s_squared(system, state, last) if last.converged else None,
        dipole=dipole,
        functions_per_cell=final["functions_per_cell"],
        overlap_condition=final.get("overlap_condition"),
        truncation_error=final.get("truncation_error_ha"),
        peak_memory_mb=peak_mb(problem.comm),
        homo=homo,
        lumo=lumo,
        warnings=problem.warnings + found,
        energies=energies.by_term(system, state, last),
        **spectrum,
        forces=forces,
        charges=charges,
        moments=moments,
        stress=stress,
        work_functions=None if vacuum is None else _work_functions(problem, vacuum, last),
        timings=timings(stopwatch.total, setup_seconds, history),
        steps=dict(stopwatch.seconds),
        history=history,
        log=log,
        problem=problem,
        grid=grid,
        system=system,
        last=last,
        _state=state,
        _writer=writer,
    )
