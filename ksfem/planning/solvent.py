"""The mesh for a solvent, whose cavity ends beyond the fine elements of the outermost atoms."""

from dataclasses import replace

import numpy as np

from ksfem.mesh.spacing import runs
from ksfem.options import Options
from ksfem.planning.sizing import MeshPlan
from ksfem.util.arrays import Floats

# In bohr per order. One wide layer leaves water's solvation energy 0.3 kcal/mol off, and a net
# force of 7e-4 Ha/bohr. `draft` can afford that.
LAYER_SPACING = 0.375
NEAR_FACE = 2.0  # bohr: the spheres of atoms this near the outermost end outside the fine elements
EXPOSED_SHARE = 0.25  # with fewer such atoms, the energy per atom hardly feels the layer


def with_cavity_layer(
    plan: MeshPlan, positions: Floats, options: Options, gap: float = np.inf
) -> MeshPlan:
    """The plan with a thinner first vacuum layer, where the target needs it.

    Layers also begin where the atoms' margins leave more than `gap` bohr free along an axis.
    """
    if options.solvent is None or options.accuracy == "draft":
        return plan
    exposed = np.zeros(len(positions), dtype=bool)
    for x in positions.T:
        for run in runs(x, np.full(len(x), plan.margin), gap):
            exposed[run] |= np.minimum(x[run] - x[run].min(), x[run].max() - x[run]) < NEAR_FACE
    if options.accuracy == "normal" and not options.forces and exposed.mean() < EXPOSED_SHARE:
        return plan
    return replace(plan, first_layer=min(plan.first_layer, LAYER_SPACING * plan.order))
