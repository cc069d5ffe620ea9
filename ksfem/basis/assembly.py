"""The matrix of a bilinear form, as DOLFINx assembles it, in the numbering of a spectral space."""

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ksfem.basis.space import SpectralSpace
from ksfem.util.compilers import compiling

# Relative to the largest entries in its row and column. DOLFINx stores all pairs of an element's
# nodes, but in a box the GLL rule couples only those on one line, and the rest is rounding.
NEGLIGIBLE = 1e-13
JIT_OPTIONS = {"cffi_extra_compile_args": ["-O3", "-g0"]}  # twice as fast as -O2 at order 6


def local_matrix(name: str, form: ufl.Form, space: SpectralSpace) -> scipy.sparse.csr_array:
    """The matrix of this rank's elements, on its dofs and their ghosts. Collective.

    The form's matrix is the sum of these over the ranks. The boundary's nodes are left out.
    """
    with compiling(name):
        compiled = fem.form(form, jit_options=JIT_OPTIONS)
    matrix = fem.assemble_matrix(compiled)
    kept = np.flatnonzero(matrix.data)
    rows = np.searchsorted(matrix.indptr, kept, side="right") - 1
    columns, values = matrix.indices[kept], matrix.data[kept]
    count = len(matrix.indptr) - 1
    largest = np.zeros(count)
    np.fmax.at(largest, rows, np.abs(values))
    large = ~(np.abs(values) < NEGLIGIBLE * np.sqrt(largest[rows] * largest[columns]))
    whole = scipy.sparse.csr_array((values[large], (rows[large], columns[large])), (count, count))
    return scipy.sparse.csr_array(whole[space.dolfinx_dofs][:, space.dolfinx_dofs])


def global_matrix(name: str, form: ufl.Form, space: SpectralSpace) -> PETSc.Mat:
    """The sum of the ranks' `local_matrix`, each rank with the rows that it owns. Collective."""
    part = local_matrix(name, form, space).tocoo()
    first = space.comm.scan(space.size) - space.size
    numbers = space.with_ghosts(first + np.arange(space.size, dtype=float)).astype(PETSc.IntType)
    matrix = PETSc.Mat().createAIJ([(space.size, space.n_global)] * 2, comm=space.comm)
    matrix.setPreallocationCOO(numbers[part.row], numbers[part.col])
    matrix.setValuesCOO(part.data)
    return matrix


def has_interior_facets(form: ufl.Form) -> bool:
    """Whether the form has interior-facet integrals, which couple neighbouring elements."""
    return bool(form.integrals_by_type("interior_facet"))
