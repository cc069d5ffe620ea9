"""Kinks and spikes, against the radial solver and against the symmetry of a dimer."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from scipy.interpolate import CubicSpline
from scipy.special import erf

import ksfem
from benchmarks.inner import placement
from benchmarks.suites import elements
from ksfem.atoms.library import load
from ksfem.atoms.pseudoatom import total_energy
from ksfem.output.migration.meshes import searched_size
from ksfem.planning.accuracy import MEV
from ksfem.planning.sizing import LEVELS, plan
from ksfem.terms.rounding import rounded


def dojo(data_dir, symbol):
    return load([symbol], [str(data_dir / "pseudo" / "dojo_pbe")], None)[0][symbol]


@pytest.mark.parametrize(("symbol", "source"), [("Na", "tm"), ("Al", "tm"), ("Fe", "gth")])
def test_smooth_projectors_are_left_alone(symbol, source):
    pseudo = load([symbol], [source], None)[0][symbol]
    assert rounded(pseudo) is pseudo


@pytest.mark.parametrize("symbol", ["C", "O"])
def test_a_gga_s_spike_goes_and_the_radial_solver_finds_the_same_energy(symbol):
    given = load([symbol], ["tm"], "pbe")[0][symbol]
    smooth, r = rounded(given), given.r
    centre = (r > 0.01) & (r < 0.2)
    bends = [np.abs(np.gradient(np.gradient(p.local, r), r)[centre]).max() for p in (given, smooth)]
    assert bends[1] < bends[0] / 5
    assert smooth.projectors is given.projectors
    assert total_energy(smooth, "pbe") == pytest.approx(total_energy(given, "pbe"), abs=0.03 * MEV)


@pytest.mark.realdata
def test_the_kink_of_a_zero_potential_goes_and_with_it_the_gauss_rule_s_noise(data_dir):
    given = load(["Al"], [str(data_dir / "paw" / "jth_pbe")], "pbe")[0]["Al"]
    points, weights = np.polynomial.legendre.leggauss(16)

    def noise(pseudo):
        """The spread of ∫ v over the places of an atom among elements of 1.8 bohr."""
        short = CubicSpline(pseudo.r, pseudo.local + pseudo.ion_charge * erf(pseudo.r) / pseudo.r)
        x, w = (1.8 * (np.arange(-3, 3)[:, None] + points / 2)).ravel(), np.tile(0.9 * weights, 6)
        radii = (np.sqrt(sum(np.ix_(*[(x + shift) ** 2] * 3))) for shift in (0.9, 1.1, 1.4, 1.7))
        return np.ptp([short(r) @ w @ w @ w for r in radii])

    assert noise(rounded(given)) < noise(given) / 10
    assert rounded(bundled := load(["O"], ["paw"], "pbe")[0]["O"]) is bundled


def test_forces_with_pbe_need_cells_nearly_as_large_as_in_the_lda():
    sizes = [
        plan(load(["O"], ["tm"], xc)[0], "normal", forces=True).cell_size for xc in ("pbe", "lda")
    ]
    assert sizes[0] > 0.8 * sizes[1]


def test_the_cells_of_a_released_checkpoint_with_forces_are_still_known():
    """The size is that which the first release gave."""
    options = {"pseudo": "tm", "xc": "pbe", "forces": True, "dry_run": True, "quiet": True}
    problem = ksfem.ground_state(molecule("H2O"), **options).problem
    given = problem.model.pseudos, {"H": 2, "O": 1}, 0.0, problem.options
    assert searched_size(*given, is_first_release=True) == 0.768


def test_nitrogen_with_pbe_has_no_force_across_its_bond():
    bond = np.array([2, -3, 6]) / 7
    atoms = Atoms("N2", [(0, 0, 0), 1.13 * bond])
    result = placement.ground_state(atoms, [0.2, 0.3, 0.1], xc="pbe", forces=True)
    assert np.abs(np.cross(result.forces, bond)).max() < LEVELS["normal"].force


def test_a_kink_goes_and_the_overlap_with_the_orbital_stays():
    carbon = load(["C"], ["tm"], None)[0]["C"]
    r, orbital = carbon.r, carbon.orbitals[0].values
    cone = replace(carbon.projectors[0], angular=0, values=np.maximum(1 - (r / 1.5) ** 2, 0))
    (smooth,) = rounded(replace(carbon, projectors=(cone,))).projectors
    before, after = (np.trapezoid(p.values * orbital * r**2, r) for p in (cone, smooth))
    assert after == pytest.approx(before, rel=1e-4)
    bends = [np.abs(np.gradient(np.gradient(p.values, r), r)[r > 1]).max() for p in (cone, smooth)]
    assert bends[1] < bends[0] / 3


@pytest.mark.realdata
@pytest.mark.parametrize("symbol", ["Al", "Fe"])
def test_the_radial_solver_finds_the_same_energy(data_dir, symbol, monkeypatch):
    given = dojo(data_dir, symbol)
    monkeypatch.setattr(
        "ksfem.atoms.radial_grid.STEP", 0.002
    )  # the usual step errs by 2 meV at a kink
    assert rounded(given) is not given
    assert total_energy(rounded(given), "pbe") == pytest.approx(
        total_energy(given, "pbe"), abs=0.15 * MEV
    )


@pytest.mark.realdata
@pytest.mark.parametrize("forces", [False, True])
def test_a_kink_does_not_shrink_the_cells(data_dir, forces):
    assert plan({"Fe": dojo(data_dir, "Fe")}, "normal", forces=forces).cell_size > 0.9


@pytest.mark.realdata
@pytest.mark.slow
def test_a_dimer_on_draft_cells_has_no_force_across_its_bond(data_dir):
    bond = np.array([2, -3, 6]) / 7
    options = {"pseudo": data_dir / "pseudo" / "dojo_pbe", "temperature": elements.TEMPERATURE}
    result = placement.ground_state(
        elements.dimer("Al", bond), [0.2, 0.3, 0.1], accuracy="draft", forces=True, **options
    )
    assert np.abs(np.cross(result.forces, bond)).max() < LEVELS["draft"].force
