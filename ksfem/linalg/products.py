"""Products of orbitals: one small matrix product per element, on the groups that are present.

A large N×N matrix passes through a rank in panels of columns, and is never whole there.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import pairwise

import numpy as np
import scipy.sparse
from mpi4py import MPI

from ksfem.linalg.matrix import WIDTH, Matrix, in_panels
from ksfem.linalg.operator import Operator, Step
from ksfem.linalg.orbitals import Orbitals, Pattern, aligned_zeros, make_pattern
from ksfem.linalg.patch import Patches, Workspace
from ksfem.linalg.scalapack import is_large
from ksfem.util.arrays import Floats, Integers, Mask

# HΦ is streamed in parts as large as this many dense groups, or this fraction of Φ if larger.
# Each part reads Φ once, so smaller parts would trade time for little memory.
STREAMED_GROUPS = 1
STREAMED_PARTS = 8
# The fewest dofs that are rotated in one pass. Every pass fetches the matrix again, which takes
# about as long as its product with 600 of them.
COPIED_ROWS = 4000


def gram(
    left: Orbitals,
    right: Orbitals | None = None,
    weights: Floats | None = None,
    *,
    symmetric: bool = False,
    exact: bool = True,
) -> Matrix:
    """Lᵀ diag(weights) R, with R = L by default.

    Of a product known to be `symmetric`, only the blocks on and above the diagonal are computed,
    and `mirrored` completes it. Without `exact`, each element is summed in storage precision.
    """
    if right is None:
        return symmetric_from_upper(gram(left, left, weights, symmetric=True, exact=exact))
    comm = left.space.comm
    pattern = left.pattern().T @ right.pattern()
    pattern = scipy.sparse.triu(pattern, format="csr") if symmetric else pattern.tocsr()
    pattern.sort_indices()
    panels = [pattern.indices]
    if is_large(comm, max(left.count, right.count)):
        panels = in_panels(comm, pattern.indices, pattern.nnz)

    def panel_product(panel: Integers) -> Matrix:
        kept = np.isin(pattern.indices, panel, kind="table")
        pointers, columns = (
            _kept_before(kept)[pattern.indptr],
            pattern.indices[kept].astype(np.int32),
        )
        data = np.zeros((len(columns), WIDTH, WIDTH))
        layout = right.layout if len(panels) == 1 else _panel_layout(right, panel)
        left.library(np.float64 if exact else None).gram(
            *(left.space.n_elements, left.space.sizes, *left.layout, *layout, weights),
            *(pointers, columns, data),
        )
        rows = np.repeat(np.arange(left.n_groups), np.diff(pointers))
        return Matrix.assemble(comm, (left.count, right.count), rows, columns, data)

    return reduce(Matrix.__add__, map(panel_product, panels))


def _kept_before(kept: Mask) -> Integers:
    """How many are kept before each place."""
    return np.concatenate([[0], np.cumsum(kept)])


def _panel_layout(
    orbitals: Orbitals, panel: Integers
) -> tuple[Integers, Integers, Integers, Floats]:
    """The layout of the groups from a panel's first to its last, adjacent in each element."""
    first, last = panel[[0, -1]] if len(panel) else (0, -1)
    kept = (orbitals.groups >= first) & (orbitals.groups <= last)
    pointers, offsets = (
        _kept_before(kept)[orbitals.pointers],
        orbitals.offsets[np.append(kept, True)],
    )
    return pointers, orbitals.groups[kept], offsets, orbitals.data


def symmetric_from_upper(upper: Matrix) -> Matrix:
    """The symmetric matrix that has these blocks on and above its diagonal."""
    return _weighted_upper(upper).symmetrized()


def _weighted_upper(matrix: Matrix) -> Matrix:
    """The blocks on the diagonal, and twice those above it."""
    upper = matrix.select(matrix.rows <= matrix.columns)
    upper.data[upper.rows < upper.columns] *= 2
    return upper


def _multiply(
    orbitals: Orbitals,
    matrix: Matrix,
    out: Orbitals,
    add: bool = False,
    diagonal: Floats | None = None,
    exact: bool = False,
) -> None:
    arithmetic = np.float64 if exact else orbitals.data.dtype
    space, panels = orbitals.space, matrix.panels(orbitals.groups, out.groups)
    # In place, a panel would overwrite what the next one reads.
    copies = len(panels) > 1 and out is orbitals and diagonal is None
    whole = [(slice(0, space.n_elements), orbitals.layout)]
    for elements, source in _copies_by_range(orbitals) if copies else whole:
        for panel in panels:
            pointers, rows, blocks = matrix.fetch(orbitals.groups, panel).by_columns()
            starts, *target = out.layout if len(panels) == 1 else _panel_layout(out, panel)
            orbitals.library(arithmetic).multiply(
                *(len(space.sizes[elements]), space.sizes[elements], *source),
                *(pointers, rows, blocks.astype(arithmetic, copy=False)),
                *(starts[elements.start :], *target, int(add), diagonal),
            )


