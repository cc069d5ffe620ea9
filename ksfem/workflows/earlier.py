"""The folder of an earlier run, the problem that it solved, and its mesh. All collective."""

import os
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr
from mpi4py import MPI

from ksfem.errors import InputError, KsfemWarning
from ksfem.options import MESH_SIZES, OPTIONS, PYTHON_ONLY, Options, flag
from ksfem.output import checkpoint
from ksfem.output.element_file import ElementFile
from ksfem.output.folder import REPORT, checkpoints, read_report
from ksfem.output.migration import stored_mesh, upgraded_report
from ksfem.planning.pose import pose, remeshed, with_choices
from ksfem.planning.problem import Problem
from ksfem.planning.spec import MeshSpec
from ksfem.structures import Structure
from ksfem.util.arrays import Floats
from ksfem.util.parallel import on_root
from ksfem.workflows.checkpoints import first_fitting

_OF_THE_COMMAND = (
    *("output", "restart", "start_from", "quiet", "overwrite"),
    *("length_unit", "frame", "cluster", "pbc"),
)
_KPOINTS = ("kpts", "kspacing", "kshift")
_SAME_PLACE = 1e-9  # angstrom


@dataclass(frozen=True, eq=False)
class Earlier:
    """A run that has written its report."""

    folder: Path
    report: dict[str, Any]
    comm: MPI.Comm

    @staticmethod
    def at(folder: str | os.PathLike[str], comm: MPI.Comm) -> "Earlier":
        """Read the report."""
        path = Path(folder)
        report = on_root(comm, lambda: read_report(path))
        if "energy_ha" not in report:
            found = "is that of a dry run" if report else "is missing, or is not ksfem's"
            raise InputError(f"{path / REPORT} {found}. Give the folder of a finished run.")
        return Earlier(path, upgraded_report(report), comm)

    @property
    def keywords(self) -> dict[str, Any]:
        """Its options as they were applied, but for the mesh's sizes and the user's functions."""
        settings, left_out = self.report["settings"], {*_OF_THE_COMMAND, *MESH_SIZES, *PYTHON_ONLY}
        names = OPTIONS.keys() & settings.keys() - left_out
        found = {name: settings[name] for name in names if settings[name] != []}
        if found.get("width") or found.get("smearing") not in (None, "fermi"):
            del found["temperature"]  # which follows from those
        # A given truncation has no error tolerance; the default one is tightened to meet its own.
        return found | ({} if settings["truncation_budget_ha"] is None else {"truncation": None})

    def checkpoint(self) -> ElementFile:
        """The checkpoint that belongs to the report."""
        if "checkpoint" not in self.report["files"]:
            raise InputError(f"{self.folder} has no checkpoint. Repeat its run with one.")

        def check(file: ElementFile) -> None:
            theirs, ours = np.array(file.header["positions"]), self._positions
            settings, identity = self.report["settings"], file.header["identity"]
            alike = all(identity[n] == settings[n] for n in ("charge", "temperature", "solver"))
            if self.report["cell_bohr"]:
                cell = np.array(self.report["cell_bohr"]) * Bohr
                alike &= np.allclose(file.header["cell"] or 0, cell, 0, _SAME_PLACE)
            if not alike or theirs.shape != ours.shape or np.abs(theirs - ours).max() > _SAME_PLACE:
                raise InputError(
                    f"{file.path} is that of a later run, which has not finished. Finish it "
                    "with --restart."
                )

        return first_fitting(self.folder, self.comm, check)[0]

    def problem(
        self, file: ElementFile | None, via: tuple[Path, ...] = (), **changes: Any
    ) -> Problem:
        """The run's problem, on its stored mesh. `changes` are options; `mesh` explains `via`."""
        structure, options = Structure(self._atoms(file)), self._options(changes)
        with warnings.catch_warnings(action="ignore", category=KsfemWarning):  # said then
            try:
                return pose(structure, options, self.comm, stored=self.mesh(file, via, **changes))
            except InputError as error:
                raise InputError(f"the run in {self.folder} cannot be set up: {error}") from error

    def mesh(
        self, file: ElementFile | None, via: tuple[Path, ...] = (), **changes: Any
    ) -> MeshSpec:
        """The checkpoint's mesh, or else the report's. `via` lists the `like` folders so far."""
        options, header = self._options(changes), file.header if file else None
        like = partial(template_for, options, MPI.COMM_SELF, (*via, self.folder.resolve()))
        given = self.folder, header, self.report, self._atoms(file), options, like
        spec = on_root(self.comm, lambda: stored_mesh(*given))
        if spec is None:
            cause = f", since {options.like} has changed" if options.like else ""
            raise InputError(
                f"the mesh of {self.folder} cannot be rebuilt{cause}. Repeat that run."
            )
        return spec

    def _options(self, changes: dict[str, Any]) -> Options:
        settings = self.report["settings"]
        return Options.of(**self.keywords | {n: settings[n] for n in settings["given"]} | changes)

    def _atoms(self, file: ElementFile | None) -> Atoms:
        report, positions = self.report, file.header["positions"] if file else self._positions
        atoms = Atoms(report["symbols"], positions, magmoms=report["initial_moments"])
        if report["cell_bohr"]:
            atoms.cell, atoms.pbc = np.array(report["cell_bohr"]) * Bohr, report["pbc"]
        return atoms

    @property
    def _positions(self) -> np.ndarray:
        return np.array(self.report["positions_bohr"]) * Bohr


