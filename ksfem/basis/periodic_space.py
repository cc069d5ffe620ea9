"""The space on a periodic cell, and its copies on the pools of ranks that share the k-points."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from mpi4py import MPI

from ksfem import forms
from ksfem.basis.domain import distribute
from ksfem.basis.element import line
from ksfem.basis.exchange import summed
from ksfem.basis.space import SpectralSpace, sorted_elements
from ksfem.basis.tensor_grid import Grid
from ksfem.crystal.cell import Cell
from ksfem.mesh.graded import box_mesh
from ksfem.mesh.hexmesh import HexMesh
from ksfem.util.arrays import Floats


@lru_cache(maxsize=4)
def _boxes(planes: tuple[tuple[float, ...], ...]) -> HexMesh:
    return box_mesh([np.array(each) for each in planes])


def _fractional_mesh(planes: Sequence[Floats]) -> HexMesh:
    """Cached, since a strain and each pool of ranks ask for it again."""
    return _boxes(tuple(tuple(each.tolist()) for each in planes))


def cell_mesh(cell: Cell, planes: Sequence[Floats]) -> HexMesh:
    """The mesh of parallelepipeds between planes of fractional coordinate s. Not collective."""
    boxes = _fractional_mesh(planes)
    return HexMesh(boxes.points @ cell.vectors, boxes.cells)


def periodic_space(
    cell: Cell, planes: Sequence[Floats], order: int, comm: MPI.Comm
) -> SpectralSpace:
    """The space on `cell_mesh`, partitioned by plane numbers so that a strain renumbers nothing."""
    numbered = HexMesh(np.empty((0, 3)), np.empty((0, 8), dtype=np.int64))
    if comm.rank == 0:
        boxes = _fractional_mesh(planes)
        numbers = np.column_stack(list(map(np.searchsorted, planes, boxes.points.T)))
        numbered = HexMesh(numbers.astype(float), boxes.cells)
    mesh = distribute(numbered, comm)
    numbers = np.rint(mesh.geometry.x).astype(np.int64)
    places = numbers[mesh.geometry.dofmaps[0][sorted_elements(mesh)[0], 0]]
    mesh.geometry.x[:] = np.column_stack(list(map(np.take, planes, numbers.T))) @ cell.vectors
    grid = Grid(cell, tuple(planes), line(order), places)
    return SpectralSpace(forms.spectral_space(mesh, order), grid=grid)


class Pools:
    """k-point pools: groups of ranks, each with a copy of a space. Every method is collective.

    Fields pass between the copies as the whole grid, which is small where there are k-points.
    """

    def __init__(self, space: SpectralSpace, count: int) -> None:
        grid, comm = space.grid, space.comm
        assert grid is not None
        self.count, self.number = count, comm.rank * count // comm.size
        self.world, self._shape = comm, grid.shape
        self._own = self._pooled = grid.numbers()[space.owned]
        self.space = space
        if count > 1:
            pool = MPI.COMM_SELF if count == comm.size else _split(comm, count, self.number)
            self.space = periodic_space(grid.cell, grid.planes, space.order, pool)
            assert self.space.grid is not None
            self._pooled = self.space.grid.numbers()[self.space.owned]

    @staticmethod
    def of(space: SpectralSpace, n_points: int) -> "Pools":
        """min(ranks, k-points) pools. Copies are cached for as long as the space lives."""
        count = min(n_points, space.comm.size)
        if count == 1:
            return Pools(space, count)
        kept = _COPIES.setdefault(space, {})
        if count not in kept:
            kept[count] = Pools(space, count)
        return kept[count]

    def spread(self, values: Floats) -> Floats:
        """A field of the original space, on this pool's copy."""
        if self.count == 1:
            return values
        whole = np.zeros(np.prod(self._shape))
        whole[self._own] = values
        return summed(self.world, whole)[self._pooled]

    def total(self, values: Floats) -> Floats:
        """The sum of the pools' fields, on the whole grid."""
        whole = np.zeros(np.prod(self._shape))
        whole[self._pooled] = values
        return summed(self.world, whole).reshape(self._shape)

    def own(self, whole: Floats) -> Floats:
        """A field on the whole grid, at this rank's dofs of the original space."""
        return whole.ravel()[self._own]

    def from_first(self, values: np.ndarray | None) -> np.ndarray:
        """The first rank's array, on every rank."""
        shape, dtype = self.world.bcast(None if values is None else (values.shape, values.dtype))
        values = np.empty(shape, dtype) if values is None else values
        self.world.Bcast(values)
        return values

    def summed(self, values: np.ndarray) -> np.ndarray:
        """The sum over the pools of an array that all ranks of a pool agree on."""
        return summed(self.world, values * (self.space.comm.rank == 0))


_COPIES: WeakKeyDictionary[SpectralSpace, dict[int, Pools]] = WeakKeyDictionary()
_SPLITS = MPI.Comm.Create_keyval()


def _split(comm: MPI.Comm, count: int, number: int) -> MPI.Comm:
    """The pool's communicator, cached on `comm` because MPI has only a few thousand to give."""
    kept: Any = comm.Get_attr(_SPLITS) or {}
    if count not in kept:
        kept = kept | {count: comm.Split(number)}
        comm.Set_attr(_SPLITS, kept)
    return kept[count]
