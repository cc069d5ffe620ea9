"""Periodic cells: identities that must hold, finite differences, and pw.x."""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.units import Bohr, Hartree
from mpi4py import MPI

import ksfem
from benchmarks.suites import crystals
from ksfem.errors import InputError
from ksfem.options import Options
from ksfem.planning.accuracy import GPA, LEVELS
from ksfem.workflows.job import Job
from ksfem.workflows.walk import Walk

COARSE = {"order": 8, "cell_size": 4.0, "quiet": True}
slow = pytest.mark.slow


def silicon():
    """No symmetry but inversion, and no right angle."""
    atoms = bulk("Si")
    atoms.set_cell(atoms.cell @ [[1.01, 0.02, 0], [0, 0.98, 0.01], [0.01, 0, 1]], scale_atoms=True)
    atoms.positions += [[0.05, 0.02, -0.03], [0.0, -0.04, 0.06]]
    return atoms


def polar_slab():
    positions = [(0.1, 0.2, -0.81), (0.2, 0.3, 0.81)]
    return Atoms("LiH", positions, cell=[(3.3, 0, 0), (1.2, 3.1, 0), (0, 0, 10)], pbc=(1, 1, 0))


@pytest.mark.slow
def test_a_supercell_at_gamma_is_the_primitive_cell_on_the_matching_grid():
    options = COARSE | {"stress": True, "temperature": 3000, "accuracy": "fine", "symmetry": False}
    atoms = silicon()  # in a cell so nearly square that the long one keeps its vectors and mesh
    atoms.set_cell([(3.8, 0, 0), (0.4, 3.3, 0), (0.3, 0.6, 3.4)], scale_atoms=True)
    one = ksfem.ground_state(atoms, kpts=(3, 1, 1), **options)
    three = ksfem.ground_state(atoms.repeat((3, 1, 1)), kpts=(1, 1, 1), **options)
    assert (one.n_dofs, len(one.bands[0])) == (three.n_dofs / 3, 2)
    assert three.free_energy / 3 == pytest.approx(one.free_energy, abs=3e-6)
    assert three.energies["nonlocal"] / 3 == pytest.approx(one.energies["nonlocal"], abs=2e-4)
    assert three.forces == pytest.approx(np.tile(one.forces, (3, 1)), abs=3e-5)
    assert three.stress * GPA == pytest.approx(one.stress * GPA, abs=0.02)
    folded = np.sort(one.bands[0, [0, 1, 1]], axis=None)[:12]
    assert three.bands[0, 0, :12] == pytest.approx(folded, abs=5e-5)
    # And the levels at any point follow from a run at Γ.
    assert three.bands_at([0, 0, 0], 12)[0, 0] == pytest.approx(folded, abs=5e-5)


def test_symmetry_and_the_choice_of_vectors_and_origin_keep_the_promise():
    atoms = bulk("Si")
    atoms.positions[1] += 0.08
    options = {"kpts": (3, 3, 3), "stress": True, "order": 8, "quiet": True}
    reduced = ksfem.ground_state(atoms, **options)
    atoms.cell = [[1, 1, 0], [0, 1, 0], [2, 0, -1]] @ atoms.cell.array
    atoms.positions += np.array([[0.4, -0.3, 0.9], [0.4, -0.3, 0.9] - 3 * atoms.cell[0]])
    whole = ksfem.ground_state(atoms, symmetry=False, **options)
    assert (len(reduced.bands[0]), len(whole.bands[0])) == (6, 14)
    assert reduced.energy == pytest.approx(whole.energy, abs=2 * LEVELS["normal"].pseudo_target)
    assert reduced.forces == pytest.approx(whole.forces, abs=1e-3)
    assert reduced.stress * GPA == pytest.approx(whole.stress * GPA, abs=0.3)
    assert abs(reduced.forces).min() > 0.01


