"""The dense eigenproblem H c = ε S c, by LAPACK on one rank or by ScaLAPACK on tiles.

With the Cholesky factor S = L Lᴴ it is the standard problem of L⁻¹ H L⁻ᴴ. If S is singular to
rounding, a *ridge* times diag(S) is added to S, and the same times max H_ii / S_ii to H. That sends
the null vector to the top of the spectrum, where it is no ghost state, and barely moves the rest.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ksfem.linalg.tiled import Tiled
from ksfem.util.arrays import Floats

LEAST_NORM = 1e-6  # a direction with less of the squared norm of its functions needs a ridge
RIDGES = (0.0, 2e-6)


@dataclass(eq=False)
class Dense:
    """A real or complex matrix on one rank, with the methods of `Tiled` that a `Factor` calls.

    They work in place if the array is in Fortran's order.
    """

    data: np.ndarray

    def copy(self) -> Dense:
        """A copy in Fortran's order."""
        return Dense(self.data.copy(order="F"))

    def leading(self, count: int) -> Dense:
        """The first columns."""
        return Dense(self.data[:, :count])

    def diagonal(self) -> Floats:
        """The real diagonal of a Hermitian matrix."""
        return self.data.diagonal().real.astype(float)

    def add_to_diagonal(self, values: Floats) -> None:
        """A += diag(values)."""
        self.data[np.diag_indices_from(self.data)] += values

    def factorise(self) -> bool:
        """A ← its Cholesky factor L, from the lower triangle. False if not positive definite."""
        routine = scipy.linalg.get_lapack_funcs("potrf", [self.data])
        self.data, failed = routine(self.data, lower=True, overwrite_a=True)
        return not failed

    def reduce(self, lower: Dense) -> None:
        """A ← L⁻¹ A L⁻ᴴ, in the lower triangle."""
        name = "hegst" if np.iscomplexobj(self.data) else "sygst"
        routine = scipy.linalg.get_lapack_funcs(name, [self.data])
        self.data = routine(self.data, lower.data, lower=True, overwrite_a=True)[0]

    def eigh(self) -> tuple[Floats, Dense]:
        """Ascending eigenvalues and the eigenvectors, from the lower triangle. Overwrites A."""
        values, vectors = scipy.linalg.eigh(self.data, overwrite_a=True, driver="evd")
        return values.astype(float), Dense(vectors)

    def from_orthonormal(self, lower: Dense) -> None:
        """X ← L⁻ᴴ X."""
        self.data = scipy.linalg.solve_triangular(
            lower.data, self.data, "C", lower=True, overwrite_b=True, check_finite=False
        )


@dataclass(frozen=True, eq=False)
class Factor[M: (Dense, Tiled)]:
    """The Cholesky factor L Lᴴ = S + ridge diag(S). On tiles every method is collective."""

    lower: M
    ridge: float
    norms: Floats  # diag(S)

    @staticmethod
    def of[A: (Dense, Tiled)](
        overlap: Callable[[], A], ridges: Sequence[float] = RIDGES, least_norm: float = LEAST_NORM
    ) -> Factor[A]:
        """Factorise with the first ridge that works; `overlap` makes a new copy of S for each.

        The first is skipped if a direction has less than the least norm.
        """

        def shifted(ridge: float) -> Factor[A] | None:
            lower = overlap()
            norms = lower.diagonal()
            lower.add_to_diagonal(ridge * norms)
            return Factor(lower, ridge, norms) if lower.factorise() else None

        for ridge in ridges[1:] if least_norm and not shifted(-least_norm) else ridges:
            if factor := shifted(ridge):
                return factor
        raise np.linalg.LinAlgError("the functions have become linearly dependent")

    def reduce(self, matrix: M) -> None:
        """H ← L⁻¹ H L⁻ᴴ with its ridge, in the lower triangle."""
        if self.ridge:
            matrix.add_to_diagonal(self.ridge * self.norms * max(matrix.diagonal() / self.norms))
        matrix.reduce(self.lower)

    def lowest(self, reduced: M, count: int | None = None) -> tuple[Floats, M]:
        """Ascending ε and the columns c, from the result of `reduce`, which is overwritten."""
        energies, vectors = reduced.eigh()
        vectors = vectors if count is None else vectors.leading(count)
        vectors.from_orthonormal(self.lower)
        return energies[:count], vectors

    def eigh(self, matrix: M, count: int | None = None) -> tuple[Floats, M]:
        """Ascending ε and the columns c, from H, which is overwritten."""
        self.reduce(matrix)
        return self.lowest(matrix, count)


def eigh(
    matrix: np.ndarray, overlap: np.ndarray | None = None, count: int | None = None
) -> tuple[Floats, np.ndarray]:
    """The lowest `count` eigenvalues, or all, and their S-orthonormal columns. Not collective.

    It reads the lower triangles, and works in the arrays' precision.
    """
    if overlap is None:
        subset = None if count is None else (0, count - 1)
        driver = "evr" if subset else "evd"
        return scipy.linalg.eigh(matrix, subset_by_index=subset, driver=driver, check_finite=False)
    dtype = np.result_type(matrix, overlap)
    factor = Factor.of(lambda: Dense(np.array(overlap, dtype, order="F")))
    energies, vectors = factor.eigh(Dense(np.array(matrix, dtype, order="F")), count)
    return energies, vectors.data


def orthonormal_basis(
    overlap: np.ndarray, least_norm: float, *, relative: bool = False, at_least: int = 0
) -> np.ndarray:
    """X with Xᴴ S X = 1, by canonical orthogonalisation. Not collective.

    It drops the eigenvectors of S up to the least squared norm, which may be `relative` to the
    largest, but keeps `at_least` so many.
    """
    norms, axes = np.linalg.eigh(overlap)
    keep = norms > least_norm * (norms[-1] if relative else 1.0)
    if at_least:
        keep[-at_least:], norms = True, np.maximum(norms, 1e-12)
    return axes[:, keep] / np.sqrt(norms[keep])
