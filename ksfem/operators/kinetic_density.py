"""The kinetic energy density τ = ½ Σ f |∇ψ|², averaged by mass where elements meet.

So ∫ v τ is the kinetic form with the factor v, which is the operator of a potential for τ.
"""

import numpy as np

from ksfem.basis.metric import Metric
from ksfem.basis.space import SpectralSpace
from ksfem.kernels.native import c_type, kernel
from ksfem.linalg.matrix import WIDTH, Matrix
from ksfem.linalg.orbitals import Orbitals, aligned_zeros, make_pattern
from ksfem.linalg.patch import Patch, Patches, Workspace, whole_patch, widened
from ksfem.linalg.products import STREAMED_PARTS, combine
from ksfem.util.arrays import Complexes, Floats, reals

GROUPS_AT_ONCE = 4


class KineticDensity:
    """A sum that grows, on one space and in one precision. Every method is collective."""

    def __init__(self, space: SpectralSpace, dtype: np.dtype) -> None:
        self._space, self._dtype, self._loads = space, dtype, np.zeros(space.n_local + 1)
        tables = space.lowdin, space.line.derivative, space.line.element_weights
        self._tables = [np.ascontiguousarray(each, dtype) for each in tables]
        self._tables += Metric.of(space.geometry).tables(dtype)

    def add_functions(self, orbitals: Orbitals, matrix: Matrix) -> None:
        """½ Σ ∇φ_i K_ij ∇φ_j. ΦK is made a few groups at a time."""
        space, workspace = self._space, Workspace(self._dtype)
        elements, groups = widened(space, orbitals.pattern()).nonzero()
        turns = min(-(-orbitals.n_groups // GROUPS_AT_ONCE), STREAMED_PARTS)
        for chosen in (groups % turns == turn for turn in range(turns)):
            shape = space.n_elements, orbitals.n_groups
            pattern = make_pattern(elements[chosen], groups[chosen], shape)
            weighted = combine(orbitals, matrix, pattern)
            for patch in Patches(space, pattern):
                x, y = workspace.zeros(patch, 2)
                self._add(patch, patch.load(orbitals, x), patch.load(weighted, y), None)

    def add_vectors(self, vectors: np.ndarray, weights: Floats, phases: Complexes | None) -> None:
        """½ Σ weight |∇ψ|² of (size, n) Löwdin coefficients; with `phases`, complex ones."""
        patch, values = whole_patch(self._space), reals(vectors)
        factors = np.repeat(weights, values.shape[1] // len(weights)).astype(self._dtype)
        width = min(values.shape[1], WIDTH)
        x, y = (aligned_zeros(patch.n_rows, self._dtype, width) for _ in range(2))
        for lanes in (slice(first, first + width) for first in range(0, len(factors), width)):
            if factors[lanes].any():
                x[1 : len(values) + 1], x[len(values) + 1 :] = values[:, lanes], 0
                patch.exchange.add(x)
                self._add(patch, x, np.multiply(x, factors[lanes], out=y), phases)

    def values(self) -> Floats:
        """(size,): τ."""
        return self._space.reduce(self._loads.copy()) / self._space.mass

    def _add(self, patch: Patch, x: Floats, y: Floats, phases: Complexes | None) -> None:
        space = self._space
        faces: tuple = None, None
        if phases is not None:
            faces = space.wraps, phases.view(float).astype(self._dtype)
        library = kernel("tau", REAL=c_type(self._dtype), W=x.shape[1], N=space.order + 1)
        given = len(patch.items), patch.items, patch.rows, space.nodes, *self._tables
        library.kinetic_density(*given, *faces, x, y, self._loads)