@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        (silicon(), {"kpts": (3, 1, 2), "xc": "pbe", "pseudo": "tm-core", "dispersion": "d3bj"}),
        (silicon(), {"kpts": (1, 1, 1), "charge": 1, "multiplicity": 2, "xc": "pbe"}),
        pytest.param(polar_slab(), {"kpts": (3, 2, 1)}, marks=slow),
        (silicon(), {"kpts": (3, 1, 1), "hubbard": "Si-3p=6", "spin": False}),
        (silicon(), {"kpts": (3, 1, 1), "hubbard": "Si-3p=6", "spin": False, "pseudo": "tm-core"}),
        pytest.param(
            silicon(), {"kpts": (1, 1, 1), "hubbard": "Si-3p=6", "multiplicity": 3}, marks=slow
        ),
    ],
    ids=["k-points", "charged", "slab", "hubbard with paw", "hubbard", "hubbard with spin"],
)
def test_forces_and_stress_are_the_slopes_of_the_free_energy(atoms, options):
    options = options | COARSE | {"stress": True, "accuracy": "fine", "temperature": 3000}
    job = Job(Options.of(**options), MPI.COMM_SELF)
    walk = Walk(job, job.pose(atoms))
    middle = walk.solve(atoms.positions)
    random, step = np.random.default_rng(1), 2e-3
    strain, moves = random.normal(size=(3, 3)), random.normal(size=(2, 3))

    def slope(strain, moves):
        ends = []
        for sign in (step, -step):
            change = np.eye(3) + sign * strain
            positions = atoms.positions @ change + sign * moves * Bohr
            ends.append(walk.solve(positions, cell=atoms.cell @ change).free_energy)
        return (ends[0] - ends[1]) / (2 * step)

    volume = atoms.get_volume() / Bohr**3
    expected = np.sum(middle.stress * strain) * GPA
    assert slope(strain, 0) / volume * GPA == pytest.approx(expected, abs=0.05)
    assert slope(0, moves) == pytest.approx(-np.sum(middle.forces * moves), abs=2e-4)


def test_a_polar_slab_has_two_work_functions_whatever_its_vacuum():
    options = COARSE | {"kpts": (2, 2, 1), "pseudo": "tm-core"}
    up = ksfem.ground_state(polar_slab(), **options)
    flipped = polar_slab()
    flipped.positions[:, 2] *= -1
    down = ksfem.ground_state(flipped, vacuum=14, **options)
    assert down.energy == pytest.approx(up.energy, abs=2 * LEVELS["normal"].pseudo_target)
    # The hydride's side is negative, so it is the harder one to leave by.
    step = up.work_functions[1] - up.work_functions[0]
    assert step > 0.05
    assert down.work_functions[0] - down.work_functions[1] == pytest.approx(step, rel=0.02)
    z, potential = up.space.coordinate(2), up.space.from_function(up.electrostatic_potential())
    ends = [potential[z == end].mean() for end in (z.min(), z.max())]
    assert ends == pytest.approx(up.work_functions + up.fermi_level, abs=2e-3)


def test_a_wire_of_distant_molecules_is_the_molecule():
    atoms = molecule("H2")
    alone = ksfem.ground_state(atoms, quiet=True)
    atoms.cell, atoms.pbc = [0, 7, 0], (0, 1, 0)
    wire = ksfem.ground_state(atoms, order=8, quiet=True)
    assert wire.energy == pytest.approx(alone.energy, abs=2 * LEVELS["normal"].pseudo_target)
    assert wire.homo == pytest.approx(alone.homo, abs=1e-3)


def test_an_antiferromagnet_keeps_its_order_and_its_gap():
    chain = Atoms("H2", [(0, 0, 0), (3, 0, 0)], cell=[6, 0, 0], pbc=(1, 0, 0), magmoms=[1, -1])
    options = {"accuracy": "draft", "order": 8, "kpts": (4, 1, 1), "charges": True, "quiet": True}
    result = ksfem.ground_state(chain, **options)
    assert result.magnetization == pytest.approx(0, abs=1e-3)
    assert result.moments[0] == pytest.approx(-result.moments[1], abs=0.01)
    assert result.moments[0] > 0.8  # the atoms are nearly free
    assert result.charges == pytest.approx([0, 0], abs=0.01)
    assert result.gap > 0.05


