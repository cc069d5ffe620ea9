"""The one-centre energy of an atom, as a function of its density matrix ρ_ij = ⟨p_i|γ|p_j⟩.

    E = Σ ρ_ij K_ij + E_H[n] - E_H[ñ + n̂] + E_xc[n + n_c] - E_xc[ñ + ñ_c]

n = Σ ρ_ij φ_i φ_j and ñ = Σ ρ_ij φ̃_i φ̃_j, n̂ gives ñ the multipoles of n, and K is
`PawDataset.ionic`. A density is Σ_L Y_L Σ_q ρ_Lq f_q(r), where q is a pair of radial functions.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.integrate import lebedev_rule
from scipy.interpolate import CubicSpline

from ksfem.atoms.harmonics import at_points, derivative, solid_harmonics
from ksfem.atoms.paw.relaxed_core import CoreSolver
from ksfem.atoms.paw_dataset import HIGHEST_MULTIPOLE, PawDataset, shape_function
from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.atoms.radial_grid import radial_rule
from ksfem.atoms.thin_gas import bounded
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
    taus: Floats  # (n_L, n_q, n_r): the τ of each pair, for each harmonic
    core_tau: Floats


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

        orders = paw.angulars * (paw.angulars + 1)
        bending = orders[first] + orders[second] - (angular * (angular + 1))[:, None]
        core_taus = np.zeros((2, len(r))) if paw.core_taus is None else paw.core_taus

        def tables(waves: Floats, core: Floats, tau: Floats) -> _Densities:
            splines = (CubicSpline(r, f, axis=-1) for f in (waves[first] * waves[second], core))
            pairs, cores = (np.array([each(self._r), each(self._r, 1)]) for each in splines)
            slopes = CubicSpline(r, waves, axis=-1)(self._r, 1)
            taus = slopes[first] * slopes[second] + bending[..., None] * pairs[0] / (2 * self._r**2)
            return _Densities(pairs, cores, taus / 2, CubicSpline(r, tau)(self._r))

        self._true = tables(paw.waves, paw.core_density, core_taus[0])
        self._smooth = tables(paw.pseudo_waves, smooth_core, core_taus[1])
        self._paw = paw
        self.core = CoreSolver(pseudo, functional) if pseudo.core_electrons else None

    def evaluate(self, matrices: Floats) -> tuple[float, Floats]:
        """The energy of (n_spins, n_atoms, n_i²) density matrices, and its derivative by them."""
        total = matrices.sum(axis=0)
        charges = (total @ self._expansion).reshape(len(total), *self._coulomb.shape[:2])
        hartree = (charges.swapaxes(0, 1) @ self._coulomb).swapaxes(0, 1)
        energy, coupling = self.exchange_correlation(matrices)
        energy += float(np.sum(total @ self._ionic) + np.sum(charges * hartree) / 2)
        if self._functional.exact_exchange:
            exact, more = self._exact_exchange(matrices)
            energy, coupling = energy + exact, coupling + more
        if self.core:
            relaxed = self.core.relaxed(matrices)
            energy, coupling = energy + relaxed.energy, coupling + relaxed.coupling
        hartree = hartree.reshape(len(total), self._expansion.shape[1])
        return energy, coupling + self._ionic + hartree @ self._expansion.T

    def _exact_exchange(self, matrices: Floats) -> tuple[float, Floats]:
        """A hybrid's, true less smooth, and that with the core; and its derivative.

        Those differences have no multipoles, so an interaction of long range adds nothing.
        """
        kernel, paw = self._functional.exact_exchange, self._paw
        assert kernel is not None
        share = kernel.full + kernel.short
        with_core = 0.0 if paw.core_exchange is None else paw.spherical(paw.core_exchange).ravel()
        among_valence = matrices @ self._exchange_integrals * len(matrices) / 2
        energy = matrices.shape[1] * paw.within_core - np.sum(
            matrices * (among_valence / 2 + with_core)
        )
        return share * float(energy), -share * (among_valence + with_core)

    @cached_property
    def _exchange_integrals(self) -> Floats:
        """(n_i², n_i²): (ij|kl), with ik as the row and jl as the column."""
        size = len(self._paw.radials)
        pairs = self._expansion.reshape(size**2, *self._coulomb.shape[:2])
        whole = (pairs.swapaxes(0, 1) @ self._coulomb).swapaxes(0, 1).reshape(size**2, -1)
        return (whole @ self._expansion.T).reshape([size] * 4).swapaxes(1, 2).reshape(size**2, -1)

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
        taus = []
        if self._functional.is_meta:
            tau = sphere.harmonics.T @ (parts[..., None, :] @ tables.taus)[..., 0, :]
            taus.append((tau + tables.core_tau / n_spins).reshape(n_spins, -1))
        energy, potential, by_sigma, *by_tau = bounded(
            self._functional.derivatives, flat, sigma, *taus
        )
        by_sigma = by_sigma.reshape(-1, 1, *density.shape[1:]) * weights
        flux = 2 * by_sigma[::2] * gradient
        if n_spins == 2:
            flux += by_sigma[1] * gradient[::-1]
        result = sphere.harmonics @ (potential.reshape(density.shape) * weights)
        result += sum(sphere.slopes[axis] @ flux[:, axis + 1] for axis in range(3)) / self._r
        result = result @ tables.pairs[0].T + sphere.harmonics @ flux[:, 0] @ tables.pairs[1].T
        for each in by_tau:
            by_harmonic = sphere.harmonics @ (each.reshape(density.shape) * weights)
            result += (tables.taus @ by_harmonic[..., None])[..., 0]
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
