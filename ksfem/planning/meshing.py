"""The mesh of an isolated system: another run's, the user's own, or a built-in one."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from ase import Atoms

from ksfem.errors import InputError, KsfemWarning
from ksfem.mesh.clearance import check_clearance
from ksfem.mesh.files import read_mesh, upright
from ksfem.mesh.frame import Frame, best_frame
from ksfem.mesh.grid import MOST_BOXES
from ksfem.mesh.topology import oriented
from ksfem.model import Model
from ksfem.options import Options
from ksfem.planning import excess, sizing
from ksfem.planning.fitting import cheaper_plan, fitted_grid
from ksfem.planning.sizing import MeshPlan
from ksfem.planning.solvent import with_cavity_layer
from ksfem.planning.spec import MeshSpec
from ksfem.planning.user_space import UserSpace
from ksfem.util.arrays import Floats

# With --like, atoms get the mesh of an earlier run, so that the mesh's errors cancel.
REACH = 0.5  # of the fine elements' margin: twice what a relaxation allows before it remeshes
SAME_PLACE = 1e-4  # bohr: the digits of a structure file
LITTLE_SKEW = 0.02  # as at 80°: up to there, the egg-box correction is that of right angles
NOTICEABLY = 1.1  # the ratio of two spacings or vacua that matters to the target


def isolated_mesh_spec(
    model: Model,
    atoms: Atoms,
    options: Options,
    template: MeshSpec | None,
    adapted: MeshPlan | None = None,
) -> MeshSpec:
    """The mesh for these atoms, whose model is in the user's frame.

    A built-in one has the sizes of a plan that a run has `adapted`, or else the first ones.
    """
    if template and template.from_space:
        if not template.folder:
            order = options.order or template.plan.order
            return on_space(model, atoms, options, UserSpace(template.mesh(), order))
        mesh = template.mesh()  # for --like it is a mesh as from a file
        template = replace(template, elements=oriented(mesh.points, mesh.cells), from_space=False)
    plan, anchor = plan_for(model, options, options.order), atoms.get_positions()
    if template:
        frame = _frame_on(template, model, plan)
        return replace(template, frame=frame, anchor=anchor, settled=True)
    if options.mesh_shape == "fitted" and (options.mesh or model.all_electron.any()):
        raise InputError(
            "--mesh-shape fitted is for the built-in mesh of pseudopotential atoms. Leave it out."
        )
    if options.mesh:
        frame, mesh = upright(read_mesh(options.mesh))
        sites = frame.to_mesh(model.positions)
        check_clearance(mesh, sites, model.all_electron, options.mesh)
        return MeshSpec(mesh, frame, plan, model.symbols, sites, anchor, file=options.mesh)
    first, plan = plan, adapted or plan
    scale = plan.cell_size / first.cell_size

    def size(symbol: str) -> float:
        """That at which a chemical element meets the target without the help of softer ones."""
        symbols, pseudos = (symbol,) * len(model.symbols), {symbol: model.pseudos[symbol]}
        alone = plan_for(replace(model, symbols=symbols, pseudos=pseudos), options, plan.order)
        return plan.sizes.get(symbol) or scale * alone.cell_size

    frame = best_frame(model.positions, first.margin)
    if not (adapted or options.cell_size or plan.innermost):
        plan = sizing.with_fewer_planes(plan, model.symbols, frame.to_mesh(model.positions))
    return replace(built_in_spec(model, atoms, options, plan, frame, size), settled=False)


def built_in_spec(
    model: Model,
    atoms: Atoms,
    options: Options,
    plan: MeshPlan,
    frame: Frame,
    size: Callable[[str], float],
) -> MeshSpec:
    """A block, or a fitted mesh in which each chemical element may have its own `size`."""
    model, anchor = replace(model, positions=frame.to_mesh(model.positions)), atoms.get_positions()
    plan = cheaper_plan(model, with_cavity_layer(plan, model.positions, options), options, size)
    if not plan.sizes:
        _check_block(model, plan, options)
    elements = (fitted_grid if plan.sizes else sizing.build)(plan, model.symbols, model.positions)
    return MeshSpec(elements, frame, plan, model.symbols, model.positions, anchor)


def on_space(model: Model, atoms: Atoms, options: Options, space: UserSpace) -> MeshSpec:
    """The mesh of a user's function space, for atoms that are in its frame."""
    if options.cell_size or options.vacuum:
        raise InputError("--cell-size and --vacuum do not apply to a space's mesh. Leave them out.")
    mesh, sites, name = space.mesh, model.positions, "space"
    check_clearance(oriented(mesh.points, mesh.cells), sites, model.all_electron, name)
    plan, anchor = plan_for(model, options, space.order), atoms.get_positions()
    frame = Frame.identity()
    return MeshSpec(mesh, frame, plan, model.symbols, sites, anchor, file=name, from_space=True)


