"""Meshes as recipes in Gmsh's language, which Gmsh builds and users can read and edit."""

from collections.abc import Iterable, Iterator, Sequence
from textwrap import fill

import numpy as np

from ksfem.mesh.gmsh_model import GMSH_CORNERS
from ksfem.mesh.hexmesh import HexMesh
from ksfem.util.arrays import Floats, Mask

_WHOLE = "blocks[] = {0, #x[] - 1, 0, #y[] - 1, 0, #z[] - 1};"
_PREAMBLE = """
Geometry.AutoCoherence = 0;  // ksfem joins the points that volumes share, which is far quicker
"""
_BLOCKS = """
// Sweep each block's corner along the three axes, with a layer of elements between each two planes.
planes[] = {x[], y[], z[]};
before[] = {0, #x[], #x[] + #y[]};
For b In {0 : #blocks[] - 1 : 6}
  For d In {0 : 2}
    corner[d] = origin[d] + x[blocks[b]] * axes[d] + y[blocks[b + 2]] * axes[3 + d]
      + z[blocks[b + 4]] * axes[6 + d];
  EndFor
  swept[] = {0, newp};
  Point(swept[1]) = {corner[0], corner[1], corner[2]};
  For a In {0 : 2}
    first = before[a] + blocks[b + 2 * a];
    last = before[a] + blocks[b + 2 * a + 1];
    length = planes[last] - planes[first];
    ones[] = {};
    ends[] = {};
    For k In {first + 1 : last}
      ones[] += 1;
      ends[] += (planes[k] - planes[first]) / length;
    EndFor
    swept[] = Extrude {length * axes[3 * a], length * axes[3 * a + 1], length * axes[3 * a + 2]} {
      GeoEntity{a}{swept[1]}; Layers{ones[], ends[]}; Recombine;
    };
  EndFor
EndFor
"""
_HEXAHEDRA = """
For n In {0 : #points[] / 3 - 1}
  Point(n + 1) = {points[3 * n], points[3 * n + 1], points[3 * n + 2]};
EndFor
For n In {0 : #hexahedra[] / 8 - 1}
  c[] = hexahedra[{8 * n : 8 * n + 7}];
  l = 12 * n + 1;
  s = 6 * n + 1;
  For k In {0 : 3}
    Line(l + k) = {c[k], c[(k + 1) % 4]};
    Line(l + 4 + k) = {c[4 + k], c[4 + (k + 1) % 4]};
    Line(l + 8 + k) = {c[k], c[4 + k]};
  EndFor
  For k In {0 : 3}
    Curve Loop(s + k) = {l + k, l + 8 + (k + 1) % 4, -(l + 4 + k), -(l + 8 + k)};
  EndFor
  Curve Loop(s + 4) = {l : l + 3};
  Curve Loop(s + 5) = {l + 4 : l + 7};
  For k In {0 : 5}
    Surface(s + k) = {s + k};
  EndFor
  Surface Loop(n + 1) = {s : s + 5};
  Volume(n + 1) = {n + 1};
EndFor
Transfinite Curve{:} = 2;
Transfinite Surface{:};
Recombine Surface{:};
Transfinite Volume{:};
"""


def of_boxes(
    planes: Sequence[Floats], kept: Mask, axes: Floats | None = None, origin: Floats | None = None
) -> str:
    """The `kept` boxes between planes, which are counted along the rows of `axes` from `origin`."""
    lists = [_list(name, [each]) for name, each in zip("xyz", planes, strict=True)]
    return "\n".join(
        [
            "// The planes along each axis, in bohr; along a lattice vector, in fractions of it.",
            *lists,
            "\n// The three axes and their origin, in the frame of the structure.",
            _list("axes", np.eye(3) if axes is None else axes),
            _list("origin", [np.zeros(3) if origin is None else origin]),
            "\n// The blocks that have elements: the first and last plane of x, y and z, from 0.",
            _list("blocks", _blocks(kept)) if not kept.all() else _WHOLE,
            _PREAMBLE + _BLOCKS,
        ]
    )


def of_hexahedra(mesh: HexMesh) -> str:
    """Any mesh, as one volume for each element."""
    return "\n".join(
        [
            "// The vertices, in bohr.",
            _list("points", mesh.points),
            "\n// The corners of each element, counted from 1: round one face, and then the other.",
            _list("hexahedra", mesh.cells[:, GMSH_CORNERS] + 1),
            _PREAMBLE + _HEXAHEDRA,
        ]
    )


def _blocks(kept: Mask) -> Iterator[list[int]]:
    """Disjoint blocks that make up the kept boxes. Each grows along z, y and x while it can."""
    left = kept.copy()
    for first in np.argwhere(kept).tolist():
        if not left[tuple(first)]:
            continue
        block = [slice(start, start + 1) for start in first]
        for axis in (2, 1, 0):
            onward = [*block[:axis], slice(first[axis], None), *block[axis + 1 :]]
            is_full = left[tuple(onward)].all(axis=tuple({0, 1, 2} - {axis}))
            block[axis] = slice(first[axis], first[axis] + int(np.append(is_full, False).argmin()))
        left[tuple(block)] = False
        yield [end for span in block for end in (span.start, span.stop)]


def _list(name: str, rows: Iterable[Iterable[float]]) -> str:
    """A list to every digit, with a line for each row."""
    texts = (", ".join(map(repr, np.asarray(row).tolist())) for row in rows)
    lines = ",\n".join(fill(t, 100, initial_indent="  ", subsequent_indent="  ") for t in texts)
    return f"{name}[] = {{\n{lines}\n}};"
