"""What two PAW ions add to the energy of point charges, where their smooth cores overlap.

    U(R) = (s_a|s_b) - Z_a Z_b / R + ∫ ñ_c,a v̄_b + ∫ ñ_c,b v̄_a

s is `PawDataset.ion_density`, whose charge is -Z. The integrals are Fourier-Bessel transforms.
"""

from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import erfc

from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.util.arrays import Floats

WAVES = 0.1 * (np.arange(400) + 0.5)  # 1/bohr
RADII = np.arange(0.0, 8.0, 0.005)  # bohr
DISTANCES = np.arange(0.2, 10.0, 0.04)
WIDTH = 0.4  # bohr: of the Gaussian pair that stands for the points in the transform
NEGLIGIBLE = 1e-7  # Ha


@lru_cache(maxsize=128)
def pair_potential(first: Pseudopotential, second: Pseudopotential) -> CubicSpline:
    """U, up to the distance where it ends with no slope."""
    (ion_a, core_a, zero_a), (ion_b, core_b, zero_b) = _transforms(first), _transforms(second)
    charges = first.ion_charge * second.ion_charge
    coulomb = 4 * np.pi * (ion_a * ion_b - charges * np.exp(-((WIDTH * WAVES / 2) ** 2)))
    total = coulomb + WAVES**2 * (core_a * zero_b + core_b * zero_a)
    values = np.sinc(np.outer(DISTANCES, WAVES) / np.pi) @ total * np.diff(WAVES)[0] / 2 / np.pi**2
    values -= charges * erfc(DISTANCES / WIDTH) / DISTANCES
    end = min(int(np.flatnonzero(np.abs(values) > NEGLIGIBLE).max(initial=0)) + 4, len(values))
    return CubicSpline(DISTANCES[:end], np.r_[values[: end - 1], 0], bc_type=("natural", "clamped"))


@lru_cache(maxsize=32)
def _transforms(pseudo: Pseudopotential) -> Floats:
    """(3, n_waves): of s, ñ_c and v̄."""
    assert pseudo.paw is not None
    core = 0 * pseudo.r if pseudo.core_density is None else pseudo.core_density
    tables = CubicSpline(pseudo.r, [pseudo.paw.ion_density, core, pseudo.paw.zero_potential], 1)
    loads = 4 * np.pi * RADII[1] * RADII**2 * tables(RADII)
    loads[0] *= -pseudo.ion_charge / loads[0].sum()  # or rounding would leave a Coulomb tail
    return np.asarray(loads @ np.sinc(np.outer(RADII, WAVES) / np.pi))