def template_for(options: Options, comm: MPI.Comm, via: tuple[Path, ...] = ()) -> MeshSpec | None:
    """The mesh of the run that the options are `like`, with any sizes that they change."""
    if options.like is None or options.mesh:
        return None
    earlier = Earlier.at(options.like, comm)
    if earlier.folder.resolve() in via:
        raise InputError(f"{earlier.folder} has been overwritten by a run that is like this one.")
    settings = earlier.report["settings"]
    changes = {n: getattr(options, n) for n in MESH_SIZES if getattr(options, n) is not None}
    if options.accuracy != settings["accuracy"]:
        changes["accuracy"] = options.accuracy
    if changes and earlier.report["cell_bohr"]:
        raise InputError(
            "--like takes a periodic run's mesh as it is. Leave out --accuracy, --order, "
            "--cell-size and --vacuum."
        )
    if options.mesh_shape not in ("auto", settings["mesh_shape"]):
        changes["mesh_shape"] = options.mesh_shape
    if not changes or earlier.report["cell_bohr"]:
        return replace(earlier.mesh(None, via), folder=options.like)
    problem = earlier.problem(None, via)
    # No run may refine this mesh, since all must get the same.
    settings, spec = problem.options.settings.with_cautious_mesh(), problem.spec
    changed = replace(problem.options, **changes, settings=settings)
    like = template_for(changed, comm, (*via, earlier.folder.resolve()))
    own = replace(problem, options=changed, spec=replace(spec, file=None))
    return replace(like or remeshed(own, spec.anchor).spec, folder=options.like)


def restart_mesh(options: Options) -> MeshSpec | None:
    """The mesh of the newest checkpoint that the options leave as it is. Not collective."""
    assert options.output is not None
    for path in checkpoints(Path(options.output)):
        with suppress(InputError):  # the restart itself reports a damaged one
            file = checkpoint.find(path)
            if file.header["mesh"]:
                spec = MeshSpec.from_record(file.header["mesh"])
                if _keeps_mesh(file, spec, options):
                    return spec
    return None


