"""The ASE calculator, in eV and angstrom."""

import os
from collections.abc import Sequence
from copy import deepcopy
from typing import Any, ClassVar

import numpy as np
from ase import Atoms
from ase.calculators.calculator import (
    Calculator,
    PropertyNotImplementedError,
    PropertyNotPresent,
    SCFError,
    all_changes,
)
from ase.spectrum.band_structure import BandStructure, get_band_structure
from ase.stress import full_3x3_to_voigt_6_stress
from ase.units import Bohr, Hartree
from mpi4py import MPI

from ksfem.errors import ConvergenceError, InputError, spelling
from ksfem.options import PYTHON_ONLY, Options, as_keywords
from ksfem.output.checkpoint import asked
from ksfem.planning.agreement import check_ranks_agree
from ksfem.planning.physics import check_reading_of_atoms, structure_of
from ksfem.planning.pose import NO_ALL_ELECTRON_FORCES
from ksfem.result import Result
from ksfem.structures.stated import stated_by
from ksfem.util.arrays import Floats, Integers, Mask
from ksfem.util.parallel import on_root
from ksfem.workflows.inherit import options_of
from ksfem.workflows.job import Job
from ksfem.workflows.kpts import Spectrum, grid_keywords, is_path, path_of, smearing_keywords
from ksfem.workflows.walk import Walk

NEW_LAYOUT = (
    "the cell is too unlike the first one for its mesh and k-points, so it gets new ones, and the "
    "energy jumps within the accuracy. Begin a scan of volumes at its middle or its largest cell."
)


class UnconvergedError(ConvergenceError, SCFError):
    """Callers that know only ASE's exceptions catch it too."""


