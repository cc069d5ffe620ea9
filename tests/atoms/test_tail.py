"""The noise in the far tail of a file's local potential goes, and a real tail stays."""

import model_files as model
import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr

import ksfem
from benchmarks.peers import espresso
from ksfem.atoms.readers import read_pseudopotential, upf
from ksfem.planning.accuracy import GPA, LEVELS

COULOMB = model.local
slow = pytest.mark.slow


def noise(r):
    """A floor, and a bump far out."""
    return 2e-6 * np.exp(-r / 10) + 2e-4 * np.exp(-4 * (r - 9) ** 2)


@pytest.fixture
def tail_of(tmp_path, monkeypatch):
    """The grid, and what is read of a tail that has been added to the model's potential."""

    def tail_of(added, write=model.upf_2):
        monkeypatch.setattr(model, "local", lambda r: COULOMB(r) + added(r))
        (tmp_path / "Si.upf").write_text(write())
        pseudo = read_pseudopotential(tmp_path / "Si.upf")
        return pseudo.r, pseudo.local - COULOMB(pseudo.r)

    return tail_of


@pytest.mark.parametrize("write", [model.upf_1, model.upf_2, model.psp8, model.fhi])
def test_noise_counts_for_as_much_as_in_a_table_that_ends_at_six_bohr(tail_of, write):
    r, tail = tail_of(noise, write)
    assert tail[r < 5.7] == pytest.approx(noise(r[r < 5.7]), abs=1e-10)
    assert tail[r > 6.3] == pytest.approx(0, abs=1e-14)
    x = np.linspace(0, 6, 601)
    assert np.trapezoid(tail * r**2, r) == pytest.approx(np.trapezoid(noise(x) * x**2, x), rel=0.02)


@pytest.mark.parametrize(
    "real",
    [
        lambda r: -30 * np.exp(-1.7 * r),  # as for caesium with one valence electron
        lambda r: -0.1 * np.exp(-1.7 * r),  # which has become small by 6 bohr, but goes on falling
        lambda r: 1e-3 * np.exp(-r / 3),
        lambda r: 1e-4 * np.sin(5 * r),
    ],
    ids=["large core", "small", "slow", "ripples"],
)
def test_a_real_tail_stays(tail_of, real):
    r, tail = tail_of(real)
    assert tail == pytest.approx(real(r), abs=1e-10)


def test_the_fade_waits_for_a_real_tail_to_sink_into_the_noise(tail_of):
    def real(r):
        return 40 * np.exp(-2.2 * r)

    r, tail = tail_of(lambda r: real(r) + 1e-6)
    assert tail[r < 7] == pytest.approx(real(r[r < 7]) + 1e-6, abs=1e-10)
    assert tail[r > 8.2] == pytest.approx(0, abs=1e-14)


def test_the_copy_for_pw_x_differs_only_by_the_noise(tail_of, tmp_path):
    tail_of(noise)
    espresso.copy_without_noise(tmp_path / "Si.upf", tmp_path / "copy.upf")
    given, copy = (upf._scan((tmp_path / f"{n}.upf").read_text())[0] for n in ("Si", "copy"))
    r, local = model.R, np.array(copy["PP_LOCAL"][0].body.split(), float) / 2
    assert local[r < 5.7] == pytest.approx(model.local(r[r < 5.7]), abs=1e-10)
    assert local[r > 6.3] == pytest.approx(-4 / r[r > 6.3], abs=1e-10)
    assert [name for name in given if given[name] != copy[name]] == ["PP_LOCAL"]


@pytest.mark.realdata
@pytest.mark.parametrize("name", ["dojo_lda/Al", "dojo_lda/C", "dojo_pbe/C", "dojo_pbe/O"])
def test_upf_and_psp8_give_a_crystal_one_mean_potential(data_dir, name):
    """The psp8 file ends at 6 bohr. The bound is 0.1 meV an atom at the density of iron."""
    pair = [read_pseudopotential(data_dir / f"pseudo/{name}.{end}") for end in ("upf", "psp8")]
    first, second = (4 * np.pi * np.trapezoid((p.r * p.local + p.valence) * p.r, p.r) for p in pair)
    assert first == pytest.approx(second, abs=2e-5)


@pytest.mark.realdata
@pytest.mark.parametrize(
    ("shear", "points", "free_energy", "stress"),
    [
        (0.04, 1, -189.992377, [71.431, 71.431, 72.157, 0, 0, 4.244]),
        pytest.param(0.04, 3, -189.627016, [-0.465, -0.465, 1.581, 0, 0, 10.214], marks=slow),
        pytest.param(0.0, 3, -189.628102, [1.468, 1.468, 1.468, 0, 0, 0], marks=slow),
    ],
)
@pytest.mark.slow
def test_copper_has_the_energy_and_stress_of_pw_x(data_dir, shear, points, free_energy, stress):
    """Version 7.5 at 300 Ry, on a copy of the file whose potential is -Z/r beyond 6 bohr."""
    cell = 3.41 * Bohr * (1 - np.eye(3)) @ [[1, shear, 0], [shear, 1, 0], [0, 0, 1]]
    options = {"kpts": [points] * 3, "temperature": 3000, "spin": False, "stress": True}
    file = data_dir / "pseudo" / "dojo_pbe" / "Cu.upf"
    result = ksfem.ground_state(
        Atoms("Cu", cell=cell, pbc=True), pseudo=file, quiet=True, **options
    )
    voigt = (result.stress * GPA)[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]]
    assert result.free_energy == pytest.approx(free_energy, abs=LEVELS["normal"].pseudo_target)
    assert voigt == pytest.approx(stress, abs=0.3)
