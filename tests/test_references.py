"""The accuracy promise, against other codes, as given and shifted and rotated."""

import accuracy
import pytest

PSEUDO = ["methane_tm", "al14_tm", "water_lda", "water_pbe", "oxygen_pbe", "ammonium_lda"]
ALL_ELECTRON = ["He", "Be", "Ne", "water_ae"]
slow = pytest.mark.slow


@pytest.mark.realdata
@pytest.mark.parametrize("level", ["normal", pytest.param("fine", marks=slow)])
@pytest.mark.parametrize("name", PSEUDO)
def test_energies_and_forces_match_quantum_espresso(data_dir, name, level):
    line, kept = accuracy.row(name, level, forces=True)
    assert kept, line


@pytest.mark.parametrize("level", ["normal", pytest.param("fine", marks=slow)])
@pytest.mark.parametrize(
    "name", [*ALL_ELECTRON, *(pytest.param(name, marks=slow) for name in ("Ar", "silane_ae"))]
)
def test_all_electron_energies_match_nist_and_pyscf(name, level):
    line, kept = accuracy.row(name, level, forces=False)
    assert kept, line
