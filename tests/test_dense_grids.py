"""Dense grids of k-points, whose orbitals rest on a few anchors, against solving at every point."""

import json
from itertools import product

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111
from ase.units import Bohr, Hartree

import ksfem
from ksfem.crystal import coarse_kpoints
from ksfem.planning.accuracy import GPA, MEV
from ksfem.settings import BlochTuning, Settings

COARSE = {"order": 6, "cell_size": 3.0, "quiet": True}
FINE = COARSE | {"order": 8}  # the fit of the kinetic operator errs by a part of the mesh's error
ALLOWED = 0.6 * MEV  # for each atom at `normal`, whose promise is 5 meV
EVERY_POINT = Settings(bloch=BlochTuning(points_per_coarse_point=10**9))


def rattled():
    atoms = bulk("Al").repeat((2, 1, 1))
    atoms.rattle(0.08, seed=1)
    return atoms


def magnetic_chain():
    return Atoms("H", cell=[2.2, 0, 0], pbc=(1, 0, 0), magmoms=[1])


def at_every_point(atoms, **options):
    return ksfem.ground_state(atoms, settings=EVERY_POINT, **options)


def assert_alike(found, exact):
    stored = [each.as_dict()["functions_per_cell"] for each in (found, exact)]
    assert stored[0] < stored[1] / 2  # so the anchors were used
    assert found.converged
    count = len(found.problem.model.symbols)
    assert found.free_energy == pytest.approx(exact.free_energy, abs=count * ALLOWED)
    points = np.array(found.as_dict()["kpoints"])
    some = slice(None, None, len(points) // 5)
    ours, theirs = found.bands[:, some, :4], found.bands_at(points[some])[..., :4]
    near = theirs < exact.fermi_level + 3 / Hartree
    assert ours[near] == pytest.approx(theirs[near], abs=0.01 / Hartree)


@pytest.mark.parametrize(
    ("atoms", "counts"),
    [(bulk("Al"), (7, 7, 7)), (rattled(), (3, 6, 5)), (fcc111("Al", (1, 1, 2)), (9, 9, 1))],
)
def test_the_gathered_points_are_the_shortest_equivalents(atoms, counts):
    model = ksfem.ground_state(atoms, kpts=counts, dry_run=True, **COARSE).problem.model
    region = coarse_kpoints.Region.of(model.kpoints, model.cell)
    shifts = np.array(list(product(*[range(-3, 4) if p else [0] for p in model.cell.periodic])))

    def free_levels(points):
        waves = (points[:, None] + shifts) @ (2 * np.pi * model.cell.inverse.T)
        return np.sort((waves**2).sum(axis=2))[:, :10]

    levels = free_levels(model.kpoints.on_mesh)
    assert free_levels(region.points) == pytest.approx(levels)
    assert (region.places**2).sum(axis=1) == pytest.approx(levels[:, 0], abs=1e-3)


@pytest.mark.slow
def test_forces_and_stress_hold_after_a_move_and_a_strain():
    def second_result(settings=None):
        atoms = rattled()
        atoms.calc = ksfem.KSFEM(kpts=(4, 8, 9), xc="pbe", stress=True, settings=settings, **COARSE)
        atoms.get_stress()
        atoms.positions[0] += 0.1 * Bohr
        atoms.set_cell(0.99 * atoms.cell, scale_atoms=True)
        atoms.get_stress()
        return atoms.calc.result

    found = second_result()
    exact = second_result(EVERY_POINT)
    assert_alike(found, exact)
    assert abs(exact.forces).max() > 5e-3
    assert found.forces == pytest.approx(exact.forces, abs=5e-5)
    assert found.stress * GPA == pytest.approx(exact.stress * GPA, abs=0.02)


@pytest.mark.slow
def test_each_spin_of_a_wire_has_its_own_basis():
    options = COARSE | {"kpts": (160, 1, 1), "vacuum": 7}
    found = ksfem.ground_state(magnetic_chain(), **options)
    exact = at_every_point(magnetic_chain(), **options)
    assert_alike(found, exact)
    assert found.magnetization == pytest.approx(exact.magnetization, abs=0.01)
    assert exact.magnetization > 0.3


@pytest.mark.filterwarnings("ignore:temperature")
@pytest.mark.slow
def test_too_few_anchors_and_too_few_bands_both_grow():
    options = FINE | {"kpts": (13, 13, 13), "temperature": 25000}
    exact = at_every_point(bulk("Al"), **options)
    few = Settings(bloch=BlochTuning(least_coarse_points=1, coarse_spacing=np.inf))
    found = ksfem.ground_state(bulk("Al"), settings=few, **options)
    assert found.bands.shape[2] > 8
    assert_alike(found, exact)


@pytest.mark.slow
def test_three_ranks_run_and_restart_a_charged_crystal(mpirun, tmp_path):
    bulk("Al").write(tmp_path / "al.extxyz")
    exact = at_every_point(bulk("Al"), kpts=(13, 13, 13), charge=0.5, stress=True, **FINE)
    command = ["-m", "ksfem", "run", "al.extxyz", "--kpts", 13, 13, 13, "--charge", 0.5, "--stress"]
    for extra in ([], ["--restart"]):
        mpirun(3, *command, "--order", 8, "--cell-size", 3, *extra, cwd=tmp_path)
        found = json.loads((tmp_path / "al" / "result.json").read_text())
        assert found["functions_per_cell"] < exact.as_dict()["functions_per_cell"] / 2
        assert found["free_energy_ha"] == pytest.approx(exact.free_energy, abs=ALLOWED)
        assert found["stress_gpa"] == pytest.approx(exact.stress * GPA, abs=0.03)
