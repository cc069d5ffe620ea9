"""The core of an all-electron atom, solved in the spherical potential within its sphere.

    ΔE = min Σ f (⟨c|H₀|c⟩ - ε₀) - ∫ (n_c - n_c⁰) v₀ + F[n + n_c] - F[n + n_c⁰]

is what it gains on the free atom's core n_c⁰. F is the Hartree and exchange-correlation energy, n
the spherical part of the valence density, and H₀ and v₀ = δF/δn those of the free atom. The core
orbitals stay orthogonal to the partial waves, so B does not change.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import CubicSpline

from ksfem.atoms.paw_dataset import shape_function
from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.atoms.radial_grid import RadialGrid, radial_rule
from ksfem.atoms.thin_gas import bounded_gga
from ksfem.atoms.xc import Functional
from ksfem.errors import ConvergenceError
from ksfem.util.arrays import Floats

POINTS = 64
TOLERANCE, MOST_ITERATIONS = 1e-6, 60  # electrons, between two core densities


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The cores of some atoms. A radial function is its values and then its slopes."""

    energy: float  # ΔE of all
    kinetic: float  # what their kinetic energy has gained on the free atoms'
    xc: float  # and E_xc
    coupling: Floats  # (n_spins, n_atoms, n_i²): the derivative of ΔE by the density matrices
    levels: (
        Floats  # (n_spins, n_atoms, n_shells): the eigenvalues, with the free atom's field outside
    )
    change: Floats  # (n_spins, n_atoms, 2 POINTS): n_c - n_c⁰


