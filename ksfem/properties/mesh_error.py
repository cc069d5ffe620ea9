"""The mesh's error in the energy, the forces and the stress: computed minus converged.

The solution is put on the same elements at a higher order, where the Harris-Foulkes functional

    L = E[ρ] - ∫ V ρ + Σ f ⟨ψ|H - ε B|ψ⟩ + Σ f ε

shows the errors of the quadrature. The orbitals then relax under their residual r, and gain
r·(H - ε B)⁻¹ r. What they could gain on the run's own mesh is the eigensolver's error, and is left
out. A Dirichlet boundary that cuts a tail exp(-κr) adds Σ f ∫ |∂ψ/∂n|² / 4κ.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from mpi4py import MPI

from ksfem.basis.density_grid import DensityGrid, element_values
from ksfem.basis.exchange import summed
from ksfem.basis.space import SpectralSpace
from ksfem.eigensolvers.eigenvalues import Fermi
from ksfem.eigensolvers.samples import SAMPLES_IN_GROUP, Sample
from ksfem.eigensolvers.solver import Solver
from ksfem.operators.fields import Densities, Potential
from ksfem.operators.kinetic_density import KineticDensity
from ksfem.properties.derivative_error import DerivativeError
from ksfem.properties.sampled import Pencil, Sampled, sampled_on
from ksfem.scf.loop import Iteration
from ksfem.scf.observables import POISSON_TOLERANCE
from ksfem.scf.start import State
from ksfem.scf.system import System
from ksfem.settings import MeshTuning
from ksfem.util.arrays import Floats, products, reals
from ksfem.util.krylov import conjugate_gradients

ROWS = 2048  # that are summed in single precision
LEAST_BINDING = 0.02  # Ha: a state that is hardly bound, or not at all, has no tail to speak of
LEAST_DIAGONAL = 1.0  # Ha, of the preconditioner


@dataclass(frozen=True, eq=False)
class MeshError:
    """Estimates for the elements, without the boundary: in Ha and bohr, in the mesh's frame."""

    energy: float
    relaxation: Floats  # by this rank's elements: the part that is the orbitals', never negative
    total_relaxation: float  # its sum over all ranks
    eigenvalues: float  # the largest in size near the Fermi level; zero if none is computed
    forces: Floats | None = None  # (n_atoms, 3)
    virial: Floats | None = None  # (3, 3)

    @property
    def by_element(self) -> Floats:
        """Shares of the energy's error. What the quadrature adds is shared as the relaxation is."""
        return self.energy / (self.total_relaxation or 1.0) * self.relaxation


def estimate(
    system: System,
    finer: System,
    state: State,
    last: Iteration,
    tuning: MeshTuning,
    forces: bool = False,
    virial: bool = False,
) -> MeshError:
    """The elements' errors in a nearly converged state, by a higher order. Collective."""
    model, space, low, high = system.model, system.space, sampled_on(system), sampled_on(finer)
    parts = _parts(state, last, tuning, forces)
    grid, tau = DensityGrid(space, finer.space), last.densities.tau
    rho, tau = (
        grid.interpolated(last.densities.rho),
        None if tau is None else grid.interpolated(tau),
    )
    for part in parts:
        rho[part.spin] += model.degeneracy * _missed_density(low, high, part.samples)
        if tau is not None:
            tau[part.spin] += model.degeneracy * _missed_tau(low, high, part.samples)
    densities = Densities(rho, last.densities.onsite, tau)
    energy, potential = system.potential(last.densities, POISSON_TOLERANCE)
    total = energy - potential.dot(last.densities, space)
    energy, exact = finer.potential(densities, POISSON_TOLERANCE)
    exact = Potential(exact.local, potential.onsite, exact.tau)  # the on-site matrices are the same
    total -= energy - exact.dot(densities, finer.space)

    bands, eigenvalues, gains = 0.0, 0.0, np.zeros(high.space.size)
    derivatives = DerivativeError(low, high, virial) if forces else None
    lowest = min(part.solver.eigenvalues.lowest for part in parts)
    for part in parts:
        spectrum = part.solver.eigenvalues
        mean = spectrum.band_energy(part.fermi) / max(spectrum.count(part.fermi), 1.0)
        # B reaches 100 in a compact shell, so H - mean B would be far from positive.
        shifted = Potential(exact.local - mean, _less_overlap(finer, exact, lowest), exact.tau)
        pencils = [low.pencils(potential, part.spin)]
        pencils += [high.pencils(each, part.spin) for each in (exact, shifted)]
        for sample in part.samples:
            own = [each(sample) for each in pencils]
            errors, gained = _relax(low, high, own, sample, tuning, derivatives)
            bands += model.degeneracy * float(errors @ sample.weights)
            gains += model.degeneracy * gained
            if part.solver.converges_eigenvalues:
                near = _is_near(sample, part.fermi, model.cell is None, tuning)
                eigenvalues = max(eigenvalues, float(np.abs(errors[near]).max(initial=0.0)))
    relaxation = _by_element(finer.space, high.whole(gains))
    return MeshError(
        float(total + low.summed(np.array(bands))),
        relaxation,
        space.comm.allreduce(relaxation.sum()),
        space.comm.allreduce(eigenvalues, MPI.MAX),
        *(derivatives.errors(last.densities, densities) if derivatives else ()),
    )


