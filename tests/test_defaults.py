"""What a run with no options chooses by itself: spin, occupations, k-points and band edges."""

import json
import pickle

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc100, graphene, molecule
from ase.io import write
from ase.units import Bohr, Hartree

import ksfem
from ksfem.cli import main
from ksfem.crystal.cell import Cell
from ksfem.crystal.madelung import madelung_energy
from ksfem.examples import aluminum_cluster
from ksfem.properties.kpoint_error import beyond_grid
from ksfem.settings import ScfTuning, Settings

MEV = 1e-3 / Hartree


def run(atoms, **options):
    return ksfem.ground_state(atoms, **{"accuracy": "draft", "quiet": True} | options)


def plain(name):
    """ASE's molecules come with their moments."""
    atoms = molecule(name)
    return Atoms(atoms.numbers, atoms.positions)


def dimer(distance, **more):
    return Atoms("H2", [(0, 0, 0), (0, 0, distance)], **more)


def trials(result):
    return sum("trying that" in line for line in result.log)


def test_the_bond_of_nitrogen_has_the_all_electron_energy():
    """273 kcal/mol in the LDA, from PySCF. With no spin in the atom it would be 398."""
    atom, pair = run(Atoms("N"), accuracy="normal"), run(plain("N2"), accuracy="normal")
    assert atom.magnetization == pytest.approx(3, abs=1e-3)
    assert (pair.magnetization, trials(pair)) == (None, 0)
    assert (2 * atom.energy - pair.energy) * 627.509 == pytest.approx(273, abs=6)


def test_oxygen_is_a_triplet_unless_spin_is_ruled_out():
    chosen = run(plain("O2"))
    with pytest.warns(ksfem.KsfemWarning, match="fractional"):
        restricted = run(plain("O2"), spin=False)
    assert chosen.magnetization == pytest.approx(2, abs=1e-3)
    assert chosen.energy == pytest.approx(run(plain("O2"), multiplicity=3).energy, abs=1e-4)
    assert restricted.magnetization is None
    assert (restricted.free_energy - chosen.free_energy) * Hartree > 0.7


def test_a_stretched_bond_takes_opposed_moments():
    chosen = run(dimer(2.6))
    opposed, triplet = run(dimer(2.6, magmoms=[1, -1])), run(dimer(2.6), multiplicity=3)
    assert chosen.energy == pytest.approx(opposed.energy, abs=1e-4)
    assert chosen.energy < triplet.energy - 2e-3


def test_the_calculator_turns_spin_on_when_a_bond_breaks():
    atoms = dimer(1.3, calculator=ksfem.KSFEM(accuracy="draft"))
    atoms.get_potential_energy()
    assert not atoms.calc.get_spin_polarized()
    for distance in (2.4, 2.5):
        atoms.positions[1, 2] = distance
        found = atoms.get_potential_energy()
    assert atoms.calc.get_spin_polarized()
    assert found == pytest.approx(run(dimer(2.5, magmoms=[1, -1])).energy * Hartree, abs=0.05)


@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        (bulk("Al"), {}),
        (bulk("Na"), {}),
        (bulk("Si"), {"kpts": (3, 3, 3)}),
        (plain("C2H4"), {"solver": "subspace"}),
    ],
    ids=["Al", "Na", "Si", "ethene"],
)
def test_a_simple_metal_or_a_closed_shell_pays_for_no_trial(atoms, options):
    result = run(atoms, **options)
    assert (result.magnetization, trials(result)) == (None, 0)


def test_a_radical_in_a_periodic_box_has_spin():
    result = run(Atoms("H", cell=[6.0] * 3, pbc=True))
    assert result.magnetization == pytest.approx(1, abs=1e-3)


@pytest.mark.realdata
@pytest.mark.slow
def test_iron_is_a_ferromagnet(data_dir):
    iron = Atoms("Fe", cell=bulk("Fe", a=2.83).cell, pbc=True)
    result = run(iron, pseudo=data_dir / "pseudo" / "dojo_pbe", kpts=(6, 6, 6))
    assert result.magnetization == pytest.approx(2.2, abs=0.15)


def test_an_open_shell_gets_integer_occupations_unless_a_temperature_is_given():
    chosen = run(Atoms("B"))
    assert np.allclose(chosen.occupations, np.round(chosen.occupations), atol=1e-3)
    assert chosen.energy == pytest.approx(run(Atoms("B"), temperature=10).energy, abs=5e-4)
    with pytest.warns(ksfem.KsfemWarning, match="fractional"):
        smeared = run(Atoms("B"), temperature=500, pseudo="tm-core")
    assert smeared.occupations[0][1] == pytest.approx(1 / 3, abs=0.15)


