"""A potential in UFL, which acts on the electrons alone: E = ∫ ρ V."""

import numpy as np

from ksfem.basis import coefficients
from ksfem.basis.space import SpectralSpace
from ksfem.forms import Expression
from ksfem.model import Model
from ksfem.util.arrays import Floats


class ExternalPotential:
    """The user's `external_potential`, and the `rest` that `forms.hamiltonian` adds by itself."""

    def __init__(self, model: Model, space: SpectralSpace, rest: Expression = 0) -> None:
        self._space, self._n_atoms = space, len(model.symbols)
        name = "the potential that forms.hamiltonian adds"
        if model.external_potential is not None:
            name, x = "external_potential", coefficients.coordinate(space)
            example = "lambda x: 0.01 * x[2]"
            rest += coefficients.of_user(name, model.external_potential, (x,), example)
        self._values = coefficients.at_dofs(name, space, rest)

    def evaluate(self, density: Floats, tolerance: float = 0.0) -> tuple[float, Floats]:
        """The energy and the potential."""
        return self._space.integrate(density * self._values), self._values

    def forces(self, density: Floats) -> Floats:
        """Zero: the potential does not move with the atoms."""
        return np.zeros((self._n_atoms, 3))
