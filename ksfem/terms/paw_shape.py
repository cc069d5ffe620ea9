"""What the wide shape of the compensation charge changes, where partial waves are incomplete.

    E = Σ_I δq_I ∫ (ñ - ñ¹_I) Δv_I,    ñ¹ = Σ ρ_ij φ̃_i φ̃_j

δq is the change of the monopole from the free atom's, and Δv is `PawDataset.shape_potential`. With
it, the energy is that of the file's own shape. It is 15 meV an atom in platinum.
"""

from dataclasses import dataclass, replace

import numpy as np

from ksfem.atoms.paw_dataset import PawDataset
from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.atoms.radial_grid import STEP
from ksfem.basis.exchange import summed
from ksfem.model import Model
from ksfem.operators.centred import Centred, Integrator
from ksfem.terms.taper import tapered
from ksfem.util.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Species:
    """The atoms of one dataset."""

    pseudo: Pseudopotential
    dataset: PawDataset
    atoms: Integers
    entries: Integers  # (n_atoms, n_i²): where each one's matrix lies among all


class ShapeCorrection:
    """`atoms` and `overlap` are those of each entry of the density matrices. Collective."""

    def __init__(
        self,
        model: Model,
        integrator: Integrator,
        species: list[Species],
        atoms: Integers,
        overlap: Floats,
    ) -> None:
        self._integrator, self._atoms, self._overlap = integrator, atoms, overlap
        self._reference = model.valences - model.ion_charges
        self._functions, self._in_sphere = [], np.zeros_like(overlap)
        for each in species:
            r, dataset = each.pseudo.r, each.dataset
            radial = tapered(r, dataset.shape_potential, dataset.radius)
            self._functions.append(Centred(radial, model.positions[each.atoms], each.atoms))
            weighted = dataset.pseudo_waves * radial.function(r) * r**3
            matrix = STEP * weighted @ dataset.pseudo_waves.T
            self._in_sphere[each.entries] = dataset.spherical(matrix).ravel()
        self._loads = integrator.matrix(self._functions, len(model.symbols))

    def evaluate(self, density: Floats, matrices: Floats) -> tuple[float, Floats, Floats]:
        """The energy, the local potential and D, for the densities of both spins together."""
        space, charges = self._integrator.space, self._charges(matrices)
        misfits = summed(space.comm, self._loads @ space.with_ghosts(density))
        misfits -= np.bincount(self._atoms, matrices * self._in_sphere, len(charges))
        coupling = self._overlap * misfits[self._atoms] - self._in_sphere * charges[self._atoms]
        return float(charges @ misfits), space.reduce(charges @ self._loads) / space.mass, coupling

    def forces(self, density: Floats, matrices: Floats) -> Floats:
        """(n_atoms, 3): Δv moves with its atom."""
        return -self._integrator.gradients(self._weighted(matrices), density, len(self._reference))

    def virial(self, density: Floats, matrices: Floats) -> Floats:
        """(3, 3)."""
        return self._integrator.strains(self._weighted(matrices), density)

    def _charges(self, matrices: Floats) -> Floats:
        count = len(self._reference)
        return np.bincount(self._atoms, matrices * self._overlap, count) - self._reference

    def _weighted(self, matrices: Floats) -> list[Centred]:
        charges = self._charges(matrices)
        return [replace(each, weights=charges[each.labels]) for each in self._functions]
