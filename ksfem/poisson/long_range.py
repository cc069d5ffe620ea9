"""The potential erf(ωr)/r of a charge on any mesh, by the particle-mesh method.

It is so smooth that a coarse, even grid holds it. The nodes' charges are spread on that grid by
cubic Lagrange polynomials, and the convolution there is a fast Fourier transform.
"""

import numpy as np
import scipy.fft
import scipy.sparse
from mpi4py import MPI
from scipy.special import erf

from ksfem.basis.exchange import summed
from ksfem.basis.space import SpectralSpace
from ksfem.util.arrays import Floats

SPACING = 0.18  # of the grid, times ω: the interpolation then errs by 1e-4 of the potential
STENCIL = np.arange(-1, 3)


class LongRange:
    """For an isolated system, or a cell that is periodic along all axes. Collective."""

    def __init__(self, space: SpectralSpace, omega: float) -> None:
        self._space, step = space, SPACING / omega
        x = np.column_stack([space.coordinate(axis) for axis in range(3)])
        if space.grid is None:
            low = np.array([space.comm.allreduce(c.min(initial=np.inf), MPI.MIN) for c in x.T])
            high = np.array([space.comm.allreduce(c.max(initial=-np.inf), MPI.MAX) for c in x.T])
            self._shape, places = ((high - low) / step).astype(int) + 4, (x - low) / step + 1
            self._padded = np.array([scipy.fft.next_fast_len(2 * n, True) for n in self._shape])
            r = step * np.maximum(np.linalg.norm(_signed(self._padded), axis=-1), 1e-9)
            self._kernel = scipy.fft.rfftn(erf(omega * r) / r).real
        else:
            cell = space.grid.cell
            self._shape = self._padded = np.maximum(np.ceil(cell.lengths / step).astype(int), 4)
            places = cell.fractions(x) * self._shape
            waves = 2 * np.pi * _signed(self._shape)[:, :, : self._shape[2] // 2 + 1]
            squares = np.sum((waves @ cell.inverse.T) ** 2, axis=-1)
            squares[0, 0, 0] = np.inf  # as in Poisson's problem, the mean is zero
            scale = 4 * np.pi * self._shape.prod() / cell.measure
            self._kernel = scale * np.exp(-squares / (4 * omega**2)) / squares
        self._weights = _interpolation(places, self._shape)

    def solve(self, charge: Floats) -> Floats:
        """The potential of this density, at the nodes."""
        spread = summed(self._space.comm, (charge * self._space.mass) @ self._weights)
        waves = scipy.fft.rfftn(spread.reshape(self._shape), self._padded) * self._kernel
        field = scipy.fft.irfftn(waves, self._padded)[tuple(map(slice, self._shape))]
        return np.asarray(self._weights @ field.ravel())


def _signed(shape: np.ndarray) -> Floats:
    """(*shape, 3): the indices in the order of a Fourier transform."""
    return np.stack(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij"), axis=-1)


def _interpolation(places: Floats, shape: np.ndarray) -> scipy.sparse.csr_array:
    """(n, points of the grid), for places in units of its steps."""
    firsts, weights = np.floor(places).astype(np.int32), np.ones((len(places), 1))
    columns = np.zeros((len(places), 1), dtype=np.int32)
    basis = np.linalg.inv(np.vander(STENCIL))
    for first, t, count in zip(firsts.T, (places - firsts).T, shape.tolist(), strict=True):
        along, own = np.vander(t, len(STENCIL)) @ basis, (first[:, None] + STENCIL) % count
        width = weights.shape[1] * len(STENCIL)
        weights = (weights[:, :, None] * along[:, None]).reshape(-1, width)
        columns = (columns[:, :, None] * count + own[:, None].astype(np.int32)).reshape(-1, width)
    starts = weights.shape[1] * np.arange(len(places) + 1)
    entries = weights.ravel(), columns.ravel(), starts
    return scipy.sparse.csr_array(entries, (len(places), shape.prod()))
