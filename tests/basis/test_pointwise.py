import numpy as np
import pytest
import ufl
from dolfinx import fem
from spaces import box_space

from ksfem.basis import coefficients, pointwise


def test_numpy_gives_what_ffcx_gives():
    space = box_space([[0.1, 0.4, 0.9], [0.2, 0.8], [0.1, 0.5, 0.7]], 2, distortion=0.03)
    x = coefficients.coordinate(space)
    a, b, c = x
    scale = fem.Constant(space.function_space.mesh, np.array([0.3, -2.0, 1.1]))
    matrix = ufl.Identity(3) + ufl.outer(x, scale) / 9
    odd = ufl.Or(ufl.And(a > b, ufl.Not(ufl.le(c, 0.31))), ufl.eq(a, 7.0))
    functions = [
        "sqrt",
        "exp",
        "ln",
        "cos",
        "sin",
        "tan",
        "cosh",
        "sinh",
        "tanh",
        "acos",
        "asin",
        "atan",
        "erf",
    ]
    parts = [
        *(getattr(ufl, name)(a) for name in functions),
        ufl.atan2(a, -b),
        abs(a - b) ** c + ufl.sign(a - b) / 3,
        ufl.min_value(a, b) - 2 * ufl.max_value(b, c),
        ufl.conditional(odd, x, scale)[1],
        ufl.bessel_J(1, a),
        ufl.bessel_Y(0, a),
        ufl.det(matrix) + ufl.tr(ufl.inv(matrix) * ufl.dev(matrix).T),
        ufl.dot(ufl.cross(x, scale), matrix * x),
        ufl.div(ufl.sin(a * b) * x),
    ]
    expression = ufl.as_vector(parts)
    points = space.element_points().reshape(3, -1)
    copies = pointwise.POINTS_AT_ONCE // points.shape[1] + 2  # so that they take two passes
    found = coefficients.at_points(space, expression, np.tile(points, copies))
    expected = space.compiled_values(expression, "a test").reshape(len(parts), -1)
    for ours in found[:, : points.shape[1]], found[:, -points.shape[1] :]:
        assert ours == pytest.approx(expected, rel=1e-12, abs=1e-13)


def test_a_dolfinx_function_goes_through_ffcx():
    space = box_space([[0, 1, 2]] * 3, 2)
    field = space.to_function(np.cos(space.coordinate(1)))
    found = coefficients.at_dofs("a test", space, field**2)
    assert found == pytest.approx(np.cos(space.coordinate(1)) ** 2)