@pytest.mark.realdata
def test_a_charged_crystal_has_the_energy_and_the_zero_of_pw_x(data_dir):
    """Version 6.7, at 70 Ry."""
    atoms, files = bulk("Si", a=10.26 * Bohr), data_dir / "pseudo" / "dojo_pbe"
    options = {"kpts": (2, 2, 2), "charge": 1, "temperature": 3000, "stress": True}
    result = ksfem.ground_state(atoms, pseudo=files, **COARSE | options | {"cell_size": 2.5})
    assert result.free_energy == pytest.approx(-8.601669, abs=2 * LEVELS["normal"].pseudo_target)
    assert result.fermi_level * Hartree == pytest.approx(5.6319, abs=0.02)
    assert result.stress * GPA == pytest.approx(31.90 * np.eye(3), abs=0.3)


def test_a_chain_without_a_gap_gets_the_grid_of_a_metal():
    chain = Atoms("H", cell=[1.0, 0, 0], pbc=(1, 0, 0))
    options = {"accuracy": "draft", "order": 8, "quiet": True}
    planned = ksfem.ground_state(chain, dry_run=True, **options).problem.layout.kgrid
    result = ksfem.ground_state(chain, **options)
    assert result.converged
    assert result.as_dict()["settings"]["kpts"][0] > planned[0] > 1


@pytest.mark.parametrize(
    ("atoms", "options", "message"),
    [
        (silicon(), {"pseudo": "none"}, "all electrons"),
        (silicon(), {"solvent": "water"}, "solvent"),
        (silicon(), {"kpts": (2, 2, 2), "solver": "subspace"}, r"real orbitals.*kpts=\(1, 1, 1\)"),
        (silicon(), {"kpts": (2, 2, 2), "kspacing": 0.3}, "both set"),
        (silicon(), {"kpts": (2, 0, 2)}, "three whole numbers"),
        (silicon(), {"kspacing": 1e-3}, "limit"),
        (silicon(), {"stress": True, "terms": {"x": lambda rho, x: rho**2}}, "stress"),
        (polar_slab(), {"kpts": (2, 2, 2)}, "1 along c"),
        (polar_slab(), {"charge": 1}, "charged slab"),
        (molecule("H2"), {"stress": True}, "periodic cell"),
        (molecule("H2"), {"kpts": (2, 1, 1)}, "periodic cell"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(atoms, options, message):
    with pytest.raises(InputError, match=message):
        ksfem.ground_state(atoms, dry_run=True, **COARSE | options)


@pytest.mark.slow
def test_three_ranks_share_any_number_of_points_and_write_the_bands(mpirun, tmp_path):
    """Two points make pools of one rank and of two."""
    silicon().write(tmp_path / "si.extxyz")
    options = COARSE | {"stress": True, "temperature": 3000}
    serial = ksfem.ground_state(silicon(), kpts=(3, 1, 1), **options)
    flags = ["--kpts", 3, 1, 1, "--order", 8, "--cell-size", 4, "--stress", "--points", 7]
    flags += ["--temperature", 3000]
    mpirun(3, "-m", "ksfem", "bands", "si.extxyz", *flags, cwd=tmp_path)
    found, bands = (
        json.loads((tmp_path / "si" / f"{n}.json").read_text()) for n in ("result", "bands")
    )
    assert found["free_energy_ha"] == pytest.approx(serial.free_energy, abs=2e-6)
    assert found["forces_ha_per_bohr"] == pytest.approx(serial.forces, abs=3e-5)
    assert found["stress_gpa"] == pytest.approx(serial.stress * GPA, abs=0.02)
    assert bands["bands_ha"] == pytest.approx(serial.bands_at(bands["kpoints"]), abs=1e-4)
    assert (tmp_path / "si" / found["files"]["bands_plot"]).stat().st_size > 5000


@pytest.mark.realdata
def test_triclinic_silicon_matches_quantum_espresso_at_draft(data_dir):
    line, kept = crystals.row("silicon_triclinic", "draft")
    assert kept, line


@slow
@pytest.mark.realdata
@pytest.mark.parametrize("name", crystals.CASES)
def test_crystals_match_quantum_espresso(data_dir, name):
    line, kept = crystals.row(name, "normal")
    assert kept, line
