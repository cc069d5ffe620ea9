"""A spectral-element function as one tensor-product polynomial on each trilinear hexahedron."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from dolfinx import fem

from ksfem.util.arrays import Floats, Integers

_BATCH_VALUES = 2**18  # nodal values handled at a time: 2 MB, which stays in the cache


@dataclass(frozen=True)
class Elements:
    """The elements of this rank, ghosts last. The reference element is [0, 1]³."""

    nodes: Floats  # (p + 1,) the element's points along one axis, ascending
    lattice: Integers  # (p + 1, p + 1, p + 1) the element's node at each [x, y, z]
    dofmap: Integers  # (n_elements, (p + 1)³) in the element's own order
    corners: Floats  # (n_elements, 2, 2, 2, 3) the vertex at each [x, y, z], in bohr
    n_owned: int

    @classmethod
    def of(cls, space: fem.FunctionSpace) -> Self:
        points = space.element.interpolation_points
        n = round(len(points) ** (1 / 3))
        lattice = np.lexsort(points.round(12).T[::-1]).reshape(n, n, n)
        geometry = space.mesh.geometry
        # DOLFINx counts a hexahedron's vertices with x fastest.
        corners = geometry.x[geometry.dofmaps[0]].reshape(-1, 2, 2, 2, 3).transpose(0, 3, 2, 1, 4)
        n_owned = space.mesh.topology.index_map(3).size_local
        return cls(points[lattice[0, 0], 2], lattice, space.dofmap.list, corners, n_owned)

    @property
    def order(self) -> int:
        return len(self.nodes) - 1

    def dofs(self, elements: slice | Integers) -> Integers:
        """The local degree of freedom at each [element, x, y, z]."""
        return self.dofmap[elements][:, self.lattice]

    def batches(self, count: int, size: int | None = None) -> Iterator[slice]:
        """Slices of range(count) that fit the cache, at `size` values per item or an element's."""
        step = max(1, _BATCH_VALUES // (size or self.lattice.size))
        return (slice(start, min(start + step, count)) for start in range(0, count, step))


def lagrange_basis(nodes: Floats, points: Floats) -> Floats:
    """l_j(points[i]) as (n_points, n_nodes), where l_j is 1 at node j and 0 at the others."""
    degree = len(nodes) - 1
    vandermonde = np.polynomial.chebyshev.chebvander
    return vandermonde(2 * points - 1, degree) @ np.linalg.inv(vandermonde(2 * nodes - 1, degree))


def on_lattice(values: Floats, *bases: Floats) -> Floats:
    """Apply 1-D `bases` (m, n), one for all or one each, along the last three axes of `values`."""
    for basis in bases * 3 if len(bases) == 1 else bases:
        values = np.tensordot(values, basis, axes=(-3, 1))
    return values
