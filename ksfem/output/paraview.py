"""Fields and atoms as .vtu files, for ParaView and `pyvista.read`.

An element is written as VTK's Lagrange hexahedron, with equally spaced nodes. The polynomial is
evaluated there, so the file holds the same function. VTK integrates and draws linearly between
nodes, which is also far more accurate on equal steps than on the GLL points. Where the steps
are still too long, as in a thick layer of vacuum, an element is cut into pieces of the same order.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np
from dolfinx import fem, la
from mpi4py import MPI

from ksfem.output.elements import Elements, lagrange_basis, on_lattice
from ksfem.output.vtu import Array, write_grid
from ksfem.util.arrays import Floats, Integers

_VERTEX, _HEXAHEDRON, _LAGRANGE_HEXAHEDRON = 1, 12, 72  # VTK's cell types
_VTK_CORNERS = [0, 1, 3, 2, 4, 5, 7, 6]
_ENDS = np.array([0.0, 1.0])
_INTEGRAL_TOLERANCE = 0.005  # leaves room under 1% for the way in which VTK splits warped elements
_PIECES = np.array([1, 2, 3, 4, 6, 8])  # along one axis; the error falls as the inverse square
# The share of the error that one more piece must mend, times the number of elements. The steps are
# short so that few more elements are cut than need be.
_PRICES = np.geomspace(1e3, 1e-3, 80)


def write_fields(
    path: Path | str,
    functions: dict[str, fem.Function],
    tables: Mapping[str, Floats] | None = None,
    amounts: dict[str, Floats] | None = None,
) -> None:
    """Write functions of one spectral space as the point fields of one .vtu file. Collective.

    Elements are cut into pieces where VTK would integrate the first function badly. Whole elements
    share their points. A cut element has its own, which follow the rank's shared ones.
    `amounts` become VTK cell fields: one number for each owned element, divided among its pieces.
    The cell field `element` says which element a piece belongs to.
    """
    for function in functions.values():
        function.x.scatter_forward()
    first = next(iter(functions.values()))
    space, comm = first.function_space, first.function_space.mesh.comm
    elements = Elements.of(space)
    pieces = _pieces_to_write(first, elements)
    is_whole = (pieces == 1).all(axis=1)
    whole = np.flatnonzero(is_whole)
    cut = [  # the points along each axis, and the elements that have so many
        (elements.order * counts + 1, np.flatnonzero((pieces == counts).all(axis=1)))
        for counts in np.unique(pieces[~is_whole], axis=0)
    ]
    shared = _dofs_in_use(space, elements, whole)
    n_points = len(shared) + sum(int(shape.prod()) * len(group) for shape, group in cut)
    counts = comm.allgather(n_points)
    first_point = sum(counts[: comm.rank])
    numbers = la.vector(space.dofmap.index_map)  # each degree of freedom's point in the file
    numbers.array[shared] = first_point + np.arange(len(shared))
    numbers.scatter_forward()

    def sampled(nodal: Callable[[slice | Integers], Floats], nodes: Floats) -> Iterator[Floats]:
        """This rank's rows, from values `nodal(elements)` of shape (columns, elements, x, y, z)."""
        basis = lagrange_basis(nodes, np.linspace(0, 1, elements.order + 1))
        result = np.empty((len(nodal(slice(0))), len(first.x.array)), np.float32)
        for batch in elements.batches(len(elements.corners)):
            result[:, elements.dofs(batch)] = on_lattice(nodal(batch), basis)
        yield result.T[shared]
        for shape, group in cut:
            bases = [lagrange_basis(nodes, np.linspace(0, 1, n)) for n in shape]
            for batch in elements.batches(len(group), shape.prod()):
                yield np.moveaxis(on_lattice(nodal(group[batch]), *bases), 0, -1)

    def points() -> Iterator[Floats]:
        return sampled(lambda batch: np.moveaxis(elements.corners[batch], -1, 0), _ENDS)

    def values(function: fem.Function) -> Iterator[Floats]:
        return sampled(lambda batch: function.x.array[elements.dofs(batch)][None], elements.nodes)

    def connectivity() -> Iterator[Integers]:
        for batch in elements.batches(len(whole)):
            yield _hexahedra(numbers.array[elements.dofs(whole[batch])], elements, whole[batch])
        start = first_point + len(shared)
        for shape, group in cut:
            for batch in elements.batches(len(group), shape.prod()):
                lattices = start + np.arange(len(group[batch]) * shape.prod()).reshape(-1, *shape)
                start += lattices.size
                yield _hexahedra(lattices, elements, group[batch])

    order = np.concatenate([whole, *(group for _, group in cut)])
    owners = np.repeat(order, pieces[order].prod(axis=1))

    def shares(amount: Floats) -> Iterator[Floats]:
        yield (amount / pieces.prod(axis=1))[owners]

    cell_size = elements.lattice.size
    index_type = np.int32 if sum(counts) < 2**31 else np.int64
    n_pieces = int(pieces.prod(axis=1).sum())
    write_grid(
        path,
        comm,
        Array("Points", np.float32, n_points, points, n_columns=3),
        [Array(name, np.float32, n_points, partial(values, f)) for name, f in functions.items()],
        _LAGRANGE_HEXAHEDRON,
        cell_size,
        Array("connectivity", index_type, n_pieces * cell_size, connectivity),
        tables,
        [
            *(
                Array(n, np.float32, n_pieces, partial(shares, a))
                for n, a in (amounts or {}).items()
            ),
            Array("element", np.int32, n_pieces, lambda: [_element_numbers(space)[owners]]),
        ],
    )


