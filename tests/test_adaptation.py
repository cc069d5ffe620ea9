"""The estimate of the mesh's error against better meshes, and the refinement that it drives."""

import json
from functools import cache

import numpy as np
import pytest
import pyvista
from ase import Atoms
from ase.build import bulk, molecule
from mpi4py import MPI

import ksfem
from benchmarks.cases import systems
from ksfem.errors import KsfemWarning
from ksfem.planning.accuracy import GPA, MEV
from ksfem.settings import MeshTuning, Settings

HELIUM = -2.834836  # Ha: NIST's atomic reference data, with Vosko, Wilk and Nusair's functional
COPPER = -4.0905  # Ha: Cu38 with `chfsi` at `fine`, less that mesh's estimated error
# With these the first mesh is far too coarse.
HOPEFUL = Settings(
    mesh=MeshTuning(left_of_core=0.02, left_of_tail=0.02, uncorrected=0.02, left_of_force=0.02)
)
quietly = pytest.mark.filterwarnings("ignore:the mesh errs")


def nitrogen():
    return Atoms("N2", [(0, 0, 0), (0.3, 0.5, 0.94)])


def salt():
    atoms = bulk("LiH", "rocksalt", a=4.0)
    atoms.positions += [(0.3, 0.1, 0.7), (0.35, 0.1, 0.66)]
    return atoms


SYSTEMS = {
    "N2": (nitrogen, {"pseudo": "tm", "spin": False}),
    "PAW N2": (nitrogen, {"xc": "pbe", "spin": False}),
    "LiH": (salt, {"kpts": (2, 2, 1), "spin": False}),
    "LiH at Gamma": (salt, {"kpts": (1, 1, 1), "spin": False}),
}


def run(name, **options):
    build, own = SYSTEMS[name]
    return ksfem.ground_state(build(), quiet=True, **own | options)


@cache
def converged(name):
    sizes = {"N2": 1.25, "PAW N2": 1.4}
    return run(name, cell_size=sizes.get(name, 1.8), forces=True, stress="LiH" in name)


@quietly
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("N2", {"cell_size": 2.6, "egg_box": False}),
        ("N2", {"cell_size": 2.6, "egg_box": False, "solver": "subspace"}),
        ("N2", {"cell_size": 2.6, "egg_box": False, "spin": True}),
        ("PAW N2", {"cell_size": 3.2, "egg_box": False, "solver": "subspace"}),
        ("LiH", {"cell_size": 2.7, "order": 5}),
        ("LiH at Gamma", {"cell_size": 2.7, "order": 5}),
    ],
)
def test_the_estimate_has_the_sign_and_size_of_the_error(name, options):
    result = run(name, **options)
    error = result.free_energy - converged(name).free_energy
    assert abs(error) > 10 * MEV
    assert result.energy_errors["mesh"] == pytest.approx(error, rel=0.25)
    assert result.mesh_error == abs(result.energy_errors["mesh"])
    assert result.meets_target is False


@quietly
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("N2", {"cell_size": 2.6, "egg_box": False}),
        ("LiH", {"cell_size": 2.7, "order": 5, "stress": True}),
    ],
)
def test_the_errors_of_forces_and_stress_are_estimated(name, options):
    result, exact = run(name, forces=True, **options), converged(name)
    assert 0.5 < result.mesh_estimate.force / np.abs(result.forces - exact.forces).max() < 2
    if result.stress is not None:
        assert 0.5 < result.mesh_estimate.stress / np.abs(result.stress - exact.stress).max() < 2


@quietly
def test_the_estimate_includes_the_error_of_the_mean_over_the_symmetry():
    atoms = bulk("K")
    atoms.translate((0.4, 0.9, 0.2))
    options = {"kpts": (2, 2, 2), "spin": False, "temperature": 3000, "quiet": True}
    coarse, fine = (ksfem.ground_state(atoms, cell_size=size, **options) for size in (4.5, 2.2))
    error = coarse.free_energy - fine.free_energy
    assert abs(error) > 10 * MEV
    assert coarse.energy_errors["mesh"] == pytest.approx(error, rel=0.33)


def test_an_all_electron_atom_has_the_error_against_nist():
    result = ksfem.ground_state(Atoms("He"), pseudo="none", xc="vwn", accuracy="draft", quiet=True)
    assert result.energy_errors["mesh"] == pytest.approx(result.energy - HELIUM, rel=0.33)


