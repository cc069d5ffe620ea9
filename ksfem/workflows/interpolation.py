"""Fields and orbitals of one space, interpolated to the nodes of another. All collective.

A point goes to the ranks that may hold it, and its values come back. So the cost follows the
functions' supports, and no rank sees another's whole mesh.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ksfem.basis.exchange import summed
from ksfem.basis.space import SpectralSpace
from ksfem.crystal.cell import Cell
from ksfem.eigensolvers.bloch import BlochOrbitals
from ksfem.linalg.matrix import WIDTH
from ksfem.linalg.orbitals import Orbitals, make_pattern
from ksfem.linalg.patch import Patches, Workspace
from ksfem.operators.kpoint_set import KPointSet
from ksfem.output.sampling import Locator
from ksfem.util.arrays import Complexes, Floats, Integers
from ksfem.util.parallel import all_to_all

type _Values = tuple[Integers, Floats]  # ascending dofs of the new space, and a row for each


@dataclass(frozen=True, eq=False)
class _Points:
    """One rank's points that lie in this rank's old elements, sorted by element."""

    dofs: Integers
    reference: Floats  # (n, 3): where each lies in its element
    pointers: Integers  # (n_elements + 1,): each element's first point

    @staticmethod
    def of(old: SpectralSpace, locator: Locator, dofs: Integers, points: Floats) -> "_Points":
        found, elements, reference = map(np.concatenate, zip(*locator(points), strict=True))
        places = np.full(len(locator.elements.corners), old.n_elements)  # a ghost's comes last
        places[old.dolfinx_cells] = np.arange(old.n_elements)
        order = np.argsort(places[elements], kind="stable")
        pointers = np.searchsorted(places[elements][order], np.arange(old.n_elements + 1))
        return _Points(dofs[found[order]], reference[order], pointers)


class Interpolation:
    """Interpolates from an old space to a new one. What lies outside the old mesh is zero."""

    def __init__(
        self, old: SpectralSpace, new: SpectralSpace, points: Floats, tile: Cell | None = None
    ) -> None:
        """`points` (new.size, 3) are the places of the new nodes, in the old user's frame."""
        self._old, self._new = old, new
        locator = Locator(old.function_space, tile)
        points, asked = locator.wrapped(points), {}
        for rank, (low, high) in enumerate(old.comm.allgather(locator.bounds)):
            if len(near := np.flatnonzero(((low <= points) & (points <= high)).all(axis=1))):
                asked[rank] = near, points[near]
        came = all_to_all(old.comm, asked)
        self._points = {rank: _Points.of(old, locator, *each) for rank, each in came.items()}

    def field(self, values: Floats) -> Floats:
        """Nodal values (n, old.size), as (n, new.size)."""
        old = self._old
        table = np.column_stack([old.with_ghosts(row) for row in values])
        dofs, rows = self._evaluate(np.arange(old.n_elements), old.nodes, table)
        found = np.zeros((len(values), self._new.size))
        found[:, dofs] = rows.T
        return found

    def orbitals(self, orbitals: Orbitals, tolerance: float = 0.0) -> Orbitals:
        """The orbitals on the new space. Truncated ones keep blocks of norm over `tolerance`."""
        new, pattern = self._new, None
        groups: Iterable[tuple[int, _Values]] = self._groups(orbitals)
        if orbitals.truncated_groups().any():
            groups = [(group, self._trimmed(*values, tolerance)) for group, values in groups]
            elements = [np.unique(new.block_of[dofs]) for _, (dofs, _) in groups]
            columns = np.repeat([group for group, _ in groups], [len(each) for each in elements])
            pattern = make_pattern(
                np.concatenate(elements), columns, (new.n_elements, orbitals.n_groups)
            )
        found = Orbitals.zeros(new, orbitals.count, pattern, orbitals.data.dtype)
        for group, (dofs, values) in groups:
            rows, held = found.rows_of(group)
            found.data[rows[np.searchsorted(held, dofs)]] = values
        return found

    def _groups(self, orbitals: Orbitals) -> Iterator[tuple[int, _Values]]:
        """Löwdin coefficients, one group after another."""
        workspace, roots = Workspace(orbitals.data.dtype), np.sqrt(self._new.mass)
        for patch in Patches(self._old, orbitals.pattern(), collective=True):
            table = patch.load(orbitals, workspace.zeros(patch, 1)[0], self._old.lowdin)
            dofs, values = self._evaluate(patch.items[:, 0], patch.rows, table)
            values *= roots[dofs, None]
            yield int(patch.groups[0]), (dofs, values)

    def _trimmed(self, dofs: Integers, values: Floats, tolerance: float) -> _Values:
        _, firsts, which = np.unique(
            self._new.block_of[dofs], return_index=True, return_inverse=True
        )
        squares = np.add.reduceat(values**2, firsts).reshape(-1, WIDTH)
        keep = (squares.max(axis=1) > tolerance**2)[which]
        return dofs[keep], values[keep]

    def _evaluate(self, elements: Integers, rows: Integers, table: Floats) -> _Values:
        """The functions whose values at the nodes of these old `elements` are `table[rows]`."""
        nothing = np.zeros(0, dtype=np.int64), table[:0]
        line, answers = self._old.line, {}
        for rank, points in self._points.items():
            parts = []
            for element, own in zip(elements, rows, strict=True):
                within = slice(*points.pointers[element : element + 2])
                if within.stop > within.start:
                    bases = line.tabulate(points.reference[within].ravel()).astype(table.dtype)
                    parts.append((points.dofs[within], _contract(bases, table[own])))
            if parts:
                answers[rank] = _joined(parts)
        dofs, values = _joined([nothing, *all_to_all(self._old.comm, answers).values()])
        dofs, first = np.unique(dofs, return_index=True)  # ranks that share a point agree
        return dofs, values[first]


