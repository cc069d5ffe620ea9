"""What the orbitals are expanded in: real functions at Γ, or Bloch functions at k-points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ksfem.basis.space import SpectralSpace
from ksfem.crystal.symmetry import Symmetry
from ksfem.linalg.products import gram
from ksfem.operators.density_matrix import Samples, Tensor
from ksfem.operators.hamiltonian import Hamiltonian
from ksfem.operators.projectors import Projectors
from ksfem.operators.separable import Functions, Separable
from ksfem.util.arrays import Floats


class Basis[Pencil](Protocol):
    """`GammaBasis`, `AssembledBasis` or `KPointSet`. Every method is collective."""

    @property
    def own_points(self) -> Floats:
        """(n, 3): the k-points that this rank works on."""

    @property
    def symmetry(self) -> Symmetry | None:
        """The space group over which a sum over the k-points must be symmetrised."""

    def hamiltonian(
        self, local: Floats, separable: Sequence[Separable[Functions]], tensor: Tensor
    ) -> Pencil:
        """All parts of one spin's potential, fused into the operator that its eigensolver takes."""

    def inner(self, left: Functions, right: Functions, k: Floats, samples: Samples) -> np.ndarray:
        """The whole ⟨left_k|right_k⟩."""

    def spread(self, values: Floats) -> Floats:
        """A field of the run's space, on the space that holds this rank's orbitals."""

    def summed(self, values: np.ndarray) -> np.ndarray:
        """The sum over all k-points, from this rank's sum over `own_points`."""


@dataclass(frozen=True, eq=False)
class GammaBasis:
    """The basis of an isolated system, or of a periodic cell at Γ alone."""

    space: SpectralSpace
    symmetry: None = None

    @property
    def own_points(self) -> Floats:
        """Γ, which all ranks share."""
        return np.zeros((1, 3))

    def hamiltonian(
        self, local: Floats, separable: Sequence[Separable[Functions]], tensor: Tensor
    ) -> Hamiltonian:
        """The matrix-free Hamiltonian, which acts on `Orbitals`."""
        return Hamiltonian(self.space, local, self._on_blocks(separable), metric=tensor(self.space))

    @staticmethod
    def _on_blocks(separable: Sequence[Separable[Functions]]) -> tuple[Separable[Projectors], ...]:
        parts: list[Any] = list(separable)
        return tuple(replace(part, functions=part.functions.projectors) for part in parts)

    def inner(self, left: Functions, right: Functions, k: Floats, samples: Samples) -> Floats:
        """⟨left|right⟩, from their samples in single precision."""
        single = np.dtype(np.float32)
        return gram(samples(left, single), samples(right, single)).to_dense()

    def spread(self, values: Floats) -> Floats:
        """The field itself."""
        return values

    def summed(self, values: np.ndarray) -> np.ndarray:
        """The values themselves, since every rank already has the whole sum."""
        return values
