"""Periodic cells: what is kept, what is refused, and what the log says."""

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene, molecule, nanotube
from ase.collections import dcdft
from ase.constraints import FixScaled
from ase.neighborlist import neighbor_list
from ase.units import Bohr

from ksfem.errors import InputError
from ksfem.structures import bonds, check_atoms, constraints, neighbour_images, read_structure

pytestmark = [
    pytest.mark.filterwarnings("error::ksfem.errors.KsfemWarning"),
    pytest.mark.filterwarnings("ignore::FutureWarning"),
]

SKEW = np.array([[1, 0, 0], [7, 1, 0], [-40, 9, 1]])
BOX = "CRYST1    9.000   10.000   11.000  90.00 100.00  90.00 P 1           1\n"
ARGON = "HETATM    1 AR   AR  A   1       1.000   2.000   3.000  1.00  0.00          AR\n"


def skewed(atoms):
    """The same crystal, with other vectors and its atoms far outside the cell."""
    other = atoms.copy()
    other.positions += np.random.default_rng(1).integers(-5, 5, (len(atoms), 3)) @ atoms.cell
    other.cell = SKEW @ atoms.cell
    return other


def notes(atoms):
    return " ".join(check_atoms(atoms).notes)


@pytest.mark.parametrize("name", ["a.extxyz", "a.traj", "a.com"])
@pytest.mark.parametrize(
    "given", [bulk("Si"), graphene(), nanotube(3, 3)], ids=["crystal", "sheet", "wire"]
)
def test_the_cell_is_kept_axis_by_axis(tmp_path, name, given):
    ase.io.write(tmp_path / name, given)
    theirs = ase.io.read(tmp_path / name)
    for atoms in (read_structure(tmp_path / name).atoms, check_atoms(theirs).atoms):
        assert list(atoms.pbc) == list(theirs.pbc)
        assert atoms.pbc.sum() == given.pbc.sum()
        assert atoms.cell.array == pytest.approx(theirs.cell.array)
        assert atoms.positions == pytest.approx(given.positions, abs=1e-7)
    cluster = read_structure(tmp_path / name, cluster=True).atoms
    assert not cluster.pbc.any()
    assert not cluster.cell.any()


@pytest.mark.parametrize("pbc", [(1, 1, 1), (1, 0, 1), (0, 1, 0)])
def test_neighbours_are_those_of_ase(pbc):
    random = np.random.default_rng(2)
    cell = np.array([[1, 0, 0], [3, 1, 0], [-2, 2, 1]]) @ (2.5 * np.eye(3) + random.random((3, 3)))
    atoms = Atoms("C5", 6 * random.normal(size=(5, 3)), cell=cell, pbc=pbc)
    first, distances = neighbor_list("id", atoms, 6.0)
    for atom, ours in enumerate(bonds.neighbours(atoms, 6.0).distances):
        theirs = np.sort(distances[first == atom])[: bonds.MOST_BONDS]
        assert ours[np.isfinite(ours)] == pytest.approx(theirs, abs=1e-5)


def test_the_images_grow_with_the_surface_alone():
    crystal = skewed(bulk("Al", cubic=True).repeat(12))
    assert len(neighbour_images.images(crystal, 3.0)[0]) < 1.6 * len(crystal)


def test_the_crystals_of_the_elements_pass_in_silence():
    for atoms in dcdft:
        assert check_atoms(atoms).atoms.positions == pytest.approx(atoms.positions)


@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        (Atoms("Al2", [[0, 0, 0], [4, 4, 0]], cell=[4] * 3, pbc=True), "coincide through a face"),
        (skewed(bulk("Si") + bulk("Si")[1:]), "coincide through a face.*atom 2.*image of atom 3"),
        (Atoms("Al2", [[1, 1, 1], [1, 1, 1.1]], cell=[4] * 3, pbc=True), "atoms overlap"),
        (Atoms("H", cell=[[3, 0, 0], [3, 0.2, 0], [0, 0, 3]], pbc=True), "small.*own image"),
        (Atoms("H", cell=[3, 0, 3], pbc=True), "along b, where the cell has a zero vector"),
        (Atoms("H", cell=[[3, 0, 0], [0, 3, 0], [3, 3, 0]], pbc=True), "linearly dependent"),
        (Atoms("H", cell=[3, np.nan, 3], pbc=True), "not finite"),
        (Atoms("H", cell=[3, 1e30, 3], pbc=True), "longer than"),
    ],
    ids=range(8),
)
def test_refusals(atoms, message):
    with pytest.raises(InputError, match=message):
        check_atoms(atoms)


