"""Smearing functions, shifted grids and empty bands in whole runs."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.dft.kpoints import monkhorst_pack
from ase.units import Bohr, Hartree
from slepc4py import SLEPc

import ksfem
from ksfem.eigensolvers import lobpcg
from ksfem.eigensolvers.eigenvalues import Eigenvalues, fermi_level
from ksfem.smearing import SMEARINGS

QUICK = {"pseudo": "tm", "accuracy": "draft", "spin": False, "adapt": False, "quiet": True}


@pytest.mark.parametrize("shape", SMEARINGS.values(), ids=SMEARINGS)
def test_the_entropy_belongs_to_the_occupations(shape):
    x, step = np.linspace(-4, 4, 17), 1e-5
    slopes = [(each(x + step) - each(x - step)) for each in (shape.entropy, shape.occupation)]
    assert slopes[0] == pytest.approx(x * slopes[1], abs=1e-12)
    assert shape.occupation(np.array([-40.0, 40.0])) == pytest.approx([1, 0])


@pytest.mark.parametrize("shape", SMEARINGS.values(), ids=SMEARINGS)
def test_the_extrapolation_takes_off_the_leading_power(shape):
    energies = np.linspace(0, 2, 20001)
    spectrum = Eigenvalues(energies, np.exp(3 * energies) * 1e-4, 0.0, 2.0)
    states, exact = (np.exp(3) - 1) / 3, 2 * np.exp(3) / 9 + 1 / 9
    fermi = fermi_level([spectrum], states, 0.03, shape)
    energy = spectrum.band_energy(fermi)
    free = energy - fermi.smearing * spectrum.entropy(fermi)
    assert spectrum.count(fermi) == pytest.approx(states)
    assert abs(shape.extrapolated(energy, free) - exact) < 0.2 * abs(energy - exact) + 1e-4


@pytest.mark.parametrize("name", ["cold", "mp"])
def test_an_insulators_fermi_level_stays_in_the_middle_of_its_gap(name):
    spectrum = Eigenvalues.of(np.array([-1.0, -0.5, -0.5, -0.2, 0.3]))
    assert fermi_level([spectrum], 3, 0.005, SMEARINGS[name]).level == pytest.approx(
        -0.35, abs=0.01
    )


@pytest.mark.parametrize("name", ["cold", "mp"])
def test_forces_are_the_gradient_of_the_free_energy(name):
    atoms = Atoms("Al2", [(0, 0, 0), (0.2, 0.1, 2.2)], cell=[2.8, 2.8, 4.9], pbc=True)
    atoms.calc = ksfem.KSFEM(kpts=(2, 2, 1), smearing=name, width=1.0, **QUICK)
    force, energies = atoms.get_forces()[1, 2], []
    for shift in (0.02, -0.04):
        atoms.positions[1, 2] += shift
        energies.append(atoms.get_potential_energy(force_consistent=True))
    assert force == pytest.approx((energies[1] - energies[0]) / 0.04, abs=2e-4 * Hartree / Bohr)


def test_the_calculator_takes_ases_grid_smearing_and_bands(tmp_path):
    atoms = bulk("Al")
    given = {"kpts": (4, 4, 4), "smearing": ("Gaussian", 0.5), "nbands": 10}
    atoms.calc = calc = ksfem.KSFEM(output=tmp_path, forces=False, **given, **QUICK)
    energy = atoms.get_potential_energy()
    assert calc.get_bz_k_points() == pytest.approx(monkhorst_pack((4, 4, 4)))
    assert calc.get_number_of_bands() == 10
    same = {"kpts": (4, 4, 4), "kshift": True, "smearing": "gauss", "width": 0.5}
    whole = ksfem.ground_state(atoms, symmetry=False, **same, **QUICK)
    assert energy == pytest.approx(whole.extrapolated_energy * Hartree, abs=1e-3)
    again = ksfem.ground_state(bulk("Al"), output=tmp_path, restart=True, quiet=True)
    assert again.free_energy == pytest.approx(whole.free_energy, abs=1e-4)
    assert ksfem.load(tmp_path).problem.model.smearing == whole.problem.model.smearing


def test_empty_states_are_those_of_the_hamiltonian():
    result = ksfem.ground_state(molecule("H2"), empty_bands=17, order=4, cell_size=2.5, **QUICK)
    solver = SLEPc.EPS().create(result.space.comm)
    solver.setOperators(result.hamiltonian())
    solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    solver.setDimensions(24)
    solver.solve()
    exact = [solver.getEigenvalue(n).real for n in range(18)]
    assert result.upper_bounds_from == [18]
    assert result.eigenvalues[0][:18] == pytest.approx(exact, abs=1e-4)


def test_lobpcg_in_blocks_finds_the_same_bands(monkeypatch):
    options = QUICK | {"pseudo": "paw", "kpts": (1, 1, 2)}
    result, point = ksfem.ground_state(bulk("Si"), **options), [[0.1, 0.2, 0.3]]
    whole = result.bands_at(point, 16)
    monkeypatch.setattr(lobpcg, "BLOCK", 8)
    assert result.bands_at(point, 16) == pytest.approx(whole, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"smearing": "cold", "temperature": 300}, "leave it out"),
        ({"width": 0.1, "temperature": 300}, "leave it out"),
        ({"width": 300}, "in eV"),
        ({"smearing": "mp", "solver": "subspace"}, "not implemented with"),
        ({"empty_bands": 3, "solver": "subspace"}, "not implemented with"),
        ({"kshift": True}, "periodic cell"),
    ],
)
def test_what_cannot_be_done_is_refused(options, words):
    with pytest.raises(ksfem.InputError, match=words):
        ksfem.ground_state(molecule("H2"), dry_run=True, **options)
