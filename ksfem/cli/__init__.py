"""The `ksfem` command. MPI and the solvers load only when a command needs them."""

import argparse
import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NoReturn

from ksfem.cli import exits
from ksfem.cli.atoms import add_parsers
from ksfem.errors import InputError
from ksfem.options import (
    OPTIONS,
    PYTHON_ONLY,
    Options,
    checked,
    counting,
    flag,
    not_negative,
    positive,
)
from ksfem.util import runtime

DESCRIPTION = "Kohn-Sham density functional theory on spectral finite elements."
STATUSES = "Exit status: 0 converged, 1 not converged, 2 bad input, 3 anything else."
SMAX = 0.1  # GPa
MESH_OPTIONS = (
    *("pseudo", "xc", "accuracy", "order", "cell_size", "vacuum", "charge", "spin"),
    *("multiplicity", "forces", "length_unit", "frame", "cluster", "pbc", "structure_only"),
    *("stress", "kpts", "kshift", "temperature", "augment", "mesh_shape", "adapt", "like"),
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, alone or under mpirun, and return its exit status."""
    exits.skip_last_collection()
    exits.collect_rarely()
    with exits.one_voice():
        args = _parser().parse_args(arguments)
    if "structure" not in args and not exits.is_first_rank():
        return exits.CONVERGED  # the other commands are serial, so one rank does them
    return exits.status_of(lambda: args.handler(args), parallel="structure" in args)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        parser.exit(exits.status_of(_print_versions, parallel=False))


def _print_versions() -> int:
    from ksfem.atoms import libxc

    names = {"dolfinx": "DOLFINx", "petsc": "PETSc", "slepc": "SLEPc", "mpi": "MPI"}
    versions = runtime.versions()
    versions["libxc"] = libxc.version()
    print(f"ksfem {versions.pop('ksfem')}")
    print(", ".join(f"{names.get(name, name)} {version}" for name, version in versions.items()))
    return exits.CONVERGED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("ksfem", description=DESCRIPTION, epilog=STATUSES)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the versions and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    everything = OPTIONS.keys() - set(PYTHON_ONLY)

    run = _add_command(commands, "run", "compute the ground state", everything)
    run.set_defaults(handler=_run)

    relax = _add_command(commands, "relax", "optimise the geometry", everything)
    purpose = "stop when no force is larger, in eV/angstrom (default: 0.05)"
    relax.add_argument("--fmax", type=float, default=0.05, metavar="F", help=purpose)
    purpose = "most geometries in this run (default: 200)"
    relax.add_argument("--max-steps", type=int, default=200, metavar="N", help=purpose)
    relax.add_argument("--cell", action="store_true", help="relax the periodic vectors too")
    purpose = f"with --cell, stop when no stress is larger, in GPa (default: {SMAX})"
    relax.add_argument("--smax", type=float, metavar="GPA", help=purpose)
    relax.set_defaults(handler=_relax)

    md = _add_command(commands, "md", "run molecular dynamics", everything)
    purpose = "length of the whole trajectory, restarts included (default: 100)"
    md.add_argument("--steps", type=int, default=100, metavar="N", help=purpose)
    purpose = "in femtoseconds (default: 0.5)"
    md.add_argument("--timestep", type=float, default=0.5, metavar="FS", help=purpose)
    purpose = "constant energy or constant temperature (default: nve)"
    ensembles = ("nve", "nvt")
    md.add_argument("--ensemble", type=str.lower, choices=ensembles, default="nve", help=purpose)
    purpose = "of the first velocities and the thermostat (default: the file's momenta, else 300)"
    md.add_argument("--ion-temperature", type=float, metavar="K", help=purpose)
    purpose = "the thermostat's relaxation time (default: 100)"
    md.add_argument("--thermostat-time", type=float, default=100.0, metavar="FS", help=purpose)
    purpose = "of the first velocities and the thermostat (default: 0)"
    md.add_argument("--seed", type=int, default=0, metavar="N", help=purpose)
    md.set_defaults(handler=_md)

    purpose = "compute harmonic frequencies and infrared intensities"
    vibrations = _add_command(commands, "vibrations", purpose, everything)
    purpose = "of each atom, both ways along each axis (default: 0.015)"
    vibrations.add_argument(
        "--displacement", type=float, default=0.015, metavar="ANGSTROM", help=purpose
    )
    vibrations.set_defaults(handler=_vibrations)

    neb = _add_command(commands, "neb", "find a minimum-energy path and its barrier", everything)
    neb.add_argument("end", metavar="END", help="the same atoms, at the other end of the path")
    purpose = "between the ends (default: 5)"
    neb.add_argument("--images", type=int, default=5, metavar="N", help=purpose)
    purpose = "stop when no force on the band is larger, in eV/angstrom (default: 0.05)"
    neb.add_argument("--fmax", type=float, default=0.05, metavar="F", help=purpose)
    purpose = "most steps of the band in this run (default: 200)"
    neb.add_argument("--max-steps", type=int, default=200, metavar="N", help=purpose)
    neb.set_defaults(handler=_neb)

    bands = _add_command(commands, "bands", "compute a periodic cell's band structure", everything)
    purpose = "special points, such as GXWKGL or GX,WL (default: ASE's standard path)"
    bands.add_argument("--path", metavar="POINTS", help=purpose)
    purpose = "along the whole path (default: 12 for each 1/angstrom)"
    bands.add_argument("--points", type=int, metavar="N", help=purpose)
    bands.set_defaults(handler=_bands)

    mesh = _add_command(commands, "mesh", "write the mesh that `run` would use", MESH_OPTIONS)
    mesh.add_argument("-o", "--output", dest="file", required=True, metavar="FILE.geo|FILE.msh")
    mesh.set_defaults(handler=_mesh)

    add_parsers(commands)
    return parser


def _add_command(
    commands: Any, name: str, purpose: str, names: Collection[str]
) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(
        name, help=purpose, description=purpose, epilog=STATUSES, allow_abbrev=False
    )
    parser.add_argument("structure", metavar="STRUCTURE", help="XYZ, PDB, SDF or other ASE file")
    add_options(parser, names)
    return parser


def add_options(parser: Any, names: Collection[str]) -> None:
    """Give an argparse parser or group the flags of these fields of `Options`."""
    for option in (option for option in OPTIONS.values() if option.name in names):
        settings, text = dict(option.metadata["kind"].parser), option.metadata["purpose"]
        if settings.get("action") == "switch":
            settings["action"] = argparse.BooleanOptionalAction
        elif option.default:
            text += f" (default: {option.default})"
        flags = ["-o"] * (option.name == "output") + [flag(option.name)]
        parser.add_argument(*flags, default=parser.argument_default, help=text, **settings)


def _options(args: argparse.Namespace, **fixed: Any) -> Options:
    given = {name: getattr(args, name, None) for name in OPTIONS}
    if "output" in args and args.output is None:
        given["output"] = _folder_for(Path(args.structure))
    options = Options.of(**given | fixed)  # a mistake is named before the solvers load
    if options.like is None and not options.restart:
        return options

    from mpi4py import MPI

    from ksfem.workflows.inherit import options_of

    return options_of(given | fixed, MPI.COMM_WORLD, args.structure)


def _folder_for(structure: Path) -> str:
    """The file's name without its suffixes, unless that is a file, as POSCAR is."""
    name = Path(structure.stem if structure.suffix in (".gz", ".bz2", ".xz") else structure).stem
    if not name.strip(".") or os.path.isfile(name):
        name += "_ksfem"
    return f"./{name}" if name.startswith("~") else name  # which would mean the home folder


def _run(args: argparse.Namespace) -> int:
    options = _options(args)

    from mpi4py import MPI

    from ksfem.workflows.ground import run

    result = run(args.structure, options, MPI.COMM_WORLD)
    if getattr(result, "converged", True):
        return exits.CONVERGED
    return exits.unconverged(f"the ground state has not converged. See {options.output}.")


def _relax(args: argparse.Namespace) -> int:
    options = _options(args, forces=True)
    fmax = checked("fmax", positive("F"), args.fmax)
    max_steps = checked("max_steps", counting("N"), args.max_steps)
    if args.smax is not None and not args.cell:
        raise InputError("--smax needs --cell. Give both, or leave it out.")
    smax = checked("smax", positive("GPA"), SMAX if args.smax is None else args.smax)

    from mpi4py import MPI

    from ksfem.workflows.relax import relax

    if relax(args.structure, options, fmax, max_steps, MPI.COMM_WORLD, smax if args.cell else None):
        return exits.CONVERGED
    return exits.unconverged(f"the geometry has not converged. See {options.output}.")


def _md(args: argparse.Namespace) -> int:
    options = _options(args, forces=True)
    kinds = {
        "timestep": positive("FS"),
        "ion_temperature": not_negative(float, "K"),
        "thermostat_time": positive("FS"),
        "seed": not_negative(int, "N"),
    }
    given = {name: getattr(args, name) for name in kinds if getattr(args, name) is not None}
    settings = {name: checked(name, kinds[name], value) for name, value in given.items()}
    steps = checked("steps", counting("N"), args.steps)

    from mpi4py import MPI

    from ksfem.workflows.dynamics import Protocol, dynamics

    protocol = Protocol(ensemble=args.ensemble, **settings)
    if dynamics(args.structure, options, protocol, steps, MPI.COMM_WORLD):
        return exits.CONVERGED
    return exits.unconverged(f"a step's ground state has not converged. See {options.output}.")


def _vibrations(args: argparse.Namespace) -> int:
    options = _options(args, forces=True)
    displacement = checked("displacement", positive("ANGSTROM"), args.displacement)

    from mpi4py import MPI

    from ksfem.workflows.vibrations import vibrations

    if vibrations(args.structure, options, displacement, MPI.COMM_WORLD):
        return exits.CONVERGED
    return exits.unconverged(f"a ground state has not converged. See {options.output}.")


def _neb(args: argparse.Namespace) -> int:
    options = _options(args, forces=True)
    images = checked("images", counting("N"), args.images)
    fmax = checked("fmax", positive("F"), args.fmax)
    max_steps = checked("max_steps", counting("N"), args.max_steps)

    from mpi4py import MPI

    from ksfem.workflows.neb import neb

    if neb((args.structure, args.end), options, images, fmax, max_steps, MPI.COMM_WORLD):
        return exits.CONVERGED
    return exits.unconverged(f"the path has not converged. See {options.output}.")


def _bands(args: argparse.Namespace) -> int:
    options = _options(args)
    points = None if args.points is None else checked("points", counting("N"), args.points)

    from mpi4py import MPI

    from ksfem.workflows.band_structure import bands

    if bands(args.structure, options, args.path, points, MPI.COMM_WORLD):
        return exits.CONVERGED
    return exits.unconverged(f"the ground state has not converged. See {options.output}.")


def _mesh(args: argparse.Namespace) -> int:
    options = _options(args)

    from mpi4py import MPI

    from ksfem.workflows import mesh_file

    lines = mesh_file.write(args.structure, options, args.file, MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(*lines, sep="\n")
    return exits.CONVERGED
