"""The output density with its occupations relaxed: what the SCF cycle mixes once it has stalled.

A state at the Fermi level fills or empties within a few kT, so the output is a steep and curved
function of the input, which no linear mixer can follow. Here the free energy is minimised over the
active states' density matrix γ, with the orbitals held. What is left for the mixer is the mild
response of the orbitals' shapes, and it is never led up to a saddle point of the occupations.

Each step minimises a model that has the exact entropy, and a kernel K = δV/δρ of low rank. Its
Coulomb part grows by one Poisson solve in each direction that a solution takes. The rest, mostly
exchange and so negative, comes from the differences between steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ksfem.operators.fields import Densities
from ksfem.scf.active import ActiveSpace, Filling
from ksfem.scf.surface import Surface
from ksfem.util.arrays import Floats

MOST_STEPS = 5  # each costs a potential
MOST_SOLVES = 20  # of Poisson's equation, in one step
# Of the resolution. Steps that gain less only drift along flat valleys, such as the turning of an
# open shell, and what they change in the density would be noise to the mixer.
LEAST_GAIN = 0.3
SCREENING_TOLERANCE = 0.05  # of the charge that the first step leaves, in the Coulomb norm
UNEXPLORED = 0.1  # the Coulomb energy of a step that the model may miss, over what the step gains
LEAST_PIVOT = 0.05  # an old step with less of its curvature outside the newer ones is dropped
SWEEPS = 3  # over the kernel's negative part, which is linearised
NEWTON_STEPS = 60
LONGEST_SHIFT = 0.1  # Ha, of an eigenvalue in a Newton step: across a gap nothing else limits it
ROUNDING = 1e-13  # Ha
# Ha per electron²: this penalty holds the count, and its multiplier is the Fermi level.
COUNT_STIFFNESS = 1e6


def minimum_density(surface: Surface, density: Densities, resolution: float) -> Densities:
    """The output of least free energy, to within `resolution`, for this input. Collective."""
    active, system, coulomb = surface.active, surface.system, _Coulomb(surface)
    # Exchange is first taken at the input, since the output may have whole electrons astray.
    point = surface.at(coulomb.screening(system.charge(surface.output - density).sum(axis=0)))
    field = active.projected(point.potential)
    secants: list[tuple[Floats, Floats]] = []
    for _ in range(MOST_STEPS):
        step = coulomb.step(point.filling, field, _secant_kernel(secants))
        if abs(step.gain) * system.model.degeneracy < LEAST_GAIN * resolution:
            return surface.density(step.filling)
        trial = surface.at(step.filling)
        new_field = active.projected(trial.potential)
        change = trial.filling.matrix - point.filling.matrix
        secants.append((change, new_field - field - step.image))
        if trial.energy < point.energy:
            point, field = trial, new_field
    return point.density


@dataclass(frozen=True, eq=False)
class _Step:
    filling: Filling  # where it ends
    image: Floats  # the Coulomb kernel times the change of γ
    gain: float  # as the model predicts it
    unexplored: float  # twice the Coulomb energy that the model knew nothing of


@dataclass(frozen=True, eq=False)
class _Kernel:
    """Σ sign × row rowᵀ."""

    rows: list[Floats]
    signs: list[float]

    def curvature(self, step: Floats) -> float:
        """step·K step."""
        return float(np.dot(self.signs, [(row @ step) ** 2 for row in self.rows]))

    def parts(self, size: int) -> tuple[Floats, Floats]:
        """P and N of PᵀP - NᵀN, with nothing left to cancel between them."""
        basis, triangle = np.linalg.qr(np.reshape(self.rows, (-1, size)).T)
        values, vectors = np.linalg.eigh((triangle * self.signs) @ triangle.T)
        rows = (basis @ (vectors * np.sqrt(np.abs(values)))).T
        return rows[values > 0], rows[values < 0]


def _secant_kernel(secants: list[tuple[Floats, Floats]]) -> _Kernel:
    """The kernel of least rank that takes each step to its image; the newest come first."""
    kernel = _Kernel([], [])
    for step, image in reversed(secants):
        pairs = zip(kernel.rows, kernel.signs, strict=True)
        new = image - sum(sign * (row @ step) * row for row, sign in pairs)
        pivot, curvature = float(new @ step), float(image @ step)
        if pivot * curvature > LEAST_PIVOT * curvature**2:
            kernel.rows.append(new / np.sqrt(abs(pivot)))
            kernel.signs.append(np.sign(pivot))
    return kernel


class _Coulomb:
    """The Coulomb kernel YᵀY, exact on the directions explored so far. Collective."""

    def __init__(self, surface: Surface) -> None:
        self._surface = surface
        self._rows = self._directions = np.zeros((0, len(surface.active.hamiltonian)))

    def screening(self, charge: Floats) -> Filling:
        """The occupations in the field of this residual charge, and of their own change."""
        active, system = self._surface.active, self._surface.system
        potential = system.poisson.approximate(charge)
        first = system.space.integrate(charge * potential) / system.model.degeneracy
        base, field = self._surface.filling, active.projected(system.on_charge(potential))
        for step in self._steps(base, field, _Kernel([], [])):
            left = first + (step.filling.matrix - base.matrix) @ (2 * field + step.image)
            if system.space.comm.bcast(step.unexplored <= SCREENING_TOLERANCE**2 * abs(left)):
                break
        return step.filling

    def step(self, base: Filling, field: Floats, rest: _Kernel) -> _Step:
        """To the model's minimum. `field` is the gradient at `base`; `rest` adds to the kernel."""
        for step in self._steps(base, field, rest):
            if step.unexplored <= UNEXPLORED * abs(step.gain):
                break
        return step

    def _steps(self, base: Filling, field: Floats, rest: _Kernel) -> Iterator[_Step]:
        """The minima of ever better models, each of which knows the direction of the last."""
        surface, active, trial = self._surface, self._surface.active, base
        system, comm = surface.system, surface.system.space.comm
        for _ in range(MOST_SOLVES):
            kernel = _Kernel([*self._rows, *rest.rows], [1.0] * len(self._rows) + rest.signs)
            # Rank 0's figures serve all, so that they take the same number of steps.
            trial = comm.bcast(
                None if comm.rank else _model_minimum(surface, base, field, kernel, trial)
            )
            change = trial.matrix - base.matrix
            known = self._rows @ change
            new = change - known @ self._directions
            charge = system.charge(active.density(new)).sum(axis=0)
            image = active.projected(system.on_charge(system.poisson.approximate(charge)))
            gain = active.bands(base) - active.bands(trial) - change @ field
            gain, error = comm.bcast((gain - kernel.curvature(change) / 2, float(new @ image)))
            step = _Step(trial, known @ self._rows + image, gain, error)
            if error > ROUNDING:
                self._rows = np.vstack([self._rows, image / np.sqrt(error)])
                self._directions = np.vstack([self._directions, new / np.sqrt(error)])
            yield step
            if not error > ROUNDING:
                return


