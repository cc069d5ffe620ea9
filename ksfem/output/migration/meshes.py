"""The rules by which version 0.1 sized an isolated system's mesh, which its folders do not store.

No number here may change: a mesh is known by its hash.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product
from math import inf
from typing import Any

import numpy as np
from ase import Atoms

from ksfem.atoms.library import free_atom_functional
from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.atoms.xc import functional
from ksfem.mesh.axis_error import AxisError
from ksfem.mesh.files import read_mesh
from ksfem.mesh.frame import Frame, best_frame
from ksfem.model import Model
from ksfem.options import Options
from ksfem.planning import sizing
from ksfem.planning.hardness import ripple, shell_radii
from ksfem.planning.meshing import built_in_spec, isolated_mesh_spec, plan_for
from ksfem.planning.sizing import MeshPlan
from ksfem.planning.spec import MeshSpec
from ksfem.terms.rounding import rounded

SPACINGS = {"draft": (0.70, 0.7), "normal": (0.55, 0.5), "fine": (0.45, 0.35)}  # then all-electron


def candidates(
    model: Model, atoms: Atoms, options: Options, settings: Mapping[str, Any], like: MeshSpec | None
) -> Iterator[MeshSpec]:
    """The meshes that each release may have built for these options and a report's `settings`."""
    if options.mesh or like:
        yield (spec := isolated_mesh_spec(model, atoms, options, like))
        if options.mesh:  # a whole block was not turned upright
            yield replace(spec, elements=read_mesh(options.mesh), frame=Frame.identity())
        return
    for each in _with_sizes(model, options, settings):
        yield _mesh(model, atoms, each)


def _with_sizes(model: Model, options: Options, settings: Mapping[str, Any]) -> Iterator[Options]:
    yield options
    if all(settings.get(name) == getattr(options, name) for name in ("accuracy", "forces")):
        shape = settings.get("mesh_shape", "block")
        shaped = replace(options, mesh_shape=shape) if options.mesh_shape == "auto" else options
        sizes = [options.cell_size, options.cell_size or settings["cell_size"]]
        for size, vacuum in product(sizes, [options.vacuum, options.vacuum or settings["vacuum"]]):
            yield replace(shaped, cell_size=size, vacuum=vacuum)
    if options.mesh_shape == "fitted":
        return
    # The first release had only blocks, and never refined a thin one; nor does a given size.
    block = replace(options, mesh_shape="block")
    yield block
    if options.cell_size is None:
        given = model.pseudos, Counter(model.symbols), model.charge, options
        yield replace(block, cell_size=_element_size(*given))
        yield replace(block, cell_size=searched_size(*given, is_first_release=True))


def plan_of(model: Model, options: Options, order: int | None) -> MeshPlan:
    """The sizes at this order."""
    options = replace(
        options, order=order or plan_for(model, replace(options, cell_size=1), None).order
    )
    charge = model.charge if model.cell is None else inf
    size = options.cell_size or _element_size(
        model.pseudos, Counter(model.symbols), charge, options
    )
    return plan_for(model, replace(options, cell_size=size), options.order)


def _mesh(model: Model, atoms: Atoms, options: Options) -> MeshSpec:
    plan, ionised = plan_of(model, options, options.order), abs(model.charge) / model.valences.sum()
    frame = best_frame(model.positions, plan.margin)
    plan = _with_two_elements_across(model, frame.to_mesh(model.positions), plan, options)

    def size(symbol: str) -> float:
        pseudo = model.pseudos[symbol]
        charge = round(float(ionised) * pseudo.valence, 2)
        return _element_size(
            {symbol: pseudo}, {symbol: 1}, charge, replace(options, order=plan.order)
        )

    return built_in_spec(model, atoms, options, plan, frame, size)


def _element_size(pseudos: Mapping[str, Pseudopotential], *given: Any) -> float:
    """For the rounded tables, if a kink would make the elements a fifth smaller."""
    size, smooth = searched_size(pseudos, *given), {s: rounded(p) for s, p in pseudos.items()}
    if given[-1].forces or all(smooth[symbol] is pseudo for symbol, pseudo in pseudos.items()):
        return size
    larger = searched_size(smooth, *given)
    return larger if larger > 1.25 * size else size


def searched_size(
    pseudos: Mapping[str, Pseudopotential],
    counts: Mapping[str, int],
    charge: float,
    options: Options,
    is_first_release: bool = False,
) -> float:
    """The largest size at which the free atoms' ripples, times fitted factors, met the target."""
    level, order = sizing.LEVELS[options.accuracy], options.order or 8
    soft = [pseudo for pseudo in pseudos.values() if not pseudo.all_electron]
    is_mixed, is_rounded = len(soft) < len(pseudos), options.forces and not is_first_release
    widest = order * SPACINGS[options.accuracy][is_mixed]
    if not soft:
        return widest
    tables = [rounded(p) for p in soft] if is_rounded else soft
    pairs = list(zip(tables, soft, strict=True))
    models = [AxisError(p, functional(p.functional or "lda")) for p in tables]
    valences, atoms = np.array([[p.valence, counts[p.symbol]] for p in soft]).T
    ionised = 1.0 if is_mixed else min(abs(charge) / (atoms @ valences), 1)
    bonded = np.interp([min(shell_radii(p)) for p in soft], (1.8, 2.5), (3.0, 1.35))
    of_energy = bonded + (6.0 - bonded) * np.minimum(valences**-3.0 + ionised, 1)
    of_force = 4.5 + 3.0 * (valences**-2.0 + ionised)
    of_force *= [1.0 if new.local is old.local else 2.0 for new, old in pairs]
    target = level.accuracy.all_electron_target if is_mixed else level.accuracy.pseudo_target

    def excess(size: float) -> float:
        ripples = [ripple(model, order, size) for model in models]
        energy = atoms @ (of_energy * [r.energy for r in ripples]) / sum(counts.values())
        force = (of_force * [r.force for r in ripples]).max() if options.forces else 0.0
        return float(max(energy / (0.6 * target), force / (0.65 * level.force)))

    reaches = [_reach(new) for new, old in pairs if new.projectors is not old.projectors]
    resolved = round(order * 0.2 * min(reaches, default=inf), 3)
    return min(sizing.largest_size(excess, order * 0.05, widest, is_rounded), resolved)


def _reach(pseudo: Pseudopotential) -> float:
    return float(max(pseudo.r[np.flatnonzero(p.values).max(initial=0)] for p in pseudo.projectors))


def _with_two_elements_across(
    model: Model, positions: np.ndarray, plan: MeshPlan, options: Options
) -> MeshPlan:
    """Wider margins, if one element across soft atoms used up the elements' share of the target."""
    if options.cell_size or model.all_electron.any() or not model.egg_box:
        return plan
    margins, error = sizing.by_atom(plan.margins, model.symbols), 0.0
    thin = [x for x in positions.T if sizing.count_fine_elements(plan, x, margins) == 1]
    for pseudo, atoms in model.species() if thin else ():
        if max(shell_radii(pseudo)) > plan.cell_size / 2:
            along = AxisError(rounded(pseudo), free_atom_functional(pseudo, model.functional))
            for x in thin:
                planes = sizing.nonperiodic_planes(plan, x, margins)
                error += len(atoms) * abs(along(planes, plan.order, x[atoms[0]]))
    if error < 0.6 * sizing.LEVELS[options.accuracy].accuracy.pseudo_target * len(margins):
        return plan
    least = (0.5 + 0.08) * plan.cell_size
    return replace(plan, margins={symbol: max(m, least) for symbol, m in plan.margins.items()})
