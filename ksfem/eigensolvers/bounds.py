"""Spectral bounds: Lanczos for the Hamiltonian, and Krylov-Schur for N×N matrices."""

from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from ksfem.linalg.matrix import Matrix
from ksfem.linalg.operator import Operator, Step
from ksfem.linalg.patch import whole_patch
from ksfem.util.arrays import Floats
from ksfem.util.krylov import lanczos
from ksfem.util.parallel import on_root

SMALL = 256  # rows: copying such a matrix to one rank takes less time than the messages would
KRYLOV_SIZE, KRYLOV_RESTARTS = 30, 8
LANCZOS_STEPS = 16
# A filter diverges on anything above its bound. This covers what Lanczos has not found, and the
# change of the potential during the iteration, for 2% more filter steps.
BOUND_MARGIN = 1.04


def upper_bound(operator: Operator, damping: Floats | None = None, floor: float = 0.0) -> float:
    """A Lanczos upper bound on the spectrum of diag(damping) (H - floor (B - 1))."""
    space = operator.space
    patch, own = whole_patch(space), slice(1, space.size + 1)

    def dot(a: Floats, b: Floats) -> float:
        return float(space.comm.allreduce(a[own, 0] @ (weights * b[own, 0])))

    def apply(vector: Floats) -> Floats:
        image = np.zeros_like(vector)
        operator.accumulate(patch, vector, image, Step(overlap_shift=floor))
        return image

    weights = 1.0 if damping is None else 1 / damping  # in which the operator is symmetric
    vector = np.zeros((patch.n_rows, 1))
    # Noise that does not depend on the number of ranks.
    elements, nodes = np.nonzero(space.owned)
    vector[own, 0] = np.sin(0.7 * (space.element_ids[elements] % 1009 + 1.3 * nodes) ** 2)
    vector[own, 0] /= np.sqrt(weights)
    patch.exchange.add(vector)
    pairs = lanczos(apply, vector, min(LANCZOS_STEPS, space.n_global), dot)
    top = pairs.values[-1] + pairs.residuals[-1]
    return float(top + (BOUND_MARGIN - 1) * (top - pairs.values[0]))


def spectrum_ends(matrix: Matrix, tolerance: float = 1e-3) -> tuple[float, float]:
    """The lowest and highest eigenvalue of a matrix whose spectrum is real, by Krylov-Schur.

    Each is an estimate from within, good to about `tolerance`. Collective.
    """
    sides = SLEPc.EPS.Which.SMALLEST_REAL, SLEPc.EPS.Which.LARGEST_REAL
    (lowest, _), (highest, _) = _extreme_pairs(matrix, sides, tolerance, KRYLOV_RESTARTS)
    return lowest, highest


def highest_pair(matrix: Matrix, tolerance: float) -> tuple[float, Floats]:
    """The highest eigenvalue and a unit vector whose residual is below `tolerance`. Collective."""
    sides = (SLEPc.EPS.Which.LARGEST_REAL,)
    value, vector = _extreme_pairs(matrix, sides, tolerance, max(matrix.shape[0], 100))[0]
    if vector is None:
        raise ArithmeticError("Krylov-Schur has not found the highest eigenvalue")
    return value, vector


type _Pair = tuple[float, Floats | None]  # no vector, unless the value has converged


def _extreme_pairs(
    matrix: Matrix, sides: Sequence[int], tolerance: float, restarts: int
) -> list[_Pair]:
    """Rank 0 alone runs SLEPc and decides when to stop; the others multiply when it asks."""
    comm, size = matrix.comm, matrix.shape[0]
    if size == 1:
        return [(float(matrix.diagonal()[0]), np.ones(1))] * len(sides)
    if size <= SMALL:
        dense = matrix.to_dense()
        return on_root(comm, lambda: _krylov_schur(dense.dot, size, sides, tolerance, restarts))
    request = np.zeros(1 + size)  # whether a product is wanted, and its vector

    def times(vector: Floats) -> Floats:
        request[0], request[1:] = 1, vector
        comm.Bcast(request)
        return matrix.times(request[1:])

    def lead() -> list[_Pair]:
        try:
            return _krylov_schur(times, size, sides, tolerance, restarts)
        finally:
            comm.Bcast(np.zeros_like(request))

    while comm.rank:
        comm.Bcast(request)
        if not request[0]:
            break
        matrix.times(request[1:])
    return on_root(comm, lead)


class _Product:
    """The context of a shell matrix."""

    def __init__(self, times: Callable[[Floats], Floats]) -> None:
        self._times = times

    def mult(self, _: PETSc.Mat, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = self._times(vector.array_r)


def _krylov_schur(
    times: Callable[[Floats], Floats],
    size: int,
    sides: Sequence[int],
    tolerance: float,
    restarts: int,
) -> list[_Pair]:
    shell = PETSc.Mat().createPython((size, size), _Product(times), comm=PETSc.COMM_SELF)
    shell.setUp()
    solver = SLEPc.EPS().create(PETSc.COMM_SELF)
    solver.setOperators(shell)
    solver.setType(SLEPc.EPS.Type.KRYLOVSCHUR)
    solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
    solver.setDimensions(1, min(size, KRYLOV_SIZE))
    # Take the Ritz value of the last restart if the edge is so crowded that none converges.
    ritz: list[float] = []
    solver.setMonitor(lambda _, __, ___, values, ____: ritz.append(values[0].real))
    solver.setConvergenceTest(SLEPc.EPS.Conv.ABS)
    solver.setTolerances(tolerance, restarts)
    pairs: list[_Pair] = []
    vector = shell.createVecRight()
    for side in sides:
        solver.setWhichEigenpairs(side)
        solver.solve()
        if solver.getConverged():
            value = solver.getEigenpair(0, vector).real
            pairs.append((float(value), vector.array / vector.norm()))
        else:
            pairs.append((float(ritz[-1]), None))
    for each in (vector, solver, shell):
        each.destroy()
    return pairs
