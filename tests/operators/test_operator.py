from dataclasses import replace

import numpy as np
import pytest
import ufl
from spaces import box_space, patchy, points, total, waves

from ksfem import forms
from ksfem.basis.lines import Lines
from ksfem.basis.metric import Metric
from ksfem.linalg.matrix import Matrix
from ksfem.linalg.operator import Step
from ksfem.linalg.orbitals import Orbitals
from ksfem.linalg.patch import Patches, Workspace, widened
from ksfem.linalg.products import apply, expectation, gram
from ksfem.operators.centred import Centred, Integrator, Radial
from ksfem.operators.hamiltonian import Hamiltonian
from ksfem.operators.petsc import as_operator, orbitals_from_petsc, orbitals_to_petsc, shell_matrix
from ksfem.operators.projectors import Projectors
from ksfem.operators.separable import Separable
from ksfem.operators.standard_form import StandardForm

PLANES = [[-2.5, -1, 0, 1.2, 2], [-1, 0.2, 1], [-1.5, 0, 1]]


def assembled(form):
    import dolfinx.fem.petsc

    matrix = dolfinx.fem.petsc.assemble_matrix(dolfinx.fem.form(form))
    matrix.assemble()
    return matrix


def lowest(operator, count):
    from slepc4py import SLEPc

    solver = SLEPc.EPS().create(operator.space.comm)
    solver.setOperators(shell_matrix(operator))
    solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    solver.setDimensions(count, 40)
    solver.setTolerances(1e-8, 2000)
    solver.solve()
    return np.array([solver.getEigenvalue(k).real for k in range(count)])


def assert_equals_the_assembled_form(space):
    x = ufl.SpatialCoordinate(space.function_space.mesh)
    potential = ufl.sin(x[0]) + x[1] * x[2]
    matrix = assembled(forms.hamiltonian(space.function_space, potential))
    orbitals = waves(space, 19)
    fast = apply(Hamiltonian(space, space.evaluate(potential)), orbitals, orbitals.pattern())
    slow = apply(as_operator(matrix, space), orbitals, orbitals.pattern())
    assert total(np.sum((fast.data - slow.data) ** 2)) < 1e-24 * total(np.sum(slow.data**2))


@pytest.mark.parametrize("order", [2, 3, 4, 6, pytest.param(8, marks=pytest.mark.slow)])
def test_fast_operator_equals_the_assembled_form_on_a_distorted_mesh(order):
    planes = PLANES if order < 6 else [[-1, 0, 1.2], [-1, 0.2, 1], [-1.5, 1]]
    space = box_space(planes, order, distortion=0.15, boundary=False)
    assert_equals_the_assembled_form(space)


@pytest.mark.parametrize("order", [2, 3, 4, 7])
def test_the_lines_of_a_mesh_of_boxes_equal_the_assembled_form(order):
    space = box_space(PLANES if order < 7 else [[-1, 0, 1.2], [-1, 0.2, 1], [-1.5, 0, 1]], order)
    assert space.has_lines
    assert_equals_the_assembled_form(space)


@pytest.mark.parametrize("shuffled", [False, True])
def test_lines_and_cells_agree_on_absent_blocks_in_any_numbering(monkeypatch, shuffled):
    if shuffled:
        shuffle = np.random.default_rng(0).permutation
        monkeypatch.setattr("ksfem.basis.domain.sweep_order", lambda centres: shuffle(len(centres)))
    space = box_space([np.arange(6) ** 1.2, [-1, 0.2, 1, 3], [-1.5, 0, 1, 1.4]], 4)
    by_lines = Hamiltonian(space, np.cos(space.coordinate(0)))
    by_lines = by_lines.damped(0.6 + 0.3 * np.sin(space.coordinate(1)))
    assert bool(total(Lines.of(space).irregular.sum())) == shuffled
    orbitals, sources = patchy(waves(space, 40)), waves(space, 40, seed=1)
    for patch in Patches(space, orbitals.pattern()):
        images = []
        for operator in (by_lines, replace(by_lines, metric=Metric.of(space.geometry))):
            x, y, source = Workspace(float).zeros(patch, 3)
            patch.load(orbitals, x), patch.load(sources, source), patch.load(sources, y)
            operator.accumulate(patch, x, y, Step(0.7, -0.4, 0.2, 1.3), source)
            images.append(y)
        assert np.abs(images[0] - images[1]).max() < 1e-11


def test_mass_moments_and_kinetic_diagonal_are_those_of_the_forms():
    space = box_space(PLANES, 3, distortion=0.15, boundary=False)

    def diagonal(form):
        function = space.to_function(space.mass)
        matrix = assembled(form)
        matrix.getDiagonal(function.x.petsc_vec)
        return space.from_function(function), matrix.norm()

    x = points(space)
    weights = [1.0, *x.T, np.sum(x**2, axis=1)]
    for form, weight in zip(forms.moments(space.function_space), weights, strict=True):
        values, norm = diagonal(form)
        assert values == pytest.approx(space.mass * weight, abs=1e-13)
        assert norm**2 == pytest.approx(total(values @ values), rel=1e-12)  # nothing off it
    kinetic = space.assemble(space.geometry.kinetic_diagonal())
    assert kinetic == pytest.approx(diagonal(forms.kinetic(space.function_space))[0], rel=1e-12)


