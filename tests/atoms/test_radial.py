import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import simpson

from ksfem.atoms.ion import LIGHT_SPEED
from ksfem.atoms.radial import all_electron_potential, solve_atom
from ksfem.atoms.shells import ground_configuration, parse_configuration
from ksfem.errors import InputError

# Kotochigova et al., Phys. Rev. A 55, 191 (1997): NIST's LDA total energies in Ha.
NIST = {"H": -0.445671, "C": -37.425749, "Al": -241.315573, "Cu": -1637.785861, "U": -25658.417889}


@pytest.mark.parametrize("symbol", NIST)
def test_total_energy_is_nists(symbol):
    assert solve_atom(symbol, "vwn").energy == pytest.approx(NIST[symbol], abs=2e-6)


@pytest.mark.realdata
def test_every_atom_to_krypton_is_nists(data_dir):
    for symbol, nist in json.loads((data_dir / "nist_lda.json").read_text())["atoms"].items():
        assert {str(s): n for s, n in ground_configuration(symbol).items()} == nist["occupations"]
        if nist["Z"] <= 36:
            atom = solve_atom(symbol, "vwn")
            assert atom.energy == pytest.approx(nist["total_energy"], abs=2e-6)
            levels = {str(shell): orbital.energy for shell, orbital in atom.shells.items()}
            assert levels == pytest.approx(nist["dftatom"]["eigenvalues"], abs=2e-6)


def test_relativistic_s_levels_of_a_bare_nucleus_are_diracs():
    """The spin-orbit term that the scalar equation drops vanishes for s waves."""
    ion = replace(solve_atom("Kr").ion, relativistic=True)
    coupling = ion.charge / LIGHT_SPEED
    for nodes in range(3):
        ratio = coupling / (nodes + np.sqrt(1 - coupling**2))
        dirac = LIGHT_SPEED**2 * (1 / np.sqrt(1 + ratio**2) - 1)
        levels, _ = ion.eigenstates(np.zeros_like(ion.local), 0, nodes + 1, near=dirac)
        assert levels[nodes] == pytest.approx(dirac, rel=1e-8)


def test_outward_integration_at_a_level_gives_its_orbital():
    atom = solve_atom("Al", relativistic=True)
    orbital, near = atom.orbitals[-1], (atom.r > 0.01) & (atom.r < 4)
    wave = atom.ion.regular_solution(atom.screening, 1, orbital.energy)[near]
    expected = orbital.values[near]
    np.testing.assert_allclose(wave * expected[-1] / wave[-1], expected, atol=1e-4)


def test_relativistic_atom_matches_ld1():
    # ld1.x 6.7 with rel=1, dft='PZ', xmin=-8, dx=0.005.
    assert solve_atom("Ar", "lda", relativistic=True).energy == pytest.approx(-527.8072, abs=2e-5)


def test_gga_atom_matches_ld1():
    # ld1.x 6.7 with rel=0 and dft='PBE', at dx=0.01 and 0.005; its gradient errs as dx².
    coarse, fine = -37.748346, -37.748244
    assert solve_atom("C", "pbe").energy == pytest.approx(fine + (fine - coarse) / 3, abs=5e-6)


def test_gga_levels_are_derivatives_of_the_energy():
    """Janak's theorem, which holds only if the potential is the derivative of E_xc."""
    less, middle, more = (
        solve_atom("C", "pbe", occupations=parse_configuration(f"2p{electrons}"))
        for electrons in (1.998, 2, 2.002)
    )
    slope = (more.energy - less.energy) / 0.004
    assert slope == pytest.approx(middle.orbitals[-1].energy, abs=1e-6)


def test_bare_nucleus_carries_normalised_orbitals():
    nucleus = all_electron_potential("Li", "pbe")
    assert (nucleus.all_electron, nucleus.source, nucleus.functional) == (True, "none", "pbe")
    np.testing.assert_allclose(nucleus.r * nucleus.local, -3)
    assert [(o.angular, o.occupation) for o in nucleus.orbitals] == [(0, 2), (0, 1), (1, 0)]
    for orbital in nucleus.orbitals:
        assert simpson((nucleus.r * orbital.values) ** 2, x=nucleus.r) == pytest.approx(1)


def test_an_unknown_element_is_refused():
    with pytest.raises(InputError, match="'Xx' is not an element"):
        solve_atom("Xx")
