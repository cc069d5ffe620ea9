"""The ghost update: ranks that share a row each end with the sum of their parts."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ksfem.kernels.native import c_type, kernel
from ksfem.util.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Exchange:
    """For each neighbouring rank, the shared rows, in an order that both sides agree on."""

    comm: MPI.Comm
    shared: dict[int, Integers]

    def swap(self, values: NDArray) -> dict[int, NDArray]:
        """Each neighbour's values on the rows shared with it."""
        sent = {rank: values.take(rows, axis=0) for rank, rows in self.shared.items()}
        received = {rank: np.empty_like(part) for rank, part in sent.items()}
        requests = [self.comm.Irecv(part, rank) for rank, part in received.items()]
        requests += [self.comm.Isend(part, rank) for rank, part in sent.items()]
        MPI.Request.Waitall(requests)
        return received

    def add(self, values: Floats) -> None:
        """Sum shared rows in place. Zeroing all copies but the owner's makes it a broadcast."""
        for rank, part in self.swap(values).items():
            rows = self.shared[rank]
            if values.ndim == 1:
                values[rows] += part
            else:
                real = c_type(values.dtype)
                library = kernel("blocks", REAL=real, ACC=real, W=values.shape[1])
                library.add_rows(len(rows), rows, part, values)


def summed(comm: MPI.Comm, values: NDArray) -> NDArray:
    """The sum of an array over ranks, on every rank.

    Integers become floats: a weighted `np.bincount` gives them on a rank that has nothing to count.
    """
    total = np.array(values, dtype=np.result_type(values, 1.0), order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total
