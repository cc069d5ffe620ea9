"""The lattice plane on which a periodic density is drawn."""

from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from ksfem.crystal.cell import Cell
from ksfem.util.arrays import Floats, Integers

IN_PLANE_BOHR = 0.7  # atoms this close to the plane are marked
_TRIED_ATOMS = 32  # the plane goes through one of the first so many
_STEPS = np.array([step for step in product((0, 1, -1), repeat=3) if step > (0, 0, 0)])


@dataclass(frozen=True, eq=False)
class Section:
    """The plane through `origin` along two vectors. The first is a lattice vector."""

    origin: Floats  # an atom
    vectors: Floats  # (2, 3); along a non-periodic direction, a unit vector
    is_periodic: bool  # along the second too
    atoms: Integers  # those in the plane
    sites: Floats  # (n, 3): one image of each

    @staticmethod
    def of(cell: Cell, positions: Floats) -> "Section":
        """The plane with the most atoms per area. Slabs and wires are seen from the side."""
        s = cell.fractions(positions)
        steps = _STEPS[~_STEPS[:, ~cell.periodic].any(axis=1)]
        steps = steps[
            np.argsort(np.linalg.norm(steps @ cell.vectors, axis=1).round(6), kind="stable")
        ]
        pairs, extents = list(combinations(steps, 2)), np.where(cell.periodic, -1, np.ptp(s, 0))
        if is_side := not pairs or extents.max() > IN_PLANE_BOHR:
            pairs = [(step, np.eye(3, dtype=int)[extents.argmax()]) for step in steps]
        best = -1.0
        for pair in pairs:
            miller = np.cross(*pair)
            if np.gcd.reduce(miller) != 1:
                continue
            heights = s @ miller - (s @ miller)[:_TRIED_ATOMS, None]
            planes = np.rint(heights) * miller[cell.periodic].any()
            spacing = 1 / np.linalg.norm(cell.inverse @ miller)
            near = np.abs(heights - planes) * spacing < IN_PLANE_BOHR
            first = near.sum(axis=1).argmax()
            if (density := near[first].sum() * spacing) > best * (1 + 1e-6):
                best, found = density, (pair, miller, first, near[first], planes[first])
        pair, miller, first, near, planes = found
        across = np.vstack([steps, -steps])
        across = across[np.abs(across @ miller - 1).argmin()]  # from one plane to the next
        sites = (positions - np.outer(planes, across @ cell.vectors))[near]
        vectors = np.array(pair) @ cell.vectors
        return Section(positions[first], vectors, not is_side, np.flatnonzero(near), sites)

    @property
    def outline(self) -> Floats:
        """(5, 3): the outline of the plane's cell; where not periodic, it spans the atoms."""
        first, second = self.vectors
        low, high = 0.0, 1.0
        if not self.is_periodic:
            along = (self.sites - self.origin) @ second
            low, high = along.min(), along.max()
        ends = np.outer([low, low, high, high, low], second)
        return self.origin + np.outer([0, 1, 1, 0, 0], first) + ends

    def images(self, corners: Floats) -> tuple[Integers, Floats]:
        """The atoms of the plane and their places, in every cell that a view (n, 3) touches."""
        vectors = self.vectors[: 1 + self.is_periodic]
        dual = np.linalg.pinv(vectors)
        reach = np.floor((corners - self.origin) @ dual).astype(int)
        shifts = np.array(list(product(*map(range, reach.min(axis=0), reach.max(axis=0) + 1))))
        home = self.sites - np.floor((self.sites - self.origin) @ dual) @ vectors
        places = (shifts @ vectors)[:, None] + home
        return np.tile(self.atoms, len(shifts)), places.reshape(-1, 3)
