import json
from dataclasses import replace
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import molecule
from ase.calculators.emt import EMT
from ase.optimize import BFGS
from ase.vibrations import VibrationsData
from mpi4py import MPI

import ksfem
from ksfem.cli import main
from ksfem.options import Options
from ksfem.planning.problem import Problem
from ksfem.settings import PathTuning, Settings
from ksfem.structures import read_structure
from ksfem.workflows import trajectory
from ksfem.workflows.dynamics import Protocol, dynamics
from ksfem.workflows.interrupts import Signals
from ksfem.workflows.modes import normal_modes
from ksfem.workflows.walk import Walk

SMALL = ["--accuracy", "draft", "--order", "5", "--cell-size", "2", "--vacuum", "7", "--no-dos"]
SMALL += ["--pseudo", "tm"]  # whose hydrogen is soft enough for that mesh
DENSE = [*SMALL, "--solver", "chfsi"]


@pytest.fixture(autouse=True)
def structure(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("hd.xyz").write_text("2\n\nH 1 2 3\nD 1.3 2.4 3.58\n")


def report(folder="hd"):
    return json.loads(Path(folder, "result.json").read_text())


def frames(folder="hd"):
    return ase.io.read(f"{folder}/trajectory.extxyz", ":", parallel=False)


def interrupted(command, after):
    """Run with a signal that comes once the log has this text."""
    log = Path("hd/ksfem.log")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Signals, "heard", lambda _: log.exists() and after in log.read_text())
        assert main(command) != 0


def test_a_thermostatted_trajectory_goes_on_as_if_never_stopped(capsys):
    command = ["md", "hd.xyz", "--ensemble", "nvt", "--thermostat-time", "2", *DENSE]
    command += ["--timestep", "0.25"]
    assert main([*command, "--steps", "3", "-o", "whole"]) == 0
    interrupted([*command, "--steps", "3"], "Step 1 of")
    assert main([*command, "--restart", "--seed", "1"]) == 2
    assert "--seed 0" in capsys.readouterr().err
    assert main([*command, "--steps", "3", "--restart"]) == 0
    for ours, theirs in zip(frames(), frames("whole"), strict=True):
        assert ours.positions == pytest.approx(theirs.positions, abs=1e-5)
        assert ours.get_momenta() == pytest.approx(theirs.get_momenta(), abs=2e-4)
    found = report()["dynamics"]
    assert found["time_fs"] == [0, 0.25, 0.5, 0.75]
    assert found["temperature_k"][0] == pytest.approx(300)
    total = [each.get_total_energy() / units.Hartree for each in frames()]
    assert np.ptp(found["conserved_energy_ha"]) < 0.05 * np.ptp(total)
    assert main(["relax", "hd.xyz", *DENSE]) == 2
    assert len(frames()) == 4


def test_the_energy_is_conserved_across_a_new_mesh(monkeypatch):
    atoms = read_structure("hd.xyz").atoms
    atoms.set_momenta(np.outer([-0.5, 0.5], [0.3, 0.4, 0.58]))
    ase.io.write("hd.xyz", atoms, parallel=False)
    monkeypatch.setattr(Problem, "holds", lambda self, at, _: abs(at - self.anchor).max() < 0.01)
    assert main(["md", "hd.xyz", "--steps", "2", "--timestep", "0.25", *DENSE]) == 0
    assert frames()[0].get_momenta() == pytest.approx(atoms.get_momenta())
    found = report()["dynamics"]
    assert found["mesh_offset_ha"][1] == 0 != found["mesh_offset_ha"][2]
    assert np.ptp(found["conserved_energy_ha"]) < 0.02 * np.ptp(found["free_energy_ha"])


def strides(folder="hd"):
    return report(folder)["dynamics"]["iterations"][4:-1]


