"""Whether integer occupations (f = 1) remain accurate, given the eigenvalues round the gap."""

import numpy as np
from scipy.special import expit

from ksfem.eigensolvers.eigenvalues import Eigenvalues, Fermi
from ksfem.eigensolvers.projection import Projection
from ksfem.eigensolvers.ritz import eigenvectors
from ksfem.eigensolvers.solver import EMPTY, Setting
from ksfem.util.arrays import Floats

THERMAL_SHARE = 0.25  # of the truncation tolerance, for a bound that few states come near


def stays_filled(
    setting: Setting, projection: Projection, spectrum: Eigenvalues, fermi: Fermi, empty: Floats
) -> bool:
    """Whether f = 1 may stay, given the lowest `empty` eigenvalues outside it. Collective.

    In a large system a few eigenvalues may come near each other, or cross, at little cost for each
    atom. One dense solve shows that; it is far cheaper than empty states would be.
    """
    count, allowed = projection.overlap.shape[0], THERMAL_SHARE * setting.truncation_tolerance
    margin = _margin(setting.smearing, allowed, count)
    if spectrum.highest + margin < fermi.level < empty[0] - margin:
        return True
    if not setting.stray_charge:
        return False
    occupied = eigenvectors(projection.expectation, projection.overlap)[0]
    energy, electrons = cost_of_filling(fermi, occupied, empty)
    return energy < allowed and electrons < setting.stray_charge * count


def cost_of_filling(fermi: Fermi, occupied: Floats, empty: Floats) -> tuple[float, float]:
    """Bounds on the free energy that f = 1 leaves out, and on Σ |Δf|, in a fixed potential.

    For the unseen empty states, as many as are `occupied` are put at the last `empty` eigenvalue.
    """
    unseen = np.full(len(occupied), empty[-1])
    depths = np.concatenate([fermi.level - occupied, np.append(empty, unseen) - fermi.level])
    depths /= fermi.smearing
    return float(fermi.smearing * np.logaddexp(0, -depths).sum()), float(expit(-depths).sum())


def _margin(smearing: float, allowed: float, count: int) -> float:
    """How far from the Fermi level both edges of a gap must lie, if all states were at them.

    That leaves out a free energy of at most kT exp(-margin / kT) for each state on either side.
    """
    if not 0 < allowed < np.inf:
        return EMPTY * smearing
    return smearing * float(np.clip(np.log(2 * count * smearing / allowed), EMPTY / 2, EMPTY))
