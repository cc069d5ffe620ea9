"""The Hamiltonian as a local operator and a product of matrices.

    H = H_local + β D βᵀ,    Φᵀ H Φ = Φᵀ H_local Φ + Pᵀ D P,    P = βᵀ Φ

Applied whole, H would spread a function over every projector it touches, tripling its elements.
"""

from dataclasses import dataclass, replace

import numpy as np

from ksfem.eigensolvers.local.regions import SupportSweeps
from ksfem.linalg.matrix import Matrix
from ksfem.linalg.operator import Step
from ksfem.linalg.orbitals import Orbitals
from ksfem.linalg.patch import Workspace
from ksfem.linalg.products import gram, symmetric_from_upper
from ksfem.operators.hamiltonian import Change, Hamiltonian
from ksfem.operators.projectors import Projectors
from ksfem.operators.separable import Separable
from ksfem.util.arrays import Floats

NEGLIGIBLE_BLOCK = 1e-7  # Ha: what the tails of two functions give that meet only in a projector


@dataclass(frozen=True, eq=False)
class ProjectedPencil:
    """The N×N matrices of one pencil, and what the gradient needs besides."""

    hamiltonian: Hamiltonian
    overlap: Matrix  # S
    matrix: Matrix  # Φᵀ H Φ
    projections: Matrix | None  # P

    def separable_gradient(self, kernel: Matrix, weighted: Matrix) -> Matrix | None:
        """The factors of β in B Φ weighted - H Φ kernel."""
        part, projections = self.hamiltonian.fused, self.projections
        if part is None or projections is None:
            return None
        coupled = part.functions.times(part.coupling, projections)
        factors = -1.0 * coupled.product(kernel, like=coupled)
        if part.overlap is None:
            return factors
        coupled = part.functions.times(part.overlap, projections)
        return factors + coupled.product(weighted, like=coupled)


def project(
    hamiltonian: Hamiltonian, orbitals: Orbitals, supports: SupportSweeps, rough: bool
) -> ProjectedPencil:
    """Project anew. Unless `rough`, H_local acts in double precision; see `expectation`."""
    local = hamiltonian.local
    workspace = Workspace(orbitals.data.dtype if rough else np.float64)
    parts = []
    for part in supports.parts:
        (image,) = supports.scratch(orbitals, part.closure)
        for patch in (sweep.patch for sweep in part.sweeps):
            x, y = workspace.zeros(patch, 2)
            local.accumulate(patch, patch.load(orbitals, x), y, Step())
            patch.store(y, image)
        parts.append(gram(orbitals, image, symmetric=True, exact=False))
    matrix, projections = symmetric_from_upper(sum(parts[1:], parts[0])), None
    overlap = gram(orbitals, exact=False)
    if fused := hamiltonian.fused:
        projections = fused.functions.project(orbitals)
        matrix = matrix + _coupled(fused, fused.coupling, projections).pruned(NEGLIGIBLE_BLOCK)
        if fused.overlap is not None:
            overlap = overlap + _coupled(fused, fused.overlap, projections)
    return ProjectedPencil(hamiltonian, overlap, matrix, projections)


def shifted(
    projected: ProjectedPencil, hamiltonian: Hamiltonian, change: Change, orbitals: Orbitals
) -> ProjectedPencil:
    """The pencil of the same functions, under a Hamiltonian that differs by this `change`."""
    matrix = projected.matrix + gram(orbitals, weights=change.potential, exact=False)
    new, old = hamiltonian.fused, projected.hamiltonian.fused
    if change.couplings and new and old and projected.projections is not None:
        matrix = matrix + _coupled(new, new.coupling - old.coupling, projected.projections)
    return replace(projected, hamiltonian=hamiltonian, matrix=matrix)


def _coupled(part: Separable[Projectors], entries: Floats, projections: Matrix) -> Matrix:
    """Pᵀ entries P."""
    return projections.transposed() @ part.functions.times(entries, projections)
