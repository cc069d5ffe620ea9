"""A user's energy density, in UFL, which also gives its derivative.

    E = Σ_i m_i e(n_i, (G n)_i, x_i),    V = ∂e/∂n + G*(∂e/∂∇n),    n = ρ + ρ_core

n is the total of both spins. It, and the discrete gradient G, are those that libxc gets.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_type

from ksfem.atoms.libxc import DENSITY_FLOOR
from ksfem.atoms.thin_gas import bounded
from ksfem.basis import coefficients
from ksfem.basis.gradient import gradient, gradient_adjoint
from ksfem.basis.pointwise import NotPointwiseError, evaluate, lowered
from ksfem.basis.space import SpectralSpace
from ksfem.errors import InputError
from ksfem.terms.core import CoreDensity
from ksfem.util.arrays import Floats

EMPTY = 2 * DENSITY_FLOOR  # as for libxc, a node with less of both spins holds no electrons
# What a term sees in place of zero, so that powers, logarithms and |∇n| can be differentiated.
LEAST_DENSITY, LEAST_SLOPE = 1e-30, 1e-40
LEAST_POTENTIAL = 1e-9  # Ha: less, at an empty node, is only the trace of LEAST_DENSITY
EXAMPLE = "lambda rho, x: rho**2"


class CustomTerm:
    """`function` maps UFL's density, and its coordinate in the user's frame, to e in Ha/bohr³."""

    def __init__(
        self,
        name: str,
        function: Callable[[Any, Any], Any],
        space: SpectralSpace,
        core: CoreDensity,
    ) -> None:
        self._name, self._space, self._core = f"the term {name!r}", space, core
        self._rho, x = coefficients.symbol(space), coefficients.coordinate(space)
        energy = coefficients.of_user(self._name, function, (self._rho, x), EXAMPLE)
        self._has_gradient = ufl.grad(self._rho) in extract_type(lowered(energy), ufl.classes.Grad)
        test = ufl.TestFunction(space.function_space)
        change = lowered(ufl.derivative(energy, self._rho, test))
        units = coefficients.units(test)[: 4 if self._has_gradient else 1]
        self._expressions = [lowered(energy), *(ufl.replace(change, unit) for unit in units)]
        has_x = extract_type(energy, ufl.SpatialCoordinate)
        self._coordinate = {x: space.points()} if has_x else {}
        self._at_nodes(np.zeros(0), np.zeros((3, 0)))  # to refuse it now, if it must be

    def evaluate(self, density: Floats, tolerance: float = 0.0) -> tuple[float, Floats]:
        """The energy, and the potential of either spin."""
        space, total = self._space, density.sum(axis=0) + self._core.values
        if self._has_gradient:
            gas = _Gas(self._at_nodes, gradient(space, total))
            sigma = np.sum(gas.slope**2, axis=0, keepdims=True)
            energy, (potential,), by_sigma = bounded(gas.derivatives, total[None], sigma)
            flux = space.own_components(gas.flux) + 2 * by_sigma * gas.slope
            potential += gradient_adjoint(space, flux)
        else:
            energy, potential = self._at_nodes(total, None)
        if space.comm.allreduce(not np.isfinite(energy + potential).all()):
            raise InputError(
                f"{self._name} or its derivative is infinite or undefined at a node. It must hold "
                f"for any density from {LEAST_DENSITY:g} e/bohr^3 up: guard it by ufl.max_value."
            )
        return space.integrate(energy), potential

    def forces(self, density: Floats) -> Floats:
        """(n_atoms, 3): the core densities move with their atoms."""
        return self._core.forces(self.evaluate(density)[1] if self._core else density[0])

    def _at_nodes(self, n: Floats, slope: Floats | None) -> list[Floats]:
        """e, ∂e/∂n and any ∂e/∂∇n in the user's frame, for a `slope` in the mesh's."""
        given = self._coordinate | {self._rho: np.where(n < EMPTY, LEAST_DENSITY, n)}
        given = {symbol: values[..., : len(n)] for symbol, values in given.items()}
        if slope is not None:
            flat = (n < EMPTY) | (np.abs(slope).max(axis=0) < LEAST_SLOPE)
            turned = self._space.user_components(slope)
            given[ufl.grad(self._rho)] = np.where(flat, LEAST_SLOPE, turned)
        try:
            values = evaluate(self._expressions, given, len(n))
        except NotPointwiseError as error:
            raise InputError(
                f"{self._name} holds {error}, which ksfem cannot evaluate. Write it with rho, "
                "ufl.grad(rho), x and constants."
            ) from None
        values[1][(n < EMPTY) & (np.abs(values[1]) < LEAST_POTENTIAL)] = 0
        for flux in values[2:]:
            flux[n < EMPTY] = 0
        return values


class _Gas:
    """A user's term as a functional for `bounded`. It takes ∇n, not σ, and keeps the flux."""

    def __init__(self, at_nodes: Callable[[Floats, Floats], list[Floats]], slope: Floats) -> None:
        self._at_nodes, self.slope = at_nodes, slope

    def derivatives(self, density: Floats, sigma: Floats) -> list[Floats]:
        energy, by_density, *flux = self._at_nodes(density[0], self.slope)
        self.flux = np.array(flux)
        return [energy, by_density[None], np.zeros_like(sigma)]
