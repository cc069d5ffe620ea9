"""`ksfem md`: Born-Oppenheimer molecular dynamics with ASE's integrators. In ASE's units."""

from dataclasses import asdict, dataclass, replace
from operator import itemgetter
from typing import Any, ClassVar

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator
from ase.calculators.singlepoint import SinglePointCalculator
from ase.md.bussi import Bussi
from ase.md.verlet import VelocityVerlet
from ase.parallel import DummyMPI
from ase.units import Bohr, Hartree, fs, kB
from mpi4py import MPI

from ksfem.errors import ConvergenceError, InputError
from ksfem.options import Options, flag
from ksfem.output.element_file import ElementFile
from ksfem.output.folder import RUNNING_TRAJECTORY
from ksfem.output.progress import Countdown
from ksfem.output.statement import Statement
from ksfem.planning.physics import Source
from ksfem.util.arrays import Floats
from ksfem.util.parallel import on_root, together
from ksfem.workflows import trajectory
from ksfem.workflows.conservation import energy_jump, overlong_step
from ksfem.workflows.ground import dry_run
from ksfem.workflows.job import Job
from ksfem.workflows.limits import check_limits
from ksfem.workflows.modes import check_masses, rigid_motions, without
from ksfem.workflows.walk import Walk, record_of

ROOM_TEMPERATURE = 300.0  # K
RESIDUAL_SHARE = 0.1  # of the accuracy level's: the SCF's error lags the atoms, so acts as friction
AT_REST = 1e-4  # a smaller share of the momenta in a rigid motion is a file's rounding
COLUMNS = (
    *("time_fs", "conserved_energy_ha", "temperature_k", "iterations"),
    *("free_energy_ha", "mesh_offset_ha"),
)


@dataclass(frozen=True)
class Protocol:
    """The dynamics' settings, which a restart must repeat. Named as the flags; times in fs."""

    timestep: float
    ensemble: str
    thermostat_time: float
    seed: int
    ion_temperature: float | None = None

    @property
    def kelvin(self) -> float:
        """The temperature, with its default."""
        return ROOM_TEMPERATURE if self.ion_temperature is None else self.ion_temperature

    def generator(self, step: int) -> np.random.Generator:
        """The random numbers of one step, so that a restart draws the same ones."""
        return np.random.default_rng([self.seed, step])


@dataclass(frozen=True, eq=False)
class _PhasePoint:
    """All that the next step needs. Arrays are (n_atoms, 3)."""

    positions: Floats
    momenta: Floats
    forces: Floats  # under the constraints
    anchor: Floats  # the positions that the mesh was built for, which identify it
    potential: float  # the free energy, with that of any restraints
    freedom: int
    resting: int  # so many of the `rigid_motions` are kept at rest
    heat: float = 0.0  # from the thermostat, so far
    offset: float = 0.0  # the jumps of the energy from mesh to mesh, so far

    @property
    def conserved_potential(self) -> float:
        """The conserved energy, less the kinetic energy."""
        return self.potential - self.heat - self.offset


class _Surface(Calculator):
    """The Born-Oppenheimer surface, as a calculator for ASE's integrators. Collective."""

    implemented_properties: ClassVar = ["energy", "free_energy", "forces"]

    def __init__(self, walk: Walk) -> None:
        super().__init__()
        self.walk, self.resting = walk, 0

    def calculate(self, atoms: Atoms, *_: Any) -> None:
        """Solve at rank 0's positions, since ranks may round differently."""
        result = self.walk.solve(self.walk.job.comm.bcast(atoms.get_positions()))
        if not result.converged:
            raise ConvergenceError(result.advice)
        assert result.forces is not None
        motions = rigid_motions(atoms)[:, : self.resting]
        self.atoms = atoms.copy()
        self.results = {
            "energy": result.extrapolated_energy * Hartree,
            "free_energy": result.free_energy * Hartree,
            "forces": without(motions, atoms.get_masses(), result.forces * Hartree / Bohr),
        }


