"""Checks that a trajectory conserves its energy. In ASE's units."""

import numpy as np
from ase.units import Hartree, fs

from ksfem.planning.accuracy import LEVELS
from ksfem.result import Result
from ksfem.util.arrays import Floats

# Of the highest kinetic energy so far. A Verlet step changes the energy by up to (ω dt)³/4 of it:
# 1.5% for H2 at 0.5 fs, and this share at six steps in a period.
JUMP_SHARE = 0.25
NOISE = 5e-3  # eV per atom: a smaller jump may be the mesh's egg-box effect, or the SCF's error
LONGEST_MOVE = 0.5  # angstrom in one step, across which no force is constant


def energy_jump(change: float, mesh_change: float, kinetic: float, result: Result) -> str | None:
    """The cause and the remedy, if a step's `change` of the conserved energy is too large.

    The `mesh_change` has been put down to a new mesh, and `kinetic` is the highest so far.
    """
    count = len(result.problem.atoms)
    noise = max(NOISE * count, 2 * (result.truncation_error or 0.0) * Hartree)
    tolerance = max(JUMP_SHARE * kinetic, noise)
    target = count * LEVELS[result.problem.options.accuracy].pseudo_target
    two_meshes = 2 * max(target, result.mesh_error or 0.0) * Hartree
    if abs(change) <= tolerance and abs(mesh_change) <= tolerance + two_meshes:
        return None
    return (
        f"the conserved energy jumped by {change + mesh_change:+.3g} eV in one step, where "
        f"{tolerance:.3g} eV is tolerated. Either the step is too long for the fastest atoms: "
        "lower --timestep. Or the electrons have changed their state: raise --temperature."
    )


def overlong_step(momenta: Floats, forces: Floats, masses: Floats, timestep: float) -> str | None:
    """The cause and the remedy, if the next step of so many fs would throw an atom too far."""
    moves = (momenta + forces * timestep * fs / 2) * timestep * fs / masses[:, None]
    longest = float(np.linalg.norm(moves, axis=1).max())
    if longest <= LONGEST_MOVE:
        return None
    return (
        f"the next step would move an atom by {longest:.3g} angstrom, and the energy is not "
        f"conserved beyond {LONGEST_MOVE:g}. Lower --timestep."
    )
