"""The Poisson solver of the assembled backend: a PETSc KSP on the matrix of `forms.poisson`.

With K the form ½ ∫ ∇u·∇v and M the lumped mass, K φ = 2π M charge. The forms do not say what
φ is on the boundary. It has the values that the fast backend gives it on the same mesh: those of
the absorbing layers round boxes, and otherwise those of the charge's multipoles.
"""

import numpy as np
import ufl
from petsc4py import PETSc

from ksfem import forms
from ksfem.basis import coefficients
from ksfem.basis.assembly import global_matrix
from ksfem.basis.space import SpectralSpace
from ksfem.errors import BreakdownError
from ksfem.poisson.boundary import Boundary
from ksfem.poisson.cover import refine_gaps
from ksfem.poisson.fast_diagonalization import FastDiagonalizationPoisson, tensor_planes
from ksfem.util.arrays import Floats

FORM = "forms.poisson"
# Every solve is this tight, since what is left enters the energy in first order.
TOLERANCE = 1e-10
MOST_STEPS = 1000
LARGEST_DIRECT = 30_000  # degrees of freedom that get Cholesky factors, and not multigrid


class AssembledPoisson:
    """The charge lies round `centres` (n, 3), which are several bohr from the boundary."""

    def __init__(
        self, space: SpectralSpace, centres: Floats, largest_direct: int = LARGEST_DIRECT
    ) -> None:
        self.space, planes = space, tensor_planes(space)
        self._boundary = (
            Boundary(space, centres) if planes is None else _Layers(space, centres, planes)
        )
        matrix = global_matrix(FORM, _vacuum_form(space), space)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.ksp = PETSc.KSP().create(space.comm)
        self.ksp.setOperators(matrix)
        self.ksp.setType("cg")
        self.ksp.setTolerances(rtol=TOLERANCE, max_it=MOST_STEPS)
        if space.n_global <= largest_direct:
            self.ksp.getPC().setType("cholesky")
            self.ksp.getPC().setFactorSolverType("mumps")
        else:
            self.ksp.getPC().setType("gamg")
        self.ksp.setUp()
        self._potential, self._load = matrix.createVecs()

    def solve(self, charge: Floats, tolerance: float = 0.0) -> Floats:
        """The potential, to `TOLERANCE` whatever is asked."""
        self._load.array_w[:] = 2 * np.pi * self.space.mass * charge + self._boundary.load(charge)
        self.ksp.solve(self._load, self._potential)
        if (reason := self.ksp.getConvergedReason()) < 0:
            raise BreakdownError(
                f"PETSc's Poisson solver did not converge (KSPConvergedReason {reason}). Use a "
                "mesh whose elements are less flat or skewed."
            )
        return np.array(self._potential.array_r)

    def solve_closed(self, load: Floats, tolerance: float = 0.0) -> Floats:
        """As `Poisson.solve_closed`. A load on the boundary is zeroed."""
        load[self.space.size :] = 0
        charge = load[: self.space.size] / self.space.mass
        return np.concatenate([self.solve(charge), self._boundary.potential(charge)])

    def approximate(self, charge: Floats) -> Floats:
        """The preconditioner alone, with zero on the boundary."""
        self._load.array_w[:] = 2 * np.pi * self.space.mass * charge
        self.ksp.getPC().apply(self._load, self._potential)
        return np.array(self._potential.array_r)


class _Layers(Boundary):
    """The boundary values of `fast_diagonalization`, for a mesh of boxes between `planes`."""

    def __init__(self, space: SpectralSpace, centres: Floats, planes: list[Floats]) -> None:
        super().__init__(space, centres)
        self._solver = FastDiagonalizationPoisson(space, refine_gaps(space, planes))

    def potential(self, charge: Floats) -> Floats:
        space = self._space
        load = np.append(space.mass * charge, np.zeros(np.sum(space.nodes == space.n_local)))
        return self._solver.solve_closed(load)[space.size :]


def _vacuum_form(space: SpectralSpace) -> ufl.Form:
    """K, from `forms.poisson` unless that holds a medium, which `terms.dielectric` adds."""
    field = forms.poisson(space.function_space, coefficients.symbol(space))[0]
    tensor = coefficients.bilinear(FORM, field, space).tensor
    value = coefficients.constant_value(tensor)
    if value is not None and value[0, 0] > 0 and coefficients.is_constant(tensor, value[0, 0]):
        return float(0.5 / value[0, 0]) * field
    v, u = field.arguments()
    return 0.5 * ufl.inner(ufl.grad(u), ufl.grad(v)) * forms.measure(space)