@quietly
@pytest.mark.parametrize(
    "solver", [{"solver": "chfsi"}, {"basis": "filtered"}, {"basis": "optimized"}]
)
def test_a_few_samples_stand_for_all_the_states(solver):
    atoms = ksfem.examples.aluminum_cluster(1)
    atoms.rattle(0.05, seed=1)
    options = {"pseudo": "tm", "order": 5, "cell_size": 3.4, "spin": False, "temperature": 3000}
    options["egg_box"] = False  # which would cancel most of the error, and none of the noise
    few, every = (
        ksfem.ground_state(
            atoms,
            quiet=True,
            settings=Settings(mesh=MeshTuning(samples_times_states=n)),
            **options,
            **solver,
        ).energy_errors["mesh"]
        for n in (1, 10**4)
    )
    assert few != every
    assert few == pytest.approx(every, rel=0.2)


@pytest.mark.filterwarnings("ignore:a vacuum under")
@quietly
def test_a_near_boundary_is_measured_and_its_elements_are_marked(tmp_path):
    options = {"cell_size": 2.0, "quiet": True, "dos": False}
    near = ksfem.ground_state(molecule("H2"), vacuum=4.5, output=tmp_path, **options)
    far = ksfem.ground_state(molecule("H2"), **options)
    errors = [each.energy_errors["mesh"] for each in (near, far)]
    assert errors[0] - errors[1] == pytest.approx(near.energy - far.energy, rel=0.5)
    report = json.loads((tmp_path / "result.json").read_text())
    assert report["energy_errors_ha"] == {"mesh": errors[0], "truncation": None, "kpoints": None}
    pieces, mesh = (pyvista.read(tmp_path / name) for name in ("density.vtu", "mesh.vtu"))
    assert mesh.n_cells == report["n_cells"]
    assert mesh.cell_data["mesh_error"].sum() == pytest.approx(errors[0], rel=1e-5)
    # A boundary costs most where it is nearest: in the middle of each face, not at the corners.
    distances = np.linalg.norm(mesh.cell_centers().points, axis=1)
    assert mesh.cell_data["mesh_error"][(distances > 2) & (distances < 4.2)].sum() > 0.6 * errors[0]
    for field in ("mesh_error", "Volume"):
        whole, parts = (each.compute_cell_sizes().cell_data for each in (mesh, pieces))
        summed = np.bincount(parts["element"], parts[field])
        assert summed[whole["element"]] == pytest.approx(whole[field], rel=1e-4, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("PAW N2", {}),
        ("N2", {"solver": "subspace", "forces": True}),
        ("LiH", {"stress": True}),
        ("LiH at Gamma", {"spin": True}),
    ],
)
def test_a_coarse_mesh_is_refined_until_it_meets_the_target(name, options):
    result, exact = run(name, settings=HOPEFUL, **options), converged(name)
    first, *_, last = result.mesh_history
    assert first["n_dofs"] < last["n_dofs"] == result.n_dofs < exact.n_dofs
    assert sum(mesh["iterations"] for mesh in result.mesh_history) == result.iterations
    assert last["error_ha"] == result.energy_errors["mesh"]
    assert result.meets_target
    assert not result.warnings
    assert result.free_energy == pytest.approx(exact.free_energy, abs=2 * 5 * MEV)
    if result.forces is not None:
        assert result.forces == pytest.approx(exact.forces, abs=1e-3)
    if result.stress is not None:
        assert result.stress == pytest.approx(exact.stress, abs=0.3 / GPA)
    # Density and orbitals were carried over, so the last mesh began nearly converged.
    begun = result.history[-last["iterations"]]
    assert begun["density_residual"] < result.history[0]["density_residual"] / 3


def test_without_adaptation_a_miss_is_reported_and_a_restart_can_mend_it(tmp_path):
    given = {"settings": HOPEFUL, "output": tmp_path, "dos": False}
    with pytest.warns(KsfemWarning, match="Leave out"):
        first = run("N2", adapt=False, **given)
    assert len(first.mesh_history) == 1
    assert json.loads((tmp_path / "result.json").read_text())["meets_target"] is False
    assert "EXCEED" in (tmp_path / "ksfem.log").read_text()
    mended = run("N2", adapt=True, restart=True, **given)
    assert mended.meets_target
    assert mended.n_dofs > first.n_dofs
    for later in (run("N2", restart=True, **given), ksfem.load(tmp_path), run("N2", like=tmp_path)):
        assert later.n_dofs == mended.n_dofs
        assert later.energy == pytest.approx(mended.energy, abs=1e-5)
        assert later.mesh_error == pytest.approx(mended.mesh_error, abs=0.5 * MEV)


