"""`ksfem mesh -o FILE.geo`, and runs on what it writes."""

from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, molecule
from scipy.spatial import KDTree

import ksfem
from ksfem.cli import main
from ksfem.errors import InputError
from ksfem.examples import alkane_chain, aluminum_cluster, silicon_cluster
from ksfem.mesh import recipe
from ksfem.mesh.files import read_mesh
from ksfem.mesh.graded import box_mesh
from ksfem.mesh.grid import BoxGrid
from ksfem.poisson.fast_diagonalization import FastDiagonalizationPoisson

MESHES = Path(__file__).parents[2] / "meshes"


def turned(atoms):
    atoms.rotate(37, (1, 2, 3), rotate_cell=True)
    atoms.translate((0.3, -1, 2))
    return atoms


def test_gmsh_meshes_any_set_of_boxes(tmp_path):
    random = np.random.default_rng(0)
    planes = [np.sort(random.uniform(-9, 9, n)) for n in (5, 7, 6)]
    kept = random.random((4, 6, 5)) < 0.8
    (tmp_path / "a.geo").write_text(recipe.of_boxes(planes, kept))
    grid = BoxGrid.of(read_mesh(tmp_path / "a.geo"))
    assert np.array_equal(grid.kept, kept)
    assert np.concatenate(grid.planes) == pytest.approx(np.concatenate(planes), abs=1e-12)
    assert np.array_equal(BoxGrid.of(box_mesh(planes, kept)).kept, kept)


@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        (turned(molecule("CO")), {}),
        (
            turned(Atoms("H4", [(0, 0, 0), (0, 0, 0.75), (9, 9, 0), (9, 9, 0.75)])),
            {"mesh_shape": "fitted"},
        ),
        (Atoms("H2", [(0, 0, 0), (0.3, 0.2, 0.65)]), {"pseudo": "none"}),
        (turned(bulk("Si")), {"kpts": (2, 1, 1)}),
        (fcc111("Al", (1, 1, 1), vacuum=6.0), {"kpts": (2, 1, 1), "temperature": 5000}),
    ],
    ids=["block", "fitted", "all-electron", "crystal", "slab"],
)
def test_a_run_on_the_recipe_has_the_energy_and_the_solvers_of_the_run(tmp_path, atoms, options):
    options = {"pseudo": "tm", "accuracy": "draft", "spin": False, "quiet": True} | options
    built_in = ksfem.ground_state(atoms, **options)
    (tmp_path / "a.geo").write_text(built_in.problem.recipe())
    options |= {
        "mesh": tmp_path / "a.geo",
        "order": built_in.problem.plan.order,
        "mesh_shape": None,
    }
    read = ksfem.ground_state(atoms, **options)
    assert read.n_dofs == built_in.n_dofs
    assert read.free_energy == pytest.approx(built_in.free_energy, abs=2e-5)
    assert read.space.has_lines == built_in.space.has_lines
    assert type(read.system.poisson) is type(built_in.system.poisson)


def test_a_user_can_add_a_plane_to_the_commands_recipe(tmp_path):
    atoms, structure, file = turned(molecule("H2")), tmp_path / "h2.xyz", tmp_path / "h2.geo"
    atoms.write(structure)
    assert main(["mesh", str(structure), "--accuracy", "draft", "-o", str(file)]) == 0
    options = {"accuracy": "draft", "quiet": True}
    plain = ksfem.ground_state(structure, **options)
    assert ksfem.ground_state(structure, mesh=file, dry_run=True, **options).n_dofs == plain.n_dofs
    first, second = plain.problem.spec.planes[0][:2].tolist()
    file.write_text(file.read_text().replace(f"{first!r},", f"{first!r}, {second - 1},", 1))
    edited = ksfem.ground_state(structure, mesh=file, **options)
    assert edited.n_dofs > plain.n_dofs
    assert isinstance(edited.system.poisson, FastDiagonalizationPoisson)
    assert edited.energy == pytest.approx(plain.energy, abs=plain.problem.target)


def test_a_mesh_that_does_not_fill_the_cell_is_refused():
    with pytest.raises(InputError, match="planes that fill it"):
        ksfem.ground_state(bulk("Si"), mesh=MESHES / "graded_box.geo", dry_run=True)


@pytest.mark.parametrize(
    ("name", "build", "pseudo"),
    [
        ("aluminum_cluster", lambda: aluminum_cluster(1), "tm"),
        ("alkane_chain", lambda: alkane_chain(33), "tm"),
        pytest.param("silicon_cluster", lambda: silicon_cluster(1), "none", marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("error::ksfem.KsfemWarning")
def test_the_recipes_of_the_papers_families_suit_their_atoms(name, build, pseudo):
    given = {"pseudo": pseudo, "dry_run": True, "quiet": True}
    problem = ksfem.ground_state(build(), mesh=MESHES / f"{name}.geo", **given).problem
    if pseudo == "none":
        assert KDTree(problem.user_mesh().points).query(problem.positions)[0].max() < 1e-5
    else:
        widest = BoxGrid.of(problem.mesh).widest(problem.model.positions, 1.0)
        assert widest.max() < 1.1 * problem.plan.cell_size
