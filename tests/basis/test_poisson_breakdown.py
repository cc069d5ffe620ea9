"""A Poisson solve that has not converged is an error, unless only rounding has held it up."""

from functools import partial

import numpy as np
import pytest
from mpi4py import MPI
from spaces import cube_space

from ksfem.basis.periodic_space import periodic_space
from ksfem.cli import main
from ksfem.crystal.cell import upright
from ksfem.errors import BreakdownError
from ksfem.poisson import cycle, generalized, multigrid, periodic, poisson_solver
from ksfem.terms import dielectric


def gaussian(space):
    return np.exp(-np.sum((space.points() - 0.5) ** 2, axis=0))


def on_a_distorted_mesh(tolerance, factor=1.0, **limits):
    space = cube_space(6.0, 3, 4, distortion=0.5)
    solver = multigrid.MultigridPoisson(space, np.zeros((1, 3)), **limits)
    return solver.solve(factor * gaussian(space), tolerance)


def in_a_skewed_cell(tolerance, factor=1.0, shear=1.5, **limits):
    cell = upright(np.array([[5, 0, 0], [shear, 5, 0], [1, 1, 5.0]]), np.ones(3, bool))[0]
    space = periodic_space(cell, [np.linspace(0, 1, 3)] * 3, 4, MPI.COMM_WORLD)
    return periodic.PeriodicPoisson(space, **limits).solve(factor * gaussian(space), tolerance)


def in_a_medium(
    tolerance, factor=1.0, permittivity=lambda x: 1 + 5 * np.exp(-(x**2).sum(0) / 4), **limits
):
    space = cube_space(6.0, 3, 4)
    x, vacuum = generalized.closed_points(space), poisson_solver(space, np.zeros((1, 3)))
    load = np.pad(factor * space.mass * gaussian(space), (0, x.shape[1] - space.size))
    solver = generalized.DielectricPoisson(space, vacuum, permittivity(x), **limits)
    return solver.solve(load, tolerance)


every_solver = pytest.mark.parametrize(
    "solve",
    [on_a_distorted_mesh, in_a_skewed_cell, in_a_medium],
    ids=["multigrid", "periodic", "dielectric"],
)


@every_solver
def test_a_solve_that_runs_out_of_steps_raises(solve):
    with pytest.raises(BreakdownError, match="did not converge: after 1 steps"):
        solve(1e-7, most_steps=1)


@every_solver
def test_a_tolerance_below_rounding_is_no_failure(solve):
    expected = solve(1e-10)
    no_floor = {} if solve is in_a_medium else {"finest": 0.0}
    assert solve(1e-60, most_steps=25, **no_floor) == pytest.approx(expected, abs=1e-8)


@every_solver
def test_a_charge_that_is_not_finite_raises_and_no_charge_does_not(solve):
    assert not solve(1e-7, 0.0).any()
    with pytest.raises(BreakdownError, match="not finite"):
        solve(1e-7, np.nan)


def test_a_preconditioner_that_is_not_positive_does_not_pass_for_convergence(monkeypatch):
    monkeypatch.setattr(cycle.Cycle, "cycle", lambda self, load: -load)
    with pytest.raises(BreakdownError, match="not positive definite"):
        on_a_distorted_mesh(1e-7)


def test_a_permittivity_that_the_mesh_cannot_follow_raises():
    with pytest.raises(BreakdownError, match="permittivity"):
        in_a_medium(1e-7, permittivity=lambda x: 10 ** (4 + 4 * np.sin([37, 51, 83] @ x)))


def test_a_run_ends_with_status_3_and_no_result(monkeypatch, tmp_path, capsys):
    failing = partial(generalized.DielectricPoisson, most_steps=1)
    monkeypatch.setattr(dielectric, "DielectricPoisson", failing)
    (tmp_path / "he.xyz").write_text("1\n\nHe 0 0 0\n")
    options = ["--solvent", "water", "--accuracy", "draft", "-o", str(tmp_path / "out")]
    assert main(["run", str(tmp_path / "he.xyz"), *options]) == 3
    assert "the Poisson solver did not converge" in capsys.readouterr().err
    assert not (tmp_path / "out" / "result.json").exists()
