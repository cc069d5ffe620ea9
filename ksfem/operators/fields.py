"""The two records that the SCF cycle passes round: the densities, and their potential.

Each is a vector, with a part on the grid and on-site matrices between atom-centred functions.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ksfem.basis.space import SpectralSpace
from ksfem.util.arrays import Floats


@dataclass(frozen=True, eq=False)
class _Fields:
    on_grid: Floats  # (n_spins, size), or what broadcasts to it
    # By the name of a term: (n_spins, n_entries) of its functions' blocks, the same on every rank.
    onsite: Mapping[str, Floats] = field(default_factory=dict)
    tau: Floats | None = None  # like `on_grid`: the kinetic energy density's part, if one is needed

    __array_ufunc__ = None  # so that a NumPy scalar leaves its product to `__rmul__`

    def __add__(self, other: Self) -> Self:
        return self._combine(other, operator.add)

    def __sub__(self, other: Self) -> Self:
        return self._combine(other, operator.sub)

    def __rmul__(self, factor: float) -> Self:
        return self.mapped(lambda part: factor * part)

    def mapped(self, function: Callable[[Floats], Floats]) -> Self:
        """A copy with the function applied to each part."""
        onsite = {name: function(part) for name, part in self.onsite.items()}
        tau = None if self.tau is None else function(self.tau)
        return type(self)(function(self.on_grid), onsite, tau)

    def _combine(self, other: Self, join: Callable[[Any, Any], Floats]) -> Self:
        names = dict.fromkeys([*self.onsite, *other.onsite])
        onsite = {n: join(self.onsite.get(n, 0.0), other.onsite.get(n, 0.0)) for n in names}
        taus = [0.0 if each.tau is None else each.tau for each in (self, other)]
        tau = None if self.tau is None and other.tau is None else join(*taus)
        return type(self)(join(self.on_grid, other.on_grid), onsite, tau)


class Densities(_Fields):
    """In electrons. The spins are up and down, or the total alone."""

    @property
    def rho(self) -> Floats:
        """(n_spins, size): the electron density on the grid."""
        return self.on_grid


class Potential(_Fields):
    """The derivative of an energy by the densities. An on-site part is a separable coupling D."""

    @property
    def local(self) -> Floats:
        """V_i = ∂E/∂ρ_i / m_i."""
        return self.on_grid

    def dot(self, densities: Densities, space: SpectralSpace) -> float:
        """∫ V ρ + ∫ v_τ τ + Σ tr D n. Collective."""
        onsite = sum(np.sum(part * densities.onsite[name]) for name, part in self.onsite.items())
        total = space.integrate(self.local * densities.rho) + float(onsite)
        if self.tau is not None and densities.tau is not None:
            total += space.integrate(self.tau * densities.tau)
        return total
