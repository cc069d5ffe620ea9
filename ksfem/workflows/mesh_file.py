"""`ksfem mesh`: the mesh of a run, as a Gmsh recipe or mesh file."""

from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from ksfem.errors import InputError
from ksfem.mesh.files import write_mesh, write_recipe
from ksfem.options import Options
from ksfem.planning.physics import Source
from ksfem.planning.pose import pose
from ksfem.util.parallel import on_root
from ksfem.workflows import ground
from ksfem.workflows.earlier import template_for

QUICK_RUN = 3e7  # degrees of freedom times states and k-points: about half a minute on one core


def write(structure: Source, options: Options, file: str, comm: MPI.Comm) -> list[str]:
    """Write the file, and return lines that say what it holds. Collective.

    Only a run can refine the first mesh, so one is made if it is quick.
    """
    suffix = Path(file).suffix.lower()
    if suffix not in (".geo", ".msh"):
        raise InputError(
            f"{file}: meshes are written in Gmsh's formats; end the name in .geo or .msh."
        )
    problem = pose(structure, options, comm, template=template_for(options, comm))
    lines, sizes = list(problem.notes), problem.estimate
    if (
        problem.adapts
        and sizes.n_dofs * sizes.n_states * len(problem.model.kpoints or [0]) < QUICK_RUN
    ):
        problem = ground.run(structure, replace(options, quiet=True), comm).problem
    elif problem.adapts:
        lines.append("A run may refine this first mesh. --like with its folder gives the last one.")
    if suffix == ".geo":
        on_root(comm, lambda: write_recipe(problem.recipe(), file))
    else:
        on_root(comm, lambda: write_mesh(problem.user_mesh(), file))
    return [
        *lines,
        f"Wrote {file}, in bohr: {len(problem.mesh.cells):,} elements, and "
        f"{problem.estimate.n_dofs:,} degrees of freedom at --order {problem.plan.order}",
    ]
