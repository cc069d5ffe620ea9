"""All-electron atoms in augmentation spheres, and the choice between those and shells."""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule

import ksfem
from ksfem.atoms.radial import solve_atom
from ksfem.planning.accuracy import LEVELS

TARGET = LEVELS["normal"].all_electron_target
CO = Atoms("CO", [(0, 0, 0), (0, 0, 1.128)])
CO_ENERGY = -113.24252  # PySCF: PBE in uncontracted pc-3, less that basis' error in the atoms
OPTIONS = {"pseudo": "none", "xc": "pbe", "quiet": True}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("co")


@pytest.fixture(scope="module")
def co(folder):
    return ksfem.ground_state(CO, output=folder, **OPTIONS)


def test_a_triple_bond_has_the_energy_of_pyscf(co):
    assert all(pseudo.is_augmented for pseudo in co.problem.model.pseudos.values())
    assert co.energy == pytest.approx(CO_ENERGY, abs=TARGET)
    assert co.meets_target


def test_the_result_counts_the_cores(co, folder):
    report = json.loads((folder / "result.json").read_text())
    assert report["n_electrons"] == 14
    assert sum(co.occupations[0]) == pytest.approx(14)
    assert co.space.integrate(co.space.from_function(co.density)) == pytest.approx(14, abs=1e-4)
    assert len(co.eigenvalues[0]) == co.n_states
    assert co.eigenvalues[0][6:8] == pytest.approx([co.homo, co.lumo])
    by_number, by_name = (co.orbitals(which)[0].x.array for which in (6, "homo"))
    assert np.array_equal(by_number, by_name)
    peak = co.space.points()[:, np.abs(co.space.from_function(co.orbitals(0)[0])).argmax()]
    assert peak == pytest.approx(co.problem.positions[1], abs=0.3)  # oxygen's 1s


def test_a_folder_keeps_its_spheres(co, folder, tmp_path):
    assert ksfem.load(folder).eigenvalues == co.eigenvalues
    atom = ksfem.ground_state(CO[:1], like=folder, dry_run=True, quiet=True)
    assert atom.problem.model.core_electrons == 2  # alone, it would have shells


@pytest.mark.parametrize("solver", ["chfsi", "subspace"])
def test_an_ion_has_the_terms_and_core_levels_of_the_radial_solver(solver):
    options = OPTIONS | {"charge": 2, "spin": False, "solver": solver, "cell_size": 2.5}
    result = ksfem.ground_state(Atoms("Si"), augment=True, **options)
    exact = solve_atom("Si", "pbe", occupations={(3, 1): 0.0})
    assert result.energy == pytest.approx(exact.energy, abs=TARGET / 3)
    assert result.energies["xc"] == pytest.approx(exact.xc_energy, rel=1e-3)
    assert result.energies["kinetic"] == pytest.approx(-exact.energy, rel=3e-3)
    if solver == "chfsi":
        levels = np.repeat([orbital.energy for orbital in exact.orbitals[:4]], [1, 1, 3, 1])
        assert result.eigenvalues[0][:6] == pytest.approx(levels, abs=5e-3)


def is_augmented(atoms, **options):
    problem = ksfem.ground_state(atoms, dry_run=True, **OPTIONS | options).problem
    return problem.model.pseudos[atoms[0].symbol].is_augmented


SQUEEZED = Atoms("CO", [(0, 0, 0), (0, 0, 0.9)])
OBSTACLES = [
    (CO, {"accuracy": "fine"}, "fine"),
    (CO, {"external_potential": lambda x: 0.01 * x[2]}, "external_potential"),
    (CO, {"xc": "lda_x"}, "lda_x"),
    (SQUEEZED, {}, "0.90 angstrom apart"),
]


@pytest.mark.parametrize(("atoms", "options", "cause"), OBSTACLES, ids=[o[2] for o in OBSTACLES])
def test_shells_serve_what_spheres_cannot(atoms, options, cause):
    assert not is_augmented(atoms, **options)
    with pytest.raises(ksfem.InputError, match=cause):
        is_augmented(atoms, augment=True, **options)


def test_a_small_molecule_and_a_given_order_keep_their_shells():
    assert not is_augmented(molecule("H2O"))
    assert not is_augmented(CO, order=4)


@pytest.mark.parametrize(
    ("atoms", "options", "words"),
    [(CO, {"forces": True}, "all-electron forces"), (bulk("Si"), {}, "periodic cell")],
)
def test_forces_and_cells_are_refused_with_spheres_too(atoms, options, words):
    with pytest.raises(ksfem.InputError, match=words):
        is_augmented(atoms, augment=True, **options)


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"multiplicity": 3}, {"charge": 1}, {"solvent": "water"}])
def test_spheres_agree_with_shells(more):
    spheres, shells = (ksfem.ground_state(CO, augment=a, **OPTIONS | more) for a in (True, False))
    assert spheres.energy == pytest.approx(shells.energy, abs=TARGET)
    assert spheres.dipole == pytest.approx(shells.dipole, abs=0.01)
    for ours, theirs in zip(spheres.eigenvalues, shells.eigenvalues, strict=True):
        assert ours[:6] == pytest.approx(theirs[:6], abs=0.01)


@pytest.mark.slow
def test_three_ranks_restart_with_spheres(co, folder, mpirun, tmp_path):
    CO.write(tmp_path / "co.xyz")
    co.write(tmp_path / "co")
    mpirun(3, "-m", "ksfem", "run", "co.xyz", "--restart", cwd=tmp_path)
    report = json.loads((tmp_path / "co" / "result.json").read_text())
    assert report["energy_ha"] == pytest.approx(co.energy, abs=1e-4)
    assert report["eigenvalues_ha"][0][:7] == pytest.approx(co.eigenvalues[0][:7], abs=1e-3)