def test_sparse_orbitals_projectors_and_damping_match_plain_algebra():
    space = box_space([np.linspace(-6, 3, 10), *PLANES[1:]], 4, distortion=0.1)
    potential, strengths = np.cos(space.coordinate(0)), np.linspace(-1, 2, 7)
    betas = patchy(waves(space, 7, seed=3), 0.6)
    operator = Hamiltonian(
        space, potential, (Separable(Projectors.from_functions(betas, 0.0), strengths),)
    )
    orbitals = patchy(waves(space, 40), 0.15)
    dense, b = orbitals.to_array(), betas.to_array()

    def plain(values):
        full = Orbitals.from_array(space, values)
        local = apply(Hamiltonian(space, potential), full, full.pattern()).to_array()
        return local + b @ (strengths[:, None] * total(b.T @ values))

    result = expectation(operator, orbitals).to_dense()
    assert result == pytest.approx(total(dense.T @ plain(dense)), abs=1e-10)
    d = (0.6 + 0.3 * np.sin(space.coordinate(1)))[:, None]
    image = apply(operator.damped(d[:, 0]), orbitals, operator.reach(orbitals.pattern()))
    result = gram(orbitals, image).to_dense()
    assert result == pytest.approx(total((d * dense).T @ plain(dense)), abs=1e-10)


def test_one_more_layer_holds_all_that_the_kinetic_operator_reaches():
    space = box_space([np.linspace(-6, 3, 13), *PLANES[1:]], 3, distortion=0.1)
    orbitals, operator = patchy(waves(space, 40), 0.05), Hamiltonian(space, 0 * space.mass)
    full = orbitals.on(None)
    near = apply(operator, orbitals, widened(space, orbitals.pattern()))
    assert near.functions_per_cell < 0.8 * full.functions_per_cell
    assert near.to_array() == pytest.approx(apply(operator, full, full.pattern()).to_array())


def test_orbitals_go_to_petsc_and_back():
    space = box_space(PLANES, 3)
    orbitals = patchy(waves(space, 18))
    back = orbitals_from_petsc(space, orbitals_to_petsc(orbitals))
    assert back.to_array() == pytest.approx(orbitals.to_array())


@pytest.mark.parametrize(("order", "cells"), [(2, (30, 60)), (3, (24, 48)), (4, (20, 30))])
def test_harmonic_ground_state_converges_as_h_to_twice_the_order(order, cells):
    errors = []
    for count in cells:
        space = box_space([np.linspace(-6, 6, count + 1), [0, 2], [0, 2]], order, boundary=False)
        well = 0.5 * space.coordinate(0) ** 2
        errors.append(abs(lowest(Hamiltonian(space, well), 1)[0] - 0.5))
    rate = np.log(errors[0] / errors[1]) / np.log(cells[1] / cells[0])
    assert rate == pytest.approx(2 * order, abs=0.5)


def test_hydrogen_atom_on_graded_cells():
    half = np.array([0.4, 1.5, 4, 10])
    space = box_space([np.concatenate([-half[::-1], [0], half])] * 3, 4)
    nucleus = Centred(
        Radial(lambda r: 0 * r - 1, 20.0, over_r=True), np.zeros((1, 3)), np.zeros(1, int)
    )
    level = lowest(Hamiltonian(space, Integrator(space).nodal([nucleus])), 1)[0]
    assert level == pytest.approx(-0.5, abs=1e-4)


def test_projectors_with_different_zeros_match_plain_algebra():
    """Eleven are nowhere zero, six share their zeros, and four each have their own."""
    space, strengths = box_space(PLANES, 3), np.linspace(-1, 2, 21)
    b, x = waves(space, 21, seed=3).to_array(), points(space)
    b[x[:, 0] > 0.3, 11:17] = 0
    b[:, 17:] *= np.sin(7 * x[:, 1:2] * [1, 2, 3, 4]) > 0.2
    part = Separable(Projectors.from_functions(Orbitals.from_array(space, b), 0.0), strengths)
    orbitals = waves(space, 20).on(None)
    local, whole = (
        apply(Hamiltonian(space, space.mass, each), orbitals, orbitals.pattern()).to_array()
        for each in ((), (part,))
    )
    expected = b @ (strengths[:, None] * total(b.T @ orbitals.to_array()))
    assert whole - local == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-11), (np.float32, 1e-5)])
