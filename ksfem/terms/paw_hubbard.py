"""DFT+U in Dudarev's form on PAW's density matrices, as in GPAW.

    E = Σ U/2 tr n (1 - n),    n_mm' = Σ_jj' ρ_jm,j'm' ⟨φ_j|φ_j'⟩ / ⟨φ|φ⟩

The integrals are within the sphere. φ is the shell's own partial wave, which so counts as whole.
An s or p shell is not normalised. So little of it lies in the sphere that n would pass one in a
bond, and the energy would fall without end.
"""

import numpy as np

from ksfem.errors import InputError
from ksfem.model import Model
from ksfem.operators.density_matrix import DensityMatrix
from ksfem.operators.fields import Densities, Potential
from ksfem.terms.paw import PAW, Paw
from ksfem.util.arrays import Floats, Integers


class PawHubbard:
    """It moves with the projectors, so its forces and virial are among `Paw.projector_forces`."""

    onsite = None

    def __init__(self, model: Model, paw: Paw) -> None:
        self._model = model
        self._shells: list[tuple[float, Integers, Floats, Floats]] = []
        species = {each.pseudo.symbol: each for each in paw.species}
        for (symbol, shell), u in (model.hubbard or {}).items():
            dataset = species[symbol].dataset
            if shell not in dataset.sphere_norms:
                raise InputError(f"--hubbard: the dataset of {symbol} has no {shell} state.")
            norm = dataset.sphere_norms[shell] if shell.angular > 1 else 1.0
            weights = dataset.sphere_overlap / norm
            m = np.arange(shell.angular**2, (shell.angular + 1) ** 2)[:, None] == dataset.harmonics
            weights = weights[np.ix_(dataset.radials, dataset.radials)]
            by_entry = (m[:, None, :, None] * m[:, None, :] * weights).reshape(len(m) ** 2, -1)
            self._shells.append((u, species[symbol].entries, by_entry, np.eye(len(m)).ravel()))

    def evaluate(self, densities: Densities, tolerance: float = 0.0) -> tuple[float, Potential]:
        """The energy, and the potential U (½ - n) within each shell."""
        matrices, degeneracy = densities.onsite[PAW], self._model.degeneracy
        energy, coupling = 0.0, np.zeros_like(matrices)
        for u, entries, by_entry, identity in self._shells:
            n = matrices[:, entries] @ by_entry.T / degeneracy
            energy += degeneracy * u / 2 * float(np.sum(n * (identity - n)))
            coupling[:, entries] += u * (identity / 2 - n) @ by_entry
        return energy, Potential(np.zeros(1), {PAW: coupling})

    def forces(self, densities: Densities, matrix: DensityMatrix) -> Floats:
        """Zero."""
        return np.zeros((len(self._model.symbols), 3))

    def virial(self, densities: Densities, matrix: DensityMatrix) -> Floats:
        """Zero."""
        return np.zeros((3, 3))
