"""Integer occupations in an open shell, by a level shift (Saunders and Hillier).

A local functional gives the filled and the empty orbitals of an open shell nearly the same energy,
and may put the filled ones higher. Filling the lowest then moves the electrons in every iteration,
however cold they are. So near the Fermi level, states are chosen and ordered by

    H + shift (½ - P)

where P projects on those that were filled before. Once P commutes with H, the shift changes no
orbital, and it is left out of every energy.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse
from mpi4py import MPI

from ksfem.eigensolvers.eigenvalues import Eigenvalues, Fermi
from ksfem.eigensolvers.ritz import eigenvectors
from ksfem.linalg.matrix import Matrix
from ksfem.linalg.orbitals import Orbitals
from ksfem.linalg.products import combine, expectation, rotate
from ksfem.operators.hamiltonian import Hamiltonian
from ksfem.util.arrays import Floats
from ksfem.util.parallel import broadcast


@dataclass(frozen=True, eq=False)
class ShiftedEigenvalues(Eigenvalues):
    """`energies` have the shift, and decide the occupations."""

    unshifted: Floats = field(kw_only=True)

    def band_energy(self, fermi: Fermi) -> float:
        """tr f H, without the shift."""
        return float(np.sum(fermi(self.energies) * self.unshifted))

    def occupations(self, fermi: Fermi, eigenvalues: Floats) -> Floats:
        """The shift may have filled a higher eigenvalue before a lower one."""
        return fermi(self.energies)[np.argsort(self.unshifted)]


@dataclass(frozen=True)
class LevelShift:
    """The first `states` orbitals keep their electrons, unless an empty one is `shift` lower."""

    shift: float = 0.0
    states: int = 0

    def filled(self, orbitals: Orbitals) -> Orbitals | None:
        """A copy of the orbitals that make up P, from before the filter; None without a shift."""
        if not (self.shift and self.states):
            return None
        identity = Matrix.from_diagonal(orbitals.space.comm, np.ones(orbitals.count))
        return combine(orbitals, identity.leading(self.states), None)

    def ritz(
        self,
        hamiltonian: Hamiltonian,
        orbitals: Orbitals,
        filled: Orbitals,
        rough: bool,
        width: float,
    ) -> tuple[Floats, Eigenvalues]:
        """Rayleigh-Ritz, shifted within `width` of the gap's middle: energies, and shifted ones."""
        comm, overlap = orbitals.space.comm, hamiltonian.overlap(orbitals, exact=False)
        energies, vectors = eigenvectors(expectation(hamiltonian, orbitals, False, rough), overlap)
        middle = energies[self.states - 1 : self.states + 1].mean()
        near = np.abs(energies - middle) < width
        shifted, turn = energies.copy(), scipy.sparse.eye_array(len(energies), format="lil")
        if near.any():
            shell = vectors @ _shared(comm, turn[:, near])
            parts = (hamiltonian.overlap(filled, orbitals, exact=False) @ shell).to_dense()
            matrix = np.diag(energies[near] + self.shift / 2) - self.shift * parts.T @ parts
            shifted[near], turn[np.ix_(near, near)] = broadcast(comm, np.linalg.eigh(matrix))
        order = np.argsort(shifted, kind="stable")
        shifted, turn = shifted[order], turn.tocsc()[:, order]
        rotate(orbitals, vectors @ _shared(comm, turn))
        unshifted = energies @ turn**2
        if not near.any():
            return unshifted, Eigenvalues.of(shifted)
        return unshifted, ShiftedEigenvalues(
            **vars(replace(Eigenvalues.of(shifted), shifted=True)), unshifted=unshifted
        )


def _shared(comm: MPI.Comm, same: scipy.sparse.sparray) -> Matrix:
    """A sparse matrix that every rank has."""
    return Matrix.from_sparse(comm, scipy.sparse.coo_array(same.shape if comm.rank else same))
