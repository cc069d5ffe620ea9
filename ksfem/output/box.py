"""A periodic cell as the output shows it: in bohr, and in the user's frame."""

from dataclasses import dataclass

import numpy as np

from ksfem.crystal.cell import Cell
from ksfem.planning.problem import Problem
from ksfem.util.arrays import Floats


@dataclass(frozen=True, eq=False)
class Box:
    """The user's cell and the mesh's cell, which both begin at the origin."""

    given: Floats  # (3, 3): the user's vectors, non-periodic ones included
    tile: Cell  # the one that the mesh fills, of the shortest vectors

    @staticmethod
    def of(problem: Problem) -> "Box | None":
        """None for an isolated system."""
        cell, given = problem.model.cell, problem.cell
        if cell is None or given is None:
            return None
        return Box(given, Cell(problem.user_vectors(cell.vectors), cell.periodic))

    @property
    def cell(self) -> Cell:
        """The user's cell, with a normal unit vector along each non-periodic direction."""
        periodic = self.tile.periodic
        return Cell(np.where(periodic[:, None], self.given, self.tile.vectors), periodic)

    @property
    def tables(self) -> dict[str, Floats]:
        """A .vtu file's field data. Copies of its content, moved by `mesh_cell`, fill space."""
        periodic = self.tile.periodic[:, None]
        return {
            "cell": self.given,
            "pbc": periodic * 1.0,
            "mesh_cell": self.tile.vectors * periodic,
        }
