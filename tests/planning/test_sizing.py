"""Mesh sizes, against the radial solver's atoms, finer meshes and the walls asked for."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.units import Bohr
from scipy.spatial.transform import Rotation

import ksfem
from ksfem.atoms.library import load
from ksfem.atoms.pseudoatom import total_energy
from ksfem.atoms.xc import functional
from ksfem.errors import InputError, KsfemWarning
from ksfem.mesh.axis_error import AxisError
from ksfem.mesh.files import write_mesh
from ksfem.mesh.graded import box_mesh
from ksfem.planning.accuracy import LEVELS, MEV
from ksfem.planning.hardness import ripple
from ksfem.planning.sizing import build, plan
from ksfem.terms.rounding import rounded


@cache
def pseudos(*symbols, source="tm"):
    return load(symbols, [source], None)[0]


@cache
def carbon_error():
    found, xc = load(["C"], ["tm"], None)
    return AxisError(found["C"], xc)


@pytest.mark.parametrize("accuracy", LEVELS)
@pytest.mark.parametrize(("symbol", "source"), [("Ne", "tm"), ("Ar", "gth"), ("He", "none")])
def test_an_atom_has_the_radial_solvers_energy(symbol, source, accuracy):
    result = ksfem.ground_state(Atoms(symbol), pseudo=source, accuracy=accuracy)
    level = LEVELS[accuracy]
    promise = level.all_electron_target if source == "none" else level.pseudo_target
    exact = total_energy(pseudos(symbol, source=source)[symbol], "lda")
    assert result.energy == pytest.approx(exact, abs=promise)


COARSE_PLANES = np.array([-7, -2.1, -0.7, 0.7, 2.1, 7])


def neon_errors(folder, planes, places, order=7):
    """What the correction leaves and what it removes, for an atom moved within one mesh."""
    found, xc = load(["Ne"], ["tm"], None)
    write_mesh(box_mesh(planes), folder / "box.msh")
    model, exact = AxisError(found["Ne"], xc), total_energy(found["Ne"], "lda")
    left, removed = [], []
    for place in places:
        atom = Atoms("Ne", [np.multiply(place, Bohr)])
        options = {"mesh": folder / "box.msh", "order": order, "pseudo": "tm", "accuracy": "draft"}
        left.append(ksfem.ground_state(atom, **options, forces=True).energy - exact)
        removed.append(sum(model(p, order, x) for p, x in zip(planes, place, strict=True)))
    return np.array(left), np.array(removed)


def test_the_correction_cancels_the_egg_box_along_one_axis(tmp_path):
    fine = np.array([-7, -2.1, -0.8, 0, 0.8, 2.1, 7])
    places = [(x, 0, 0) for x in (0, 0.25, 0.7)]
    left, removed = neon_errors(tmp_path, [COARSE_PLANES, fine, fine], places)
    assert np.ptp(removed) > 30 * MEV
    assert np.abs(left).max() < 0.15 * np.ptp(removed)


def test_the_correction_cancels_most_of_the_error_on_a_coarse_mesh(tmp_path):
    """What each axis leaves adds up, while its ripples may cancel: so no spread is the measure."""
    left, removed = neon_errors(tmp_path, [COARSE_PLANES] * 3, [(0, 0, 0), (0.1, -0.45, 0.7)])
    assert np.all(np.abs(left) < np.abs(left + removed) / 5)


@pytest.mark.slow
def test_the_correction_cancels_most_of_the_error_in_a_periodic_cell():
    def energies(place, size):
        atoms = Atoms("Ne", [place], cell=[3.2, 3.3, 3.4], pbc=True)
        options = {"kpts": (1, 1, 1), "pseudo": "tm", "spin": False, "order": 8, "quiet": True}
        result = ksfem.ground_state(atoms, cell_size=size, **options)
        return result.free_energy, result.energies["egg_box"]

    converged = energies((0, 0, 0), 1.3)[0]
    for place in (0, 0, 0), (0.8, 3.1, -0.7):
        energy, correction = energies(place, 3.3)
        assert abs(energy - converged) < abs(energy - correction - converged) / 3


def test_the_model_sees_no_error_on_fine_cells():
    assert abs(carbon_error()(np.arange(-4, 4, 0.5), 8, 0.13)) < 0.01 * MEV


def steepest_beside_nodes(pseudo):
    """The correction's largest force within 0.004 bohr of a cell's centre, where it is zero."""
    error, x = AxisError(pseudo, functional(pseudo.functional)), np.linspace(0, 0.004, 17)
    errors = [error(1.2 * np.arange(-3.5, 4), 8, place) for place in x]
    return np.abs(np.diff(errors) / np.diff(x)).max()


def test_a_flaw_of_the_tables_at_the_nucleus_puts_no_spike_in_the_forces():
    oxygen = pseudos("O")["O"]
    flaw = np.exp(-oxygen.r / 0.003)
    flawed = tuple(replace(o, values=o.values + 1e-4 * flaw) for o in oxygen.orbitals)
    assert steepest_beside_nodes(replace(oxygen, orbitals=flawed)) < 1e-4


@pytest.mark.realdata
@pytest.mark.parametrize(
    ("symbol", "table"), [("Cu", "dojo_lda"), ("Fe", "dojo_pbe"), ("O", "sg15")]
)
def test_published_tables_put_no_spike_in_the_forces(data_dir, symbol, table):
    pseudo = pseudos(symbol, source=str(data_dir / "pseudo" / table))[symbol]
    assert steepest_beside_nodes(rounded(pseudo)) < 3e-4


def test_the_ripples_force_is_the_slope_of_its_energy():
    error, planes = carbon_error(), 2.2 * np.arange(-4, 5)
    places = np.random.default_rng(0).uniform(0, 2.2, 100)
    slopes = [(error(planes, 8, x + 1e-4) - error(planes, 8, x - 1e-4)) / 2e-4 for x in places]
    assert ripple(error, 8, 2.2).force == pytest.approx(np.sqrt(np.mean(np.square(slopes))), 0.25)


def test_cells_shrink_with_accuracy_hardness_forces_and_lower_order():
    def size(symbol, accuracy="normal", **options):
        return plan(pseudos(symbol), accuracy, **options).cell_size

    assert size("C", "draft") > size("C") > size("C", "fine")
    assert size("Al") > size("C") > size("O")
    assert size("C") > size("C", forces=True)
    assert size("C") / 8 > size("C", order=5) / 5


def test_hardness_comes_from_the_tables_and_not_the_name():
    renamed = {"Al": replace(pseudos("O")["O"], symbol="Al")}
    assert plan(renamed, "normal").cell_size == plan(pseudos("O"), "normal").cell_size


def test_soft_atoms_make_up_for_hard_ones():
    both = pseudos("H", "O")
    assert plan(both, "normal", symbols=["O", "H", "H"]).cell_size > plan(both, "normal").cell_size


def test_diffuse_atoms_and_anions_get_more_vacuum():
    neutral = plan(pseudos("O"), "normal").vacuum
    assert plan(pseudos("Na"), "normal").vacuum > neutral
    assert plan(pseudos("O"), "normal", charge=-1).vacuum > neutral


@pytest.mark.parametrize("source", ["tm", "none"])
@pytest.mark.parametrize("vacuum", [7.0, 25.0])
def test_the_walls_stand_where_the_user_asks(source, vacuum):
    atoms = molecule("H2O")
    chosen = plan(pseudos("H", "O", source=source), "normal", order=5, cell_size=2, vacuum=vacuum)
    positions = atoms.positions / Bohr
    points = build(chosen, atoms.get_chemical_symbols(), positions)
    points = (points if source == "none" else points.mesh()).points
    assert (chosen.order, chosen.cell_size) == (5, 2)
    assert points.max(axis=0) - positions.max(axis=0) == pytest.approx([vacuum] * 3)
    assert positions.min(axis=0) - points.min(axis=0) == pytest.approx([vacuum] * 3)


def test_too_little_vacuum_is_reported():
    with pytest.warns(KsfemWarning, match="vacuum"):
        plan(pseudos("C"), "normal", vacuum=5)
    with pytest.raises(InputError, match="vacuum"):
        plan(pseudos("C"), "normal", vacuum=1)


@pytest.mark.parametrize("name", ["CH3CH2OH", "C6H6"])
def test_all_electron_molecules_stay_small_in_a_general_orientation(name):
    atoms = molecule(name)
    symbols = atoms.get_chemical_symbols()
    chosen = plan(pseudos(*sorted(set(symbols)), source="none"), "normal")
    mesh = build(chosen, symbols, Rotation.random(random_state=1).apply(atoms.positions / Bohr))
    assert len(mesh.cells) * chosen.order**3 < 1.5e6


def test_heavy_atoms_with_heavy_neighbours_get_a_higher_order():
    """At order 5, bent shells put Si5 about 5 mHa/atom too high, and silane only 0.25."""
    both = pseudos("H", "Si", source="none")
    assert plan(both, "normal", symbols=["Si", *"HHHH"]).order == 5
    assert plan(both, "normal", symbols=["Si"] * 5).order == 6
    assert plan(both, "normal").order == 6
