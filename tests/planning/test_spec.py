"""A folder's mesh is stored, and no planning rule is needed to have it again."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms

import ksfem
from ksfem.cli import main
from ksfem.errors import InputError
from ksfem.mesh.files import write_mesh
from ksfem.mesh.hexmesh import HexMesh
from ksfem.output import element_file
from ksfem.planning import fitting, meshing, sizing
from ksfem.planning.spec import MeshSpec

pytestmark = pytest.mark.filterwarnings("ignore:the mesh errs")
QUICK = {"accuracy": "draft", "dos": False, "quiet": True}
SMALL = QUICK | {"order": 4, "cell_size": 2.0, "vacuum": 7.0}
H2 = Atoms("H2", [(1, -2, 3), (1.4, -1.6, 3.6)])
APART = H2 + Atoms("H2", H2.positions + np.array([8, 0, 0]))
CHAIN = Atoms("H2", [(0, 0, 0), (0.75, 0, 0)], cell=[3, 0, 0], pbc=[True, False, False])
KINDS = {
    "block": (H2, SMALL),
    "fitted": (APART, SMALL | {"mesh_shape": "fitted"}),
    "all-electron": (Atoms("He", [(0.1, 0.2, 0.3)]), QUICK | {"pseudo": "none", "order": 4}),
    "periodic": (CHAIN, SMALL | {"kpts": (1, 1, 1)}),
}


def assert_same_mesh(one, other):
    first, second = one.problem.user_mesh(), other.problem.user_mesh()
    np.testing.assert_array_equal(first.points, second.points)
    np.testing.assert_array_equal(first.cells, second.cells)
    assert one.problem.plan == other.problem.plan


def assert_continues(first, folder, **options):
    again = ksfem.ground_state(first.problem.atoms, output=folder, restart=True, **options)
    assert_same_mesh(again, first)
    assert again.iterations <= 3
    assert again.energy == pytest.approx(first.energy, abs=1e-4)


def stop(folder):
    for file in set(folder.iterdir()) - {folder / "checkpoint.bin"}:
        file.unlink()


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("h2")
    return ksfem.ground_state(H2, output=folder, **SMALL), folder


@pytest.mark.parametrize("kind", KINDS)
def test_load_and_restart_need_no_planning_rule(kind, tmp_path, monkeypatch):
    atoms, options = KINDS[kind]
    first = ksfem.ground_state(atoms, output=tmp_path, **options)
    for module, name in [(sizing, "plan"), (sizing, "build"), (sizing, "nonperiodic_planes")]:
        monkeypatch.delattr(module, name)
    monkeypatch.delattr(meshing, "best_frame")
    monkeypatch.delattr(fitting, "Spacing")
    assert_same_mesh(ksfem.load(tmp_path), first)
    stop(tmp_path)
    assert_continues(first, tmp_path)


def test_like_takes_the_stored_mesh_and_its_folder_then_stands_alone(
    written, tmp_path, monkeypatch
):
    whole, part = shutil.copytree(written[1], tmp_path / "whole"), tmp_path / "part"
    monkeypatch.setattr(sizing, "GROWTH", 1.2)
    first = ksfem.ground_state(H2[1:], like=whole, output=part, dos=False)
    assert_same_mesh(first, written[0])
    shutil.rmtree(whole)
    assert_same_mesh(ksfem.load(part), first)
    assert_continues(first, part)


def test_the_users_mesh_may_be_gone_but_not_changed(written, tmp_path):
    mesh, path, folder = written[0].problem.user_mesh(), tmp_path / "own.msh", tmp_path / "run"
    write_mesh(mesh, path)
    first = ksfem.ground_state(H2, mesh=path, order=4, output=folder, **QUICK)
    assert_continues(first, folder)
    write_mesh(HexMesh(1.01 * mesh.points, mesh.cells), path)
    with pytest.raises(InputError, match="differs in: mesh"):
        ksfem.ground_state(H2, output=folder, restart=True)
    path.unlink()
    assert_same_mesh(ksfem.load(folder), first)
    assert_continues(first, folder)


@pytest.mark.parametrize(
    "option", [{"cell_size": 1.2}, {"vacuum": 8}, {"order": 5}, {"accuracy": "fine"}]
)
def test_an_option_that_contradicts_the_stored_mesh_is_refused(written, option):
    with pytest.raises(InputError, match=r"differs in: (mesh|order)"):
        ksfem.ground_state(H2, output=written[1], restart=True, **option)


def test_planes_that_no_rule_gives_survive_json(written):
    spec = written[0].problem.spec
    x, y, z = spec.planes
    moved = replace(spec, elements=replace(spec.elements, planes=(x + np.sin(x) / 7, y, z)))
    found = MeshSpec.from_record(json.loads(json.dumps(moved.record)))
    np.testing.assert_array_equal(found.mesh().points, moved.mesh().points)


@pytest.mark.slow
def test_three_ranks_restart_on_the_stored_mesh(written, tmp_path, mpirun):
    whole, part = shutil.copytree(written[1], tmp_path / "whole"), tmp_path / "part"
    H2.write(tmp_path / "h2.xyz")
    command = ["run", str(tmp_path / "h2.xyz"), "-o", str(part)]
    assert main([*command, "--like", str(whole), "--no-dos"]) == 0
    before = json.loads((part / "result.json").read_text())
    shutil.rmtree(whole)
    mpirun(3, "-m", "ksfem", *command, "--restart")
    after = json.loads((part / "result.json").read_text())
    assert (after["n_ranks"], after["mesh_spec"]) == (3, before["mesh_spec"])
    assert after["iterations"] <= 3
    assert after["energy_ha"] == pytest.approx(written[0].energy, abs=1e-4)


def as_format_1(patch):
    """Checkpoints get the header of the first release, which has only a hash of the mesh."""
    write = element_file.write

    def old_write(path, comm, cells, arrays, header):
        names = ("identity", "positions", "solvers", "residual", "extra")
        old = {name: header[name] for name in names} | {"anchor": header["positions"]}
        write(path, comm, cells, arrays, old)

    patch.setattr(element_file, "write", old_write)
    patch.setattr(element_file, "FORMAT_VERSION", 1)


def test_a_stopped_run_of_format_1_keeps_one_element_across(monkeypatch, tmp_path):
    options = {"pseudo": "tm", "spin": False, "quiet": True, "dos": False}
    with monkeypatch.context() as patch:
        as_format_1(patch)
        # The size that version 0.1 chose. Its first release kept one element across.
        first = ksfem.ground_state(Atoms("Be"), output=tmp_path, cell_size=3.703, **options)
    assert first.n_dofs == 23**3
    stop(tmp_path)
    assert_continues(first, tmp_path, **options)


def test_a_stopped_run_of_format_1_keeps_its_block(monkeypatch, tmp_path):
    atoms = H2 + Atoms("H2", H2.positions + np.array([20, 0, 0]))
    options = SMALL | {"pseudo": "tm", "spin": False, "cell_size": 2.5}
    with monkeypatch.context() as patch:
        as_format_1(patch)
        first = ksfem.ground_state(atoms, output=tmp_path, mesh_shape="block", **options)
    assert ksfem.ground_state(atoms, dry_run=True, **options).problem.spec.shape == "fitted"
    stop(tmp_path)
    assert_continues(first, tmp_path, **options)
