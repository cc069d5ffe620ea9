"""One file of arrays whose rows belong to elements: written by all ranks, and read on any number.

    preamble | each rank's rows of each array | index | header

The index gives the place, length and CRC-32 of every element's rows in every array. The header is
JSON. Rows go straight between the file and the caller's memory, so nothing is held twice.
"""

import json
import os
import struct
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from ksfem.errors import InputError
from ksfem.util.arrays import Integers
from ksfem.util.parallel import on_root, together

MAGIC = b"ksfem checkpoint"
FORMAT_VERSION = 2
# Magic, version, then the index's place and length, the header's length, and the CRC of both.
_PREAMBLE = struct.Struct("<16s5Q")
_INDEX_TYPE = np.dtype("<i8")


@dataclass(frozen=True, eq=False)
class ElementRows:
    """A C-ordered array in which this rank's element i has rows starts[i] to starts[i + 1]."""

    values: np.ndarray
    starts: Integers  # (n_elements + 1,)
    elements: Integers | None = None  # global numbers, if this array has its own partition

    def by_element(self) -> list[memoryview]:
        """The bytes of each element, without a copy."""
        assert self.values.flags.c_contiguous
        row = self.values.itemsize * int(np.prod(self.values.shape[1:]))
        raw, ends = self.values.reshape(-1).view(np.uint8).data, (row * self.starts).tolist()
        return [raw[start:end] for start, end in pairwise(ends)]


def write(
    path: Path,
    comm: MPI.Comm,
    elements: Integers,
    arrays: Sequence[ElementRows],
    header: Mapping[str, Any],
) -> None:
    """Write the file atomically. `elements` are this rank's global element numbers. Collective."""
    pieces = [piece for array in arrays for piece in array.by_element()]
    lengths = np.array([len(piece) for piece in pieces], dtype=np.int64)
    totals = comm.allgather(int(lengths.sum()))
    start, end = (_PREAMBLE.size + sum(totals[:rank]) for rank in (comm.rank, comm.size))
    columns = start + np.cumsum(lengths) - lengths, lengths, [zlib.crc32(p) for p in pieces]
    entries, n_elements = np.array(columns, dtype=_INDEX_TYPE).T, comm.allreduce(len(elements))
    numbers = (np.asarray(elements if a.elements is None else a.elements, np.int64) for a in arrays)
    slots = [array * n_elements + own for array, own in enumerate(numbers)]
    # `comm.gather` stops at 2 GiB.
    parts = pkl5.Intracomm(comm).gather((np.concatenate(slots), entries))
    partial = path.with_name(f".{path.name}.partial")

    def finish() -> None:
        assert parts is not None
        order = np.argsort(np.concatenate([numbers for numbers, _ in parts]))
        index = np.concatenate([entries for _, entries in parts])[order].tobytes()
        text = json.dumps({"n_cells": n_elements, **header}, default=lambda x: x.tolist()).encode()
        sizes = end, len(index), len(text), zlib.crc32(index + text)
        _store(partial, end, [index, text])
        _store(partial, 0, [_PREAMBLE.pack(MAGIC, FORMAT_VERSION, *sizes)])
        partial.replace(path)

    try:
        on_root(comm, lambda: partial.write_bytes(b""))
        with together(comm):
            _store(partial, start, pieces)
        on_root(comm, finish)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise OSError(error.errno, error.strerror, str(path)) from error


def _store(path: Path, offset: int, pieces: Sequence[bytes | memoryview]) -> None:
    with path.open("r+b", buffering=2**20) as file:
        file.seek(offset)
        file.writelines(pieces)
        file.flush()
        os.fsync(file.fileno())  # or a power cut could leave the new name on missing data


@dataclass(frozen=True, eq=False)
class ElementFile:
    """A file whose header and index have been checked. Its methods are not collective."""

    path: Path
    header: dict[str, Any]
    index: Integers  # (n_arrays, n_elements, 3): place, length and CRC

    @staticmethod
    def open(path: Path) -> "ElementFile":
        """Read all but the arrays."""
        with path.open("rb") as file:
            preamble = file.read(_PREAMBLE.size).ljust(_PREAMBLE.size)
            magic, version, start, n_index, n_text, checksum = _PREAMBLE.unpack(preamble)
            if magic != MAGIC:
                raise _damaged(path, "it does not start as one")
            if not 1 <= version <= FORMAT_VERSION:
                raise InputError(
                    f"{path}: the checkpoint has format {version}, and this ksfem reads formats "
                    f"1 to {FORMAT_VERSION}. Use the version that wrote it, or run without "
                    "--restart."
                )
            if start + n_index + n_text != os.fstat(file.fileno()).st_size:
                raise _damaged(path, "its length is wrong")
            file.seek(start)
            tail = file.read()
        if zlib.crc32(tail) != checksum:
            raise _damaged(path, "the checksum of its index is wrong")
        header = json.loads(tail[n_index:])
        index = np.frombuffer(tail[:n_index], _INDEX_TYPE).reshape(-1, header["n_cells"], 3)
        return ElementFile(path, header, index)

    def lengths(self, array: int, elements: Integers) -> Integers:
        """The bytes that each of these elements has in an array."""
        return self.index[array, elements, 1]

    def read(self, array: int, elements: Integers, into: ElementRows) -> None:
        """Fill `into` with these elements' rows."""
        entries = self.index[array, elements].tolist()
        with self.path.open("rb") as file:
            for piece, (place, length, checksum) in zip(into.by_element(), entries, strict=True):
                if len(piece) != length:
                    raise _damaged(self.path, "its elements do not hold this mesh's nodes")
                file.seek(place)
                if file.readinto(piece) != length or zlib.crc32(piece) != checksum:
                    raise _damaged(self.path, "the checksum of an element is wrong")


def _damaged(path: Path, reason: str) -> InputError:
    return InputError(
        f"{path}: the checkpoint is damaged: {reason}. Restore a copy, or run without --restart."
    )
