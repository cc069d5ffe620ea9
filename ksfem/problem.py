"""From a structure and options to all that is decided before a run: model, mesh, method, cost."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree, kB
from mpi4py import MPI

from ksfem import cost
from ksfem.accuracy import FORCE_TIGHTENING, LEVELS
from ksfem.arrays import Floats, Mask
from ksfem.atoms.library import load
from ksfem.errors import InputError, KsfemWarning
from ksfem.io.cube import check_grid
from ksfem.io.structures import Structure, check_atoms, read_structure
from ksfem.mesh import sizing
from ksfem.mesh.clearance import check_clearance
from ksfem.mesh.files import read_mesh
from ksfem.mesh.frame import Frame, best_frame
from ksfem.mesh.hexmesh import HexMesh
from ksfem.model import Model
from ksfem.options import Options
from ksfem.parallel import on_root
from ksfem.scf.loop import Criteria
from ksfem.scf.start import Method

type Source = Atoms | str | os.PathLike[str] | Structure  # the last has been checked already

DRIFT = 0.25  # of the fine cells' margin: how far atoms may move into it before a new mesh
MOST_CELLS = 5e6  # of fine cells: 1e9 unknowns at order 6, and Gmsh alone would fill the memory
NO_BARE_FORCES = (
    "all-electron forces are not implemented, because the mesh moves with each nucleus. "
    "Use pseudopotentials for every element, or do without forces."
)


@dataclass(frozen=True, eq=False)
class Problem:
    """The same on every rank. Nothing large has been allocated yet."""

    atoms: Atoms  # angstrom, in the user's frame
    options: Options
    model: Model  # in the mesh's frame
    frame: Frame
    plan: sizing.MeshPlan
    mesh: HexMesh
    anchor: Floats  # (n_atoms, 3): the positions of `atoms` that the mesh was built for
    method: Method
    criteria: Criteria
    estimate: cost.Estimate
    comm: MPI.Comm
    notes: tuple[str, ...] = ()  # for the log
    warnings: tuple[str, ...] = ()  # already issued

    @property
    def formula(self) -> str:
        """In Hill's order."""
        return str(self.atoms.get_chemical_formula("hill"))

    @property
    def positions(self) -> Floats:
        """(n_atoms, 3), bohr, in the user's frame."""
        return np.asarray(self.atoms.positions / Bohr)

    def holds(self, positions: Floats) -> bool:
        """Whether the mesh still serves the atoms at these positions, in angstrom."""
        if _bare(self.model).any():
            return np.array_equal(positions, self.anchor)
        old, new = (self.frame.to_mesh(points / Bohr) for points in (self.anchor, positions))
        beyond = np.maximum(old.min(axis=0) - new, new - old.max(axis=0)).max()
        return bool(beyond <= DRIFT * self.plan.margin)

    def moved(self, positions: Floats) -> "Problem":
        """The same problem on the same mesh, with the atoms at these positions, in angstrom."""
        atoms = self.atoms.copy()
        atoms.positions = positions
        model = replace(self.model, positions=self.frame.to_mesh(positions / Bohr))
        return replace(self, atoms=atoms, model=model, notes=(), warnings=())


def pose(source: Source, options: Options, comm: MPI.Comm) -> Problem:
    """Read and check everything, and build the mesh. Collective; rank 0 does the work."""
    # A user's function may not pickle, and every rank has it anyway.
    portable = replace(options, external_potential=None)
    parts, issued = on_root(comm, lambda: _heard(lambda: _parts(source, portable, comm.size)))
    parts["model"] = replace(parts["model"], external_potential=options.external_potential)
    return Problem(options=options, comm=comm, warnings=issued, **parts)


def has_bare_nuclei(atoms: Atoms, options: Options) -> bool:
    """Whether the options treat any of these atoms with all its electrons. Not collective."""
    with warnings.catch_warnings(action="ignore", category=KsfemWarning):  # `pose` will warn
        return bool(_bare(_model(atoms, options)).any())


