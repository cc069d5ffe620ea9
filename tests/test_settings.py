"""The tuned numbers reach the run and its report, and the log names the eigensolver."""

import json
import pickle

import pytest
from ase import Atoms
from ase.build import bulk

import ksfem
from ksfem.errors import InputError
from ksfem.examples import aluminum_cluster
from ksfem.output.report import opening_lines
from ksfem.settings import BlochTuning, ChfsiTuning, ScfTuning, Settings

H2 = Atoms("H2", [(0, 0, 0), (0, 0, 0.75)])
SMALL = {"accuracy": "draft", "order": 5, "cell_size": 2.0, "vacuum": 7.0, "pseudo": "tm"}
SMALL |= {"dos": False, "quiet": True}
TUNED = Settings(scf=ScfTuning(depth=1, step=0.4), chfsi=ChfsiTuning(strength=1.6))
EVERY_POINT = Settings(bloch=BlochTuning(points_per_coarse_point=10**9))


def test_settings_change_the_way_but_not_the_answer_and_a_restart_needs_none(tmp_path):
    usual = ksfem.ground_state(H2, **SMALL)
    tuned = ksfem.ground_state(H2, output=tmp_path, settings=TUNED, **SMALL)
    assert tuned.history[0]["filter_degree"] > usual.history[0]["filter_degree"]
    assert tuned.iterations > usual.iterations
    assert tuned.energy == pytest.approx(usual.energy, abs=1e-4)
    report = json.loads((tmp_path / "result.json").read_text())
    assert report["tuning"]["scf"]["depth"] == 1
    assert report["identity"] == usual_identity(tmp_path / "dry")
    assert ksfem.ground_state(H2, output=tmp_path, restart=True, quiet=True).iterations <= 3


def usual_identity(folder):
    ksfem.ground_state(H2, output=folder, dry_run=True, **SMALL)
    return json.loads((folder / "result.json").read_text())["identity"]


def test_a_calculator_pickles_its_settings_and_keeps_them_out_of_trajectories():
    atoms = H2.copy()
    atoms.calc = pickle.loads(pickle.dumps(ksfem.KSFEM(settings=TUNED, **SMALL)))
    atoms.get_potential_energy()
    assert atoms.calc.result.as_dict()["tuning"]["chfsi"]["strength"] == 1.6
    assert "settings" not in atoms.calc.parameters


def test_a_dict_is_no_settings():
    with pytest.raises(InputError, match="settings must be a ksfem.settings.Settings"):
        ksfem.ground_state(H2, settings={"depth": 1})


@pytest.mark.parametrize(
    ("atoms", "options", "name"),
    [
        (H2, {"solver": "chfsi"}, "ChFSI"),
        (H2, {"solver": "subspace"}, "subspace projection"),
        (aluminum_cluster(1), {"basis": "optimized"}, "support functions"),
        (bulk("Al"), {"kpts": (2, 2, 2)}, "LOBPCG"),
        (bulk("Al"), {"kpts": (16, 16, 16)}, "LOBPCG with Shirley's interpolation"),
        (bulk("Al"), {"kpts": (16, 16, 16), "settings": EVERY_POINT}, "LOBPCG"),
    ],
)
def test_the_log_opens_with_the_algorithm_that_will_run(atoms, options, name):
    found = ksfem.ground_state(atoms, accuracy="draft", dry_run=True, quiet=True, **options)
    assert f"Solver {name} on 1 rank" in list(opening_lines(found.problem))[-1]
    assert found.solver == ("subspace" if name.startswith("su") else "chfsi")
