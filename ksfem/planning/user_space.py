"""A user's own DOLFINx function space, checked, and its mesh as plain arrays."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from ksfem.basis.element import line
from ksfem.basis.space import sorted_elements
from ksfem.errors import InputError
from ksfem.mesh.hexmesh import HexMesh

ORDERS = range(2, 9)


@dataclass(frozen=True, eq=False)
class UserSpace:
    """Elements and their corners keep the user's order, by which a checkpoint is laid out."""

    mesh: HexMesh
    order: int

    @staticmethod
    def of(space: fem.FunctionSpace, comm: MPI.Comm) -> "UserSpace":
        """The space's whole mesh on every rank, the same for any number of ranks. Collective."""
        if fault := _fault(space):
            raise InputError(
                f"space {fault}. Build it with ksfem.forms.spectral_space(mesh, order), on "
                f"hexahedra with straight edges and with an order from {ORDERS[0]} to {ORDERS[-1]}."
            )
        if MPI.Comm.Compare(space.mesh.comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError("space lives on other ranks than the run. Give comm=space.mesh.comm.")
        geometry, (elements, ids) = space.mesh.geometry, sorted_elements(space.mesh)
        nodes = geometry.dofmaps[0][elements]
        mine = ids, np.asarray(geometry.input_global_indices)[nodes], geometry.x[nodes]
        ids, numbers, corners = map(np.concatenate, zip(*comm.allgather(mine), strict=True))
        _, first, vertices = np.unique(numbers, return_index=True, return_inverse=True)
        whole = HexMesh(corners.reshape(-1, 3)[first], vertices.reshape(-1, 8)[np.argsort(ids)])
        return UserSpace(whole, space.ufl_element().degree)


def _fault(space: fem.FunctionSpace) -> str | None:
    mesh, element = space.mesh, space.ufl_element()
    if (shape := mesh.topology.cell_type.name) != "hexahedron":
        return f"is on a mesh whose element is the {shape}"
    if mesh.geometry.dofmaps[0].shape[1] != 8:
        return "is on a curved mesh"
    if mesh.geometry.x.dtype != np.float64:
        return "is on a mesh in single precision"
    if element.reference_value_shape or element.is_mixed or space.component():
        return "is not a scalar space of its own"
    if element.discontinuous:
        return "is discontinuous"
    if element.degree not in ORDERS:
        return f"has the order {element.degree}"
    points, nodes = space.element.interpolation_points, line(element.degree).element_points
    if points.shape != nodes.shape or not np.allclose(np.sort(points, 0), np.sort(nodes, 0)):
        return "is not of Lagrange elements on GLL nodes"
    return None
