"""How the eigenproblem is solved, and the valence solver that goes with it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ksfem.crystal.coarse_kpoints import Region
from ksfem.eigensolvers.bloch import BlochSolver
from ksfem.eigensolvers.chfsi import ChebyshevGuess, ChebyshevSolver
from ksfem.eigensolvers.eigenvalues import fermi_level
from ksfem.eigensolvers.interpolating import InterpolatingSolver
from ksfem.eigensolvers.local.support_solver import Locality, SupportSolver
from ksfem.eigensolvers.projection_solver import ProjectionSolver
from ksfem.eigensolvers.projection_start import ProjectionGuess
from ksfem.eigensolvers.solver import (
    GUESS_SMEARING,
    InitialGuess,
    Interpolate,
    Kind,
    Locate,
    RealSolver,
    Setting,
    Solver,
    SolverState,
    is_metallic,
)
from ksfem.model import Model
from ksfem.operators.hamiltonian import Hamiltonian
from ksfem.scf import guess
from ksfem.scf.local_basis import LocalBasis
from ksfem.scf.system import System
from ksfem.settings import DEFAULTS, Settings
from ksfem.util.arrays import Integers

FAINT_BLOCK = 1e-4  # of an atomic orbital's norm; a fifth of their blocks hold less

SOLVERS: dict[Kind, type[Solver[Any]]] = {
    "chfsi": ChebyshevSolver,
    "projection": ProjectionSolver,
    "support": SupportSolver,
    "bloch": BlochSolver,
}


@dataclass(frozen=True)
class SupportSettings:
    """The settings of the support functions."""

    reach: float  # the first radius of the supports, over `LocalBasis.length`
    tolerances: tuple[float, float]  # Ha, for the whole system: with a gap, and without
    polish: int  # last steps without momentum, for forces
    always: bool = True  # false: only if the initial guess finds a metal


@dataclass(frozen=True)
class Method:
    """How the eigenproblem is solved."""

    is_dense: bool  # whether the orbitals are eigenvectors on the whole mesh
    truncation: float
    truncation_tolerance: float  # Ha, for the whole system
    damped: bool = True  # false gives the paper's filter, in double precision
    single_precision: bool = True
    optimized: SupportSettings | None = None  # without it, `subspace` is the paper's method
    stray_charge: float = 0.0  # as in `Setting`
    tuning: Settings = DEFAULTS

    @property
    def solver(self) -> str:
        """Its value of `--solver`."""
        return "chfsi" if self.is_dense else "subspace"

    @property
    def uses_support_functions(self) -> bool:
        """Whether the run starts with support functions."""
        return not self.is_dense and self.optimized is not None and self.optimized.always

    @property
    def dtype(self) -> type:
        """The orbitals' type. An undamped filter's steps are too small for single precision."""
        return np.float32 if self.single_precision and self.damped else np.float64


def first_solver(model: Model, method: Method, n_ranks: int) -> type[Solver[Any]]:
    """The class of the valence solver that a run sets out with."""
    if model.kpoints and model.cell and model.has_kpoints:
        coarse = Region.of(model.kpoints, model.cell).coarse_points(n_ranks, method.tuning.bloch)
        return InterpolatingSolver if coarse else BlochSolver
    local = SupportSolver if method.uses_support_functions else ProjectionSolver
    return ChebyshevSolver if method.is_dense else local


def fresh(
    system: System,
    method: Method,
    spectral_slice: guess.SpectralSlice,
    hamiltonians: Sequence[Hamiltonian],
    setting: Setting,
) -> tuple[Sequence[InitialGuess], int]:
    """Each spin's initial guess from the atomic orbitals, and how many of those there are."""
    if not method.uses_support_functions:
        basis = guess.atomic_orbitals(system.model, system.integrator, spectral_slice, method.dtype)
        basis = basis.truncated(FAINT_BLOCK)
        kind = ChebyshevGuess if method.is_dense else ProjectionGuess
        starts = [kind(hamiltonian, basis, setting) for hamiltonian in hamiltonians]
        if method.is_dense or not method.optimized or not _is_metal(system.model, method, starts):
            return starts, basis.count
        del starts, basis
    assert method.optimized
    local = LocalBasis.of(system.model, spectral_slice)
    locality = _locality(system.model, method, local.atoms(), method.optimized.reach * local.length)
    basis = local.functions(system.integrator, locality.radius, method.dtype)
    return [SupportSolver.start(h, basis, setting, locality) for h in hamiltonians], basis.count


def _is_metal(model: Model, method: Method, starts: Sequence[InitialGuess]) -> bool:
    spectra = [start.eigenvalues for start in starts]
    cores = guess.core_states(model, method.tuning.slices)
    states = (model.electrons - 2 * cores) / model.degeneracy
    return is_metallic(spectra, fermi_level(spectra, states, GUESS_SMEARING))


def _locality(model: Model, method: Method, atoms: Integers, radius: float) -> Locality:
    settings = method.optimized or SupportSettings(0.0, (np.inf, np.inf), 0)
    with_gap, without = settings.tolerances  # there are two electrons in each state, or two solvers
    tolerances = with_gap / 2, without / 2
    return Locality(atoms, model.positions, radius, tolerances, settings.polish, model.cell)


def _locate(model: Model, method: Method) -> Locate:
    return lambda old: _locality(model, method, np.array(old.data["atoms"]), old.data["radius"])


def on_new_mesh(model: Model, method: Method, saved: SolverState, move: Interpolate) -> SolverState:
    """A saved state, with its orbitals carried to the mesh of this model."""
    return SOLVERS[saved.kind].on_new_mesh(saved, move, _locate(model, method))


def resumed(system: System, method: Method, saved: SolverState, setting: Setting) -> RealSolver:
    """The solver that goes on from a saved one."""
    return SOLVERS[saved.kind].resumed(saved, setting, _locate(system.model, method))
