"""The form ½ ∫ ∇v·A∇u as the operator's kernel takes it: A folded into the geometric factors."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import DTypeLike

from ksfem.basis.geometry import Geometry, metric_diagonal
from ksfem.util.arrays import Floats, Integers

UNIFORM = 1e-13  # a box on which A is diagonal and constant to this tolerance keeps the fast path
ELEMENTS_AT_ONCE = 128  # the intermediate products take five times the memory of the table


@dataclass(frozen=True, eq=False)
class Metric:
    """The same three tables as a `Geometry` has for A = 1."""

    geometry: Geometry
    general: Integers  # (n_elements,): the row in `general_metric`, or -1 to use `box_metric`
    box_metric: Floats  # (n_elements, 3)
    general_metric: Floats  # (n_general, n³, 6): the upper triangle of ½ w |J| J⁻¹ A J⁻ᵀ
    _tables: dict[object, tuple] = field(default_factory=dict, init=False)

    @staticmethod
    def of(geometry: Geometry, tensor: Floats | None = None) -> Metric:
        """For A in the mesh's frame: (3, 3) or (3, 3, n_elements, n³); by default A = 1."""
        if tensor is None:
            return Metric(geometry, geometry.general, geometry.box_metric, geometry.general_metric)
        n_elements, weights = len(geometry.general), geometry.line.element_weights
        if tensor.ndim == 2:
            tensor = np.broadcast_to(tensor[:, :, None, None], (3, 3, n_elements, 1))
        first = np.einsum("aac->ac", tensor[..., 0])
        misfit = np.abs(tensor - (np.eye(3)[:, :, None] * first)[..., None]).max(axis=(0, 1, 3))
        is_box = (geometry.general < 0) & (misfit <= UNIFORM * first.max(axis=0))

        elements = np.flatnonzero(~is_box)
        entries = np.empty((len(elements), len(weights), 6))
        for first_row in range(0, len(elements), ELEMENTS_AT_ONCE):
            rows = slice(first_row, first_row + ELEMENTS_AT_ONCE)
            cofactors, volumes = geometry.node_factors(elements[rows])
            local = np.moveaxis(tensor[:, :, elements[rows]], (0, 1), (2, 3))
            upper = (cofactors @ local @ cofactors.swapaxes(2, 3))[:, :, *np.triu_indices(3)]
            entries[rows] = upper * (0.5 * weights / volumes)[:, :, None]
        general = np.where(is_box, -1, np.cumsum(~is_box) - 1).astype(np.int32)
        return Metric(geometry, general, geometry.box_metric * first.T, entries)

    def times(self, factors: Floats) -> Metric:
        """With A times a scalar, which is (n_elements, n³)."""
        is_box, weights = self.general < 0, self.geometry.line.element_weights
        entries = np.zeros((*factors.shape, 6))
        entries[~is_box] = self.general_metric[self.general[~is_box]]
        for axis, column in enumerate((0, 3, 5)):
            entries[is_box, :, column] = self.box_metric[is_box, axis, None] * weights
        entries *= factors[..., None]
        return Metric(
            self.geometry, np.arange(len(factors), dtype=np.int32), self.box_metric, entries
        )

    def diagonal(self) -> Floats:
        """(n_elements, n³): each element's part of the form's diagonal."""
        line = self.geometry.line
        return metric_diagonal(line, self.general, self.box_metric, self.general_metric)

    def tables(self, dtype: DTypeLike) -> tuple:
        """The three tables in this precision, as the kernel takes them."""
        if dtype not in self._tables:
            parts = self.box_metric, self.general_metric
            self._tables[dtype] = self.general, *(np.ascontiguousarray(p, dtype) for p in parts)
        return self._tables[dtype]
