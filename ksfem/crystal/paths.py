"""The special points of the Brillouin zone, and band paths through them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.cell import Cell
from ase.dft.kpoints import (
    BandPath,
    normalize_special_points,
    parse_path_string,
    resolve_custom_points,
)

from ksfem.crystal.bravais import EPS, Lattice
from ksfem.errors import InputError
from ksfem.util.arrays import Floats, Integers

MAX_POINTS = 10_000  # of a path: each is an eigenvalue problem, and a plot shows far fewer
DENSITY = 12.0  # points per 1/angstrom of a path, 2π included
COINCIDENT = 1e-9  # 1/angstrom


def special_points(atoms: Atoms) -> dict[str, Floats]:
    """The primitive cell's special points, in the given cell's reduced coordinates. "G" is Γ.

    Each label has one point of its star. Without a known lattice there is Γ alone.
    """
    try:
        return Lattice.of(atoms).points
    except InputError:
        return {"G": np.zeros(3)}


class SampledPath(BandPath):
    """ASE's `BandPath`, with an exact axis: ASE takes a segment of two points for a jump."""

    def __init__(
        self,
        cell: Cell,
        path: str,
        points: Mapping[str, Floats],
        npoints: int | None,
        density: float,
    ) -> None:
        """There are `npoints`, or else `density` for each 1/angstrom; the corners at least."""
        pieces = parse_path_string(path)
        self._labels = [name for piece in pieces for name in piece]
        corners = np.array([points[name] for name in self._labels])
        is_segment = np.array([n > 0 for piece in pieces for n in range(len(piece))])[1:]
        lengths = np.linalg.norm(np.diff(corners, axis=0) @ cell.reciprocal(), axis=1)
        lengths *= 2 * np.pi * is_segment
        for index in np.flatnonzero(is_segment & (lengths < COINCIDENT)):
            raise InputError(
                f"the path {path} goes from {self._labels[index]} to {self._labels[index + 1]}, "
                "which is the same point. Leave one of them out."
            )
        if npoints is None:
            npoints = max(round(density * lengths.sum()), len(corners) + int(is_segment.sum()))
        npoints = max(npoints, len(corners))
        check_point_count(npoints)
        inner = _inner_points(lengths, npoints - len(corners))
        indices = np.concatenate([[0], np.cumsum(inner + 1)])
        places = np.arange(indices[-1] + 1), indices
        self._marks = np.concatenate([[0.0], np.cumsum(lengths)])
        self._distances = np.interp(*places, self._marks)
        kpts = np.column_stack([np.interp(*places, axis) for axis in corners.T])
        super().__init__(cell, kpts, dict(points), path)

    def get_linear_kpoint_axis(self, eps: float = 0.0) -> tuple[Floats, Floats, list[str]]:
        """The distances of the k-points and of the corners in 1/angstrom, and the labels."""
        return self._distances.copy(), self._marks.copy(), list(self._labels)


def band_path(
    atoms: Atoms,
    path: Any = None,
    npoints: int | None = None,
    density: float = DENSITY,
    special_points: Mapping[str, Any] | None = None,
    eps: float = EPS,
) -> SampledPath:
    """The lattice's standard path, or one through labels such as "GX,WL". As `Cell.bandpath`.

    `path` may also be a list of labels and reduced coordinates, and `special_points` takes the
    place of the lattice's.
    """
    points: Mapping[str, Any] | None = special_points
    if points is None:
        lattice = lattice_of_path(atoms, path, eps)
        points, path = lattice.points, lattice.path if path is None else path
    try:
        points = {name.replace("Γ", "G"): k for name, k in normalize_special_points(points).items()}
        spelled = path.replace("Γ", "G") if isinstance(path, str) else path
        spelled, points = resolve_custom_points(spelled, points, eps)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path!r} is no path ({error}). Give labels, or reduced coordinates in threes."
        ) from None
    if not _joins(spelled, points):
        raise InputError(f"{path!r} is no path. Join some of the points {', '.join(points)}.")
    visited = np.array([points[name] for piece in parse_path_string(spelled) for name in piece])
    if not np.isfinite(visited).all() or visited[:, ~atoms.pbc].any():
        raise InputError(
            f"{path!r} is no path in this cell. Give finite coordinates, with 0 along "
            "non-periodic directions."
        )
    return SampledPath(atoms.cell.uncomplete(atoms.pbc), spelled, points, npoints, density)


def lattice_of_path(atoms: Atoms, path: Any, eps: float = EPS) -> Lattice:
    """The primitive cell's lattice, unless only the given cell's has all the path's labels."""
    primitive = Lattice.of(atoms, eps=eps)
    if not isinstance(path, str) or _joins(path, primitive.points):
        return primitive
    known = f"The lattice is {primitive.name}, and has the points {', '.join(primitive.points)}"
    if primitive.n_cells > 1:
        given = Lattice.of(atoms, primitive=False, eps=eps)
        if _joins(path, given.points):
            return given
        if given.points.keys() != primitive.points.keys():
            known += f"; the given cell, {given.name}, has {', '.join(given.points)}"
    raise InputError(
        f"{path!r} is no path in this cell. {known}. Join the points of one lattice, with a "
        f"comma for a jump, as in its standard path {primitive.path}."
    )


def check_point_count(npoints: int) -> None:
    """Refuse a path that would fill the memory."""
    if npoints > MAX_POINTS:
        raise InputError(
            f"a band path may have at most {MAX_POINTS:,} k-points, not {npoints:,}. Ask for "
            "fewer; a few hundred give smooth bands."
        )


def _joins(path: str, points: Mapping[str, Floats]) -> bool:
    """Whether each piece of the path has labels, and only those of these points."""
    pieces = parse_path_string(path.replace("Γ", "G"))
    return all(piece and points.keys() >= set(piece) for piece in pieces)


def _inner_points(lengths: Floats, count: int) -> Integers:
    """Shares `count` points among the segments: each goes to one that has the longest step."""
    inner = np.zeros(len(lengths), dtype=np.int64)
    if lengths.any():
        # A point within each segment lets ASE tell it from a jump, in a path read from a file.
        if count >= np.count_nonzero(lengths):
            inner += lengths > 0
        for _ in range(count - inner.sum()):
            inner[(lengths / (inner + 1)).argmax()] += 1
    return inner
