"""What the ranks of a real run send and hold. `counted` and `peaks` are tasks for `Store.run`."""

import pickle
import socket
import struct
from collections import Counter
from contextlib import ExitStack
from unittest.mock import patch

import psutil
from ase.build import molecule
from mpi4py import MPI

import ksfem
from benchmarks.cases.settings import stated
from benchmarks.harness import tasks
from ksfem.basis.exchange import Exchange
from ksfem.eigensolvers.local import descent
from ksfem.eigensolvers.local.support_solver import SupportSolver
from ksfem.eigensolvers.local.tiled_pencil import TiledPencil
from ksfem.linalg import matrix
from ksfem.linalg.scalapack import ProcessGrid
from ksfem.operators.projectors import Projectors
from ksfem.util import memory, parallel

COMM = MPI.COMM_WORLD
BYTES_RECEIVED = struct.Struct("128xQ")  # of Linux's tcp_info
COUNTED_STEP = 1  # of the descent: the first is unlike the rest, and later ones estimate the error


def _received():
    """Bytes, on all of this rank's sockets, once every rank has come here."""
    COMM.Barrier()
    total = 0
    for link in psutil.Process().net_connections("tcp"):
        with socket.fromfd(link.fd, link.family, link.type) as copy:
            info = copy.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, BYTES_RECEIVED.size)
        total += BYTES_RECEIVED.unpack(info)[0]
    COMM.Barrier()
    return total


class Tally:
    """Each method stands round the function that it is given first."""

    def __init__(self):
        self.counts, self.marks, self.kind = Counter(), [], "ghost"

    def step(self, step, solver, *arguments):
        if solver._schedule.steps in (COUNTED_STEP, COUNTED_STEP + 1):
            self.counts["all_bytes"] = _received()
            self.marks.append(self.counts.copy())
        return step(solver, *arguments)

    def complete(self, complete, *arguments):
        with patch.object(self, "kind", "projector"):
            return complete(*arguments)

    def swap(self, swap, exchange, values):
        parts = swap(exchange, values)
        self.counts[f"{self.kind}_bytes"] += sum(part.nbytes for part in parts.values())
        self.counts[f"{self.kind}_messages"] += len(parts)
        return parts

    def with_neighbours(self, send, comm, parts, senders):
        others = [part for rank, part in parts.items() if rank != comm.rank]
        self.counts["block_bytes"] += sum(len(pickle.dumps(part)) for part in others)
        return send(comm, parts, senders)

    def call(self, call, grid, name, *arguments):
        before = _received()
        call(grid, name, *arguments)
        self.counts[f"{name}_bytes"] += _received() - before

    def recur(self, recur, operator, swept, window, *arguments):
        self.sweep_degree = window.degree
        return recur(operator, swept, window, *arguments)

    def applied(self, applied, *arguments):
        self.counts["products"] += 1
        return applied(*arguments)

    def rayleigh_ritz(self, solve, *arguments):
        self.counts["solves"] += 1
        return solve(*arguments)

    def outer(self, outer, *arguments):
        self.counts["kernels"] += 1
        return outer(*arguments)

    def round(self, owner, name):
        usual, method = getattr(owner, name), getattr(self, name)
        return patch.object(owner, name, lambda *arguments: method(usual, *arguments))


def counted(system, options):
    """What all ranks together send in one iteration, and each one's peak above its imports."""
    tally, empty = Tally(), memory.peak_mb(MPI.COMM_SELF)
    watched = {
        SupportSolver: ["step"],
        Projectors: ["complete"],
        Exchange: ["swap"],
        matrix: ["with_neighbours"],
        parallel: ["with_neighbours"],
        ProcessGrid: ["call"],
        descent: ["recur"],
        TiledPencil: ["applied", "rayleigh_ritz", "outer"],
    }
    with ExitStack() as stack:
        for owner, names in watched.items():
            for name in names:
                stack.enter_context(tally.round(owner, name))
        result = tasks.solve(system, options | {"max_iterations": COUNTED_STEP + 2})
    counts = tally.marks[-1] - tally.marks[0]
    return {
        "counts": COMM.allreduce(counts),
        "iteration": {
            "sweep_degree": tally.sweep_degree,
            "filter_degree": counts["products"] // max(counts["solves"], 1),
            "solves": counts["solves"],
            "kernels": counts["kernels"],
        },
        "free_energy_ha": result.free_energy,
        "peaks_mb": COMM.allgather(memory.peak_mb(MPI.COMM_SELF) - empty),
    }


def peaks(system, options):
    """Each rank's peak memory above that of an empty run. Two atoms stand for that."""
    ksfem.ground_state(molecule("H2"), quiet=True, **stated(accuracy="draft"))
    empty = memory.peak_mb(MPI.COMM_SELF)
    record = tasks.ground_state(system, options)
    return record | {"peaks_mb": COMM.allgather(memory.peak_mb(MPI.COMM_SELF) - empty)}
