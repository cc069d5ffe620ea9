"""Point groups, thermochemistry, ⟨S²⟩ and reaction paths."""

import json

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import molecule
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixedLine
from ase.io import read
from ase.thermochemistry import IdealGasThermo
from scipy.optimize import root

import ksfem
from ksfem.cli import main
from ksfem.workflows.band import Band, first_path
from ksfem.workflows.displacements import needed_moves, slopes
from ksfem.workflows.optimizer import IonicStep
from ksfem.workflows.point_group import operations, symmetry_number
from ksfem.workflows.thermochemistry import ideal_gas

NUMBERS = {"H2O": 2, "NH3": 3, "CH4": 12, "C6H6": 12, "CO2": 2, "CO": 1, "C2H6": 6, "CH3OH": 1}


def turned(name):
    atoms = molecule(name)
    atoms.rotate(37, (1, 2, 3))
    atoms.translate((0.4, -2, 1))
    return atoms


@pytest.mark.parametrize("name", NUMBERS)
def test_symmetry_numbers_are_the_textbooks(name):
    atoms = turned(name)
    atoms.rattle(0.002, seed=1)
    assert symmetry_number(atoms.positions, atoms.get_masses(), 0.05) == NUMBERS[name]


def test_an_isotope_lowers_the_symmetry_number():
    assert symmetry_number(molecule("CH4").positions, np.array([12, 2, 1, 1, 1]), 0.05) == 3


@pytest.mark.parametrize("make", [molecule, turned])
@pytest.mark.parametrize("name", NUMBERS)
def test_symmetry_gives_the_derivatives_of_every_displacement(name, make):
    atoms, step = make(name), 1e-3

    def response(index, sign):
        moved = atoms.copy()
        moved.positions.flat[index] += sign * step
        moved.calc = EMT()
        return np.vstack([moved.get_forces(), moved.numbers @ moved.positions]) / step

    group, count = operations(atoms.positions, atoms.numbers, 1e-3), 3 * len(atoms)
    moves = needed_moves(np.ones(count, dtype=bool), group)
    found = slopes(moves, np.array([response(*move) for move in moves]) - response(0, 0), group)
    expected = np.array([response(index, 1) - response(index, -1) for index in range(count)]) / 2
    assert found == pytest.approx(expected, abs=2e-3 * np.abs(expected).max())
    assert len(moves) < 2 * count


@pytest.mark.parametrize(
    ("name", "shape", "frequencies", "moment"),
    [("H2O", "nonlinear", [1595, 3657, 3756], 0), ("O2", "linear", [1580], 2)],
)
def test_the_ideal_gas_is_ases(name, shape, frequencies, moment):
    atoms, frequencies = turned(name), np.array(frequencies, dtype=float)
    found = ideal_gas(atoms, frequencies, -1.0, moment)
    gas = IdealGasThermo(frequencies * units.invcm, shape, -units.Hartree, atoms, 2, moment / 2)
    enthalpy, gibbs = gas.get_enthalpy(298.15, False), gas.get_gibbs_energy(298.15, 1e5, False)
    assert found["enthalpy_ha"] == pytest.approx(enthalpy / units.Hartree, abs=1e-7)
    assert found["gibbs_energy_ha"] == pytest.approx(gibbs / units.Hartree, abs=1e-7)
    assert found["entropy_j_per_mol_k"] == pytest.approx({"H2O": 188.8, "O2": 205.2}[name], abs=0.6)


@pytest.mark.parametrize(
    ("distance", "moments", "expected"),
    [(0.74, [1, -1], 0.0), (4.0, [1, -1], 1.0), (4.0, [1, 1], 2.0)],
)
def test_s_squared_of_two_hydrogen_atoms(distance, moments, expected):
    atoms = Atoms("H2", [(0, 0, 0), (0, 0, distance)], magmoms=moments)
    options = {"multiplicity": sum(moments) + 1, "spin": True, "adapt": False}
    result = ksfem.ground_state(atoms, accuracy="draft", quiet=True, **options)
    assert result.s_squared == pytest.approx(expected, abs=2e-3)


def two_isomers(positions):
    """A model of HCN and HNC, with its forces by a complex step."""
    h, c, n = (positions.ravel() + 1e-20j * np.eye(9)).reshape(9, 3, 3).transpose(1, 0, 2)
    hc, hn, cn = (np.sqrt(np.sum(d**2, axis=1)) for d in (h - c, h - n, c - n))

    def morse(r, depth, steepness, length):
        return depth * (1 - np.exp(steepness * (length - r))) ** 2

    a = morse(hc, 5.5, 1.85, 1.075) + 1.7 * (1 + (hc**2 + cn**2 - hn**2) / (2 * hc * cn))
    b = morse(hn, 5, 2.15, 1.005) + 1.15 * (1 + (hn**2 + cn**2 - hc**2) / (2 * hn * cn)) + 0.65
    energy = morse(cn, 10, 2.35, 1.165) + (a + b) / 2 - np.sqrt((a - b) ** 2 / 4 + 0.25)
    return IonicStep(positions, -1e20 * energy.imag.reshape(3, 3), *[energy[0].real] * 2, 0)


@pytest.mark.parametrize("count", [3, 4, 5, 7])
def test_a_band_between_linear_isomers_finds_the_saddle(count):
    start, end = (Atoms("HCN", [(0, 0, z), (0, 0, 0), (0, 0, 1.165)]) for z in (-1.075, 2.17))
    band, path = Band(start, count, True), first_path(start, end, count, True)
    for _ in range(50):
        path = band.after(steps := list(map(two_isomers, path)), 0.05)
        if band.largest_force < 0.05:
            break

    def planar(x):
        return two_isomers(np.array([[x[0], 0, x[1]], [0, 0, 0], [0, 0, x[2]]]))

    saddle = root(lambda x: planar(x).forces.ravel()[[0, 2, 8]], [1.0, 0.5, 1.17])
    assert saddle.success
    assert band.largest_force < 0.05
    assert max(s.energy for s in steps) == pytest.approx(planar(saddle.x).energy, abs=2e-3)


@pytest.mark.parametrize(
    ("end", "words"), [(molecule("H2O"), "same structure"), (molecule("NH2"), "same atoms")]
)
def test_ends_that_make_no_path_are_refused(end, words):
    with pytest.raises(ksfem.InputError, match=words):
        first_path(molecule("H2O"), end, 3, True)


def test_a_path_resumes_and_climbs_to_a_symmetric_saddle(tmp_path, monkeypatch):
    """An atom passes between two fixed ones."""
    monkeypatch.chdir(tmp_path)
    held = [FixAtoms([0, 2]), FixedLine([1], (0, 0, 1))]
    for name, z in (("a", 0.76), ("b", 2.0)):
        Atoms("H3", [(0, 0, 0), (0, 0, z), (0, 0, 2.8)], constraint=held).write(f"{name}.traj")
    words = ["neb", "a.traj", "b.traj", "--images", "2", "--accuracy", "draft", "--quiet"]
    assert main([*words, "--max-steps", "2"]) == 1
    assert main([*words, "--restart"]) == 0
    report, frames = (
        json.loads((tmp_path / "a/result.json").read_text()),
        read("a/path.extxyz", ":"),
    )
    top = frames[report["neb"]["highest_image"]]
    assert top.positions[1, 2] == pytest.approx(1.4, abs=0.03)
    barrier = top.get_potential_energy() - frames[0].get_potential_energy()
    assert report["barrier_ha"] * units.Hartree == pytest.approx(barrier, abs=0.01)
    assert (tmp_path / "a/ksfem.log").read_text().count("Step 2:") == 1
