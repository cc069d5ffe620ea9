"""The error that one axis of a box mesh makes in an atom's energy, at any place along that axis.

To leading order the errors of the three axes add, and each is the discrete energy of the exact
spherical atom, less its exact energy:

    Σ f [½ ∫ (∂ₓ Iψ)² + 2 strength ⟨ψ|β⟩⟨β|Iψ⟩] + ∫ v Iρ + Σ_i m_i g(x_i)

I interpolates along x alone, and v is the short-range local potential. g is all that the nodes
sample: the kinetic energy across x, the smooth potential, -ερ, and exchange and correlation.
The orbitals then relax under the discrete equation's residual r, and gain r·(T + STIFFNESS)⁻¹ r.

Arrays are (elements, points along x, rings), where a ring is a distance from the atom's axis.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from math import factorial

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import BSpline, CubicSpline, make_interp_spline
from scipy.special import erf

from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.atoms.shells import Orbital
from ksfem.atoms.xc import Functional, functional
from ksfem.model import GAUSSIAN_WIDTH
from ksfem.util.arrays import Floats

# Elements count fully up to the first distance from the atom, and not at all beyond the second:
# out there, the density of a molecule is no longer that of its atoms.
NEAR, FAR = 1.0, 2.0
RINGS = 128  # kinks in the tables make fewer noisy: 24 err by 5e-3 Ha/bohr for silicon
WIDEST_RING = 3.0  # bohr; it holds every pseudised core
STIFFNESS = 1.0  # Ha: stands for the energy across x of an orbital's response
NUDGE = 1e-3  # bohr, for second differences
BRIDGED = 0.025  # bohr: nearer to the nucleus, an orbital follows from its symmetry
EXACT_ORDER, EXACT_SIZE, EXACT_REACH = 5, 0.1, 20.0  # elements that make no error, in bohr


@dataclass(frozen=True, eq=False)
class _Element:
    """The GLL element on [0, 1], and the Gauss rule that integrates the ions' terms."""

    nodes: Floats
    masses: Floats
    derivative: Floats
    points: Floats
    loads: Floats  # (nodes, points): from a function's values to ∫ f N_i


_gauss = cache(legendre.leggauss)


@cache
def _element(order: int) -> _Element:
    highest = legendre.Legendre.basis(order)
    nodes = np.r_[-1, highest.deriv().roots().real, 1]
    basis = np.linalg.inv(legendre.legvander(nodes, order))
    points, weights = _gauss(2 * order)
    return _Element(
        nodes=(nodes + 1) / 2,
        masses=1 / (order * (order + 1) * highest(nodes) ** 2),
        derivative=2 * legendre.legvander(nodes, order - 1) @ legendre.legder(basis),
        points=(points + 1) / 2,
        loads=(legendre.legvander(points, order) @ basis).T * weights / 2,
    )


class _ElementRow:
    """A row of elements along x, with the atom at x = 0."""

    def __init__(self, planes: Floats, order: int, rings: Floats) -> None:
        self._element = _element(order)
        self._widths = np.diff(planes)[:, None, None]
        starts = planes[:-1, None, None]
        nodes = starts + self._widths * self._element.nodes[:, None]
        points = starts + self._widths * self._element.points[:, None]
        self.masses = self._widths * self._element.masses[:, None]
        self.nodes, self.rings = nodes, rings
        self.node_r, self.point_r = np.sqrt(nodes**2 + rings**2), np.sqrt(points**2 + rings**2)
        self.node_cosine, self.point_cosine = nodes / self.node_r, points / self.point_r

    def slope(self, at_nodes: Floats) -> Floats:
        """∂ₓ of the interpolant, within each element."""
        return self._element.derivative @ at_nodes / self._widths

    def interpolated(self, at_nodes: Floats, other: "_ElementRow") -> Floats:
        """The interpolant at the nodes of the same elements with another order."""
        order = len(self._element.nodes) - 1
        ours, theirs = (legendre.legvander(2 * r._element.nodes - 1, order) for r in (self, other))
        return np.asarray(theirs @ np.linalg.inv(ours) @ at_nodes)

    def load(self, at_points: Floats) -> Floats:
        """∫ f N_i dx, within each element."""
        return self._element.loads @ at_points * self._widths

    def nodal(self, load: Floats) -> Floats:
        """The load over the mass, both summed where two elements share a node."""
        return _summed_at_shared_nodes(load) / _summed_at_shared_nodes(self.masses)

    def kinetic(self, at_nodes: Floats) -> Floats:
        """½ ∫ N_i' (I f)' dx, within each element."""
        weighted = self._element.masses[:, None] * self.slope(at_nodes)
        return self._element.derivative.T @ weighted / 2

    def relaxation(self, residual: Floats) -> Floats:
        """(rings,): -r·(T + STIFFNESS)⁻¹ r, for a residual load r within each element."""
        inner = (_summed_at_shared_nodes(residual) * _taper(np.abs(self.nodes)))[:, :-1]
        inner = inner.reshape(-1, len(self.rings))[1:]
        return np.asarray(-(inner * (self._response @ inner)).sum(axis=0))

    @cached_property
    def _response(self) -> Floats:
        count, size = self.masses.shape[:2]
        blocks = self.kinetic(np.eye(size)) + STIFFNESS * self.masses * np.eye(size)
        matrix = np.zeros((count * (size - 1) + 1,) * 2)
        for first, block in zip(range(0, len(matrix), size - 1), blocks, strict=False):
            matrix[first : first + size, first : first + size] += block
        return np.linalg.inv(matrix[1:-1, 1:-1])


