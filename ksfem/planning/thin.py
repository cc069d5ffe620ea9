"""A lone atom, a rod or a sheet of soft atoms may fit into one fine element across.

The wide vacuum layer then begins inside the valence shell, and the egg-box correction, which
counts only the elements near an atom, errs by about its own size.
"""

from dataclasses import replace

import numpy as np

from ksfem.atoms.library import free_atom_functional
from ksfem.mesh.axis_error import AxisError
from ksfem.model import Model
from ksfem.options import Options
from ksfem.planning import sizing
from ksfem.planning.accuracy import LEVELS
from ksfem.planning.hardness import shell_radii
from ksfem.terms.rounding import rounded

WIDER = 0.5 + sizing.MARGIN_SLACK  # of an element: such margins on both sides make two
DIFFUSE = 1.0  # in half elements: a shell with a smaller radius lies within its element


def with_two_elements_across(
    model: Model, plan: sizing.MeshPlan, options: Options
) -> sizing.MeshPlan:
    """The plan with two elements across, if one would use up the elements' share of the target."""
    if options.cell_size or model.all_electron.any() or not model.egg_box:
        return plan
    margins, error = np.array([plan.margins[symbol] for symbol in model.symbols]), 0.0
    thin = [x for x in model.positions.T if sizing.count_fine_elements(plan, x, margins) == 1]
    for pseudo, atoms in model.species() if thin else ():
        if max(shell_radii(pseudo)) > DIFFUSE * plan.cell_size / 2:
            along = AxisError(rounded(pseudo), free_atom_functional(pseudo, model.functional))
            for x in thin:
                planes = sizing.nonperiodic_planes(plan, x, margins)
                error += len(atoms) * abs(along(planes, plan.order, x[atoms[0]]))
    if error < sizing.ELEMENT_SHARE * LEVELS[options.accuracy].pseudo_target * len(margins):
        return plan
    least = WIDER * plan.cell_size
    return replace(plan, margins={symbol: max(m, least) for symbol, m in plan.margins.items()})
