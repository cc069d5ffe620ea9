"""The one-centre energy of an atom, as a function of its density matrix ρ_ij = ⟨p_i|γ|p_j⟩.

    E = Σ ρ_ij K_ij + E_H[n] - E_H[ñ + n̂] + E_xc[n + n_c] - E_xc[ñ + ñ_c]

n = Σ ρ_ij φ_i φ_j and ñ = Σ ρ_ij φ̃_i φ̃_j, n̂ gives ñ the multipoles of n, and K is
`PawDataset.ionic`. A density is Σ_L Y_L Σ_q ρ_Lq f_q(r), where q is a pair of radial functions.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.integrate import lebedev_rule
from scipy.interpolate import CubicSpline

from ksfem.atoms.harmonics import at_points, derivative, solid_harmonics
from ksfem.atoms.paw.relaxed_core import CoreSolver
from ksfem.atoms.paw_dataset import HIGHEST_MULTIPOLE, PawDataset, shape_function
from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.atoms.radial_grid import radial_rule
from ksfem.atoms.thin_gas import bounded_gga
from ksfem.atoms.xc import Functional
from ksfem.util.arrays import Floats

# Radial points. The core's own energy is a constant, so E_xc need not resolve the nucleus.
XC_POINTS, HARTREE_POINTS = 48, 300
LEAST_DEGREE = 11  # of Lebedev's rule, which then has 50 points
ATOMS_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class _Sphere:
    """Lebedev's rule, with the real spherical harmonics at its points."""

    weights: Floats  # (n,), which add up to 4π
    harmonics: Floats  # (n_L, n)
    slopes: Floats  # (3, n_L, n): r ∇Y_L


@dataclass(frozen=True, eq=False)
class _Densities:
    """The true or the smooth functions at the radial points of E_xc, with their slopes."""

    pairs: Floats  # (2, n_q, n_r)
    core: Floats  # (2, n_r)


class OneCentre:
    """For one element and one functional."""

    def __init__(self, pseudo: Pseudopotential, functional: Functional) -> None:
        paw, r = pseudo.paw, pseudo.r
        assert paw is not None
        self._functional, highest = functional, 2 * int(paw.angulars.max())
        self._sphere = _sphere(highest)
        first, second = np.triu_indices(len(paw.angulars))
        self._expansion = _expansion(paw, self._sphere).reshape(len(paw.radials) ** 2, -1)
        self._ionic = paw.spherical(paw.ionic).ravel()
        angular = np.sqrt(np.arange((highest + 1) ** 2)).astype(int)
        self._coulomb = np.array(list(_coulomb_matrices(paw, r, highest)))[angular]
        by_pair = paw.multipoles[:, first, second][angular[angular <= HIGHEST_MULTIPOLE]]
        parts = self._expansion.reshape(-1, len(angular), len(first))[:, : len(by_pair)]
        self.multipoles: Floats = np.sum(parts * by_pair, axis=2)  # (n_i², n_L): Q_L of each ρ_ij
        self._r, self._weights = radial_rule(paw.radius, XC_POINTS)
        smooth_core = 0 * r if pseudo.core_density is None else pseudo.core_density

        def tables(waves: Floats, core: Floats) -> _Densities:
            splines = (CubicSpline(r, f, axis=-1) for f in (waves[first] * waves[second], core))
            return _Densities(*(np.array([each(self._r), each(self._r, 1)]) for each in splines))

        self._true = tables(paw.waves, paw.core_density)
        self._smooth = tables(paw.pseudo_waves, smooth_core)
        self.core = CoreSolver(pseudo, functional) if pseudo.core_electrons else None

    def evaluate(self, matrices: Floats) -> tuple[float, Floats]:
        """The energy of (n_spins, n_atoms, n_i²) density matrices, and its derivative by them."""
        total = matrices.sum(axis=0)
        charges = (total @ self._expansion).reshape(len(total), *self._coulomb.shape[:2])
        hartree = (charges.swapaxes(0, 1) @ self._coulomb).swapaxes(0, 1)
        energy, coupling = self.exchange_correlation(matrices)
        energy += float(np.sum(total @ self._ionic) + np.sum(charges * hartree) / 2)
        if self.core:
            relaxed = self.core.relaxed(matrices)
            energy, coupling = energy + relaxed.energy, coupling + relaxed.coupling
        hartree = hartree.reshape(len(total), self._expansion.shape[1])
        return energy, coupling + self._ionic + hartree @ self._expansion.T

    def exchange_correlation(self, matrices: Floats) -> tuple[float, Floats]:
        """The part of `evaluate` that is E_xc."""
        energy, coupling = 0.0, np.zeros_like(matrices)
        for start in range(0, matrices.shape[1] if self._functional.ids else 0, ATOMS_AT_ONCE):
            atoms = np.s_[:, start : start + ATOMS_AT_ONCE]
            flat = matrices[atoms] @ self._expansion
            parts = flat.reshape(*flat.shape[:2], *self._coulomb.shape[:2])
            true, smooth = (self._xc(parts, each) for each in (self._true, self._smooth))
            energy += true[0] - smooth[0]
            coupling[atoms] = (true[1] - smooth[1]).reshape(flat.shape) @ self._expansion.T
        return energy, coupling

    def _xc(self, parts: Floats, tables: _Densities) -> tuple[float, Floats]:
        """E_xc by quadrature, and its exact derivative by the (n_spins, n_atoms, n_L, n_q) ρ_Lq."""
        sphere, n_spins = self._sphere, len(parts)
        weights = sphere.weights[:, None] * self._weights
        by_harmonic = parts @ tables.pairs[0]
        density = sphere.harmonics.T @ by_harmonic + tables.core[0] / n_spins
        flat = density.reshape(n_spins, -1)
        if not self._functional.is_gga:
            energy, potential, _ = self._functional.evaluate(flat)
            result = sphere.harmonics @ (potential.reshape(density.shape) * weights)
            return _integral(energy, weights), result @ tables.pairs[0].T
        radial = sphere.harmonics.T @ (parts @ tables.pairs[1]) + tables.core[1] / n_spins
        across = [slopes.T @ (by_harmonic / self._r) for slopes in sphere.slopes]
        gradient = np.stack([radial, *across], axis=1)
        spins = [(0, 0), (0, 1), (1, 1)][: 2 * n_spins - 1]
        sigma = np.array([np.sum(gradient[a] * gradient[b], axis=0).ravel() for a, b in spins])
        energy, potential, by_sigma = bounded_gga(self._functional, flat, sigma)
        by_sigma = by_sigma.reshape(-1, 1, *density.shape[1:]) * weights
        flux = 2 * by_sigma[::2] * gradient
        if n_spins == 2:
            flux += by_sigma[1] * gradient[::-1]
        result = sphere.harmonics @ (potential.reshape(density.shape) * weights)
        result += sum(sphere.slopes[axis] @ flux[:, axis + 1] for axis in range(3)) / self._r
        result = result @ tables.pairs[0].T + sphere.harmonics @ flux[:, 0] @ tables.pairs[1].T
        return _integral(energy, weights), result


