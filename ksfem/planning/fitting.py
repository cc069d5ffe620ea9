"""Meshes that follow the atoms: graded planes, less the boxes that no atom's tail reaches.

The boundary comes as near as its share of the target allows; `planning.tails` gives its error.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ksfem.atoms.solvents import SOFTNESS, sphere_radius
from ksfem.mesh.clearance import SAFE_CLEARANCE
from ksfem.mesh.graded import ROUNDING, Planes, layer_ends
from ksfem.mesh.grid import MOST_BOXES, BoxGrid, distances
from ksfem.mesh.spacing import Spacing
from ksfem.model import Model
from ksfem.options import Options
from ksfem.planning import sizing
from ksfem.planning.excess import is_block
from ksfem.planning.hardness import boundary_distance
from ksfem.planning.sizing import MeshPlan, by_atom
from ksfem.planning.solvent import with_cavity_layer
from ksfem.planning.tails import Tails
from ksfem.util.arrays import Floats

SMALL = 12.0  # bohr; the vacuum layers of a structure no longer than this all touch its atoms
WORTH = 0.8  # of the block's elements: a smaller saving is not worth the nearer boundary
GRADED_WORTH = 0.9  # of the cost with one element size for all species
REACH_STEP = 0.25  # bohr; round steps give the same mesh on any machine
CAVITY_EDGE = 3 * SOFTNESS  # so far beyond a sphere, the solvent lacks 1e-5 of its share


def fitted_grid(plan: MeshPlan, symbols: Sequence[str], positions: Floats) -> BoxGrid:
    """The boxes of a fitted mesh, for atoms in the mesh's frame."""
    planes = _planes(plan, symbols, positions)
    return _within(planes, _distances(planes, symbols, positions, plan.vacuum), plan.reaches)


def _planes(plan: MeshPlan, symbols: Sequence[str], positions: Floats) -> Planes:
    spacing = Spacing(plan.vacuum, plan.first_layer, sizing.GROWTH, sizing.MARGIN_SLACK)
    margins, sizes = by_atom(plan.margins, symbols), by_atom(plan.sizes, symbols)
    x, y, z = (spacing.planes(along, margins, sizes) for along in positions.T)
    return x, y, z


def cheaper_plan(
    model: Model, given: MeshPlan, options: Options, size: Callable[[str], float]
) -> MeshPlan:
    """The plan for a model in the mesh's frame: a block, unless a fitted mesh is cheaper.

    There each chemical element may have its own `size`, and has at least the `given` reach.
    """
    forced, block = options.mesh_shape == "fitted", replace(given, sizes={}, reaches={})
    if is_block(model, options):
        return block
    if not forced and np.ptp(model.positions, axis=0).max() <= SMALL:
        return block
    plan = with_cavity_layer(given, model.positions, options, 2 * block.cell_size)
    equal = replace(plan, sizes=dict.fromkeys(model.pseudos, plan.cell_size))
    best, cost = _smallest_fit(model, equal, options)
    if len(model.pseudos) > 1 and options.cell_size is None:
        sizes = {symbol: size(symbol) for symbol in model.pseudos}
        least = min(sizes.values())
        graded, count = _smallest_fit(model, replace(equal, sizes=sizes, cell_size=least), options)
        if count < GRADED_WORTH * cost:
            best, cost = graded, count
    is_worth = cost < WORTH * _block_elements(model, block)
    return best if is_worth or (forced and cost < np.inf) else block


def _block_elements(model: Model, block: MeshPlan) -> float:
    lengths = sizing.block_widths(block, model.symbols, model.positions)
    depth = block.vacuum - max(block.margins.values())
    layers = len(layer_ends(block.first_layer / sizing.GROWTH, depth, sizing.GROWTH))
    return float(np.prod(np.ceil(lengths / block.cell_size - sizing.MARGIN_SLACK) + 2 * layers))


def _smallest_fit(model: Model, plan: MeshPlan, options: Options) -> tuple[MeshPlan, float]:
    """The plan with the least reaches that meet the target, and its number of elements."""
    choices = _reaches(model, plan, options)
    plan = replace(plan, reaches=choices[-1])
    if 2 * plan.margin > np.cbrt(MOST_BOXES) * plan.cell_size:  # too many for a single atom
        return plan, np.inf
    planes = _planes(plan, model.symbols, model.positions)
    if np.prod([len(p) - 1.0 for p in planes]) > MOST_BOXES:
        return plan, np.inf
    level = sizing.LEVELS[options.accuracy]
    apart = _distances(planes, model.symbols, model.positions, plan.vacuum)
    tails = Tails(model, planes, plan.vacuum)
    for reaches in choices:
        grid = _within(planes, apart, reaches)
        energy, force = tails.cut_by(grid)
        force *= options.forces
        if max(energy / level.accuracy.pseudo_target, force / level.force) <= sizing.BOUNDARY_SHARE:
            break
    return replace(plan, reaches=reaches), float(grid.kept.sum())


def _reaches(model: Model, plan: MeshPlan, options: Options) -> list[dict[str, float]]:
    """Candidate reaches, rising to the vacuum. In each, the species' tails are equally thin."""
    # No tail of a free atom tells how far an anion's reaches, unless a solvent binds it.
    if options.vacuum or (model.charge < 0 and model.solvent is None):
        return [dict.fromkeys(model.pseudos, plan.vacuum)]
    tolerance = sizing.BOUNDARY_SHARE * sizing.LEVELS[options.accuracy].accuracy.pseudo_target
    symbols, room = list(model.pseudos), options.forces * sizing.FORCE_MARGIN
    boundary = np.array([boundary_distance(model.pseudos[symbol], tolerance) for symbol in symbols])
    spheres = [sphere_radius(symbol) + CAVITY_EDGE if model.solvent else 0 for symbol in symbols]
    least = np.maximum(
        np.maximum(SAFE_CLEARANCE, spheres) + room, by_atom(plan.reaches, symbols, 0)
    )
    shifts = np.arange(
        (least - boundary).min(), plan.vacuum - boundary.min() + REACH_STEP, REACH_STEP
    )
    rounded = REACH_STEP * np.round((boundary + shifts[:, None]) / REACH_STEP)
    rows = np.vstack([rounded, np.full(len(boundary), np.inf)])
    rows = np.unique(np.minimum(np.maximum(rows, least), plan.vacuum), axis=0)
    return [dict(zip(symbols, row.tolist(), strict=True)) for row in rows]


def _distances(
    planes: Planes, symbols: Sequence[str], positions: Floats, reach: float
) -> dict[str, Floats]:
    names = np.array(symbols)
    return {name: distances(planes, positions[names == name], reach) for name in set(symbols)}


def _within(planes: Planes, apart: Mapping[str, Floats], reaches: Mapping[str, float]) -> BoxGrid:
    near = [apart[symbol] < reaches[symbol] - ROUNDING for symbol in apart]
    return BoxGrid(planes, np.any(near, axis=0))
