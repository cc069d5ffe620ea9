"""demos/protein.py, and what becomes of a zwitterion's gap with and without water."""

import json
from pathlib import Path

import ase.io
import pytest
import pyvista

import ksfem
from ksfem.settings import ScfTuning, Settings
from ksfem.workflows import closed_gap

DEMOS = Path(__file__).parents[1] / "demos"
PEPTIDE = DEMOS / "triglycine.pdb"
COARSE = {"accuracy": "draft", "order": 5, "cell_size": 2.0}


def test_the_demo_refuses_missing_hydrogens(mpirun, tmp_path):
    atoms = ase.io.read(PEPTIDE)
    atoms[atoms.numbers > 1].write(tmp_path / "bare.pdb")
    done = mpirun(1, DEMOS / "protein.py", "bare.pdb", cwd=tmp_path, check=False)
    assert (done.returncode, "without hydro" in done.stderr) == (2, True)
    assert not (tmp_path / "results").exists()


@pytest.mark.slow
def test_water_keeps_the_gap_open(mpirun, tmp_path):
    flags = ["--accuracy", "draft"]
    mpirun(1, DEMOS / "protein.py", PEPTIDE, *flags, cwd=tmp_path, timeout=900)
    report = json.loads((tmp_path / "results/triglycine/result.json").read_text())
    assert report["gap_ha"] > 2 / 27.2
    assert report["warnings"] == []
    grid = pyvista.read(tmp_path / "results/triglycine/density.vtu")
    assert {"density", "electrostatic_potential"} <= set(grid.point_data)


@pytest.mark.slow
def test_a_stalled_run_in_vacuum_stops_and_names_the_cure(monkeypatch):
    options = COARSE | {"settings": Settings(scf=ScfTuning(lumo_search_every=6))}
    monkeypatch.setattr(closed_gap, "is_falling", lambda _: False)
    with pytest.raises(ksfem.ConvergenceError, match="gap has closed.*solvent") as caught:
        ksfem.ground_state(PEPTIDE, cluster=True, xc="pbe", quiet=True, **options)
    result = caught.value.result
    assert not result.converged
    assert result.iterations < 10
