"""When the SCF cycle renews a hybrid's exchange operator."""

from collections.abc import Sequence

import numpy as np

from ksfem.eigensolvers.chfsi import ChebyshevSolver
from ksfem.linalg.orbitals import Orbitals
from ksfem.operators.hamiltonian import Hamiltonian
from ksfem.scf.channel import Channel
from ksfem.scf.system import System
from ksfem.terms.exact_exchange import Occupied
from ksfem.util.arrays import Floats

FIRST_RESIDUAL = 0.01  # until here, the semilocal stand-in serves
FALL = 0.25  # of the residual that follows a renewal: by then, the next one gains most


class OuterCycle:
    """Every method is collective, and does nothing for a functional without exact exchange."""

    def __init__(self, system: System) -> None:
        self._system, self._exchange = system, system.exchange
        self._due: float | None = FIRST_RESIDUAL  # None just after a renewal
        if self._exchange and self._exchange.is_exact:
            self._due = None

    @property
    def is_current(self) -> bool:
        """Whether the iteration's operator was that of its own input orbitals."""
        return self._exchange is None or self._due is None

    def advance(self, channels: Sequence[Channel], residual: float, threshold: float) -> bool:
        """After an iteration that has not converged: whether the operator has been renewed."""
        if self._exchange is None:
            return False
        self._due = FALL * residual if self._due is None else self._due
        if residual > max(self._due, threshold):
            return False
        self._due = None
        return renew(self._system, channels)


def renew(system: System, channels: Sequence[Channel]) -> bool:
    """Make the operator that of these orbitals, if their occupations are known."""
    fillings = [c.valence.filling for c in channels if isinstance(c.valence, ChebyshevSolver)]
    if system.exchange is None or not (fillings and all(fillings)):
        return False
    pencil, spins = system.overlap_pencil(), []
    for channel, filling in zip(channels, fillings, strict=True):
        parts = [_orthonormal(pencil, solver.orbitals) for solver in (*channel.cores, channel.real)]
        vectors, known = np.vstack(parts), np.r_[np.ones(channel.core_states), filling]
        spins.append(Occupied(vectors[: len(known)], known))
    system.exchange.renew(spins)
    return True


def _orthonormal(pencil: Hamiltonian, orbitals: Orbitals) -> Floats:
    """(n, size): Löwdin's orbitals, since core functions overlap, as do those of moved atoms."""
    values, axes = np.linalg.eigh(pencil.overlap(orbitals).to_dense())
    return np.asarray((axes / np.sqrt(values)) @ axes.T @ orbitals.to_array().T)