def dynamics(
    structure: Source, options: Options, protocol: Protocol, steps: int, comm: MPI.Comm
) -> bool:
    """Whether the trajectory reached `steps` steps from its very start. Collective.

    One that does not conserve its energy is written as far as it came, and raises ConvergenceError.
    """
    check_limits(
        timestep=protocol.timestep,
        ion_temperature=protocol.ion_temperature or None,
        thermostat_time=protocol.thermostat_time,
        steps=steps,
    )
    # The first step breaks the symmetry, and the energy would jump.
    options = replace(options, symmetry=False)
    job = Job(options, comm, ("trajectory",), "md")
    folder = job.folder
    assert folder is not None
    with job.running():
        problem = job.pose(structure)
        walk = Walk(job, problem, RESIDUAL_SHARE * problem.criteria.residual)
        atoms, options = problem.atoms.copy(), problem.options
        _check(atoms, protocol)
        task = {"start": atoms.get_positions(), "masses": atoms.get_masses(), **asdict(protocol)}
        point: _PhasePoint | None = None
        rows: list[list[float]] = []
        mark, resumed = trajectory.Mark(), None
        if options.restart:
            resumed, restored = job.find_fitting(lambda file: _restore(walk, file, task, steps))
            point, rows, mark = restored
        trajectory.check_folder(job, dynamics=True)
        job.open_folder(problem, asdict(protocol), resumed.path if resumed else None)
        job.introduce(walk.problem)
        if options.dry_run:
            dry_run(job, walk.problem)
            return True
        if not on_root(comm, lambda: trajectory.rewind(folder, mark)):
            job.warn(f"the earlier frames are gone, so the trajectory begins at step {len(rows)}.")
            mark = trajectory.Mark()
        atoms.calc, countdown = _Surface(walk), Countdown()
        fault = None
        while len(rows) <= steps and not fault:
            # A checkpoint belongs to the step under way, so a restart repeats that step.
            state = {"point": point and asdict(point), "rows": rows, "mark": mark}
            job.extra = {"dynamics": task | state}
            job.is_passing = len(rows) < steps
            try:
                point = (
                    _advance(atoms, protocol, point, len(rows))
                    if point
                    else _begin(atoms, protocol)
                )
            except ConvergenceError:
                if walk.result is None:
                    raise
                break
            point = comm.bcast(point)
            mark = _record(atoms, point, len(rows) * protocol.timestep, rows, mark)
            time, conserved, temperature = rows[-1][:3]
            job.progress.say(
                f"Step {len(rows) - 1} of {steps}: {time:g} fs, {temperature:.1f} K, conserved "
                f"energy {conserved:.7f} Ha" + countdown.after_task(steps + 1 - len(rows))
            )
            ahead = protocol.timestep * (len(rows) <= steps)
            fault = comm.bcast(_fault(walk, point, rows, ahead))
        if fault and point and job.is_passing:  # the folder needs a checkpoint of the last frame
            job.is_passing = False
            walk.solve(point.positions)
        _conclude(walk, protocol, point, rows, fault)
    if fault:
        raise ConvergenceError(f"{fault} The frames are in {folder}.")
    return len(rows) > steps


def _check(atoms: Atoms, protocol: Protocol) -> None:
    check_masses(atoms)
    momenta = atoms.get_momenta()
    if momenta.shape != (len(atoms), 3) or not np.isfinite(momenta).all():
        raise InputError("each atom's momentum must be three numbers. Correct the column momenta.")
    if len(atoms) == 1 or atoms.get_number_of_degrees_of_freedom() < 1:
        raise InputError("nothing can move. Give two atoms or more, and leave one of them free.")
    if protocol.ensemble == "nvt" and protocol.kelvin == 0:
        raise InputError("--ensemble nvt needs an --ion-temperature above 0.")


