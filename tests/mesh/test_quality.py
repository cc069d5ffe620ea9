import numpy as np
import pytest

from ksfem.mesh.gmsh_model import HEXAHEDRON, add_mesh, gmsh_model
from ksfem.mesh.hexmesh import HexMesh
from ksfem.mesh.quality import invalid_elements, scaled_jacobians
from ksfem.mesh.topology import CORNERS


def test_validity_agrees_with_gmsh_also_where_the_corners_mislead():
    corners = CORNERS + np.random.default_rng(0).normal(scale=0.45, size=(40_000, 8, 3))
    mesh = HexMesh(corners.reshape(-1, 3), np.arange(8 * len(corners)).reshape(-1, 8))
    mesh = HexMesh(mesh.points, mesh.cells[scaled_jacobians(mesh) > -0.05])
    with gmsh_model() as gmsh:
        add_mesh(gmsh, mesh)
        tags = gmsh.model.mesh.getElementsByType(HEXAHEDRON)[0]
        least = gmsh.model.mesh.getElementQualities(tags, "minDetJac")
    clear = np.abs(least) > 2e-3  # Gmsh's figure is itself a bound
    assert np.any(clear & (least < 0) & (scaled_jacobians(mesh) > 0))
    assert np.array_equal(invalid_elements(mesh)[clear], least[clear] < 0)


def test_scaled_jacobian_of_a_sheared_cell_is_the_sine_of_its_angle():
    edges = np.array([[5, 0, 0], [np.cos(0.4), np.sin(0.4), 0], [0, 0, 0.1]])
    mesh = HexMesh(CORNERS @ edges, np.arange(8)[None])
    assert scaled_jacobians(mesh) == pytest.approx([np.sin(0.4)])
