from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import simpson
from scipy.interpolate import CubicSpline

from ksfem.atoms import pseudoatom
from ksfem.atoms.generator import troullier_martins
from ksfem.atoms.pseudoatom import total_energy, with_orbitals
from ksfem.atoms.radial import solve_atom
from ksfem.atoms.readers import read_pseudopotential
from ksfem.atoms.store import digest


@pytest.fixture(scope="module")
def short_sodium():
    """On a linear grid that ends at 6 bohr, far inside the 3s orbital."""
    full, r = troullier_martins("Na"), np.linspace(0.01, 6, 600)
    return replace(
        full,
        r=r,
        local=CubicSpline(full.r, full.local)(r),
        core_density=CubicSpline(full.r, full.core_density)(r),
        projectors=tuple(
            replace(p, values=CubicSpline(full.r, p.values)(r)) for p in full.projectors
        ),
        orbitals=(),
        functional=None,
    )


def test_a_short_grid_is_extended_to_hold_the_orbitals(short_sodium):
    pseudo = with_orbitals(short_sodium, "lda")
    assert pseudo.r[-1] > 20
    np.testing.assert_array_equal(pseudo.local[:600], short_sodium.local)
    np.testing.assert_allclose(pseudo.local[600:], -1 / pseudo.r[600:])
    assert pseudo.core_density.shape == pseudo.projectors[1].values.shape == pseudo.r.shape
    assert [(o.angular, o.occupation) for o in pseudo.orbitals] == [(0, 1), (1, 0)]
    for orbital in pseudo.orbitals:
        assert simpson((pseudo.r * orbital.values) ** 2, x=pseudo.r) == pytest.approx(1, abs=1e-6)
    true = solve_atom("Na", relativistic=True).orbitals[-1]
    assert pseudo.orbitals[0].energy == pytest.approx(true.energy, abs=1e-5)


def test_the_cache_tells_potentials_and_functionals_apart(short_sodium, tmp_path, monkeypatch):
    monkeypatch.setenv("KSFEM_CACHE", str(tmp_path))
    deeper = replace(short_sodium, local=short_sodium.local - np.exp(-(short_sodium.r**2)))
    cases = [(short_sodium, "lda"), (short_sodium, "pbe"), (deeper, "lda")]
    first = [with_orbitals(*case) for case in cases]
    assert len({pseudo.orbitals[0].energy for pseudo in first}) == 3
    monkeypatch.delattr(pseudoatom, "solve_pseudo_atom")
    again = [with_orbitals(*case) for case in cases]
    assert list(map(digest, again)) == list(map(digest, first))
    assert again[0].functional is None


@pytest.mark.realdata
def test_total_energy_is_the_one_that_ld1_wrote_in_the_file(data_dir):
    pseudo = read_pseudopotential(data_dir / "pseudo/ld1_tm/Al.upf")
    assert total_energy(pseudo, "lda") == pytest.approx(-1.946355, abs=2e-6)


@pytest.mark.realdata
@pytest.mark.parametrize("name", ["dojo_pbe/Cu.upf", "dojo_lda/Al.psp8", "sg15/O_ONCV_PBE-1.2.upf"])
def test_published_potentials_have_the_all_electron_levels(data_dir, name):
    pseudo = read_pseudopotential(data_dir / "pseudo" / name)
    levels = [o.energy for o in with_orbitals(pseudo, pseudo.functional).orbitals if o.occupation]
    true = solve_atom(pseudo.symbol, pseudo.functional, relativistic=True).orbitals[-len(levels) :]
    assert levels == pytest.approx([orbital.energy for orbital in true], abs=1e-3)
