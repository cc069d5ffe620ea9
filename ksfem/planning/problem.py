"""All that is decided before a run."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr
from mpi4py import MPI

from ksfem.mesh import recipe
from ksfem.mesh.frame import Frame
from ksfem.mesh.grid import BoxGrid
from ksfem.mesh.hexmesh import HexMesh
from ksfem.model import Model
from ksfem.options import MESH_SIZES, Options
from ksfem.planning import cost, sizing
from ksfem.planning.accuracy import LEVELS
from ksfem.planning.backend import Backend
from ksfem.planning.layout import Layout, in_cell, sampled
from ksfem.planning.spec import MeshSpec
from ksfem.scf.loop import Thresholds
from ksfem.scf.solvers import Method
from ksfem.util.arrays import Floats


@dataclass(frozen=True, eq=False)
class Problem:
    """The plan of a run, the same on every rank. Nothing large has been allocated yet."""

    atoms: Atoms  # angstrom, in the user's frame
    options: Options
    model: Model  # in the mesh's frame
    spec: MeshSpec
    frame: Frame  # these two are the spec's, in a periodic cell as it is now
    mesh: HexMesh
    method: Method
    criteria: Thresholds
    estimate: cost.Estimate
    comm: MPI.Comm
    backend: Backend
    inputs: tuple[Path, ...] = ()  # the structure's file, which no output may replace
    notes: tuple[str, ...] = ()  # for the log
    warnings: tuple[str, ...] = ()  # already issued
    refuted_gain: float = 0.0  # Ha: what spin was predicted to gain, where a trial found nothing

    @property
    def plan(self) -> sizing.MeshPlan:
        """The mesh's order and sizes."""
        return self.spec.plan

    @property
    def layout(self) -> Layout | None:
        """The layout of a periodic cell; None for an isolated system."""
        return self.spec.layout

    @property
    def anchor(self) -> Floats:
        """(n_atoms, 3): the positions of `atoms` that the mesh was built for."""
        return self.spec.anchor

    @property
    def formula(self) -> str:
        """The chemical formula, in Hill's order."""
        return str(self.atoms.get_chemical_formula("hill"))

    @property
    def positions(self) -> Floats:
        """(n_atoms, 3), bohr, in the user's frame."""
        return np.asarray(self.atoms.positions / Bohr)

    @property
    def box_axes(self) -> Floats:
        """(3, 3): the directions of the box round the atoms, in the user's frame."""
        return self.frame.rotation

    @property
    def target(self) -> float:
        """The error in the energy that the accuracy level allows, in Ha."""
        return LEVELS[self.options.accuracy].target(self.model)

    @property
    def n_electrons(self) -> float:
        """All that the run computes."""
        return self.model.electrons + self.model.core_electrons

    @property
    def n_states(self) -> int:
        """The states of one spin that the run is expected to have, the spheres' cores included."""
        return self.estimate.n_states + self.model.core_electrons // 2

    @property
    def has_given_elements(self) -> bool:
        """Whether the user has made the elements: in a file, or as a DOLFINx space."""
        return bool(self.options.mesh) or self.spec.from_space

    @property
    def has_own_mesh(self) -> bool:
        """Whether an option has set the mesh or some of it, in place of the accuracy level."""
        return self.has_given_elements or any(getattr(self.options, n) for n in MESH_SIZES)

    def with_settled_mesh(self) -> "Problem":
        """The problem, with its mesh to be kept."""
        return replace(self, spec=replace(self.spec, settled=True))

    @property
    def adapts(self) -> bool:
        """Whether the run may still refine its mesh."""
        return self.options.adapt and not (self.spec.settled or self.options.cell_size)

    @property
    def cell(self) -> Floats | None:
        """(3, 3): the user's vectors, in bohr; None for an isolated system."""
        return np.asarray(self.atoms.cell.array / Bohr) if self.layout else None

    def user_stress(self, virial: Floats) -> Floats:
        """The stress in Ha/bohr³. As in ASE, a missing non-periodic vector counts as 1 Å."""
        rotation = self.frame.rotation
        return rotation.T @ virial @ rotation / (self.atoms.cell.complete().volume / Bohr**3)

    def user_mesh(self) -> HexMesh:
        """The mesh in the user's frame."""
        return HexMesh(self.frame.to_user(self.mesh.points), self.mesh.cells)

    def recipe(self) -> str:
        """The mesh in Gmsh's language, in the user's frame."""
        title = (
            f"// A mesh for {self.formula}, in the frame of its structure. Run it with --mesh and "
            f"--order {self.plan.order}.\n\n"
        )
        own, cell = self.spec.elements, self.model.cell
        if (boxes := own if isinstance(own, BoxGrid) else BoxGrid.of(own)) is None:
            return title + recipe.of_hexahedra(self.user_mesh())
        axes = self.user_vectors(cell.vectors if cell else np.eye(3))
        return title + recipe.of_boxes(boxes.planes, boxes.kept, axes, self.frame.origin)

    def user_vectors(self, vectors: Floats) -> Floats:
        """Vectors (..., 3) from the solver, such as forces, in the user's frame."""
        return np.asarray(vectors @ self.frame.rotation)

    def mesh_vectors(self, vectors: Floats) -> Floats:
        """Vectors (..., 3) of the user's frame, in the mesh's frame."""
        return np.asarray(vectors @ self.frame.rotation.T)

    def user_dipole(self, dipole: Floats) -> Floats:
        """The solver's dipole, about the user's origin."""
        return self.user_vectors(dipole) + self.model.charge * self.frame.origin

    def with_layout(self, layout: Layout) -> "Problem":
        """The problem with another layout. The model keeps its k-points."""
        return replace(self, spec=replace(self.spec, layout=layout))

    def placed(self, positions: Floats, cell: Floats | None = None) -> Atoms:
        """The atoms at these positions, and perhaps in another periodic cell; in angstrom."""
        atoms = self.atoms.copy()
        atoms.positions = positions
        if cell is not None and self.layout:
            atoms.cell = cell
        return atoms

    def holds(self, positions: Floats, cell: Floats | None = None) -> bool:
        """Whether the mesh still serves the atoms so `placed`."""
        if self.model.all_electron.any():
            return np.array_equal(positions, self.anchor)
        return self.spec.holds(self.placed(positions, cell))

    def moved(self, positions: Floats, cell: Floats | None = None) -> "Problem":
        """The same problem on the same mesh, which strains with the cell, for atoms so `placed`."""
        atoms = self.placed(positions, cell)
        if layout := self.layout:
            model, frame = in_cell(self.model, atoms, layout.reduction)
            assert model.cell is not None
            parts: dict[str, Any] = {"frame": frame, "notes": (), "warnings": ()}
            if not np.array_equal(atoms.cell.array, self.atoms.cell.array):
                parts["mesh"] = self.spec.mesh(model.cell)
            model = sampled(model, layout, self.options)
            return replace(self, atoms=atoms, model=model, **parts)
        model = replace(self.model, positions=self.frame.to_mesh(positions / Bohr))
        return replace(self, atoms=atoms, model=model, notes=(), warnings=())
