"""Liquid water with PBE and the same GTH potentials, beside CP2K, on two cores.

    micromamba create -p FOLDER -c conda-forge "cp2k=2024.2=*openmpi*"
    ./run python benchmarks/cp2k.py FOLDER --waters 128

The converged energy of a large box is out of reach. So ksfem's error per atom is measured on a
small box against `fine`, and taken for that of the large one; CP2K's follows from the difference.
"""

import re
import tempfile
from pathlib import Path

import runs
import systems
from espresso import measured
from runs import cell, per_atom
from systems import MEV

OPTIONS = {"xc": "pbe", "pseudo": "gth", "kpts": (1, 1, 1)}
SOLVERS = {
    "OT": "&SCF\nEPS_SCF 1e-5\nMAX_SCF 100\n&OT\nMINIMIZER DIIS\nPRECONDITIONER FULL_SINGLE_INVERSE"
    "\n&END\n&PRINT\n&RESTART OFF\n&END\n&END\n&END",
    "linear": "&LS_SCF\nPURIFICATION_METHOD TRS4\nEPS_FILTER 1e-6\nEPS_SCF 1e-6\nMAX_SCF 50\n"
    "S_PRECONDITIONER MOLECULAR\nMATRIX_CLUSTER_TYPE MOLECULAR\n&END",
}
INPUT = """&GLOBAL
RUN_TYPE ENERGY
PRINT_LEVEL LOW
&END
&FORCE_EVAL
&DFT
BASIS_SET_FILE_NAME BASIS_MOLOPT
POTENTIAL_FILE_NAME GTH_POTENTIALS
&QS
LS_SCF {linear}
&END
&MGRID
CUTOFF {cutoff}
REL_CUTOFF 50
&END
&XC
&XC_FUNCTIONAL PBE
&END
&END
{solver}
&END
&SUBSYS
&CELL
ABC {sides}
&END
&COORD
{sites}
&END
&KIND H
BASIS_SET {basis}
POTENTIAL GTH-PBE-q1
&END
&KIND O
BASIS_SET {basis}
POTENTIAL GTH-PBE-q6
&END
&END
&END
"""


def input_for(atoms, solver, basis, cutoff):
    """`systems.water_box` has the oxygens first; CP2K gets each molecule's atoms together."""
    count = len(atoms) // 3
    molecules = [(m, count + 2 * m, count + 2 * m + 1) for m in range(count)]
    sites = [
        f"{atoms.symbols[atom]} {' '.join(map(str, atoms.positions[atom]))} W{number}"
        for number, molecule in enumerate(molecules)
        for atom in molecule
    ]
    given = {"sides": " ".join(map(str, atoms.cell.lengths())), "sites": "\n".join(sites)}
    given |= {"solver": SOLVERS[solver], "linear": solver == "linear"}
    return INPUT.format(basis=basis, cutoff=cutoff, **given)


def run(store, name, prefix, atoms, *setting):
    """One whole process."""
    variables = runs.environment(runs.RANKS) | {"CP2K_DATA_DIR": str(prefix / "share/cp2k/data")}
    program, launcher = [prefix / "bin/cp2k.psmp", "-i", "input"], prefix / "bin/mpirun"
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "input").write_text(input_for(atoms, *setting))
        cost = measured(store, name, program, scratch, variables, launcher=launcher)
    text = (store.folder / f"{name}.log").read_text()
    energy = re.search(r"ENERGY\| Total FORCE_EVAL.* (\S+)", text)
    if not energy or re.search("SCF (run )?not converged", text, re.IGNORECASE):
        raise runs.RunFailed(f"{name}: CP2K has not converged.")
    return {"n_atoms": len(atoms), "energy_ha": float(energy[1]), **cost}


def main():
    parser = runs.parser(__doc__)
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
        help=f"CP2K's; a solver is one of {', '.join(SOLVERS)}",
    )
    arguments = parser.parse_args()
    store, system = runs.Store.of(arguments), f"liquid-{arguments.waters}"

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
        theirs = store.keep(name, lambda n=name, g=given: run(store, n, *g, arguments.cutoff))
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
    runs.table(system, ["Code", "Time (s)", "Peak memory (MB)", "Error (meV/atom)"], rows)


if __name__ == "__main__":
    main()
