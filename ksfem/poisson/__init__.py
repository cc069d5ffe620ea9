"""The potential of a charge in open space: -∇²φ = 4π charge, with φ → 0 far away.

A tensor-product mesh, or any part of one, has a direct solver; any other mesh gets multigrid.
"""

from typing import Protocol

from ksfem.basis.space import SpectralSpace
from ksfem.poisson.cover import bridged
from ksfem.poisson.fast_diagonalization import SeparablePoisson, tensor_planes
from ksfem.util.arrays import Floats


class Poisson(Protocol):
    """Charges and potentials are nodal values at this rank's unknowns."""

    def solve(self, charge: Floats, tolerance: float) -> Floats:
        """The potential, to a relative `tolerance`."""

    def solve_closed(self, load: Floats, tolerance: float) -> Floats:
        """The potential of a load, which is mass times charge, with no use of earlier solves.

        Both are closed vectors: the unknowns, and then each cell's nodes on the walls.
        """

    def approximate(self, charge: Floats) -> Floats:
        """A cheap likeness of `solve` that is linear, symmetric and positive."""


def poisson_solver(space: SpectralSpace, centres: Floats) -> Poisson:
    """The solver for this space; the charge lies round `centres`."""
    planes = tensor_planes(space)
    if planes is not None:
        return SeparablePoisson(space, bridged(space, planes))
    from ksfem.poisson.multigrid import MultigridPoisson

    return MultigridPoisson(space, centres)
