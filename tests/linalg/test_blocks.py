import numpy as np
import psutil
import pytest
import scipy.sparse
from mpi4py import MPI
from spaces import box_space, patchy, total, waves

from ksfem.basis.exchange import summed
from ksfem.linalg.matrix import Matrix
from ksfem.linalg.products import combine, combined_pattern, gram, quadratic_form, rotate
from ksfem.operators.petsc import matrix_from_petsc, matrix_to_petsc
from ksfem.util.memory import release

COMM = MPI.COMM_WORLD


@pytest.fixture(scope="module")
def space():
    return box_space([np.linspace(-3, 3, 7), [-1, 0, 1], [-1, 0, 1]], 4)


def banded(rows, columns, seed):
    values = np.random.default_rng(seed).normal(size=(rows, columns))
    return np.triu(np.tril(values, 9), -20)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-12), (np.float32, 2e-5)])
def test_products_match_numpy(space, dtype, error):
    left, right = patchy(waves(space, 37, 1, dtype)), patchy(waves(space, 20, 2, dtype), 0.7)
    a, b, w = left.to_array(), right.to_array(), space.coordinate(0)
    assert gram(left).to_dense() == pytest.approx(total(a.T @ a), abs=1e-12)
    weighted = gram(left, right, w, exact=False).to_dense()
    assert weighted == pytest.approx(total(a.T @ (w[:, None] * b)), abs=error)
    assert left.squares(w) == pytest.approx(total(w @ a**2), abs=1e-12)
    c = banded(37, 50, 3)
    matrix = Matrix.from_dense(COMM, c)
    combined = combine(left, matrix, combined_pattern(left, matrix, 1e-30))
    assert combined.to_array() == pytest.approx(a @ c, abs=error)
    k = c @ c.T
    form = quadratic_form(left, Matrix.from_dense(COMM, k)) * space.mass
    assert form == pytest.approx(np.sum(a @ k * a, axis=1), abs=error)
    dense = left.on(None)
    rotate(dense, Matrix.from_dense(COMM, c[:, :37]))
    dense.scale(np.arange(37) / 37)
    assert dense.to_array() == pytest.approx(a @ c[:, :37] * np.arange(37) / 37, abs=error)


def test_truncation_drops_exactly_the_small_blocks(space):
    orbitals = waves(space, 20)
    before, norms = orbitals.to_array(), orbitals.block_norms()
    limit = COMM.bcast(np.median(norms))
    kept = orbitals.truncated(limit)
    assert np.array_equal(kept.block_norms(), norms[norms >= limit])
    after = kept.to_array()
    assert np.array_equal(after[after != 0], before[after != 0])


def test_a_copy_that_consumes_its_source_loses_nothing(space):
    source, wider = patchy(waves(space, 40)), patchy(waves(space, 40), 0.7).pattern()
    expected = source.to_array()
    assert np.array_equal(source.on(wider, consume=True).to_array(), expected)


def test_released_memory_is_no_longer_resident():
    array = np.ones(2**23)
    before = psutil.Process().memory_info().rss
    release(array[1000:-1000])
    assert before - psutil.Process().memory_info().rss > 0.9 * array.nbytes
    assert array[:1000].all()
    assert array[-1000:].all()


def test_a_rank_without_a_block_agrees_on_which_groups_are_cut(space):
    orbitals = waves(space, 20)
    assert not orbitals.truncated_groups().any()
    kept = orbitals.compacted(space.element_ids[orbitals.elements] == 5)
    assert kept.truncated_groups().all()
    counted = np.bincount(kept.groups, np.full(len(kept.groups), 0.5), 2)
    assert summed(COMM, counted).tolist() == [0.5, 0.5]


def test_matrix_algebra_matches_numpy():
    a, b, c = banded(70, 70, 1), banded(70, 41, 2), banded(70, 70, 3).T
    first, second, third = (Matrix.from_dense(COMM, m) for m in (a, b, c))
    assert (first @ second).to_dense() == pytest.approx(a @ b)
    assert (np.float64(2) * first - third + first.identity()).to_dense() == pytest.approx(
        2 * a - c + np.eye(70)
    )
    assert second.transposed().to_dense() == pytest.approx(b.T)
    assert second.times(a[0, :41]) == pytest.approx(b @ a[0, :41])
    assert first.row_products(third) == pytest.approx(np.sum(a * c, axis=1))
    assert first.diagonal() == pytest.approx(np.diag(a))
    added = Matrix.from_sparse(COMM, scipy.sparse.csr_array(b))
    assert added.to_dense() == pytest.approx(COMM.size * b)
    assert matrix_from_petsc(matrix_to_petsc(second)).to_dense() == pytest.approx(b)
    assert matrix_to_petsc(first).norm() == pytest.approx(np.linalg.norm(a))
