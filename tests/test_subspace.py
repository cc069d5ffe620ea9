"""A user's own form, through the public steps, against SLEPc. It runs on any number of ranks."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from ksfem import forms, subspace

WELLS = np.array([[x, 0.0, 0.0] for x in np.linspace(-16.5, 16.5, 12)])
ELECTRONS, SMEARING = 17.0, 0.01


def assembled(form, **options):
    matrix = assemble_matrix(fem.form(form), **options)
    matrix.assemble()
    return matrix


def exact_states(space, form, count):
    space.mesh.topology.create_connectivity(2, 3)
    boundary = fem.locate_dofs_topological(
        space, 2, mesh.exterior_facet_indices(space.mesh.topology)
    )
    conditions = [fem.dirichletbc(0.0, boundary, space)]
    solver = SLEPc.EPS().create()
    solver.setOperators(
        assembled(form, bcs=conditions, diag=1e3), assembled(forms.mass(space), bcs=conditions)
    )
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.getST().setType(SLEPc.ST.Type.SINVERT)
    solver.setTarget(-2.0)
    solver.setDimensions(count)
    solver.setTolerances(1e-11)
    solver.solve()
    states = [fem.Function(space) for _ in range(count)]
    for k, state in enumerate(states):
        solver.getEigenvector(k, state.x.petsc_vec)
        state.x.scatter_forward()
    return np.array([solver.getEigenvalue(k).real for k in range(count)]), states


@pytest.mark.parametrize(("tolerance", "error"), [(0.0, 1e-6), (1e-4, 1e-4)])
def test_a_users_form_gives_the_density_of_slepc(tolerance, error):
    corners = [[-21, -4, -4], [21, 4, 4]]
    domain = mesh.create_box(MPI.COMM_WORLD, corners, [21, 4, 4], mesh.CellType.hexahedron)
    space = forms.spectral_space(domain, 3)
    x, u, v = ufl.SpatialCoordinate(domain), ufl.TrialFunction(space), ufl.TestFunction(space)
    wells = sum(-3.0 * ufl.exp(-((x[0] - b[0]) ** 2 + x[1] ** 2 + x[2] ** 2) / 1.5) for b in WELLS)
    # An anisotropic mass: an operator that ksfem's own kernel does not have.
    form = forms.hamiltonian(space, wells) + 0.1 * u.dx(1) * v.dx(1) * forms.measure(space)
    operator = assembled(form)

    guesses = [fem.Function(space) for _ in WELLS]
    for guess, centre in zip(guesses, WELLS, strict=True):
        guess.interpolate(lambda p, b=centre: np.exp(-np.sum((p.T - b) ** 2, axis=1) / 2))
    layout = subspace.SpectralSpace(space)
    orbitals = subspace.orbitals_from_functions(layout, guesses)
    for _ in range(4):
        orbitals = subspace.chebyshev_filter(operator, orbitals, 0.1, 20, tolerance)
        orbitals = subspace.localize(orbitals, WELLS, 1, tolerance)
    projected = subspace.project(operator, orbitals)
    occupied = subspace.fermi_expansion(projected, ELECTRONS, SMEARING)
    density = subspace.density(orbitals, occupied)

    energies, states = exact_states(space, form, len(WELLS))
    occupations = 2 / (1 + np.exp((energies - occupied.fermi_level) / SMEARING))
    assert isinstance(projected.hamiltonian, PETSc.Mat)
    assert projected.condition < 10
    assert np.any((occupations > 0.1) & (occupations < 1.9))
    assert occupations.sum() == pytest.approx(ELECTRONS, abs=100 * error)
    assert occupied.band_energy == pytest.approx(occupations @ energies, abs=100 * error)
    expected = occupations @ np.array([state.x.array**2 for state in states])
    assert density.x.array == pytest.approx(expected, abs=10 * error)
