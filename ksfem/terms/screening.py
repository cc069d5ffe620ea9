"""The permittivity of `forms.poisson`, and how it screens at short range.

Between two near points the medium's Coulomb kernel is s(x) s(y) / |x - y|, with s = 1/√ε. So the
local and the electrostatic terms are the vacuum's, for the density s ρ and for ions scaled by s at
their centres. That is all of it for a constant ε; `terms.dielectric` has the rest.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_arguments

from ksfem import forms
from ksfem.basis import coefficients
from ksfem.basis.coefficients import constant_value, depends_on, is_constant, refusal
from ksfem.basis.pointwise import NotPointwiseError, lowered
from ksfem.basis.space import SpectralSpace
from ksfem.errors import InputError
from ksfem.model import Model
from ksfem.operators.centred import Centred, Integrator
from ksfem.poisson.generalized import closed_points
from ksfem.util.arrays import Floats

FORM = "forms.poisson"
STEP = 1e-5  # bohr, for ∇s at the atoms: UFL's own gradient of |x - R| is undefined at R


@dataclass(frozen=True, eq=False)
class Screening:
    """s at the degrees of freedom and at the atoms. The defaults are the vacuum."""

    nodes: Floats | float = 1.0
    atoms: Floats | float = 1.0
    slopes: Floats | None = None  # (n_atoms, 3): ∇s, in the mesh's frame
    permittivity: Floats | None = None  # a closed vector, unless ε is constant

    @staticmethod
    def of(model: Model, space: SpectralSpace) -> Screening:
        """From `forms.poisson` as it now stands. Collective."""
        name = "permittivity" if model.permittivity else f"the permittivity of {FORM}"
        tensor = read_poisson(model.permittivity, space)
        if is_constant(tensor, 1.0):
            return Screening()

        def at(points: Floats) -> Floats:
            return _scalar(name, space, tensor, points)

        if constant_value(tensor) is not None:
            s = float(at(np.zeros((3, 1)))[0]) ** -0.5
            return Screening(s, s)
        values = at(closed_points(space))
        moves = np.vstack([np.zeros(3), STEP * np.eye(3), -STEP * np.eye(3)])
        near = space.to_user(model.positions + moves[:, None]).reshape(-1, 3)
        roots = at(near.T).reshape(len(moves), -1) ** -0.5
        slopes = (roots[1:4] - roots[4:]).T / (2 * STEP)
        return Screening(values[: space.size] ** -0.5, roots[0], slopes, values)

    @property
    def varies(self) -> bool:
        """Whether ε differs from place to place."""
        return self.permittivity is not None

    def scaled(self, functions: Sequence[Centred]) -> list[Centred]:
        """Each atom's function times its s."""
        atoms = np.asarray(self.atoms)
        return [
            replace(f, weights=atoms[f.labels] if atoms.ndim else np.full(len(f.labels), atoms))
            for f in functions
        ]

    def gradients(
        self, integrator: Integrator, functions: Sequence[Centred], field: Floats, n_atoms: int
    ) -> Floats:
        """As `Integrator.gradients` of the `scaled` functions, whose s changes as they move."""
        result = integrator.gradients(self.scaled(functions), field, n_atoms)
        if self.slopes is not None:
            result += self.slopes * integrator.integrals(functions, field, n_atoms)[:, None]
        return result


VACUUM = Screening()


def read_poisson(
    permittivity: Callable[[Any], Any] | None, space: SpectralSpace
) -> forms.Expression:
    """ε as a tensor. A constant factor on the charge is one of 1/ε."""
    charge = coefficients.symbol(space)
    field, load = coefficients.form_with(
        FORM, forms.poisson, space, charge, "permittivity", permittivity
    )
    parts = coefficients.bilinear(FORM, field, space)
    if not is_constant(parts.scalar, 0.0):
        raise refusal(FORM, "has a term of the potential without a derivative")
    if depends_on(parts.tensor, charge):
        raise refusal(FORM, "has a permittivity that depends on the charge")
    whole = coefficients.integrand(f"the right side of {FORM}", load, space, 1)
    value, *fluxes = (ufl.replace(whole, u) for u in coefficients.units(*extract_arguments(whole)))
    factor, rest = coefficients.linear_parts(value, charge)
    if not (factor and is_constant(rest, 0.0) and all(is_constant(f, 0.0) for f in fluxes)):
        raise refusal(FORM, "has a right side that is no constant multiple of ∫ charge v")
    return lowered(4 * np.pi / factor * parts.tensor)


def _scalar(name: str, space: SpectralSpace, tensor: forms.Expression, points: Floats) -> Floats:
    """The checked values of an isotropic tensor. Collective."""
    deviation = tensor - tensor[0, 0] * ufl.Identity(3)
    try:
        values, misfit = (
            coefficients.finite(name, space, coefficients.at_points(space, part, points))
            for part in (tensor[0, 0], ufl.inner(deviation, deviation))
        )
    except NotPointwiseError as error:
        raise InputError(f"{name} holds {error}. Write it with the coordinate alone.") from None
    if space.comm.allreduce(bool((misfit > (coefficients.ROUNDING * values) ** 2).any())):
        raise refusal(FORM, "has a permittivity that differs between directions")
    if space.comm.allreduce(bool((values <= 0).any())):
        raise InputError(f"{name} is not positive at every node. The vacuum's is 1.")
    return values
