"""ASE's nudged elastic band and its optimiser, one step at a time. In eV and angstrom."""

import warnings
from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.build import minimize_rotation_and_translation
from ase.geometry import find_mic
from ase.mep.neb import NEB, idpp_interpolate
from ase.optimize import BFGS
from ase.parallel import DummyMPI

from ksfem.errors import InputError
from ksfem.util.arrays import Floats
from ksfem.workflows.optimizer import IonicStep

SPRING = 1.0  # eV/angstrom²
CLIMBING_FORCE = 1.0  # eV/angstrom: below it the path is known well enough for an image to climb
LONGEST_MOVE = 0.15  # angstrom
BEND = 0.05  # angstrom: without it, a path between symmetric ends could not leave their symmetry
LEAST_LENGTH = 0.05  # angstrom


def first_path(start: Atoms, end: Atoms, count: int, is_free: bool) -> Floats:
    """(count + 2, n_atoms, 3): IDPP's positions. An end that `is_free` is turned onto the start."""
    if not np.array_equal(start.numbers, end.numbers):
        raise InputError("the two ends of a path need the same atoms, in the same order.")
    if not np.allclose(start.cell[start.pbc], end.cell[start.pbc], atol=1e-4):
        raise InputError("the two ends of a path need the same cell.")
    end = Atoms(end.numbers, end.positions)
    if is_free and not start.pbc.any() and not start.constraints:
        minimize_rotation_and_translation(start, end)
    moves = find_mic(end.positions - start.positions, start.cell, start.pbc)[0]
    if np.linalg.norm(moves) < LEAST_LENGTH:
        raise InputError("the two ends of the path are the same structure. Give two minima.")
    held = start.copy()
    held.set_positions(start.positions + moves)
    if np.abs(held.positions - start.positions - moves).max() > LEAST_LENGTH:
        raise InputError("the end of the path breaks the constraints of its start. Correct either.")
    bend = BEND * np.random.default_rng(0).normal(size=moves.shape)
    bend *= np.linalg.norm(moves, axis=1, keepdims=True).clip(max=1)
    images = [start.copy() for _ in range(count + 2)]
    for image, share in zip(images, np.linspace(0, 1, count + 2), strict=True):
        image.set_positions(start.positions + share * moves + np.sin(np.pi * share) * bend)
    with warnings.catch_warnings(action="ignore"):  # of ASE's own deprecations
        idpp_interpolate(_band_of(images), traj=None, log=None, mic=bool(start.pbc.any()))
    return np.array([image.positions for image in images])


class Band:
    """Giving it the same steps again rebuilds its optimiser."""

    def __init__(self, atoms: Atoms, count: int) -> None:
        self._band = _band_of([atoms.copy() for _ in range(count + 2)])
        self._optimiser: BFGS | None = None
        self.largest_force = np.inf  # of the last steps, with the springs and the climbing image

    def after(self, steps: Sequence[IonicStep], fmax: float) -> Floats:
        """The next positions of the whole path, from the results of each of its images."""
        for step, image in zip(steps, self._band.images, strict=True):
            step.on(image).calc.results["energy"] = step.free_energy
        if not self._band.climb and self._force() < max(CLIMBING_FORCE, fmax):
            self._band.climb, self._optimiser = True, None
        self.largest_force = self._force()
        self._optimiser = self._optimiser or BFGS(
            self._band, logfile=None, maxstep=LONGEST_MOVE, comm=DummyMPI()
        )
        self._optimiser.step()
        return np.array([image.positions for image in self._band.images])

    def _force(self) -> float:
        return float(np.linalg.norm(self._band.get_forces(), axis=1).max())


def _band_of(images: list[Atoms]) -> NEB:
    return NEB(images, k=SPRING, method="improvedtangent", world=DummyMPI())