def write_elements(
    path: Path | str,
    space: fem.FunctionSpace,
    tables: Mapping[str, Floats] | None = None,
    amounts: dict[str, Floats] | None = None,
) -> None:
    """Write the mesh itself, with one hexahedron for each element. Collective."""
    comm, numbers = space.mesh.comm, _element_numbers(space)
    count, geometry = len(numbers), space.mesh.geometry
    used, corners = np.unique(geometry.dofmaps[0][:count][:, _VTK_CORNERS], return_inverse=True)
    corners = corners + sum(comm.allgather(len(used))[: comm.rank])
    fields = [Array(n, np.float32, count, [a].copy) for n, a in (amounts or {}).items()]
    write_grid(
        path,
        comm,
        Array("Points", np.float64, len(used), lambda: [geometry.x[used]], n_columns=3),
        [],
        _HEXAHEDRON,
        len(_VTK_CORNERS),
        Array("connectivity", np.int64, corners.size, lambda: [corners]),
        tables,
        [*fields, Array("element", np.int32, count, lambda: [numbers])],
    )


def _element_numbers(space: fem.FunctionSpace) -> Integers:
    """Those of this rank's own elements, which do not depend on the number of ranks."""
    topology = space.mesh.topology
    return np.asarray(topology.original_cell_index)[: topology.index_map(3).size_local]


def write_atoms(
    path: Path | str,
    numbers: Integers,
    positions: Floats,
    tables: Mapping[str, Floats] | None = None,
    **fields: Floats | None,
) -> None:
    """Write atoms as the points of a .vtu file, in bohr. Call it on one rank.

    The field `radius` is the covalent radius in bohr, to scale ParaView's sphere glyphs by.
    Further `fields` have one number for each atom, or are None and left out.
    """
    from ase.data import covalent_radii
    from ase.units import Bohr

    n = len(numbers)
    given = {name: [values] for name, values in fields.items() if values is not None}
    write_grid(
        path,
        MPI.COMM_SELF,
        Array("Points", np.float64, n, lambda: [positions], n_columns=3),
        [
            Array("atomic_number", np.int32, n, lambda: [numbers]),
            Array("radius", np.float32, n, lambda: [covalent_radii[np.asarray(numbers)] / Bohr]),
            *(Array(name, np.float64, n, rows.copy) for name, rows in given.items()),
        ],
        _VERTEX,
        1,
        Array("connectivity", np.int32, n, lambda: [np.arange(n)]),
        tables,
    )


