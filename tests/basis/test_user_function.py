"""A DOLFINx function in place of a formula is refused, where UFL would evaluate it for ever."""

import math

import pytest
import ufl
from dolfinx import fem
from spaces import cube_space, points

from ksfem.basis import coefficients
from ksfem.errors import InputError

USES = {
    "itself": lambda f: f,
    "doubled": lambda f: 2 * f,
    "returned": lambda f: lambda *_: f,
    "in a formula": lambda f: lambda *x: 1 + ufl.exp(f) * x[-1][0],
    "called": lambda f: lambda *x: 1 + f(x[-1]),
}


@pytest.fixture(scope="module")
def space():
    return cube_space(2.0, 2, 2)


@pytest.fixture(scope="module")
def foreign():
    return fem.Function(cube_space(3.0, 1, 2).function_space)


def of_user(function, *arguments):
    return coefficients.of_user("it", function, arguments, "an example")


@pytest.mark.parametrize("use", USES)
def test_a_function_of_another_mesh_is_refused(space, foreign, use):
    with pytest.raises(InputError, match=r"^it is or uses a DOLFINx Function.*Write a formula"):
        of_user(USES[use](foreign), coefficients.coordinate(space))
    assert foreign((0, 0, 0), {foreign: 2.0}) == 2  # UFL is left as it was


def test_the_density_in_a_function_of_plain_numbers_is_refused(space):
    rho, x = coefficients.symbol(space), coefficients.coordinate(space)
    with pytest.raises(InputError, match=r"use ufl\.exp"):
        of_user(lambda rho, x: math.exp(rho), rho, x)


def test_a_function_of_the_runs_own_mesh_serves(space):
    own = fem.Function(space.function_space)
    own.interpolate(lambda x: x[2])
    expression = of_user(lambda x: own + x[0], coefficients.coordinate(space))
    values = coefficients.at_dofs("it", space, expression)
    assert values == pytest.approx(points(space) @ [1, 0, 1])