@dataclass(frozen=True, eq=False)
class OnOtherGrid:
    """`bloch.SavedOrbitals` for another mesh of the same cell, interpolated along each axis."""

    orbitals: BlochOrbitals

    @property
    def points(self) -> Floats:
        """The k-points."""
        return self.orbitals.points

    @property
    def coarse_points(self) -> list[int]:
        """If there are any, only these points have vectors."""
        return self.orbitals.coarse_points

    def held_by(self, kpoint_set: KPointSet) -> list[Complexes]:
        """This pool's vectors, on its new space. Each old one is freed in turn."""
        old, new, vectors = self.orbitals.pools.space, kpoint_set.space, self.orbitals.vectors
        assert old.grid is not None
        assert new.grid is not None
        places = [space.grid.numbers()[space.owned] for space in (old, new) if space.grid]
        found = []
        for k in self.points[kpoint_set.share(self.coarse_points or range(len(self.points)))]:
            whole = np.zeros((np.prod(old.grid.shape), self.orbitals.count), self.orbitals.dtype)
            whole[places[0]] = vectors.pop(0) * old.lowdin[: old.size, None]
            whole = summed(old.comm, whole).reshape(*old.grid.shape, -1)
            for axis in range(3):
                phase = np.exp(2j * np.pi * k[axis])
                matrix = old.grid.interpolation(axis, new.grid.nodes_along(axis), phase)
                whole = np.moveaxis(
                    np.tensordot(matrix.astype(whole.dtype), whole, (1, axis)), 0, axis
                )
            values = whole.reshape(-1, self.orbitals.count)[places[1]] * np.sqrt(new.mass)[:, None]
            found.append(values.astype(self.orbitals.dtype))
        return found


def _contract(bases: Floats, values: Floats) -> Floats:
    """(m, k), from `bases` (3 m, n) and an element's `values` (n³, k), one axis at a time."""
    count, n = len(bases) // 3, bases.shape[1]
    bases = bases.reshape(count, 3, n)
    values = bases[:, 0] @ values.reshape(n, -1)
    for axis in (1, 2):
        values = bases[:, axis, None] @ values.reshape(count, n, -1)
    return values.reshape(count, -1)


def _joined(parts: list[_Values]) -> _Values:
    dofs, values = zip(*parts, strict=True)
    return np.concatenate(dofs), np.concatenate(values)
