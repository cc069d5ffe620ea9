import numpy as np
import pytest

from ksfem.atoms.xc import SHORT_NAMES, from_libxc_ids, functional
from ksfem.atoms.xc_names import ALIASES
from ksfem.errors import InputError


def gas(n_spin, count):
    random = np.random.default_rng(0)
    density = random.uniform(0.01, 0.1, (n_spin, count))
    gradient = random.normal(0, 0.05, (n_spin, count, 3))
    pairs = [(0, 0), (0, 1), (1, 1)][: 2 * n_spin - 1]
    return density, np.array([np.sum(gradient[a] * gradient[b], axis=1) for a, b in pairs])


def test_lda_is_perdew_and_zungers_formula():
    density, _ = gas(1, 40_000)  # several chunks
    radius = (3 / (4 * np.pi * density[0])) ** (1 / 3)
    exchange = -0.75 * (3 * density[0] / np.pi) ** (1 / 3)
    correlation = -0.1423 / (1 + 1.0529 * np.sqrt(radius) + 0.3334 * radius)
    energy, _, v_sigma = functional("lda").evaluate(density, None)
    np.testing.assert_allclose(energy, density[0] * (exchange + correlation), rtol=1e-12)
    assert v_sigma is None


def test_pbe_exchange_is_its_formula_for_each_spin():
    density, sigma = gas(2, 50)
    doubled = 2 * density
    s_squared = 4 * sigma[::2] / (4 * (3 * np.pi**2) ** (2 / 3) * doubled ** (8 / 3))
    enhancement = 1.804 - 0.804 / (1 + 0.2195149727645171 * s_squared / 0.804)
    exact = np.mean(-0.75 * (3 / np.pi) ** (1 / 3) * doubled ** (4 / 3) * enhancement, axis=0)
    np.testing.assert_allclose(functional("gga_x_pbe").evaluate(density, sigma)[0], exact)


@pytest.mark.parametrize("n_spin", [1, 2])
@pytest.mark.parametrize("name", ["pbe", "gga_x_b88+lda_c_vwn"])
def test_potentials_are_derivatives_of_the_energy(name, n_spin):
    xc, (density, sigma) = functional(name), gas(n_spin, 50)
    random = np.random.default_rng(1)
    d_rho, d_sigma = (1e-6 * random.normal(size=a.shape) * a for a in (density, sigma))
    _, v_rho, v_sigma = xc.evaluate(density, sigma)
    up, down = (xc.evaluate(density + s * d_rho, sigma + s * d_sigma)[0] for s in (1, -1))
    predicted = np.sum(v_rho * d_rho, axis=0) + np.sum(v_sigma * d_sigma, axis=0)
    np.testing.assert_allclose((up - down) / 2, predicted, rtol=1e-6, atol=1e-16)


@pytest.mark.parametrize("name", SHORT_NAMES)
def test_vacuum_and_full_polarisation_are_finite(name):
    density = np.array([[0, -1e-9, 1e-300, 1e-13, 1e-11, 1.0], [0.0] * 6])
    sigma = np.array([[0, 1e-3, 1e-3, 1e-3, 1e-3, 0], [0.0] * 6, [0.0] * 6])
    for n_spin in (1, 2):
        inputs = density[:n_spin], sigma[: 2 * n_spin - 1], np.full((n_spin, 6), 1e-3)
        xc = functional(name)
        results = xc.derivatives(*inputs[: 1 + xc.is_gga + xc.is_meta])
        assert all(np.isfinite(result).all() for result in results if result is not None)
        assert not results[0][:3].any()


def test_none_evaluates_to_zeros():
    energy, v_rho, v_sigma = functional("None").evaluate(*gas(2, 5))
    assert (energy.tolist(), v_rho.tolist(), v_sigma) == ([0] * 5, [[0] * 5] * 2, None)


def test_equal_functionals_compare_equal():
    assert functional(" GGA_C_PBE, XC_GGA_X_PBE") == functional("PBE") == from_libxc_ids([130, 101])
    assert from_libxc_ids([1, 9]).name == "lda"
    assert functional(from_libxc_ids([20, 0]).name).ids == (20,)


@pytest.mark.parametrize(
    ("names", "ids"),
    [
        (["pz", "CA", "SLA PZ NOGX NOGC", "ixc=2"], (1, 9)),
        (["PW91", "sla+pw+ggx+ggc", "ixc=-109134"], (109, 134)),
        (["RPBE", "SLA-PW-HHNX-PBC", "ixc=15", "XC-000I-000I-117L-130L-000I-000I"], (117, 130)),
        (["bp86", "BP", "SLA B88 PZ P86"], (106, 132)),
        (["HCTH/120", "NOX NOC HCTH HCTH", "ixc=17"], (162,)),
    ],
)
def test_other_codes_names(names, ids):
    assert {functional(name).ids for name in names} == {ids}


def test_every_alias_can_be_evaluated():
    for name in ALIASES:
        assert (functional(name).evaluate(*gas(2, 5))[0] < 0).all()


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("mgga_x_br89", "needs the Laplacian"),
        ("hyb_gga_xc_camy_b3lyp", "Yukawa"),
        ("wb97x-v", "nonlocal correlation"),
        ("hyb_gga_xc_pbeh+hyb_gga_xc_b3lyp", "two hybrids"),
        ("pbee", "Unknown functional 'pbee'"),
        ("gga_x_lb", "no energy"),
        ("gga_xc_vv10", "nonlocal"),
        ("gga_xc_beefvdw", "nonlocal"),
        ("gga_x_optb88_vdw+lda_c_pw", "nonlocal"),
        ("vdW-DF2", "nonlocal"),
        ("gga_xc_b97_d", "dispersion"),
        ("gga_xc_b97_3c", "dispersion"),
        ("gga_x_ssb_d+gga_c_spbe", "dispersion"),
        ("PBE-D3BJ", "dispersion"),
        ("gga_x_hjs_pbe+gga_c_pbe", "range-separated"),
        ("lda_x_erf", "range-separated"),
        ("lda_c_epc17", "protons"),
        ("gga_x_lambda_lo_n", "number of electrons"),
        ("SLA PW PBX PBC VDW1", "nonlocal"),
        ("SLA PZ PBX PBC", "Unknown"),
        ("ixc=41", "Unknown"),
        ("lda_k_tf", "kinetic"),
        ("lda_x_2d", "three dimensions"),
        ("lda_x+lda_x", "twice"),
        ("", "No exchange"),
    ],
)
def test_refusals_name_the_reason(name, reason):
    with pytest.raises(InputError, match=reason):
        functional(name)


def test_a_gga_needs_sigma_of_the_right_shape():
    with pytest.raises(ValueError, match="needs sigma"):
        functional("pbe").evaluate(np.ones((2, 4)), np.ones((1, 4)))
