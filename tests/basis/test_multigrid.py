from functools import cache

import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from scipy.special import erf
from spaces import box_space, cube_space, points

from ksfem import forms
from ksfem.basis.domain import distribute
from ksfem.basis.space import SpectralSpace
from ksfem.linalg.operator import Step
from ksfem.linalg.patch import whole_patch
from ksfem.mesh.graded import graded_planes
from ksfem.mesh.nuclear import nuclear_mesh
from ksfem.operators.hamiltonian import Hamiltonian
from ksfem.poisson import cycle, poisson_solver
from ksfem.poisson.multigrid import MultigridPoisson
from ksfem.poisson.stiffness import StiffnessMatrix

NUCLEI = np.array([[0.1, 0.0, -0.9], [0.0, 0.3, 1.1]])


def gaussians(space, centres, charges, widths):
    """The charge, its potential and its energy."""
    charges, widths = np.array(charges, dtype=float), np.array(widths)
    r, apart = cdist(points(space), centres) + 1e-12, cdist(centres, centres) + 1e-12
    energy = 0.5 * charges @ (erf(apart / np.hypot.outer(widths, widths)) / apart) @ charges
    density = np.exp(-((r / widths) ** 2)) @ (charges / (np.pi**1.5 * widths**3))
    return density, erf(r / widths) / r @ charges, energy


def energy_of(solver, charge, tolerance):
    return 0.5 * solver.space.integrate(charge * solver.solve(charge, tolerance))


@cache
def nuclear_space():
    mesh = nuclear_mesh(NUCLEI, np.array([0.02, 0.1]), 2.0, 3.0, 5.0)
    return SpectralSpace(forms.spectral_space(distribute(mesh, MPI.COMM_WORLD), 6))


def small_space(order=4):
    return cube_space(8.0, 5, order, distortion=0.5)


@pytest.mark.parametrize("order", [2, 5])
def test_the_stiffness_is_the_kinetic_part_of_the_hamiltonian(order):
    space = small_space(order)
    values, root = np.cos(points(space) @ [1, 2, 3.0]), np.sqrt(space.mass)
    x = np.roll(space.with_ghosts(root * values), 1)[:, None]
    y = np.zeros_like(x)
    Hamiltonian(space, 0 * root).accumulate(whole_patch(space), x, y, Step())
    stiffness = StiffnessMatrix(space, space.geometry.corners, space.nodes, np.float64)
    assert stiffness @ values == pytest.approx(root * y[1 : space.size + 1, 0], abs=1e-11)


@pytest.mark.parametrize("sign", [1, -1], ids=["charged", "polar"])
def test_a_chain_on_a_distorted_mesh_has_the_analytic_potential_and_energy(sign):
    along = np.arange(10)
    centres = np.column_stack([0.3 + 0 * along, 2.5 * along, 0.8 * (-1) ** along])
    planes = graded_planes(centres.min(0) - 3, centres.max(0) + 3, 2.2, 4.0)
    space = box_space(planes, 6, distortion=0.25)
    density, expected, energy = gaussians(space, centres, sign**along, [1.3] * 10)
    solver = poisson_solver(space, centres)
    assert isinstance(solver, MultigridPoisson)
    assert energy_of(solver, density, 1e-8) == pytest.approx(energy, abs=1e-5 * len(centres))
    assert solver.solve(density, 1e-8) == pytest.approx(expected, abs=3e-4)


@pytest.mark.parametrize("charges", [(1, 1, 0.5), (1, -2, 1)], ids=["charged", "polar"])
def test_a_core_and_an_off_centre_charge_on_a_nuclear_mesh(charges):
    space, places = nuclear_space(), np.vstack([NUCLEI, [1.0, -0.5, 0.4]])
    density, expected, energy = gaussians(space, places, charges, [0.15, 1.2, 1.4])
    solver = MultigridPoisson(space, NUCLEI)
    assert energy_of(solver, density, 1e-8) == pytest.approx(energy, abs=2e-6)
    assert solver.steps < 30
    assert solver.solve(density, 1e-8) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-4])
