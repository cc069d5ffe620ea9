"""DFT+U: identities between routes, a restart, and pw.x. test_derivatives.py has the slopes."""

import os

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.units import Hartree

import ksfem
from ksfem.errors import InputError
from ksfem.planning.accuracy import TRUNCATION_SHARE

SILICON = {
    "pseudo": "tm-core",
    "order": 8,
    "cell_size": 4.0,
    "hubbard": "Si-3p=6",
    "spin": False,
    "quiet": True,
}
WATER = {"order": 4, "cell_size": 1.8, "vacuum": 7.0, "pseudo": "tm", "hubbard": "O-2p=6"}
DRAFT_FORCES = 5e-3  # Ha/bohr, the target


def test_symmetry_changes_nothing():
    reduced, whole = (
        ksfem.ground_state(bulk("Si"), kpts=(2, 2, 2), symmetry=symmetry, **SILICON)
        for symmetry in (True, False)
    )
    assert len(reduced.bands[0]) < len(whole.bands[0])
    assert reduced.energy == pytest.approx(whole.energy, abs=1e-4)
    assert reduced.energies["hubbard"] == pytest.approx(whole.energies["hubbard"], abs=1e-4)


def test_the_solvers_agree_and_a_restart_keeps_u(tmp_path):
    atoms = molecule("H2O")
    dense = ksfem.ground_state(atoms, solver="chfsi", forces=True, output=tmp_path, **WATER)
    sparse = ksfem.ground_state(atoms, solver="subspace", forces=True, **WATER)
    assert dense.energies["hubbard"] > 0.02
    assert sparse.energy == pytest.approx(dense.energy, abs=3e-3 / Hartree)
    assert sparse.forces == pytest.approx(dense.forces, abs=3e-4)
    again = ksfem.ground_state(atoms, restart=True, output=tmp_path)
    assert len(again.history) <= 3
    assert again.energy == pytest.approx(dense.energy, abs=1e-5)


def test_truncated_orbitals_in_a_supercell_give_chfsi_s_energy_and_forces():
    half = np.array([(0.42, 0, 0), (1.07, 0.88, 0), (1.07, -0.88, 0)])
    polyethylene = Atoms("CH2CH2", [*half, *((0, 0, 1.27) - half)], cell=[4.4, 4.4, 2.54], pbc=True)
    atoms = polyethylene.repeat((1, 1, 8))
    atoms.rattle(0.02, seed=1)
    options = {"kpts": (1, 1, 1), "accuracy": "draft", "order": 4, "cell_size": 2.38}
    options |= {
        "pseudo": "tm-core",
        "hubbard": "C-2p=4",
        "spin": False,
        "forces": True,
        "quiet": True,
    }
    dense, sparse = (ksfem.ground_state(atoms, solver=s, **options) for s in ("chfsi", "subspace"))
    assert sparse.eigensolver == "subspace projection"
    assert sparse.functions_per_cell < 0.85 * sparse.n_states
    allowed = TRUNCATION_SHARE * dense.problem.target
    assert dense.energies["hubbard"] > 10 * allowed
    assert 0 < sparse.free_energy - dense.free_energy < allowed
    assert sparse.forces == pytest.approx(dense.forces, abs=TRUNCATION_SHARE * DRAFT_FORCES)


def test_a_full_or_empty_orbital_costs_nothing_and_moves_by_half_of_u():
    plain, shifted = (
        ksfem.ground_state(Atoms("H"), pseudo="tm-core", accuracy="draft", hubbard=u)
        for u in (None, "H-1s=2")
    )
    assert shifted.energy == pytest.approx(plain.energy, abs=5e-4)
    assert (shifted.eigenvalues[0][0] - plain.eigenvalues[0][0]) * Hartree == pytest.approx(
        -1, abs=0.03
    )


def test_a_shell_that_the_atom_lacks_is_refused():
    with pytest.raises(InputError, match="3d"):
        ksfem.ground_state(molecule("H2O"), hubbard="O-3d=4")


@pytest.mark.slow
@pytest.mark.skipif("KSFEM_PSEUDO_MIRROR" not in os.environ, reason="needs PseudoDojo's manganese")
def test_antiferromagnetic_mno_matches_pw_x():
    """Version 7.5 with `ortho-atomic` at 120 Ry, on files whose tails are faded out."""
    cell = 4.45 * (np.eye(3) + 1) / 2
    places = np.outer([0, 0.5, 0.25, 0.75], np.ones(3))
    atoms = Atoms("Mn2O2", scaled_positions=places, cell=cell, pbc=True, magmoms=[5, -5, 0, 0])
    result = ksfem.ground_state(atoms, pseudo="dojo", xc="pbe", kpts=(2, 2, 2), hubbard="Mn-3d=4")
    assert result.energy == pytest.approx(-501.753824 / 2, abs=4 * 5e-3 / Hartree)
    assert result.gap * Hartree == pytest.approx(1.775, abs=0.05)
    up, down = result.last.densities.onsite["hubbard"].reshape(2, 2, 5, 5).trace(axis1=2, axis2=3)
    assert up - down == pytest.approx([4.676, -4.676], abs=0.03)


@pytest.mark.slow
def test_the_projection_converges_below_a_narrow_gap():
    positions = [(0, 0, 0), (1.45, 0.3, 0.2), (-0.45, 1.4, -0.3)]
    atoms = Atoms("SiH2", positions, cell=[(3.9, 0, 0), (0.4, 3.7, 0), (0.3, -0.5, 3.3)], pbc=True)
    options = {"order": 4, "cell_size": 2.6, "kpts": (1, 1, 1), "hubbard": "Si-3p=4"}
    options |= {"multiplicity": 3, "accuracy": "fine", "temperature": 1000, "forces": True}
    dense, sparse = (
        ksfem.ground_state(atoms, **options, **choice)
        for choice in ({"solver": "chfsi"}, {"basis": "filtered"})
    )
    assert sparse.free_energy == pytest.approx(dense.free_energy, abs=2e-5)
