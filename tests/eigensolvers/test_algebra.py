import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from ksfem.eigensolvers.bounds import highest_pair, spectrum_ends
from ksfem.eigensolvers.eigenvalues import Eigenvalues, Fermi, fermi_level
from ksfem.eigensolvers.fermi import Expansion
from ksfem.eigensolvers.projection import SingularOverlapError, newton_schulz
from ksfem.eigensolvers.select import independent_columns
from ksfem.errors import InputError
from ksfem.linalg.matrix import Matrix

COMM = MPI.COMM_WORLD
seeded = settings(max_examples=8, deadline=None, derandomize=True, database=None)


def with_spectrum(values, seed):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(values),) * 2))[0]
    return basis * values @ basis.T


@seeded
@given(st.integers(1, 70), st.floats(0, 6), st.integers(0, 99))
def test_newton_schulz_inverts_and_knows_the_condition_number(size, digits, seed):
    values = np.logspace(-digits, 0, size) * 3
    overlap = with_spectrum(values, seed)
    inverse, condition = newton_schulz(Matrix.from_dense(COMM, overlap))
    assert inverse.to_dense() @ overlap == pytest.approx(np.eye(size), abs=1e-12 * 100**digits)
    assert condition == pytest.approx(values[-1] / values[0], rel=0.1)


@pytest.mark.slow
def test_the_inverse_of_a_banded_overlap_stays_banded():
    fills = []
    for size in (400, 1600):
        overlap = scipy.linalg.toeplitz(np.r_[1.0, 0.3, 0.1, np.zeros(size - 3)])
        inverse = newton_schulz(Matrix.from_dense(COMM, overlap), 1e-8)[0]
        assert inverse.to_dense() == pytest.approx(np.linalg.inv(overlap), abs=1e-7)
        fills.append(inverse.nonzeros_per_row())
    assert fills[1] < 1.1 * fills[0] < 100


def test_dependent_functions_are_reported():
    with pytest.raises(SingularOverlapError):
        newton_schulz(Matrix.from_dense(COMM, with_spectrum(np.r_[-1e-9, np.ones(20)], 0)))


@seeded
@given(st.integers(2, 60), st.sampled_from([0.0016, 0.02]), st.integers(0, 99))
def test_fermi_expansion_of_a_nonsymmetric_matrix_matches_its_eigenvalues(size, smearing, seed):
    random = np.random.default_rng(seed)
    energies = np.sort(random.uniform(-0.6, 0.1, size))
    mixing = np.eye(size) + random.normal(size=(size, size)) / (3 * size**0.5)
    matrix = Matrix.from_dense(COMM, mixing * energies @ np.linalg.inv(mixing))
    assert spectrum_ends(matrix, 1e-8) == pytest.approx(energies[[0, -1]], abs=1e-6)
    expansion, exact = Expansion(matrix, smearing, 1e-9, 0.0), Eigenvalues.of(energies)
    fermi = fermi_level([expansion.eigenvalues], size / 2 + 0.3, smearing)
    assert fermi(energies).sum() == pytest.approx(size / 2 + 0.3, abs=1e-6)
    assert expansion.eigenvalues.band_energy(fermi) == pytest.approx(
        exact.band_energy(fermi), abs=1e-7
    )
    assert expansion.eigenvalues.entropy(fermi) == pytest.approx(exact.entropy(fermi), abs=1e-6)
    expected = mixing * fermi(energies) @ np.linalg.inv(mixing)
    assert expansion.matrix(fermi).to_dense() == pytest.approx(expected, abs=1e-7)


def test_a_gapless_expansion_near_zero_temperature_is_refused_with_advice():
    with pytest.raises(InputError, match="--temperature"):
        Expansion(Matrix.from_diagonal(COMM, np.linspace(-1, 0, 5)), 1e-8, 1e-8, 0.0)


def test_the_fermi_level_sits_mid_gap_and_entropy_is_that_of_a_half_filled_level():
    levels = Eigenvalues.of(np.array([-1.0, -0.5, -0.1, 0.3]))
    assert fermi_level([levels], 2, 0.0016).level == pytest.approx(-0.3, abs=1e-6)
    assert levels.entropy(Fermi(-0.1, 0.0016)) == pytest.approx(np.log(2))


@seeded
@given(st.integers(0, 99))
def test_the_choice_of_columns_is_that_of_pivoted_qr(seed):
    random = np.random.default_rng(seed)
    columns, weights = random.normal(size=(25, 70)), random.uniform(0.5, 2, 70)
    chosen = independent_columns(Matrix.from_dense(COMM, columns.T @ columns), 25, weights**2)
    assert chosen.tolist() == scipy.linalg.qr(columns * weights, pivoting=True)[2][:25].tolist()


@pytest.mark.parametrize("size", [1, 40, 400])
def test_the_highest_pair_of_a_crowded_nonsymmetric_matrix(size):
    energies = -0.2 - 0.5 * np.linspace(0, 1, size) ** 2  # as at the band edge of a chain
    mixing = np.eye(size) + np.random.default_rng(0).normal(size=(size, size)) / (5 * size**0.5)
    matrix = mixing * energies @ np.linalg.inv(mixing)
    value, vector = highest_pair(Matrix.from_dense(COMM, matrix), 1e-4)
    assert value == pytest.approx(-0.2, abs=1e-4)
    assert np.linalg.norm(vector) == pytest.approx(1)
    assert np.linalg.norm(matrix @ vector - value * vector) < 1e-4


UNEVEN_RANKS = """
import numpy as np
from mpi4py import MPI
from ksfem.util import runtime
runtime.prepare()
from ksfem.linalg.matrix import Matrix
from ksfem.eigensolvers.bounds import spectrum_ends
comm = MPI.COMM_WORLD
for size in (100, 600):
    matrix = Matrix.from_diagonal(comm, np.linspace(-1, 2, size))
    ends = comm.allgather(spectrum_ends(matrix, 1e-1 if comm.rank else 1e-4))
    assert ends[0] == ends[1] and np.allclose(ends[0], (-1, 2), atol=1e-4), ends
"""


def test_ranks_that_would_stop_at_different_steps_get_the_same_ends(mpirun):
    assert mpirun(2, "-c", UNEVEN_RANKS, timeout=120).returncode == 0
