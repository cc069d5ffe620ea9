"""Stability analysis: whether an SCF solution is a minimum, and the way down if it is not.

A mixer finds where the gradient vanishes, saddle points included. In the active states' density
matrix the Hessian is χ⁻¹ + K, with χ their bare response and K = δV/δρ. So the state is unstable
if χ^½ K χ^½ has an eigenvalue below -1 (Stoner's criterion). Lanczos's method finds the lowest,
and the free energy along that mode decides. K is a difference of two potentials, so every term of
the model has its say.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ksfem.eigensolvers.eigenvalues import Fermi, fermi_level
from ksfem.operators.fields import Densities, Potential
from ksfem.scf.active import ActiveSpace, Filling
from ksfem.scf.surface import Point, Surface, terms
from ksfem.scf.system import System
from ksfem.util.arrays import Floats
from ksfem.util.krylov import RitzPairs, lanczos
from ksfem.util.parallel import broadcast

# Ha. Exchange between two orbitals, which must outweigh their gap, is less even in stretched F2.
STABLE_GAP = 0.16
LEAST_STEPS, MOST_STEPS = 4, 12  # of Lanczos's method
RITZ_TOLERANCE = 0.1
# States outside the active ones add to the response, so an eigenvalue this near to -1, from above
# or from below, is computed again with them.
MARGINAL, CERTAIN = 0.4, 0.5
PROBE = 0.01  # the norm of the change in γ whose potential gives K
LENGTHS = (0.15, 0.3, 0.6, 1.2, 2.4, 4.8)  # the same norm, to first order, along the way down


@dataclass(frozen=True, eq=False)
class _Mode:
    eigenvalue: float
    shift: Floats  # of the active Hamiltonian, which changes γ by a matrix of norm one
    change: Floats  # that matrix


def descent(
    system: System,
    active: ActiveSpace,
    hamiltonians: list[Any],
    fermis: list[Fermi],
    output: Densities,
    widen: bool,
) -> tuple[Densities, float]:
    """The lowest density along an unstable mode of the output, and what it gains. Collective."""
    if active.filling(active.hamiltonian).response.max() < 1 / STABLE_GAP:
        return output, 0.0
    surface = Surface(system, active, output, terms(system, output)[1])
    mode = _lowest_mode(surface)
    if widen and -1 - CERTAIN < mode.eigenvalue < -1 + MARGINAL:
        potential = _kernel(surface, mode.change)
        parts = zip(active.spins, potential.local, hamiltonians, fermis, strict=True)
        spins = [states.widened(local, h, fermi) for states, local, h, fermi in parts]
        surface = replace(surface, active=replace(active, spins=spins))
        mode = _lowest_mode(surface, potential)
    if mode.eigenvalue > -1:
        return output, 0.0
    saddle = surface.at(surface.filling)
    best = min(
        (_line_search(surface, saddle, s * mode.shift) for s in (1, -1)), key=lambda p: p.energy
    )
    return best.density, system.model.degeneracy * (saddle.energy - best.energy)


def _kernel(surface: Surface, change: Floats) -> Potential:
    """δV, for a change of γ, to first order."""
    step = PROBE / float(np.linalg.norm(change))
    moved = surface.output + surface.active.density(step * change)
    return 1 / step * (terms(surface.system, moved)[1] - surface.potential)


def _lowest_mode(surface: Surface, potential: Potential | None = None) -> _Mode:
    """The Hessian's lowest mode, by Lanczos from the response to `potential`, or from noise."""
    active, comm = surface.active, surface.system.space.comm
    roots = np.sqrt(surface.filling.response)
    if potential is None:
        noise = np.random.default_rng(0).normal(size=len(roots))
        vector = roots**3 * active.packing.packed(
            [b + b.swapaxes(1, 2) for b in active.packing.blocks(noise)]
        )
    else:
        vector = roots * active.projected(potential)
    # The electrons' count is held by keeping clear of the modes that change it.
    counts = [row / np.linalg.norm(row) for row in roots * active.counters if row @ row > 1e-12]
    basis = list(counts)

    def hessian(x: Floats) -> Floats:
        return roots * active.projected(_kernel(surface, roots * x))

    def is_found(pairs: RitzPairs) -> bool:
        found = len(pairs.values) >= LEAST_STEPS and pairs.residuals[0] < RITZ_TOLERANCE
        return bool(comm.bcast(found or pairs.remainder < 1e-3))

    pairs = lanczos(hessian, vector, MOST_STEPS, basis=basis, stop=is_found)
    values, vectors = broadcast(comm, (pairs.values, pairs.vectors))
    change = roots * (vectors[:, 0] @ np.array(basis[len(counts) :]))
    change /= np.linalg.norm(change)
    return _Mode(values[0], -change / np.maximum(roots**2, 1e-9), change)


def _line_search(surface: Surface, best: Point, shift: Floats) -> Point:
    """A line search along γ = f(ε + t shift), for as long as the free energy falls."""
    for length in LENGTHS:
        point = surface.at(_refilled(surface, surface.active.hamiltonian + length * shift))
        if point.energy >= best.energy:
            break
        best = point
    return best


def _refilled(surface: Surface, hamiltonian: Floats) -> Filling:
    """f(η - μ), with the μ that keep the counts."""
    active, before = surface.active, surface.filling.matrix
    spectra = active.filling(hamiltonian).spectra
    groups = [[spectrum] for spectrum in spectra] if active.fixed_moment else [spectra]
    for group, counter in zip(groups, active.counters, strict=True):
        fermi = fermi_level(group, float(counter @ before), active.smearing)
        hamiltonian = hamiltonian - fermi.level * counter
    return active.filling(hamiltonian)
