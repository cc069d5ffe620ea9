"""Meta-GGAs and hybrids in whole runs."""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.units import Bohr, GPa, Hartree

import ksfem
from ksfem.atoms.xc import functional

H2 = Atoms("H2", [(0, 0, 0), (0, 0, 0.74)])
BENT = Atoms("OH2", [(0, 0, 0), (0.75, 0.1, 0.62), (-0.8, 0, 0.55)])
KEPT = {"adapt": False, "quiet": True}
COARSE = KEPT | {"accuracy": "draft"}
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("PBE0", (0, 0.25, 0)),
        ("b3lyp", (0, 0.2, 0)),
        ("hse06", (0.11, 0, 0.25)),
        ("cam-b3lyp", (0.33, 0.65, -0.46)),
        ("M06-2X", (0, 0.54, 0)),
    ],
)
def test_hybrids_have_their_published_shares(name, parts):
    assert functional(name).exact_exchange == pytest.approx(parts)
    assert functional(functional(name).name) == functional(name)


def test_exact_exchange_frees_hydrogen_of_its_own_field():
    result = ksfem.ground_state(Atoms("H"), pseudo="none", xc="hf", quiet=True)
    assert result.energy == pytest.approx(-0.5, abs=3e-4)
    assert result.homo == pytest.approx(-0.5, abs=1e-3)
    assert result.energies["exact_exchange"] == pytest.approx(-5 / 16, abs=2e-3)


# PySCF in uncontracted pc-3: the energy and the HOMO.
HYDROGEN = {
    "r2scan": (-1.171904, -0.39785),
    "pbe0": (-1.169047, -0.44146),
    "b3lyp": (-1.180697, -0.43493),
    "hse06": (-1.169282, -0.42649),
    "cam-b3lyp": (-1.172256, -0.50105),
}


@pytest.mark.parametrize(
    "xc",
    ["r2scan", "hse06", *(pytest.param(n, marks=slow) for n in ("pbe0", "b3lyp", "cam-b3lyp"))],
)
def test_all_electron_hydrogen_matches_pyscf(xc):
    result = ksfem.ground_state(H2, pseudo="none", xc=xc, **KEPT)
    assert (result.energy, result.homo) == pytest.approx(HYDROGEN[xc], abs=1e-3)
    assert abs(result.energies["scf_correction"]) < 1e-3


@pytest.mark.parametrize(
    "more",
    [
        {"xc": "r2scan"},
        {"xc": "pbe0"},
        pytest.param({"xc": "hse06", "charge": 1}, marks=slow),
        pytest.param({"xc": "r2scan", "charge": 1}, marks=slow),
        pytest.param({"xc": "r2scan", "pseudo": "tm-core"}, marks=slow),
        pytest.param({"xc": "r2scan", "solver": "subspace"}, marks=slow),
        pytest.param({"xc": "b3lyp", "pseudo": "gth", "solvent": "water"}, marks=slow),
    ],
    ids=str,
)
def test_forces_are_the_energys_gradient(more):
    atoms, direction = BENT.copy(), np.random.default_rng(0).normal(size=(3, 3)) / 3
    atoms.calc = ksfem.KSFEM(cell_size=2.4, **KEPT | more)
    force, energies = np.sum(atoms.get_forces() * direction), []
    for step in (0.01, -0.02):
        atoms.positions += step * direction
        energies.append(atoms.get_potential_energy(force_consistent=True))
    assert force == pytest.approx((energies[1] - energies[0]) / 0.02, abs=5e-4 * Hartree / Bohr)


@pytest.mark.parametrize(
    "more", [{}, pytest.param({"pseudo": "tm-core", "spin": True, "symmetry": False}, marks=slow)]
)
def test_the_stress_of_a_meta_gga_is_the_energys_derivative(more):
    atoms, strain = bulk("Si"), np.array([[1.0, 0.3, 0], [0.3, -0.4, 0.2], [0, 0.2, 0.7]])
    atoms.calc = ksfem.KSFEM(xc="r2scan", kpts=(3, 1, 1), cell_size=3.7, **KEPT | more)
    slope, cell, energies = np.sum(atoms.get_stress(voigt=False) * strain), atoms.cell.copy(), []
    for step in (0.004, -0.004):
        atoms.set_cell(cell @ (np.eye(3) + step * strain), scale_atoms=True)
        energies.append(atoms.get_potential_energy(force_consistent=True))
    assert slope == pytest.approx((energies[0] - energies[1]) / 0.008 / cell.volume, abs=0.1 * GPa)


