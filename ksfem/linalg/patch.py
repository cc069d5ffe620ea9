"""The supports of a few groups, laid out as one compact array for the operator to sweep.

Row 0 of a patch stands for every absent dof, and stays zero. Then come this rank's blocks,
group by group, and then the ghosts. A group that lies on one rank is swept with no messages.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from ksfem.basis.exchange import Exchange, summed
from ksfem.basis.space import SpectralSpace
from ksfem.kernels.native import kernel
from ksfem.linalg.matrix import WIDTH
from ksfem.linalg.orbitals import Orbitals, Pattern, aligned_zeros, make_pattern
from ksfem.linalg.scalapack import is_many
from ksfem.util.arrays import Floats, Integers
from ksfem.util.parallel import with_neighbours

# Groups that cross ranks are swept together, which balances their load, until a
# rank holds this many times its elements. The workspace thus stays near that of one dense group.
BATCH_FILL = 1.3
# With fewer rows than this on a rank, all groups are swept together: apart, the few that cross
# ranks and the few that do not would each leave some ranks waiting.
SMALL_SWEEP = 800_000
# On many ranks, a batch may also fill this many rows. A rank's share of one group may be so small
# that its messages would take longer than its sweep.
BATCH_ROWS = 50_000

type Sharing = dict[int, tuple[int, ...]]  # other ranks that sweep a patch, and the common slots


def with_ghost_blocks(space: SpectralSpace, pattern: Pattern) -> Pattern:
    """(n_blocks, n_groups): `pattern`, and below it what other ranks hold of the ghost blocks."""
    return _shared(space, pattern, space.block_links, space.n_blocks)


def touched_blocks(space: SpectralSpace, elements: Pattern) -> Pattern:
    """The blocks, on any rank, that hold a dof of these elements."""
    to_owners = {rank: (ghosts, own) for rank, (own, ghosts) in space.block_links.items()}
    touched = scipy.sparse.csr_array(space.touches.T @ elements)
    return _shared(space, touched, to_owners, space.n_elements)


def widened(space: SpectralSpace, pattern: Pattern) -> Pattern:
    """`pattern` and one more layer: every block that the kinetic operator reaches from it."""
    return touched_blocks(space, space.touches @ with_ghost_blocks(space, pattern))


def _shared(
    space: SpectralSpace, pattern: Pattern, links: dict[int, tuple[Integers, Integers]], rows: int
) -> Pattern:
    """Own blocks of `pattern` and those from neighbours; a link is (rows sent, rows received)."""
    sent = {rank: pattern[outgoing] for rank, (outgoing, _) in links.items()}
    received = with_neighbours(space.comm, sent, links)
    blocks, groups = ([part] for part in pattern[: space.n_elements].nonzero())
    for rank, (_, targets) in links.items():
        theirs, columns = received[rank].nonzero()
        blocks.append(targets[theirs])
        groups.append(columns)
    return make_pattern(np.concatenate(blocks), np.concatenate(groups), (rows, pattern.shape[1]))


@dataclass(frozen=True, eq=False)
class Patch:
    """A slot is a group's place in `groups`; an item is one element that touches one slot."""

    space: SpectralSpace
    groups: Integers  # (n_slots,)
    keys: Integers  # slot × n_blocks + block, of the present blocks; ascending
    firsts: Integers  # the first row of each of them
    items: Integers  # (n_items, 3): element, slot, and the first row of the element's own block
    rows: Integers  # (n_items, n³): the row of each node
    n_own: int  # rows before the ghosts
    n_rows: int
    exchange: Exchange
    ranks: Sharing

    def _runs(self, orbitals: Orbitals) -> tuple[Integers, Integers, Integers]:
        """The blocks of `orbitals` in this patch, with their slots and first rows."""
        found = [orbitals.blocks_of(group) for group in self.groups]
        slots = np.repeat(np.arange(len(found)), [len(blocks) for blocks in found])
        blocks = np.concatenate(found)
        wanted = slots * self.space.n_blocks + orbitals.elements[blocks]
        first = _look_up(self.keys, self.firsts, wanted)
        return blocks[first >= 0], slots[first >= 0], first[first >= 0]

    def load(self, orbitals: Orbitals, work: Floats, weights: Floats | None = None) -> Floats:
        """Copy the patch's groups, times `weights`, into `work`, which is zero; ghosts too."""
        blocks, _, first = self._runs(orbitals)
        sizes, offsets = orbitals.sizes[blocks], orbitals.offsets[blocks]
        dofs = self.space.starts[orbitals.elements[blocks]]
        library = orbitals.library(work.dtype)
        library.load(len(blocks), sizes, offsets, orbitals.data, first, work, dofs, weights)
        self.exchange.add(work)
        return work

    def store(
        self, work: Floats, orbitals: Orbitals, factors: Floats | float = 1.0, add: bool = False
    ) -> None:
        """Write or `add` `work`, times (n_slots, WIDTH) factors, to the blocks of `orbitals`."""
        blocks, slots, first = self._runs(orbitals)
        table = np.empty((len(self.groups), WIDTH), dtype=work.dtype)
        table[:] = factors
        orbitals.library(work.dtype).store(
            *(len(blocks), orbitals.sizes[blocks], first, work, orbitals.offsets[blocks]),
            *(orbitals.data, slots, table, int(add)),
        )

    def own_rows(self) -> list[slice]:
        """The rows of each slot, without its ghosts."""
        slots, blocks = np.divmod(self.keys, self.space.n_blocks)
        own = blocks < self.space.n_elements
        sizes = np.bincount(slots[own], self.space.sizes[blocks[own]], len(self.groups)).astype(int)
        return [
            slice(end - size, end) for end, size in zip(1 + np.cumsum(sizes), sizes, strict=True)
        ]

    def dofs(self) -> Integers:
        """The local dof of each row; row 0 has the number of the boundary."""
        dofs = np.full(self.n_rows, self.space.n_local, dtype=np.int32)
        dofs[self.rows] = self.space.nodes[self.items[:, 0]]
        dofs[0] = self.space.n_local
        return dofs


