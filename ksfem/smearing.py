"""Smearing functions, of x = (ε - μ) / width.

Inside a run, the size of any smearing is the kT at which the Fermi-Dirac function is as steep as a
Gaussian of its width. So one number tells every solver how far the occupations reach.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import erfc, expit

from ksfem.util.arrays import Floats

ROOT_PI, ROOT_TWO = np.sqrt(np.pi), np.sqrt(2)


@dataclass(frozen=True)
class Smearing:
    """An occupation f(x), and the entropy S(x) for which f minimises f x - S."""

    name: str
    width: float  # over kT
    power: int  # of the width, in the free energy's distance from the energy at zero width
    occupation: Callable[[Floats], Floats]
    entropy: Callable[[Floats], Floats]

    def extrapolated(self, energy: float, free_energy: float) -> float:
        """The energy at zero width, from which that power has been eliminated."""
        return (energy + (self.power - 1) * free_energy) / self.power


def _fermi_dirac(x: Floats) -> Floats:
    return expit(-x)


def _fermi_dirac_entropy(x: Floats) -> Floats:
    return np.log1p(np.exp(-np.abs(x))) + np.abs(x) * expit(-np.abs(x))


def _gaussian(x: Floats) -> Floats:
    return erfc(x) / 2


def _gaussian_entropy(x: Floats) -> Floats:
    return np.exp(-(x**2)) / (2 * ROOT_PI)


def _cold(x: Floats) -> Floats:
    """Marzari, Vanderbilt, De Vita and Payne, Phys. Rev. Lett. 82, 3296 (1999)."""
    return _gaussian(x + 1 / ROOT_TWO) + ROOT_TWO * _gaussian_entropy(x + 1 / ROOT_TWO)


def _cold_entropy(x: Floats) -> Floats:
    return (1 + ROOT_TWO * x) * _gaussian_entropy(x + 1 / ROOT_TWO)


def _methfessel_paxton(x: Floats) -> Floats:
    """Of first order: Phys. Rev. B 40, 3616 (1989)."""
    return _gaussian(x) - x * _gaussian_entropy(x)


def _methfessel_paxton_entropy(x: Floats) -> Floats:
    return (0.5 - x**2) * _gaussian_entropy(x)


FERMI_DIRAC = Smearing("fermi", 1.0, 2, _fermi_dirac, _fermi_dirac_entropy)
GAUSSIAN = Smearing("gauss", 4 / ROOT_PI, 2, _gaussian, _gaussian_entropy)
COLD = Smearing("cold", 4 / ROOT_PI, 3, _cold, _cold_entropy)
METHFESSEL_PAXTON = Smearing("mp", 4 / ROOT_PI, 4, _methfessel_paxton, _methfessel_paxton_entropy)
SMEARINGS = {each.name: each for each in (FERMI_DIRAC, GAUSSIAN, COLD, METHFESSEL_PAXTON)}
