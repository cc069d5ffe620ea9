"""The core of an all-electron atom, solved in the spherical potential within its sphere.

    ΔE = min_U Σ f ⟨Uψ|T - Z/r|Uψ⟩ + F[n_U], less the same for U = 1

is what it gains on the free atom's core. ψ are the core orbitals and the valence, and F is the
Hartree and exchange-correlation energy of their spherical density. The unitary U turns the core
towards other functions that end at the radius. So the valence stays orthogonal to it, and neither
B nor anything outside the sphere changes.

A radial function is its values at Gauss's points, and then its slopes. A potential is the
derivative of an energy by those entries of a density.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre
from scipy.interpolate import CubicSpline

from ksfem.atoms.paw_dataset import shape_function
from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.atoms.radial_grid import RadialGrid, radial_rule
from ksfem.atoms.shells import atomic_number
from ksfem.atoms.spherical import density_of
from ksfem.atoms.thin_gas import bounded
from ksfem.atoms.xc import Functional
from ksfem.errors import ConvergenceError
from ksfem.util.arrays import Floats

POINTS, TERMS = 64, 18  # Gauss's points, and polynomials of each l; both in √r
FILLED = 0.7  # a turn towards a function with more of a valence electron changes next to nothing
TOLERANCE, MOST_ITERATIONS = 1e-7, 100  # radians


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The cores of some atoms."""

    energy: float  # ΔE of all
    kinetic: float  # its part that is kinetic
    xc: float  # and that is exchange and correlation
    coupling: Floats  # (n_spins, n_atoms, n_i²): its derivative by the density matrices
    shifts: Floats  # (n_spins, n_atoms, n_shells): what the sphere's charge adds to eigenvalues


class _Channel:
    """The core shells c and partial waves φ of one l, and the functions e that U acts on.

    e are orthonormal and diagonalise the free atom's Hamiltonian, so the first resemble c.
    """

    def __init__(self, solver: "CoreSolver", angular: int, potential: Floats) -> None:
        paw, r, weights = solver.paw, solver.r, solver.weights / (4 * np.pi)
        core = [orbital.values for orbital in solver.shells if orbital.angular == angular]
        own = np.flatnonzero(paw.angulars == angular)
        self.count, self.given, self.degeneracy = len(core), len(core) + len(own), 2 * angular + 1
        self.spherical = np.array(
            [paw.spherical(np.outer(a, b)).ravel() for a in np.eye(len(paw.angulars))[own]
             for b in np.eye(len(paw.angulars))[own]]
        ).T  # fmt: skip
        functions = np.r_[
            solver.sampled(np.r_[core, paw.waves[own]]), _ending(r, paw.radius, angular)
        ]

        def tables(functions: Floats) -> tuple[Floats, Floats, Floats]:
            values, slopes = np.split(functions, 2, axis=1)
            centrifugal = angular * (angular + 1) * weights / r**2
            kinetic = ((slopes * weights) @ slopes.T + (values * centrifugal) @ values.T) / 2
            return _pairs(functions), kinetic, (values * weights) @ values.T

        pairs, kinetic, overlap = tables(functions)
        local, given = np.s_[self.given :], np.s_[: self.given]
        hamiltonian = kinetic + pairs @ potential
        vectors = scipy.linalg.eigh(hamiltonian[local, local], overlap[local, local])[1]
        # Semicore shells are left out of the functions that the core turns towards.
        others = vectors[:, self.count :].T @ overlap[local, given]
        filling = others @ self.filling(solver.free_matrices)[0, 0] @ others.T
        shares, modes = np.linalg.eigh(filling)
        kept = vectors[:, self.count :] @ modes[:, shares < FILLED]
        kept = kept @ np.linalg.eigh(kept.T @ hamiltonian[local, local] @ kept)[1]
        basis = np.c_[vectors[:, : self.count], kept].T @ functions[local]
        self.pairs, self.kinetic, overlap = tables(np.r_[functions[given], basis])
        self.overlap, self.free = overlap[local, given], self.kinetic + self.pairs @ potential

    def filling(self, matrices: Floats) -> Floats:
        """(n_spins, n_atoms, n, n): the density matrix of one orbital and spin, between c and φ."""
        size = self.given - self.count
        found = np.zeros((*matrices.shape[:2], self.given, self.given))
        found[..., : self.count, : self.count] = np.eye(self.count)
        valence = (matrices @ self.spherical).reshape(*matrices.shape[:2], size, size)
        found[..., self.count :, self.count :] = valence * len(matrices) / (2 * self.degeneracy)
        return found

    def stiffness(self, filling: Floats) -> Floats:
        """(n_spins, n_atoms, count, n, n): the curvature by each shell's angles, unscreened."""
        cores, others = (
            np.s_[self.given : self.given + self.count],
            np.s_[self.given + self.count :],
        )
        overlap = self.overlap[self.count :]
        filled = self.free[others, : self.given] @ filling @ overlap.T
        empty = np.eye(len(overlap)) - overlap @ filling @ overlap.T
        levels = np.diag(self.free)[cores, None, None]
        common = self.free[others, others] - (filled + filled.mT) / 2
        return np.asarray(common[..., None, :, :] - levels * empty[..., None, :, :])

    def turned(self, angles: Floats) -> Floats:
        """Uc and Uφ as columns, in c, φ and e. U is Cayley's transform of the angles."""
        size = len(self.overlap)
        half = np.zeros((*angles.shape[:2], size, size))
        half[..., self.count :, : self.count], half[..., : self.count, self.count :] = (
            angles.mT / 2,
            -angles / 2,
        )
        change = np.linalg.solve(np.eye(size) - half, 2 * half @ self.overlap)
        same = np.broadcast_to(np.eye(self.given), (*angles.shape[:2], self.given, self.given))
        return np.concatenate([same, change], axis=2)

    def slopes(self, hamiltonian: Floats, turned: Floats, filling: Floats) -> Floats:
        """Half the derivative of one orbital's energy by the angles."""
        images = (hamiltonian @ turned @ filling)[..., self.given :, :]
        product = images @ (self.overlap + turned[..., self.given :, :]).mT
        return np.asarray((product.mT - product)[..., : self.count, self.count :])