def test_products_with_two_joined_sets_of_projectors_match_numpy(dtype, error):
    space = box_space(PLANES, 3)
    sets = [patchy(waves(space, count, seed=count)).to_array() for count in (21, 14)]
    sets[0][::3, :5] = 0  # so that an atom's projectors lie in several bundles
    first, second = (
        Projectors.from_functions(Orbitals.from_array(space, b), 0.0, centres=np.arange(21) // 11)
        if b is sets[0]
        else Projectors.from_functions(Orbitals.from_array(space, b), 0.0)
        for b in sets
    )
    both, b, x = first + second, np.hstack(sets), patchy(waves(space, 40).on(None, dtype=dtype))
    before, held = x.to_array(), x.on(x.pattern())
    overlaps = total(b.T @ before)
    assert both.project(x).to_dense() == pytest.approx(overlaps, abs=error * abs(overlaps).max())
    factors = np.cos(np.arange(35 * 40.0)).reshape(35, 40)
    factors[:16, 16:32] = 0
    both.add_combination(x, Matrix.from_dense(space.comm, factors))
    held.data[:] = 1
    expected = before + held.to_array() * (b @ factors)
    assert x.to_array() == pytest.approx(expected, abs=error * abs(expected).max(initial=1))


def test_truncated_projectors_have_few_values_and_nearly_the_same_operator():
    space = box_space(PLANES, 5)
    offsets = points(space) - [0.3, 0.1, -0.2]
    b = np.exp(-8 * (offsets**2).sum(axis=1))[:, None] * np.c_[np.ones(space.size), offsets]
    betas = Projectors.from_functions(Orbitals.from_array(space, b), 0.0, centres=np.zeros(4, int))
    whole = Hamiltonian(space, space.mass, (Separable(betas, np.ones(4)),))
    orbitals = Orbitals.from_array(space, b / np.sqrt(total((b**2).sum(axis=0))))
    local, exact, cut = (
        expectation(each, orbitals).to_dense()
        for each in (Hamiltonian(space, space.mass), whole, replace(whole, truncation=0.03))
    )
    assert 0 < np.abs(np.diag(cut - exact) / np.diag(exact - local)).max() < 0.03**2 * 4
    kept = [total(len(betas.tables(np.float64, share)[-1])) for share in (0.03, 0.0)]
    assert kept[0] < kept[1] / 3


def test_the_filter_s_operator_lies_above_the_pencil_and_is_bounded_by_the_floor():
    """Below H - shift B a correction overshoots: the 5d band of Pt55 then never converges."""
    space, shift, floor = box_space(PLANES, 2), 0.4, -0.5
    betas = waves(space, 4, seed=3).to_array()
    betas /= np.sqrt(total((betas**2).sum(axis=0)))
    functions = Projectors.from_functions(Orbitals.from_array(space, betas), 0.0)
    part = Separable(functions, np.zeros(4), np.array([-0.9, 6.0, -0.3, 0.2]))
    operator, orbitals = Hamiltonian(space, 0 * space.mass, (part,)), waves(space, 16).on(None)

    def projected(step):
        image = Orbitals.zeros(space, 16, None, float)
        for patch in Patches(space, orbitals.pattern()):
            x, y = Workspace(np.float64).zeros(patch, 2)
            operator.accumulate(patch, patch.load(orbitals, x), y, step)
            patch.store(y, image)
        return gram(orbitals, image).to_dense()

    inner = projected(Step(1.0, shift, overlap_shift=floor))
    assert np.linalg.eigvalsh(inner - projected(Step(1.0, shift))).min() > -1e-9
    lowest = projected(Step(1.0, floor)) + (floor - shift) * gram(orbitals).to_dense()
    assert np.linalg.eigvalsh(inner - lowest).min() > -1e-9


def test_the_standard_form_of_b_is_the_identity():
    space = box_space(PLANES, 2)
    betas = waves(space, 4, seed=3).to_array()
    betas /= np.sqrt(total((betas**2).sum(axis=0)))
    functions = Projectors.from_functions(Orbitals.from_array(space, betas), 0.0)
    overlap, orbitals = np.array([-0.6, 6.0, -0.1, 0.2]), waves(space, 5)

    def projected(share):
        """T + share B."""
        part = Separable(functions, share * overlap, overlap)
        pencil = Hamiltonian(space, np.full(space.size, share), (part,))
        return expectation(StandardForm(pencil), orbitals).to_dense()

    assert projected(1.0) - projected(0.0) == pytest.approx(gram(orbitals).to_dense(), abs=1e-9)


def test_a_sweep_clears_only_the_overlaps_that_it_touches():
    """Or a filter's cost would be the number of groups times the number of projectors."""
    space = box_space([np.linspace(0, 20, 21), *PLANES[1:]], 2)
    x = space.coordinate(0)[:, None]
    betas = Orbitals.from_array(space, 1.0 * (np.abs(x - np.arange(20) - 0.5) < 0.1))
    projectors = Projectors.from_functions(betas, 0.0)
    orbitals = Orbitals.from_array(space, 1.0 * (np.abs(x - 5.5) < 0.1)).truncated(1e-9)
    cleared = 0
    for patch in Patches(space, orbitals.pattern()):
        overlaps, rows = projectors.cleared_overlaps(patch, orbitals.data)
        cleared += len(overlaps[rows.used])
    assert 0 < total(cleared) <= space.comm.size