def _integral(values: Floats, weights: Floats) -> float:
    return float(np.sum(values.reshape(-1, weights.size) @ weights.ravel()))


@cache
def _sphere(highest: int) -> _Sphere:
    """For densities up to l = `highest`."""
    points, weights = lebedev_rule(max(2 * highest + 3, LEAST_DEGREE))
    solids = solid_harmonics(highest)
    values = np.array([at_points(solid, points.T) for solid in solids])
    slopes = np.array([[at_points(derivative(s, a), points.T) for s in solids] for a in range(3)])
    angulars = np.sqrt(np.arange(len(solids))).astype(int)[:, None]
    return _Sphere(weights, values, slopes - angulars * values * points[:, None])


def _expansion(paw: PawDataset, sphere: _Sphere) -> Floats:
    """(n_i, n_i, n_L, n_q): from ρ_ij to ρ_Lq, by Gaunt's coefficients."""
    own, count = sphere.harmonics[paw.harmonics], len(paw.angulars)
    gaunt = (own[:, None] * own * sphere.weights) @ sphere.harmonics.T
    numbers = np.zeros((count, count), dtype=int)
    numbers[np.triu_indices(count)] = np.arange(count * (count + 1) // 2)
    pair = np.maximum(numbers, numbers.T)[np.ix_(paw.radials, paw.radials)]
    gaunt[np.abs(gaunt) < 1e-12] = 0
    return gaunt[..., None] * (pair[..., None, None] == np.arange(numbers.max() + 1))


def _coulomb_matrices(paw: PawDataset, r: Floats, highest: int) -> Iterator[Floats]:
    """For each l, the (n_q, n_q) Slater integrals of the true pairs, less those of the smooth."""
    x, weights = radial_rule(paw.reach, HARTREE_POINTS)
    first, second = np.triu_indices(len(paw.angulars))
    true, smooth = (CubicSpline(r, f, axis=1)(x) for f in (paw.waves, paw.pseudo_waves))

    def slater(pairs: Floats, angular: int) -> Floats:
        padded = np.pad(pairs * x ** (angular + 2.5), [(0, 0), (1, 0)])
        inside = 2 * CubicSpline(np.sqrt(np.r_[0, x]), padded, axis=1).antiderivative()(np.sqrt(x))
        half = (pairs * weights / x ** (angular + 1)) @ inside.T
        return 4 * np.pi / (2 * angular + 1) * (half + half.T)

    for angular in range(highest + 1):
        is_allowed = (paw.angulars[first] + paw.angulars[second] >= angular)[:, None]
        pairs = smooth[first] * smooth[second]
        if angular <= HIGHEST_MULTIPOLE:
            shape = shape_function(x, angular, paw.radius) * x**angular
            pairs += paw.multipoles[angular, first, second][:, None] * shape
        pairs, own = is_allowed * pairs, is_allowed * true[first] * true[second]
        yield slater(own, angular) - slater(pairs, angular)