def test_a_run_that_has_no_room_for_a_finer_mesh_ends_with_a_warning(monkeypatch):
    monkeypatch.setattr("ksfem.planning.cost.measuring_mb", lambda *_: 1e-3)
    first = run("N2", settings=HOPEFUL, dry_run=True).memory_estimate_mb
    with pytest.warns(KsfemWarning, match="more memory"):
        result = run("N2", settings=HOPEFUL, max_memory=first + 0.1)
    assert result.converged
    assert not result.meets_target


def test_a_run_with_no_room_for_the_estimate_takes_a_finer_mesh_and_says_so():
    first = run("N2", dry_run=True)
    result = run("N2", max_memory=first.memory_estimate_mb - 1)
    assert result.problem.plan.cell_size < first.problem.plan.cell_size
    assert result.energy == pytest.approx(converged("N2").energy, abs=result.problem.target)
    assert result.meets_target is result.energy_errors["mesh"] is None
    assert any("not estimated" in line for line in result.log)


@pytest.mark.parametrize("symbol", ["Be", "Mg"])
def test_a_lone_soft_atom_meets_the_target(symbol):
    """It would fit into one element, whose egg-box correction errs by about its own size."""
    quiet = {"quiet": True, "dos": False}
    found = ksfem.ground_state(Atoms(symbol), **quiet)
    exact = ksfem.ground_state(Atoms(symbol), cell_size=2.4, vacuum=13, egg_box=False, **quiet)
    assert found.free_energy == pytest.approx(exact.free_energy, abs=5 * MEV)


def test_too_little_vacuum_is_named_as_the_cause():
    with pytest.warns(KsfemWarning) as caught:
        result = run("N2", vacuum=3.0)
    assert any("Raise vacuum" in str(warning.message) for warning in caught)
    assert not result.meets_target
    assert result.energy - converged("N2").energy > 3 * result.problem.target


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:some occupations")
def test_support_functions_do_not_hide_the_error_of_a_copper_cluster():
    """Its relaxation is five times the target. The first mesh would leave 95% of the target."""
    result = ksfem.ground_state(systems.build("copper-38"), xc="pbe", spin=False, quiet=True)
    assert result.free_energy == pytest.approx(COPPER, abs=0.8 * result.problem.target)


def test_further_geometries_keep_the_adapted_mesh():
    atoms = nitrogen()
    atoms.calc = ksfem.KSFEM(pseudo="tm", spin=False, accuracy="draft", settings=HOPEFUL)
    atoms.get_forces()
    first = atoms.calc.result
    spec, meshes = first.problem.spec, first.mesh_history
    assert len(meshes) > 1
    atoms.positions[1] *= 1.02
    atoms.get_forces()
    assert atoms.calc.result.problem.spec.elements is spec.elements
    assert atoms.calc.result.mesh_history == meshes
    assert "mesh error" not in atoms.calc.result.steps


@pytest.mark.skipif(MPI.COMM_WORLD.size > 1, reason="it starts a job of its own")
def test_three_ranks_adapt_as_one_does(mpirun):
    script = (
        "import json, test_adaptation as own\n"
        "found = [own.figures(name) for name in ('PAW N2', 'LiH')]\n"
        "own.MPI.COMM_WORLD.rank or print(json.dumps(found))"
    )
    found = json.loads(mpirun(3, "-c", script, cwd=__file__.rpartition("/")[0]).stdout)
    for name, theirs in zip(("PAW N2", "LiH"), found, strict=True):
        assert theirs == pytest.approx(figures(name), abs=2e-5)


def figures(name):
    result = run(name, settings=HOPEFUL, accuracy="draft", forces=True, stress="LiH" in name)
    meshes = [mesh[key] for mesh in result.mesh_history for key in ("n_dofs", "error_ha")]
    return [result.energy, result.mesh_estimate.force, result.mesh_estimate.stress or 0, *meshes]
