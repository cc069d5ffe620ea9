"""The plan of a run in a periodic cell: what it refuses, its mesh, its solver and its cost."""

import warnings
from dataclasses import replace
from math import ceil

import numpy as np
from ase import Atoms
from ase.units import Bohr

from ksfem.crystal.cell import reduction
from ksfem.crystal.coarse_kpoints import Region
from ksfem.eigensolvers.bloch import bands_for
from ksfem.eigensolvers.lobpcg import BLOCK
from ksfem.errors import InputError, KsfemWarning
from ksfem.linalg.matrix import WIDTH
from ksfem.mesh.clearance import LEAST_CLEARANCE
from ksfem.mesh.files import between_planes, read_mesh
from ksfem.mesh.frame import Frame
from ksfem.mesh.grid import BoxGrid
from ksfem.mesh.hexmesh import HexMesh
from ksfem.model import Model
from ksfem.options import Options
from ksfem.planning import cost, kgrid, sizing
from ksfem.planning.layout import Layout, in_cell
from ksfem.planning.meshing import NOTICEABLY, REACH, plan_for
from ksfem.planning.method import method_for
from ksfem.planning.spec import MeshSpec
from ksfem.scf import guess
from ksfem.scf.kpoint_solvers import occupied_bands
from ksfem.scf.solvers import Method
from ksfem.scf.system import NO_MEDIUM
from ksfem.util.arrays import Floats

MOST_ELEMENTS = 5e6  # 2.6e9 degrees of freedom at order 8
LOWER_ORDERS = (7, 6)  # a small cell may divide into elements of these with less waste
LITTLE_WASTE = 0.87  # of the planned size: with elements so large, no lower order is tried
WORTH_LOWERING = 0.8  # of the work
SAME_FACE = 1e-6  # of a lattice vector
SLACK = 0.02  # of the planned size
RITZ_BYTES = 56.0  # per degree of freedom and band of LOBPCG's block: its copies
# Times the first coarse k-points: those that are added, and the copies while a basis is made.
AT_COARSE_POINTS = 2
# For each value of an atomic orbital's images: while they are sorted, and afterwards.
IMAGE_BYTES, HELD_IMAGE_BYTES = 32.0, 12.0


def refuse(model: Model, atoms: Atoms, options: Options) -> None:
    """Refuse options that a periodic cell cannot have, or that need one where there is none."""
    if not atoms.pbc.any():
        for name in (
            name for name in ("kspacing", "kshift", "stress") if np.any(getattr(options, name))
        ):
            raise InputError(f"--{name} needs a periodic cell. Leave it out, or give the cell.")
        if max(options.kpts or [1]) > 1:
            raise InputError("--kpts needs a periodic cell. Leave it out, or give the cell.")
        return
    if model.has_all_electrons:
        raise InputError(
            "all electrons are not implemented in a periodic cell. Use pseudopotentials for every "
            "element, or give --cluster."
        )
    if options.solvent or options.permittivity:
        raise InputError(NO_MEDIUM)
    if options.mesh_shape == "fitted":
        raise InputError(
            "--mesh-shape fitted does not apply to a periodic cell. Use --cell-size and --order."
        )
    if model.charge and not atoms.pbc.all():
        raise InputError(
            "a charged slab or wire has an infinite energy. Leave out --charge, or make every "
            "axis periodic, which adds a uniform background."
        )
    functions = ("external_potential", "inverse_mass", "terms")
    for name in (name for name in functions if options.stress and getattr(options, name)):
        raise InputError(f"--stress is not implemented with {name}. Leave one of them out.")


def periodic_mesh_spec(
    model: Model,
    atoms: Atoms,
    options: Options,
    template: MeshSpec | None,
    adapted: sizing.MeshPlan | None = None,
) -> MeshSpec:
    """A new mesh and default k-point grid, or those of a `template` if they fit the cell.

    The mesh has the sizes of a plan that a run has `adapted`, or else the first ones.
    """
    if template:
        return _from_template(model, atoms, options, template)
    matrix = reduction(atoms.cell.array / Bohr, atoms.pbc)
    model, frame = in_cell(model, atoms, matrix)
    assert model.cell is not None
    plan = adapted or plan_for(model, options, options.order)
    if not (options.order or options.cell_size or options.mesh):
        plan = _cheapest_plan(model, plan, options)
    boxes = BoxGrid.whole(
        _read_planes(model, frame, options.mesh) if options.mesh else _planes(model, plan)
    )
    span = np.array([model.positions.min(axis=0), model.positions.max(axis=0)])
    layout = Layout(
        atoms.pbc.copy(), matrix, model.cell.vectors, span, (1, 1, 1), kgrid.looks_metallic(model)
    )
    if not (options.kpts or options.kspacing):
        layout = replace(layout.with_kgrid(kgrid.default_grid(model, options)), kgrid_settled=False)
        _refuse_gamma_alone(layout.kgrid, options)
    sites, anchor = model.positions, atoms.get_positions()
    return MeshSpec(
        boxes,
        frame,
        plan,
        model.symbols,
        sites,
        anchor,
        layout,
        options.mesh,
        settled=bool(options.mesh),
    )