class KSFEM(Calculator):
    """Takes the keywords of `ksfem.ground_state`, and is collective as that is.

    One self-consistent run gives every property of a geometry. `forces=False` gives up the forces
    for a quicker run. `result` is the newest `ksfem.Result`. As ASE defines them, `energy` is
    extrapolated to zero smearing, and the forces belong to `free_energy`.

    The output folder is `output`, or else `label`, inside `directory`. With none of the three,
    nothing is written. A copy has the options and the results, but not the orbitals.

    `kpts`, `smearing` and `nbands` are as ASE defines them, so even counts give a Monkhorst-Pack
    grid that lacks Γ. `kpts` may be a density or a dict too. A `BandPath`, or a dict with a
    `path`, leaves the ground state and its grid as they are, and says where the eigenvalues are
    wanted.
    """

    implemented_properties: ClassVar = [
        *("energy", "free_energy", "forces", "stress", "dipole", "magmom"),
        *("charges", "magmoms"),  # with charges=True
    ]
    ignored_changes: ClassVar = {"initial_charges"}  # their sum counts, in `check_state`

    def __init__(
        self,
        *,
        atoms: Atoms | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
        directory: str | os.PathLike[str] = ".",
        label: str | None = None,
        **options: Any,
    ) -> None:
        self._comm = comm
        self._keywords: dict[str, Any] = {}
        self._walk: Walk | None = None
        self._walked: Atoms | None = None  # its last atoms; ASE drops `self.atoms` on a change
        self._path: Any = None
        self._spectrum: Spectrum | None = None  # there is one if `self.atoms` are solved
        self._on_path: Spectrum | None = None
        super().__init__(directory=directory, label=label)  # its `restart` is not ours
        self.set(**options)
        if atoms is not None:
            atoms.calc = self

    @spelling(as_keywords)
    def set(self, **options: Any) -> dict[str, Any]:
        """Change options, which discards what has been computed."""
        for name in sorted(options.keys() & {"directory", "label"}, reverse=True):
            setattr(self, name, options.pop(name))
        if isinstance(options.get("kpts"), np.ndarray):
            options["kpts"] = options["kpts"].tolist()
        as_given = {n: deepcopy(options[n]) for n in ("kpts", "smearing") if n in options}
        path = options.pop("kpts") if is_path(options.get("kpts")) else None
        keywords = self._keywords | options
        checked = self._options_of(keywords)
        if checked.dry_run:
            raise InputError("a calculator has no dry run. Use ksfem.ground_state for that.")
        check_reading_of_atoms(checked)
        changed = {k: v for k, v in options.items() if (k, v) not in self._keywords.items()}
        self._keywords = keywords
        # ASE saves the parameters in trajectories, as JSON.
        self.parameters.update({name: getattr(checked, name) for name in options} | as_given)
        if "kpts" in as_given:
            self._path, self._on_path = path, None
        for name in PYTHON_ONLY:
            self.parameters.pop(name, None)
        if changed:
            self.reset()
        return changed

    def reset(self) -> None:
        """Forget the results, the mesh and the orbitals."""
        super().reset()
        self._walk = self._spectrum = self._on_path = None

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """What has changed. The cell of an isolated system does not count; a stated charge does."""
        is_periodic = _axes(atoms, self._keywords).any()
        found = [name for name in super().check_state(atoms, tol) if is_periodic or name != "cell"]
        is_restated = self.atoms is not None and stated_by(atoms) != stated_by(self.atoms)
        return found + ["info"] * is_restated

    @property
    def result(self) -> Result | None:
        """The newest result, in hartree and bohr. Its orbitals last until the next geometry."""
        return self._walk.result if self._walk else None

    def get_spin_polarized(self) -> bool:
        """Whether the last atoms, or else the options, have spin."""
        if self._spectrum is not None:
            return self._spectrum.n_spins == 2
        return bool(self._options_of(self._keywords, self.atoms).spin)

    def get_fermi_level(self) -> float:
        """The Fermi level; the higher one if the spins have one each."""
        return self._solved().fermi_level

    def get_number_of_spins(self) -> int:
        """1 or 2, for the last atoms or else by the options."""
        return 1 + self.get_spin_polarized()

    def get_ibz_k_points(self) -> Floats:
        """The irreducible k-points, or those of the path, in reduced coordinates."""
        return self._shown().points.copy()

    def get_bz_k_points(self) -> Floats:
        """The whole grid in reduced coordinates, ordered as `ase.dft.kpoints.monkhorst_pack`."""
        return self._shown().whole_grid()[0]

    def get_bz_to_ibz_map(self) -> Integers:
        """For each point of the whole grid, the index of its equivalent in `get_ibz_k_points`."""
        return self._shown().whole_grid()[1]

    def get_k_point_weights(self) -> Floats:
        """The weights of the irreducible k-points, which add up to one."""
        return self._shown().weights.copy()

    def get_eigenvalues(self, kpt: int = 0, spin: int = 0) -> Floats:
        """Ascending eigenvalues. The first request along a path computes it, and is collective."""
        return _row(self._shown().eigenvalues, kpt, spin)

    def get_occupation_numbers(self, kpt: int = 0, spin: int = 0) -> Floats:
        """The electrons in each state, up to 2 without spin. The point's weight is not in them."""
        return _row(self._shown().occupations, kpt, spin)

    def get_number_of_bands(self) -> int:
        """The number of bands at each k-point."""
        return len(self.get_eigenvalues())

    @spelling(as_keywords)
    def band_structure(self) -> BandStructure:
        """The band structure along the path that `kpts` gives."""
        if self._path is None:
            raise InputError("there is no path. First call set(kpts=atoms.cell.bandpath()).")
        self._solved()
        return get_band_structure(calc=self, path=path_of(self._path, self.atoms))

    def _solved(self) -> Spectrum:
        if self._spectrum is None:
            raise PropertyNotPresent("nothing has been computed. Ask for the energy first.")
        return self._spectrum

    @spelling(as_keywords)
    def _shown(self) -> Spectrum:
        spectrum = self._solved()
        if self._path is not None and self._on_path is None:
            path = path_of(self._path, self.atoms)
            if self.result is None:  # a copy has no potential
                self.calculate()
            assert self.result is not None
            self._on_path = Spectrum.of(self.result, path)
        return self._on_path or spectrum

    def __getstate__(self) -> dict[str, Any]:
        """The mesh and the orbitals belong to this process, and so does a communicator."""
        comm = MPI.COMM_SELF if self._comm.size == 1 < MPI.COMM_WORLD.size else MPI.COMM_WORLD
        return vars(self) | {"_walk": None, "_comm": comm}

    def __deepcopy__(self, memo: dict[int, Any]) -> "KSFEM":
        memo[id(self)] = twin = object.__new__(type(self))
        state = deepcopy(vars(self) | {"_walk": None, "_comm": None}, memo)
        twin.__dict__ = state | {"_comm": self._comm}
        return twin

    @spelling(as_keywords)
    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = tuple(all_changes),
    ) -> None:
        """Solve this geometry unless it is solved already, and raise if it does not converge."""
        given = self.atoms if atoms is None else atoms
        options = self._options_of(self._keywords, given)
        check_ranks_agree(given, options, self._comm)
        if self._walked is not None and not _is_same_system(self._walked, given):
            self._walk = None
        self.atoms: Atoms = given.copy()
        self._walked = self.atoms
        if system_changes:
            self.results: dict[str, Any] = {}
            self._spectrum = None
        needs_stress = "stress" in properties
        if needs_stress and not _axes(given, self._keywords).any():
            raise PropertyNotImplementedError("an isolated system has no stress.")
        needs_forces = needs_stress or "forces" in properties
        needs_orbitals = not self.results or (needs_stress and "stress" not in self.results)
        if self._spectrum is None or (needs_orbitals and self.result is None):
            self.results, self._spectrum, self._on_path = {}, None, None
            self._spectrum = Spectrum.of(self._solve(given, options, needs_forces))
        if self._walk and self._walk.result:
            if needs_stress and self._walk.result.forces is not None:
                self._walk.add_stress()
            self.results = _in_ase_units(self._walk.result)
        if needs_forces and "forces" not in self.results:
            self._refuse_forces()

    def _options_of(self, keywords: dict[str, Any], atoms: Atoms | None = None) -> Options:
        output = keywords.get("output")
        output = self.prefix if output is None else output
        if self.directory != ".":
            output = os.path.join(self.directory, os.path.expanduser(output or "."))
        sampled = None if atoms is None or keywords.get("cluster") else atoms.copy()
        if sampled is not None:
            sampled.pbc = _axes(sampled, keywords)
        own = grid_keywords(keywords.get("kpts"), sampled) | {"output": output}
        own |= smearing_keywords(keywords.get("smearing"))
        if keywords.get("kshift") is not None:
            own["kshift"] = keywords["kshift"]
        return options_of({"quiet": True} | keywords | own, MPI.COMM_SELF, atoms)

    def _solve(self, atoms: Atoms, options: Options, needs_forces: bool) -> Result:
        if self._walk and self._walk.job.options.output != options.output:
            self._walk = None  # frees the old orbitals first
        if self._walk:
            reading = self._walk.problem.options  # which may have opened a slab's vacuum
            placed = on_root(self._comm, lambda: structure_of(atoms, reading).atoms)
        if self._walk and self._comm.bcast(_outgrows(self._walk, placed)):
            warn, self._walk = self._walk.job.warn, None
            warn(NEW_LAYOUT)
        job = self._walk.job if self._walk else Job(options, self._comm)
        with job.running():
            if self._walk is None:
                self._walk = self._begin(job, atoms)
                positions, cell = self._walk.problem.atoms.positions, None
            else:
                positions, cell = placed.positions, placed.cell.array
            if needs_forces and not self._walk.problem.options.forces:
                self._refuse_forces()
            result = self._walk.solve(positions, cell=cell)
            job.conclude(result)
            job.signals.stop_if_heard()
        if not result.converged:
            raise UnconvergedError(f"the ground state has not converged. {result.advice}")
        return result

    def _begin(self, job: Job, atoms: Atoms) -> Walk:
        walk = Walk(job, job.pose(atoms, try_forces=self._keywords.get("forces") is None))
        if job.options.restart:
            given = walk.problem.atoms
            job.find_fitting(lambda file: walk.restore(file, given.positions, given.cell.array))
            stored = asked(job.options) | {"kshift": job.options.kshift or False}
            self._keywords = self._keywords | stored | self._given()
        self._keywords = self._keywords | {"restart": False, "start_from": None}  # they serve once
        job.introduce(walk.problem)
        return walk

    def _given(self) -> dict[str, Any]:
        return {k: v for k, v in self._keywords.items() if v is not None} | {
            "forces": self._keywords.get("forces")
        }

    def _refuse_forces(self) -> None:
        if self._keywords.get("forces") is None:
            raise PropertyNotImplementedError(NO_ALL_ELECTRON_FORCES)
        raise PropertyNotImplementedError("the calculator has forces=False. Leave that out.")


