"""VTK's XML file of an unstructured grid, in raw binary, written by all ranks side by side."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ksfem.util.arrays import Floats
from ksfem.util.parallel import together

_LENGTH = np.dtype(np.uint64)  # stands before each array, and counts its bytes
_FOOTER = b"\n</AppendedData>\n</VTKFile>\n"


@dataclass(frozen=True)
class Array:
    """This rank's rows of an array. They are computed only as they are written."""

    name: str
    dtype: type[np.number]
    n_rows: int
    chunks: Callable[[], Iterable[ArrayLike]]
    n_columns: int = 1


def write_grid(
    path: Path | str,
    comm: MPI.Comm,
    points: Array,
    fields: Sequence[Array],
    cell_type: int,
    cell_size: int,
    connectivity: Array,
    tables: Mapping[str, Floats] | None = None,
    cell_fields: Sequence[Array] = (),
) -> None:
    """Write cells of one VTK type and size, with point `fields`. Collective.

    Points are numbered through all ranks in turn. `connectivity` has a row for each cell's point.
    `tables` are small matrices that belong to the whole grid: VTK's field data.
    """
    n_elements = connectivity.n_rows // cell_size
    first_element = sum(comm.allgather(n_elements)[: comm.rank])
    ends = cell_size * (first_element + 1 + np.arange(n_elements))
    sections = {
        **({"PointData": fields} if fields else {}),
        **({"CellData": cell_fields} if cell_fields else {}),
        "Points": [points],
        "Cells": [
            connectivity,
            Array("offsets", np.int64, n_elements, lambda: [ends]),
            Array("types", np.uint8, n_elements, lambda: [np.full(n_elements, cell_type)]),
        ],
    }
    # Last to first: meshio rewrites each offset as it reads, and looks the next one up from the top
    # of the header, where it must not meet a rewritten one of the same value.
    arrays = [array for section in sections.values() for array in section][::-1]
    sizes = np.array(  # (n_ranks, n_arrays), bytes
        comm.allgather([a.n_rows * a.n_columns * np.dtype(a.dtype).itemsize for a in arrays])
    )
    offsets = np.cumsum([0, *(sizes.sum(axis=0) + _LENGTH.itemsize)])
    counts = comm.allreduce(points.n_rows), comm.allreduce(n_elements)
    header = comm.bcast(_header(sections, offsets[-2::-1], *counts, tables or {}))

    with together(comm):
        if comm.rank == 0:
            with open(path, "wb") as file:
                file.write(header)
                for offset, size in zip(offsets[:-1], sizes.sum(axis=0), strict=True):
                    file.seek(len(header) + offset)
                    file.write(size.astype(_LENGTH).tobytes())
                file.seek(len(header) + offsets[-1])
                file.write(_FOOTER)

    starts = len(header) + offsets[:-1] + _LENGTH.itemsize + sizes[: comm.rank].sum(axis=0)
    with together(comm), open(path, "r+b") as file:
        for array, start in zip(arrays, starts, strict=True):
            file.seek(start)
            for chunk in array.chunks():
                file.write(np.ascontiguousarray(chunk, array.dtype).data)


def _header(
    sections: dict[str, Sequence[Array]],
    offsets: Iterable[int],
    n_points: int,
    n_elements: int,
    tables: Mapping[str, Floats],
) -> bytes:
    # The newest version that meshio reads. It fixes the node order of Lagrange hexahedra.
    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="UnstructuredGrid" version="1.0" header_type="UInt64" '
        f'byte_order="{sys.byteorder.title()}Endian">',
        "<UnstructuredGrid>",
        *(["<FieldData>", *map(_table, tables, tables.values()), "</FieldData>"] if tables else []),
        f'<Piece NumberOfPoints="{n_points}" NumberOfCells="{n_elements}">',
    ]
    offset = iter(offsets)
    for tag, arrays in sections.items():
        shown = f' Scalars="{escape(arrays[0].name)}"' if tag == "PointData" else ""
        lines += [f"<{tag}{shown}>", *(_element(a, next(offset)) for a in arrays), f"</{tag}>"]
    lines += ["</Piece>", "</UnstructuredGrid>", '<AppendedData encoding="raw">', "_"]
    return "\n".join(lines).encode()


def _table(name: str, rows: Floats) -> str:
    return (
        f'<DataArray type="Float64" Name="{escape(name)}" NumberOfTuples="{len(rows)}" '
        f'NumberOfComponents="{rows.shape[1]}" format="ascii">'
        f"{' '.join(map(repr, rows.ravel().tolist()))}</DataArray>"
    )


def _element(array: Array, offset: int) -> str:
    kind = np.dtype(array.dtype).name.title().replace("Uint", "UInt")
    columns = f' NumberOfComponents="{array.n_columns}"' if array.n_columns > 1 else ""
    return (
        f'<DataArray type="{kind}" Name="{escape(array.name)}"{columns} '
        f'format="appended" offset="{offset}"/>'
    )
