"""The short-range part of the ions' local potential.

    E = ∫ ρ Σ_I v_I,    v_I(r) = V_local(r) + Z_I erf(r/σ) / r

The rest of V_local is the potential of a Gaussian charge, and belongs to the electrostatic term.
In a medium, ρ and each v_I are scaled as `terms.screening` says.
"""

import numpy as np
from scipy.special import erf

from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.model import GAUSSIAN_WIDTH, Model
from ksfem.operators.centred import Centred, Integrator, Radial
from ksfem.terms.rounding import rounded
from ksfem.terms.screening import VACUUM, Screening
from ksfem.terms.taper import TAPER, extent, tapered
from ksfem.util.arrays import Floats

NEGLIGIBLE_POTENTIAL = 1e-6  # Ha; what lies below moves an atom's energy by under 1e-6 Ha
NEGLIGIBLE_TAIL = 2e-5  # Ha bohr³: 0.1 meV an atom at the density of iron
TAIL_TAPER = 0.05  # bohr
LONGEST_RANGE = 10.0  # bohr; beyond it, what files hold is noise


class LocalPotential:
    """Σ v_I, integrated against the basis, which keeps the operator diagonal without aliasing."""

    def __init__(self, model: Model, integrator: Integrator, screening: Screening = VACUUM) -> None:
        self._screening = screening
        self._integrator, self._n_atoms = integrator, len(model.symbols)
        self._functions = [
            Centred(_short_range(pseudo), model.positions[atoms], atoms)
            for pseudo, atoms in model.species()
        ]
        for pseudo, atoms in model.species() if model.cell else ():
            if tail := _tail(pseudo):
                self._functions.append(Centred(tail, model.positions[atoms], atoms, sampled=True))
        self._potential = screening.nodes * integrator.nodal(screening.scaled(self._functions))

    def evaluate(self, density: Floats, tolerance: float = 0.0) -> tuple[float, Floats]:
        """The energy and the potential."""
        return self._integrator.space.integrate(density * self._potential), self._potential

    def forces(self, density: Floats) -> Floats:
        """(n_atoms, 3)."""
        field = self._screening.nodes * density.sum(axis=0)
        return -self._screening.gradients(self._integrator, self._functions, field, self._n_atoms)

    def virial(self, density: Floats) -> Floats:
        """(3, 3)."""
        return self._integrator.strains(self._functions, density.sum(axis=0))


def _table(pseudo: Pseudopotential) -> Floats:
    return rounded(pseudo).local + pseudo.ion_charge * erf(pseudo.r / GAUSSIAN_WIDTH) / pseudo.r


def _tail(pseudo: Pseudopotential) -> Radial | None:
    """What `_short_range` leaves out. It is small, but a crystal fills it with electrons."""
    r, near = pseudo.r, _short_range(pseudo)
    values = _table(pseudo) - near.function(r)
    if abs(4 * np.pi * float(np.trapezoid(values * r**2, r))) < NEGLIGIBLE_TAIL:
        return None
    return tapered(r, values, min(LONGEST_RANGE, r[-1]), TAIL_TAPER)


def _short_range(pseudo: Pseudopotential) -> Radial:
    r, values = pseudo.r, _table(pseudo)
    end = min(extent(r, values, NEGLIGIBLE_POTENTIAL) + TAPER, LONGEST_RANGE, r[-1])
    if pseudo.all_electron:
        return tapered(r, r * values, end, over_r=True)
    return tapered(r, values, end)
