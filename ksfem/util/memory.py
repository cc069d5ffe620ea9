"""How much memory a run may take, and how much it took. All in MB of 2²⁰ bytes."""

import ctypes
import math
import mmap
import resource
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from mpi4py import MPI

from ksfem.util.text import MEGABYTE

# For each version of cgroups: its folder, its limit, and what it holds that cannot be dropped.
_CGROUPS = (("", "memory.max", "anon"), ("memory", "memory.limit_in_bytes", "total_rss"))


def available_mb(comm: MPI.Comm) -> float:
    """What the ranks can hold together if each holds alike, with what they hold now. Collective."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    held = machine.allreduce(psutil.Process().memory_info().rss)
    free = min(psutil.virtual_memory().available, cgroup_room())
    share = min((free + held) / machine.size, _address_limit())
    machine.Free()
    return float(comm.size * comm.allreduce(share, MPI.MIN) / MEGABYTE)


def peak_mb(comm: MPI.Comm) -> float:
    """The sum of each rank's highest resident memory. Collective."""
    unit = 1 if sys.platform == "darwin" else 1024
    peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with suppress(OSError, IndexError):  # getrusage also counts the process that started this one
        peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return float(comm.allreduce(peak) / MEGABYTE)


def release(array: np.ndarray) -> None:
    """Give back the pages of a contiguous array, or of a part of one. Its values are lost."""
    start, page = array.ctypes.data, mmap.PAGESIZE
    first, end = -(-start // page) * page, (start + array.nbytes) // page * page
    if end > first:
        libc = ctypes.CDLL(None)
        libc.madvise(ctypes.c_void_p(first), ctypes.c_size_t(end - first), mmap.MADV_DONTNEED)


def cgroup_room(
    root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> float:
    """Bytes left under the tightest limit that a container or a batch system has set."""
    rooms = [math.inf]
    for hierarchy, limit, used in _CGROUPS:
        for group in _groups(membership, hierarchy):
            folder = root / hierarchy / group
            with suppress(OSError, ValueError, KeyError):  # "max" stands for no limit
                counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                rooms.append(int((folder / limit).read_text()) - int(counts[used]))
    return min(rooms)


def _groups(membership: Path, hierarchy: str) -> Iterator[Path]:
    """This process's group and those above it."""
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if hierarchy in controllers.split(","):
                group = Path(name.lstrip("/"))
                yield from (group, *group.parents)


def _address_limit() -> float:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit
