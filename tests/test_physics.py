"""Whole runs with the user's own terms, mass and permittivity, and with edited forms."""

import numpy as np
import pytest
import ufl
from ase import Atoms
from ase.build import molecule
from dolfinx import fem

import ksfem
from ksfem import forms

SMALL = {
    "pseudo": "tm-core",
    "order": 4,
    "cell_size": 2.5,
    "vacuum": 6.6,
    "accuracy": "draft",
    "quiet": True,
}
SLATER = -0.75 * (3 / np.pi) ** (1 / 3)


def slater(rho, x):
    return SLATER * rho ** (4 / 3)


def pbe_exchange(rho, x):
    kappa, mu = 0.804, 0.2195149727645171
    s2 = ufl.dot(ufl.grad(rho), ufl.grad(rho)) / (4 * (3 * np.pi**2) ** (2 / 3) * rho ** (8 / 3))
    return slater(rho, x) * (1 + kappa - kappa / (1 + mu * s2 / kappa))


def tilted(symbols="H2", length=0.75):
    return Atoms(symbols, [(0.1, 0.2, 0.3), (0.1 + 0.6 * length, 0.2, 0.3 + 0.8 * length)])


@pytest.mark.parametrize(
    ("name", "term", "within"),
    [
        ("lda_x", slater, 1e-8),
        pytest.param("gga_x_pbe", pbe_exchange, 1e-7, marks=pytest.mark.slow),
    ],
)
def test_exchange_in_ufl_is_libxc_s(name, term, within):
    """Magnesium has a core correction, whose forces the term must give too."""
    options = SMALL | {"pseudo": f"tm:xc={name}", "forces": True}
    atoms = tilted("Mg2", 3.0)
    usual = ksfem.ground_state(atoms, xc=name, **options)
    own = ksfem.ground_state(atoms, xc="none", terms={"x": term}, **options)
    assert own.energy == pytest.approx(usual.energy, abs=within)
    assert own.energies["x"] == pytest.approx(usual.energies["xc"], abs=100 * within)
    assert own.forces == pytest.approx(usual.forces, abs=100 * within)


def test_a_table_of_potentials_needs_no_more_words_for_that():
    options = {"pseudo": "gth", "order": 5, "accuracy": "draft"}
    usual = ksfem.ground_state(tilted(), xc="lda_x", **options)
    own = ksfem.ground_state(tilted(), xc="none", terms={"xc": slater}, **options)
    assert own.energies["egg_box"] != 0
    assert own.energy == pytest.approx(usual.energy, abs=1e-8)


@pytest.mark.parametrize("solver", ["chfsi", pytest.param("subspace", marks=pytest.mark.slow)])
def test_the_energies_add_up_and_the_kinetic_one_is_the_slope_by_the_mass(solver):
    options = SMALL | {"solver": solver, "egg_box": False, "forces": True, "spin": True}
    options["truncation"] = 0  # or each mass gets its own supports, whose errors spoil the slope
    atoms = tilted("LiH", 1.6)
    result = ksfem.ground_state(atoms, **options)
    assert list(result.energies) == [
        "kinetic",
        "nonlocal",
        "local",
        "electrostatic",
        "xc",
        "scf_correction",
    ]
    assert abs(result.energies["scf_correction"]) < 1e-6
    assert sum(result.energies.values()) == pytest.approx(result.energy, abs=1e-12)
    assert abs(result.energies["nonlocal"]) > 0.01
    light, heavy = (
        ksfem.ground_state(atoms, inverse_mass=lambda x, a=a: a, **options) for a in (1.01, 0.99)
    )
    slope = (light.free_energy - heavy.free_energy) / 0.02
    assert result.energies["kinetic"] == pytest.approx(slope, abs=5e-4)


def test_no_form_of_a_run_on_boxes_waits_for_ffcx(monkeypatch):
    for name in ("form", "Expression"):
        monkeypatch.setattr(fem, name, lambda *_, **__: pytest.fail("a form was compiled"))
    physics = {"external_potential": lambda x: 0.01 * x[0], "inverse_mass": lambda x: 1 + x**2 / 90}
    result = ksfem.ground_state(tilted(), terms={"own": slater}, **physics, **SMALL)
    assert result.converged
    assert not result.system.is_free