def test_strides_follow_the_trajectory_of_tight_ground_states():
    command = ["md", "hd.xyz", "--steps", "10", "--timestep", "0.25", *DENSE]
    assert main(command) == 0
    same = {"accuracy": "draft", "order": 5, "cell_size": 2, "vacuum": 7, "dos": False}
    same |= {"pseudo": "tm", "solver": "chfsi", "forces": True}
    no_aspc = Settings(path=PathTuning(least_gap=np.inf))
    options = Options.of(**same, output="tight", settings=no_aspc)
    protocol = Protocol(timestep=0.25, ensemble="nve", thermostat_time=100.0, seed=0)
    assert dynamics("hd.xyz", options, protocol, 10, MPI.COMM_WORLD)
    assert sum(strides()) < sum(strides("tight"))
    for ours, theirs in zip(frames(), frames("tight"), strict=True):
        assert ours.get_forces() == pytest.approx(theirs.get_forces(), abs=5e-3)
        assert ours.get_potential_energy() == pytest.approx(theirs.get_potential_energy(), abs=2e-4)
    assert report()["lumo_ha"] == pytest.approx(report("tight")["lumo_ha"], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "flags", "ranks"),
    [
        ("NH2", ["--multiplicity", "2", "--xc", "pbe", "--dispersion", "d3bj"], 1),
        ("C2H6", [], 3),
        ("H2", ["--charge", "1", "--multiplicity", "2", "--temperature", "10"], 1),
        ("NH3", ["--kpts", "1", "1", "1"], 2),
        ("H2O", ["--solvent", "water"], 1),
    ],
)
def test_strides_conserve_the_energy(mpirun, name, flags, ranks):
    is_periodic = "--kpts" in flags
    atoms = molecule(name, cell=4.0 * is_periodic * np.ones(3), pbc=is_periodic)
    ase.io.write("hd.xyz", atoms, parallel=False)
    command = ["md", "hd.xyz", "--steps", 16, "--timestep", 0.25, "--accuracy", "draft", *flags]
    mpirun(ranks, "-m", "ksfem", *command, "--no-dos", *["--vacuum", 8] * (not is_periodic))
    found = report()["dynamics"]
    assert np.mean(strides()) < (4 if name == "H2" else 3)  # its ion starts far from rest
    assert np.ptp(found["conserved_energy_ha"]) < 0.02 * np.ptp(found["free_energy_ha"])


def test_vibrations_resume_and_give_the_frequency_of_hd():
    columns = "Properties=species:S:1:pos:R:3:move_mask:L:3"
    Path("hd.xyz").write_text(f"2\n{columns}\nH 1 2 3 F F T\nD 1 2 3.766 F F T\n")
    command = ["vibrations", "hd.xyz", "--pseudo", "gth", "--vacuum", "7", "--no-dos"]
    interrupted(command, "Geometry 3 of 6")
    assert main([*command, "--restart"]) == 0
    assert Path("hd/ksfem.log").read_text().count("Geometry 2 of") == 1
    found = report()
    # The local density approximation gives H2 about 4190/cm, and HD sqrt(3/4) of that.
    assert found["frequencies_per_cm"] == pytest.approx([3630], rel=0.03)
    assert found["infrared_intensities_km_per_mol"][0] < 0.1
    quantum = found["frequencies_per_cm"][0] / 219474.63
    assert found["zero_point_energy_ha"] == pytest.approx(quantum / 2)
    assert Path("hd", found["files"]["spectrum"]).read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize("solver", [["chfsi"], ["subspace", "--basis", "filtered"]])
def test_a_trajectory_from_two_ranks_is_extended_on_one(mpirun, solver):
    command = ["md", "hd.xyz", "--timestep", "0.25", *SMALL, "--solver", *solver]
    mpirun(2, "-m", "ksfem", *command, "--steps", 1)
    assert main([*command, "--steps", "3", "--restart"]) == 0
    found = report()["dynamics"]
    assert len(frames()) == len(found["time_fs"]) == 4
    assert np.ptp(found["conserved_energy_ha"]) < 0.1 * np.ptp(found["free_energy_ha"])


@pytest.mark.parametrize(
    "words",
    [["md", "--timestep", "0"], ["md", "--seed", "-1"], ["vibrations", "--displacement", "0"]],
)
def test_a_bad_setting_is_named(words, capsys):
    assert main([*words, "hd.xyz"]) == 2
    assert words[1] in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "limit"),
    [
        ("md --timestep 1e300", "50 fs"),
        ("md --timestep 1e-300", "0.0001"),
        ("md --ion-temperature 1e300", "1,000,000 K"),
        ("md --ensemble nvt --ion-temperature 1e-300", "0.001"),
        ("md --ensemble nvt --thermostat-time 1e-300", "0.001"),
        ("md --steps 1000000000000", "10,000,000"),
        ("vibrations --displacement 0.00005", "0.001"),
        ("vibrations --displacement 1e300", "0.2 angstrom"),
        ("relax --fmax 1e-300", "0.0001"),
        ("relax --cell --smax 1e300", "10,000 GPa"),
    ],
)
def test_an_absurd_setting_is_refused_with_its_limit(words, limit, capsys):
    assert main([*words.split(), "hd.xyz"]) == 2
    message = capsys.readouterr().err
    assert f"{words.split()[-2]} must be" in message
    assert limit in message
    assert not Path("hd").exists()


