"""The ground state of a silicon cluster with all its electrons, at 1500 K.

    mpirun -n 2 python demos/silicon_cluster.py                  Si18
    mpirun -n 2 python demos/silicon_cluster.py --atoms 31 --dry-run
    mpirun -n 2 python demos/silicon_cluster.py --pseudo tm      valence alone: far quicker

Each nucleus sits on a vertex, inside shells of ever smaller elements. The core states are
spectral slices of their own, stored only near their nuclei. The solver is `subspace`.
"""

import ksfem  # first: it prepares MPI and DOLFINx

# isort: split
import common

from ksfem.examples import silicon_cluster

# The paper's clusters: diamond cells along x, y and z, by the number of atoms.
CELLS = {18: (1, 1, 1), 31: (2, 1, 1), 54: (2, 2, 1), 95: (2, 2, 2), 280: (3, 3, 3)}
# Ha/atom, by ChFSI on its meshes.
PAPER = {
    "Si18": -288.3205,
    "Si31": -288.3341,
    "Si54": -288.3479,
    "Si95": -288.3614,
    "Si280": -288.3734,
}


def main(args):
    atoms = silicon_cluster(CELLS[args.atoms])

    # The surface's dangling bonds leave many states near the Fermi level, hence the smearing.
    paper = {"pseudo": "none", "spin": False, "temperature": 1500, "solver": "subspace"}
    options = common.run_options(args, **paper, output=f"results/Si{len(atoms)}")

    # The density spans many decades: colour it on a logarithmic scale in ParaView.
    result = ksfem.ground_state(atoms, **options)
    return common.conclude(result, args, PAPER, "Ha")


if __name__ == "__main__":
    parser = common.new_parser(__doc__)
    purpose = "which of the paper's clusters (default: 18)"
    parser.add_argument("--atoms", type=int, choices=CELLS, default=18, help=purpose)
    common.offer_run_options(parser)
    common.run(main, parser)
