"""The steps of the method for other people's operators, with PETSc and DOLFINx types outside.

An operator is the `PETSc.Mat` of a symmetric form, assembled on the orbitals' function space with
no boundary condition, or ksfem's own shell matrix. The mass is the lumped one, and the Dirichlet
boundary is that of the `SpectralSpace`.
"""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ksfem.eigensolvers import localization, projection
from ksfem.eigensolvers.bounds import upper_bound
from ksfem.eigensolvers.eigenvalues import fermi_level
from ksfem.eigensolvers.fermi import Expansion
from ksfem.eigensolvers.filter import Window, plain_filter
from ksfem.eigensolvers.truncation import grown
from ksfem.errors import InputError
from ksfem.linalg.operator import Operator
from ksfem.linalg.orbitals import Orbitals
from ksfem.linalg.products import quadratic_form
from ksfem.operators.petsc import as_operator, matrix_from_petsc, matrix_to_petsc

FILTERED_CONDITION = 1e10


@dataclass(frozen=True)
class Projected:
    """An operator in a non-orthogonal basis Φ."""

    overlap: PETSc.Mat  # S = ΦᵀΦ
    inverse_overlap: PETSc.Mat
    hamiltonian: PETSc.Mat  # H^φ = S⁻¹ Φᵀ H Φ
    condition: float  # of S


@dataclass(frozen=True)
class Occupied:
    """The subspace filled with electrons, two to a state."""

    matrix: PETSc.Mat  # 2 f(H^φ) S⁻¹
    fermi_level: float
    band_energy: float  # 2 tr f(H^φ) H^φ
    entropy: float  # in units of k
    lowest: float  # the ends of the spectrum of H^φ
    highest: float


def chebyshev_filter(
    operator: Operator | PETSc.Mat,
    orbitals: Orbitals,
    edge: float,
    degree: int,
    tolerance: float = 0.0,
) -> Orbitals:
    """Normalised T_m(H) X, which damps all above `edge`; Lanczos finds the top of the spectrum.

    Supports grow until every function is below `tolerance` at its boundary.
    """
    operator = as_operator(operator, orbitals.space)
    top, comm = upper_bound(operator), orbitals.space.comm
    if not edge < top or degree < 1:
        raise InputError(f"The filter needs a positive degree, and an edge below {top:.4g}.")
    window = Window(np.full(orbitals.count, edge), np.zeros(orbitals.count), top - edge, degree)
    pattern = grown(orbitals, tolerance)
    while True:
        filtered = orbitals.on(pattern)
        plain_filter(operator, filtered, window)
        filtered.scale(filtered.squares() ** -0.5)
        wider = grown(filtered, tolerance)
        if not comm.allreduce(wider.nnz - pattern.nnz):
            return filtered.truncated(tolerance)
        pattern = wider


def localize(
    orbitals: Orbitals, centres: ArrayLike, per_centre: ArrayLike = 4, tolerance: float = 0.0
) -> Orbitals:
    """The same span, as functions of least spread about the `centres`, and truncated.

    Each centre has as many coordinates as the mesh, or three, and is in the user's frame.
    """
    space, points = orbitals.space, np.asarray(centres, dtype=float)
    own = space.function_space.mesh.geometry.dim
    points = points.reshape(-1, 1) if own == 1 and points.ndim < 2 else np.atleast_2d(points)
    if points.ndim != 2 or points.shape[1] not in (own, 3):
        raise InputError(f"The centres must have the shape (n, {own}), not {points.shape}.")
    positions = space.from_user(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]))
    depths = np.broadcast_to(np.asarray(per_centre, dtype=int), len(positions))
    sites = localization.Sites(positions, depths)
    # A filter may have left the functions nearly dependent, so none of the span is neglected.
    return localization.localize(orbitals, sites, tolerance, condition=FILTERED_CONDITION)


def project(
    operator: Operator | PETSc.Mat, orbitals: Orbitals, tolerance: float = 0.0
) -> Projected:
    """S, its Newton-Schulz inverse and H^φ, without the blocks below `tolerance`."""
    done = projection.project(as_operator(operator, orbitals.space), orbitals, tolerance)
    matrices = (matrix_to_petsc(part) for part in (done.overlap, done.inverse, done.hamiltonian))
    overlap, inverse, hamiltonian = matrices
    return Projected(overlap, inverse, hamiltonian, done.condition)


def fermi_expansion(
    projected: Projected, electrons: float, smearing: float, accuracy: float = 1e-8
) -> Occupied:
    """Occupy the subspace by a Chebyshev series of the Fermi function, with kT = `smearing`."""
    hamiltonian = matrix_from_petsc(projected.hamiltonian)
    if not (0 < electrons <= 2 * hamiltonian.shape[0] and smearing > 0):
        raise InputError(
            f"The smearing must be positive, and {hamiltonian.shape[0]} orbitals hold at most "
            f"{2 * hamiltonian.shape[0]} electrons."
        )
    expansion = Expansion(hamiltonian, smearing, accuracy, accuracy / 100)
    spectrum = expansion.eigenvalues
    fermi = fermi_level([spectrum], electrons / 2, smearing)
    matrix = (expansion.matrix(fermi) @ matrix_from_petsc(projected.inverse_overlap)).symmetrized()
    return Occupied(
        *(matrix_to_petsc(2.0 * matrix), fermi.level),
        *(
            2 * spectrum.band_energy(fermi),
            2 * spectrum.entropy(fermi),
            spectrum.lowest,
            spectrum.highest,
        ),
    )


def density(orbitals: Orbitals, occupied: Occupied) -> fem.Function:
    """ρ(x) = 2 φ(x)ᵀ f(H^φ) S⁻¹ φ(x)."""
    values = quadratic_form(orbitals, matrix_from_petsc(occupied.matrix), exact=True)
    return orbitals.space.to_function(values, "density")
