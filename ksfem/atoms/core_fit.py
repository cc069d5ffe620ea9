"""A Gaussian core correction, fitted so that a pseudo-atom polarises as the real atom does.

    ρ_core = Q exp(-r²/2σ²) / (2πσ²)^(3/2)        Willand et al., J. Chem. Phys. 138, 104109 (2013)

A piece of the true core is not enough: with a GGA it leaves most of the error in nitrogen's spin
energy, which comes from the node of the 2s orbital. So Q is free. No molecule enters the fit.
"""

from collections.abc import Callable

import numpy as np

from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.atoms.radial_grid import RadialGrid
from ksfem.atoms.transferability import spin_polarisations
from ksfem.util.arrays import Floats

# σ over that of the true core. Narrower cores fit a little better, and need a finer mesh.
WIDENING = 1.75
_STARTS = (0.25, 0.5)  # shares of the true core's electrons
_MOST_STEPS = 10  # of the secant; two usually do
_SETTLED = 3e-4  # Ha; the last step moves no spin energy by more, and leaves far less


def with_fitted_core(
    grid: RadialGrid, true_core: Floats, xc: str, unscreened: Callable[[Floats], Pseudopotential]
) -> Pseudopotential:
    """`unscreened(core)` for the core whose spin-polarisation energies err least."""
    most = grid.volume_integral(true_core)
    width = WIDENING * np.sqrt(grid.volume_integral(true_core * grid.r**2) / (3 * most))
    one_electron = np.exp(-0.5 * (grid.r / width) ** 2) / (2 * np.pi * width**2) ** 1.5

    def errors(charge: float) -> Floats:
        checks = spin_polarisations(unscreened(charge * one_electron), xc)
        return np.array([check.error for check in checks])

    before, charge = (share * most for share in _STARTS)
    earlier = errors(before)
    for done in range(_MOST_STEPS):
        now = errors(charge)
        share = np.linalg.lstsq((now - earlier)[:, None], now)[0][0]
        moved = np.abs(share * (now - earlier)).max()
        best = float(np.clip(charge + share * (before - charge), 0.0, most))
        before, earlier, charge = charge, now, best
        if done and (moved < _SETTLED or charge == before):  # the first chord is too long to trust
            break
    return unscreened(charge * one_electron)
