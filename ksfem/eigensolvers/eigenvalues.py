"""Eigenvalues with weights: enough for the Fermi level, band energy, entropy and DOS.

Eigenvalues have weight one. The stored traces of a Fermi-operator expansion are the same thing on
the Chebyshev nodes, so tr g(H) = Σ weights g(energies) for both solvers.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ksfem.util.arrays import Floats

Function = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Fermi:
    """f(ε) = 1 / (1 + exp((ε - level) / smearing))."""

    level: float
    smearing: float

    def __call__(self, energies: Floats) -> Floats:
        return expit((self.level - energies) / self.smearing)

    def slope(self, energies: Floats) -> Floats:
        """-f'(ε)."""
        occupations = self(energies)
        return occupations * (1 - occupations) / self.smearing

    def entropy(self, energies: Floats) -> Floats:
        """-f ln f - (1 - f) ln(1 - f)."""
        x = np.abs(energies - self.level) / self.smearing
        return np.log1p(np.exp(-x)) + x * expit(-x)


@dataclass(frozen=True, eq=False)
class Eigenvalues:
    """The spectrum of one subspace. If it is `filled`, every state is occupied: f = 1."""

    energies: Floats
    weights: Floats
    lowest: float
    highest: float
    filled: bool = False
    empty: float | None = None  # the lowest eigenvalue outside a filled subspace, once known
    provisional: bool = False  # the solver has steps to take yet, whatever the density does
    shifted: bool = False  # whether a level shift decides the occupations of an open shell
    crossing: bool = False  # a few states of a large insulator have closed its gap

    @staticmethod
    def of(eigenvalues: Floats) -> "Eigenvalues":
        """From ascending eigenvalues."""
        return Eigenvalues(eigenvalues, np.ones(len(eigenvalues)), eigenvalues[0], eigenvalues[-1])

    def trace(self, function: Function) -> float:
        """tr g(H)."""
        return float(self.weights @ function(self.energies))

    def count(self, fermi: Fermi) -> float:
        """tr f(H)."""
        return float(self.weights.sum()) if self.filled else self.trace(fermi)

    def highest_occupied(self, fermi: Fermi) -> float:
        """The highest eigenvalue below the Fermi level; in a Fermi expansion, about that level."""
        below = self.energies[self.energies < fermi.level]
        return self.highest if self.filled else float(below.max(initial=self.lowest))

    def band_energy(self, fermi: Fermi) -> float:
        """tr f(H) H."""
        return self.trace(lambda e: e if self.filled else e * fermi(e))

    def occupations(self, fermi: Fermi, eigenvalues: Floats) -> Floats:
        """The occupations of its eigenvalues, which are given in ascending order."""
        return fermi(eigenvalues)

    def entropy(self, fermi: Fermi) -> float:
        """The electronic entropy, in units of k_B."""
        return 0.0 if self.filled else self.trace(fermi.entropy)


def fermi_level(spectra: Sequence[Eigenvalues], states: float, smearing: float) -> Fermi:
    """The Fermi function with Σ tr f = `states`. In a gap, the Fermi level is put in the middle."""
    if all(spectrum.filled for spectrum in spectra):
        top = max(spectrum.highest for spectrum in spectra)
        empty = [spectrum.empty for spectrum in spectra if spectrum.empty is not None]
        return Fermi((top + min(empty, default=top)) / 2, smearing)
    # Within a gap the count is flat to rounding, so find where it passes just under and over.
    slack = 1e-7 * max(states, 1.0)
    low = min(spectrum.lowest for spectrum in spectra) - 40 * smearing
    high = max(spectrum.highest for spectrum in spectra) + 40 * smearing

    def crossing(target: float) -> float:
        below, above = low, high
        while above - below > 1e-14 * max(1.0, abs(above)):
            middle = (below + above) / 2
            count = sum(spectrum.count(Fermi(middle, smearing)) for spectrum in spectra)
            below, above = (middle, above) if count < target else (below, middle)
        return below

    return Fermi((crossing(states - slack) + crossing(states + slack)) / 2, smearing)
