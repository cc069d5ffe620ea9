"""Projectors without the kink at their radius, which no element's quadrature can integrate.

Optimised (ONCV) projectors may end with a slope. Their gradient then jumps on a sphere, and a
Gauss rule's error in it is noise in the forces: 0.06 Ha/bohr for aluminium on elements of 5 bohr.
Such a β is replaced by its `atoms.moment_fit`, whose number of terms n does not depend on the mesh.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.special import spherical_jn

from ksfem.atoms.moment_fit import REACH, moment_fit, sampled
from ksfem.atoms.pseudopotential import Projector, Pseudopotential
from ksfem.terms.spike import without_spike
from ksfem.terms.taper import extent
from ksfem.util.arrays import Floats

KINK = 0.6  # the slope's jump times R / max β: up to 0.5 for Troullier-Martins, and 5 for ONCV
KINK_WAVES = np.linspace(60, 80, 40)  # k R: beyond a projector's own content, within its table's
TERMS = range(5, 25)  # the n that are tried; fewer would rest on the atom's own orbitals alone
BIAS = 4e-6  # Ha: the atom's energy may move so far to first order: 1/10 of `fine`'s target
TAIL = 1e-5  # of a projector's largest value


@lru_cache(maxsize=32)
def rounded(pseudo: Pseudopotential) -> Pseudopotential:
    """The pseudopotential as the mesh gets it: itself, unless it has a kink or a spike."""
    projectors, local = _without_kinks(pseudo), without_spike(pseudo)
    if projectors is pseudo.projectors and local is pseudo.local:
        return pseudo
    return replace(pseudo, projectors=projectors, local=local)


def _without_kinks(pseudo: Pseudopotential) -> tuple[Projector, ...]:
    r, given = pseudo.r, pseudo.projectors
    kinked = {p.angular for p in given if _kink(r, p) > KINK}
    if not kinked or not pseudo.orbitals:
        return given
    exact = _energies(pseudo, given)
    was_close = False
    for terms in TERMS:
        # Every channel is tried: an empty one has no orbital of its own to tell what n it needs.
        trial = [_fitted(r, p, terms) for p in given]
        close = np.abs(_energies(pseudo, trial) - exact).sum() < BIAS
        if close and was_close:  # the first may pass by chance, and has a shift of second order
            pairs = zip(trial, given, strict=True)
            return tuple(new if new.angular in kinked else old for new, old in pairs)
        was_close = bool(close)
    return given


def _radius(r: Floats, projector: Projector) -> float:
    return extent(r, projector.values, TAIL * np.abs(projector.values).max())


def _kink(r: Floats, projector: Projector) -> float:
    """A jump J of the slope at R gives the transform a tail J R cos(kR) / k³."""
    x, values = sampled(r, projector.values, _radius(r, projector))
    k = KINK_WAVES * REACH / x[-1]
    transform = spherical_jn(projector.angular, k[:, None] * x) @ (values * x**2) * x[0]
    return float(np.sqrt(2 * np.mean((transform * k**3) ** 2)) / (np.abs(values).max() or 1.0))


def _fitted(r: Floats, projector: Projector, terms: int) -> Projector:
    values = moment_fit(r, projector.values, projector.angular, _radius(r, projector), terms)
    return replace(projector, values=values)


def _energies(pseudo: Pseudopotential, projectors: Sequence[Projector]) -> Floats:
    """The nonlocal energy of each shell of the free atom."""
    r = pseudo.r
    return np.array(
        [
            sum(
                o.occupation * p.strength * np.trapezoid(p.values * o.values * r**2, r) ** 2
                for p in projectors
                if p.angular == o.angular
            )
            for o in pseudo.orbitals
        ]
    )