def on_stored_mesh(
    file: ElementFile, problem: Problem, positions: Floats, cell: Floats | None, same_kpoints: bool
) -> Problem:
    """The problem so placed, on the checkpoint's mesh unless its options ask for another.

    With `same_kpoints`, a periodic one is refused if they ask for another mesh or other k-points.
    """
    options, atoms, folder = problem.options, problem.atoms, file.path.parent
    like = partial(template_for, options, MPI.COMM_SELF)
    spec = on_root(
        problem.comm,
        lambda: stored_mesh(folder, file.header, read_report(folder), atoms, options, like),
    )
    if spec is None or not spec.suits(atoms):
        return problem.moved(positions, cell) if len(positions) == len(atoms) else problem
    changed = _changed_sizing(file, spec, options)
    if changed and same_kpoints and spec.layout:
        had = (
            f"no {flag(n)}" if value is None else " ".join(map(str, [flag(n), *np.ravel(value)]))
            for n, value in changed.items()
        )
        raise InputError(
            f"{file.path}: the checkpoint does not match this run, because it had "
            f"{', '.join(had)}. Repeat that, or run without --restart."
        )
    with warnings.catch_warnings(action="ignore", category=KsfemWarning):  # said when it was posed
        if problem.comm.bcast(_keeps_mesh(file, spec, options)):
            # The same spacing would give a strained cell another grid.
            fixed = options if "kspacing" in changed else replace(options, kspacing=None)
            found = remeshed(replace(problem, options=fixed), positions, cell, spec)
        else:  # which may yet be the same mesh
            found = remeshed(problem, positions if spec.layout else spec.anchor, cell)
    found = replace(found, options=options).moved(positions, cell)
    if options.solver == "auto" and "solver" in checkpoint.differences(file, found):
        found = with_choices(found, solver=file.header["identity"]["solver"])
    return replace(found, notes=problem.notes, warnings=problem.warnings)


def _keeps_mesh(file: ElementFile, spec: MeshSpec, options: Options) -> bool:
    """Whether the stored mesh is reused. A mesh file is read again, as it may have been edited."""
    is_readable = options.mesh is not None and os.path.isfile(options.mesh)
    return not is_readable and _changed_sizing(file, spec, options).keys() <= {*_KPOINTS}


def _changed_sizing(file: ElementFile, spec: MeshSpec, options: Options) -> dict[str, Any]:
    """The checkpoint's options for mesh and k-points that are now otherwise.

    One that only names what the run had chosen by itself is no change.
    """
    theirs, ours = file.header["sizing"], checkpoint.sizing(options)
    applied = {name: getattr(spec.plan, name) for name in MESH_SIZES} | {"mesh_shape": spec.shape}
    same = {name for name, value in applied.items() if ours[name] == value}
    same |= {"mesh_shape"} if options.mesh_shape == "auto" else set()
    if spec.layout:
        same |= {"forces", *(_KPOINTS[:2] if ours["kpts"] == list(spec.layout.kgrid) else ())}
    return {n: value for n, value in theirs.items() if n not in same and value != ours[n]}


def as_chosen(file: ElementFile, problem: Problem) -> Problem:
    """The problem with the choices of the checkpoint's run, where the options leave them open."""
    header, options = file.header, problem.options
    if len(header["positions"]) != len(problem.atoms):
        return problem
    chosen = {n: v for n, v in header["chosen"].items() if getattr(options, n) in (None, "auto")}
    if options.spin is False or options.has_smearing:  # integer occupations needed all three
        chosen = {"spin": True} if "spin" in chosen else {}
    if "symmetry" in header["chosen"] and options.symmetry and options.spin is not False:
        chosen["symmetry"] = False
    moments = None if problem.model.moments is not None else header["moments"]
    if chosen or moments:
        problem = with_choices(problem, moments and np.array(moments), **chosen)
    return replace(problem, refuted_gain=header["refuted gain"])


def with_tolerance_of(file: ElementFile, problem: Problem) -> Problem:
    """The problem with the checkpoint's tolerance for a metal's support functions."""
    method, share = problem.method, file.header["metal share"]
    if method.optimized is None or share is None:
        return problem
    tolerances = method.optimized.tolerances[0], share * problem.target
    method = replace(method, optimized=replace(method.optimized, tolerances=tolerances))
    return replace(problem, method=method)