class CoreSolver:
    """For one element and one functional."""

    def __init__(self, pseudo: Pseudopotential, functional: Functional) -> None:
        paw = pseudo.paw
        assert paw is not None
        assert paw.core is not None
        self.paw, self.grid, self._functional = paw, pseudo.r, functional
        self.shells = sorted(paw.core.orbitals, key=lambda orbital: orbital.angular)
        self.r, weights = radial_rule(paw.radius, POINTS)
        self.weights, self._coulomb = 4 * np.pi * weights, _coulomb_matrix(self.r, weights)
        self._nucleus = np.pad(-atomic_number(pseudo.symbol) * self.weights / self.r, (0, POINTS))
        same = (paw.harmonics[:, None] == paw.harmonics)[..., None]
        pairs = _pairs(self.sampled(paw.waves))[np.ix_(paw.radials, paw.radials)]
        self._valence = (same * pairs).reshape(-1, 2 * POINTS)
        self._free_core = self.sampled(paw.core_density)
        shared = paw.occupancies(pseudo.r, pseudo.orbitals) / (2 * paw.angulars + 1)
        self.free_matrices = paw.spherical(shared).reshape(1, 1, -1)
        potential = self._energy(self.free_matrices @ self._valence + self._free_core)[2][0, 0]
        angulars = sorted({orbital.angular for orbital in self.shells})
        self._channels = [_Channel(self, angular, potential) for angular in angulars]

        shape = shape_function(self.r, 0, paw.radius) / (4 * np.pi)
        field, smooth = shape @ self._coulomb, _pairs(self.sampled(paw.pseudo_waves))[..., :POINTS]
        self._own_mean = paw.spherical(smooth @ field + paw.overlap * (shape @ field)).ravel()
        density = density_of(pseudo.orbitals)
        inside, local = self.sampled(np.array([density, pseudo.local]))[:, :POINTS] * self.weights
        outside = RadialGrid(pseudo.r).volume_integral(density / pseudo.r) - np.sum(inside / self.r)
        self._free_mean = shape @ (local - paw.charge * field) + outside

    def sampled(self, values: Floats) -> Floats:
        """Radial functions, from their tables."""
        spline = CubicSpline(self.grid, values, axis=-1)
        return np.concatenate([spline(self.r), spline(self.r, 1)], axis=-1)

    def eigenvalues(self, matrices: Floats, means: Floats) -> Floats:
        """(n_spins, n_atoms, n_shells): those of the `shells`.

        `means` are the mesh's electrostatic potential, averaged over each atom's shape function.
        Less what the smooth charge within the sphere causes, that is the field from outside it.
        """
        outside = means - matrices.sum(axis=0) @ self._own_mean - self._free_mean
        levels = np.array([orbital.energy for orbital in self.shells])
        return np.asarray(levels + self.relaxed(matrices).shifts + outside[:, None])

    def relaxed(self, matrices: Floats) -> Relaxed:
        """For the (n_spins, n_atoms, n_i²) density matrices of the valence, by Newton's steps."""
        channels, frozen = (
            self._channels,
            matrices @ self._valence + self._free_core / len(matrices),
        )
        before, frozen_xc, frozen_potential = self._energy(frozen)
        fillings = [channel.filling(matrices) for channel in channels]
        inverses = [np.linalg.inv(c.stiffness(f)) for c, f in zip(channels, fillings, strict=True)]
        angles = [np.zeros(inverse.shape[:-1]) for inverse in inverses]
        for _ in range(MOST_ITERATIONS):
            turns = [c.turned(own) for c, own in zip(channels, angles, strict=True)]
            parts, density, kinetic = list(zip(channels, fillings, turns, strict=True)), frozen, 0.0
            for channel, filling, turned in parts:
                change = 2 * channel.degeneracy / len(matrices) * turned @ filling @ turned.mT
                change[..., : channel.given, : channel.given] = 0
                density = density + np.tensordot(change, channel.pairs)
                kinetic += float(np.sum(change * channel.kinetic))
            after, xc, potential = self._energy(density)
            operators = [c.kinetic + np.tensordot(potential, c.pairs, (2, 2)) for c in channels]
            steps = [
                np.einsum("...ab,...b->...a", inverse, channel.slopes(operator, turned, filling))
                for (channel, filling, turned), operator, inverse in zip(
                    parts, operators, inverses, strict=True
                )
            ]
            if all(np.all(np.abs(step) < TOLERANCE) for step in steps):
                break
            angles = [own - step for own, step in zip(angles, steps, strict=True)]
        else:
            raise ConvergenceError("the core of an all-electron atom does not converge.")
        coupling, shifts = (potential - frozen_potential) @ self._valence.T, []
        for (channel, _, turned), operator in zip(parts, operators, strict=True):
            core, given = np.s_[..., : channel.count], np.s_[..., : channel.given, : channel.given]
            projected = turned.mT @ operator @ turned
            gain = (projected - operator[given])[..., channel.count :, channel.count :]
            coupling += (
                gain.reshape(*gain.shape[:2], len(channel.spherical.T)) @ channel.spherical.T
            )
            shifts.append(np.diagonal(projected - channel.free[given], 0, 2, 3)[core])
        energy = after - before + kinetic
        return Relaxed(energy, kinetic, xc - frozen_xc, coupling, np.concatenate(shifts, axis=2))

    def _energy(self, densities: Floats) -> tuple[float, float, Floats]:
        """F and the nucleus' energy of (n_spins, n_atoms, n) densities, E_xc, and the potential."""
        values, slopes = np.split(densities, 2, axis=2)
        total, flat = values.sum(axis=0), values.reshape(len(values), -1)
        hartree, flux = total @ self._coulomb, np.zeros_like(slopes)
        if self._functional.is_gga:
            spins = [(0, 0), (0, 1), (1, 1)][: 2 * len(values) - 1]
            sigma = np.array([(slopes[a] * slopes[b]).ravel() for a, b in spins])
            by_point, potential, by_sigma = bounded(self._functional.derivatives, flat, sigma)
            by_sigma = by_sigma.reshape(2 * len(values) - 1, *total.shape)
            flux = 2 * by_sigma[::2] * slopes + by_sigma[1::2].sum(axis=0) * slopes[::-1]
        else:
            by_point, potential, _ = self._functional.evaluate(flat)
        xc = float(np.sum(by_point.reshape(total.shape) @ self.weights))
        coulomb = float(np.sum(total * hartree) / 2 + np.sum(densities @ self._nucleus))
        local = hartree + potential.reshape(values.shape) * self.weights
        return (
            xc + coulomb,
            xc,
            np.concatenate([local, flux * self.weights], axis=2) + self._nucleus,
        )