def _restore(
    walk: Walk, file: ElementFile, task: dict[str, Any], steps: int
) -> tuple[_PhasePoint | None, list[list[float]], trajectory.Mark]:
    """Put the walk at the checkpoint's geometry, and give the state one step before it."""
    record = record_of(file, "dynamics", "md")
    changed = [
        f"no {flag(name)}" if record[name] is None else f"{flag(name)} {record[name]}"
        for name in Protocol.__dataclass_fields__
        if record[name] != task[name]
    ]
    changed += ["other masses"] * (not np.array_equal(record["masses"], task["masses"]))
    if changed:
        raise InputError(
            f"{file.path}: the checkpoint does not match this run, because it had "
            f"{', '.join(changed)}. Repeat that, or give its trajectory as the structure of a new "
            "run, which takes the last frame's velocities."
        )
    if len(record["rows"]) > steps:
        raise InputError(
            f"the trajectory has reached step {len(record['rows'])}, and --steps counts from its "
            "start. Raise --steps."
        )
    walk.take_up(file, record["start"], "trajectory")
    saved = (record["point"] or {}).items()
    fields: dict[str, Any] = {k: np.array(v) if isinstance(v, list) else v for k, v in saved}
    return (
        _PhasePoint(**fields) if fields else None,
        record["rows"],
        trajectory.Mark(*record["mark"]),
    )


def _begin(atoms: Atoms, protocol: Protocol) -> _PhasePoint:
    """The first point, with the file's momenta or random ones at exactly the temperature."""
    surface, masses = atoms.calc, atoms.get_masses()
    surface.calculate(atoms)
    is_free = surface.walk.result.system.is_free and not atoms.constraints
    rigid = rigid_motions(atoms)[:, : 6 * is_free]
    atoms.set_momenta(atoms.get_momenta())  # applies the constraints
    momenta = atoms.get_momenta()
    drawn = not momenta.any() or (
        protocol.ensemble == "nve" and protocol.ion_temperature is not None
    )
    if drawn:
        noise = protocol.generator(0).standard_normal(momenta.shape)
        atoms.set_momenta(without(rigid, masses, noise * np.sqrt(masses)[:, None]))
        momenta = atoms.get_momenta()
    rest = AT_REST * np.linalg.norm(momenta)
    resting = next(
        count
        for count in (6 * is_free, 3 * is_free, 0)
        if np.linalg.norm(momenta - without(rigid[:, :count], masses, momenta)) <= rest
    )
    freedom = int(atoms.get_number_of_degrees_of_freedom()) - rigid[:, :resting].shape[1]
    if drawn:
        momenta *= np.sqrt(freedom * kB * protocol.kelvin / 2 / atoms.get_kinetic_energy())
    surface.walk.job.progress.say(
        f"Velocities are {f'drawn at {protocol.kelvin:g} K' if drawn else 'from the file'}; "
        f"degrees of freedom: {freedom}"
    )
    forces = without(rigid[:, :resting], masses, atoms.get_forces(md=True))
    potential, anchor = (
        atoms.get_potential_energy(force_consistent=True),
        surface.walk.problem.anchor,
    )
    return _PhasePoint(atoms.get_positions(), momenta, forces, anchor, potential, freedom, resting)


def _advance(atoms: Atoms, protocol: Protocol, last: _PhasePoint, step: int) -> _PhasePoint:
    """One step of velocity Verlet, after Bussi's rescaling of the velocities if `nvt`."""
    surface, timestep = atoms.calc, protocol.timestep * fs
    atoms.positions, surface.resting = last.positions, last.resting
    atoms.set_momenta(last.momenta, apply_constraint=False)
    surface.reset()  # every rank must solve, even if the atoms do not move
    if protocol.ensemble == "nvt":
        bath = protocol.kelvin, protocol.thermostat_time * fs, protocol.generator(step)
        integrator = Bussi(atoms, timestep, *bath, comm=DummyMPI())
        integrator.ndof = last.freedom  # ASE would count the rigid motions
        integrator.target_kinetic_energy = last.freedom * kB * protocol.kelvin / 2
    else:
        integrator = VelocityVerlet(atoms, timestep, comm=DummyMPI())
    forces = integrator.step(last.forces)
    heat = last.heat + getattr(integrator, "transferred_energy", 0.0)
    positions, potential = atoms.get_positions(), atoms.get_potential_energy(force_consistent=True)
    anchor, offset = surface.walk.problem.anchor, last.offset
    if not np.array_equal(anchor, last.anchor):
        # What the work of the forces does not explain, to third order in the step, is the mesh's.
        work = np.vdot(forces + last.forces, positions - last.positions) / 2
        offset += potential - last.potential + work
    state = positions, atoms.get_momenta(), forces, anchor, potential
    return _PhasePoint(*state, last.freedom, last.resting, heat, offset)