class CoreSolver:
    """For one element and one functional. Potentials are loads: ∂F by each entry of a density."""

    def __init__(self, pseudo: Pseudopotential, functional: Functional) -> None:
        paw = pseudo.paw
        assert paw is not None
        assert paw.core is not None
        self._functional, self.channels = functional, paw.core.channels
        self.r, weights = radial_rule(paw.radius, POINTS)
        self._weights, self._coulomb = 4 * np.pi * weights, _coulomb_matrix(self.r, weights)

        def sampled(values: Floats) -> Floats:
            spline = CubicSpline(pseudo.r, values, axis=-1)
            return np.concatenate([spline(self.r), spline(self.r, 1)], axis=-1)

        def pairs(functions: Floats) -> Floats:
            return sampled(functions[:, None] * functions) / (4 * np.pi)

        same = (paw.harmonics[:, None] == paw.harmonics)[..., None]
        self._valence = (same * pairs(paw.waves)[np.ix_(paw.radials, paw.radials)]).reshape(
            -1, 2 * POINTS
        )
        self._pairs = [pairs(channel.functions) for channel in self.channels]
        self._free_core = sum(
            (
                2 * channel.degeneracy * np.trace(own[: channel.count, : channel.count])
                for channel, own in zip(self.channels, self._pairs, strict=True)
            ),
            np.zeros(2 * POINTS),
        )
        valence = sampled(paw.core.valence_density)
        free = self._free_core + valence
        self._free_loads = self._energy(free[None, None])[2][0, 0]
        potential = CubicSpline(pseudo.r, pseudo.r * paw.core.potential)(self.r) / self.r
        self._free_potential = np.r_[self._weights * potential, np.zeros(POINTS)]

        shape = shape_function(self.r, 0, paw.radius) / (4 * np.pi)
        field = shape @ self._coulomb
        smooth = pairs(paw.pseudo_waves)[..., :POINTS] @ field + paw.overlap * (shape @ field)
        self._own_mean = paw.spherical(smooth).ravel()
        outside = RadialGrid(pseudo.r).volume_integral(paw.core.valence_density / pseudo.r)
        outside -= float(self._weights @ (valence[:POINTS] / self.r))
        local = self._weights * sampled(pseudo.local)[:POINTS]
        self._free_mean = shape @ (local - paw.charge * field) + outside

    def eigenvalues(self, matrices: Floats, means: Floats) -> Floats:
        """(n_spins, n_atoms, n_shells), by l and then by energy.

        `means` are the mesh's electrostatic potential, averaged over each atom's shape function.
        Less what the smooth charge within the sphere causes, that is the field from outside it.
        """
        outside = means - matrices.sum(axis=0) @ self._own_mean - self._free_mean
        return np.asarray(self.relaxed(matrices).levels + outside[:, None])

    def relaxed(self, matrices: Floats) -> Relaxed:
        """For the (n_spins, n_atoms, n_i²) density matrices of the valence."""
        frozen = matrices @ self._valence + self._free_core / len(matrices)
        before, frozen_xc, frozen_loads = self._energy(frozen)
        loads, change = frozen_loads, np.zeros_like(frozen)
        for _ in range(MOST_ITERATIONS):
            last, (band, levels, change) = change, self._occupied(loads - self._free_loads)
            after, xc, loads = self._energy(frozen + change)
            if np.all(np.abs(change - last)[..., :POINTS] @ self._weights < TOLERANCE):
                total = change.sum(axis=(0, 1))
                energy = band - total @ self._free_loads + after - before
                coupling = (loads - frozen_loads) @ self._valence.T
                return Relaxed(
                    energy,
                    band - total @ self._free_potential,
                    xc - frozen_xc,
                    coupling,
                    levels,
                    change,
                )
        raise ConvergenceError("the core of an all-electron atom does not converge.")

    def _occupied(self, loads: Floats) -> tuple[float, Floats, Floats]:
        """Σ f (⟨H₀⟩ - ε₀), the eigenvalues and n_c - n_c⁰, for this change of the potential."""
        band, levels, change = 0.0, [np.zeros((*loads.shape[:2], 0))], np.zeros_like(loads)
        for channel, pairs in zip(self.channels, self._pairs, strict=True):
            matrix = np.tensordot(loads, pairs, (2, 2)) + np.diag(channel.energies)
            energies, vectors = (part[..., : channel.count] for part in np.linalg.eigh(matrix))
            filled = np.diag(np.arange(len(pairs)) < channel.count)
            moved = 2 * channel.degeneracy / len(loads) * (vectors @ vectors.mT - filled)
            band += float(np.sum(np.diagonal(moved, 0, 2, 3) @ channel.energies))
            change += np.tensordot(moved, pairs)
            levels.append(energies)
        return band, np.concatenate(levels, axis=2), change

    def _energy(self, densities: Floats) -> tuple[float, float, Floats]:
        """F of (n_spins, n_atoms, 2 POINTS) densities, its E_xc, and its loads."""
        values, slopes = np.split(densities, 2, axis=2)
        total, flat = values.sum(axis=0), values.reshape(len(values), -1)
        hartree, flux = total @ self._coulomb, np.zeros_like(slopes)
        if self._functional.is_gga:
            spins = [(0, 0), (0, 1), (1, 1)][: 2 * len(values) - 1]
            sigma = np.array([(slopes[a] * slopes[b]).ravel() for a, b in spins])
            xc, potential, by_sigma = bounded_gga(self._functional, flat, sigma)
            by_sigma = by_sigma.reshape(-1, *total.shape)
            flux = 2 * by_sigma[::2] * slopes + by_sigma[1::2].sum(axis=0) * slopes[::-1]
        else:
            xc, potential, _ = self._functional.evaluate(flat)
        energy = float(np.sum(xc.reshape(total.shape) @ self._weights))
        local = hartree + potential.reshape(values.shape) * self._weights
        loads = np.concatenate([local, flux * self._weights], axis=2)
        return energy + float(np.sum(total * hartree)) / 2, energy, loads


def _coulomb_matrix(r: Floats, weights: Floats) -> Floats:
    """K, with n K n twice the Hartree energy. The inner charge is a polynomial's integral."""
    nodes, plain = legendre.leggauss(len(r))
    basis = np.linalg.inv(legendre.legvander(nodes, len(r) - 1))
    inside = legendre.legval(nodes, legendre.legint(basis, lbnd=-1)).T * (weights / plain)
    half = (4 * np.pi) ** 2 * (weights / r)[:, None] * inside
    return np.asarray(half + half.T)