def test_a_warm_start_saves_steps_and_its_energy_errs_in_second_order(tolerance):
    space = nuclear_space()
    before, after = (gaussians(space, NUCLEI, [1, q], [0.5, q])[0] for q in (1.0, 1.05))
    solver = MultigridPoisson(space, NUCLEI)
    solver.solve(before, tolerance)
    cold = solver.steps
    energy = energy_of(solver, after, tolerance)
    assert solver.steps < cold
    assert energy == pytest.approx(energy_of(solver, after, 1e-10), rel=4 * tolerance**2)


def test_the_last_solution_does_not_spoil_the_next():
    space = small_space()
    charge = gaussians(space, NUCLEI, [1, -0.5], [2.0, 1.5])[0]
    solver = MultigridPoisson(space, NUCLEI)
    first = solver.solve(charge, 1e-10)
    assert not solver.solve(0 * charge, 1e-10).any()
    assert solver.solve(-1e-9 * charge, 0.0) == pytest.approx(-1e-9 * first, abs=1e-17)


def test_the_coulomb_operator_is_symmetric():
    space = nuclear_space()
    first = gaussians(space, NUCLEI + 0.6, [1, 1], [1.0, 1.4])[0]
    second = gaussians(space, NUCLEI - 0.4, [2, -1], [1.3, 0.9])[0]
    solver = MultigridPoisson(space, NUCLEI)
    assert space.integrate(first * solver.solve(second, 1e-9)) == pytest.approx(
        space.integrate(second * solver.solve(first, 1e-9)), abs=1e-6
    )


@pytest.mark.parametrize(("order", "direct"), [(2, True), (2, False), (3, True), (8, True)])
def test_the_cycle_is_symmetric_and_near_the_inverse(order, direct):
    space = small_space(order)
    solver = MultigridPoisson(space, NUCLEI, largest_direct=cycle.LARGEST_DIRECT * direct)
    x = points(space)
    functions = np.cos(np.outer([0.1, 0.5, 2, 9], x @ [1, 0.7, 0.4])) * (64 - x**2).prod(axis=1)
    stiffness = StiffnessMatrix(space, space.geometry.corners, space.nodes, np.float64)
    charges = [stiffness @ function / (2 * np.pi * space.mass) for function in functions]
    images = [solver.approximate(charge) for charge in charges]
    exact, found = (
        np.array([[space.integrate(charge * each) for charge in charges] for each in potentials])
        for potentials in (functions, images)
    )
    assert found == pytest.approx(found.T, abs=1e-5 * exact.diagonal().min())
    ratios = np.linalg.eigvals(np.linalg.solve(exact, found)).real
    assert ratios.min() > 0.6
    assert ratios.max() < 1.2


def test_moving_the_dolfinx_mesh_rigidly_changes_nothing():
    space = small_space()
    charge = gaussians(space, NUCLEI, [1, -0.5], [2.0, 1.5])[0]
    expected = MultigridPoisson(space, NUCLEI).solve(charge, 1e-10)
    x = space.function_space.mesh.geometry.x
    x[:] = Rotation.from_rotvec([0.3, 1.0, -0.5]).apply(x) + 20
    assert MultigridPoisson(space, NUCLEI).solve(charge, 1e-10) == pytest.approx(expected, abs=1e-8)


def test_a_mesh_without_inner_vertices():
    space = box_space([[-6, -2, 2, 6], [-6, 0, 6], [-6, 6]], 8, distortion=0.1)
    density, _, energy = gaussians(space, np.zeros((1, 3)), [1], [2.5])
    solver = MultigridPoisson(space, np.zeros((1, 3)))
    assert energy_of(solver, density, 1e-8) == pytest.approx(energy, rel=1e-2)
