"""The mesh of a run, as its checkpoint and result.json store it."""

import base64
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr

from ksfem.basis.periodic_space import cell_mesh
from ksfem.crystal.cell import Cell
from ksfem.mesh.frame import Frame
from ksfem.mesh.graded import ROUNDING
from ksfem.mesh.grid import BoxGrid
from ksfem.mesh.hexmesh import HexMesh
from ksfem.planning.layout import Layout
from ksfem.planning.sizing import MARGIN_SLACK, MeshPlan, by_atom
from ksfem.util.arrays import Floats

DRIFT = 0.25  # of the fine elements' margin: how far atoms may move into it before a new mesh
BOUNDARY_DRIFT = 2.0  # the boundary may come nearer by this many times the drift


@dataclass(frozen=True, eq=False)
class MeshSpec:
    """A mesh and the atoms that it serves. No planning rule is needed to build it again.

    `elements` alone give the mesh, so a run may move or add planes and keep the rest. In a
    periodic cell they are the planes of `tensor_grid.Grid`, and frame and mesh follow the cell.
    """

    elements: BoxGrid | HexMesh  # in the mesh's frame
    frame: Frame
    plan: MeshPlan  # the order, and the sizes that atoms need round them
    symbols: tuple[str, ...]  # of the atoms that it was built for
    sites: Floats  # (n, 3): their places, in bohr in the mesh's frame
    anchor: Floats  # (n_atoms, 3), angstrom: where the run's own atoms were when they got it
    layout: Layout | None = None  # of a periodic cell
    file: str | None = None  # of the user's own mesh
    folder: str | None = None  # of the run that it was taken from with --like
    from_space: bool = False  # whether elements and corners are in the order of a user's space
    settled: bool = True  # false until a run has found the error of a built-in mesh small enough

    @property
    def shape(self) -> str:
        """The value of `--mesh-shape` that describes it: fitted or block."""
        return "fitted" if self.plan.sizes else "block"

    @property
    def planes(self) -> tuple[Floats, ...]:
        """The planes along each axis of a mesh of boxes."""
        assert isinstance(self.elements, BoxGrid)
        return self.elements.planes

    def mesh(self, cell: Cell | None = None) -> HexMesh:
        """The hexahedra in the mesh's frame; a periodic mesh fills this `cell`. Not collective."""
        if cell is not None:
            return cell_mesh(cell, self.planes)
        return self.elements.mesh() if isinstance(self.elements, BoxGrid) else self.elements

    def suits(self, atoms: Atoms) -> bool:
        """Whether its run had so many atoms, and the same periodic axes."""
        periodic = self.layout.periodic if self.layout else np.zeros(3, dtype=bool)
        return len(self.anchor) == len(atoms) and np.array_equal(periodic, atoms.pbc)

    def holds(self, atoms: Atoms) -> bool:
        """Whether it still serves the run's pseudopotential atoms, which have moved."""
        plan, symbols = self.plan, atoms.get_chemical_symbols()
        drift = DRIFT * plan.margin
        if self.layout:
            return self.layout.holds(atoms, drift)
        old, new = (self.frame.to_mesh(points / Bohr) for points in (self.anchor, atoms.positions))
        if self.covers(symbols, new, old, drift):
            return True
        if plan.sizes or self.folder or not isinstance(self.elements, BoxGrid):
            return False
        # A block's whole elements reach beyond its margins.
        margins, size = by_atom(plan.margins, symbols) - drift, plan.cell_size * (1 + MARGIN_SLACK)
        reaches = np.full(len(new), plan.vacuum - BOUNDARY_DRIFT * drift)
        return self.elements.serves(new, margins, size, reaches)

    def covers(self, symbols: Sequence[str], points: Floats, before: Floats, drift: float) -> bool:
        """Whether no atom lacks more than `drift` bohr of its fine elements. In the mesh's frame.

        A block covers the box round the points `before`. In a fitted mesh, a species that it was
        not made for gets the least that any other has.
        """
        plan = self.plan
        if not (plan.sizes and isinstance(self.elements, BoxGrid)):
            beyond = np.maximum(before.min(axis=0) - points, points - before.max(axis=0))
            return bool(beyond.max() <= drift)
        margins = by_atom(plan.margins, symbols, plan.margin) - drift
        sizes = by_atom(plan.sizes, symbols, max(plan.sizes.values()))
        reaches = (
            by_atom(plan.reaches, symbols, min(plan.reaches.values())) - BOUNDARY_DRIFT * drift
        )
        return self.elements.serves(points, margins, sizes * (1 + ROUNDING), reaches)

    @cached_property
    def record(self) -> dict[str, Any]:
        """The spec in JSON's types, to every digit. Arrays that grow with the system are packed."""
        if isinstance(self.elements, BoxGrid):
            planes = [each.tolist() for each in self.planes]
            elements = {"planes": planes, "kept": _packed(self.elements.kept, "?")}
        else:
            points, corners = self.elements.points, self.elements.cells
            elements = {"points": _packed(points, "<f8"), "corners": _packed(corners, "<i4")}
        return elements | {
            "rotation": self.frame.rotation.tolist(),
            "origin": self.frame.origin.tolist(),
            "plan": asdict(self.plan),
            "symbols": " ".join(self.symbols),
            "sites": _packed(self.sites, "<f8"),
            "anchor": _packed(self.anchor, "<f8"),
            "layout": self.layout and self.layout.as_dict(),
            "file": self.file,
            "folder": self.folder,
            "from_space": self.from_space,
            "settled": self.settled,
        }

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> "MeshSpec":
        """The reverse of `record`."""
        elements: BoxGrid | HexMesh
        if "planes" in record:
            x, y, z = (np.array(each) for each in record["planes"])
            kept = _unpacked(record["kept"], "?").reshape(len(x) - 1, len(y) - 1, len(z) - 1)
            elements = BoxGrid((x, y, z), kept)
        else:
            corners = _unpacked(record["corners"], "<i4").reshape(-1, 8).astype(np.int64)
            elements = HexMesh(_unpacked(record["points"], "<f8").reshape(-1, 3), corners)
        return MeshSpec(
            elements,
            Frame(np.array(record["rotation"]), np.array(record["origin"])),
            MeshPlan(**record["plan"]),
            tuple(record["symbols"].split()),
            _unpacked(record["sites"], "<f8").reshape(-1, 3),
            _unpacked(record["anchor"], "<f8").reshape(-1, 3),
            record["layout"] and Layout.of(record["layout"]),
            record["file"],
            record["folder"],
            record.get("from_space", False),
            record.get("settled", True),
        )


def _packed(array: np.ndarray, dtype: str) -> str:
    return base64.b64encode(zlib.compress(array.astype(dtype).tobytes())).decode()


def _unpacked(text: str, dtype: str) -> np.ndarray:
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), dtype).copy()
