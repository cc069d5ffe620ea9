"""Fast diagonalization of one k-point's kinetic operator, in the 1-D modes of the three axes.

It is exact in an orthogonal cell. In a skewed one the first derivatives are diagonal too for all
modes that resemble plane waves, which is enough for a preconditioner.
"""

from itertools import combinations

import numpy as np

from ksfem.basis.space import SpectralSpace
from ksfem.kernels import waves
from ksfem.poisson.slabs import Slabs
from ksfem.util.arrays import Complexes, Floats

SPLITTING = 1e-5  # times the momentum: lifts the degeneracy of opposite waves


class BlochModes:
    """Inverts T + shift on (size, n) Löwdin coefficients. Every method is collective."""

    def __init__(self, space: SpectralSpace) -> None:
        assert space.grid is not None
        self._grid, self._slabs = space.grid, Slabs(space.comm, space.grid.shape)
        self._route = self._slabs.route(space.grid.numbers()[space.owned])
        self._metric = space.grid.cell.inverse.T @ space.grid.cell.inverse
        self._axes: dict[tuple[int, float], tuple[np.ndarray, ...]] = {}

    def solve(self, k: Floats, vectors: Complexes, shifts: Floats) -> Complexes:
        """(T + shift)⁻¹ times each vector."""
        slabs, real = self._slabs, vectors.real.dtype
        modes = [self._axis(axis, k[axis])[2] for axis in range(3)]
        array = slabs.filled(vectors, self._route)
        array = array.reshape(-1, *self._grid.shape[1:], vectors.shape[1])
        for axis in range(3):
            array = self._along(modes[axis].conj().T, array, axis)
        parts = array.view(real)
        parts /= self._diagonal(tuple(k), real)[..., None] + np.repeat(shifts, 2).astype(real)
        for axis in range(3):
            array = self._along(modes[axis], array, axis)
        return slabs.fetch(array.reshape(-1, vectors.shape[1]), self._route, 0)

    def _along(self, matrix: Complexes, array: Complexes, axis: int) -> Complexes:
        if axis == 0 and self._slabs.comm.size > 1:
            return self._slabs.along(matrix.astype(array.dtype), array, axis)
        waves.transform(matrix, array, axis)
        return array

    def _diagonal(self, k: tuple[float, ...], real: np.dtype) -> Floats:
        """The diagonal of the kinetic operator, for this rank's slab of modes."""
        squares, momenta, _ = zip(*(self._axis(a, k[a]) for a in range(3)), strict=True)
        mine, metric = self._slabs.mine(len(squares[0])), self._metric
        squares, momenta = (np.ix_(part[0][mine], *part[1:]) for part in (squares, momenta))
        kinetic = sum((metric[a, a] / 2 * squares[a]).astype(real) for a in range(3))
        for a, b in combinations(range(3), 2):
            kinetic += (metric[a, b] * momenta[a] * momenta[b]).astype(real)
        return np.asarray(kinetic)

    def _axis(self, axis: int, k: float) -> tuple[np.ndarray, ...]:
        """The modes' ⟨-∂²⟩ and ⟨-i∂⟩ along s, and their Löwdin coefficients; 0 on a boundary."""
        if (axis, k) not in self._axes:
            grid, line, phase = self._grid, self._grid.line, np.exp(2j * np.pi * k)
            roots = np.diag(grid.assembled(axis, np.diag(line.weights), 1)) ** -0.5
            elements = (line.stiffness, -1), (-1j * line.weights[:, None] * line.derivative, 0)
            boundary = int(not grid.cell.periodic[axis])
            inside = slice(boundary, len(roots) - boundary)
            square, momentum = (
                (roots[:, None] * grid.assembled(axis, element, power, phase) * roots)[
                    inside, inside
                ]
                for element, power in elements
            )
            values, modes = np.linalg.eigh(square + SPLITTING * momentum)
            momenta = np.sum(modes.conj() * (momentum @ modes), axis=0).real
            parts = values - SPLITTING * momenta, momenta, modes
            self._axes[axis, k] = tuple(np.pad(part, boundary) for part in parts)
        return self._axes[axis, k]
