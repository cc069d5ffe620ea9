"""The electrons of one spin: a solver for each spectral slice of the core, and one for the valence.

Each slice sees those below it deflated: shifted up by projectors on their own orbitals. That leaves
the eigenvectors as they are, and the solvers need know nothing of cores.
"""

from dataclasses import dataclass
from typing import Any, cast

from ksfem.eigensolvers.bloch import BlochSolver
from ksfem.eigensolvers.solver import RealSolver, Solver
from ksfem.linalg.orbitals import Orbitals
from ksfem.operators.hamiltonian import Hamiltonian
from ksfem.scf.guess import SpectralSlice

LIFT = 5.0  # Ha: a core state at -ε goes to about ε + LIFT
CORE_PIECE = 2e-5  # a lifting projector ends here; the energy errs by its square times the lift


def lifted(
    hamiltonian: Hamiltonian, spectral_slice: SpectralSlice, orbitals: Orbitals
) -> Hamiltonian:
    """The Hamiltonian for the next slice up, with these orbitals deflated."""
    return hamiltonian.deflated(orbitals, LIFT - 2 * spectral_slice.low, CORE_PIECE)


@dataclass(frozen=True, eq=False)
class Channel:
    """The solvers of one spin. `bands` are the spectral slices; the last is the valence."""

    bands: list[SpectralSlice]
    cores: list[RealSolver]
    valence: Solver[Any]  # whose states may be partly occupied

    @property
    def solvers(self) -> list[Solver[Any]]:
        """All solvers, from the deepest slice up."""
        return [*self.cores, self.valence]

    @property
    def real(self) -> RealSolver:
        """The valence, in a run without k-points."""
        return cast(RealSolver, self.valence)

    @property
    def bloch(self) -> BlochSolver:
        """The valence, in a run with k-points."""
        return cast(BlochSolver, self.valence)

    @property
    def core_states(self) -> int:
        """How many states lie below the valence."""
        return sum(solver.count for solver in self.cores)

    def for_valence(self, hamiltonian: Any) -> Any:
        """The spin's pencil, with every core slice deflated."""
        for spectral_slice, solver in zip(self.bands, self.cores, strict=False):
            hamiltonian = lifted(hamiltonian, spectral_slice, solver.orbitals)
        return hamiltonian

    def step(self, hamiltonian: Any, residual: float, core_steps: int = 1) -> None:
        """Advance under the spin's pencil: each core `core_steps` times, then the valence once."""
        for spectral_slice, solver in zip(self.bands, self.cores, strict=False):
            for _ in range(core_steps):
                solver.step(hamiltonian, residual)
            hamiltonian = lifted(hamiltonian, spectral_slice, solver.orbitals)
        self.valence.step(hamiltonian, residual)