def test_edited_forms_give_the_energy_of_the_keywords(monkeypatch):
    def well(x):
        return 0.01 * x[2] ** 2

    def hamiltonian(space, potential):
        extra = well(ufl.SpatialCoordinate(space.mesh))
        return 1.3 * forms.kinetic(space) + forms.local_potential(space, potential + extra)

    def poisson(space, charge, usual=forms.poisson):
        field, load = usual(space, charge)
        return 2.4 * field, 2 * load

    plain = ksfem.ground_state(tilted(), **SMALL)
    keywords = {"inverse_mass": lambda x: 1.3, "permittivity": lambda x: 1.2}
    expected = ksfem.ground_state(tilted(), external_potential=well, **keywords, **SMALL)
    monkeypatch.setattr(forms, "hamiltonian", hamiltonian)
    monkeypatch.setattr(forms, "poisson", poisson)
    assert abs(expected.energy - plain.energy) > 0.1
    assert ksfem.ground_state(tilted(), **SMALL).energy == pytest.approx(expected.energy, abs=1e-7)
    with pytest.raises(ksfem.InputError, match="take no inverse_mass"):
        ksfem.ground_state(tilted(), inverse_mass=lambda x: 2, **SMALL)


def hydrogen(mass, epsilon, **options):
    return ksfem.ground_state(
        Atoms("H"),
        **{"pseudo": "none", "xc": "none", "accuracy": "draft", "quiet": True} | options,
        inverse_mass=lambda x: 1 / mass,
        permittivity=lambda x: epsilon,
    )


def test_hydrogen_s_level_is_the_mass_over_twice_the_permittivity_squared():
    """A ten-thousandth of an electron hardly repels itself."""
    result = hydrogen(3.0, 2.0, charge=0.9999, order=4, solver="chfsi")
    assert result.eigenvalues[0][0] == pytest.approx(-3.0 / (2 * 2.0**2), abs=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["chfsi", "subspace"])
def test_the_whole_atom_scales_so_too(solver):
    options = {"solver": solver, "multiplicity": 2, "vacuum": 16.0, "accuracy": "normal"}
    plain, scaled = hydrogen(1.0, 1.0, **options), hydrogen(3.0, 2.0, **options)
    assert scaled.energy == pytest.approx(0.75 * plain.energy, abs=1e-4)
    assert scaled.energies["kinetic"] == pytest.approx(-scaled.energy, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["chfsi", "subspace"])
def test_forces_with_everything_at_once_match_differences_and_restart(solver, tmp_path):
    physics = {
        "inverse_mass": lambda x: ufl.Identity(3) + 0.2 * ufl.outer(x, x) / (4 + x**2),
        "permittivity": lambda x: 3 - 2 * ufl.exp(-(x**2) / 8),
        "terms": {"own": lambda rho, x: 0.05 * ufl.grad(rho)[2] ** 2 + 0.02 * x[0] * rho**2},
    }
    options = SMALL | physics | {"solver": solver, "accuracy": "normal", "multiplicity": 2}
    atoms, step = molecule("NH2"), 0.004 * np.random.default_rng(0).normal(size=(3, 3))
    result = ksfem.ground_state(atoms, forces=True, output=tmp_path, **options)
    again = ksfem.ground_state(atoms, forces=True, output=tmp_path, restart=True, **options)
    assert again.iterations < 5
    assert again.energy == pytest.approx(result.energy, abs=1e-5)
    atoms.calc = ksfem.KSFEM(**options)
    forces, start, energies = atoms.get_forces(), atoms.positions.copy(), []
    for sign in (1, -1):
        atoms.positions = start + sign * step
        energies.append(atoms.get_potential_energy(force_consistent=True))
    assert np.sum(forces * step) == pytest.approx((energies[1] - energies[0]) / 2, abs=1e-4)