def test_what_a_run_has_chosen_survives_a_restart_but_is_not_passed_on(tmp_path):
    carbon = tmp_path / "carbon"
    first = run(Atoms("C"), output=carbon)
    again = ksfem.ground_state(Atoms("C"), output=carbon, restart=True, quiet=True)
    assert (again.iterations <= 3, trials(again)) == (True, 0)
    assert again.energy == pytest.approx(first.energy, abs=1e-4)
    assert ksfem.load(carbon).magnetization == pytest.approx(2, abs=1e-3)
    closed = run(Atoms("C"), like=carbon, charge=2, dry_run=True).problem
    assert (closed.model.spin, closed.options.kelvin) == (False, 500)


def test_graphene_has_no_gap_on_a_grid_that_misses_k():
    sheet = graphene(vacuum=None)
    assert run(sheet, kpts=(4, 4, 1)).gap is None


def test_the_gap_of_silicon_lies_between_the_grid_s_points():
    result = run(bulk("Si"), kpts=(3, 3, 3))
    line = np.outer(np.linspace(0.36, 0.5, 15), [1, 0, 1])
    conduction = result.bands_at(line)[0, :, 4]
    assert result.lumo == pytest.approx(conduction.min(), abs=5e-4)
    assert result.lumo < conduction[-1] - 2e-3
    assert result.homo == pytest.approx(result.bands[0, 0, 3], abs=5e-4)
    assert result.gap_is_direct is False
    assert sorted(np.abs(result.edge_kpoints[1])) == pytest.approx([0, 0.42, 0.42], abs=0.02)
    assert any("indirect, from Gamma" in line for line in result.log)


def test_the_gap_of_a_boron_nitride_sheet_starts_at_k():
    result = run(graphene("BN", a=2.5, vacuum=None), kpts=(4, 4, 1))
    at_k = result.bands_at([[1 / 3, 1 / 3, 0]])[0, 0]
    assert result.homo == pytest.approx(at_k[3], abs=5e-4)
    assert any(" K (" in line for line in result.log if "band edges" in line)


@pytest.mark.parametrize("count", [12, 13, 30])
def test_the_error_of_a_grid_is_estimated_for_a_half_filled_band(count):
    """ε = -cos k has the band energy -1/π."""
    values = np.minimum(-np.cos(2 * np.pi * np.arange(count) / count), 0)
    error = beyond_grid(values[:, None, None], np.eye(3), has_gap=False)
    assert abs(values.mean() + 1 / np.pi) / 2.5 < error < 12 / count**2 / np.pi


def test_a_default_grid_grows_until_it_is_within_the_target():
    hydrogen = Atoms("H", cell=[1.55] * 3, pbc=True)
    result = run(hydrogen, accuracy="normal")
    dense = run(hydrogen, accuracy="normal", kpts=(36, 36, 36), spin=False)
    shares = result.as_dict()["settings"]["error_shares"]
    assert sum(shares.values()) == pytest.approx(1)
    assert result.kpoint_error < shares["kpoints"] * 5 * MEV
    assert result.free_energy == pytest.approx(dense.free_energy, abs=2.5 * MEV)
    assert result.magnetization is None


@pytest.mark.parametrize("vectors", [[3.0, 3.0, 3.0], [2.6, 3.1, 4.4]])
def test_the_default_grid_does_not_depend_on_the_choice_of_vectors(vectors):
    def points(cell):
        problem = run(Atoms("Al", cell=cell, pbc=True), dry_run=True, symmetry=False).problem
        return problem.model.kpoints.whole_grid()[0] @ np.linalg.inv(cell).T * vectors

    skewed = np.array([[1, 0, 0], [7, 1, 0], [-5, 3, 1]]) @ np.diag(vectors)
    found, wanted = (np.round(points(c), 6) % 1 for c in (skewed, np.diag(vectors)))
    assert len(found) == len(wanted)
    assert {*map(tuple, found.round(4) % 1)} == {*map(tuple, wanted.round(4) % 1)}


def test_the_shares_of_a_metal_s_target_add_up():
    cluster = aluminum_cluster(2)
    problem = run(cluster, basis="optimized", dry_run=True).problem
    assert 0.2 < problem.method.optimized.tolerances[1] / problem.target <= 0.4


