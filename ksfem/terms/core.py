"""The nonlinear core correction: frozen charge that exchange and correlation add to the valence.

    ρ_core(x_i) = Σ_I ∫ ρ_I(|x - R_I|) N_i / m_i

It is integrated, not sampled: a sharp core then disturbs the forces four times less.
"""

import numpy as np
from scipy.interpolate import CubicSpline

from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.model import Model
from ksfem.operators.centred import Centred, Integrator
from ksfem.terms.taper import TAPER, extent, tapered
from ksfem.util.arrays import Floats

NEGLIGIBLE_CORE = 1e-8  # e/bohr³


class CoreDensity:
    """`values` (size,) is the total of both spins, and zero without a core correction.

    Near a sharp core on coarse elements it swings below zero. Collective.
    """

    def __init__(self, model: Model, integrator: Integrator, of_tau: bool = False) -> None:
        """With `of_tau` it is the core's kinetic energy density."""
        self._integrator, self._n_atoms = integrator, len(model.symbols)
        self._functions = []
        for pseudo, atoms in model.species():
            if pseudo.core_density is not None:
                end = extent(pseudo.r, pseudo.core_density, NEGLIGIBLE_CORE) + TAPER
                radial = tapered(pseudo.r, _tau(pseudo) if of_tau else pseudo.core_density, end)
                self._functions.append(Centred(radial, model.positions[atoms], atoms))
        self.values = (
            integrator.nodal(self._functions)
            if self
            else np.broadcast_to(0.0, integrator.space.size)
        )

    def __bool__(self) -> bool:
        """Whether any atom has a core correction."""
        return bool(self._functions)

    def forces(self, potential: Floats) -> Floats:
        """(n_atoms, 3), for the potential (size,) = ∂E/∂ρ_core: the cores move with their atoms."""
        if not self:
            return np.zeros((self._n_atoms, 3))
        return -self._integrator.gradients(self._functions, potential, self._n_atoms)

    def virial(self, potential: Floats) -> Floats:
        """(3, 3): the cores keep their shape under a strain."""
        return self._integrator.strains(self._functions, potential)


def _tau(pseudo: Pseudopotential) -> Floats:
    """A PAW dataset's own; else von Weizsäcker's, which is that of a core's tail."""
    if pseudo.paw and pseudo.paw.core_taus is not None:
        return np.asarray(pseudo.paw.core_taus[1])
    assert pseudo.core_density is not None
    return np.asarray(
        CubicSpline(pseudo.r, np.sqrt(np.abs(pseudo.core_density)))(pseudo.r, 1) ** 2 / 2
    )
