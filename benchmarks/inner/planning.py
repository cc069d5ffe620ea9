"""What ksfem's planner aims at and chooses."""

from dataclasses import dataclass

import numpy as np
from ase.units import Bohr

import ksfem
from ksfem.planning import kgrid, sizing


@dataclass(frozen=True)
class Target:
    """Of one `--accuracy`: in Ha per atom, and Ha/bohr."""

    pseudo: float
    all_electron: float
    force: float
    scf_threshold: float


def target(accuracy):
    level = sizing.LEVELS[accuracy]
    energy = level.accuracy
    return Target(
        energy.pseudo_target, energy.all_electron_target, level.force, energy.energy_change
    )


def planned(atoms, **options):
    """The problem of a dry run."""
    return ksfem.ground_state(atoms, quiet=True, **options | {"dry_run": True}).problem


def initial_grid(atoms, metal, **options):
    """The k-point grid that a run starts with, for a cell of the lattice's shortest vectors."""
    problem = planned(atoms, **options)
    cell, counts = problem.model.cell, kgrid.default_grid(problem.model, problem.options, metal)
    # The mesh may have the same vectors in another order.
    lengths = np.where(cell.periodic, np.linalg.norm(cell.vectors, axis=1) * Bohr, np.inf)
    axes = np.abs(lengths - atoms.cell.lengths()[:, None]).argmin(axis=1)
    return tuple(np.where(atoms.pbc, np.take(counts, axes), 1).tolist())
