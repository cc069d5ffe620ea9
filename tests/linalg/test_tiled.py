"""Matrices that are whole on no rank, against NumPy. The tests hold on any number of ranks."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from mpi4py import MPI
from spaces import box_space, patchy, total, waves
from spread import FOLLOWED, spread_out

from ksfem.eigensolvers import level_shift
from ksfem.eigensolvers.local.pencil import CopiedPencil
from ksfem.eigensolvers.local.spectrum import Eigenpairs, pencil_of
from ksfem.eigensolvers.local.tiled_pencil import TiledPencil
from ksfem.eigensolvers.ritz import eigenvectors, rayleigh_ritz
from ksfem.linalg import matrix, scalapack
from ksfem.linalg.dense import eigh
from ksfem.linalg.matrix import Matrix
from ksfem.linalg.patch import batches
from ksfem.linalg.products import combine, expectation, gram, quadratic_form, rotate
from ksfem.operators.hamiltonian import Hamiltonian

COMM = MPI.COMM_WORLD


@pytest.fixture(autouse=True)
def _spread(monkeypatch):
    if not scalapack.library():
        pytest.skip("this build of PETSc has no ScaLAPACK")
    spread_out(monkeypatch)


def problem(size):
    """H and S, banded, with levels that come in threes."""
    rng, third = np.random.default_rng(0), size // 3
    parts = [np.triu(np.tril(rng.normal(size=(third, third)), 5), -5) for _ in range(2)]
    parts = [0.1 * (parts[0] + parts[0].T), np.eye(third) + 0.05 * (parts[1] + parts[1].T)]
    norms = rng.uniform(0.5, 2, size)
    return [norms[:, None] * np.kron(part, np.eye(3)) * norms for part in parts]


def blocks(*dense):
    return [Matrix.from_dense(COMM, part) for part in dense]


@pytest.mark.parametrize("size", [3, 18, 150])
def test_eigenvectors_are_orthonormal_and_solve_the_problem(size):
    h, s = problem(size)
    energies, vectors = eigenvectors(*blocks(h, s))
    c = vectors.to_dense()
    assert energies == pytest.approx(scipy.linalg.eigvalsh(h, s), abs=1e-12)
    assert abs(c.T @ s @ c - np.eye(size)).max() < 1e-12
    assert abs(h @ c - s @ c * energies).max() < 1e-12
    assert np.array_equal(vectors.leading(2).to_dense(), c[:, :2])


def test_a_direction_without_norm_comes_last():
    twice = np.eye(60)[:, [*range(60), 7]]
    h, s = (twice.T @ part @ twice for part in problem(60))
    h[-1, -1] -= 1e-9  # which would be a false low level
    expected = eigh(h, s)[0]
    assert expected[0] == pytest.approx(scipy.linalg.eigvalsh(*problem(60))[0], abs=1e-4)
    assert eigenvectors(*blocks(h, s))[0][:20] == pytest.approx(expected[:20], abs=1e-9)
    h[-1, -1], s[-1, -1] = h[7, 7], s[7, 7] - 1e-9
    found = Eigenpairs.whole(pencil_of(*blocks(h, s), float, FOLLOWED), 10)
    assert found.pencil.ridge
    assert found.energies == pytest.approx(expected[:10], abs=1e-5)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-11), (np.float32, 2e-5)])
def test_tiles_give_what_copies_give(monkeypatch, dtype, error):
    h, s = problem(201)
    later, thin = h + 0.02 * s * np.sin(np.add.outer(*[np.arange(201) // 3] * 2)), h[:, 5:8]

    def results(kind):
        pencil = pencil_of(*blocks(h, s), dtype, FOLLOWED)
        assert isinstance(pencil, kind)
        nearby = pencil.with_matrix(*blocks(later))
        found = Eigenpairs.whole(pencil, 90).followed(nearby, 75, FOLLOWED)
        lowest, (pencil, vectors) = found.columns(30), (found.pencil, found.vectors)
        return (
            found.energies,
            found.matrix(lambda e: (e + 0.4) * (e < found.energies[59] + 1e-4)).to_dense(),
            (lowest @ lowest.transposed()).to_dense(),
            pencil.combined(vectors, pencil.amounts(vectors, thin)),
        )

    tiled = results(TiledPencil)
    monkeypatch.setattr(scalapack, "library", lambda: None)  # as a build without ScaLAPACK
    for ours, theirs in zip(tiled, results(CopiedPencil), strict=True):
        assert abs(ours - theirs).max() < error * max(1, abs(theirs).max())


def test_products_with_orbitals_hold_one_panel_at_a_time(monkeypatch):
    space = box_space([np.linspace(-3, 3, 7), [-1, 0, 1], [-1, 0, 1]], 4)
    dense, some = waves(space, 70, 1), patchy(waves(space, 70, 2))
    a, b, c = dense.to_array(), some.to_array(), np.random.default_rng(3).normal(size=(70, 70))
    held, fetch = [], Matrix.fetch

    def counting(*arguments):
        held.append(len((fetched := fetch(*arguments)).rows))
        return fetched

    monkeypatch.setattr(Matrix, "fetch", counting)
    assert gram(dense, some).to_dense() == pytest.approx(total(a.T @ b), abs=1e-12)
    assert gram(some).to_dense() == pytest.approx(total(b.T @ b), abs=1e-12)
    assert combine(some, *blocks(c), None).to_array() == pytest.approx(b @ c, abs=1e-12)
    form = quadratic_form(some, *blocks(c + c.T)) * space.mass
    assert form == pytest.approx(np.sum(b @ (c + c.T) * b, axis=1), abs=1e-12)
    rotate(dense, *blocks(c))
    assert dense.to_array() == pytest.approx(a @ c, abs=1e-12)
    assert COMM.size == 1 or max(held) <= 2 * matrix.PANEL < 25


def test_a_held_shell_is_that_of_the_whole_shifted_matrix():
    space = box_space([np.linspace(-3, 3, 4), [-1, 0, 1], [-1, 0, 1]], 4)
    hamiltonian, orbitals = Hamiltonian(space, space.coordinate(0)), waves(space, 40)
    held = level_shift.LevelShift(shift=4.0, states=19)
    rayleigh_ritz(replace(hamiltonian, potential=5 * space.coordinate(1)), orbitals)
    filled = held.filled(orbitals)
    assert np.array_equal(filled.to_array(), orbitals.to_array()[:, :19])
    energies, c = np.linalg.eigh(expectation(hamiltonian, orbitals).to_dense())
    near = abs(energies - energies[18:20].mean()) < 1.5
    assert 2 < near.sum() < 20
    parts = (c * near)[:19]
    shifted, turn = np.linalg.eigh(np.diag(energies + 2.0 * near) - 4.0 * parts.T @ parts)
    unshifted, levels = held.ritz(hamiltonian, orbitals, filled, rough=False, width=1.5)
    assert levels.energies == pytest.approx(shifted)
    assert unshifted == pytest.approx(energies @ turn**2)
    assert expectation(hamiltonian, orbitals).diagonal() == pytest.approx(unshifted)


def test_groups_on_different_ranks_are_swept_at_once():
    loads = np.eye(40, 39) + np.eye(40, 39, -1)  # each group shares a rank with the next
    assert batches(loads, 1e6) == [list(range(0, 39, 2)), list(range(1, 39, 2))]
    assert batches(loads, 1e3) == [list(range(39))]
    assert batches(np.ones((40, 3)), 2e4) == [[0, 1], [2]]
