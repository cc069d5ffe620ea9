"""The matrix K of ½ ∫ ε ∇u·∇v, applied to one vector of nodal values at a time."""

import numpy as np
from numpy.typing import DTypeLike

from ksfem.basis.space import SpectralSpace
from ksfem.kernels.native import c_type, kernel
from ksfem.util.arrays import Floats, Integers

BATCH = 16  # elements that the kernel takes at once: the widest register of floats


class StiffnessMatrix:
    """K on the elements with (n_elements, 8, 3) `corners` and (n_elements, n³) `nodes` of `space`.

    With `reads`, of the shape of `nodes`, the input has that numbering and not the space's.
    """

    def __init__(
        self,
        space: SpectralSpace,
        corners: Floats,
        nodes: Integers,
        dtype: DTypeLike,
        reads: Integers | None = None,
    ) -> None:
        self.space, line = space, space.line
        grid = corners.reshape(-1, 2, 2, 2, 3).transpose(0, 3, 2, 1, 4)  # (element, x, y, z, 3)
        edges = np.stack([np.diff(grid, axis=1 + a).reshape(-1, 4, 3) for a in range(3)], axis=1)
        signs = np.sign(np.linalg.det(edges.mean(axis=2)))
        self._edges = _batched(edges.astype(dtype))
        self._signs = _batched(signs.astype(dtype), "constant")  # the padding adds nothing
        self._writes = _batched(nodes)
        self._reads = self._writes if reads is None else _batched(reads)
        tables = {"POINTS": line.points, "WEIGHTS": line.weights, "DERIVATIVE": line.derivative}
        literals = {name: str(table.ravel().tolist())[1:-1] for name, table in tables.items()}
        self._kernel = kernel(
            "stiffness", REAL=c_type(dtype), W=BATCH, N=line.order + 1, **literals
        )

    def __matmul__(self, values: Floats) -> Floats:
        """K times a function that is zero on the boundary."""
        return self.product(self.space.with_ghosts(values))

    def product(self, source: Floats) -> Floats:
        """K times a vector with every entry that the elements read, at this rank's dofs."""
        image = np.zeros(self.space.n_local + 1, dtype=source.dtype)
        self.accumulate(source, image)
        return self.space.reduce(image)

    def accumulate(self, source: Floats, image: Floats, epsilon: Floats | None = None) -> None:
        """image += K source, on this rank's elements; `epsilon` is from `coefficient`, or 1."""
        self._kernel.accumulate(
            *(len(self._signs), self._edges, self._signs, self._reads, self._writes),
            *(epsilon, source, image),
        )

    def coefficient(self, values: Floats) -> Floats:
        """ε as the kernel takes it, from a value for each number that the elements read."""
        return values[self._reads]


def _batched(values: np.ndarray, padding: str = "edge") -> np.ndarray:
    """From (n_elements, ...) to (n_batches, ..., BATCH); each lane has a contiguous range.

    Elements of one batch then lie far apart, so that their sums do not wait for each other.
    """
    widths = [(0, -len(values) % BATCH)] + [(0, 0)] * (values.ndim - 1)
    padded = np.pad(values, widths, padding)  # type: ignore[call-overload]
    lanes = padded.reshape(BATCH, len(padded) // BATCH, *values.shape[1:])
    return np.ascontiguousarray(np.moveaxis(lanes, 0, -1))