def of_boundary(system: System, state: State, last: Iteration, tuning: MeshTuning) -> Floats:
    """By element: what the Dirichlet boundary costs. It needs converged tails. Collective."""
    low, cell = sampled_on(system), system.model.cell
    flux = np.zeros(low.space.size)
    for part in [] if cell and cell.periodic.all() else _parts(state, last, tuning, False):
        for sample in part.samples:
            flux += system.model.degeneracy * _boundary_flux(low, sample)
    decay = np.sqrt(2 * max(binding(state, last), LEAST_BINDING))
    return _by_element(system.space, low.whole(flux)) / (4 * decay)


def binding(state: State, last: Iteration) -> float:
    """How far the highest occupied state lies below the vacuum."""
    pairs = zip(state.channels, last.fermis, strict=True)
    return -max(min(c.valence.eigenvalues.highest_occupied(f), f.level) for c, f in pairs)


def _parts(state: State, last: Iteration, tuning: MeshTuning, has_forces: bool) -> list["_Part"]:
    return [
        _Part(spin, fermi, s, s.samples(fermi, _sample_count(s, tuning, has_forces)))
        for spin, (channel, fermi) in enumerate(zip(state.channels, last.fermis, strict=True))
        for s in channel.solvers
    ]


@dataclass(frozen=True, eq=False)
class _Part:
    """One solver's share of the density matrix."""

    spin: int
    fermi: Fermi
    solver: Solver[Any]
    samples: Iterable[Sample]


def _sample_count(solver: Solver[Any], tuning: MeshTuning, has_forces: bool) -> int:
    """The noise of an energy falls with the number of states too, and that of a force does not."""
    if solver.has_kpoints:
        return tuning.bloch_samples
    groups = tuning.samples_times_states // max(solver.count, 1) // SAMPLES_IN_GROUP
    return max(groups * SAMPLES_IN_GROUP, tuning.least_samples, has_forces * tuning.force_samples)


def more_samples(state: State, ratio: float, tuning: MeshTuning, has_forces: bool) -> int:
    """How many vectors bring the energy's noise within its share; zero if it has enough.

    The noise is about the relaxation over √(vectors × atoms). `ratio` is that for one vector,
    over the target.
    """
    wanted = min((ratio / tuning.noise) ** 2, tuning.most_samples)
    solvers = [s for channel in state.channels for s in channel.solvers if not s.has_kpoints]
    counts = [(_sample_count(s, tuning, has_forces), s.count) for s in solvers]
    is_noisy = any(taken < states and 2 * taken <= wanted for taken, states in counts)
    return is_noisy * round(wanted / SAMPLES_IN_GROUP) * SAMPLES_IN_GROUP


def _less_overlap(system: System, potential: Potential, shift: float) -> dict[str, Floats]:
    """The couplings D - shift Q."""
    return {
        name: potential.onsite[name] - (0.0 if each.overlap is None else shift * each.overlap)
        for name, each in system.onsite.items()
    }


def _missed_density(low: Sampled, high: Sampled, samples: Iterable[Sample]) -> Floats:
    """Σ weight |Iχ|² - I Σ weight |χ|²: what the density's nodes miss of the orbitals' squares."""
    coarse, fine = np.zeros(low.space.size), np.zeros(high.space.size)
    for sample in samples:
        coarse += products(sample.vectors, sample.vectors, sample.weights)
        vectors = high.interpolated(low, sample, sample.vectors)
        fine += products(vectors, vectors, sample.weights)
    grid = DensityGrid(low.system.space, high.system.space)
    return high.density(fine) - grid.interpolated(low.density(coarse))


def _missed_tau(low: Sampled, high: Sampled, samples: Iterable[Sample]) -> Floats:
    """The same for the kinetic energy density."""
    coarse, fine = (KineticDensity(each.space, np.dtype(float)) for each in (low, high))
    for sample in samples:
        given = sample.weights, low.phases(sample)
        coarse.add_vectors(sample.vectors, *given)
        fine.add_vectors(high.interpolated(low, sample, sample.vectors), *given)
    pairs = (low, coarse), (high, fine)
    ours, theirs = (each.density(total.values() * each.space.mass) for each, total in pairs)
    return theirs - DensityGrid(low.system.space, high.system.space).interpolated(ours)


