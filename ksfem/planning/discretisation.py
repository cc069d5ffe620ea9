"""A problem's mesh, distributed over the ranks.

The kernels work in the mesh's frame, which is turned to make the box small. The layers above this
one see only the user's frame.
"""

import gc
from dataclasses import dataclass
from weakref import WeakSet

from dolfinx.mesh import Mesh

from ksfem import forms
from ksfem.basis.domain import distribute
from ksfem.basis.periodic_space import periodic_space
from ksfem.basis.space import SpectralSpace
from ksfem.planning.cost import element_work
from ksfem.planning.problem import Problem
from ksfem.poisson import Poisson, poisson_solver
from ksfem.poisson.ksp import AssembledPoisson
from ksfem.poisson.periodic import PeriodicPoisson

_MESHES: WeakSet[Mesh] = WeakSet()


@dataclass(frozen=True, eq=False)
class Discretisation:
    """All that depends on the mesh but not on where the atoms are."""

    space: SpectralSpace
    poisson: Poisson
    user_space: SpectralSpace

    @staticmethod
    def of(problem: Problem) -> "Discretisation":
        """Build it. The kernels copy the geometry; DOLFINx's is moved to the user's frame."""
        _free_earlier_meshes()
        comm, work = problem.comm, None
        if cell := problem.model.cell:
            space = periodic_space(cell, problem.spec.planes, problem.plan.order, comm)
            return Discretisation._placed(problem, space, PeriodicPoisson(space))
        assembled = problem.backend.is_assembled
        solver = AssembledPoisson if assembled else poisson_solver
        if problem.options.space is not None:
            space = SpectralSpace(problem.options.space)
            return Discretisation(space, solver(space, problem.model.positions), space)
        if comm.rank == 0 and comm.size > 1:
            work = element_work(problem.model, problem.mesh, problem.method)
        ghosts, in_order = problem.backend.couples_neighbours, problem.spec.from_space
        mesh = distribute(problem.mesh, comm, work, ghosts=ghosts, in_order=in_order)
        space = SpectralSpace(forms.spectral_space(mesh, problem.plan.order))
        poisson = solver(space, problem.model.positions)
        return Discretisation._placed(problem, space, poisson)

    @staticmethod
    def _placed(problem: Problem, space: SpectralSpace, poisson: Poisson) -> "Discretisation":
        space.place(problem.frame)
        _MESHES.add(space.function_space.mesh)
        return Discretisation(space, poisson, space.in_user_frame())


def _free_earlier_meshes() -> None:
    """UFL's algorithms leave reference cycles that hold a run's mesh and its function space.

    Python's collector counts objects and not bytes, so it lets many of those pile up, each with
    35 MB for an element of order 8. A first run is spared the time of a full collection.
    """
    if _MESHES:
        gc.collect()
