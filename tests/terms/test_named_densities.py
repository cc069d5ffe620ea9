"""A user's terms of the two spins and of τ."""

import numpy as np
import pytest
import ufl
from ase import Atoms

import ksfem
from ksfem.operators.fields import Densities
from ksfem.planning.functions import fingerprint
from ksfem.util.user_terms import named_densities

H2 = Atoms("H2", [(0, 0, 0), (0, 0, 0.74)])
LIH = Atoms("LiH", [(0, 0, 0), (0.3, 0.2, 1.6)])
COARSE = {"accuracy": "draft", "adapt": False, "quiet": True, "pseudo": "tm-core:xc=pbe"}


def slater(up, down):
    return -1.5 * (3 / (4 * ufl.pi)) ** (1 / 3) * (up ** (4 / 3) + down ** (4 / 3))


def ms0(rho, tau):
    """Sun, Xiao and Ruzsinszky, J. Chem. Phys. 137, 051101 (2012)."""
    square, k_fermi = ufl.grad(rho) ** 2, (3 * ufl.pi**2 * rho) ** (1 / 3)
    alpha = (tau - square / (8 * rho)) / (0.3 * k_fermi**2 * rho)
    p = square / (2 * k_fermi * rho) ** 2
    f1, f0 = (1.29 - 0.29 / (1 + (10 / 81 * p + c) / 0.29) for c in (0, 0.28771))
    switch = (1 - alpha**2) ** 3 / (1 + alpha**3 + alpha**6)
    return -0.75 / ufl.pi * k_fermi * rho * (f1 + switch * (f0 - f1))


def pbe_exchange(up, down):
    def of(n):
        k_fermi = (6 * ufl.pi**2 * n) ** (1 / 3)
        p = ufl.grad(n) ** 2 / (2 * k_fermi * n) ** 2
        return -0.75 / ufl.pi * k_fermi * n * (1.804 - 0.804 / (1 + 0.2195149727645171 * p / 0.804))

    return of(up) + of(down)


def test_slater_exchange_with_spin_reproduces_libxc():
    options = COARSE | {"charge": 1, "multiplicity": 2, "forces": True}
    theirs = ksfem.ground_state(LIH, xc="lda_x", **options | {"pseudo": "tm-core:xc=lda_x"})
    ours = ksfem.ground_state(
        LIH, xc="none", terms={"x": slater}, **options | {"pseudo": "tm-core:xc=lda_x"}
    )
    assert ours.energy == pytest.approx(theirs.energy, abs=1e-5)
    assert ours.forces == pytest.approx(theirs.forces, abs=1e-4)


@pytest.mark.filterwarnings("ignore::ksfem.KsfemWarning")
@pytest.mark.parametrize(
    ("xc", "term", "spin"),
    [
        ("mgga_x_ms0", ms0, False),
        ("gga_x_pbe", pbe_exchange, True),
        ("gga_x_pbe", pbe_exchange, False),
    ],
)
def test_energy_and_potentials_are_libxcs(xc, term, spin):
    options = COARSE | {"xc": xc, "spin": spin, "max_iterations": 1}
    result = ksfem.ground_state(H2 if term is ms0 else LIH, terms={"own": term}, **options)
    system, rho = result.system, result.last.densities.rho
    rho = rho * np.array([[1.0], [0.4]])[: len(rho)] + 0.02  # thick gas, where nothing is faded
    fields = Densities(rho, tau=0.1 + 3 * rho if system.needs_tau else None)
    (energy, ours), (expected, theirs) = (system.terms[n].evaluate(fields) for n in ("own", "xc"))
    assert energy == pytest.approx(expected, rel=1e-6)
    assert ours.local - theirs.local == pytest.approx(0, abs=1e-4)
    if system.needs_tau:
        assert ours.tau == pytest.approx(theirs.tau, abs=1e-5)


def test_a_multiple_of_tau_is_a_lighter_electron():
    options = COARSE | {"pseudo": "tm", "egg_box": False, "cell_size": 2.5}
    with_term = ksfem.ground_state(H2, terms={"more": lambda tau: 0.25 * tau}, **options)
    lighter = ksfem.ground_state(H2, inverse_mass=lambda x: 1.25, **options)
    assert with_term.energy == pytest.approx(lighter.energy, abs=2e-5)


def test_only_parameters_without_a_default_go_by_name():
    assert named_densities(lambda rho, x, tau=0.3: tau * rho) == []
    assert named_densities(lambda x, down: down) == ["x", "down"]
    terms = [lambda rho, x: rho, lambda up: up, lambda down: down, lambda tau: tau]
    assert len({fingerprint(term, np.zeros((1, 3)), True) for term in terms}) == 4
