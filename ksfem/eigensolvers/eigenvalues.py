"""Eigenvalues with weights: enough for the Fermi level, band energy, entropy and DOS.

Eigenvalues have weight one. The stored traces of a Fermi-operator expansion are the same thing on
the Chebyshev nodes, so tr g(H) = Σ weights g(energies) for both solvers.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ksfem.smearing import FERMI_DIRAC, GAUSSIAN, Smearing
from ksfem.util.arrays import Floats

Function = Callable[[Floats], Floats]

ROOT_STEP = 0.25  # kT, of the search for a Fermi level


@dataclass(frozen=True)
class Fermi:
    """The occupations f(ε); by default 1 / (1 + exp((ε - level) / smearing))."""

    level: float
    smearing: float  # kT
    shape: Smearing = FERMI_DIRAC

    def __call__(self, energies: Floats) -> Floats:
        return self.shape.occupation(self._scaled(energies))

    def slope(self, energies: Floats) -> Floats:
        """-f'(ε) of the Fermi-Dirac function, whatever the shape: a peak that is never negative."""
        occupations = FERMI_DIRAC.occupation((energies - self.level) / self.smearing)
        return occupations * (1 - occupations) / self.smearing

    def entropy(self, energies: Floats) -> Floats:
        """In units of k_B: what the free energy loses, over kT."""
        return self.shape.width * self.shape.entropy(self._scaled(energies))

    def grand_potential(self, energies: Floats) -> Floats:
        """f (ε - level) - TS."""
        return self(energies) * (energies - self.level) - self.smearing * self.entropy(energies)

    def _scaled(self, energies: Floats) -> Floats:
        return (energies - self.level) / (self.shape.width * self.smearing)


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


def fermi_level(
    spectra: Sequence[Eigenvalues], states: float, smearing: float, shape: Smearing = FERMI_DIRAC
) -> Fermi:
    """The Fermi function with Σ tr f = `states`. In a gap, the Fermi level is put in the middle."""
    if all(spectrum.filled for spectrum in spectra):
        top = max(spectrum.highest for spectrum in spectra)
        empty = [spectrum.empty for spectrum in spectra if spectrum.empty is not None]
        return Fermi((top + min(empty, default=top)) / 2, smearing, shape)
    # Within a gap the count is flat to rounding, so find where it passes just under and over.
    slack = 1e-7 * max(states, 1.0)
    low = min(spectrum.lowest for spectrum in spectra) - 40 * smearing
    high = max(spectrum.highest for spectrum in spectra) + 40 * smearing

    def excess(level: float) -> float:
        return sum(spectrum.count(Fermi(level, smearing, shape)) for spectrum in spectra) - states

    def crossing(target: float, below: float, above: float) -> float:
        while abs(above - below) > 1e-14 * max(1.0, abs(above)):
            middle = (below + above) / 2
            below, above = (middle, above) if excess(middle) < target else (below, middle)
        return below

    if shape in (FERMI_DIRAC, GAUSSIAN):
        return Fermi(sum(crossing(t, low, high) for t in (-slack, slack)) / 2, smearing, shape)
    # The other counts rise and fall at a band's edge. The root nearest to the Gaussian's is taken.
    level = fermi_level(spectra, states, smearing, GAUSSIAN).level
    if abs(first := excess(level)) > slack:
        steps = np.arange(ROOT_STEP, (high - low) / smearing, ROOT_STEP) * smearing
        trials = (level + sign * step for step in steps for sign in (1, -1))
        other = next((trial for trial in trials if excess(trial) * first <= 0), high)
        level = crossing(0.0, *((level, other) if first < 0 else (other, level)))
    return Fermi(level, smearing, shape)
