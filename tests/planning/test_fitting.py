"""Meshes that follow the atoms: when they are chosen, and that they change no answer."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule

import ksfem
from ksfem.cli import main
from ksfem.errors import InputError
from ksfem.examples import alkane_chain, aluminum_cluster
from ksfem.planning.accuracy import MEV

QUICK = {"accuracy": "draft", "quiet": True}
SAME_SIZE = QUICK | {"forces": True, "cell_size": 2.4}


def planned(atoms, **options):
    return ksfem.ground_state(atoms, dry_run=True, quiet=True, **options).problem


def hydrogens(*shifts):
    return Atoms(["H"] * 2 * len(shifts), np.vstack([molecule("H2").positions + s for s in shifts]))


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder, atoms = tmp_path_factory.mktemp("pair"), hydrogens((0, 0, 0), (9, 7, 0))
    atoms.write(folder / "pair.xyz", format="xyz")
    return folder, atoms, ksfem.ground_state(atoms, output=folder / "run", **SAME_SIZE)


@pytest.mark.parametrize("atoms", [molecule("C6H6"), alkane_chain(12), aluminum_cluster(2)])
def test_compact_and_straight_systems_keep_the_block(atoms):
    assert planned(atoms).spec.shape == "block"


def test_a_ring_costs_less_than_twice_the_straight_chain():
    chain = alkane_chain(100)
    x, y, z = (chain.positions - chain.positions.mean(axis=0)).T
    radius, ring = (np.ptp(x) + 3) / (2 * np.pi), chain.copy()
    ring.positions = np.c_[(radius + z) * np.cos(x / radius), (radius + z) * np.sin(x / radius), y]
    straight, bent = planned(chain).estimate, planned(ring).estimate
    assert bent.n_dofs < 2 * straight.n_dofs < planned(ring, mesh_shape="block").estimate.n_dofs
    assert bent.memory_mb < 2 * straight.memory_mb


def test_one_hard_atom_does_not_refine_a_whole_metal():
    atoms = aluminum_cluster(2)
    atoms += Atoms("O", [atoms.positions.max(axis=0) + 1])
    fitted, block = (planned(atoms, forces=True, mesh_shape=s) for s in ("auto", "block"))
    assert fitted.plan.sizes["O"] <= block.plan.cell_size < fitted.plan.sizes["Al"] / 2
    assert fitted.estimate.n_dofs < block.estimate.n_dofs / 2


def test_distant_molecules_have_the_energy_and_forces_of_lone_ones(pair):
    result, alone = pair[2], ksfem.ground_state(molecule("H2"), **SAME_SIZE)
    assert result.n_dofs == result.problem.estimate.n_dofs == 2 * alone.n_dofs
    assert result.energy == pytest.approx(2 * alone.energy, abs=4 * MEV)
    assert result.forces == pytest.approx(np.tile(alone.forces, (2, 1)), abs=3e-4)


def test_the_mesh_is_kept_only_while_the_atoms_stay_in_its_fine_cells(pair):
    _, atoms, result = pair
    inwards = np.outer([1, 1, 0, 0], [9, 7, 0])
    assert result.problem.holds(atoms.positions + 0.01 * inwards)
    assert result.problem.holds(atoms.positions[::-1])
    assert not result.problem.holds(atoms.positions + 0.15 * inwards)
    assert not result.problem.holds(atoms.positions + 0.5 * inwards)


def test_like_takes_the_mesh_for_a_fragment_and_refuses_atoms_between(pair):
    folder, atoms, result = pair
    assert planned(atoms[2:], like=folder / "run").estimate.n_dofs == result.n_dofs
    with pytest.raises(InputError, match="mesh_shape"):
        planned(hydrogens((0, 0, 0), (4.5, 3.5, 0)), like=folder / "run")


def test_the_written_mesh_gives_the_same_energy(pair, monkeypatch):
    folder, atoms, result = pair
    monkeypatch.chdir(folder)
    assert main(["mesh", "pair.xyz", "--like", "run", "-o", "pair.msh"]) == 0
    again = ksfem.ground_state(atoms, mesh="pair.msh", forces=True, **QUICK)
    assert again.energy == pytest.approx(result.energy, abs=1e-5)
    assert again.forces == pytest.approx(result.forces, abs=1e-4)


def test_a_function_of_the_user_keeps_the_block_and_bare_nuclei_are_refused(pair):
    assert planned(pair[1], external_potential=lambda x: 0.01 * x[0]).spec.shape == "block"
    with pytest.raises(InputError, match="pseudopotential atoms"):
        planned(pair[1], pseudo="none", mesh_shape="fitted")
