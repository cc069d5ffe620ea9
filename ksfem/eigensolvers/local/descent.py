"""One preconditioned descent step on the free energy, for support functions on fixed supports.

    ∂F/∂Φ ∝ H Φ K - B Φ Q,    K = Σ f c cᵀ,    Q = Σ f ε c cᵀ

The Hessian is about (H - ε) ⊗ K. So each group's gradient is preconditioned from the left with the
filter's polynomial for (H - ε)⁻¹, within its support, and from the right with the inverse of its
own block of K. The step adds momentum, which needs one more copy of Φ and, unlike a line search,
bears a changing potential.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ksfem.basis.exchange import summed
from ksfem.eigensolvers.eigenvalues import Fermi
from ksfem.eigensolvers.filter import PROJECTOR_TRUNCATION, Stiffness, Window, recur
from ksfem.eigensolvers.local.regions import Confined, SupportSweeps
from ksfem.eigensolvers.local.spectrum import Eigenpairs
from ksfem.eigensolvers.local.split import ProjectedPencil
from ksfem.linalg.matrix import WIDTH, Matrix, group_count, in_groups, owners
from ksfem.linalg.operator import Step
from ksfem.linalg.orbitals import Orbitals, Pattern
from ksfem.linalg.patch import Patch, Workspace
from ksfem.linalg.products import set_combination
from ksfem.settings import SupportTuning
from ksfem.util.arrays import Floats, Integers


def _diagonal_blocks(matrix: Matrix, groups: Integers) -> Floats:
    """The diagonal blocks of these groups, which this rank must own."""
    return matrix.on(groups * (group_count(matrix.shape[0]) + 1))


def _scaled(least: float, overlap: Matrix, *kernels: Matrix) -> list[Matrix]:
    """K and Q, each group's columns times (K + least S⁻¹)⁻¹ of that group alone."""
    comm, scales = overlap.comm, np.zeros((group_count(overlap.shape[0]), WIDTH, WIDTH))
    own = np.flatnonzero(owners(len(scales), comm) == comm.rank)
    floor = least * np.linalg.pinv(_diagonal_blocks(overlap, own), hermitian=True)
    scales[own] = np.linalg.pinv(_diagonal_blocks(kernels[0], own) + floor, hermitian=True)
    scales = summed(comm, scales)
    return [replace(matrix, data=matrix.data @ scales[matrix.columns]) for matrix in kernels]


def _mean_energies(kernel: Matrix, weighted: Matrix, level: float) -> Floats:
    """For each function, the mean energy of its group's electrons; `level` if it has none."""
    held, energy = (in_groups(matrix.diagonal()).sum(axis=1) for matrix in (kernel, weighted))
    means = np.minimum((energy + 1e-6 * level) / (held + 1e-6), level)
    return np.repeat(means, WIDTH)[: kernel.shape[0]]


class SupportDescent:
    """Moves `orbitals` in place. Every method is collective."""

    def __init__(self, orbitals: Orbitals, stiffness: Stiffness, tuning: SupportTuning) -> None:
        self.orbitals, self.stiffness, self._tuning = orbitals, stiffness, tuning
        self.supports = SupportSweeps(orbitals.space, orbitals.pattern())
        self.supports.confine(orbitals)
        self._velocity: Orbitals | None = None
        self._run, self._length, self._slope = 0, tuning.length, np.inf

    def widen(self, pattern: Pattern) -> None:
        """Go on with supports that hold the present ones."""
        self.supports = SupportSweeps(self.orbitals.space, pattern)
        self.orbitals = self.orbitals.on(pattern)
        self._velocity, self._slope = self._velocity and self._velocity.on(pattern), np.inf

    def brake(self, steps: int = 0) -> None:
        """Limit the momentum to what this many steps build up."""
        self._run = min(self._run, steps)

    def rest(self) -> None:
        """Free the memory that only steps need."""
        self._velocity, self._run = None, 0
        self.supports.release()

    def step(self, projected: ProjectedPencil, spectrum: Eigenpairs, fermi: Fermi) -> None:
        """One step, from a state that was solved for the present functions."""
        orbitals, tuning = self.orbitals, self._tuning
        if self._velocity is None:
            self._velocity = Orbitals.zeros(
                orbitals.space, orbitals.count, orbitals.pattern(), orbitals.data.dtype
            )
        momentum = min(self._run / (self._run + tuning.momentum_steps), tuning.most_momentum)
        self._velocity.data[:] *= momentum
        kernels = spectrum.matrix(fermi), spectrum.matrix(lambda e: e * fermi(e))
        level = max(fermi.level - 2 * fermi.smearing, float(spectrum.energies[0]))
        shifts = _mean_energies(*kernels, level)
        edge, lowest = level + tuning.edge, spectrum.energies[0]
        window = self.stiffness.window(shifts, edge, tuning.reach, tuning.strength, lowest)
        slope = 0.0
        for patch, downhill, change, factors in self._directions(
            projected, window, *_scaled(tuning.least_occupation, projected.overlap, *kernels)
        ):
            for factor, rows in zip(factors[:, 0], patch.own_rows(), strict=True):
                slope += factor * np.vdot(downhill[rows], change[rows])
            patch.store(change, self._velocity, self._length * (1 + momentum) * factors, add=True)
        slope = orbitals.space.comm.allreduce(slope)
        orbitals.data[:] += self._velocity.data
        if self._run >= tuning.settling_steps and slope > tuning.stalled * self._slope:
            self._length = max(tuning.shortening * self._length, tuning.length / 3)
        self._run, self._slope = self._run + 1, slope

    def _directions(
        self,
        projected: ProjectedPencil,
        window: Window,
        kernel: Matrix,
        weighted: Matrix,
    ) -> Iterator[tuple[Patch, Floats, Floats, Floats]]:
        """Patch by patch: minus the damped gradient, its preconditioned form, and its factors."""
        orbitals, damping = self.orbitals, self.stiffness.damping
        fused, couplings = (
            projected.hamiltonian.fused,
            projected.separable_gradient(kernel, weighted),
        )
        whole = projected.hamiltonian if damping is None else projected.hamiltonian.damped(damping)
        local, workspace = whole.local, Workspace(orbitals.data.dtype)
        inner = replace(whole, truncation=PROJECTOR_TRUNCATION)
        for part in self.supports.parts:
            mixed, rest = self.supports.scratch(orbitals, part.closure, part.elements)
            set_combination(mixed, orbitals, kernel)
            set_combination(rest, orbitals, weighted)
            if fused is not None and couplings is not None:
                fused.functions.add_combination(rest, couplings)
            for sweep in part.sweeps:
                patch = sweep.patch
                x, downhill, y = workspace.zeros(patch, 3)
                patch.load(rest, downhill, damping)
                local.accumulate(patch, patch.load(mixed, x), downhill, Step(-1.0))
                downhill[sweep.boundary] = 0
                x[:], y[:] = 0, downhill
                change, factors = recur(Confined(inner, sweep), patch, window, [x, y], downhill)
                yield patch, downhill, change, -factors / window.on(patch)[2]
