"""A charge in a dielectric sphere, against Gauss's law."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erf, gammainc
from spaces import box_space

from ksfem.poisson import poisson_solver
from ksfem.poisson.generalized import DielectricPoisson, closed_points, preconditioner_permittivity

HALF = np.array([1.5, 3, 4.5, 7])
PLANES = [np.concatenate([-HALF[::-1], [0], HALF])] * 3


def sphere(inside, outside):
    return lambda r: inside + (outside - inside) * (1 + erf(r - 3.5)) / 2


def solved(space, permittivity, charge, tolerance=1e-7):
    x = closed_points(space)
    vacuum = poisson_solver(space, np.zeros((1, 3)))
    solver = DielectricPoisson(space, vacuum, permittivity(np.linalg.norm(x, axis=0)))
    load = np.pad(space.mass * charge(x[:, : space.size]), (0, x.shape[1] - space.size))
    potential = solver.solve(load, tolerance)
    return solver, load, potential, space.comm.allreduce(load @ potential) / 2


def gaussian(x):
    return np.exp(-np.sum(x**2, axis=0)) / np.pi**1.5


@pytest.mark.parametrize(
    ("inside", "outside", "distortion"), [(1, 80, 0), (12, 1, 0), (1, 10, 0.1)]
)
def test_a_charge_in_a_sphere_has_the_energy_of_its_field(inside, outside, distortion):
    epsilon, space = sphere(inside, outside), box_space(PLANES, 5, distortion)
    solver, load, _, energy = solved(space, epsilon, gaussian, 1e-5)
    exact = quad(lambda r: gammainc(1.5, r**2) ** 2 / (2 * epsilon(r) * r**2), 0, np.inf)[0]
    assert energy == pytest.approx(exact, abs=2e-5)
    assert solver.steps < 20
    solver.solve(load, 1e-4)
    assert solver.steps == 0


def test_a_softened_guide_gives_a_sharp_cavity_the_same_potential_in_fewer_steps():
    space = box_space([np.linspace(-9, 9, 7)] * 3, 6)
    x = closed_points(space)
    epsilon = 1 + 77 * (1 + erf(3 * (np.linalg.norm(x, axis=0) - 7))) / 2
    load = np.pad(space.mass * gaussian(x[:, : space.size] - 2), (0, x.shape[1] - space.size))
    vacuum = poisson_solver(space, np.zeros((1, 3)))
    plain, guided = (
        DielectricPoisson(space, vacuum, epsilon, guide)
        for guide in (None, preconditioner_permittivity(epsilon, 78))
    )
    assert guided.solve(load, 1e-7) == pytest.approx(plain.solve(load, 1e-7), abs=1e-6)
    assert guided.steps < 0.7 * plain.steps


def test_a_rough_solve_in_single_precision_is_within_its_tolerance():
    space = box_space(PLANES, 5)
    x, vacuum = closed_points(space), poisson_solver(space, np.zeros((1, 3)))
    load = np.pad(space.mass * gaussian(x[:, : space.size] - 1), (0, x.shape[1] - space.size))
    exact, rough = (vacuum.solve_closed(load, tolerance) for tolerance in (0, 2e-3))
    assert 0 < np.abs(rough - exact).max() < 1e-5 * exact.max()


def test_a_dipole_in_a_sphere_has_the_energy_of_the_radial_equation():
    """Its potential is f(r) cos θ, found here by linear elements out to 400 bohr."""
    from scipy.linalg import solveh_banded

    epsilon = sphere(1, 30)
    r = 400 * np.linspace(0, 1, 20001) ** 2
    middle, h = (r[1:] + r[:-1]) / 2, np.diff(r)
    links, weights = epsilon(middle) * middle**2 / h, (h[1:] + h[:-1]) / 2
    diagonal = links[1:] + links[:-1] + 2 * epsilon(r[1:-1]) * weights
    load = r[1:-1] ** 3 * gaussian(r[None, 1:-1]) * weights
    f = solveh_banded(np.array([np.r_[0, -links[1:-1]], diagonal]), 4 * np.pi * load)
    energy = solved(box_space(PLANES, 5), epsilon, lambda x: x[2] * gaussian(x))[3]
    assert energy == pytest.approx(2 * np.pi / 3 * load @ f, abs=3e-6)


def test_the_field_s_square_is_the_derivative_by_the_permittivity():
    space, epsilon = box_space(PLANES, 3), sphere(1, 10)

    def bump(r):
        return np.exp(-2 * (r - 3) ** 2)

    solver, _, potential, _ = solved(space, epsilon, gaussian)
    ahead, behind = (
        solved(space, lambda r, k=k: epsilon(r) + k * bump(r), gaussian)[3] for k in (1e-4, -1e-4)
    )
    weights = bump(np.linalg.norm(space.points(), axis=0))
    slope = -space.integrate(weights * solver.field_squares(potential)) / (8 * np.pi)
    assert slope == pytest.approx((ahead - behind) / 2e-4, rel=1e-5)
