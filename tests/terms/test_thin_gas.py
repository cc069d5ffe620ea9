"""GGAs with an empty spin channel."""

import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr

import ksfem
from ksfem.atoms.thin_gas import bounded
from ksfem.atoms.xc import functional
from ksfem.planning.accuracy import LEVELS

GGAS = ["pbe", "blyp", "gga_x_pw91+gga_c_pw91", "gga_x_b88+gga_c_p86"]
R = np.linspace(0.01, 12, 1200)
HYDROGEN = np.exp(-2 * R) / np.pi


def bounded_gga(xc, density, sigma):
    return bounded(xc.derivatives, density, sigma)


def evaluated(name, up, down, slopes, how=bounded_gga):
    sigma = np.array([slopes[0] ** 2, slopes[0] * slopes[1], slopes[1] ** 2])
    return how(functional(name), np.array([up, down]), sigma)


@pytest.mark.parametrize("name", GGAS)
@pytest.mark.parametrize("noise", [0, 1e-12, 1e-8, 1e-4])
def test_the_potential_of_an_empty_channel_is_bounded(name, noise):
    down, slope = noise * HYDROGEN * np.random.default_rng(0).normal(size=(2, len(R)))
    potential = evaluated(name, HYDROGEN, down, [-2 * HYDROGEN, slope])[1]
    assert np.abs(potential).max() < 5


@pytest.mark.parametrize("name", GGAS)
def test_a_lone_electron_keeps_the_energy_of_libxc(name):
    arguments = name, HYDROGEN, 0 * R, [-2 * HYDROGEN, 0 * R]
    plain = evaluated(*arguments, how=lambda xc, n, sigma: xc.evaluate(n, sigma))[0]
    assert abs(np.trapezoid(4 * np.pi * R**2 * (evaluated(*arguments)[0] - plain), R)) < 1e-5


@pytest.mark.parametrize("row", range(5))
def test_the_derivatives_are_exact_below_the_floor(row):
    point = np.array([[0.2], [1e-7], [0.1], [1e-6], [1e-9]])  # n up, n down, and the three σ
    step = 1e-3 * point * (np.arange(5) == row)[:, None]
    ahead, behind, here = (
        bounded_gga(functional("pbe"), *np.split(point + k * step, [2])) for k in (1, -1, 0)
    )
    slope = np.concatenate(here[1:])[row]
    assert slope == pytest.approx((ahead[0] - behind[0]) / (2 * step[row]), rel=1e-4)


def test_the_hydrogen_atom_has_its_pbe_energy():
    result = ksfem.ground_state(Atoms("H"), pseudo="none", xc="pbe", spin=True)
    assert result.converged
    assert result.energy == pytest.approx(-0.5, abs=3e-4)  # PBE's own error is 1e-5 Ha


@pytest.mark.parametrize(("pseudo", "solver"), [("tm", "chfsi"), ("gth", "subspace")])
def test_the_hydrogen_molecular_ion_converges_alike_in_both_precisions(pseudo, solver):
    ion = Atoms("H2", [(0, 0, 0), (0, 0, 2 * Bohr)])
    options = {"pseudo": pseudo, "solver": solver, "xc": "pbe", "charge": 1, "multiplicity": 2}
    single, double = (ksfem.ground_state(ion, precision=p, **options) for p in ("single", "double"))
    assert single.converged
    assert single.energy == pytest.approx(double.energy, abs=LEVELS["fine"].pseudo_target)
    assert single.energy == pytest.approx(-0.6026, abs=8e-3)  # exact; PBE overbinds by a few mHa


@pytest.mark.parametrize("name", ["r2scan", "tpss"])
@pytest.mark.parametrize(
    ("parts", "n_spins", "least"),
    [("{}", 1, 0.7), ("mgga_x_{}", 2, 0.7), ("{}", 2, 1.2)],
)
def test_a_meta_ggas_derivatives_hold_round_von_weizsaeckers_tau(name, parts, n_spins, least):
    xc = functional(parts.format(name))
    rng = np.random.default_rng(2)
    n = 10 ** rng.uniform(-6, 0, (n_spins, 60))
    slopes = 2 * n * rng.normal(size=(3, 1, 60))
    sigma = np.einsum("dan,dbn->abn", slopes, slopes)[np.triu_indices(n_spins)]
    point = [n, sigma, sigma[::2] / (8 * n) * rng.uniform(least, 2, n.shape)]
    steps = [1e-6 * part * rng.normal(size=part.shape) for part in point]
    more, less, (_, *found) = (
        bounded(xc.derivatives, *(p + k * s for p, s in zip(point, steps, strict=True)))
        for k in (1, -1, 0)
    )
    predicted = sum(np.sum(f * s, axis=0) for f, s in zip(found, steps, strict=True))
    assert (more[0] - less[0]) / 2 == pytest.approx(predicted, rel=1e-3, abs=1e-20)


@pytest.mark.parametrize("name", ["r2scan", "scan", "tpss"])
def test_a_meta_gga_is_finite_in_any_noise(name):
    rng = np.random.default_rng(3)
    n, tau = 10 ** rng.uniform(-15, -4, (2, 2, 20000)) * rng.choice([1, 1, -1], (2, 2, 20000))
    slopes = 10 ** rng.uniform(-1, 3, n.shape) * n * rng.normal(size=(3, *n.shape))
    sigma = np.einsum("dan,dbn->abn", slopes, slopes)[np.triu_indices(2)]
    found = bounded(functional(name).derivatives, n, sigma, tau)
    assert all(np.isfinite(part).all() for part in found)
