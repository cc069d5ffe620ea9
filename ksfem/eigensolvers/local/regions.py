"""The support of each group of support functions: elements, on whose boundary it vanishes.

The kinetic and local terms then act within the support's elements, and reach only its closure.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ksfem.basis.space import SpectralSpace
from ksfem.crystal.cell import Cell
from ksfem.linalg.matrix import WIDTH, Matrix, group_count
from ksfem.linalg.operator import Operator, Step
from ksfem.linalg.orbitals import Orbitals, Pattern, aligned_zeros, make_pattern
from ksfem.linalg.patch import Patch, Patches, Workspace, touched_blocks
from ksfem.util.arrays import Floats, Integers

# Products that are as large as Φ are made for this many shares of the groups in turn. Each share
# reads all of Φ, so more of them would trade time for little memory.
PARTS = 4
PART_GROUPS = 12  # with fewer in a share, its messages cost more than its memory is worth
# An element counts as near when its middle is, but for its part beyond this half-width in bohr:
# the wide elements of the vacuum hold the tails of the atoms next to them.
HALF_ELEMENT = 1.8


def elements_within(
    corners: Floats,
    centres: Floats,
    radius: float,
    half_element: float = HALF_ELEMENT,
    cell: Cell | None = None,
) -> Pattern:
    """The elements, of (n_elements, n, 3) `corners`, within `radius` of a centre of each group.

    In a periodic `cell` every image of a centre counts.
    """
    low, high = corners.min(axis=1), corners.max(axis=1)
    # The box round a skewed element is far wider than its edges are long.
    widths = high - low if cell is None else np.ptp(cell.fractions(corners), axis=1) * cell.lengths
    middles, excess = (low + high) / 2, np.maximum(widths / 2 - half_element, 0)
    rows = np.column_stack([np.arange(len(centres)) // WIDTH, centres])
    groups, points = np.split(np.unique(rows, axis=0), [1], axis=1)
    reaches = radius + np.linalg.norm(excess, axis=1)
    if cell is not None:
        points, which, _ = cell.images(points, reaches.max(initial=radius))
        groups = groups[which]
    found = KDTree(points).query_ball_point(middles, reaches)
    elements = np.repeat(np.arange(len(found)), [len(near) for near in found])
    near = np.concatenate([[], *found]).astype(np.int64)
    gaps = np.maximum(np.abs(points[near] - middles[elements]) - excess[elements], 0)
    inside = np.linalg.norm(gaps, axis=1) < radius
    shape = len(corners), group_count(len(centres))
    return make_pattern(elements[inside], groups[near[inside], 0].astype(int), shape)


@dataclass(frozen=True, eq=False)
class Sweep:
    """The elements of a few supports."""

    patch: Patch
    boundary: Integers  # its rows that lie on their boundaries


@dataclass(frozen=True, eq=False)
class Confined:
    """An operator with Dirichlet's condition on the boundaries of one sweep."""

    operator: Operator
    sweep: Sweep
    collective = False

    @property
    def space(self) -> SpectralSpace:
        """The space that it acts on."""
        return self.operator.space

    def overlap(self, x: Orbitals, y: Orbitals | None = None, exact: bool = True) -> Matrix:
        """The overlap matrix of the unconfined operator."""
        return self.operator.overlap(x, y, exact)

    def reach(self, pattern: Pattern) -> Pattern:
        """The same pattern, since the operator does not act beyond the supports."""
        return pattern

    def accumulate(
        self, patch: Patch, x: Floats, y: Floats, step: Step, source: Floats | None = None
    ) -> None:
        """Do `step` within the boundaries."""
        self.operator.accumulate(patch, x, y, step, source)
        y[self.sweep.boundary] = 0


@dataclass(frozen=True, eq=False)
class GroupSample:
    """The supports of every n-th group; interleaving gives each rank a part of every sample."""

    elements: Pattern
    closure: Pattern  # the blocks that those elements touch
    sweeps: list[Sweep]


class SupportSweeps:
    """The sweeps of a pattern, kept for as long as it stays. Making them is collective."""

    def __init__(self, space: SpectralSpace, pattern: Pattern) -> None:
        self.space, self.parts = space, []
        self._room: Floats | None = None
        degrees = space.with_ghosts(space.assemble(np.ones(space.nodes.shape)))
        elements, groups = pattern.nonzero()
        count = int(np.clip(pattern.shape[1] // PART_GROUPS, 1, PARTS))
        for chosen in (groups % count == part for part in range(count)):
            own = make_pattern(elements[chosen], groups[chosen], pattern.shape)
            closure = touched_blocks(space, own) + own
            sweeps = [_sweep(patch, degrees) for patch in Patches(space, closure, swept=own)]
            self.parts.append(GroupSample(own, closure, sweeps))

    def scratch(self, like: Orbitals, *patterns: Pattern) -> list[Orbitals]:
        """Functions to be overwritten, in memory that the next call uses again."""
        sizes = [int((self.space.sizes @ pattern).sum()) for pattern in patterns]
        if self._room is None:
            most = max((self.space.sizes @ (1 * p.closure + p.elements)).sum() for p in self.parts)
            self._room = aligned_zeros(int(most), like.data.dtype)
        pieces = iter(np.split(self._room, np.cumsum(sizes)))
        return [
            Orbitals.laid_out(self.space, like.count, p, lambda _: next(pieces)) for p in patterns
        ]

    def release(self) -> None:
        """Free the scratch memory. It is kept otherwise: fresh pages cost a tenth of a step."""
        self._room = None

    def sweeps(self) -> Iterator[Sweep]:
        """The sweeps of all parts."""
        return (sweep for part in self.parts for sweep in part.sweeps)

    def confine(self, orbitals: Orbitals) -> None:
        """Zero the functions on the boundaries of their supports."""
        workspace = Workspace(orbitals.data.dtype)
        for sweep in self.sweeps():
            (work,) = workspace.zeros(sweep.patch, 1)
            sweep.patch.load(orbitals, work)[sweep.boundary] = 0
            sweep.patch.store(work, orbitals)


def _sweep(patch: Patch, degrees: Floats) -> Sweep:
    """A node is on the boundary if the support lacks one of the `degrees` elements round it."""
    touching = np.bincount(patch.rows.ravel(), minlength=patch.n_rows).astype(float)
    patch.exchange.add(touching)
    degree = degrees[patch.dofs()]  # zero where only other ranks' elements of the support touch it
    return Sweep(patch, np.flatnonzero((touching > 0) & (touching != degree)))
