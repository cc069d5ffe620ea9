"""The potential of a charge in open space: -∇²φ = 4π charge, with φ → 0 far away.

A tensor-product mesh, or any part of one, is solved by fast diagonalization; others by multigrid.
"""

from typing import Protocol

from ksfem.basis.space import SpectralSpace
from ksfem.poisson.cover import refine_gaps
from ksfem.poisson.fast_diagonalization import FastDiagonalizationPoisson, tensor_planes
from ksfem.util.arrays import Floats


class Poisson(Protocol):
    """Charges and potentials are nodal values at this rank's dofs."""

    def solve(self, charge: Floats, tolerance: float) -> Floats:
        """The potential, to a relative `tolerance`."""

    def solve_closed(self, load: Floats, tolerance: float) -> Floats:
        """The potential of a load, which is mass times charge, with no use of earlier solves.

        Both are closed vectors: the dofs, and then each element's nodes on the boundary.
        """

    def approximate(self, charge: Floats) -> Floats:
        """A cheap approximation to `solve` that is linear, symmetric and positive."""


def poisson_solver(space: SpectralSpace, centres: Floats) -> Poisson:
    """The solver for this space; the charge lies round `centres`."""
    planes = tensor_planes(space)
    if planes is not None:
        return FastDiagonalizationPoisson(space, refine_gaps(space, planes))
    from ksfem.poisson.multigrid import MultigridPoisson

    return MultigridPoisson(space, centres)