def _ending(r: Floats, radius: float, angular: int) -> Floats:
    """Radial functions that end at the radius: r^l (1 - t) times polynomials of t = √(r/radius)."""
    t, variable = np.sqrt(r / radius), legendre.Legendre.identity(domain=(0, 1))
    factor = (1 - variable) * variable ** (2 * angular)
    terms = (factor * legendre.Legendre.basis(n, domain=(0, 1)) for n in range(TERMS))
    return np.array([np.r_[term(t), term.deriv()(t) * t / (2 * r)] for term in terms])


def _pairs(functions: Floats) -> Floats:
    """(n, n, ...): the spherical density of each product of two radial functions."""
    values, slopes = np.split(functions, 2, axis=1)
    mixed = values[:, None] * slopes
    return np.concatenate([values[:, None] * values, mixed + mixed.swapaxes(0, 1)], 2) / (4 * np.pi)


def _coulomb_matrix(r: Floats, weights: Floats) -> Floats:
    """K, with n K n twice the Hartree energy. The inner charge is a polynomial's integral."""
    nodes, plain = legendre.leggauss(len(r))
    basis = np.linalg.inv(legendre.legvander(nodes, len(r) - 1))
    inside = legendre.legval(nodes, legendre.legint(basis, lbnd=-1)).T * (weights / plain)
    half = (4 * np.pi) ** 2 * (weights / r)[:, None] * inside
    return np.asarray(half + half.T)