def _read_planes(model: Model, frame: Frame, path: str) -> list[Floats]:
    """The planes of a user's mesh, which must fill the cell as `ksfem mesh` does."""
    assert model.cell is not None
    mesh, periodic = read_mesh(path), model.cell.periodic
    grid = between_planes(HexMesh(frame.to_mesh(mesh.points), mesh.cells), model.cell.vectors)
    unfilled = (
        f"{path}: a periodic cell needs elements between planes that fill it, with at least "
        "two along each vector. `ksfem mesh -o FILE.geo` writes such a mesh, to edit."
    )
    if not (grid and grid.kept.all()):
        raise InputError(unfilled)
    planes = list(grid.planes)
    for axis, x in enumerate(model.positions.T):
        ends = planes[axis][[0, -1]]
        if periodic[axis]:
            if len(planes[axis]) < 3 or np.abs(ends - [0, 1]).max() > SAME_FACE:
                raise InputError(unfilled)
            planes[axis] = np.r_[0.0, planes[axis][1:-1], 1.0]
        elif min(x.min() - ends[0], ends[1] - x.max()) < LEAST_CLEARANCE:
            raise InputError(
                f"{path}: an atom is outside the mesh, or within {LEAST_CLEARANCE:g} bohr of its "
                "boundary. Enlarge it, or move the atoms."
            )
    return planes


def _from_template(model: Model, atoms: Atoms, options: Options, template: MeshSpec) -> MeshSpec:
    layout = template.layout
    assert layout is not None
    if is_alike := np.array_equal(layout.periodic, atoms.pbc):
        model = in_cell(model, atoms, layout.reduction)[0]
        plan = plan_for(model, options, template.plan.order)
    if not is_alike or not layout.holds(atoms, REACH * plan.margin):
        raise InputError(
            "the cell, or the atoms' extent across the vacuum, is too unlike that of the run that "
            "--like names. Give it the run of the largest system in this cell, or leave it out."
        )
    assert model.cell is not None
    sizes = model.cell.lengths / [len(planes) - 1 for planes in template.planes]
    if sizes[model.cell.periodic].max() > NOTICEABLY * plan.cell_size:
        message = (
            f"the mesh of {options.like} is too coarse for this run at --accuracy "
            f"{options.accuracy}. Give --like a run that has every element."
        )
        warnings.warn(message, KsfemWarning, stacklevel=2)
    return replace(template, plan=plan, anchor=atoms.get_positions(), settled=True)


def with_given_kgrid(layout: Layout, atoms: Atoms, options: Options) -> Layout:
    """The layout with the grid of `--kpts` or `--kspacing`, if either is given."""
    if not (options.kpts or options.kspacing):
        return layout
    grid = kgrid.given_grid(atoms.pbc, atoms.cell.array / Bohr, options)
    return replace(layout, kgrid=grid, kgrid_on_mesh=False, kgrid_settled=True)


def _refuse_gamma_alone(wanted: tuple[int, ...], options: Options) -> None:
    if options.solver == "subspace" and max(wanted) > 1:
        raise InputError(
            f"--solver subspace works at Γ alone, but --accuracy {options.accuracy} needs "
            f"{_by(wanted)} k-points in this cell. Repeat the cell so many times, or leave out "
            "--solver and --basis; --kpts 1 1 1 accepts Γ and its error."
        )


def _element_counts(model: Model, plan: sizing.MeshPlan) -> list[int]:
    """The number of elements along each periodic direction."""
    assert model.cell is not None
    lengths = model.cell.lengths[model.cell.periodic]
    return [max(ceil(length / (plan.cell_size * (1 + SLACK))), 2) for length in lengths]


def _planes(model: Model, plan: sizing.MeshPlan) -> tuple[Floats, ...]:
    assert model.cell is not None
    counts, nonperiodic = _element_counts(model, plan), ~model.cell.periodic
    across = np.ptp(model.positions, axis=0)[nonperiodic] / plan.cell_size + 3
    if (total := np.prod([*counts, *across], dtype=float)) > MOST_ELEMENTS:
        raise InputError(
            f"the cell needs {total:.1e} elements of {plan.cell_size:.3g} bohr (--cell-size), and "
            f"the limit is {MOST_ELEMENTS:.0e}. Check its vectors, or give --cluster for a "
            "molecule."
        )
    margins = sizing.by_atom(plan.margins, model.symbols)
    return tuple(
        sizing.nonperiodic_planes(plan, x, margins)
        if is_finite
        else np.linspace(0, 1, counts.pop(0) + 1)
        for x, is_finite in zip(model.positions.T, nonperiodic, strict=True)
    )


