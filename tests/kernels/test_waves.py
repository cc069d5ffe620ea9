"""The thin complex products, against NumPy in double precision."""

import numpy as np
import pytest

from ksfem.kernels import waves

TYPES = [(np.complex64, 2e-6), (np.complex128, 1e-14)]


def random(seed, dtype, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)).view(complex)[..., 0].astype(dtype)


def assert_near(found, expected, share):
    assert np.abs(found - expected).max() <= share * np.abs(expected).max()


@pytest.mark.parametrize(("dtype", "share"), TYPES)
@pytest.mark.parametrize(("rows", "width", "count"), [(5, 8, 1), (531, 8, 3), (300, 24, 2)])
def test_products(dtype, share, rows, width, count):
    image, *parts = (random(seed, dtype, rows, width) for seed in range(count + 1))
    expected = [[part.conj().T.astype(complex) @ x for part in parts] for x in (image, parts[0])]
    assert_near(waves.products(image, parts), np.array(expected), share)


@pytest.mark.parametrize(("dtype", "share"), TYPES)
def test_a_combination_may_overwrite_its_part_or_have_another_width(dtype, share):
    a, b, start = (random(seed, dtype, 43, 24) for seed in range(3))
    factors = random(3, complex, 48, 24)
    assert_near(waves.combined([a], factors[:24, :8]), a @ factors[:24, :8], share)
    expected = start + np.hstack([a, b]) @ factors
    waves.combined([a, b], factors, start, out=a)
    assert_near(a, expected, share)


@pytest.mark.parametrize(("dtype", "share"), TYPES)
@pytest.mark.parametrize("axis", range(3))
def test_transform(dtype, share, axis):
    array = random(0, dtype, 3, 19, 8, 16)
    matrix = random(1, complex, array.shape[axis], array.shape[axis])
    expected = np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)
    waves.transform(matrix, array, axis)
    assert_near(array, expected, share)


def test_a_part_of_a_group_is_refused():
    with pytest.raises(ValueError, match="whole groups"):
        waves.combined([random(0, complex, 4, 8)], np.eye(8, 3))
