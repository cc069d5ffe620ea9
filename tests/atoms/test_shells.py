import pytest

from ksfem.atoms.shells import describe, low_empty_shells, valence_configuration


@pytest.mark.parametrize(
    ("symbol", "valence", "shells"),
    [
        ("H", 0.75, "1s0.75"),
        ("Li", 3, "1s2 2s1"),
        ("C", 5, "2s2 2p3"),  # made with a core hole
        ("Cu", 1, "4s1"),
        ("Cu", 19, "3s2 3p6 3d10 4s1"),
        ("Ga", 3, "4s2 4p1"),
        ("Ga", 13, "3d10 4s2 4p1"),
        ("La", 11, "5s2 5p6 5d1 6s2"),
        ("Ce", 11, "5s2 5p6 5d1 6s2"),
        ("Ce", 12, "4f1 5s2 5p6 5d1 6s2"),
        ("Nd", 3, "5d1 6s2"),
        ("Nd", 11, "5s2 5p6 5d1 6s2"),
        ("Eu", 10, "5s2 5p6 6s2"),
        ("Eu", 11, "5s2 5p6 5d1 6s2"),
        ("Yb", 16, "4f14 6s2"),
        ("Au", 19, "5s2 5p6 5d10 6s1"),
        ("Au", 33, "4f14 5s2 5p6 5d10 6s1"),
        ("U", 14, "5f3 6s2 6p6 6d1 7s2"),
    ],
)
def test_valence_shells_follow_from_the_ions_charge(symbol, valence, shells):
    assert describe(valence_configuration(symbol, valence)) == shells


@pytest.mark.parametrize(
    ("symbol", "shells"), [("He", ""), ("Be", "2p0"), ("Al", ""), ("Fe", "4p0"), ("Pd", "5s0 5p0")]
)
def test_low_empty_shells(symbol, shells):
    assert describe(low_empty_shells(symbol)) == shells
