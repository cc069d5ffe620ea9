"""Box meshes: a block of equal elements, in layers that grow into the vacuum."""

from collections.abc import Sequence
from math import ceil, inf, log

import numpy as np

from ksfem.errors import InputError
from ksfem.mesh.gmsh_model import gmsh_model, hexahedra
from ksfem.mesh.hexmesh import HexMesh
from ksfem.mesh.topology import CORNERS
from ksfem.util.arrays import Floats, Integers

Planes = tuple[Floats, Floats, Floats]  # the rising x, y and z of a box mesh's planes, bohr

ROUNDING = 1e-9  # a count this near a whole number is that number
MOST_GMSH_POINTS = 100_000  # Gmsh takes a second for these; larger blocks are numbered directly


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


def box_mesh(planes: Sequence[Floats], most_gmsh_points: int = MOST_GMSH_POINTS) -> HexMesh:
    """The tensor-product mesh of three rising arrays. Points and elements run with z fastest."""
    if len(planes) != 3 or not all(len(p) > 1 and np.all(np.diff(p) > 0) for p in planes):
        raise InputError("A box mesh needs three rising arrays of at least two planes each.")
    shape = tuple(len(p) for p in planes)
    points = np.stack(np.meshgrid(*planes, indexing="ij"), axis=-1).reshape(-1, 3).astype(float)
    if len(points) > most_gmsh_points:
        firsts = np.arange(len(points)).reshape(shape)[:-1, :-1, :-1].reshape(-1, 1)
        return HexMesh(points, firsts + np.ravel_multi_index(tuple(CORNERS.T), shape))
    lattice, cells = _transfinite_block([n - 1 for n in shape])
    # Gmsh meshes the plane numbers, so that the coordinates are the planes to the last bit.
    numbers = np.ravel_multi_index(tuple(np.rint(lattice).astype(np.int64).T), shape)
    cells = np.sort(numbers[cells], axis=1)[:, CORNERS @ [4, 2, 1]]
    return HexMesh(points, cells[np.argsort(cells[:, 0])])


def _transfinite_block(counts: list[int]) -> tuple[Floats, Integers]:
    """Gmsh's mesh of unit cubes that fill the box from the origin to `counts`."""
    with gmsh_model() as gmsh:
        geo = gmsh.model.geo
        entity = (0, geo.addPoint(0, 0, 0))
        for sweep in np.diag(counts):
            entity = geo.extrude([entity], *sweep)[1]
        geo.synchronize()
        for _, curve in gmsh.model.getEntities(1):
            length = np.ptp(np.reshape(gmsh.model.getBoundingBox(1, curve), (2, 3)), axis=0).max()
            gmsh.model.mesh.setTransfiniteCurve(curve, round(length) + 1)
        for _, surface in gmsh.model.getEntities(2):
            gmsh.model.mesh.setTransfiniteSurface(surface)
            gmsh.model.mesh.setRecombine(2, surface)
        gmsh.model.mesh.setTransfiniteVolume(entity[1])
        gmsh.model.mesh.generate(3)
        return hexahedra(gmsh)