def test_an_open_axis_has_no_wall_and_a_cluster_needs_no_sound_cell():
    pair = Atoms("Al2", [[0, 0, 0], [0, 0, 2.7]], cell=[2.7] * 3, pbc=[1, 1, 0])
    assert "non-periodic along c" in notes(pair)
    for cell in ([0, 0, 0], [0.1] * 3, [[3, 0, 0], [0, 3, 0], [3, 3, 0]]):
        water = molecule("H2O", cell=cell, pbc=True)
        assert check_atoms(water, cluster=True).atoms.positions == pytest.approx(water.positions)


@pytest.mark.parametrize("name", ["a.cif", "a.extxyz", "a.traj", None])
def test_partial_occupancies_are_refused(tmp_path, name):
    alloy = bulk("Cu")
    alloy.info["occupancy"] = {"0": {"Cu": 0.75, "Au": 0.25}}
    alloy.set_array("spacegroup_kinds", np.array([0]))
    if name:
        ase.io.write(tmp_path / name, alloy)
    with pytest.raises(InputError, match=r"partial occupancies.*0\.[27]5"):
        read_structure(tmp_path / name) if name else check_atoms(alloy)
    cut = read_structure(tmp_path / name, cluster=True) if name else check_atoms(alloy, True)
    assert "partly occupied" in cut.unsupported[0]


def test_the_log_names_the_axes():
    assert notes(bulk("Al", a=4.0, cubic=True)) == (
        "Periodic along a, b and c, with a = 4.0000, b = 4.0000, c = 4.0000 angstrom."
    )


@pytest.mark.parametrize("given", [bulk("Al"), bulk("Si"), bulk("Mg")], ids=["Al", "Si", "Mg"])
def test_the_length_unit_applies_to_the_cell(tmp_path, given):
    in_bohr = given.copy()
    in_bohr.set_cell(given.cell / Bohr, scale_atoms=True)
    ase.io.write(tmp_path / "a.xyz", in_bohr)
    atoms = read_structure(tmp_path / "a.xyz", length_unit="bohr").atoms
    assert atoms.cell.array == pytest.approx(given.cell.array)
    assert atoms.positions == pytest.approx(given.positions)
    with pytest.raises(InputError, match="bohr read as angstrom"):
        read_structure(tmp_path / "a.xyz")


def test_constraints_and_moments_survive(tmp_path):
    given = bulk("Si")
    given.set_constraint(FixScaled([1], [True, False, True]))
    ase.io.write(tmp_path / "POSCAR", given)
    atoms = read_structure(tmp_path / "POSCAR").atoms
    atoms.set_initial_magnetic_moments([1, -1])
    atoms.info = constraints.recorded(atoms)
    ase.io.write(tmp_path / "a.xyz", atoms)
    again = read_structure(tmp_path / "a.xyz").atoms
    again.set_positions(again.positions + 0.01 * again.cell.array.sum(axis=0))
    moved = again.get_scaled_positions(wrap=False) - given.get_scaled_positions()
    assert moved == pytest.approx(np.array([[0.01] * 3, [0, 0.01, 0]]), abs=1e-7)
    assert list(again.get_initial_magnetic_moments()) == [1, -1]


def test_the_cell_of_a_pdb_file(read):
    atoms = read(f"{BOX}{ARGON}END\n", "a.pdb").atoms
    assert atoms.pbc.all()
    assert atoms.cell.cellpar() == pytest.approx([9, 10, 11, 90, 100, 90])
    assert read(f"{BOX}{ARGON.replace('1.00  0', '0.00  0')}END\n", "a.pdb").atoms.pbc.all()
    with pytest.raises(InputError, match="partial occupancies"):
        read(f"{BOX}{ARGON.replace('1.00  0', '0.50  0')}END\n", "a.pdb")


def test_a_small_cell_of_carbon_lacks_no_hydrogens(tmp_path):
    ase.io.write(tmp_path / "a.pdb", bulk("C"))
    assert len(read_structure(tmp_path / "a.pdb").atoms) == 2
