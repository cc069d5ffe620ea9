"""Exchange and correlation, by the nodes' quadrature.

    E = Σ_i m_i e(n_i, |G n|²_i),    n = ρ + ρ_core

G is the discrete gradient, so the potential ∂e/∂n + G*(2 ∂e/∂σ G n) is exact for this energy.
"""

import numpy as np

from ksfem.atoms.thin_gas import bounded_gga
from ksfem.basis.exchange import summed
from ksfem.basis.gradient import gradient, gradient_adjoint
from ksfem.model import Model
from ksfem.operators.centred import Integrator
from ksfem.terms.core import CoreDensity
from ksfem.util.arrays import Floats


class ExchangeCorrelation:
    """LDA or GGA, with or without spin, and with the core correction of the pseudopotentials."""

    def __init__(self, model: Model, integrator: Integrator) -> None:
        self._model, self._integrator = model, integrator
        self.core = CoreDensity(model, integrator)

    def evaluate(self, density: Floats, tolerance: float = 0.0) -> tuple[float, Floats]:
        """The energy and each spin's potential."""
        return self._evaluate(density)

    def virial(self, density: Floats) -> Floats:
        """(3, 3): the volume grows, the valence density thins, and its gradient turns."""
        fluxes = np.zeros((3, 3))
        energy, potential = self._evaluate(density, fluxes)
        volume = energy - self._integrator.space.integrate(potential * density)
        return volume * np.eye(3) - fluxes + self.core.virial(potential.mean(axis=0))

    def _evaluate(self, density: Floats, fluxes: Floats | None = None) -> tuple[float, Floats]:
        """To `fluxes` it adds Σ_spins ∫ ∂e/∂(∂_a n) ∂_b n."""
        space, functional = self._integrator.space, self._model.functional
        total = density + self.core.values / len(density)
        if not functional.is_gga:
            energy, potential, _ = functional.evaluate(total, None)
            potential[(total < 0) & (self.core.values < 0)] = 0  # libxc gets zero there
            return space.integrate(energy), potential
        slopes = [gradient(space, spin) for spin in total]
        pairs = [(0, 0), (0, 1), (1, 1)][: 2 * len(total) - 1]
        sigma = np.array([np.einsum("dn,dn->n", slopes[a], slopes[b]) for a, b in pairs])
        energy, potential, by_sigma = bounded_gga(functional, total, sigma)
        for spin, slope in enumerate(slopes):
            flux = 2 * by_sigma[2 * spin] * slope
            if len(slopes) == 2:
                flux += by_sigma[1] * slopes[1 - spin]
            potential[spin] += gradient_adjoint(space, flux)
            if fluxes is not None:
                fluxes += summed(space.comm, (flux * space.mass) @ slope.T)
        return space.integrate(energy), potential

    def forces(self, density: Floats) -> Floats:
        """(n_atoms, 3): the core densities move with their atoms."""
        if not self.core:
            return np.zeros((len(self._model.symbols), 3))
        return self.core.forces(self.evaluate(density)[1].mean(axis=0))
