"""Liquid water with PBE, beside CP2K, on two cores.

    micromamba create -p FOLDER -c conda-forge "cp2k=2024.2=*openmpi*"
    ./run python -m benchmarks cp2k FOLDER --waters 128

ksfem has PAW, and CP2K has GTH potentials. The converged energy of a large box is out of reach. So
each one's error per atom is that of a small box, against ksfem at `fine` with the same potentials.
ksfem's has the large run's estimate for truncation added.
"""

from pathlib import Path

from benchmarks.cases import systems
from benchmarks.cases.settings import stated
from benchmarks.harness.figures import per_atom
from benchmarks.harness.results import cell, table
from benchmarks.harness.units import MEV
from benchmarks.peers import cp2k

OPTIONS = stated(xc="pbe", pseudo="paw", kpts=(1, 1, 1))


def main(parser):
    parser.add_argument("prefix", type=Path, metavar="FOLDER", help="CP2K's conda environment")
    parser.add_argument("--waters", type=int, default=128)
    parser.add_argument("--small", type=int, default=16, help="waters in the small box")
    parser.add_argument("--levels", nargs="*", default=["draft"], help="ksfem's")
    parser.add_argument("--cutoff", type=int, default=400, metavar="RY", help="of CP2K's density")
    parser.add_argument(
        "--settings",
        nargs="*",
        metavar="SOLVER:BASIS",
        default=["linear:DZVP-MOLOPT-SR-GTH"],
        help=f"CP2K's; a solver is one of {', '.join(cp2k.SOLVERS)}",
    )
    arguments, store = parser.parse_with_store()
    large, small = (f"liquid-{count}" for count in (arguments.waters, arguments.small))

    def ours(name, level, **options):
        return store.ground_state(name, accuracy=level, **OPTIONS | options)

    def theirs(system, setting):
        name = f"cp2k_{system}_{setting.replace(':', '_')}_{arguments.cutoff}"
        given = arguments.prefix.resolve(), systems.build(system), *setting.split(":")
        return store.keep(name, lambda: cp2k.run(store, name, *given, arguments.cutoff))

    def row(code, timed, sample, converged):
        if not (timed and sample and converged):
            return [code, *[None] * 3]
        error = per_atom(sample) - per_atom(converged)
        error += (timed.get("truncation_error_ha") or 0.0) / timed["n_atoms"]
        return [code, timed["wall_s"], timed["peak_memory_mb"], cell(error * MEV, "+.1f")]

    def rows():
        for level in arguments.levels:
            sample = ours(small, level, solver="chfsi")
            yield row(f"ksfem, {level}", ours(large, level), sample, ours(small, "fine"))
        for setting in arguments.settings:
            runs = theirs(large, setting), theirs(small, setting)
            yield row(f"CP2K, {setting}", *runs, ours(small, "fine", pseudo="gth"))

    table(large, ["Code", "Time (s)", "Peak memory (MB)", "Error (meV/atom)"], rows())
