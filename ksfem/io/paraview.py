"""Fields and atoms as .vtu files, for ParaView and `pyvista.read`.

A cell is written as VTK's Lagrange hexahedron, whose nodes are equally spaced. The polynomial is
evaluated there, so the file holds the same function. VTK integrates and draws linearly between
nodes, which is also far more accurate on equal steps than on the GLL points.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from ksfem.arrays import Floats, Integers
from ksfem.forms import spectral_space
from ksfem.io.cells import Cells, lagrange_basis, on_lattice
from ksfem.io.vtu import Array, write_grid

_VERTEX, _LAGRANGE_HEXAHEDRON = 1, 72  # VTK's cell types
_ENDS = np.array([0.0, 1.0])
_INTEGRAL_TOLERANCE = 0.007  # leaves room under 1% for the way in which VTK splits warped cells
_MAX_ORDER = 8  # Basix takes seconds to build higher elements


def write_fields(path: Path | str, functions: dict[str, fem.Function]) -> None:
    """Write functions of one spectral space as the point fields of one .vtu file. Collective.

    The file's order is raised above the space's where VTK would integrate the first function badly.
    """
    for function in functions.values():
        function.x.scatter_forward()
    first = next(iter(functions.values()))
    space = first.function_space
    source = target = Cells.of(space)
    if (order := _order_to_write(first, source)) > source.order:
        space = spectral_space(space.mesh, order)
        target = Cells.of(space)
    index_map = space.dofmap.index_map
    n_points, n_local = index_map.size_local, index_map.size_local + index_map.num_ghosts
    steps = np.linspace(0, 1, target.order + 1)
    corners = source.corners

    def points() -> Iterator[Floats]:
        basis = lagrange_basis(_ENDS, steps)
        result = np.empty((n_local, 3), np.float32)
        for batch in target.batches(len(corners)):
            coordinates = on_lattice(np.moveaxis(corners[batch], -1, 0), basis)
            result[target.dofs(batch)] = np.moveaxis(coordinates, 0, -1)
        yield result[:n_points]

    def values(function: fem.Function) -> Iterator[Floats]:
        basis = lagrange_basis(source.nodes, steps)
        result = np.empty(n_local, np.float32)
        for batch in target.batches(len(corners)):
            result[target.dofs(batch)] = on_lattice(function.x.array[source.dofs(batch)], basis)
        yield result[:n_points]

    def connectivity() -> Iterator[Integers]:
        vtk_order = _vtk_node_order(target.order)
        for batch in target.batches(target.n_owned):
            dofs = target.dofs(batch)
            # VTK would count the volume of a left-handed cell as negative.
            mirrored = _jacobian_determinant(corners[batch], np.array([0.5])).ravel() < 0
            dofs[mirrored] = dofs[mirrored, ::-1]
            yield index_map.local_to_global(dofs.reshape(len(dofs), -1)[:, vtk_order].ravel())

    cell_size = target.lattice.size
    index_type = np.int32 if index_map.size_global < 2**31 else np.int64
    write_grid(
        path,
        space.mesh.comm,
        Array("Points", np.float32, n_points, points, n_columns=3),
        [Array(name, np.float32, n_points, partial(values, f)) for name, f in functions.items()],
        _LAGRANGE_HEXAHEDRON,
        cell_size,
        Array("connectivity", index_type, target.n_owned * cell_size, connectivity),
    )


def write_atoms(path: Path | str, numbers: Integers, positions: Floats) -> None:
    """Write atoms as the points of a .vtu file, in bohr. Call it on one rank.

    The field `radius` is the covalent radius in bohr, to scale ParaView's sphere glyphs by.
    """
    from ase.data import covalent_radii
    from ase.units import Bohr

    n = len(numbers)
    write_grid(
        path,
        MPI.COMM_SELF,
        Array("Points", np.float64, n, lambda: [positions], n_columns=3),
        [
            Array("atomic_number", np.int32, n, lambda: [numbers]),
            Array("radius", np.float32, n, lambda: [covalent_radii[np.asarray(numbers)] / Bohr]),
        ],
        _VERTEX,
        1,
        Array("connectivity", np.int32, n, lambda: [np.arange(n)]),
    )


def _order_to_write(function: fem.Function, cells: Cells) -> int:
    """The lowest order on whose equal steps the trapezoidal rule integrates `function` well."""
    orders = range(cells.order, max(cells.order, _MAX_ORDER) + 1)
    gauss_points, gauss_weights = np.polynomial.legendre.leggauss(cells.order + 1)
    exact = _cell_integrals(function, cells, (gauss_points + 1) / 2, gauss_weights / 2)
    total = function.function_space.mesh.comm.allreduce
    for order in orders[:-1]:
        weights = np.r_[0.5, np.ones(order - 1), 0.5] / order
        errors = _cell_integrals(function, cells, np.linspace(0, 1, order + 1), weights) - exact
        if abs(total(errors.sum())) <= _INTEGRAL_TOLERANCE * total(np.abs(exact).sum()):
            return order
    return orders[-1]


def _cell_integrals(
    function: fem.Function, cells: Cells, points: Floats, weights: Floats
) -> Floats:
    """∫ u |det J| on each owned cell by a 1-D rule. det J is quadratic along each axis."""
    three = np.linspace(0, 1, 3)
    moments = (weights * lagrange_basis(three, points).T) @ lagrange_basis(cells.nodes, points)
    integrals = np.empty(cells.n_owned)
    for batch in cells.batches(cells.n_owned):
        volumes = np.abs(_jacobian_determinant(cells.corners[batch], three))
        values = on_lattice(function.x.array[cells.dofs(batch)], moments)
        integrals[batch] = (volumes * values).sum(axis=(1, 2, 3))
    return integrals


def _jacobian_determinant(corners: Floats, points: Floats) -> Floats:
    """det J of cells (n, 2, 2, 2, 3) on the lattice of 1-D `points`, as (n, m, m, m)."""
    basis, coordinates = lagrange_basis(_ENDS, points), np.moveaxis(corners, -1, 0)
    dx, dy, dz = (
        on_lattice(np.diff(coordinates, axis=axis).repeat(2, axis), basis) for axis in (2, 3, 4)
    )
    return (dx * np.cross(dy, dz, axis=0)).sum(axis=0)


def _vtk_node_order(order: int) -> Integers:
    """Where each node of VTK's Lagrange hexahedron lies in a flattened [x, y, z] lattice."""
    lattice = np.arange((order + 1) ** 3).reshape((order + 1,) * 3)
    inner, ends = slice(1, -1), (0, -1)
    ring = [(0, 0), (-1, 0), (-1, -1), (0, -1)]
    ring_edges: list[tuple[int | slice, ...]] = [(inner, 0), (-1, inner), (inner, -1), (0, inner)]
    parts: list[tuple[int | slice, ...]] = [
        *((*xy, z) for z in ends for xy in ring),
        *((*xy, z) for z in ends for xy in ring_edges),
        *((*xy, inner) for xy in ring),
        *((x, inner, inner) for x in ends),
        *((inner, y, inner) for y in ends),
        *((inner, inner, z) for z in ends),
        (inner, inner, inner),
    ]
    return np.concatenate([np.ravel(lattice[part], order="F") for part in parts])
