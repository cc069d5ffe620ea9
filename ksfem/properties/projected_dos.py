"""The density of states, projected on species and angular momenta (Löwdin populations).

    D_c(E) = Σ_n δ(E - ε_n) Σ_{μ in c} |Σ_ν (S^-½)_μν ⟨χ_ν|B|ψ_n⟩|²,    S_μν = ⟨χ_μ|B|χ_ν⟩

The χ are the free atoms' valence orbitals, or their Bloch sums at each k-point. At Γ the ψ_n come
from one dense eigenproblem in the span of the solver's functions, so it is the same for every
solver, and its cost is cubic.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.atoms.shells import Orbital
from ksfem.crystal.tetrahedra import Tetrahedra
from ksfem.eigensolvers.eigenvalues import Fermi
from ksfem.eigensolvers.ritz import eigenpairs
from ksfem.errors import InputError
from ksfem.linalg.blocks import BlockDiagonal
from ksfem.linalg.products import expectation
from ksfem.model import Model
from ksfem.operators.separable import Extended, Functions
from ksfem.scf import guess
from ksfem.scf.loop import Iteration
from ksfem.scf.observables import DOS_SMEARING, dos_energies
from ksfem.scf.start import State
from ksfem.scf.system import System
from ksfem.settings import Settings
from ksfem.terms.taper import extent
from ksfem.util.arrays import Floats

ORBITAL_TAIL = 3e-3  # of the largest r R(r): what is cut off holds under 1e-3 of the norm
DEPENDENT = 1e-6  # an eigenvalue of S below this is rounding, and its direction is left out
LETTERS = "spdfg"


@dataclass(frozen=True, eq=False)
class ProjectedDos:
    """States per Ha, each (n_spins, n), at `energies` (n,) in Ha."""

    energies: Floats
    total: Floats  # more than the sum of the parts, by what no atomic orbital describes
    parts: dict[tuple[str, str], Floats]  # by element and shell, as in ("O", "p")


class _WholeShells(guess.SpectralSlice):
    """Atomic orbitals with their tails, which an initial guess may cut but a projection needs."""

    most_images = np.inf

    def extent(self, pseudo: Pseudopotential, orbital: Orbital) -> float:
        reduced = np.abs(pseudo.r * orbital.values)
        return extent(pseudo.r, reduced, ORBITAL_TAIL * reduced.max())


def check_size(model: Model, tuning: Settings) -> None:
    """Refuse a system whose dense matrices would outweigh the run."""
    most = tuning.planner.pdos_orbitals
    if (count := guess.slices(model, tuning.slices)[-1].count(model)) > most:
        raise InputError(
            f"--pdos diagonalises dense matrices, for at most {most:,} atomic orbitals, "
            f"and this system has {count:,}. Leave it out; --dos and --charges have no limit."
        )


def projected_dos(system: System, state: State, last: Iteration, tuning: Settings) -> ProjectedDos:
    """The projected DOS of the valence states that the solver holds. Collective."""
    model, first = system.model, state.channels[0]
    check_size(model, tuning)
    valence = _WholeShells(first.bands[-1].low, first.bands[-1].high)
    shells, blocks = (
        guess.atomic_shells(model, valence),
        BlockDiagonal.diagonal(valence.count(model)),
    )
    atomic, members = Extended(system.integrator, shells, blocks), _members(model, valence)
    points = (_bloch_states if model.has_kpoints else _real_states)(system, state, last, atomic)
    spectra = []
    for weight, overlap, spins in points:
        values, vectors = np.linalg.eigh(overlap)
        values, vectors = values[values > DEPENDENT], vectors[:, values > DEPENDENT]
        lowdin = (vectors / np.sqrt(values)) @ vectors.conj().T
        for spin, (eigenvalues, overlaps) in enumerate(spins):
            squares = np.abs(lowdin @ overlaps) ** 2
            shares = [
                np.ones(len(eigenvalues)),
                *(squares[m].sum(axis=0) for m in members.values()),
            ]
            spectra.append((spin, eigenvalues, weight, np.array(shares)))
    comm = system.space.comm
    lowest, tops = (
        min(eigenvalues[0] for _, eigenvalues, *_ in spectra),
        np.full(model.n_spins, np.inf),
    )
    for spin, eigenvalues, *_ in spectra:  # above the top band's lowest point, states are missing
        tops[spin] = min(tops[spin], eigenvalues[-1])
    highest = np.min(comm.allgather(tops), axis=0).max()
    energies = dos_energies(comm.allreduce(lowest, MPI.MIN), highest)
    curves = np.zeros((1 + len(members), model.n_spins, len(energies)))
    peak = Fermi(0.0, DOS_SMEARING).slope
    if tetrahedra := Tetrahedra.of(model.kpoints, model.cell):
        for spin, channel in enumerate(state.channels):
            bands, mine = channel.bloch.bands(), channel.bloch.kpoint_set.mine
            own = np.zeros((len(curves), *bands.shape))  # each pool adds its points' part
            own[:, mine] = np.stack([each[3] for each in spectra if each[0] == spin], axis=1)
            curves[:, spin] = model.degeneracy * tetrahedra.density(bands, own, energies)
    else:
        for spin, eigenvalues, weight, parts in spectra:
            peaks = peak(eigenvalues[:, None] - energies)
            curves[:, spin] += model.degeneracy * weight * parts @ peaks
    total, *by_shell = comm.bcast(system.basis.summed(curves))
    return ProjectedDos(energies, total, dict(zip(members, by_shell, strict=True)))


# One k-point's weight and S, and for each spin the eigenvalues and ⟨χ|ψ⟩.
type _Point = tuple[float, np.ndarray, list[tuple[Floats, np.ndarray]]]


def _real_states(
    system: System, state: State, last: Iteration, atomic: Functions
) -> Iterator[_Point]:
    basis, spins = atomic.real(state.channels[0].real.orbitals.data.dtype), []
    for spin, channel in enumerate(state.channels):
        hamiltonian = channel.for_valence(system.hamiltonian(last.potential, spin))
        orbitals, held = channel.real.orbitals, channel.valence.bands()
        eigenvalues, states = eigenpairs(
            expectation(hamiltonian, orbitals), hamiltonian.overlap(orbitals)
        )
        kept = slice(None if held is None else held.size)  # support functions outnumber states
        spins.append(
            (eigenvalues[kept], hamiltonian.overlap(basis, orbitals).to_dense() @ states[:, kept])
        )
    yield 1.0, hamiltonian.overlap(basis).to_dense(), spins


def _bloch_states(
    system: System, state: State, last: Iteration, atomic: Functions
) -> Iterator[_Point]:
    """This pool's points. Symmetry only exchanges the orbitals within each part of the sum."""
    solvers = [channel.bloch for channel in state.channels]
    kpoint_set, parts = (
        solvers[0].kpoint_set,
        [solver.density_matrix(np.ones_like) for solver in solvers],
    )
    for index, point in enumerate(kpoint_set.mine):
        k, spins = kpoint_set.points[point], []
        overlap = kpoint_set.inner(atomic, atomic, k, None)
        found = [part.overlaps(atomic, index) for part in parts]
        if system.paw:
            own = system.paw.projectors
            projections = kpoint_set.inner(own, atomic, k, None)
            weighted = own.blocks.times(system.paw.overlap, projections).conj().T
            overlap = overlap + weighted @ projections
            found = [
                f + weighted @ p.overlaps(own, index) for f, p in zip(found, parts, strict=True)
            ]
        for solver, overlaps in zip(solvers, found, strict=True):
            eigenvalues = solver.bands()[point]
            spins.append((eigenvalues, overlaps[:, : len(eigenvalues)]))
        yield kpoint_set.kpoints.weights[point], overlap, spins


def _members(model: Model, valence: guess.SpectralSlice) -> dict[tuple[str, str], list[int]]:
    """The numbers of the atomic orbitals of each element and angular momentum."""
    members: dict[tuple[str, str], list[int]] = {}
    for pseudo, _, orbital, firsts in guess.numbered_shells(model, valence):
        numbers = firsts[:, None] + np.arange(2 * orbital.angular + 1)
        members.setdefault((pseudo.symbol, LETTERS[orbital.angular]), []).extend(numbers.ravel())
    return members