class Workspace:
    """Arrays reused from patch to patch: fresh pages would cost as much as a filter step."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._store = aligned_zeros(0, dtype)

    def zeros(self, patch: Patch, count: int) -> list[Floats]:
        """`count` arrays of zeros, one row for each of the patch's."""
        rows = patch.n_rows | 1  # odd, so that the arrays do not collide in the cache
        if len(self._store) < count * rows:
            dtype, self._store = self._store.dtype, self._store[:0].copy()
            self._store = aligned_zeros(int(1.1 * count * rows), dtype)
        else:
            self._store[: count * rows] = 0
        return [self._store[k * rows : k * rows + patch.n_rows] for k in range(count)]


class Patches:
    """The patches that cover a pattern. Making and iterating them are collective.

    With `collective`, every rank takes part in every patch, and each holds one group. The `swept`
    elements are by default all that touch a block.
    """

    def __init__(
        self,
        space: SpectralSpace,
        pattern: Pattern,
        collective: bool = False,
        swept: Pattern | None = None,
    ) -> None:
        self.space, self.collective = space, collective
        blocks = with_ghost_blocks(space, pattern)
        swept = space.touches @ blocks if swept is None else swept
        self.blocks, self.elements = blocks.tocsc(), swept.tocsc()
        self.blocks.sort_indices()
        self.elements.sort_indices()
        loads = np.zeros((space.comm.size, pattern.shape[1]))
        # A rank that holds only ghosts of a group has no work, but must still answer messages.
        present = np.diff(self.blocks.indptr) > 0
        loads[space.comm.rank] = (np.diff(self.elements.indptr) + present) / (space.n_elements + 1)
        self.loads = summed(space.comm, loads)
        self._last: Patch | None = None

    def __iter__(self) -> Iterator[Patch]:
        comm = self.space.comm
        if self.collective:
            chosen = [[int(group)] for group in np.flatnonzero(self.loads.any(axis=0))]
        else:
            chosen = batches(self.loads, self.space.n_global / comm.size)
        for batch in chosen:
            if self.collective or self.loads[comm.rank, batch].any():
                yield self._patch(np.array(batch))

    def _patch(self, groups: Integers) -> Patch:
        space = self.space
        blocks = (_column(self.blocks, group).astype(np.int64) for group in groups)
        keys = np.concatenate([slot * space.n_blocks + own for slot, own in enumerate(blocks)])
        common = (self.loads[:, groups] > 0) & (self.loads[space.comm.rank, groups] > 0)
        others = set(np.flatnonzero(common.any(axis=1)).tolist()) - {space.comm.rank}
        ranks = {rank: tuple(np.flatnonzero(common[rank]).tolist()) for rank in others}
        last = self._last
        elements = [_column(self.elements, group) for group in groups]
        if (
            last
            and last.ranks == ranks
            and len(last.groups) == len(groups)
            and np.array_equal(last.keys, keys)
            and np.array_equal(last.items[:, 0], np.concatenate(elements))
        ):
            return replace(last, groups=groups)  # as all dense groups are
        self._last = None
        self._last = make_patch(space, groups, keys, elements, ranks)
        return self._last


