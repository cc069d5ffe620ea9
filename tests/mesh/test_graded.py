import numpy as np
import pytest

from ksfem.errors import InputError
from ksfem.mesh.graded import box_mesh, graded_planes


@pytest.mark.parametrize("seed", range(20))
def test_planes_cover_the_block_and_the_vacuum_with_fewest_cells(seed):
    rng = np.random.default_rng(seed)
    low, high = -rng.uniform(1, 9, 3), rng.uniform(1, 9, 3)
    size, vacuum, growth = rng.uniform(1, 3), rng.uniform(0.5, 30), rng.choice([1, 1.3, 1.7])
    all_planes = graded_planes(low, high, size, vacuum, growth)
    for planes, start, end in zip(all_planes, low, high, strict=True):
        fine = np.diff(planes[(start <= planes) & (planes <= end)])
        assert fine == pytest.approx((end - start) / np.ceil((end - start) / size))
        assert (planes[0], planes[-1]) == (start - vacuum, end + vacuum)
        assert planes + planes[::-1] == pytest.approx(start + end)
        layers = np.diff(planes[planes >= end], prepend=end - fine[0])
        assert np.all(layers[1:] <= growth * layers[:-1] * (1 + 1e-9))
        assert fine[0] * np.sum(growth ** np.arange(1, len(layers) - 1)) < vacuum


def test_rounding_adds_no_cell():
    assert len(graded_planes(np.zeros(3), np.full(3, 2.1), 0.7, 0.0)[0]) == 4


@pytest.mark.parametrize(
    ("high", "size", "vacuum", "growth", "cause"),
    [(0, 1, 1, 2, "empty"), (1, 0, 1, 2, "size"), (1, 1, -1, 2, "vacuum"), (1, 1, 1, 0.5, "grow")],
)
def test_bad_grading_is_refused(high, size, vacuum, growth, cause):
    with pytest.raises(InputError, match=cause):
        graded_planes(np.zeros(3), np.full(3, high), size, vacuum, growth)


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 5, 3)])
def test_box_mesh_is_exactly_the_tensor_product(shape):
    x, y, z = (np.sort(np.random.default_rng(n).normal(size=n + 1)) for n in shape)
    mesh = box_mesh((x, y, z))
    expected = [
        [(x[a + i], y[b + j], z[c + k]) for k, j, i in np.ndindex(2, 2, 2)]
        for a, b, c in np.ndindex(shape)
    ]
    assert np.array_equal(mesh.points[mesh.cells], expected)
    assert len(mesh.points) == len(x) * len(y) * len(z)


def test_falling_planes_are_refused():
    with pytest.raises(InputError, match="rising"):
        box_mesh([np.array([1.0, 0.0])] * 3)
