"""The parts of the solver for metals, against dense algebra. They hold on any number of ranks."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from mpi4py import MPI
from spaces import box_space, points, total, waves

from ksfem.eigensolvers.eigenvalues import Fermi
from ksfem.eigensolvers.filter import Stiffness
from ksfem.eigensolvers.local import spectrum, split
from ksfem.eigensolvers.local.descent import SupportDescent
from ksfem.eigensolvers.local.regions import elements_within
from ksfem.eigensolvers.local.schedule import DescentSchedule
from ksfem.eigensolvers.local.spectrum import Eigenpairs, pencil_of
from ksfem.linalg.matrix import Matrix
from ksfem.linalg.orbitals import Orbitals
from ksfem.linalg.products import expectation, gram
from ksfem.linalg.rows import ReplicatedMatrix, own_rows
from ksfem.operators.hamiltonian import Hamiltonian
from ksfem.operators.projectors import Projectors
from ksfem.operators.separable import Separable
from ksfem.settings import DEFAULTS, SupportTuning

COMM = MPI.COMM_WORLD


def banded(size, seed, width=40):
    values = np.random.default_rng(seed).normal(size=(size, size))
    rows, columns = np.indices(values.shape)
    return (values + values.T) * (abs(rows - columns) < width) / np.sqrt(16 * width)


def test_products_of_rows_equal_dense_ones():
    dense, rows = banded(150, 0), np.random.default_rng(1).normal(size=(230, 150))
    weights, mine = np.linspace(-1, 2, len(rows)), own_rows(len(rows), COMM)
    whole = ReplicatedMatrix.of(Matrix.from_dense(COMM, dense), np.float64)
    assert np.array_equal(whole.dense(), dense)
    assert whole.times(rows[mine]) == pytest.approx(rows[mine] @ dense)
    present = np.triu(dense != 0)
    outer = whole.outer(COMM, rows[mine], weights[mine]).to_dense()
    assert outer[present] == pytest.approx((rows.T * weights @ rows)[present])


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 5e-6)])
def test_followed_levels_approach_those_of_a_whole_solve(dtype, tolerance):
    size, count, tuning = 500, 210, SupportTuning(always_whole=0)
    overlap, first = np.eye(size) + 0.4 * banded(size, 0), 0.2 * banded(size, 1)
    second = first + 0.02 * banded(size, 2)

    def pencil(matrix):
        return pencil_of(*(Matrix.from_dense(COMM, m) for m in (matrix, overlap)), dtype, tuning)

    found = Eigenpairs.whole(pencil(first), count)
    assert found.energies == pytest.approx(scipy.linalg.eigvalsh(first, overlap)[:count], abs=1e-6)
    exact = scipy.linalg.eigvalsh(second, overlap)
    assert exact[-1] < spectrum.upper_bound(pencil(second)) < 1.3 * exact[-1]
    errors = []
    for _ in range(12):
        found = found.followed(pencil(second), count, tuning)
        errors.append(abs(found.energies - exact[:count])[:150].max())
    assert errors[0] > 10 * tolerance > 10 * errors[-1]


@pytest.fixture(scope="module", params=[0.0, 0.15], ids=["boxes", "general cells"])
def well(request):
    """A long well with one projector, and three groups of functions along it."""
    planes = [np.linspace(-9, 9, 10), *[np.linspace(-3, 3, 3)] * 2]
    space = box_space(planes, 4, request.param)
    x = points(space)
    beta = waves(space, 1)
    beta.data[:, 0] *= np.exp(-((x - [2.0, 0, 0]) ** 2).sum(axis=1))
    part = Separable(Projectors.from_functions(beta, 1e-4), np.array([0.7]))
    hamiltonian = Hamiltonian(space, 0.003 * x[:, 0] ** 2 - 0.5, (part,))
    centres = np.repeat([[-5.0, 0, 0], [0.0, 0, 0], [5.0, 0, 0]], [16, 16, 9], axis=0)
    return hamiltonian, elements_within(space.geometry.corners, centres, 5.5), centres


def solved(hamiltonian, descent):
    projected = split.project(hamiltonian, descent.orbitals, descent.supports, False)
    pencil = pencil_of(projected.matrix, projected.overlap, np.float64, DEFAULTS.support)
    return projected, Eigenpairs.whole(pencil, descent.orbitals.count)


def descent_in(well):
    hamiltonian, pattern, centres = well
    space = hamiltonian.space
    stiffness = Stiffness.of(hamiltonian, np.ones(hamiltonian.space.size))
    offsets = np.random.default_rng(0).uniform(-2, 2, centres.shape)
    squares = ((points(space)[:, None] - centres - offsets) ** 2).sum(axis=2)
    orbitals = Orbitals.from_array(space, np.exp(-squares) * space.mass[:, None] ** 0.5).on(pattern)
    orbitals.scale(orbitals.squares() ** -0.5)
    return SupportDescent(orbitals, stiffness, DEFAULTS.support)


def test_the_split_projection_equals_the_whole_operators(well):
    hamiltonian, descent = well[0], descent_in(well)
    orbitals, space = descent.orbitals, hamiltonian.space
    assert total(well[1].nnz) < 0.8 * 3 * total(space.n_elements)
    projected = solved(hamiltonian, descent)[0]
    exact = expectation(hamiltonian, orbitals).to_dense()
    assert projected.matrix.to_dense() == pytest.approx(exact, abs=1e-7)
    other = replace(hamiltonian, potential=np.sin(space.coordinate(1)))
    change = other.change_from(hamiltonian)
    shifted = split.shifted(projected, other, change, orbitals).matrix.to_dense()
    assert shifted == pytest.approx(expectation(other, orbitals).to_dense(), abs=1e-7)


def test_the_descent_finds_the_lowest_levels_and_keeps_to_its_supports(well):
    hamiltonian, descent = well[0], descent_in(well)
    space = hamiltonian.space
    first = space.comm.exscan(space.size) or 0
    identity = Orbitals.from_array(space, np.eye(space.size, space.n_global, first))
    exact = scipy.linalg.eigvalsh(expectation(hamiltonian, identity).to_dense())
    sums = []
    for _ in range(60):
        projected, found = solved(hamiltonian, descent)
        sums.append(found.energies[:5].sum())
        fermi = Fermi((found.energies[4] + found.energies[5]) / 2, 1e-4)
        descent.step(projected, found, fermi)
    assert sums[0] > exact[:5].sum() + 1
    assert 0 < sums[-1] - exact[:5].sum() < 1e-3
    before = gram(descent.orbitals).to_dense()
    descent.supports.confine(descent.orbitals)
    assert np.array_equal(gram(descent.orbitals).to_dense(), before)


def run_schedule(error, budget):
    """The steps taken and the growths, for an error that depends on both."""
    schedule, growths = DescentSchedule(polish=2), 0
    while schedule.moving:
        schedule.stepped()
        if schedule.wants_estimate:
            growths += schedule.record_error(error(schedule.steps, growths), budget)
    return schedule.steps, growths


def test_supports_grow_when_the_error_stands_and_creeps_upwards():
    def grows(error):
        schedule = DescentSchedule(polish=2, steps=8)
        assert not schedule.record_error(2.0, 1.0)
        schedule.steps = 12
        return schedule.record_error(error, 1.0)

    assert not grows(2.5)
    assert grows(2.02)


def test_supports_grow_only_when_the_error_levels_off():
    assert run_schedule(lambda steps, _: 200 / steps**2, 1.0) == (15 + 2, 0)
    steps, growths = run_schedule(lambda steps, grown: 200 / steps**2 + 3 / 2**grown, 1.0)
    assert 2 <= growths <= 4
    assert steps < 45