def _model_minimum(
    surface: Surface, base: Filling, field: Floats, kernel: _Kernel, trial: Filling
) -> Filling:
    """The minimum of tr γ(ε + field) - TS + ½ (γ - base) K (γ - base), from `trial` on."""
    active = surface.active
    positive, negative = kernel.parts(len(field))
    counters = np.sqrt(COUNT_STIFFNESS) * active.counters
    rows = np.vstack([counters, positive])
    offsets = np.concatenate([counters @ surface.filling.matrix, positive @ base.matrix])
    for _ in range(SWEEPS if len(negative) else 1):
        start = active.hamiltonian + field - (negative @ (trial.matrix - base.matrix)) @ negative
        factors = np.linalg.solve(
            rows @ rows.T + 1e-3 * np.eye(len(rows)), rows @ (trial.hamiltonian - start)
        )
        trial = _convex_minimum(active, start, rows, offsets, factors)
    return trial


def _convex_minimum(
    active: ActiveSpace, start: Floats, rows: Floats, offsets: Floats, factors: Floats
) -> Filling:
    """The minimum of tr γ start - TS + ½ |Yγ - offsets|², which is γ = f(start + cY).

    Newton's method finds the factors c, which maximise Ω(start + cY) - c·offsets - c²/2.
    """
    filling = active.filling(start + factors @ rows)
    for _ in range(NEWTON_STEPS):
        slope, turned = rows @ filling.matrix - offsets - factors, filling.turned(rows)
        step = np.linalg.solve((turned * filling.response) @ turned.T + np.eye(len(rows)), slope)
        if step @ slope < ROUNDING:
            break
        step *= min(1.0, LONGEST_SHIFT / np.abs(step @ rows).max())
        while True:
            trial = active.filling(start + (factors + step) @ rows)
            rise = trial.grand_potential - filling.grand_potential
            rise -= float(step @ (offsets + factors + step / 2))
            if not rise < 0.1 * step @ slope - ROUNDING:  # Armijo's rule
                break
            step /= 3
        factors, filling = factors + step, trial
    return filling
