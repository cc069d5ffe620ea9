"""All long-range electrostatics, from one Poisson solve.

    E = ½ ∫ (ρ - g) φ + Σ_{I<J} Z_I Z_J erfc(R_IJ / √2 σ) / R_IJ - Σ_I Z_I² / (√(2π) σ)

with -∇²φ = 4π (ρ - g), and g a Gaussian of charge Z_I and width σ on each ion. The two sums are
Ewald's real-space and self terms, and turn the Gaussians' energy into that of point ions. In a
medium, ρ and each Z_I are scaled as `terms.screening` says.

In a periodic cell the sums run over images. A crystal of volume V, whose ions have the charge Q,
adds (∫ρ - Q) π σ² Q / V. That vanishes for a neutral cell, and makes the mean potential of the
point charges zero whatever σ is, as in plane-wave codes.
"""

import numpy as np
from scipy.special import erfc

from ksfem.crystal.cell import Cell, pairs
from ksfem.model import GAUSSIAN_RANGE, GAUSSIAN_WIDTH, Model
from ksfem.operators.centred import Centred, Integrator, Radial
from ksfem.poisson import Poisson
from ksfem.poisson.periodic import PeriodicPoisson
from ksfem.terms.screening import VACUUM, Screening
from ksfem.util.arrays import Floats

PAIR_WIDTH = np.sqrt(2) * GAUSSIAN_WIDTH
PAIR_RANGE = 5.5 * PAIR_WIDTH  # erfc is 1e-14 there
TIGHTEST_SOLVE = 1e-9


class Electrostatics:
    """Electrons and ions together, so that the potential of a neutral system dies quickly."""

    def __init__(
        self, model: Model, integrator: Integrator, poisson: Poisson, screening: Screening = VACUUM
    ) -> None:
        self._integrator, self._poisson, self._screening = integrator, poisson, screening
        self._functions = [
            Centred(gaussian(pseudo.ion_charge), model.positions[atoms], atoms)
            for pseudo, atoms in model.species()
        ]
        self._ions = integrator.nodal(screening.scaled(self._functions))
        self._constant, self._pair_forces, potentials, self._pair_virial = _point_correction(
            model.positions, screening.atoms * model.ion_charges, model.cell
        )
        cell, self._level, self._charge = model.cell, 0.0, float(model.ion_charges.sum())
        if cell is not None and cell.periodic.all():
            self._level = np.pi * GAUSSIAN_WIDTH**2 * self._charge / cell.measure
        if screening.slopes is not None:
            self._pair_forces -= screening.slopes * (model.ion_charges * potentials)[:, None]

    def evaluate(self, density: Floats, tolerance: float = 0.0) -> tuple[float, Floats]:
        """The energy and the potential."""
        charge = self._screening.nodes * density.sum(axis=0) - self._ions
        potential = self._poisson.solve(charge, max(tolerance, TIGHTEST_SOLVE))
        energy = 0.5 * self._integrator.space.integrate(charge * potential) + self._constant
        if self._level:
            energy, potential = energy + self._background(density), potential + self._level
        return energy, self._screening.nodes * potential

    def _background(self, density: Floats) -> float:
        return self._level * (self._integrator.space.integrate(density) - self._charge)

    def virial(self, density: Floats) -> Floats:
        """(3, 3): the Gaussians keep their shape, and the Laplacian changes."""
        assert isinstance(self._poisson, PeriodicPoisson)
        space, charge = self._integrator.space, density.sum(axis=0) - self._ions
        potential = self._poisson.solve(charge, TIGHTEST_SOLVE)
        volume = space.integrate((charge / 2 + self._ions) * potential) + self._background(density)
        total = self._poisson.field_products(charge) / (4 * np.pi) - volume * np.eye(3)
        return total - self._integrator.strains(self._functions, potential) + self._pair_virial

    def forces(self, density: Floats) -> Floats:
        """(n_atoms, 3)."""
        screening, ions = self._screening, self._pair_forces
        potential = (self.evaluate(density)[1] - self._level) / screening.nodes
        return ions + screening.gradients(self._integrator, self._functions, potential, len(ions))


def gaussian(charge: float, width: float = GAUSSIAN_WIDTH) -> Radial:
    """The density of a charge, as exp(-r² / width²)."""
    height, reach = charge / (np.pi**1.5 * width**3), GAUSSIAN_RANGE * (width / GAUSSIAN_WIDTH)
    return Radial.gaussian(height, width**-2, reach)


def _point_correction(
    positions: Floats, charges: Floats, cell: Cell | None
) -> tuple[float, Floats, Floats, Floats]:
    """The two Ewald sums, their forces, their derivative by each charge, and their virial."""
    first, second, apart = pairs(positions, PAIR_RANGE, cell)
    r, products = np.linalg.norm(apart, axis=1), charges[first] * charges[second]
    kernels = erfc(r / PAIR_WIDTH) / r
    energies = products * kernels
    slopes = 2 * products * np.exp(-((r / PAIR_WIDTH) ** 2)) / (np.sqrt(np.pi) * PAIR_WIDTH)
    pushes = ((energies + slopes) / r**2)[:, None] * apart
    forces = np.zeros_like(positions)
    np.add.at(forces, first, pushes)
    np.add.at(forces, second, -pushes)
    potentials = -2 * charges / (np.sqrt(np.pi) * PAIR_WIDTH)
    np.add.at(potentials, first, kernels * charges[second])
    np.add.at(potentials, second, kernels * charges[first])
    return float(charges @ potentials) / 2, forces, potentials, -pushes.T @ apart
