"""The kinetic operator of a mesh of boxes, as 1-D operators on three sets of grid lines.

There the lumped mass is a product of three 1-D masses. So in the Löwdin basis the operator is a
sum of 1-D operators, and a line on a face or an edge is swept by only one element that has it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from ksfem.basis.space import SpectralSpace
from ksfem.util.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Lines:
    """Each element sweeps the lines through its nodes 1 to p, along all three axes."""

    # (n_elements,): whether its block differs from those nodes, without the boundary's
    irregular: Integers
    axes: Floats  # (n_elements, 3, 3): 1 / 2h², and the roots of its share of the mass at both ends

    @staticmethod
    def of(space: SpectralSpace) -> Lines:
        """For a space that `has_lines`."""
        geometry, p, n = space.geometry, space.order, space.order + 1
        is_upper = (np.indices((n, n, n)) > 0).all(axis=0).ravel()
        strides = np.array([n * n, n, 1])
        ends = strides.sum() + strides[:, None] * [-1, p - 1]  # a node inside each face
        own = geometry.edges.prod(axis=1)[:, None, None] * space.line.element_weights[ends]
        shares = np.sqrt(own) * space.lowdin[space.nodes[:, ends]]
        axes = np.concatenate([0.5 / geometry.edges[:, :, None] ** 2, shares], axis=2)
        irregular = (space.owned != (is_upper & (space.nodes < space.n_local))).any(axis=1)
        return Lines(irregular.astype(np.int32), axes)

    def tables(self, dtype: DTypeLike) -> tuple:
        """The kernel's tables, which take the places of a `Metric`'s."""
        return self.irregular, np.ascontiguousarray(self.axes, dtype), None