def test_a_molecule_in_a_cell_errs_by_its_second_moment():
    """With the Madelung term, an orbital's exchange still lacks 4π ⟨r²⟩ / 3V."""
    boxed, options = H2.copy(), KEPT | {"cell_size": 3.0}
    boxed.cell, boxed.pbc = [6.3] * 3, True
    changes = {
        xc: ksfem.ground_state(boxed, xc=xc, kpts=(1, 1, 1), **options).energy
        - ksfem.ground_state(H2, xc=xc, **options).energy
        for xc in ("pbe", "pbe0")
    }
    expected = -0.25 * 4 * np.pi * 2.6 / (3 * (6.3 / Bohr) ** 3)
    assert changes["pbe0"] - changes["pbe"] == pytest.approx(expected, rel=0.15)


def test_r2scan_is_exact_for_hydrogen():
    result = ksfem.ground_state(Atoms("H"), pseudo="none", xc="r2scan", **KEPT)
    assert result.energy == pytest.approx(-0.5, abs=5e-4)


@pytest.mark.parametrize("xc", ["r2scan", "pbe0"])
def test_a_restart_goes_on_where_the_run_ended(xc, tmp_path):
    first = ksfem.ground_state(H2, xc=xc, output=tmp_path, **COARSE)
    loaded = ksfem.load(tmp_path)
    assert loaded.last.energy == pytest.approx(first.energy, abs=2e-5)
    again = ksfem.ground_state(H2, output=tmp_path, restart=True, quiet=True)
    assert again.iterations <= 3
    assert again.energy == pytest.approx(first.energy, abs=2e-5)


@slow
@pytest.mark.parametrize("basis", ["filtered", "optimized"])
def test_every_solver_finds_the_same_meta_gga_energy(basis):
    atoms, options = molecule("C2H6"), KEPT | {"xc": "r2scan", "spin": False}
    dense, local = (ksfem.ground_state(atoms, **options | m) for m in ({}, {"basis": basis}))
    assert local.energy == pytest.approx(dense.energy, abs=dense.problem.target / 2)


@slow
@pytest.mark.parametrize(
    ("atoms", "words"),
    [
        (BENT, "--xc r2scan"),
        (BENT, "--xc hse06 --charge 1"),
        (bulk("Si"), "--xc r2scan --kpts 2 1 1"),
    ],
)
def test_three_ranks_agree_with_one(atoms, words, mpirun, tmp_path):
    atoms.write(tmp_path / "in.extxyz")
    reports = []
    for ranks in (1, 3):
        flags = [*words.split(), "--accuracy", "draft", "--forces", "--no-adapt", "-o", ranks]
        mpirun(ranks, "-m", "ksfem", "run", "in.extxyz", *flags, cwd=tmp_path)
        reports.append(json.loads((tmp_path / str(ranks) / "result.json").read_text()))
    for key, allowed in [("energy_ha", 3e-5), ("forces_ha_per_bohr", 5e-4)]:
        assert np.array(reports[1][key]) == pytest.approx(np.array(reports[0][key]), abs=allowed)


@pytest.mark.parametrize(
    ("atoms", "options", "words"),
    [
        (bulk("Si"), {"xc": "hse06"}, "not implemented with k-points"),
        (bulk("Si"), {"xc": "pbe0", "kpts": (1, 1, 1), "stress": True}, "stress of a hybrid"),
        (H2, {"xc": "pbe0", "solver": "subspace"}, "not implemented with solver"),
        (H2, {"xc": "r2scan", "inverse_mass": lambda x: 2.0}, "another kinetic form"),
        (H2, {"pseudo": "tm:xc=r2scan"}, "radial solver has no r2scan"),
    ],
)
def test_what_is_not_built_is_refused_by_name(atoms, options, words):
    with pytest.raises(ksfem.InputError, match=words):
        ksfem.ground_state(atoms, **COARSE | options)
