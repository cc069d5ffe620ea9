"""A run applies the physics that its structure and its folder state, unless an option overrides."""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule

import ksfem
from ksfem.cli import main

DRAFT = ("--accuracy", "draft", "--quiet")
CH2 = "C 0 0 0.11\nH 0 0.99 -0.33\nH 0 -0.99 -0.33\n"
PW_INPUT = """&system
 ibrav = 2, celldm(1) = 7.6, nat = 1, ntyp = 1, {}
/
ATOMIC_SPECIES
Al 27 Al.upf
ATOMIC_POSITIONS crystal
Al 0 0 0
"""


def run(atoms, **options):
    return ksfem.ground_state(atoms, **{"accuracy": "draft", "quiet": True} | options)


def model(source, **options):
    return run(source, dry_run=True, **options).problem.model


def report(folder):
    return json.loads((folder / "result.json").read_text())


@pytest.fixture
def saved(tmp_path):
    def save(text, name="a.xyz"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    ("comment", "options", "expected"),
    [
        ("0 3", {}, (0, True, 3)),
        ("0 1", {}, (0, False, None)),
        ("charge=1", {}, (1, True, None)),
        ("0 3", {"multiplicity": 1}, (0, True, 1)),
        ("0 3", {"spin": True}, (0, True, None)),
        ("0 3", {"spin": False}, (0, False, None)),
        ("0 3", {"charge": 1}, (1, True, None)),
        ("1 2", {"charge": 0}, (0, False, None)),
        ("1 2", {"structure_only": True}, (0, False, None)),
    ],
)
def test_a_stated_charge_and_multiplicity(saved, comment, options, expected):
    found = model(saved(f"3\n{comment}\n{CH2}"), **options)
    assert (found.charge, found.spin, found.multiplicity) == expected


def test_a_stated_functional_and_a_fractional_moment(saved):
    stated = "input_dft = 'pbe', nspin = 2, tot_magnetization = 0.6"
    path = saved(PW_INPUT.format(stated), "a.pwi")
    assert model(path, xc="lda").functional.name == "lda"
    result = run(path, kpts=(3, 3, 3))
    assert result.problem.model.functional.name == "pbe"
    assert result.magnetization == pytest.approx(0.6, abs=1e-3)


@pytest.mark.parametrize(
    "stated", ["lda_plus_u = .true., Hubbard_U(1) = 3", "input_dft = 'vdw-df'"]
)
def test_physics_that_cannot_be_applied_is_refused(saved, stated):
    path = saved(PW_INPUT.format(stated), "a.pwi")
    with pytest.raises(ksfem.InputError, match="structure_only=True takes"):
        model(path)
    assert model(path, structure_only=True).functional.name == "lda"


def test_a_structure_has_no_say_in_other_options(tmp_path):
    atoms = molecule("H2")
    atoms.info["ksfem"] = {"output": str(tmp_path / "elsewhere"), "accuracy": "fine"}
    options = ksfem.ground_state(atoms, dry_run=True, quiet=True).problem.options
    assert (options.output, options.accuracy) == (None, "normal")


def test_the_calculator_notices_a_new_stated_charge():
    atoms = molecule("H2", calculator=ksfem.KSFEM(accuracy="draft"))
    neutral = atoms.get_potential_energy()
    atoms.info["charge"] = 1
    assert atoms.get_potential_energy() - neutral > 14  # eV; it is measured as 15.4


def test_the_next_command_continues_the_physics_of_a_relaxation(saved, tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    physics = ("--xc", "pbe", "--multiplicity", "3", "--pseudo", "gth", "--fmax", "1")
    assert main(["relax", str(saved(f"3\n\n{CH2}")), *physics, *DRAFT, "-o", str(first)]) == 0
    assert main(["run", str(first / "relaxed.xyz"), "--forces", *DRAFT, "-o", str(second)]) == 0
    assert report(second)["magnetization"] == pytest.approx(2, abs=1e-3)
    assert report(second)["energy_ha"] == pytest.approx(report(first)["energy_ha"], abs=2e-3)


def test_a_restart_takes_every_setting_that_is_not_given(saved, tmp_path):
    path, folder = str(saved("2\n\nH 0 0 0\nH 0 0 1.5\n")), tmp_path / "out"
    settings = ("--xc", "pbe", "--charge", "1", "--pseudo", "gth", "--length-unit", "bohr")
    stopped = ("--temperature", "900", "--order", "6", "--max-iterations", "2")
    assert main(["run", path, *settings, *stopped, *DRAFT, "-o", str(folder)]) == 1
    before = report(folder)["settings"]
    for written in {*folder.iterdir()} - {folder / "checkpoint.bin"}:
        written.unlink()  # as if it had been killed
    assert main(["run", path, "--restart", "--quiet", "-o", str(folder)]) == 0
    after = report(folder)["settings"]
    assert {name for name in before if before[name] != after[name]} == {"restart", "max_iterations"}


def test_load_notices_another_external_potential(tmp_path):
    stored = run(molecule("H2"), external_potential=lambda x: 0.01 * x[2], output=tmp_path)
    assert ksfem.load(tmp_path, external_potential=lambda x: x[2] / 100).energy == stored.energy
    with pytest.raises(ksfem.InputError, match="external potential"):
        ksfem.load(tmp_path, external_potential=lambda x: 0.02 * x[2])


def chain(moments=None):
    places = [(0, 0, 0), (2.4, 0, 0)]
    return Atoms("H2", places, cell=[4.8, 0, 0], pbc=[True, False, False], magmoms=moments)


@pytest.fixture(scope="module")
def magnets(tmp_path_factory):
    folder = tmp_path_factory.mktemp("magnets")
    orders = {"parallel": [1, 1], "opposed": [1, -1]}
    return folder, {n: run(chain(m), kpts=(4, 1, 1), output=folder / n) for n, m in orders.items()}


def test_new_moments_take_the_place_of_those_of_the_start(magnets):
    folder, known = magnets
    assert known["opposed"].energy < known["parallel"].energy - 5e-3
    found = run(chain([1, -1]), kpts=(4, 1, 1), start_from=folder / "parallel")
    assert found.energy == pytest.approx(known["opposed"].energy, abs=1e-4)
    with pytest.raises(ksfem.InputError, match="differs in: initial moments"):
        run(chain([1, -1]), restart=True, output=folder / "parallel")


@pytest.mark.parametrize("how", ["start_from", "restart"])
def test_symmetry_keeps_the_order_that_a_run_starts_from(magnets, how):
    folder, known = magnets
    earlier = folder / "opposed"
    options = {"start_from": earlier} if how == "start_from" else {"restart": 1, "output": earlier}
    found = run(chain(), kpts=(4, 1, 1), spin=True, charges=True, **options)
    assert found.energy == pytest.approx(known["opposed"].energy, abs=1e-4)
    assert np.prod(found.moments) < -0.25