def _axes(atoms: Atoms, keywords: dict[str, Any]) -> Mask:
    """Which axes are periodic, after the options `pbc` and `cluster`."""
    pbc = Options.of(pbc=keywords.get("pbc")).pbc
    return np.array(atoms.pbc if pbc is None else pbc) & (not keywords.get("cluster"))


def _is_same_system(old: Atoms, new: Atoms) -> bool:
    """Whether only positions and vectors differ."""
    moments = old.get_initial_magnetic_moments(), new.get_initial_magnetic_moments()
    pairs = [(old.numbers, new.numbers), (old.pbc, new.pbc), moments]
    return all(np.array_equal(*pair) for pair in pairs) and stated_by(old) == stated_by(new)


def _outgrows(walk: Walk, new: Atoms) -> bool:
    """Whether the cell has strained more than its layout allows."""
    layout = walk.problem.layout
    return layout is not None and not layout.holds(new, np.inf)


def _row(spins: list[Floats] | None, kpt: int, spin: int) -> Floats:
    if spins is None:
        raise PropertyNotPresent('this solver has no eigenvalues. Use solver="chfsi".')
    return np.array(spins[spin][kpt])


def _in_ase_units(result: Result) -> dict[str, Any]:
    found: dict[str, Any] = {
        "energy": result.extrapolated_energy * Hartree,
        "free_energy": result.free_energy * Hartree,
        "magmom": result.magnetization or 0.0,
    }
    if not result.problem.atoms.pbc.all():
        found["dipole"] = result.dipole * Bohr
    if result.stress is not None:
        found["stress"] = full_3x3_to_voigt_6_stress(result.stress) * Hartree / Bohr**3
    if result.charges is not None:
        moments = np.zeros(len(result.charges)) if result.moments is None else result.moments
        found |= {"charges": result.charges, "magmoms": moments}
    return found if result.forces is None else found | {"forces": result.forces * Hartree / Bohr}
