"""From which size does ScaLAPACK solve H c = ε S c sooner than LAPACK on rank 0?

    ./run mpirun -n 2 python benchmarks/dense.py

Both routes start and end with the ranks' sparse blocks. Give each rank a core.
"""

import argparse
import time

import numpy as np
import runs

from ksfem.linalg import scalapack
from ksfem.linalg.matrix import Matrix
from ksfem.subspace.ritz import eigenvectors

REPEATS = 2  # the quickest counts


def seconds(matrix, overlap, tiled):
    scalapack.LEAST_RANKS, scalapack.LEAST_SIZE = 1, 0 if tiled else np.inf
    times = []
    for _ in range(REPEATS):
        matrix.comm.Barrier()
        started = time.perf_counter()
        eigenvectors(matrix, overlap)
        times.append(max(matrix.comm.allgather(time.perf_counter() - started)))
    return min(times)


def row(comm, size):
    noise = np.random.default_rng(size).normal(size=(size, size)) / np.sqrt(size)
    dense = noise + noise.T, np.eye(size) + 0.1 * noise @ noise.T
    matrices = [Matrix.from_dense(comm, each) for each in dense]
    whole, tiled = (seconds(*matrices, route) for route in (False, True))
    return [size, whole, tiled, whole / tiled]


if __name__ == "__main__":
    from mpi4py import MPI

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", nargs="+", type=int, default=[125, 250, 500, 1000, 2000, 3000])
    rows = [row(MPI.COMM_WORLD, size) for size in parser.parse_args().sizes]
    if MPI.COMM_WORLD.rank == 0:
        header = ["Rows", "LAPACK, s", "ScaLAPACK, s", "Speed-up"]
        runs.table(f"On {MPI.COMM_WORLD.size} ranks", header, rows)