@dataclass(frozen=True, eq=False)
class _OccupiedShell:
    """An occupied shell, with R(r) and the nonlocal potential applied to it."""

    orbital: Orbital
    radial: CubicSpline
    projected: CubicSpline

    def terms(self, row: _ElementRow) -> tuple[Floats, Floats, Floats, list[tuple[Floats, Floats]]]:
        """The kinetic and nonlocal energy less ε, ρ, dρ/dr, and each |m|'s wave and residual."""
        angular, r, cosine = self.orbital.angular, row.node_r, row.node_cosine
        scale = np.sqrt(self.orbital.occupation / (4 * np.pi))
        value, slope, curvature = (scale * self.radial(r, k) for k in range(3))
        at_nodes, at_points = scale * self.projected(r), scale * self.projected(row.point_r)
        sine_squared = 1 - cosine**2
        centrifugal = angular * (angular + 1) * (value / r) ** 2
        across = slope**2 * sine_squared + centrifugal * (1 + cosine**2) / 2
        energy, waves = row.masses * (across / 2 - self.orbital.energy * value**2), []
        x = row.nodes + NUDGE * np.array([-1, 0, 1])[:, None, None, None]
        nudged = np.sqrt(x**2 + row.rings**2)
        radial = value + (nudged - r) * (slope + (nudged - r) * curvature / 2)
        for m in range(angular + 1):
            harmonic = _harmonic(angular, m, x / nudged)
            left, wave, right = radial * harmonic
            kinetic = row.kinetic(wave)
            load = row.load(at_points * _harmonic(angular, m, row.point_cosine))
            energy += row.masses * row.slope(wave) ** 2 / 2 + 2 * wave * load
            exact = at_nodes * harmonic[1] - (left - 2 * wave + right) / (2 * NUDGE**2)
            waves.append((wave, kinetic + load - row.masses * exact))
        return energy, value**2, 2 * value * slope, waves


