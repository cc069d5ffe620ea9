"""The pencil of the assembled backend, whose local part is a `PETSc.Mat`.

    H = M^-½ A M^-½ + Σ |β_p⟩ D_pq ⟨β_q|,    A the matrix of `forms.hamiltonian`

Each rank keeps the matrix of its own elements, as in PETSc's MATIS. So a product needs only the
ghost update that follows every sweep, and ranks that hold no part of a function stay out of it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse
import ufl
from petsc4py import PETSc

from ksfem.basis import coefficients
from ksfem.basis.assembly import has_interior_facets, local_matrix
from ksfem.basis.metric import Metric
from ksfem.basis.space import SpectralSpace
from ksfem.errors import InputError
from ksfem.linalg.operator import Step
from ksfem.linalg.orbitals import Pattern, runs
from ksfem.linalg.patch import Patch, widened
from ksfem.operators.basis import GammaBasis
from ksfem.operators.density_matrix import Tensor
from ksfem.operators.hamiltonian import Hamiltonian
from ksfem.operators.separable import Functions, Separable
from ksfem.util.arrays import Floats

ASYMMETRY = 1e-9  # relative to |x|·|A| |y|: a larger x·A y - y·A x is not due to rounding


@dataclass(frozen=True, eq=False)
class FormMatrix:
    """M^-½ A M^-½ for a symmetric form: this rank's part, on its own rows and their ghosts."""

    local: scipy.sparse.csr_array
    diagonal: Floats  # of the sum over the ranks, in the own rows
    couples_neighbours: bool  # whether the form has integrals over interior facets

    @staticmethod
    def of(name: str, form: ufl.Form, space: SpectralSpace) -> FormMatrix:
        """Assemble the form, and check that it is finite and symmetric. Collective."""
        comm, is_wide = space.comm, has_interior_facets(form)
        ghosts = space.function_space.mesh.topology.index_map(3).num_ghosts
        if is_wide and comm.size > 1 and not comm.allreduce(ghosts):
            raise InputError(
                f"{name} has integrals over interior facets, but the mesh has no ghost cells. "
                "Build it with GhostMode.shared_facet."
            )
        scale = scipy.sparse.diags_array(space.lowdin[:-1])
        local = scipy.sparse.csr_array(scale @ local_matrix(name, form, space) @ scale)
        coefficients.finite(name, space, local.data)
        noise = np.random.default_rng(comm.rank).normal(size=(2, space.size))
        x, y = (space.with_ghosts(each)[:-1] for each in noise)
        skew = comm.allreduce(x @ (local @ y) - y @ (local @ x))
        if abs(skew) > ASYMMETRY * np.sqrt(comm.allreduce(local.data @ local.data)):
            raise InputError(
                f"{name} is not symmetric, so the energy is not real. Add to each term the same "
                "with u and v exchanged."
            )
        return FormMatrix(local, space.reduce(np.append(local.diagonal(), 0.0)), is_wide)

    def with_potential(self, potential: Floats) -> PETSc.Mat:
        """The matrix plus ∫ V u v, which is diagonal and is added by each row's owner."""
        values = np.pad(potential, (0, self.local.shape[0] - len(potential)))
        whole = scipy.sparse.csr_array(self.local + scipy.sparse.diags_array(values))
        whole.sort_indices()
        csr = whole.indptr.astype(PETSc.IntType), whole.indices.astype(PETSc.IntType), whole.data
        return PETSc.Mat().createAIJ(whole.shape, csr=csr, comm=PETSc.COMM_SELF)


@dataclass(frozen=True, eq=False)
class AssembledHamiltonian(Hamiltonian):
    """Its `metric` is zero, so the kernel adds only the separable parts and the recurrence."""

    form: FormMatrix = field(kw_only=True)
    matrix: PETSc.Mat = field(kw_only=True)  # the form's, with the potential

    def kinetic_diagonal(self) -> Floats:
        """The form's diagonal. It sets a damping, so it is kept above that of ½ ∫ ∇u·∇v."""
        return np.maximum(self.form.diagonal, Hamiltonian.plain(self.space).kinetic_diagonal())

    def reach(self, pattern: Pattern) -> Pattern:
        """The pattern of H Φ, which interior-facet integrals extend by one more element."""
        found = super().reach(pattern)
        if self.form.couples_neighbours:
            found = found + widened(self.space, widened(self.space, pattern))
        return found

    def accumulate(
        self, patch: Patch, x: Floats, y: Floats, step: Step, source: Floats | None = None
    ) -> None:
        """Do `step` on arrays of the patch's rows. x has its ghosts, and y gets them."""
        space, gains, image = self.space, step.table(patch, x)[:, 0], np.zeros_like(y)
        slots, blocks = np.divmod(patch.keys, space.n_blocks)
        before, after = self.matrix.createVecs()
        for slot, gain in enumerate(gains):
            here = slots == slot
            sizes = np.diff(space.starts)[blocks[here]]
            rows, dofs = runs(patch.firsts[here], sizes), runs(space.starts[blocks[here]], sizes)
            damping = 1.0 if self.damping is None else self.damping[dofs]
            before.zeroEntries()
            for lane in np.flatnonzero(x[rows].any(axis=0)):
                before.array[dofs] = x[rows, lane]
                self.matrix.mult(before, after)
                image[rows, lane] = gain[lane] * damping * after.array_r[dofs]
        patch.exchange.add(image)
        super().accumulate(patch, x, y, step, source)
        y += image

    @property
    def _swept_potential(self) -> Floats:
        return np.zeros_like(self.potential)


@dataclass(frozen=True, eq=False)
class AssembledBasis(GammaBasis):
    """Real functions of an isolated system, under the matrix of a form."""

    form: FormMatrix = field(kw_only=True)

    def hamiltonian(
        self, local: Floats, separable: Sequence[Separable[Functions]], tensor: Tensor | None = None
    ) -> AssembledHamiltonian:
        """The assembled Hamiltonian. `tensor` is unused, since the form already holds it."""
        parts, matrix = self._on_blocks(separable), self.form.with_potential(local)
        return AssembledHamiltonian(
            self.space, local, parts, metric=self._no_metric, form=self.form, matrix=matrix
        )

    @cached_property
    def _no_metric(self) -> Metric:
        return Metric.of(self.space.geometry, np.zeros((3, 3)))
