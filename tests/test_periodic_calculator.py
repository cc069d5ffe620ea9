import copy
import pickle

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import PropertyNotImplementedError, PropertyNotPresent, kpts2mp
from ase.eos import EquationOfState
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from ase.spectrum.band_structure import calculate_band_structure
from ase.units import GPa, Hartree, second

import ksfem
from ksfem.workflows.kpts import grid_keywords

SMALL = {"accuracy": "draft", "order": 8, "kpts": {"size": (2, 2, 2), "gamma": True}}


def silicon(**options):
    atoms = bulk("Si")
    atoms.calc = ksfem.KSFEM(**SMALL | options)
    return atoms


def test_a_new_cell_is_solved_and_the_stress_is_the_slope():
    atoms = silicon()
    cell, stress, volume = atoms.get_cell(), atoms.get_stress(), atoms.get_volume()
    twin, energies = pickle.loads(pickle.dumps(atoms.calc)), []
    assert twin.get_eigenvalues(1) == pytest.approx(atoms.calc.get_eigenvalues(1))
    for scale in (0.995, 1.005):
        atoms.set_cell(cell * scale, scale_atoms=True)
        energies.append(atoms.get_potential_energy(force_consistent=True))
    slope = np.diff(energies)[0] / 0.01 / 3 / volume
    assert abs(slope) > GPa
    assert stress == pytest.approx([slope] * 3 + [0] * 3, abs=0.05 * GPa)
    atoms.set_cell(cell)
    assert atoms.calc.check_state(atoms) == ["cell"]
    with pytest.raises(PropertyNotImplementedError):
        atoms.calc.get_property("dipole")


def test_an_isolated_system_ignores_its_cell_and_has_no_stress():
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.75]], cell=[5, 5, 5])
    for pbc, options, changes in [(0, {}, []), (1, {"cluster": True}, []), (1, {}, ["cell"])]:
        atoms.pbc, calculator = pbc, ksfem.KSFEM(**options)
        calculator.atoms = atoms.copy()
        atoms.cell *= 1.1
        assert calculator.check_state(atoms) == changes
    with pytest.raises(PropertyNotImplementedError, match="no stress"):
        ksfem.KSFEM(cluster=True).get_stress(atoms)


def test_levels_on_the_grid_and_along_a_path():
    atoms = silicon()
    calculator = atoms.calc
    with pytest.raises(PropertyNotPresent):
        calculator.get_fermi_level()
    atoms.get_potential_energy()
    result, weights = calculator.result, calculator.get_k_point_weights()
    assert sorted(8 * weights) == pytest.approx([1, 3, 4])
    electrons = [calculator.get_occupation_numbers(k).sum() for k in range(3)]
    assert weights @ electrons == pytest.approx(8)
    gamma, x = calculator.get_eigenvalues(), calculator.get_eigenvalues(weights.argsort()[1])
    assert gamma[3] < calculator.get_fermi_level() < x[4]
    assert gamma == pytest.approx(np.array(result.eigenvalues[0]) * Hartree)
    found = calculate_band_structure(atoms, atoms.cell.bandpath("GX", npoints=3))
    assert calculator.result is result
    assert found.energies[0, [0, 2], :5] == pytest.approx(np.array([gamma, x])[:, :5], abs=0.02)
    calculator.set(kpts={"path": "LG", "npoints": 2})
    assert calculator.band_structure().path.path == "LG"
    assert calculator.get_eigenvalues(1)[:5] == pytest.approx(gamma[:5], abs=0.02)
    calculator.set(kpts={"path": "GQ"})
    with pytest.raises(ksfem.InputError, match="has the points"):
        calculator.band_structure()


def test_kpts_as_ase_takes_them():
    slab = Atoms("Al", cell=[3, 5, 20], pbc=[True, True, False])
    assert grid_keywords(2.0, slab)["kpts"] == tuple(kpts2mp(slab, 2.0)) == (5, 3, 1)
    assert grid_keywords({"density": 2.0, "even": True, "gamma": True}, slab) == {"kpts": (6, 4, 1)}
    assert grid_keywords({"size": (4, 3, 1), "even": False}, slab) == {"kpts": (5, 3, 1)}


@pytest.mark.slow
def test_a_cell_filter_finds_the_minimum_of_the_equation_of_state():
    atoms = silicon()
    assert BFGS(FrechetCellFilter(atoms), logfile=None).run(0.005, 12)
    cell, volume, points = atoms.get_cell(), atoms.get_volume(), []
    for scale in np.linspace(0.98, 1.02, 5):
        atoms.set_cell(cell * scale, scale_atoms=True)
        points.append((atoms.get_volume(), atoms.get_potential_energy(force_consistent=True)))
    fitted = EquationOfState(*np.transpose(points), "birchmurnaghan").fit()[0]
    assert fitted == pytest.approx(volume, rel=2e-3)
    atoms.set_cell(cell * 1.08, scale_atoms=True)
    with pytest.warns(ksfem.KsfemWarning, match="energy jumps"):
        atoms.get_potential_energy()


@pytest.mark.slow
def test_displaced_and_wrapped_atoms_get_the_forces_of_a_fresh_run():
    atoms = silicon()
    atoms.get_forces()
    for move in ([0.02, 0, 0], [-0.04, -0.02, -0.03]):  # each has another symmetry
        atoms.positions[0] += move
        atoms.wrap()
        forces = atoms.get_forces()
    twin = copy.deepcopy(atoms.calc)
    assert twin.get_stress(atoms) == pytest.approx(atoms.get_stress(), abs=0.02 * GPa)
    assert forces == pytest.approx(twin.get_forces(atoms), abs=5e-3)
    assert abs(forces).max() > 0.1


@pytest.mark.slow
def test_phonopy_finds_the_curvature_of_the_energy():
    phonopy = pytest.importorskip("phonopy")
    atoms, step = bulk("Si"), 0.01  # at 0.03 the gap nearly closes, which softens the mode
    fractions = atoms.get_scaled_positions()
    cell = phonopy.structure.atoms.PhonopyAtoms(
        atoms.get_chemical_symbols(), cell=atoms.cell.array, scaled_positions=fractions
    )
    phonons = phonopy.Phonopy(cell, np.diag([2, 1, 1]), primitive_matrix=np.eye(3))
    phonons.generate_displacements(step, is_plusminus=True)
    calculator, forces = ksfem.KSFEM(**SMALL), []
    for moved in phonons.supercells_with_displacements:
        shape = {"cell": moved.cell, "scaled_positions": moved.scaled_positions, "pbc": True}
        forces.append(calculator.get_forces(Atoms(moved.symbols, **shape)))
    phonons.forces = forces
    phonons.produce_force_constants()
    phonons.symmetrize_force_constants()
    phonons.run_qpoints([[0, 0, 0]])
    # This grid of k-points splits the optical level; a move along x takes their mean square.
    optical = np.sqrt(np.mean(phonons.qpoints.frequencies[0, 3:] ** 2))

    atoms.calc = ksfem.KSFEM(**SMALL | {"kpts": (4, 2, 2), "symmetry": False})
    start, energies = atoms.get_positions(), []
    for shift in (-step, 0, step):
        atoms.positions = start + np.outer([1, -1], [shift, 0, 0])
        energies.append(atoms.get_potential_energy(force_consistent=True))
    square = np.diff(energies, 2)[0] / step**2 / atoms.get_masses().sum()
    assert optical == pytest.approx(np.sqrt(square) * second / (2e12 * np.pi), rel=0.02)
