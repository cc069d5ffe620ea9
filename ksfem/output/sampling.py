"""Evaluate a spectral-element function at many points."""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem, geometry
from mpi4py import MPI

from ksfem.crystal.cell import Cell
from ksfem.output.elements import Elements, lagrange_basis
from ksfem.util.arrays import Floats, Integers

_POINTS_AT_A_TIME = 2**14  # bounds the memory of the search
_TOLERANCE = 1e-9  # of a reference coordinate: a point on a face is inside despite rounding
_PADDING_BOHR = 1e-8  # the same for the elements' bounding boxes
_INSIDE = 1e-7  # of a periodic vector: the mesh's faces are misplaced by less than this
_NEWTON_STEPS = 12  # a box needs one, and a strongly twisted element five
_FAR_OUTSIDE = 4.0  # element widths from the centre: Newton's method does not return from there


class Locator:
    """Finds points in this rank's elements."""

    def __init__(self, space: fem.FunctionSpace, tile: Cell | None = None) -> None:
        """A periodic function repeats the `tile` that its mesh fills."""
        self.elements, self._tile = Elements.of(space), tile
        self._tree = geometry.bb_tree(space.mesh, 3, padding=_PADDING_BOHR)

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        """The corners of a box round the elements."""
        corners = self.elements.corners.reshape(-1, 3)
        low, high = corners.min(axis=0, initial=np.inf), corners.max(axis=0, initial=-np.inf)
        return low - _PADDING_BOHR, high + _PADDING_BOHR

    def wrapped(self, points: Floats) -> Floats:
        """Points (..., 3) as (n, 3), and within the tile."""
        flat = np.ascontiguousarray(points, dtype=float).reshape(-1, 3)
        if tile := self._tile:
            s = tile.fractions(flat)
            flat = np.where(tile.periodic, (s % 1).clip(_INSIDE, 1 - _INSIDE), s) @ tile.vectors
        return flat

    def __call__(self, points: Floats) -> Iterator[tuple[Integers, Integers, Floats]]:
        """In batches: the `wrapped` points on this rank, their elements and reference points."""
        for start in range(0, len(points), _POINTS_AT_A_TIME):
            some = points[start : start + _POINTS_AT_A_TIME]
            boxes = geometry.compute_collisions_points(self._tree, some)
            tried = np.repeat(np.arange(len(some)), np.diff(boxes.offsets))
            reference = _pull_back(self.elements.corners[boxes.array], some[tried])
            inside = np.flatnonzero((np.abs(reference - 0.5) <= 0.5 + _TOLERANCE).all(axis=1))
            found, first = np.unique(tried[inside], return_index=True)
            yield start + found, boxes.array[inside[first]], reference[inside[first]]


class Sampler:
    """A function that can be called on points. Creating and calling it are collective."""

    def __init__(self, function: fem.Function, tile: Cell | None = None) -> None:
        """A periodic function repeats the `tile` that its mesh fills."""
        function.x.scatter_forward()
        self.comm: MPI.Comm = function.function_space.mesh.comm
        self._values = function.x.array
        self._locator = Locator(function.function_space, tile)
        self._elements = self._locator.elements

    def __call__(self, points: Floats) -> Floats:
        """The values at `points` (..., 3), and 0 outside the mesh. Both are alike on all ranks."""
        flat = self._locator.wrapped(points)
        values = np.full(len(flat), -np.inf)
        for found, elements, reference in self._locator(flat):
            for batch in self._elements.batches(len(found)):
                values[found[batch]] = self._evaluate(elements[batch], reference[batch])
        self.comm.Allreduce(MPI.IN_PLACE, values, op=MPI.MAX)  # ranks that share a point agree
        return np.where(np.isneginf(values), 0.0, values).reshape(np.shape(points)[:-1])

    def _evaluate(self, elements: Integers, reference: Floats) -> Floats:
        """Σ_ijk u_ijk l_i(x) l_j(y) l_k(z), one axis at a time."""
        distinct, index = np.unique(elements, return_inverse=True)
        values = self._values[self._elements.dofs(distinct)][index]
        bases = lagrange_basis(self._elements.nodes, reference)  # (n_points, 3, p + 1)
        for axis in range(3):
            values = bases[:, axis, None] @ values.reshape(
                len(elements), len(self._elements.nodes), -1
            )
        return values.ravel()


def _pull_back(corners: Floats, points: Floats) -> Floats:
    """Solve x(ξ) = point for ξ (n, 3) in each element, by Newton's method; nan if none."""
    result = np.full(points.shape, np.nan)
    active = np.arange(len(points))
    # The long axis goes last, for NumPy's inner loops.
    offsets = np.ascontiguousarray(np.moveaxis(corners, 0, -1)) - points.T
    xi = np.full((3, len(points)), 0.5)
    for _ in range(_NEWTON_STEPS):
        step = _newton_step(offsets, xi)
        xi -= step
        converged = np.abs(step).max(axis=0) < _TOLERANCE
        result[active[converged]] = xi.T[converged]
        going = ~converged & (np.abs(xi - 0.5).max(axis=0) < _FAR_OUTSIDE)
        if not going.any():
            break
        if not going.all():
            active, offsets, xi = active[going], offsets[..., going], xi[:, going]
    return result


def _newton_step(corners: Floats, xi: Floats) -> Floats:
    """J⁻¹ x(ξ) for corners (2, 2, 2, 3, n) and ξ (3, n), by Cramer's rule."""

    def blend(ends: Floats, axis: int) -> Floats:
        return ends[0] + xi[axis] * (ends[1] - ends[0])

    face = blend(corners, 0)
    line = blend(face, 1)
    dx = blend(blend(corners[1] - corners[0], 1), 2)
    dy = blend(face[1] - face[0], 2)
    dz = line[1] - line[0]
    adjugate = np.array([np.cross(a, b, axis=0) for a, b in [(dy, dz), (dz, dx), (dx, dy)]])
    with np.errstate(divide="ignore", invalid="ignore"):  # J can be singular outside the element
        return (adjugate * blend(line, 2)).sum(axis=1) / (adjugate[0] * dx).sum(axis=0)