def plan_for(model: Model, options: Options, order: int | None) -> MeshPlan:
    """The sizes that the options give, and those that the accuracy level needs at this order."""
    return sizing.plan(
        model.pseudos,
        options.accuracy,
        charge=model.charge,
        forces=options.forces,
        order=order,
        cell_size=options.cell_size,
        vacuum=options.vacuum,
        symbols=model.symbols,
        corrected=model.egg_box and (model.cell is None or model.cell.skew < LITTLE_SKEW),
        tuning=options.settings.mesh,
    )


def _check_block(model: Model, plan: MeshPlan, options: Options) -> None:
    # A long, thin block has most of its elements in the vacuum layers round it.
    block = (np.ptp(model.positions, axis=0) + 2 * plan.margin) / plan.cell_size
    elements = np.prod(np.ceil(block) + 2)
    if elements > MOST_BOXES:
        causes = excess.causes(model, options)
        remedy = (
            f"The cause: {' '.join(causes)}" if causes else "Use larger elements, or fewer atoms."
        )
        raise InputError(
            f"the box round the atoms needs {elements:.1e} elements of {plan.cell_size:.3g} bohr "
            f"(--cell-size), and the limit is {MOST_BOXES:.0e}. {remedy}"
        )


def _frame_on(spec: MeshSpec, model: Model, wanted: MeshPlan) -> Frame:
    """The frame that puts the model's atoms into this mesh. Alone, they would get `wanted`."""
    frame, points = spec.frame, spec.frame.to_mesh(model.positions)
    if spec.file:
        check_clearance(spec.mesh(), points, model.all_electron, spec.file)
        return frame
    _warn_if_coarse(spec, model, wanted)
    if _fits(spec, model, points):
        return frame
    centred = Frame(frame.rotation, frame.to_user(_middle(points) - _middle(spec.sites)))
    if not _fits(spec, model, centred.to_mesh(model.positions)):
        where = "at the nuclei" if model.all_electron.any() else "in the fine elements"
        block = " With --mesh-shape block, the atoms may lie anywhere in its box."
        raise InputError(
            f"the atoms do not lie {where} of the mesh of {spec.folder}. Keep the coordinates "
            "that they have there, and give --like the run of the largest system."
            + block
            * (spec.shape == "fitted")
        )
    _warn(
        f"the atoms lie outside the fine elements of {spec.folder}, so its mesh is shifted to "
        "them. More of its error cancels if they keep the coordinates that they have there."
    )
    return centred


def _fits(spec: MeshSpec, model: Model, points: Floats) -> bool:
    symbols = np.array(spec.symbols)
    for atom in np.flatnonzero(model.all_electron):
        refined = (symbols == model.symbols[atom]) & (model.symbols[atom] in spec.plan.innermost)
        distances = np.linalg.norm(spec.sites[refined] - points[atom], axis=1)
        if distances.min(initial=np.inf) > SAME_PLACE:
            return False
    return spec.covers(model.symbols, points, spec.sites, REACH * spec.plan.margin)


def _warn_if_coarse(spec: MeshSpec, model: Model, wanted: MeshPlan) -> None:
    new, plan = sorted(set(model.symbols) - set(spec.symbols)), spec.plan
    size = max(plan.sizes.values(), default=plan.cell_size)
    if new and size / plan.order > NOTICEABLY * wanted.cell_size / wanted.order:
        _warn(
            f"the mesh of {spec.folder} is too coarse for {', '.join(new)}. Give --like a "
            "run that has every element."
        )
    if model.charge < 0 and wanted.vacuum > NOTICEABLY * plan.vacuum:
        _warn(
            f"the mesh of {spec.folder} has too little vacuum for an anion. Run the anion "
            "first, and the others like it."
        )


def _middle(points: Floats) -> Floats:
    return (points.min(axis=0) + points.max(axis=0)) / 2


def _warn(message: str) -> None:
    warnings.warn(message, KsfemWarning, stacklevel=4)
