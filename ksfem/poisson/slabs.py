"""The slab decomposition of a grid of nodes along its first axis, and transfers to and from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
from mpi4py import MPI

from ksfem.util.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Route:
    """How some of this rank's nodes travel to the slabs."""

    order: Integers
    sent: Integers  # by rank
    received: Integers
    places: Integers  # in this rank's slab


class Slabs:
    """Values may have further axes after those of the nodes. Every method is collective."""

    def __init__(self, comm: MPI.Comm, shape: Sequence[int]) -> None:
        self.comm, self._plane = comm, shape[1] * shape[2]
        self.bounds = self.shares(shape[0])
        self.thickness = np.diff(self.bounds)

    def shares(self, count: int) -> Integers:
        """Where each rank's part of so many planes begins, and where the last ends."""
        return np.arange(self.comm.size + 1) * count // self.comm.size

    def mine(self, count: int) -> slice:
        """This rank's part of so many planes."""
        return slice(*self.shares(count)[self.comm.rank : self.comm.rank + 2])

    def route(self, numbers: Integers) -> Route:
        """The route of the nodes with these places in the flattened grid."""
        bounds = self.bounds * self._plane
        ranks = (np.searchsorted(bounds, numbers, side="right") - 1).astype(np.int16)
        order = np.argsort(ranks, kind="stable").astype(np.int32)
        sent = np.bincount(ranks, minlength=self.comm.size)
        received = np.array(self.comm.alltoall(sent.tolist()))
        places = (numbers - bounds[ranks]).astype(np.int32)[order]
        return Route(order, sent, received, self.swap(places, sent, received))

    def swap(self, values: np.ndarray, sent: Integers, received: Integers) -> np.ndarray:
        """Send so many consecutive values to each rank."""
        if self.comm.size == 1:
            return values
        out = np.empty((received.sum(), *values.shape[1:]), dtype=values.dtype)
        width = prod(values.shape[1:])
        self.comm.Alltoallv([values, width * sent], [out, width * received])
        return out

    def arriving(self, values: Floats, route: Route) -> Floats:
        """Send each rank's nodal values to the slabs; returns those for `route.places`."""
        ordered = values if self.comm.size == 1 else values.take(route.order, axis=0)
        return self.swap(ordered, route.sent, route.received)

    def filled(self, values: Floats, route: Route) -> Floats:
        """This rank's slab, flat, with zeros where the route does not lead."""
        slab = np.zeros(
            (self.thickness[self.comm.rank] * self._plane, *values.shape[1:]), values.dtype
        )
        _rows(slab)[route.places] = _rows(self.arriving(values, route))
        return slab

    def fetch(self, slab: Floats, route: Route, axis: int | None = None) -> Floats:
        """The slabs' values at the route's nodes, which run along `axis` or through all."""
        arrived = self.swap(slab.take(route.places, axis=axis), route.received, route.sent)
        if self.comm.size == 1:
            return arrived
        values = np.empty_like(arrived)
        values[route.order] = arrived
        return values

    def along(self, matrix: np.ndarray, array: np.ndarray, axis: int) -> np.ndarray:
        """The matrix times each line of the slabs. Lines of the first axis are gathered first."""
        before, after = array.shape[:axis], array.shape[axis + 1 :]
        if not after:
            return array @ matrix.T
        if axis or self.comm.size == 1:
            lines = array.reshape(prod(before), array.shape[axis], prod(after))
            return (matrix @ lines).reshape(*before, len(matrix), *after)
        rank, columns = self.comm.rank, self.shares(prod(after))
        old, new = (np.diff(self.shares(count)) for count in matrix.shape[::-1])
        widths = np.diff(columns)
        parts = np.split(array.reshape(len(array), prod(after)), columns[1:-1], axis=1)
        flat = np.concatenate([part.ravel() for part in parts])
        lines = self.swap(flat, old[rank] * widths, old * widths[rank])
        lines = matrix @ lines.reshape(matrix.shape[1], widths[rank])
        flat = self.swap(lines.ravel(), new * widths[rank], new[rank] * widths)
        pieces = zip(np.split(flat, new[rank] * columns[1:-1]), widths, strict=True)
        return np.hstack([piece.reshape(new[rank], w) for piece, w in pieces]).reshape(-1, *after)


def _rows(values: np.ndarray) -> np.ndarray:
    """Each row as one item, which NumPy moves several times as fast."""
    if values.ndim != 2:
        return values
    return np.ascontiguousarray(values).view(f"V{values.shape[1] * values.itemsize}")[:, 0]