def _cheapest_plan(model: Model, plan: sizing.MeshPlan, options: Options) -> sizing.MeshPlan:
    assert model.cell is not None
    lengths = model.cell.lengths[model.cell.periodic]

    def work(plan: sizing.MeshPlan) -> float:
        """The degrees of freedom times the degree of the Chebyshev filter."""
        nodes = np.prod([(len(planes) - 1.0) * plan.order for planes in _planes(model, plan)])
        return float(
            nodes * plan.order**2 / min(*lengths / _element_counts(model, plan), plan.cell_size)
        )

    scale = plan.cell_size / plan_for(model, options, plan.order).cell_size

    def at(order: int) -> sizing.MeshPlan:
        first = plan_for(model, options, order)
        size, layer = scale * first.cell_size, first.first_layer
        return replace(plan, order=order, cell_size=size, first_layer=layer)

    plan = plan if plan.order == sizing.ORDER else at(sizing.ORDER)
    if (lengths / _element_counts(model, plan)).min() > LITTLE_WASTE * plan.cell_size:
        return plan
    lower = min(map(at, LOWER_ORDERS), key=work)
    return lower if work(lower) < WORTH_LOWERING * work(plan) else plan


def method_and_cost(
    model: Model, spec: MeshSpec, mesh: HexMesh, options: Options, n_ranks: int
) -> tuple[Method, cost.Estimate]:
    """The solver for a periodic cell, and the estimate of its sizes and memory."""
    layout, order = spec.layout, spec.plan.order
    assert layout is not None
    assert model.cell is not None
    assert model.kpoints is not None
    if model.has_kpoints:
        _refuse_with_kpoints(options, layout)
        options = replace(options, solver="chfsi")
    method = method_for(model, mesh, order, options)
    counts = np.array([len(planes) - 1 for planes in spec.planes])
    n_dofs = int(np.prod(counts * order - ~model.cell.periodic))
    if not model.has_kpoints:
        return method, cost.estimate(model, mesh, order, method, n_ranks, n_dofs)
    copies = min(len(model.kpoints), n_ranks)
    fixed = cost.RANK_MB * n_ranks + copies * cost.paw_bytes(model, mesh, order) / 2**20
    bands, size = bands_for(occupied_bands(model)), 2 * np.dtype(method.dtype).itemsize
    band, pools = guess.slices(model)[-1], min(len(model.kpoints), n_ranks)
    volume = np.prod([np.ptp(p) for p in spec.planes]) * model.cell.measure
    images = sum(
        len(atoms) * (2 * orbital.angular + 1) * guess.reach(model, band, pseudo, orbital) ** 3
        for pseudo, atoms, orbital in band.shells(model)
    ) * (4 * np.pi / 3 / volume)
    steps = RITZ_BYTES * (bands if bands <= 2 * BLOCK else BLOCK)
    atomic = max(bands, band.count(model))
    start = max(IMAGE_BYTES * images, HELD_IMAGE_BYTES * images + size * atomic + steps)
    each_pool = cost.FIELD_BYTES + 6 * 8 * WIDTH + start
    region = Region.of(model.kpoints, model.cell)
    coarse_points = len(region.coarse_points(n_ranks, method.tuning.bloch))
    # Each pool holds a basis of its own.
    points = coarse_points * (AT_COARSE_POINTS + pools) if coarse_points else len(model.kpoints)
    held = model.n_spins * points * bands * size + pools * each_pool
    fields = cost.FIELD_BYTES + cost.GENERAL_ELEMENT_BYTES + model.n_spins * cost.SPIN_BYTES
    peak = fixed + n_dofs * float(held + fields) / 2**20
    workspace = n_dofs * pools * float(start) / 2**20
    return method, cost.Estimate(n_dofs, bands, peak, peak - workspace)


def _refuse_with_kpoints(options: Options, layout: Layout) -> None:
    if options.solver == "subspace":
        raise InputError(
            f"--solver subspace needs real orbitals, but this cell has {_by(layout.kgrid)} "
            "k-points. Leave it out, or give --kpts 1 1 1, in a cell that is large enough for that."
        )


def _by(counts: tuple[int, ...]) -> str:
    return " x ".join(map(str, counts))