def _relax(
    low: Sampled,
    high: Sampled,
    pencils: Sequence[Pencil],
    sample: Sample,
    tuning: MeshTuning,
    derivatives: DerivativeError | None,
) -> tuple[Floats, Floats]:
    """The errors of χ†(H - ε B)χ for one group, and the weighted sum of its relaxation by dof.

    `pencils` are that of the run, that of the higher order, and the latter less a mean eigenvalue.
    """
    comm, (coarse, fine, shifted) = high.space.comm, pencils
    interpolated = partial(high.interpolated, low, sample)
    own = coarse.residual(sample.vectors, sample.rotated, sample.energies)
    vectors = interpolated(sample.vectors)
    rotated = None if sample.rotated is None else interpolated(sample.rotated)
    residual = fine.residual(vectors, rotated, sample.energies)
    errors = _columns(comm, sample.vectors, own) - _columns(comm, vectors, residual)
    own = interpolated(own)
    residual -= own
    del rotated
    vectors = vectors if derivatives else vectors[:0].copy()
    diagonal = high.kinetic_diagonal + np.maximum(shifted.potential, LEAST_DIAGONAL)
    scale, change, left = (1 / diagonal).astype("f")[:, None], np.zeros_like(residual), -residual
    steps = conjugate_gradients(
        lambda v: reals(shifted.applied(v.view(residual.dtype))),
        lambda v: scale * v,
        reals(change),
        reals(left),
        lambda a, b: comm.allreduce(float(np.vdot(a, b))) or np.finfo(float).tiny,
    )
    next(islice(steps, tuning.relaxation_steps, None))
    del steps
    if derivatives:
        derivatives.add(sample, vectors, change, residual)
    left -= residual
    errors += _columns(comm, change, left) - 2 * _columns(comm, change, own)
    return errors, products(change, left, sample.weights)


def _is_near(sample: Sample, fermi: Fermi, is_isolated: bool, tuning: MeshTuning) -> np.ndarray:
    """Which vectors are eigenstates near the Fermi level. An unbound one has no limit."""
    is_near = np.abs(sample.energies - fermi.level) < tuning.band_window
    return sample.is_eigenstate & is_near & ((sample.energies < 0) | (not is_isolated))


def _columns(comm: MPI.Comm, left: np.ndarray, right: np.ndarray) -> Floats:
    """Re left† right for each column."""
    parts = (
        np.einsum("in,in->n", reals(left[k : k + ROWS]), reals(right[k : k + ROWS]))
        for k in range(0, len(left) + 1, ROWS)
    )
    sums = np.sum(list(parts), axis=0, dtype=float)
    return summed(comm, sums.reshape(left.shape[1], -1).sum(axis=1))


def _by_element(space: SpectralSpace, values: Floats) -> Floats:
    """Sums of values at the dofs. Elements share a node by their volumes."""
    densities = space.with_ghosts(values / space.mass)
    return np.sum(densities[space.nodes] * space.geometry.node_volumes(), axis=1)


def _boundary_flux(low: Sampled, sample: Sample) -> Floats:
    """Σ weight ∫ |∂χ/∂n|² on the Dirichlet faces, at the dofs beside them.

    The slope is the weak one, from the stiffness matrix, in which a long element errs far less.
    """
    space, line, shape = low.space, low.space.line, (-1, *[low.space.order + 1] * 3)
    outer = np.flatnonzero((space.nodes == space.n_local).any(axis=1))
    found, areas = np.zeros(space.n_local + 1), np.outer(line.weights, line.weights)
    for own, values in element_values(space, sample.vectors, low.phases(sample), outer):
        values, nodes = values.reshape(len(own), *shape[1:], -1), space.nodes[own].reshape(shape)
        # A general element counts as the parallelepiped of its mean edges.
        corners = space.geometry.corners[own].reshape(-1, 2, 2, 2, 3)
        edges = np.stack([np.diff(corners, axis=3 - a).mean((1, 2, 3)) for a in range(3)], axis=1)
        volumes, lengths = np.abs(np.linalg.det(edges)), np.linalg.norm(edges, axis=2)
        for axis, length in enumerate(lengths.T):
            slopes = np.tensordot(line.stiffness[[0, -1]], values, (1, 1 + axis))
            planes = np.moveaxis(nodes, 1 + axis, 0)
            factors = (planes[[0, -1]] == space.n_local).all(axis=(2, 3)) * volumes / length**3
            squares = products(slopes, slopes, sample.weights) * areas * factors[..., None, None]
            np.add.at(found, planes[[1, -2]], squares)
    return space.reduce(found)
