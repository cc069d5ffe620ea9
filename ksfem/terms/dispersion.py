"""Dispersion, which a semilocal functional lacks (Grimme's D3).

    E = -Σ_{I<J} Σ_{n=6,8} s_n C_n^IJ f_n(R_IJ) / R_IJ^n,    f_n the damping

The C_n follow the atoms' coordination numbers. No electron enters, so there is no potential.
"""

import numpy as np
from mpi4py import MPI

from ksfem.atoms.d3 import Dispersion
from ksfem.model import Model
from ksfem.util.arrays import Floats
from ksfem.util.parallel import on_root


class PairDispersion:
    """The D3 term. One rank computes it, so only one holds the table of all pairs. Collective."""

    def __init__(self, model: Model, dispersion: Dispersion, comm: MPI.Comm) -> None:
        cell = (model.cell.vectors, model.cell.periodic) if model.cell else ()
        self.energy, self._forces, self._virial = on_root(
            comm, lambda: dispersion.with_virial(model.symbols, model.positions, *cell)
        )

    def evaluate(self, density: Floats, tolerance: float = 0.0) -> tuple[float, Floats]:
        """The energy, and no potential."""
        return self.energy, np.zeros(1)

    def forces(self, density: Floats | None = None) -> Floats:
        """(n_atoms, 3)."""
        return self._forces.copy()

    def virial(self, density: Floats | None = None) -> Floats:
        """(3, 3)."""
        return self._virial.copy()
