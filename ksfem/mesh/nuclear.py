"""All-electron meshes: a lattice bent through the nuclei, with nested shells round each."""

from math import ceil, inf, log

import numpy as np
from scipy.spatial import KDTree

from ksfem.errors import InputError
from ksfem.mesh.frusta import Nests, with_outer_shells
from ksfem.mesh.graded import ROUNDING, box_mesh, check_grading, graded_planes, layer_ends
from ksfem.mesh.hexmesh import HexMesh
from ksfem.mesh.lattice import assigned_vertices, fitted_planes
from ksfem.mesh.quality import invalid_elements, scaled_jacobians
from ksfem.mesh.smoothing import cone_corners, element_corners, smoothed
from ksfem.mesh.topology import CORNERS, boundary_faces, oriented
from ksfem.util.arrays import Floats, Integers, Mask

SHELL_RATIO = 2.3  # size of a shell over the next one in; at 2.6 the 1s error doubles (order 5)
SHELL_SLACK = 0.1  # this share of a shell is not worth one more; the others stretch instead
THINNEST_SHELL = 1.4  # a single shell of a lower ratio would be slivers, and is left out
WORST_CORNER = 0.4  # a lattice that leaves a lower scaled Jacobian is made finer
REFINEMENT = 0.88  # by this factor: half as many elements again
ATTEMPTS = 10
SPACING_PER_BOND = 1.25  # a coarser lattice cannot give the closest two nuclei a vertex each
CLOSEST = 0.5  # bohr; far below any bond (H2 has 1.4)
FREE_RINGS = (
    2  # vertices up to this many elements from a nucleus may move; the other elements stay boxes
)


def nuclear_mesh(
    positions: Floats,
    innermost: Floats,
    cell_size: float,
    margin: float,
    vacuum: float,
    growth: float = 1.7,
    shell_ratio: float = SHELL_RATIO,
) -> HexMesh:
    """A mesh with a vertex on each nucleus, where the edges are about `innermost` (n,) bohr.

    Elements of about `cell_size` reach `margin` bohr beyond the atoms (n, 3), and growing layers
    `vacuum` bohr further, to a box-shaped boundary. An infinite `innermost` marks a pseudopotential
    atom: it gets no vertex, and the elements within `margin` of it are at most `cell_size` wide.
    """
    positions, innermost = np.asarray(positions, dtype=float), np.asarray(innermost, dtype=float)
    check_grading(cell_size, vacuum, growth)
    _check_atoms(positions, innermost, margin, shell_ratio)
    low, high = positions.min(axis=0) - margin, positions.max(axis=0) + margin
    all_electron = np.isfinite(innermost)
    if not all_electron.any():
        return box_mesh(graded_planes(low, high, cell_size, vacuum, growth))
    # The heaviest nuclei go first: they keep eight elements, so the cheapest and squarest shells.
    order = np.argsort(innermost, kind="stable")[: all_electron.sum()]
    coarsest = min(cell_size, margin, SPACING_PER_BOND * _shortest_bond(positions[all_electron]))
    for spacing in coarsest * REFINEMENT ** np.arange(ATTEMPTS):
        block = _block(positions[order], innermost[order], low, high, spacing, shell_ratio)
        if (
            block is not None
            and scaled_jacobians(block).min() >= WORST_CORNER
            and not invalid_elements(block).any()
            and _widest_near(block, positions[~all_electron], margin) <= cell_size * (1 + ROUNDING)
        ):
            mesh = with_outer_shells(block, layer_ends(coarsest, vacuum, growth))
            return oriented(mesh.points, mesh.cells)
    raise InputError(f"No good mesh has elements of {spacing:.2g} bohr or more. Lower --cell-size.")


def _block(
    nuclei: Floats, innermost: Floats, low: Floats, high: Floats, spacing: float, ratio: float
) -> HexMesh | None:
    """The mesh from `low` to `high` at this spacing, if each nucleus finds a vertex."""
    planes = fitted_planes(nuclei, low, high, spacing)
    vertices = assigned_vertices(nuclei, planes, spacing)
    if vertices is None:
        return None
    rest = box_mesh(planes)  # takes every step that the mesh takes, but is never bent
    free = _movable(rest, vertices)
    points = rest.points.copy()
    points[vertices] = nuclei
    mesh = HexMesh(smoothed(points, rest.points, element_corners(rest.cells), free), rest.cells)

    # The outermost shells of bonded atoms cut through each other, so they are smoothed together.
    bent, straight = Nests(mesh, vertices), Nests(rest, vertices)
    radii = [bent.radius(vertex) for vertex in vertices]
    for vertex, radius, size in zip(vertices, radii, innermost, strict=True):
        for nests in (bent, straight):
            nests.add_shells(vertex, _scales(radius, size, ratio)[:1])
    mesh, rest = bent.mesh(), straight.mesh()
    cones = [cone_corners(boundary_faces(bent.star(vertex)), vertex) for vertex in vertices]
    corners = np.concatenate([element_corners(mesh.cells), *cones])
    free = np.pad(free, (0, len(mesh.points) - len(free)), constant_values=True)
    mesh = HexMesh(smoothed(mesh.points, rest.points, corners, free), mesh.cells)

    nests = Nests(mesh, vertices)
    for vertex, size in zip(vertices, innermost, strict=True):
        nests.add_shells(vertex, _scales(nests.radius(vertex), size, ratio))
    return nests.mesh()


def _scales(radius: float, innermost: float, ratio: float) -> Floats:
    """The falling sizes of the shells that lead from `radius` to `innermost`, over `radius`."""
    if radius < THINNEST_SHELL * innermost:
        return np.empty(0)
    count = max(1, ceil(log(radius / innermost, ratio) - SHELL_SLACK))
    return np.geomspace(1, innermost / radius, count + 1)[1:]


def _movable(mesh: HexMesh, vertices: Integers) -> Mask:
    """The points near the nuclei's vertices, without these and the block's surface."""
    free = np.zeros(len(mesh.points), dtype=bool)
    free[vertices] = True
    for _ in range(FREE_RINGS):
        free[mesh.cells[free[mesh.cells].any(axis=1)]] = True
    free[vertices] = free[boundary_faces(mesh.cells)] = False
    return free


def _widest_near(mesh: HexMesh, atoms: Floats, reach: float) -> float:
    """The most that opposite faces lie apart, in elements centred within `reach` of the atoms."""
    corners = mesh.points[mesh.cells]
    near = KDTree(atoms).query(corners.mean(axis=1))[0] <= reach
    return float(np.linalg.norm((CORNERS.T - 0.5) / 2 @ corners[near], axis=-1).max(initial=0))


def _shortest_bond(nuclei: Floats) -> float:
    shortest = float(KDTree(nuclei).query(nuclei, k=2)[0][:, 1].min())
    if shortest < CLOSEST:
        raise InputError(
            f"Two nuclei are only {shortest:.2g} bohr apart. Check the structure and its units."
        )
    return shortest


def _check_atoms(positions: Floats, innermost: Floats, margin: float, ratio: float) -> None:
    if not innermost.size or positions.shape != (*innermost.shape, 3):
        raise InputError("Give at least one atom, and one position and innermost size for each.")
    if not (np.isfinite(positions).all() and np.all(innermost > 0)):
        raise InputError("Positions must be finite, and the innermost element sizes positive.")
    if not 0 < margin < inf:
        raise InputError(f"The margin must be a positive number of bohr, not {margin}.")
    if not 1 < ratio < inf:
        raise InputError(f"Shells must grow by a factor above 1, not {ratio}.")