class AxisError:
    """The model of this error for one chemical element."""

    def __init__(self, pseudo: Pseudopotential, xc: Functional) -> None:
        # All LDAs err alike, but PZ81 has a jump, which would be a spike in the error's slope.
        self._functional = xc if xc.is_gga else functional("pw92")
        nodes, weights = _gauss(RINGS)
        spread = np.sqrt((nodes + 1) / 2)  # rings crowd towards the axis, where atoms are sharp
        self._rings = WIDEST_RING * spread**3
        self._areas = 1.5 * np.pi * WIDEST_RING * self._rings * spread * weights

        r, core = pseudo.r, pseudo.core_density
        occupied = [orbital for orbital in pseudo.orbitals if orbital.occupation > 0]
        self._shells = [
            _OccupiedShell(o, _radial(r, o), CubicSpline(r, _projected(pseudo, o)))
            for o in occupied
        ]
        gaussian = pseudo.ion_charge * erf(r / GAUSSIAN_WIDTH) / r
        self._short_range = CubicSpline(r, pseudo.local + gaussian)
        self._smooth = CubicSpline(r, _hartree(r, occupied) - gaussian)
        self._core = None if core is None else CubicSpline(r, core)

    def __call__(
        self, planes: Floats, order: int, position: float, density_order: int = 0
    ) -> float:
        """The error in Ha, for an atom at `position` among these rising planes."""
        planes = planes - position
        # One more element on each side completes the nodes that the near elements share.
        first, last = np.searchsorted(planes, [-FAR, FAR])
        planes = np.clip(planes[max(first - 2, 0) : last + 2], -EXACT_REACH, EXACT_REACH)
        planes = np.unique(planes)
        if len(planes) < 2:
            return 0.0
        row = _ElementRow(planes, order, self._rings)
        finer = _ElementRow(planes, density_order, self._rings) if density_order > order else None
        energies, residuals = self._energies(row, finer)
        errors = energies - np.diff(self._exact(planes))
        weights = _taper(np.maximum(planes[:-1], -planes[1:]))
        return float(errors @ weights + sum(map(row.relaxation, residuals)) @ self._areas)

    @cached_property
    def _exact(self) -> BSpline:
        """The exact energy between the atom and x."""
        near = np.arange(0, 2 * FAR, EXACT_SIZE)
        planes = np.r_[near, np.geomspace(2 * FAR, EXACT_REACH, len(near) // 2)]
        sums = np.cumsum(self._energies(_ElementRow(planes, EXACT_ORDER, self._rings))[0])
        x, energy = np.r_[-planes[:0:-1], planes], np.r_[-sums[::-1], 0, sums]
        return make_interp_spline(x, energy, k=7)  # a cubic would be out by 1 meV for copper

    def _energies(
        self, row: _ElementRow, finer: _ElementRow | None = None
    ) -> tuple[Floats, list[Floats]]:
        """The formula's terms in each element (elements,), and each orbital's residual."""
        potential = row.load(self._short_range(row.point_r))
        aliased = potential - row.masses * self._short_range(row.node_r)
        energies, densities, slopes, waves = zip(*(s.terms(row) for s in self._shells), strict=True)
        density, slope = np.sum(densities, axis=0), np.sum(slopes, axis=0)
        energy, across = (sum(energies) + density * potential).sum(axis=1), slope / row.node_r
        if finer:
            density, across = row.interpolated(density, finer), row.interpolated(across, finer)
        grid = finer or row
        sampled = density * self._smooth(grid.node_r)
        sampled += self._exchange_correlation(grid, density, across)
        residuals = [residual + aliased * wave for shell in waves for wave, residual in shell]
        return (energy + (grid.masses * sampled).sum(axis=1)) @ self._areas, residuals

    def _exchange_correlation(self, row: _ElementRow, density: Floats, across: Floats) -> Floats:
        """e(n, |∇n|²) at the nodes, from the valence density and its radial slope over r."""
        if self._core is not None:
            r = row.point_r
            density = density + row.nodal(row.load(self._core(r)))
            across = across + row.nodal(row.load(self._core(r, 1) / r))
        sigma = (across * self._rings) ** 2 + row.nodal(row.masses * row.slope(density)) ** 2
        energy = self._functional.evaluate(density.reshape(1, -1), sigma.reshape(1, -1))[0]
        return energy.reshape(density.shape)


def _harmonic(angular: int, m: int, cosine: Floats) -> Floats:
    """P_l^m, scaled so that the squares for m = 0..l add up to one."""
    return np.asarray(np.polyval(_polynomial(angular, m), cosine) * np.sqrt(1 - cosine**2) ** m)


@cache
def _polynomial(angular: int, m: int) -> Floats:
    """Highest power first. This takes a tenth of the time of scipy.special.lpmv."""
    scale = np.sqrt((2 if m else 1) * factorial(angular - m) / factorial(angular + m))
    return np.asarray(
        scale * legendre.leg2poly(legendre.Legendre.basis(angular).deriv(m).coef)[::-1]
    )


def _radial(r: Floats, orbital: Orbital) -> CubicSpline:
    """R(r), continued through the nucleus as r^l times an even function.

    A table that begins at 0.01 bohr extrapolates to a wave with a small jump or cusp there. An
    atom within 0.002 bohr of a plane of nodes would then get a false force of up to 0.03 Ha/bohr.
    """
    x, values = r[r > BRIDGED], orbital.values[r > BRIDGED]
    zero, sign = [0.0] * (orbital.angular > 0), (-1) ** orbital.angular
    return CubicSpline(np.r_[-x[::-1], zero, x], np.r_[sign * values[::-1], zero, values])


def _projected(pseudo: Pseudopotential, orbital: Orbital) -> Floats:
    """Σ β(r) strength ⟨β|ψ⟩, or PAW's Σ p(r) (D - εQ) ⟨p|ψ⟩."""
    if (paw := pseudo.paw) and paw.coupling is not None:
        overlaps = paw.projections(pseudo.r, orbital.angular, orbital.values)
        return np.asarray(overlaps @ (paw.coupling - orbital.energy * paw.overlap) @ paw.projectors)
    r, result = pseudo.r, np.zeros_like(pseudo.r)
    for projector in pseudo.projectors:
        if projector.angular == orbital.angular:
            overlap = np.trapezoid(projector.values * orbital.values * r**2, r)
            result += projector.strength * overlap * projector.values
    return result


def _hartree(r: Floats, orbitals: list[Orbital]) -> Floats:
    """The potential of the atom's valence electrons."""
    charge = sum(orbital.occupation * orbital.values**2 for orbital in orbitals) * r
    inside = CubicSpline(r, charge * r).antiderivative()(r) + charge[0] * r[0] ** 2 / 3
    outside = CubicSpline(r, charge).antiderivative()(r)
    return np.asarray(inside / r + outside[-1] - outside)


def _taper(distances: Floats) -> Floats:
    t = np.clip((FAR - distances) / (FAR - NEAR), 0, 1)
    return np.asarray(t**3 * (10 - 15 * t + 6 * t**2))


def _summed_at_shared_nodes(values: Floats) -> Floats:
    result = values.copy()
    result[1:, 0] = result[:-1, -1] = values[1:, 0] + values[:-1, -1]
    return result
