"""A p-multigrid V-cycle for K x = load with a zero boundary: linear, symmetric and positive.

The levels halve the polynomial order on the same mesh. They work in single precision, and smooth
with Chebyshev polynomials of the fourth kind in the Jacobi-scaled operator (Lottes,
arXiv:2202.08830). Order 1 is assembled and left to PETSc.
"""

from functools import partial

import numpy as np
import ufl
from petsc4py import PETSc

from ksfem import forms
from ksfem.basis.assembly import global_matrix
from ksfem.basis.space import SpectralSpace
from ksfem.poisson.stiffness import StiffnessMatrix
from ksfem.util.arrays import Floats
from ksfem.util.krylov import lanczos

SMOOTHING_STEPS = 3  # before and after each correction; 4 save no step of a warm start
LANCZOS_STEPS = 15  # they find the top of the spectrum to about 1%
SPECTRUM_MARGIN = 1.08  # a mode above the assumed top would be amplified
LARGEST_DIRECT = 50_000  # vertices: factors save a sixth of the steps, but cost n² to make


def inner(space: SpectralSpace, first: Floats, second: Floats) -> float:
    """The plain dot product over all ranks."""
    return float(space.comm.allreduce(float(first @ second)))


class Cycle:
    """The cycle on `space`, through all the levels below it."""

    def __init__(self, space: SpectralSpace, largest_direct: int) -> None:
        self.space, order = space, (space.order + 1) // 2
        self._stiffness = StiffnessMatrix(space, space.geometry.corners, space.nodes, np.float32)
        jacobi = (1 / space.assemble(space.geometry.kinetic_diagonal())).astype(np.float32)
        self.jacobi = jacobi / (SPECTRUM_MARGIN * _top_eigenvalue(self._stiffness, jacobi))
        # Only the lower space's K is used, so the mesh may have been moved rigidly meanwhile.
        lower = SpectralSpace(forms.spectral_space(space.function_space.mesh, order))
        self._lower = Cycle(lower, largest_direct) if order > 1 else Vertices(lower, largest_direct)
        along = lower.line.tabulate(space.line.points).T
        self._interpolation = np.kron(along, np.kron(along, along)).astype(np.float32)
        self._owned = np.flatnonzero(space.owned)

    def cycle(self, load: Floats) -> Floats:
        """About K⁻¹ load."""
        x, residual = np.zeros(len(load), dtype=np.float32), load.astype(np.float32)
        residual -= self._stiffness @ self._smooth(x, residual)
        correction = self._prolong(self._lower.cycle(self._restrict(residual)))
        x += correction
        residual -= self._stiffness @ correction
        self._smooth(x, residual)
        return x

    def _smooth(self, x: Floats, residual: Floats) -> Floats:
        """Improve x in place. Returns the last step, which `residual` does not yet include."""
        step = 4 / 3 * self.jacobi * residual
        x += step
        for k in range(1, SMOOTHING_STEPS):
            residual -= self._stiffness @ step
            step *= (2 * k - 1) / (8 * k + 4)
            step += self.jacobi * residual
            step *= (8 * k + 4) / (2 * k + 3)
            x += step
        return step

    def _prolong(self, values: Floats) -> Floats:
        lower = self._lower.space
        return (lower.with_ghosts(values).take(lower.nodes) @ self._interpolation).take(self._owned)

    def _restrict(self, residual: Floats) -> Floats:
        elements = np.zeros(self.space.nodes.shape, dtype=np.float32)
        elements.ravel()[self._owned] = residual
        return self._lower.space.assemble(elements @ self._interpolation.T)


class Vertices:
    """The level of order 1: Cholesky factors, or one cycle of algebraic multigrid."""

    def __init__(self, space: SpectralSpace, largest_direct: int) -> None:
        self.space = space
        if space.n_global == 0:  # a mesh one element thick
            return
        matrix = _assembled(space)
        self._solver = PETSc.PC().create(space.comm)
        self._solver.setOperators(matrix)
        if space.n_global <= largest_direct:
            self._solver.setType("cholesky")
            self._solver.setFactorSolverType("mumps")
        else:
            self._solver.setType("gamg")
        self._solver.setUp()
        self._x, self._load = matrix.createVecs()

    def cycle(self, load: Floats) -> Floats:
        """About K⁻¹ load."""
        if self.space.n_global == 0:
            return load.astype(np.float32)
        self._load.array_w[:] = load
        self._solver.apply(self._load, self._x)
        return np.array(self._x.array_r, dtype=np.float32)


def _assembled(space: SpectralSpace) -> PETSc.Mat:
    """K on the space's dofs; PETSc sums the ranks' parts."""
    u, v = ufl.TrialFunction(space.function_space), ufl.TestFunction(space.function_space)
    form = 0.5 * ufl.inner(ufl.grad(u), ufl.grad(v)) * forms.measure(space)
    matrix = global_matrix("the coarsest level of the Poisson solver", form, space)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix


def _top_eigenvalue(stiffness: StiffnessMatrix, jacobi: Floats) -> float:
    """The top eigenvalue of diag(jacobi) K, by Lanczos from noise independent of the rank count."""
    space, root = stiffness.space, np.sqrt(jacobi)
    places = space.element_ids[:, None] * space.nodes.shape[1] + np.arange(space.nodes.shape[1])
    vector = (np.sin(places[space.owned]) * 43758.5453 % 1 - 0.5).astype(np.float32)
    steps, dot = min(LANCZOS_STEPS, space.n_global), partial(inner, space)
    return float(lanczos(lambda v: root * (stiffness @ (root * v)), vector, steps, dot).values[-1])
