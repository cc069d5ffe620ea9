"""The mesh of an isolated system: the user's own, or a built-in one."""

from dataclasses import replace

import numpy as np

from ksfem.errors import InputError
from ksfem.mesh.clearance import check_clearance
from ksfem.mesh.files import read_mesh, upright
from ksfem.mesh.frame import Frame, best_frame
from ksfem.mesh.grid import MOST_BOXES
from ksfem.mesh.hexmesh import HexMesh
from ksfem.model import Model
from ksfem.options import Options
from ksfem.planning import excess, sizing
from ksfem.planning.fitting import FittedPlan, shaped
from ksfem.planning.sizing import MeshPlan
from ksfem.planning.solvent import resolving_cavity
from ksfem.planning.thin import thickened


def meshed(model: Model, plan: MeshPlan, options: Options) -> tuple[Frame, MeshPlan, HexMesh]:
    """For a model in the user's frame: the mesh's frame, its final plan, and the mesh."""
    if options.mesh_shape == "fitted" and (options.mesh or model.bare.any()):
        raise InputError(
            "--mesh-shape fitted is for the built-in mesh of pseudopotential atoms. Leave it out."
        )
    if options.mesh:
        frame, mesh = upright(read_mesh(options.mesh))
        check_clearance(mesh, frame.to_mesh(model.positions), model.bare, options.mesh)
        return frame, plan, mesh
    frame = best_frame(model.positions, plan.margin)
    model = replace(model, positions=frame.to_mesh(model.positions))
    plan = resolving_cavity(thickened(model, plan, options), model.positions, options)
    plan = shaped(model, plan, options)
    if isinstance(plan, FittedPlan):
        return frame, plan, plan.grid(model.symbols, model.positions).mesh()
    _check_block(model, plan, options)
    return frame, plan, sizing.build(plan, model.symbols, model.positions)


def _check_block(model: Model, plan: MeshPlan, options: Options) -> None:
    # A long, thin block has most of its cells in the vacuum layers round it.
    block = (np.ptp(model.positions, axis=0) + 2 * plan.margin) / plan.cell_size
    cells = np.prod(np.ceil(block) + 2)
    if cells > MOST_BOXES:
        causes = excess.causes(model, options)
        cure = f"The cause: {' '.join(causes)}" if causes else "Use larger cells, or fewer atoms."
        raise InputError(
            f"the box round the atoms needs {cells:.1e} cells of {plan.cell_size:.3g} bohr "
            f"(--cell-size), and the limit is {MOST_BOXES:.0e}. {cure}"
        )
