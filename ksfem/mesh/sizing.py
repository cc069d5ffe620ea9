"""The mesh that an accuracy level needs, from the pseudopotentials alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import inf

import numpy as np

from ksfem.arrays import Floats
from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.mesh.hexmesh import HexMesh
from ksfem.mesh.nuclear import nuclear_mesh


@dataclass(frozen=True)
class MeshPlan:
    """Everything that fixes a mesh but the positions. Lengths in bohr."""

    order: int
    cell_size: float
    margin: float  # from the outermost atoms to the end of the fine cells
    vacuum: float  # from the outermost atoms to the walls
    innermost: Mapping[str, float]  # the edges at the nuclei of each all-electron element


def plan(
    pseudos: Mapping[str, Pseudopotential],
    accuracy: str,
    *,
    charge: float = 0.0,
    forces: bool = False,
    order: int | None = None,
    cell_size: float | None = None,
    vacuum: float | None = None,
) -> MeshPlan:
    """The cheapest mesh that keeps the promise of `accuracy`; the keywords override it."""
    order = order or 6
    scale = {"draft": 1.3, "normal": 1.0, "fine": 0.8}[accuracy] * order / 6
    depth = max((-p.local.min() for p in pseudos.values() if not p.all_electron), default=0.0)
    innermost = {s: 0.3 * scale / p.valence for s, p in pseudos.items() if p.all_electron}
    size = cell_size or scale * float(np.clip(4 / np.sqrt(depth + 1e-9), 1.2, 2.0))
    return MeshPlan(order, size, 2.0, vacuum or 9.0, innermost)


def build(plan: MeshPlan, symbols: Sequence[str], positions: Floats) -> HexMesh:
    """The mesh round atoms at `positions` (n, 3), which are in the mesh's frame."""
    innermost = np.array([plan.innermost.get(symbol, inf) for symbol in symbols])
    layers = plan.vacuum - plan.margin
    return nuclear_mesh(positions, innermost, plan.cell_size, plan.margin, layers)