def batches(loads: Floats, share: float) -> list[list[int]]:
    """Batches of groups to sweep together, for (n_ranks, n_groups) loads in units of `share` dofs.

    Each joins the first batch that has room. In their own order, neighbours would follow one
    another, and all but a few ranks would wait.
    """
    spread, many = (loads > 0).sum(axis=0), is_many(len(loads))
    is_uneven = 1 in spread or (many and not loads[:, spread > 0].all())
    if is_uneven and spread.max() > 1 and loads.sum(axis=1).max() * share < SMALL_SWEEP:
        return [np.flatnonzero(spread).tolist()]
    room = max(BATCH_FILL, BATCH_ROWS / share * many)
    crossing = np.flatnonzero(spread > 1).tolist()
    found: list[list[int]] = []
    filled = np.zeros((len(crossing), len(loads)))
    for group in crossing:
        ranks = np.flatnonzero(loads[:, group])
        fits = (filled[: len(found), ranks] + loads[ranks, group] <= room).all(axis=1)
        if not fits.any():
            found.append([])
        place = int(fits.argmax()) if fits.any() else len(found) - 1
        found[place].append(group)
        filled[place] += loads[:, group]
    return [*([group] for group in np.flatnonzero(spread == 1).tolist()), *found]


def _column(pattern: scipy.sparse.csc_array, group: int) -> Integers:
    return pattern.indices[pattern.indptr[group] : pattern.indptr[group + 1]]


def _look_up(keys: Integers, firsts: Integers, wanted: Integers) -> Integers:
    """The first row of each wanted block, or -1."""
    if not len(keys):
        return np.full(len(wanted), -1)
    places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[places] == wanted, firsts[places], -1)


def make_patch(
    space: SpectralSpace,
    groups: Integers,
    keys: Integers,
    elements: Sequence[Integers],
    ranks: Sharing,
) -> Patch:
    """Number the blocks with these `keys`, for sweeps over each slot's `elements`.

    Nothing here is as long as the mesh, but for the faces that are shared with other ranks.
    """
    blocks = keys % space.n_blocks
    sizes, is_ghost = space.starts[blocks + 1] - space.starts[blocks], blocks >= space.n_elements
    order, firsts = np.argsort(is_ghost, kind="stable"), np.empty(len(keys), dtype=np.int64)
    firsts[order] = 1 + np.cumsum(sizes[order]) - sizes[order]
    slots = np.repeat(np.arange(len(groups)), [len(part) for part in elements])
    swept = np.concatenate(elements)
    own = _look_up(keys, firsts, slots * space.n_blocks + swept)
    items = np.column_stack([swept, slots, own]).astype(np.int32)
    rows = np.empty((len(items), space.nodes.shape[1]), dtype=np.int32)
    kernel("blocks", REAL="double", ACC="double", W=WIDTH).number(
        *(len(items), items, rows.shape[1], space.nodes, space.block_of, space.starts),
        *(space.n_blocks, len(keys), keys, firsts, rows),
    )
    shared = {}
    for rank in ranks.keys() & space.exchange.shared.keys():
        dofs = space.exchange.shared[rank]
        holders, which = space.shared_blocks[rank]
        wanted = np.arange(len(groups))[:, None] * space.n_blocks + holders
        first = _look_up(keys, firsts, wanted.ravel()).reshape(wanted.shape)[:, which]
        if (first >= 0).any():
            shared[rank] = (first + dofs - space.starts[space.block_of[dofs]])[first >= 0]
    exchange = Exchange(space.comm, dict(sorted(shared.items())))
    n_own, n_rows = 1 + int(sizes[~is_ghost].sum()), 1 + int(sizes.sum())
    return Patch(space, groups, keys, firsts, items, rows, n_own, n_rows, exchange, ranks)


def whole_patch(space: SpectralSpace) -> Patch:
    """One dense group; row 1 + i is local dof i."""
    keys, elements = np.arange(space.n_blocks - 1), [np.arange(space.n_elements)]
    others: Sharing = {rank: (0,) for rank in range(space.comm.size) if rank != space.comm.rank}
    return make_patch(space, np.zeros(1, int), keys, elements, others)