def _record(
    atoms: Atoms, point: _PhasePoint, time: float, rows: list[list[float]], mark: trajectory.Mark
) -> trajectory.Mark:
    """Add the step to `rows` and to the running trajectory."""
    job, result = atoms.calc.walk.job, atoms.calc.walk.result
    frame = Statement.of(result.problem).on(atoms.copy())
    frame.positions = point.positions
    frame.set_momenta(point.momenta, apply_constraint=False)
    frame.calc = SinglePointCalculator(frame, **atoms.calc.results | {"forces": point.forces})
    kinetic = frame.get_kinetic_energy()
    conserved, temperature = (
        (point.conserved_potential + kinetic) / Hartree,
        2 * kinetic / kB / point.freedom,
    )
    rows.append(
        [
            time,
            conserved,
            temperature,
            result.iterations,
            result.free_energy,
            point.offset / Hartree,
        ]
    )

    def write() -> trajectory.Mark:
        frame.info |= {trajectory.CLOCK: time, "temperature_k": temperature}
        text = trajectory.extxyz([frame])
        trajectory.append(job.folder / RUNNING_TRAJECTORY, text)
        return mark.after(text)

    return on_root(job.comm, write)


def _fault(walk: Walk, point: _PhasePoint, rows: list[list[float]], timestep: float) -> str | None:
    """Why the last step cannot be trusted, or a next one of this length."""
    assert walk.result is not None
    last, before = (dict(zip(COLUMNS, row, strict=True)) for row in (rows[-1], rows[-2:][0]))
    changes = [(last[n] - before[n]) * Hartree for n in ("conserved_energy_ha", "mesh_offset_ha")]
    hottest = max(map(itemgetter(COLUMNS.index("temperature_k")), rows))
    kinetic, masses = point.freedom * kB * hottest / 2, walk.problem.atoms.get_masses()
    cause = energy_jump(changes[0], changes[1], kinetic, walk.result)
    cause = cause or overlong_step(point.momenta, point.forces, masses, timestep)
    return cause and f"the dynamics stopped at step {len(rows) - 1}: {cause}"


def _conclude(
    walk: Walk,
    protocol: Protocol,
    point: _PhasePoint | None,
    rows: list[list[float]],
    fault: str | None,
) -> None:
    job, result = walk.job, walk.result
    assert result is not None
    assert job.folder is not None
    columns = {name: [row[index] for row in rows] for index, name in enumerate(COLUMNS)}
    summary = {
        "ensemble": protocol.ensemble,
        "timestep_fs": protocol.timestep,
        "ion_temperature_k": protocol.ion_temperature,
        "thermostat_time_fs": protocol.thermostat_time if protocol.ensemble == "nvt" else None,
        "seed": protocol.seed,
        "degrees_of_freedom": point and point.freedom,
    }
    keys: dict[str, Any] = {"dynamics": columns, "dynamics_settings": summary}
    if fault:
        result = replace(result, advice=f"THE ENERGY IS NOT CONSERVED: {fault}")
        keys["converged"] = False
    elif not result.converged:
        advice = f"{result.advice} The dynamics stopped at step {len(rows)}; --restart goes on."
        result = replace(result, advice=advice)
    running, frames = job.folder / RUNNING_TRAJECTORY, b""
    with together(job.comm):
        if job.comm.rank == 0:
            frames = running.read_bytes()
    job.conclude(result, keys, {"trajectory": frames})
    on_root(job.comm, running.unlink)
