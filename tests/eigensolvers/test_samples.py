"""The k-points that stand for a whole grid."""

import numpy as np
import pytest

from ksfem.eigensolvers.samples import thinned_weights


def test_a_few_kpoints_keep_the_electrons_and_the_band_energy_of_a_metal():
    k = 2 * np.pi * np.random.default_rng(0).random((500, 3))
    bands = np.cos(k).sum(axis=1)[:, None] * [1.0, -0.4, 0.2] + [0.0, -1.0, 2.0]
    filling, weights = 1 / (1 + np.exp(bands / 0.05)), np.full(500, 1 / 500)
    few = thinned_weights(bands, filling, weights, 8)
    assert 1 < np.count_nonzero(few) <= 8
    assert few.min() >= 0
    for part in (filling, filling * bands, filling * bands**2):
        assert few @ part.sum(axis=1) == pytest.approx(weights @ part.sum(axis=1), rel=0.01)
