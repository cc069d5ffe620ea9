"""Functions of H^φ as Chebyshev series, g(H^φ) = Σ a_n T_n(H_s), with H_s scaled to [-1, 1].

With k ≈ √R, the matrices T_0 .. T_{k-1} are kept. Since 2 T_{jk} T_i = T_{jk+i} + T_{jk-i}, all R
traces follow from 2√R products, and each function of H^φ from √R more (Paterson and Stockmeyer).
"""

from functools import cached_property

import numpy as np
import scipy.fft

from ksfem.basis.exchange import summed
from ksfem.eigensolvers.bounds import spectrum_ends
from ksfem.eigensolvers.eigenvalues import Eigenvalues, Function
from ksfem.errors import InputError
from ksfem.linalg.matrix import Matrix
from ksfem.util.arrays import Floats

SPECTRUM_MARGIN = 0.02  # of the width, at each end: the bounds are estimates from within
LARGEST_DEGREE = 200_000


class Expansion:
    """Series for functions as sharp as a Fermi function of this `smearing`, to `accuracy`."""

    def __init__(self, matrix: Matrix, smearing: float, accuracy: float, tolerance: float) -> None:
        self.lowest, self.highest = spectrum_ends(matrix)
        self._tolerance = tolerance
        margin = SPECTRUM_MARGIN * (self.highest - self.lowest) + smearing
        while not self._expand(matrix, margin, smearing, accuracy):
            margin *= 4

    def _expand(self, matrix: Matrix, margin: float, smearing: float, accuracy: float) -> bool:
        """Store the traces; false if they show an eigenvalue outside the bounds."""
        self._centre = (self.highest + self.lowest) / 2
        self._half = (self.highest - self.lowest) / 2 + margin
        # The coefficients fall as exp(-n π smearing / half), from the Fermi function's first pole.
        degree = self._half / (np.pi * smearing) * np.log(1 / accuracy) + 8
        if not degree < LARGEST_DEGREE:
            raise InputError(
                f"a system without a gap needs a Fermi expansion of degree {degree:.0f} at this "
                "temperature: raise --temperature, or use --solver chfsi"
            )
        self._stride = int(np.ceil(np.sqrt(degree)))
        self.degree = self._stride * int(np.ceil(degree / self._stride))
        identity = matrix.identity()
        small = [identity, 1 / self._half * (matrix - self._centre * identity)]
        while len(small) <= self._stride:
            small.append(self._next(small[1], small[-1], small[-2]))
        self._step = small.pop()
        self._keys = np.unique(np.concatenate([power.keys for power in small]))
        self._small = np.stack([power.on(self._keys).ravel() for power in small])
        del small
        self.traces = self._traces(identity)
        return bool(np.all(np.abs(self.traces) < 1.001 * matrix.shape[0]))

    def _next(self, factor: Matrix, current: Matrix, previous: Matrix) -> Matrix:
        return (2.0 * (factor @ current) - previous).pruned(self._tolerance)

    def _traces(self, identity: Matrix) -> Floats:
        """tr T_n for n below the degree."""
        products, pair = [], [identity, self._step]
        for j in range(self.degree // self._stride):
            if j > 1:
                pair = [pair[1], self._next(self._step, pair[1], pair[0])]
            products.append(self._small @ pair[min(j, 1)].transposed().on(self._keys).ravel())
        traces = summed(identity.comm, np.array(products))  # [j, i]: tr T_{jk} T_i
        for j in range(1, len(traces)):
            traces[j, 1:] = 2 * traces[j, 1:] - traces[j - 1, :0:-1]
        return traces.ravel()

    @cached_property
    def eigenvalues(self) -> Eigenvalues:
        """The traces as weights on Chebyshev nodes; twice as many as terms, against aliasing."""
        count = 2 * self.degree
        nodes = self._centre + self._half * np.cos(np.pi * (np.arange(count) + 0.5) / count)
        weights = scipy.fft.dct(self.traces, type=3, n=count) / count
        return Eigenvalues(nodes, weights, self.lowest, self.highest)

    def matrix(self, function: Function) -> Matrix:
        """g(H^φ), by Clenshaw's recurrence in T_k over sums of the stored matrices."""
        nodes = self.eigenvalues.energies
        series = scipy.fft.dct(function(nodes), type=2)[: self.degree] / len(nodes)
        series[0] /= 2
        terms = series.reshape(-1, self._stride)
        needed = np.abs(terms).max(axis=1) > 1e-14 * np.abs(terms).max()
        terms = terms[: np.flatnonzero(needed).max(initial=0) + 1]
        for j in range(len(terms) - 1, 0, -1):
            terms[j - 1, :0:-1] -= terms[j, 1:]
            terms[j, 1:] *= 2

        def factor(j: int) -> Matrix:
            blocks = (terms[j] @ self._small).reshape(-1, *self._step.data.shape[1:])
            return self._step.with_blocks(self._keys, blocks)

        current = previous = 0.0 * self._step.identity()
        for j in range(len(terms) - 1, 0, -1):
            current, previous = self._next(self._step, current, previous - factor(j)), current
        return (self._step @ current - previous + factor(0)).pruned(self._tolerance)