def test_the_subspace_solver_refuses_a_cell_that_needs_kpoints():
    with pytest.raises(ksfem.InputError, match=r"kpts=\(1, 1, 1\) accepts"):
        run(bulk("Si"), solver="subspace", dry_run=True)
    assert run(bulk("Si"), solver="subspace", kpts=(1, 1, 1), dry_run=True).solver == "subspace"


def test_a_slab_in_a_wide_box_is_the_lone_slab():
    slab = fcc100("Al", (1, 1, 2), vacuum=4.0)
    slab += Atoms("H", [slab.positions[-1] + [0, 0, 1.6]])
    boxed = slab.copy()
    boxed.pbc = True
    boxed.translate([0, 0, 6.5])
    boxed.wrap()
    lone, found = run(slab, kpts=(3, 3, 1)), run(boxed, kpts=(3, 3, 2))
    assert found.energy == pytest.approx(lone.energy, abs=1e-4)
    assert found.work_functions == pytest.approx(lone.work_functions, abs=1e-3)
    assert run(boxed, pbc="TTT", dry_run=True).problem.atoms.pbc.all()


def test_a_flat_molecule_in_a_box_is_no_slab():
    water = molecule("H2O", cell=[6, 6, 6], pbc=True)
    assert run(water, kpts=(1, 1, 1), dry_run=True).problem.atoms.pbc.all()


def test_madelung_s_constants():
    cubic, fcc = np.eye(3), (1 - np.eye(3)) / 2
    for vectors, constant in [(cubic, 2.837297), (fcc, 4.584862)]:
        energy = madelung_energy(Cell(7 * vectors, np.ones(3, dtype=bool)))
        assert energy == pytest.approx(-constant / 14, abs=1e-6)


def test_the_image_energy_of_an_ion_in_a_box_is_stated():
    options = {"charge": 1, "accuracy": "normal", "spin": False}
    ion = Atoms("H3", [(0, 0, 0), (0.9, 0, 0), (0.45, 0.78, 0)])
    lone = run(ion, **options)
    ion.cell, ion.pbc = [8.0] * 3, True
    boxed = run(ion, **options).as_dict()
    assert boxed["image_energy_ha"] == pytest.approx(-2.837297 / 2 / (8 / Bohr))
    assert boxed["energy_ha"] - boxed["image_energy_ha"] == pytest.approx(lone.energy, abs=4e-3)


def test_an_unconverged_run_raises_unless_its_length_was_set():
    with pytest.raises(ksfem.ConvergenceError, match="has not converged") as raised:
        run(dimer(0.75), settings=Settings(scf=ScfTuning(iterations=2)))
    result = raised.value.result
    assert not result.converged
    assert {mesh["iterations"] for mesh in result.mesh_history} == {2}  # the limit is each mesh's
    assert result.iterations == 2 * len(result.mesh_history)
    assert pickle.loads(pickle.dumps(raised.value)).args == raised.value.args
    with pytest.warns(ksfem.KsfemWarning, match="has not converged"):
        assert not run(dimer(0.75), max_iterations=2).converged


def test_a_useless_mesh_of_the_user_s_is_not_reported_as_converged(tmp_path, capsys):
    write(tmp_path / "h2.xyz", dimer(0.75))
    common = [str(tmp_path / "h2.xyz"), "--order", "3"]
    assert main(["mesh", *common, "--cell-size", "3", "-o", str(tmp_path / "coarse.msh")]) == 0
    assert main(["run", *common, "--mesh", str(tmp_path / "coarse.msh"), "-o", str(tmp_path)]) == 1
    report = json.loads((tmp_path / "result.json").read_text())
    assert not report["converged"]
    assert "times the target" in report["advice"]
    assert "Accuracy normal" not in capsys.readouterr().out


def test_the_report_has_the_calculator_s_energy_and_marks_upper_bounds():
    atoms = bulk("Al")
    atoms.calc = ksfem.KSFEM(accuracy="draft", kpts=(3, 3, 3), temperature=3000)
    energy, report = atoms.get_potential_energy(), atoms.calc.result.as_dict()
    assert report["extrapolated_energy_ha"] * Hartree == pytest.approx(energy)
    assert report["free_energy_ha"] < report["extrapolated_energy_ha"] < report["energy_ha"]
    assert run(dimer(0.75)).upper_bounds_from == [2]


@pytest.mark.parametrize(("name", "hint"), [("degauss", "width"), ("zzz", "--help")])
def test_another_code_s_keyword_gets_a_true_hint(name, hint):
    with pytest.raises(ksfem.InputError, match=hint):
        ksfem.KSFEM(**{name: 0.1})
