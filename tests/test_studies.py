"""Runs that build on other runs: `load`, `start_from` and `like`."""

import json

import numpy as np
import pytest
from ase import Atoms

import ksfem
from ksfem.cli import main
from ksfem.errors import InputError, KsfemWarning

SMALL = {"accuracy": "draft", "order": 5, "cell_size": 2.0, "vacuum": 7.0, "dos": False}
START, BOND = np.array([1.0, -2.0, 3.0]), np.array([0.4, 0.4, 0.6])


def hydrogen(stretch=1.0):
    return Atoms("H2", [START, START + stretch * BOND])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("h2")


@pytest.fixture(scope="module")
def result(folder):
    return ksfem.ground_state(hydrogen(), output=folder, forces=True, temperature=300, **SMALL)


def test_a_loaded_result_is_the_one_that_was_written(result, folder, tmp_path):
    loaded = ksfem.load(folder)
    ours, theirs = loaded.as_dict(), result.as_dict()
    changing = {"settings", "timings_s", "steps_s", "peak_memory_mb"}
    assert {key for key in theirs if ours[key] != theirs[key]} <= changing
    np.testing.assert_allclose(loaded.density.x.array, result.density.x.array, atol=1e-3)
    loaded.write(tmp_path)
    assert ksfem.load(tmp_path).energy == result.energy


def test_load_names_what_is_missing(tmp_path):
    with pytest.raises(InputError, match="is missing"):
        ksfem.load(tmp_path)
    field = {"external_potential": lambda x: 0.01 * x[2]}
    with pytest.warns(KsfemWarning, match="not converged"):
        ksfem.ground_state(hydrogen(), output=tmp_path, max_iterations=1, **field, **SMALL)
    with pytest.raises(InputError, match="differs in: external potential"):
        ksfem.load(tmp_path)
    assert not ksfem.load(tmp_path, **field).converged


@pytest.mark.parametrize(
    ("stretch", "options"),
    [(1.0, {"temperature": 2000}), (1.02, {"order": 6}), (1.0, {"spin": True, "xc": "pbe"})],
)
def test_a_start_from_another_run_is_nearer_and_ends_alike(result, folder, stretch, options):
    cold, warm = (
        ksfem.ground_state(hydrogen(stretch), start_from=origin, **SMALL | options)
        for origin in (None, folder)
    )
    assert warm.energy == pytest.approx(cold.energy, abs=2e-4)
    if "spin" not in options:  # whose trial moment makes up most of the first residual
        assert warm.history[0]["density_residual"] < cold.history[0]["density_residual"] * 0.7


@pytest.mark.parametrize(
    ("atoms", "cause"), [(Atoms("He"), "holds H2"), (hydrogen(2), "bohr from")]
)
def test_a_start_from_other_atoms_is_refused(result, folder, atoms, cause):
    with pytest.raises(InputError, match=cause):
        ksfem.ground_state(atoms, start_from=folder, dry_run=True, **SMALL)


def test_a_fragment_gets_the_mesh_and_the_settings_of_the_whole(result, folder, tmp_path):
    hydrogen()[1:].write(tmp_path / "h.xyz")
    command = ["run", str(tmp_path / "h.xyz"), "--like", str(folder), "--multiplicity", "2"]
    assert main([*command, "-o", str(tmp_path / "h"), "--no-dos"]) == 0
    settings = json.loads((tmp_path / "h" / "result.json").read_text())["settings"]
    assert (settings["temperature"], settings["accuracy"]) == (300, "draft")
    atom = ksfem.load(tmp_path / "h")
    np.testing.assert_allclose(atom.problem.user_mesh().points, result.problem.user_mesh().points)
    assert atom.magnetization == pytest.approx(1, abs=1e-3)


def test_other_options_override_and_misfits_are_named(result, folder):
    like = {"like": folder, "dry_run": True}
    finer = ksfem.ground_state(hydrogen(1.1), order=6, temperature=900, **like).problem
    assert (finer.plan.order, finer.options.temperature) == (6, 900)
    np.testing.assert_array_equal(finer.frame.origin, result.problem.frame.origin)
    with pytest.warns(KsfemWarning, match="shifted"):
        moved = ksfem.ground_state(Atoms("H2", [[0, 0, 0], BOND]), **like).problem
    np.testing.assert_allclose(moved.model.positions, result.problem.model.positions, atol=1e-9)
    with pytest.warns(KsfemWarning, match="too coarse for Ne"):
        ksfem.ground_state(Atoms("Ne", [START]), pseudo="tm-core", **like)
    with pytest.raises(InputError, match="do not lie in the fine elements"):
        ksfem.ground_state(
            Atoms("H4", [START, START + BOND, START - 8 * BOND, START - 9 * BOND]), **like
        )