@pytest.mark.parametrize(("timestep", "cause", "count"), [("4", "jumped", 2), ("30", "move", 1)])
def test_too_long_a_step_stops_the_trajectory_and_keeps_it(timestep, cause, count, capsys):
    assert main(["md", "hd.xyz", "--steps", "5", "--timestep", timestep, *DENSE]) == 1
    message = capsys.readouterr().err
    assert cause in message
    assert "--timestep" in message
    assert len(frames()) == count
    assert not report()["converged"]
    assert ksfem.load("hd").free_energy == report()["free_energy_ha"]


def test_a_jump_in_the_last_step_is_no_success(monkeypatch):
    solve = Walk.solve

    def into_another_state(walk, *arguments):
        result = solve(walk, *arguments)
        return replace(result, free_energy=result.free_energy + 0.002 * (not walk.job.is_passing))

    monkeypatch.setattr(Walk, "solve", into_another_state)
    assert main(["md", "hd.xyz", "--steps", "2", *DENSE]) == 1
    assert len(frames()) == 3


def test_the_default_step_serves_a_bond_that_starts_far_from_rest():
    Path("hd.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.55\n")
    assert main(["md", "hd.xyz", "--steps", "3", "--ion-temperature", "0", *DENSE]) == 0


def test_a_trajectory_is_rewound_only_from_a_file_that_leads_to_the_mark():
    mark, running = trajectory.Mark().after("one\n"), Path("trajectory.partial.extxyz")
    running.write_text("other\n")
    assert not trajectory.rewind(Path(), mark)
    Path("trajectory.extxyz").write_text("one\ntwo\n")
    assert trajectory.rewind(Path(), mark)
    assert running.read_text() == "one\n"


def stiffness_of(atoms, step=1e-4):
    def forces(shift):
        moved = Atoms(atoms.numbers, atoms.positions + shift.reshape(-1, 3), calculator=EMT())
        return moved.get_forces().ravel()

    return np.array([forces(-s) - forces(s) for s in step * np.eye(3 * len(atoms))]) / (2 * step)


def test_modes_match_ases_whatever_the_mesh_adds_on_each_atom():
    atoms = Atoms("CuAgAu", [(0, 0, 0), (2.4, 0.3, 0.1), (1, 2.1, 0.5)], calculator=EMT())
    BFGS(atoms, logfile=None).run(1e-6)
    stiffness, everything = stiffness_of(atoms), np.ones(9, bool)
    expected = VibrationsData.from_2d(atoms, stiffness).get_frequencies().real[6:]
    pinned = stiffness + np.diag(np.linspace(-0.3, 0.5, 9))
    modes = normal_modes(atoms, everything, pinned, np.zeros((9, 3)), True)
    assert modes.frequencies == pytest.approx(expected, abs=0.01)
    # With one atom held, three rotations about it remain.
    moving = np.arange(9) >= 3
    held = VibrationsData.from_2d(atoms, stiffness[3:, 3:], [1, 2]).get_frequencies().real[3:]
    modes = normal_modes(atoms, moving, pinned[3:], np.zeros((6, 3)), True)
    assert modes.frequencies == pytest.approx(held, abs=0.01)


def test_two_charges_on_a_spring_absorb_as_in_the_textbook():
    atoms, charge = molecule("HF"), 0.4
    along = np.array([0, 0, 1, 0, 0, -1.0])
    charges = charge * np.vstack([np.eye(3), -np.eye(3)])
    modes = normal_modes(atoms, np.ones(6, bool), -np.outer(along, along), charges, True)
    reduced = 1 / (1 / atoms.get_masses()).sum()
    assert modes.frequencies == pytest.approx([-521.47 / np.sqrt(reduced)], rel=1e-4)
    # 42.255 km/mol for each (debye/angstrom)²/dalton
    assert modes.intensities == pytest.approx(
        [42.255 * (charge / units.Debye) ** 2 / reduced], 1e-4
    )
    assert modes.zero_point_energy == 0


def test_deuterium_keeps_its_mass():
    assert read_structure("hd.xyz").atoms.get_masses() == pytest.approx([1.008, 2.014], abs=1e-3)
