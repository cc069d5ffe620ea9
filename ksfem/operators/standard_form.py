"""The pencil (H, B) as a standard eigenproblem, for solvers that take no overlap operator.

    H' = B^-½ H B^-½,    B^-½ = 1 + Σ |β_p⟩ R_pq ⟨β_q|

It has the pencil's eigenvalues, and the orthonormal eigenvectors B^½ ψ. R is dense.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse

from ksfem.basis.exchange import summed
from ksfem.basis.space import SpectralSpace
from ksfem.linalg.matrix import WIDTH, Matrix
from ksfem.linalg.operator import Step, applied
from ksfem.linalg.orbitals import Orbitals, Pattern, runs
from ksfem.linalg.patch import Patch, whole_patch
from ksfem.linalg.products import gram
from ksfem.operators.hamiltonian import Hamiltonian
from ksfem.util.arrays import Floats


@dataclass(frozen=True, eq=False)
class StandardForm:
    """H', for a Hamiltonian that has an overlap operator."""

    pencil: Hamiltonian
    collective: bool = field(default=True, init=False)

    @property
    def space(self) -> SpectralSpace:
        """The space on which it acts."""
        return self.pencil.space

    def overlap(self, x: Orbitals, y: Orbitals | None = None, exact: bool = True) -> Matrix:
        """Xᵀ Y."""
        return gram(x, y, exact=exact)

    def reach(self, pattern: Pattern) -> Pattern:
        """Every block."""
        return scipy.sparse.csr_array(np.ones((self.space.n_elements, pattern.shape[1]), bool))

    def accumulate(
        self, patch: Patch, x: Floats, y: Floats, step: Step, source: Floats | None = None
    ) -> None:
        """Do `step` on arrays of the patch's rows. x has its ghosts, and y gets them."""
        space, dofs = self.space, patch.dofs()
        own, image = dofs < space.size, np.zeros_like(x)
        for lane in range(x.shape[1]):
            values: Floats = np.zeros(space.size)
            values[dofs[own]] = x[own, lane]
            values = applied(self.pencil, self._patch, self._inverse_root(values))
            image[:, lane] = space.with_ghosts(self._inverse_root(values))[dofs]
        step.add(patch, image, x, y, source)

    def _inverse_root(self, values: Floats) -> Floats:
        projectors, entries = self._root
        return values + entries @ summed(self.space.comm, projectors @ values) @ projectors

    @cached_property
    def _patch(self) -> Patch:
        return whole_patch(self.space)

    @cached_property
    def _root(self) -> tuple[scipy.sparse.csr_array, Floats]:
        """The projectors on this rank's dofs, and R."""
        space, part = self.space, self.pencil.fused
        assert part is not None
        assert part.overlap is not None
        functions, blocks = part.functions.functions(float), part.functions.blocks
        rows, lanes = np.nonzero(functions.data)
        numbers = np.repeat(functions.groups, functions.sizes)[rows] * WIDTH + lanes
        places = numbers, runs(space.starts[functions.elements], functions.sizes)[rows]
        shape = blocks.count, space.size
        projectors = scipy.sparse.csr_array((functions.data[rows, lanes], places), shape)
        # With ⟨β|β⟩ = L Lᵀ, B is 1 + Lᵀ Q L on the orthonormal functions L⁻¹ β.
        values, vectors = np.linalg.eigh(summed(space.comm, (projectors @ projectors.T).toarray()))
        factor, overlap = vectors * np.sqrt(np.maximum(values, 0)), blocks.matrix(part.overlap)
        weighted = overlap @ factor
        values, vectors = np.linalg.eigh(factor.T @ weighted)
        # (1 + t)^-½ - 1 = -t/2 + t² g(t), which needs no inverse of L.
        roots, weighted = np.sqrt(1 + values), weighted @ vectors
        rest = (2 + roots) / (2 * roots * (1 + roots) ** 2)
        return projectors, weighted * rest @ weighted.T - overlap / 2
