"""Box meshes: a block of equal elements, in layers that grow into the vacuum."""

from collections.abc import Sequence
from math import ceil, inf, log

import numpy as np

from ksfem.errors import InputError
from ksfem.mesh import recipe
from ksfem.mesh.gmsh_model import meshed
from ksfem.mesh.hexmesh import HexMesh
from ksfem.mesh.topology import CORNERS
from ksfem.util.arrays import Floats, Mask

Planes = tuple[Floats, Floats, Floats]  # the rising x, y and z of a box mesh's planes, bohr

ROUNDING = 1e-9  # a count this near a whole number is that number


def graded_planes(
    low: Floats, high: Floats, cell_size: float, vacuum: float, growth: float = 1.7
) -> Planes:
    """Equal elements of at most `cell_size` from `low` to `high`, then `vacuum` bohr of layers."""
    check_grading(cell_size, vacuum, growth)
    x, y, z = (_axis(a, b, cell_size, vacuum, growth) for a, b in zip(low, high, strict=True))
    return x, y, z


def check_grading(cell_size: float, vacuum: float, growth: float) -> None:
    """Raise InputError unless these can describe a mesh."""
    if not 0 < cell_size < inf:
        raise InputError(f"The element size must be a positive number of bohr, not {cell_size}.")
    if not 0 <= vacuum < inf:
        raise InputError(f"The vacuum must be zero or a positive number of bohr, not {vacuum}.")
    if not 1 <= growth < inf:
        raise InputError(f"Layers must grow by a factor of at least 1, not {growth}.")


def _axis(start: float, end: float, cell_size: float, vacuum: float, growth: float) -> Floats:
    if not 0 < end - start < inf:
        raise InputError(f"The fine block from {start} to {end} bohr is empty; give it a margin.")
    count = max(1, ceil((end - start) / cell_size - ROUNDING))
    boundary = start - vacuum, end + vacuum
    return axis_planes((start, end), count, boundary, (end - start) / count, growth)


def axis_planes(
    fine: tuple[float, float],
    count: int,
    boundary: tuple[float, float],
    width: float,
    growth: float,
) -> Floats:
    """`count` equal elements across `fine`, and layers from there to the boundary."""
    depths = fine[0] - boundary[0], boundary[1] - fine[1]
    return with_layers(np.linspace(*fine, count + 1), depths, width, growth)


def with_layers(block: Floats, depths: tuple[float, float], width: float, growth: float) -> Floats:
    """One axis's planes: `block`, and layers below and above it that grow from `width`."""
    below, above = (layer_ends(width, depth, growth) for depth in depths)
    return np.concatenate([block[0] - below[::-1], block, block[-1] + above])


def layer_ends(width: float, vacuum: float, growth: float) -> Floats:
    """Partial sums of width·r^k, k = 1..n, with the least n and an r ≤ growth, up to `vacuum`."""
    if vacuum == 0:
        return np.empty(0)
    cells = vacuum / width
    layers = log(1 + cells * (1 - 1 / growth)) / log(growth) if growth > 1 else cells
    powers = np.arange(1, max(1, ceil(layers - ROUNDING)) + 1)
    ratio = growth
    for _ in range(50):  # Newton's method falls monotonically onto the root of this convex sum
        ratio -= (np.sum(ratio**powers) - cells) / np.sum(powers * ratio ** (powers - 1))
    ends = np.cumsum(ratio**powers)
    return vacuum * (ends / ends[-1])


def box_mesh(planes: Sequence[Floats], kept: Mask | None = None) -> HexMesh:
    """Gmsh's mesh of the `kept` boxes between three rising arrays, by default all of them.

    Points and elements run with z fastest, and the coordinates are the planes to the last bit.
    """
    if len(planes) != 3 or not all(len(p) > 1 and np.all(np.diff(p) > 0) for p in planes):
        raise InputError("A box mesh needs three rising arrays of at least two planes each.")
    shape = tuple(len(p) for p in planes)
    kept = np.ones(np.subtract(shape, 1), dtype=bool) if kept is None else kept
    points, cells = meshed(recipe.of_boxes(planes, kept))
    nearest = [
        np.searchsorted((p[1:] + p[:-1]) / 2, x)
        for p, x in zip(map(np.asarray, planes), points.T, strict=True)
    ]
    cells = np.sort(np.ravel_multi_index(nearest, shape)[cells], axis=1)[:, CORNERS @ [4, 2, 1]]
    used, cells = np.unique(cells[np.argsort(cells[:, 0])], return_inverse=True)
    places = zip(planes, np.unravel_index(used, shape), strict=True)
    return HexMesh(np.column_stack([np.asarray(p, float)[k] for p, k in places]), cells)
