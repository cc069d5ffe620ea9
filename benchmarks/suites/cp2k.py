"""Liquid water with PBE and the same GTH potentials, beside CP2K, on two cores.

    micromamba create -p FOLDER -c conda-forge "cp2k=2024.2=*openmpi*"
    ./run python -m benchmarks cp2k FOLDER --waters 128

The converged energy of a large box is out of reach. So ksfem's error per atom is measured on a
small box against `fine`, and taken for that of the large one; CP2K's follows from the difference.
"""

from pathlib import Path

from benchmarks.cases import systems
from benchmarks.cases.settings import stated
from benchmarks.harness.figures import per_atom
from benchmarks.harness.results import cell, table
from benchmarks.harness.units import MEV
from benchmarks.peers import cp2k

OPTIONS = stated(xc="pbe", pseudo="gth", kpts=(1, 1, 1))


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
    system = f"liquid-{arguments.waters}"

    def ours(name, level):
        return store.ground_state(name, accuracy=level, **OPTIONS)

    found, converged = [], None
    for level in arguments.levels:
        small, fine = (ours(f"liquid-{arguments.small}", each) for each in (level, "fine"))
        if (large := ours(system, level)) and small and fine:
            error = per_atom(small) - per_atom(fine)
            error += (large["truncation_error_ha"] or 0.0) / large["n_atoms"]
            converged = per_atom(large) - error
            found.append((f"ksfem, {level}, {large['solver']}", large))
    for setting in arguments.settings:
        name = f"cp2k_{system}_{setting.replace(':', '_')}_{arguments.cutoff}"
        given = arguments.prefix.resolve(), systems.build(system), *setting.split(":")
        theirs = store.keep(name, lambda n=name, g=given: cp2k.run(store, n, *g, arguments.cutoff))
        found += [(f"CP2K, {setting}", theirs)] * bool(theirs)
    rows = [
        [
            code,
            r["wall_s"],
            r["peak_memory_mb"],
            cell(converged and (per_atom(r) - converged) * MEV, "+.1f"),
        ]
        for code, r in found
    ]
    table(system, ["Code", "Time (s)", "Peak memory (MB)", "Error (meV/atom)"], rows)
