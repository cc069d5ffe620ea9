"""The operators follow the UFL forms, or a form is refused by name."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.spatial.transform import Rotation
from spaces import box_space, total, waves

from ksfem import InputError, KsfemWarning, forms
from ksfem.atoms.library import load
from ksfem.linalg.products import apply
from ksfem.mesh.frame import Frame
from ksfem.model import Model
from ksfem.operators.fields import Densities, Potential
from ksfem.operators.petsc import as_operator
from ksfem.poisson import poisson_solver
from ksfem.scf.system import System

TURNED = Frame(Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix(), np.array([0.2, 0.1, -0.4]))
SMALL = [[-2.5, -1, 0, 1.2, 2], [-1, 0.2, 1], [-1.5, 0, 1]]


def system_on(space, positions=((0.1, 0.2, 0.0),), xc="lda", **physics):
    positions = np.array(positions)
    pseudos, functional = load("H", ["gth"], xc)
    model = Model(("H",) * len(positions), positions, pseudos, functional, 0.002, **physics)
    return System.of(model, space, poisson_solver(space, positions))


@pytest.fixture(scope="module")
def space():
    return box_space(SMALL, 2)


@pytest.mark.parametrize(
    "inverse_mass",
    [
        lambda x: 1.7,
        lambda x: np.diag([1.0, 2.0, 3.0]),
        lambda x: ufl.conditional(x[1] > -0.93, 2.0, 1 + x[0] ** 2),
        lambda x: ufl.Identity(3) + 0.3 * ufl.outer(x, x),
    ],
    ids=["number", "tensor", "field", "tensor field"],
)
def test_the_kernel_equals_the_assembled_form_in_a_turned_frame(inverse_mass):
    from dolfinx.fem.petsc import assemble_matrix

    space = box_space(SMALL, 2, distortion=0.1)
    space.place(TURNED)
    nothing = Potential(np.zeros((1, space.size)))
    fast = system_on(space, inverse_mass=inverse_mass).hamiltonian(nothing, 0)
    a = inverse_mass(ufl.SpatialCoordinate(space.function_space.mesh))
    matrix = assemble_matrix(fem.form(forms.kinetic(space, ufl.as_tensor(a) if np.ndim(a) else a)))
    matrix.assemble()
    orbitals = waves(space, 3)
    found, expected = (
        apply(each, orbitals, orbitals.pattern()).data
        for each in (fast, as_operator(matrix, space))
    )
    assert total(np.sum((found - expected) ** 2)) < 1e-24 * total(np.sum(expected**2))
    diagonal = space.to_function(space.mass)
    matrix.getDiagonal(diagonal.x.petsc_vec)
    assert fast.kinetic_diagonal() == pytest.approx(space.from_function(diagonal) / space.mass)


def added(term):
    """An edit that adds term(u, v, x, dx, field) to a form."""

    def edit(form, space, field):
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        return form + term(u, v, ufl.SpatialCoordinate(space.mesh), forms.measure(space), field)

    return edit


def slopes(u, v):
    return ufl.inner(ufl.grad(u), ufl.grad(v))


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (added(lambda u, v, x, dx, _: u.dx(0) * v * dx), "first order"),
        (added(lambda u, v, x, dx, _: u.dx(0, 0) * v * dx), "second derivatives"),
        (added(lambda u, v, x, dx, _: u * v * ufl.ds), "exterior_facet"),
        (added(lambda u, v, x, dx, _: u * v * dx(1)), "subdomain"),
        (added(lambda u, v, x, dx, _: u * v * ufl.dx), "another quadrature"),
        (added(lambda u, v, x, dx, _: u * u * v * dx), "not linear"),
        (added(lambda u, v, x, dx, _: v * dx), "not linear"),
        (added(lambda u, v, x, dx, _: u.dx(0) * v.dx(1) * dx), "not symmetric"),
        (added(lambda u, v, x, dx, _: -slopes(u, v) * dx), "not positive"),
        (added(lambda u, v, x, dx, f: f * u * v * dx), "holds the potential"),
        (added(lambda u, v, x, dx, f: f**2 * u * v * dx), "holds the potential"),
        (added(lambda u, v, x, dx, f: f.dx(0) * u * v * dx), "holds the potential"),
        (added(lambda u, v, x, dx, f: f * slopes(u, v) * dx), "holds the potential"),
    ],
)
def test_a_hamiltonian_that_the_kernel_cannot_express_is_refused(space, monkeypatch, edit, words):
    usual = forms.hamiltonian
    monkeypatch.setattr(forms, "hamiltonian", lambda s, v: edit(usual(s, v), s, v))
    with pytest.raises(InputError, match=f"forms.hamiltonian.*{words}"):
        system_on(space)


@pytest.mark.parametrize(
    ("edit", "side", "words"),
    [
        (added(lambda u, v, x, dx, _: u * v * dx), 0, "without a derivative"),
        (added(lambda u, v, x, dx, _: u.dx(0) * v.dx(0) * dx), 0, "between directions"),
        (added(lambda u, v, x, dx, f: f * slopes(u, v) * dx), 0, "depends on the charge"),
        (added(lambda u, v, x, dx, f: x[0] * f * v * dx), 1, "right side"),
        (added(lambda u, v, x, dx, f: v * dx), 1, "right side"),
        (added(lambda u, v, x, dx, f: v.dx(0) * dx), 1, "right side"),
    ],
)
def test_a_poisson_form_that_cannot_be_solved_is_refused(space, monkeypatch, edit, side, words):
    usual = forms.poisson

    def poisson(s, charge):
        return [edit(f, s, charge) if k == side else f for k, f in enumerate(usual(s, charge))]

    monkeypatch.setattr(forms, "poisson", poisson)
    with pytest.raises(InputError, match=f"forms.poisson.*{words}"):
        system_on(space)


@pytest.mark.parametrize(
    ("physics", "words"),
    [
        ({"inverse_mass": lambda x: x}, "inverse_mass failed"),
        ({"inverse_mass": lambda x: x[0]}, "inverse_mass is not positive"),
        ({"inverse_mass": lambda x: ufl.sqrt(x[0])}, "inverse_mass is infinite or undefined"),
        ({"permittivity": lambda x: np.exp(x[0])}, "permittivity failed"),
        ({"permittivity": lambda x: ufl.Identity(3)}, "permittivity failed"),
        ({"permittivity": lambda x: -1}, "permittivity is not positive"),
        ({"permittivity": lambda x: 0}, "permittivity is not positive"),
        ({"permittivity": lambda x: None}, "permittivity failed"),
        ({"terms": {"a": lambda rho: rho}}, "the term 'a' failed"),
        ({"terms": {"a": lambda rho, x: ufl.grad(rho)}}, "not a scalar"),
        ({"terms": {"a": lambda rho, x: rho * ufl.dx}}, "the term 'a' failed"),
        ({"terms": {"a": lambda rho, x: ufl.div(ufl.grad(rho))}}, "this derivative"),
        ({"terms": {"a": lambda rho, x: ufl.ln(rho - 1)}}, "the term 'a' or its derivative"),
        ({"terms": {"xc": lambda rho, x: rho}}, "built-in term"),
    ],
)
def test_a_bad_function_is_named(space, physics, words):
    with pytest.raises(InputError, match=words):
        system_on(space, **physics).potential(Densities(np.full((1, space.size), 0.1)), 0.0)


def test_terms_may_be_constant_or_singular_where_the_density_vanishes(space):
    terms = {
        "none": lambda rho, x: 0,
        "xc": lambda rho, x: rho * ufl.ln(rho),
        "slope": lambda rho, x: ufl.sqrt(ufl.dot(ufl.grad(rho), ufl.grad(rho))),
    }
    system = system_on(space, xc="none", terms=terms)
    for name in terms:
        energy, potential = system.functional(name).evaluate(np.zeros((1, space.size)))
        assert energy == pytest.approx(0, abs=1e-11)
        assert np.abs(potential).max() < 1 - np.log(1e-30)


def test_a_permittivity_that_varies_on_the_walls_gets_a_warning(space):
    with pytest.warns(KsfemWarning, match="on the mesh's boundary"):
        system_on(space, permittivity=lambda x: 2 + ufl.tanh(x[0]))


def test_a_bare_ion_off_centre_in_a_dielectric_sphere_has_kirkwood_s_image_energy():
    """The sphere's edge is a smooth step of 1/ε, which changes the energy by under 1%."""
    half = np.array([2, 4, 5.5, 7, 9.5])
    space = box_space([np.concatenate([-half[::-1], [0], half])] * 3, 6)
    space.place(TURNED)
    inside, outside, radius, centre = 4.0, 2.0, 6.0, TURNED.origin

    def permittivity(x):
        r = ufl.sqrt(sum((x[k] - centre[k]) ** 2 for k in range(3)))
        return 1 / (1 / inside + (1 / outside - 1 / inside) * (1 + ufl.erf((r - radius) / 0.5)) / 2)

    system = system_on(space, [(0.0, 1.2, 1.6)], xc="none", permittivity=permittivity)
    energy = system.potential(Densities(np.zeros((1, space.size))), 0.0)[0]
    n = np.arange(20)
    series = (n + 1) * (inside - outside) / (inside * (n * inside + (n + 1) * outside))
    assert energy == pytest.approx(series @ (2.0 / radius) ** (2 * n) / (2 * radius), rel=0.01)