def _copies_by_range(orbitals: Orbitals) -> Iterator[tuple[slice, tuple]]:
    """Ranges of elements, each with the layout of a copy of its blocks; as many on every rank."""
    space = orbitals.space
    most = space.comm.allreduce(space.size, MPI.MAX)
    passes = min(-(-most // COPIED_ROWS), STREAMED_PARTS)
    for first, end in pairwise(np.arange(passes + 1) * space.n_elements // passes):
        top, bottom = orbitals.offsets[orbitals.pointers[[first, end]]]
        data = aligned_zeros(bottom - top, orbitals.data.dtype)
        data[:] = orbitals.data[top:bottom]
        pointers, offsets = orbitals.pointers[first:], orbitals.offsets - top
        yield slice(first, end), (pointers, orbitals.groups, offsets, data)


def combine(orbitals: Orbitals, matrix: Matrix, pattern: Pattern | None) -> Orbitals:
    """Φ C on `pattern`, or on every block."""
    out = Orbitals.zeros(orbitals.space, matrix.shape[1], pattern, orbitals.data.dtype)
    _multiply(orbitals, matrix, out)
    return out


def rotate(orbitals: Orbitals, matrix: Matrix) -> None:
    """Φ ← Φ C in place, on the blocks that Φ has."""
    _multiply(orbitals, matrix, orbitals)


def set_combination(target: Orbitals, orbitals: Orbitals, matrix: Matrix) -> None:
    """target ← Φ C, on the blocks that `target` has."""
    _multiply(orbitals, matrix, target)


def add_combination(target: Orbitals, orbitals: Orbitals, matrix: Matrix) -> None:
    """target += Φ C, on the blocks that `target` has."""
    _multiply(orbitals, matrix, target, add=True)


def combined_pattern(
    orbitals: Orbitals, matrix: Matrix, tolerance: float, weights: Floats | None = None
) -> Pattern | None:
    """The blocks on which a function of Φ C may reach `tolerance`."""
    if not tolerance:
        return None
    rows = matrix.fetch(orbitals.groups)
    largest = np.linalg.norm(rows.data, axis=1).max(axis=1, initial=0.0)
    bound = orbitals.pattern(orbitals.block_norms(weights)) @ rows.pattern(largest)
    return scipy.sparse.csr_array(bound >= tolerance)


def quadratic_form(orbitals: Orbitals, matrix: Matrix, exact: bool = False) -> Floats:
    """Σ_ij φ_i(x) K_ij φ_j(x) at every dof, for a symmetric K."""
    values = np.zeros(orbitals.space.size)
    _multiply(orbitals, _weighted_upper(matrix), orbitals, diagonal=values, exact=exact)
    return values / orbitals.space.mass


def apply(operator: Operator, orbitals: Orbitals, pattern: Pattern, exact: bool = True) -> Orbitals:
    """H Φ on `pattern`, which may hold only some groups, and holds all their present blocks."""
    image = Orbitals.zeros(orbitals.space, orbitals.count, pattern, orbitals.data.dtype)
    workspace = Workspace(np.float64 if exact else orbitals.data.dtype)
    for patch in Patches(orbitals.space, pattern, operator.collective):
        x, y = workspace.zeros(patch, 2)
        operator.accumulate(patch, patch.load(orbitals, x), y, Step())
        patch.store(y, image)
    return image


def expectation(
    operator: Operator, orbitals: Orbitals, exact: bool = True, rough: bool = False
) -> Matrix:
    """Φᵀ H Φ. HΦ is made a few groups at a time, and never held whole.

    It is made in double precision, because rounding there shifts the energy in first order: by
    about 1e-6 Ha a state, which a `rough` product accepts. `exact` is that of `gram`.
    """
    space = orbitals.space
    fill = orbitals.functions_per_cell / (orbitals.n_groups * WIDTH)
    elements, groups = (
        operator.reach(orbitals.pattern()) if fill < 1 else orbitals.pattern()
    ).nonzero()
    at_once = max(round(STREAMED_GROUPS / fill), orbitals.n_groups // STREAMED_PARTS)
    parts, count = [], -(-orbitals.n_groups // at_once)
    for turn in range(count):
        chosen = groups % count == turn  # neighbouring groups would all lie on one rank
        pattern = make_pattern(
            elements[chosen], groups[chosen], (space.n_elements, orbitals.n_groups)
        )
        parts.append(
            gram(
                orbitals, apply(operator, orbitals, pattern, not rough), symmetric=True, exact=exact
            )
        )
    return symmetric_from_upper(sum(parts[1:], parts[0]))
