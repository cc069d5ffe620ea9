"""The generalized Poisson equation -∇·ε∇φ = 4π charge, by preconditioned conjugate gradients.

In terms of √ε φ the operator is the vacuum's, plus a local part that vanishes where ε is constant
(Fisicaro et al., J. Chem. Phys. 144, 014103). So with G the vacuum's solver and K the form of the
elements,

    A = √ε G⁻¹ √ε + (K_ε - √ε K_1 √ε),    preconditioned by G between two factors of 1/√ε

On the mesh A is exactly the form K_ε. Beyond it, G continues the medium at the boundary. G⁻¹ is
never applied: each direction is made by G, from a load that is kept beside it.

Any other function may stand for √ε in this, if it has the same values on the boundary. That changes
only the number of steps: see `softened`.

Vectors are closed, as `Poisson.solve_closed` has them.
"""

from functools import partial

import numpy as np

from ksfem.basis.space import SpectralSpace
from ksfem.poisson import Poisson
from ksfem.poisson.convergence import is_solved
from ksfem.poisson.cycle import inner
from ksfem.poisson.fast_diagonalization import ROUGH
from ksfem.poisson.stiffness import StiffnessMatrix
from ksfem.util.arrays import Floats
from ksfem.util.krylov import conjugate_gradients

MOST_STEPS = 400  # a protein in water gains a digit in about six
SOFTENING = 0.25  # three digits take a protein of 175 atoms 18 steps; 23 at 0, and over 50 at 1
ELEMENTS_AT_ONCE = 256
LOOSEST_INNER = 1e-2  # later steps are small, and need few digits of an iterative G
# The residual does not see what G gets wrong, so that enters the energy in first order. Solves
# tighter than this serve derivatives, and keep G in double precision.
TIGHT = 1e-7
REMEDY = "Let the permittivity vary less or more smoothly, or give a smaller --cell-size."


def closed_points(space: SpectralSpace) -> Floats:
    """(3, n): the nodes of a closed vector, in the user's frame."""
    points = space.element_points()
    return np.hstack([points[:, space.owned], points[:, space.nodes == space.n_local]])


def preconditioner_permittivity(permittivity: Floats, outside: float) -> Floats:
    """The ε that the preconditioner should use for a cavity with a sharp edge.

    Following ε itself, the steps grow as the cavity's size over the width of its edge. Following
    a constant, they grow as the root of the contrast.
    """
    return outside * (permittivity / outside) ** SOFTENING


class DielectricPoisson:
    """The solver for a closed vector of positive values of ε. Collective.

    The preconditioner follows `guide`, or else ε. On the boundary the two must be equal.
    """

    def __init__(
        self,
        space: SpectralSpace,
        vacuum: Poisson,
        permittivity: Floats,
        guide: Floats | None = None,
        most_steps: int = MOST_STEPS,
    ) -> None:
        self.space, self._vacuum, self._most_steps = space, vacuum, most_steps
        self._roots = np.sqrt(permittivity if guide is None else guide)
        self.steps = 0  # in the last solve
        on_face, self._nodes = space.nodes == space.n_local, space.nodes.copy()
        self._nodes[on_face] = space.n_local + 1 + np.arange(on_face.sum())
        self._stiffness = StiffnessMatrix(space, space.geometry.corners, self._nodes, np.float64)
        self._epsilon = self._stiffness.coefficient(self._with_ghosts(permittivity))
        self._bound = np.zeros(len(permittivity))  # the load of the last bound charge

    def solve(self, load: Floats, tolerance: float) -> Floats:
        """The potential of a load, warm-started, to a relative `tolerance` in the field."""
        dot, source = partial(inner, self.space), load + self._bound
        potential = self._precondition(source, tolerance)
        residual = load - source - self._local(potential)
        energy = error = abs(dot(load, potential))
        loosest = LOOSEST_INNER if tolerance > TIGHT else ROUGH

        def precondition(residual: Floats) -> Floats:
            return self._precondition(residual, min(tolerance * (energy / error) ** 0.5, loosest))

        for now in conjugate_gradients(
            self._local, precondition, potential, residual, dot, source=source, flexible=True
        ):
            if not energy or is_solved(now, energy, tolerance, self._most_steps, REMEDY):
                break
            error = now.error
        self.steps = now.steps
        self._bound = source - load
        # Scaled so, its product with the load errs only in second order.
        work = dot(potential, load)
        return potential * work / (work - dot(potential, residual)) if work else potential

    def field_squares(self, potential: Floats) -> Floats:
        """(size,): ∫ N_i |∇φ|² / m_i. The derivative of the energy by ε is -1/8π of it."""
        space, n = self.space, self.space.order + 1
        slope, squares = space.line.derivative, np.empty(space.nodes.shape)
        values = self._with_ghosts(potential)
        for first in range(0, space.n_elements, ELEMENTS_AT_ONCE):
            elements = np.arange(first, min(first + ELEMENTS_AT_ONCE, space.n_elements))
            u = values[self._nodes[elements]].reshape(-1, n, n, n)
            along = [np.moveaxis(np.tensordot(u, slope, (a, 1)), -1, a) for a in (1, 2, 3)]
            cofactors, volumes = space.geometry.node_factors(elements)
            field = np.einsum("acn,cnad->cnd", np.reshape(along, (3, len(elements), -1)), cofactors)
            squares[elements] = np.sum(field**2, axis=2) * space.line.element_weights / volumes
        return space.assemble(squares) / space.mass

    def _precondition(self, load: Floats, tolerance: float) -> Floats:
        """ε^-½ G ε^-½ load. If G ignores the load on the boundary, that is zeroed in `load`."""
        scaled = load / self._roots
        potential = self._vacuum.solve_closed(scaled, tolerance) / self._roots
        boundary = slice(self.space.size, None)
        load[boundary] = scaled[boundary] * self._roots[boundary]
        return potential

    def _local(self, potential: Floats) -> Floats:
        """(K_ε - √ε K_1 √ε) φ, for K_ε = (1/4π) ∫ ε ∇u·∇v."""
        exact = self._product(potential, self._epsilon)
        return (exact - self._roots * self._product(self._roots * potential)) / (2 * np.pi)

    def _product(self, values: Floats, epsilon: Floats | None = None) -> Floats:
        source, inside = self._with_ghosts(values), self.space.n_local + 1
        image = np.zeros_like(source)
        self._stiffness.accumulate(source, image, epsilon)
        return np.concatenate([self.space.reduce(image[:inside]), image[inside:]])

    def _with_ghosts(self, values: Floats) -> Floats:
        size = self.space.size
        return np.concatenate([self.space.with_ghosts(values[:size]), values[size:]])
