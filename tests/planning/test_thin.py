"""Soft atoms that would fit into one cell."""

import pytest
from ase import Atoms
from ase.units import Hartree

import ksfem
from ksfem.errors import KsfemWarning

MEV = 1e-3 / Hartree
QUIET = {"quiet": True, "dos": False}


@pytest.mark.parametrize("symbol", ["Be", "Mg"])
def test_a_lone_soft_atom_keeps_the_promise(symbol):
    found = ksfem.ground_state(Atoms(symbol), **QUIET)
    converged = ksfem.ground_state(Atoms(symbol), cell_size=2.4, vacuum=13, egg_box=False, **QUIET)
    assert found.free_energy == pytest.approx(converged.free_energy, abs=5 * MEV)


def test_a_checkpoint_with_one_cell_across_still_restarts(monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setattr("ksfem.planning.meshing.thickened", lambda model, plan, options: plan)
        first = ksfem.ground_state(Atoms("Be"), output=tmp_path, **QUIET)
    assert ksfem.load(tmp_path).n_dofs == first.n_dofs
    for path in tmp_path.iterdir():  # as after a stopped run
        if path.name != "checkpoint.bin":
            path.unlink()
    with pytest.warns(KsfemWarning, match="mesh is kept"):
        again = ksfem.ground_state(Atoms("Be"), output=tmp_path, restart=True, **QUIET)
    assert again.free_energy == pytest.approx(first.free_energy, abs=1e-5)
