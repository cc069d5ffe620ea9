"""A problem's mesh, distributed over the ranks.

The kernels work in the mesh's frame, which is turned to make the box small. The layers above this
one see only the user's frame.
"""

import gc
from dataclasses import dataclass, replace
from weakref import WeakSet

from dolfinx.mesh import Mesh

from ksfem import forms
from ksfem.basis.density_grid import DensityGrid
from ksfem.basis.domain import distribute
from ksfem.basis.periodic_space import periodic_space
from ksfem.basis.space import SpectralSpace
from ksfem.planning.cost import element_work
from ksfem.planning.problem import Problem
from ksfem.poisson import Poisson, poisson_solver
from ksfem.poisson.ksp import AssembledPoisson
from ksfem.poisson.periodic import PeriodicPoisson
from ksfem.scf.system import System

_MESHES: WeakSet[Mesh] = WeakSet()


@dataclass(frozen=True, eq=False)
class Discretisation:
    """All that depends on the mesh but not on where the atoms are."""

    space: SpectralSpace
    poisson: Poisson
    user_space: SpectralSpace
    finer: tuple[DensityGrid, Poisson] | None  # the density's grid, unless that is `space`

    @staticmethod
    def of(problem: Problem) -> "Discretisation":
        """Build it. The kernels copy the geometry; DOLFINx's is moved to the user's frame."""
        _free_earlier_meshes()
        space = _space(problem)
        poisson, finer = _poisson(problem, space), _density_grid(problem, space)
        if problem.options.space is not None:
            return Discretisation(space, poisson, space, finer)
        space.place(problem.frame, finer[0].space if finer else space)
        _MESHES.add(space.function_space.mesh)
        return Discretisation(space, poisson, space.in_user_frame(), finer)


def finer_system(problem: Problem, space: SpectralSpace) -> System:
    """The problem on the same elements at a higher order, to estimate the mesh's error."""
    problem = replace(problem, backend=problem.backend.where_needed())
    tuning = problem.options.settings
    higher = space.at_order(space.order + tuning.mesh.extra_order)
    poisson, finer = _poisson(problem, higher), _density_grid(problem, higher)
    return System.of(problem.model, higher, poisson, problem.backend.is_assembled, tuning, finer)


def _density_grid(problem: Problem, space: SpectralSpace) -> tuple[DensityGrid, Poisson] | None:
    """The density's grid and its Poisson solver, if that is finer than `space`."""
    grid = DensityGrid.of(space, max(problem.options.density_order or 0, space.order))
    return (grid, _poisson(problem, grid.space)) if grid.is_finer else None


def _space(problem: Problem) -> SpectralSpace:
    comm, work = problem.comm, None
    if cell := problem.model.cell:
        return periodic_space(cell, problem.spec.planes, problem.plan.order, comm)
    if problem.options.space is not None:
        return SpectralSpace(problem.options.space)
    if comm.rank == 0 and comm.size > 1:
        work = element_work(problem.model, problem.mesh, problem.method)
    ghosts, in_order = problem.backend.couples_neighbours, problem.spec.from_space
    mesh = distribute(problem.mesh, comm, work, ghosts=ghosts, in_order=in_order)
    return SpectralSpace(forms.spectral_space(mesh, problem.plan.order))


def _poisson(problem: Problem, space: SpectralSpace) -> Poisson:
    if problem.model.cell:
        return PeriodicPoisson(space)
    solver = AssembledPoisson if problem.backend.is_assembled else poisson_solver
    return solver(space, problem.model.positions)


def _free_earlier_meshes() -> None:
    """UFL's algorithms leave reference cycles that hold a run's mesh and its function space.

    Python's collector counts objects and not bytes, so it lets many of those pile up, each with
    35 MB for an element of order 8. A first run is spared the time of a full collection.
    """
    if _MESHES:
        gc.collect()