def _dofs_in_use(space: fem.FunctionSpace, elements: Elements, whole: Integers) -> Integers:
    """This rank's own degrees of freedom in the `whole` elements of any rank. Collective."""
    index_map = space.dofmap.index_map
    uses = la.vector(index_map)
    for batch in elements.batches(len(whole)):
        uses.array[elements.dofmap[whole[batch]]] = 1
    uses.scatter_reverse(la.InsertMode.add)
    return np.flatnonzero(uses.array[: index_map.size_local])


def _hexahedra(lattices: Integers, elements: Elements, which: Integers) -> Integers:
    """VTK's connectivity of elements' pieces, for points numbered as [element, x, y, z]."""
    # VTK would count the volume of a left-handed element as negative.
    is_mirrored = _jacobian_determinant(elements.corners[which], np.array([0.5])) < 0
    lattices = np.where(is_mirrored, lattices[:, ::-1], lattices)
    windows = np.lib.stride_tricks.sliding_window_view(lattices, elements.lattice.shape, (1, 2, 3))
    pieces = windows[:, :: elements.order, :: elements.order, :: elements.order]
    return pieces.reshape(-1, elements.lattice.size)[:, _vtk_node_order(elements.order)]


def _pieces_to_write(function: fem.Function, elements: Elements) -> Integers:
    """Pieces (n, 3) along each axis of each owned element, for VTK to integrate `function`.

    Each element minimizes its part of the error plus a price for every piece. The price falls until
    the total error is small, and is the same on all ranks. Collective.
    """
    total = function.function_space.mesh.comm.allreduce
    choices = _PIECES[np.indices((len(_PIECES),) * 3).reshape(3, -1).T]
    exact, trapezoidal = _element_integrals(function, elements)
    errors = trapezoidal - exact[:, None]
    allowed = _INTEGRAL_TOLERANCE * total(np.abs(exact).sum())
    uncut_error, n_elements = total(errors[:, 0].sum()), total(elements.n_owned)
    best, least = np.zeros(elements.n_owned, np.intp), abs(uncut_error)
    for price in _PRICES / n_elements:
        if least <= allowed:
            break
        chosen = (errors / uncut_error + price * choices.prod(axis=1)).argmin(axis=1)
        if (error := abs(total(errors[np.arange(elements.n_owned), chosen].sum()))) < least:
            best, least = chosen, error
    return choices[best]


def _element_integrals(function: fem.Function, elements: Elements) -> tuple[Floats, Floats]:
    """∫ u |det J| on each owned element: exactly (n,), and as VTK would per cut (n, n_cuts)."""
    three = np.linspace(0, 1, 3)  # det J is quadratic along each axis
    gauss_points, gauss_weights = np.polynomial.legendre.leggauss(elements.order + 1)
    rules = [((gauss_points + 1) / 2, gauss_weights / 2)] + [
        (np.linspace(0, 1, n + 1), np.r_[0.5, np.ones(n - 1), 0.5] / n)
        for n in elements.order * _PIECES
    ]
    moments = np.vstack(
        [(w * lagrange_basis(three, x).T) @ lagrange_basis(elements.nodes, x) for x, w in rules]
    )
    integrals = np.empty((elements.n_owned, *(len(rules),) * 3))
    for batch in elements.batches(elements.n_owned, len(moments) ** 3):
        volumes = np.abs(_jacobian_determinant(elements.corners[batch], three))
        values = on_lattice(function.x.array[elements.dofs(batch)], moments)
        values = values.reshape(-1, *(len(rules), 3) * 3)
        integrals[batch] = np.einsum("cijk,cxiyjzk->cxyz", volumes, values)
    return integrals[:, 0, 0, 0], integrals[:, 1:, 1:, 1:].reshape(-1, len(_PIECES) ** 3)


def _jacobian_determinant(corners: Floats, points: Floats) -> Floats:
    """det J of elements (n, 2, 2, 2, 3) on the lattice of 1-D `points`, as (n, m, m, m)."""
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
        *((x, y, inner) for y in ends for x in ends),  # as in files before version 2.2
        *((x, inner, inner) for x in ends),
        *((inner, y, inner) for y in ends),
        *((inner, inner, z) for z in ends),
        (inner, inner, inner),
    ]
    return np.concatenate([np.ravel(lattice[part], order="F") for part in parts])