def _heard[T](function: Callable[[], T]) -> tuple[T, tuple[str, ...]]:
    """The function's result, and the text of the warnings that it issues, for the log."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", KsfemWarning)
            result = function()
    finally:
        for each in caught:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    return result, tuple(str(each.message) for each in caught if each.category is KsfemWarning)


def _parts(source: Source, options: Options, n_ranks: int) -> dict[str, Any]:
    structure = _structure(source, options)
    atoms, model = structure.atoms, _model(structure.atoms, options)
    _check_electrons(model)
    if options.forces and _bare(model).any():
        raise InputError(NO_BARE_FORCES)
    if options.cube:
        check_grid(model.positions, options.cube_spacing)
    plan = sizing.plan(
        model.pseudos,
        options.accuracy,
        charge=options.charge,
        forces=options.forces,
        order=options.order,
        cell_size=options.cell_size,
        vacuum=options.vacuum,
        symbols=model.symbols,
    )
    frame = Frame.identity() if options.mesh else best_frame(model.positions, plan.margin)
    model = replace(model, positions=frame.to_mesh(model.positions))
    mesh = _mesh(model, plan, options.mesh)
    method, level = _method(model, mesh, plan.order, options), LEVELS[options.accuracy]
    estimate = cost.estimate(model, mesh, plan.order, method, n_ranks)
    _check_sizes(estimate, options)
    bare = _bare(model)
    residual = level.residual_with_forces if options.forces else level.residual
    return {
        "atoms": atoms,
        "model": model,
        "frame": frame,
        "plan": plan,
        "mesh": mesh,
        "anchor": atoms.get_positions(),
        "method": method,
        "criteria": Criteria(residual, level.energy_criterion(sum(~bare), sum(bare))),
        "estimate": estimate,
        "notes": structure.notes,
    }


def _structure(source: Source, options: Options) -> Structure:
    if isinstance(source, Structure):
        return source
    if isinstance(source, str | os.PathLike):
        names = ("length_unit", "frame", "cluster", "charge", "multiplicity", "spin")
        return read_structure(source, **{name: getattr(options, name) for name in names})
    if options.length_unit != "angstrom" or options.frame is not None:
        raise InputError("length_unit and frame apply to files; an ase.Atoms is in angstrom.")
    return check_atoms(source, options.cluster)


def _model(atoms: Atoms, options: Options) -> Model:
    """In the user's frame."""
    symbols, moments = tuple(atoms.get_chemical_symbols()), atoms.get_initial_magnetic_moments()
    if moments.ndim > 1:
        raise InputError("the initial moments are vectors, but spin is collinear. Give numbers.")
    if moments.any() and not options.spin:
        _warn("the atoms have initial magnetic moments, but the run has no spin. Give --spin.")
    pseudos, functional = load(symbols, options.pseudo, options.xc)
    return Model(
        symbols,
        atoms.positions / Bohr,
        pseudos,
        functional,
        smearing=options.temperature * kB / Hartree,
        charge=options.charge,
        spin=options.spin,
        multiplicity=options.multiplicity,
        moments=moments if options.spin and moments.any() else None,
    )


def _check_electrons(model: Model) -> None:
    electrons, multiplicity = model.electrons, model.multiplicity
    if electrons <= 0:
        raise InputError(
            f"--charge {model.charge:g} leaves no electrons: the neutral system has "
            f"{model.valences.sum():g}, not counting the pseudopotentials' cores. Lower it."
        )
    if multiplicity is not None and multiplicity > electrons + 1:
        raise InputError(
            f"--multiplicity {multiplicity} needs {multiplicity - 1} unpaired electrons, but "
            f"there are only {electrons:g}. Lower it."
        )
    if multiplicity is not None and (electrons + multiplicity) % 2 == 0:
        raise InputError(
            f"--multiplicity {multiplicity} is impossible with {electrons:g} electrons: an even "
            "count has an odd multiplicity, and an odd count an even one. Check it and --charge."
        )
    if not model.spin and electrons % 2 == 1:
        _warn(
            f"the number of electrons ({electrons:g}) is odd, but the run has no spin, so the "
            "last one is shared between both spins. Give --spin for a radical."
        )


def _mesh(model: Model, plan: sizing.MeshPlan, file: str | None) -> HexMesh:
    if file is not None:
        mesh = read_mesh(file)
        check_clearance(mesh, model.positions, _bare(model), file)
        return mesh
    cells = np.prod((np.ptp(model.positions, axis=0) + 2 * plan.margin) / plan.cell_size)
    if cells > MOST_CELLS:
        raise InputError(
            f"the box round the atoms needs {cells:.1e} cells of {plan.cell_size:.3g} bohr, and "
            f"the limit is {MOST_CELLS:.0e}. Check --cell-size, and look for a stray atom."
        )
    return sizing.build(plan, model.symbols, model.positions)


def _method(model: Model, mesh: HexMesh, order: int, options: Options) -> Method:
    level, bare = LEVELS[options.accuracy], _bare(model)
    truncation, budget = options.truncation, np.inf
    if truncation is None:
        truncation, budget = level.truncation, level.error_budget(sum(~bare), sum(bare))
        if options.forces:
            truncation, budget = truncation / FORCE_TIGHTENING, budget / FORCE_TIGHTENING**2
    solver = "chfsi" if options.needs_eigenvectors else options.solver
    if solver == "auto":
        solver = cost.choose_solver(model, mesh, order, truncation)
    damped = options.filter == "damped"
    single = damped and options.precision != "double"
    return Method(solver, truncation, float(budget), damped, single)


def _check_sizes(estimate: cost.Estimate, options: Options) -> None:
    if estimate.n_dofs < 4 * max(estimate.n_states, 16):
        raise InputError(
            f"the mesh has {estimate.n_dofs} unknowns, too few for {estimate.n_states} states. "
            "Use smaller cells or a higher --order."
        )
    highest = max((int(name) for name in options.orbitals if name.isdigit()), default=-1)
    if highest >= estimate.n_states:
        raise InputError(
            f"--orbitals asks for number {highest}, but the run holds 0 to "
            f"{estimate.n_states - 1}. Choose among those."
        )


def _bare(model: Model) -> Mask:
    """Which atoms are all-electron."""
    return np.array([model.pseudos[symbol].all_electron for symbol in model.symbols])


def _warn(message: str) -> None:
    warnings.warn(message, KsfemWarning, stacklevel=3)
