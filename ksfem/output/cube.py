"""A function on a uniform grid, as a Gaussian cube file in bohr."""

from collections.abc import Callable
from functools import partial
from math import prod
from pathlib import Path

import numpy as np
from dolfinx import fem

from ksfem.crystal.cell import Cell
from ksfem.errors import InputError
from ksfem.output.box import Box
from ksfem.output.sampling import Sampler
from ksfem.util.arrays import Floats, Integers
from ksfem.util.parallel import on_root

MARGIN_BOHR = 8.0  # beyond the outermost atoms; valence densities have fallen below 1e-5 e/bohr³
MAX_POINTS = 500_000_000  # 6.5 GB of text

_POINTS_AT_A_TIME = 2**18
_PER_LINE = 6  # fixed by the format
_SPACE = Cell(np.eye(3), np.zeros(3, dtype=bool))


def check_grid(positions: Floats, spacing: float, box: Box | None = None) -> None:
    """Refuse a grid round these atoms that cannot be written."""
    if not (np.isfinite(spacing) and spacing > 0):
        raise InputError(f"the cube file's spacing must be a positive length, not {spacing} bohr.")
    cell = box.cell if box else _SPACE
    extents = np.ptp(cell.fractions(positions), axis=0) + 2 * MARGIN_BOHR
    points = np.prod(np.where(cell.periodic, cell.lengths, extents) / spacing + 1)
    if points > MAX_POINTS:
        raise InputError(
            f"a spacing of {spacing} bohr gives the cube file {points:.1e} points, and the limit "
            f"is {MAX_POINTS:.0e}. Widen --cube-spacing, or lay a long system along x, y or z."
        )


def write_cube(
    path: Path | str,
    function: fem.Function,
    numbers: Integers,
    positions: Floats,
    spacing: float,
    box: Box | None = None,
    added: Callable[[Floats], Floats] | None = None,
) -> None:
    """Sample `function` every `spacing` bohr along x, y and z, round the atoms. Collective.

    Along the periodic axes of a `box`, whole steps of at most that length span the user's vector.
    What is too sharp for the mesh may be `added`, as a function of the (n, 3) points.
    """
    check_grid(positions, spacing, box)
    sampler, cell = Sampler(function, box.tile if box else None), box.cell if box else _SPACE
    low, high = _bounds(function, np.asarray(positions), cell)
    counts = np.ceil(np.where(cell.periodic, cell.lengths, high - low) / spacing) + ~cell.periodic
    shape = tuple(int(n) for n in counts)
    origin = np.where(cell.periodic, 0, low + high - spacing * (counts - 1)) / 2 @ cell.vectors
    steps = np.where(cell.periodic, 1 / counts, spacing)[:, None] * cell.vectors
    header = _header(numbers, cell.wrapped(np.asarray(positions)), origin, shape, steps)
    on_root(sampler.comm, lambda: Path(path).write_text(header))

    step = max(1, _POINTS_AT_A_TIME // shape[2]) * shape[2]  # whole rows along z
    for start in range(0, prod(shape), step):
        indices = np.unravel_index(np.arange(start, min(start + step, prod(shape))), shape)
        points = origin + np.column_stack(indices) @ steps
        values = sampler(points)
        if added is not None and sampler.comm.rank == 0:
            values = values + added(points)
        on_root(sampler.comm, partial(_append_rows, path, values.reshape(-1, shape[2])))


def _bounds(function: fem.Function, positions: Floats, cell: Cell) -> tuple[Floats, Floats]:
    """The box round the atoms, cut to the box round the mesh, in the cell's coordinates."""
    mesh = function.function_space.mesh
    vertices, positions = cell.fractions(mesh.geometry.x), cell.fractions(positions)
    lows = mesh.comm.allgather(vertices.min(axis=0, initial=np.inf))
    highs = mesh.comm.allgather(vertices.max(axis=0, initial=-np.inf))
    return (
        np.maximum(positions.min(axis=0) - MARGIN_BOHR, np.min(lows, axis=0)),
        np.minimum(positions.max(axis=0) + MARGIN_BOHR, np.max(highs, axis=0)),
    )


def _header(
    numbers: Integers, positions: Floats, origin: Floats, shape: tuple[int, ...], steps: Floats
) -> str:
    rows = [
        (len(numbers), *origin),
        *((n, *axis) for n, axis in zip(shape, steps, strict=True)),
        *((z, z, *position) for z, position in zip(numbers, positions, strict=True)),
    ]
    lines = [f"{count:5d}" + "".join(f" {x:11.6f}" for x in reals) for count, *reals in rows]
    title = ["ksfem, in atomic units", "OUTER LOOP: X, MIDDLE LOOP: Y, INNER LOOP: Z"]
    return "\n".join([*title, *lines, ""])


def _append_rows(path: Path | str, rows: Floats) -> None:
    n = rows.shape[1]
    layout = "".join(" %12.5E" * min(_PER_LINE, n - i) + "\n" for i in range(0, n, _PER_LINE))
    with open(path, "a") as file:
        file.writelines(layout % tuple(row) for row in rows.tolist())
