import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial.distance import cdist
from scipy.special import erf
from spaces import box_space, points

from ksfem import forms
from ksfem.basis.domain import distribute
from ksfem.basis.space import SpectralSpace
from ksfem.mesh.graded import graded_planes
from ksfem.mesh.grid import BoxGrid, distances
from ksfem.mesh.spacing import Spacing
from ksfem.planning.cost import count_dofs
from ksfem.poisson import poisson_solver

WIDTH = 1.3


def chain(kind, length):
    along = np.arange(length) * 2.5
    centres = np.column_stack(
        [0.3 + 0 * along, along - along.mean(), 0.8 * (-1) ** np.arange(length)]
    )
    return centres, np.ones(length) if kind == "charged" else (-1.0) ** np.arange(length)


def gaussians(space, centres, charges):
    """The charge, its potential and its energy."""
    r = cdist(points(space), centres) + 1e-12
    apart = np.linalg.norm(centres[:, None] - centres, axis=2) + 1e-12
    energy = 0.5 * charges @ (erf(apart / WIDTH / 2**0.5) / apart) @ charges
    density = np.exp(-((r / WIDTH) ** 2)) @ charges / (np.pi**1.5 * WIDTH**3)
    return density, erf(r / WIDTH) / r @ charges, energy


@pytest.mark.parametrize("kind", ["polar", "charged"])
@pytest.mark.parametrize("length", [1, 40])
def test_chains_of_gaussians_have_the_analytic_potential_and_energy(kind, length):
    centres, charges = chain(kind, length)
    space = box_space(graded_planes(centres.min(0) - 3, centres.max(0) + 3, 2.2, 3.0), 6)
    density, expected, energy = gaussians(space, centres, charges)
    potential = poisson_solver(space, centres).solve(density, 1e-9)
    assert 0.5 * space.integrate(density * potential) == pytest.approx(energy, abs=2e-5 * length)
    assert potential == pytest.approx(expected, abs=3e-4)


def test_the_coulomb_operator_is_symmetric():
    space = box_space([[-3, -1, 0, 2], [-2, 0, 1, 2, 5], [-2, 0, 3]], 3)
    solver, x = poisson_solver(space, np.zeros((1, 3))), points(space)
    first, second = np.cos(x @ [1, 2, 3.0]) + 1, np.exp(-x[:, 0])
    assert space.integrate(first * solver.solve(second, 0)) == pytest.approx(
        space.integrate(second * solver.solve(first, 0)), rel=1e-11
    )


@pytest.mark.parametrize("far", [30.0, 1e4])
def test_separate_pieces_feel_each_other_across_the_space_between(far):
    centres, charges = np.array([[0, 0, 0], [far, 1, 0], [9, far, 2]]), np.array([1.0, -2.0, 1.5])
    spacing, margins = Spacing(6.0, 4.0, 2.5, 0.0), np.full(3, 2.2)
    planes = tuple(spacing.planes(x, margins, margins) for x in centres.T)
    mesh = BoxGrid(planes, distances(planes, centres, 5.5) < 5.5).mesh()
    space = SpectralSpace(forms.spectral_space(distribute(mesh, MPI.COMM_WORLD), 6))
    assert space.n_global == count_dofs(mesh, 6)
    density, expected, energy = gaussians(space, centres, charges)
    potential = poisson_solver(space, centres).solve(density, 1e-9)
    assert 0.5 * space.integrate(density * potential) == pytest.approx(energy, abs=2e-5 * 3)
    assert potential == pytest.approx(expected, abs=3e-4)
