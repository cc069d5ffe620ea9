"""A large run on several numbers of ranks: its energy, and how evenly the ranks hold its memory.

    ./run python benchmarks/ranks.py [aluminum-5] [--ranks 2 16] [--solvers subspace chfsi]

The mesh is coarse, so that the N×N matrices weigh more than they would in use.
"""

import numpy as np
import runs
from prediction import CHECKED_MESH
from systems import MEV


def peaks(system, options):
    """The task of each job. A run of two atoms stands for an empty one."""
    from ase.build import molecule
    from mpi4py import MPI

    import ksfem
    from ksfem.util import memory

    ksfem.ground_state(molecule("H2"), accuracy="draft", quiet=True)
    empty = memory.peak_mb(MPI.COMM_SELF)
    record = runs.ground_state(system, options)
    return record | {"peaks_mb": MPI.COMM_WORLD.allgather(memory.peak_mb(MPI.COMM_SELF) - empty)}


def rows(store, system, options, rank_counts):
    first = None
    for ranks in rank_counts:
        name = f"ranks_{system}_{ranks}_{runs.label(options)}"
        given = name, "ranks.peaks", ranks
        found = store.keep(name, lambda g=given: store.run(*g, system=system, options=options))
        if found:
            first, each = first or found, np.array(found["peaks_mb"])
            apart = (found["free_energy_ha"] - first["free_energy_ha"]) / found["n_atoms"] * MEV
            row = [options["solver"], ranks, found["iterations"], str(found["converged"])]
            yield [*row, f"{apart:+.3f}", float(each.max()), float(each.max() / each.mean())]


if __name__ == "__main__":
    parser = runs.parser(__doc__)
    parser.add_argument("system", nargs="?", default="aluminum-5")
    parser.add_argument("--ranks", nargs="+", type=int, default=[2, 16])
    parser.add_argument("--solvers", nargs="+", default=["subspace", "chfsi"])
    arguments = parser.parse_args()
    store, found = runs.Store.of(arguments), []
    for solver in arguments.solvers:
        options = CHECKED_MESH | {"accuracy": arguments.accuracy, "solver": solver}
        found += rows(store, arguments.system, options, arguments.ranks)
    header = ["Solver", "Ranks", "Iterations", "Converged", "Minus the first, meV/atom"]
    runs.table(arguments.system, [*header, "Fullest rank, MB", "Over the mean"], found)
