"""Hand a mesh to DOLFINx, with elements partitioned among the ranks by their work."""

import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse
import ufl
from mpi4py import MPI

from ksfem.basis.bisection import partition, sweep_order
from ksfem.mesh.hexmesh import HexMesh
from ksfem.util.arrays import Floats, Integers


def distribute(
    mesh: HexMesh,
    comm: MPI.Comm,
    work: Floats | None = None,
    ghosts: bool = False,
    in_order: bool = False,
) -> dolfinx.mesh.Mesh:
    """The DOLFINx mesh of rank 0's `mesh`. Element numbers do not depend on the rank count.

    With `ghosts`, a rank also has the elements across its facets. `in_order` keeps the numbering.
    """
    points, elements = np.empty((0, 3)), np.empty((0, 8), dtype=np.int64)
    ranks = np.empty(0, dtype=np.int32)
    if comm.rank == 0:
        centres = mesh.points[mesh.cells].mean(axis=1)
        order = np.arange(len(centres)) if in_order else sweep_order(centres)
        points, elements = np.asarray(mesh.points), mesh.cells[order].astype(np.int64)
        weights = np.ones(len(elements)) if work is None else work[order]
        ranks = partition(centres[order], weights, comm.size).astype(np.int32)

    def partitioner(*_: object) -> object:
        if ghosts and comm.rank == 0:
            return dolfinx.graph.adjacencylist(*_with_ghost_ranks(elements, ranks))._cpp_object
        return dolfinx.graph.adjacencylist(ranks[:, None])._cpp_object

    domain = ufl.Mesh(basix.ufl.element("Lagrange", "hexahedron", 1, shape=(3,)))
    return dolfinx.mesh.create_mesh(
        comm, elements, domain, points, partitioner if comm.size > 1 else None
    )


def _with_ghost_ranks(elements: Integers, ranks: Integers) -> tuple[Integers, Integers]:
    """Each element's owner and then the other owners across its faces, with the offsets."""
    numbers = np.arange(len(elements))
    corners = scipy.sparse.csr_array(
        (np.ones(elements.size), (numbers.repeat(8), elements.ravel()))
    )
    own, beside = (corners @ corners.T >= 4).nonzero()
    rows = np.unique(np.column_stack([own, ranks[beside] != ranks[own], ranks[beside]]), axis=0)
    offsets = np.searchsorted(rows[:, 0], np.arange(len(elements) + 1))
    return rows[:, 2].astype(np.int32), offsets.astype(np.int32)
