from pathlib import Path

import meshio
import numpy as np
import pytest
import pyvista
from ase.build import molecule
from spectral_fields import block, from_user, gaussians, quadratic, spectral_function, turned

from ksfem.output.paraview import write_atoms, write_fields

PLANES = [[0, 1, 2.5, 3], [0, 1, 2], [-1, 0, 2]]  # a box of 18 bohr³


@pytest.mark.parametrize("order", range(2, 9))
def test_fields_and_nodes_are_where_vtk_expects_them(tmp_path, order):
    domain = block(PLANES, jitter=0.2)
    one = spectral_function(domain, order, lambda x: 1.0)  # it comes first, so no cell is cut
    functions = {"one": one, "a<b": turned(spectral_function(domain, order, quadratic))}
    write_fields(tmp_path / "f.vtu", functions)
    grid = pyvista.read(tmp_path / "f.vtu")
    assert isinstance(grid, pyvista.UnstructuredGrid)
    assert grid.n_cells == 12
    np.testing.assert_allclose(grid["a<b"], quadratic(from_user(grid.points)), atol=1e-5)

    # VTK's own reference coordinates of the nodes must give the nodes, by the trilinear map.
    cell = grid.GetCell(5)
    nodes = grid.points[grid.get_cell(5).point_ids]
    reference = np.reshape(cell.GetParametricCoords(), (-1, 1, 3))
    weights = np.where(reference[:8, 0], reference, 1 - reference).prod(axis=-1)
    np.testing.assert_allclose(weights @ nodes[:8], nodes, atol=1e-5)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_meshio_reads_what_vtk_reads(tmp_path, order):
    domain = block([[0, 1], [0, 1], [0, 1, 2, 3]] if order == 3 else PLANES)
    fields = {
        f"f{k}": spectral_function(domain, order, lambda x, k=k: k + x[:, 0]) for k in range(7)
    }
    write_fields(tmp_path / "f.vtu", fields)
    ours, theirs = meshio.read(tmp_path / "f.vtu"), pyvista.read(tmp_path / "f.vtu")
    np.testing.assert_array_equal(ours.points, theirs.points)
    assert ours.cells[0].data.shape == (theirs.n_cells, (order + 1) ** 3)
    for k in range(7):
        np.testing.assert_allclose(ours.point_data[f"f{k}"], k + ours.points[:, 0], atol=1e-5)


def test_left_handed_cells_have_positive_volume(tmp_path):
    function = spectral_function(block([PLANES[0][::-1], *PLANES[1:]]), 3, lambda x: 1.0)
    write_fields(tmp_path / "f.vtu", {"one": function})
    assert pyvista.read(tmp_path / "f.vtu").integrate_data()["one"] == pytest.approx(18, rel=1e-6)


@pytest.mark.parametrize(("cell", "order", "width"), [(3, 6, 0.8), (4.5, 8, 1.0), (1.5, 3, 1.5)])
def test_density_integrates_to_the_electron_count(tmp_path, cell, order, width):
    planes = cell * np.array([-6.6, -3.7, -2, -1, 0, 1, 2, 3.7, 6.6])
    density = gaussians([[0, 0, 0], [1.1, -0.7, 0.4]], width)
    function = spectral_function(block([planes] * 3, jitter=0.1 * cell), order, density)
    write_fields(tmp_path / "f.vtu", {"density": function})
    total = pyvista.read(tmp_path / "f.vtu").integrate_data()["density"]
    assert total == pytest.approx(2, rel=0.01)


def test_cusp_on_graded_cells_integrates_to_the_electron_count(tmp_path):
    half = 0.1 * 2.0 ** np.arange(6)
    domain = block([np.r_[-half[::-1], 0, half]] * 3)
    function = spectral_function(domain, 5, lambda x: np.exp(-6 * np.linalg.norm(x, axis=1)))
    write_fields(tmp_path / "f.vtu", {"density": function})
    total = pyvista.read(tmp_path / "f.vtu").integrate_data()["density"]
    assert total == pytest.approx(8 * np.pi / 6**3, rel=0.01)


@pytest.mark.parametrize("n_ranks", [1, 3])
def test_tail_in_thick_vacuum_integrates_to_the_electron_count(tmp_path, mpirun, n_ranks):
    script = """
import sys
from ksfem.util import runtime
runtime.prepare()
from spectral_fields import *
from ksfem.output.paraview import write_fields
planes = np.array([-10, -1.2, 0, 1.2, 10])
domain = block([planes[::-1], planes, planes], jitter=0.05)
density = spectral_function(domain, 8, lambda x: np.exp(-2 * np.linalg.norm(x, axis=1)) / np.pi)
u = spectral_function(domain, 8, quadratic)
write_fields(sys.argv[1], dict(density=turned(density), u=u))  # both have the turned mesh
"""
    mpirun(n_ranks, "-c", script, tmp_path / "f.vtu", cwd=Path(__file__).parent)
    grid = pyvista.read(tmp_path / "f.vtu")
    integrals = grid.integrate_data()
    assert integrals["density"] == pytest.approx(1, rel=0.01)
    assert integrals["Volume"] == pytest.approx(20**3, rel=1e-3)
    np.testing.assert_allclose(grid["u"], quadratic(from_user(grid.points)), atol=1e-3)
    assert 4**3 < grid.n_cells < 8**3  # fewer than if every cell were halved along each axis
    assert len(np.unique(grid.cell_connectivity)) == grid.n_points


def test_three_ranks_write_one_seamless_grid(tmp_path, mpirun):
    script = f"""
import sys
from ksfem.util import runtime
runtime.prepare()
from spectral_fields import *
from ksfem.output.paraview import write_fields
u = spectral_function(block({PLANES}, jitter=0.2), 4, quadratic)
one = fem.Function(u.function_space)
one.x.array[: u.function_space.dofmap.index_map.size_local] = 1  # its ghosts are stale
write_fields(sys.argv[1], dict(one=one, u=turned(u)))
try:
    write_fields(sys.argv[1] + "/no/folder.vtu", dict(u=u))
except OSError:
    print("refused")
"""
    job = mpirun(3, "-c", script, tmp_path / "f.vtu", cwd=Path(__file__).parent)
    assert job.stdout.count("refused") == 3
    grid = pyvista.read(tmp_path / "f.vtu")
    assert grid.n_points == 13 * 9 * 9
    np.testing.assert_allclose(grid["u"], quadratic(from_user(grid.points)), atol=1e-5)
    assert grid.integrate_data()["one"] == pytest.approx(18, rel=1e-3)


def test_atoms_read_back(tmp_path):
    atoms = molecule("CH3OH")
    write_atoms(tmp_path / "atoms.vtu", atoms.numbers, atoms.positions)
    grid = pyvista.read(tmp_path / "atoms.vtu")
    np.testing.assert_array_equal(grid.points, atoms.positions)
    np.testing.assert_array_equal(grid["atomic_number"], atoms.numbers)
    assert grid.n_cells == len(atoms)
