"""A whole mesh as plain arrays, before DOLFINx distributes it."""

from dataclasses import dataclass

from ksfem.util.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class HexMesh:
    """Conforming trilinear hexahedra.

    An element lists its corners in DOLFINx's order: corner i + 2j + 4k sits at reference point
    (i, j, k), and the Jacobian is positive. A box element has its reference axes along x, y, z.
    """

    points: Floats  # (n_points, 3), bohr
    cells: Integers  # (n_elements, 8)
