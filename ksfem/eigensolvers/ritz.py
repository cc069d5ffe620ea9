"""Rayleigh-Ritz: the dense eigenproblem within a subspace."""

import numpy as np
from mpi4py import MPI

from ksfem.linalg.dense import Factor, eigh
from ksfem.linalg.matrix import Matrix
from ksfem.linalg.orbitals import Orbitals
from ksfem.linalg.products import expectation, rotate
from ksfem.linalg.scalapack import ProcessGrid
from ksfem.linalg.tiled import Tiled
from ksfem.operators.hamiltonian import Hamiltonian
from ksfem.util.arrays import Floats
from ksfem.util.parallel import together

PIECE = 2**27  # values in one message: 1 GiB, since MPI counts bytes in 32 bits


def rayleigh_ritz(hamiltonian: Hamiltonian, orbitals: Orbitals, rough: bool = False) -> Floats:
    """Rotate in place to the orthonormal eigenvectors within the span; returns their energies.

    The orbitals are nearly orthogonal already, so sums in an element may be in storage precision.
    """
    overlap = hamiltonian.overlap(orbitals, exact=False)
    energies, vectors = eigenvectors(expectation(hamiltonian, orbitals, False, rough), overlap)
    rotate(orbitals, vectors)
    return energies


def eigenvectors(matrix: Matrix, overlap: Matrix) -> tuple[Floats, Matrix]:
    """As `eigenpairs`, but a large problem is solved by all ranks, and is whole on none."""
    if (grid := ProcessGrid.of(matrix.comm, matrix.shape[0])) is None:
        energies, dense = eigenpairs(matrix, overlap)
        return energies, Matrix.from_dense(matrix.comm, dense)
    factor = Factor.of(Tiled.of(overlap, grid, np.float64)[0].copy)
    energies, vectors = factor.eigh(Tiled.of(matrix, grid, np.float64)[0])
    del factor
    return energies, vectors.to_matrix()


def eigenpairs(matrix: Matrix, overlap: Matrix) -> tuple[Floats, Floats]:
    """H c = ε S c: ascending ε, and the columns c, whole on every rank. Collective.

    Rank 0 alone solves it, so that every rank has the same signs and the same degenerate vectors.
    """
    comm, size = matrix.comm, matrix.shape[0]
    dense = [_on_first_rank(part) for part in (matrix, overlap)]
    with together(comm):
        if comm.rank == 0:
            energies, vectors = map(np.ascontiguousarray, eigh(dense[0], dense[1]))
        else:
            energies, vectors = np.empty(size), np.empty((size, size))
    for piece in (energies, *_pieces(vectors)):
        comm.Bcast(piece)
    return energies, vectors


def _on_first_rank(matrix: Matrix) -> Floats:
    """The whole matrix on rank 0; the other ranks get only their own rows of it."""
    comm, dense = matrix.comm, np.ascontiguousarray(matrix.local.toarray())
    for piece in _pieces(dense):
        comm.Reduce(*((piece, None) if comm.rank else (MPI.IN_PLACE, piece)))
    return dense[: matrix.shape[0], : matrix.shape[1]]


def _pieces(array: Floats) -> list[Floats]:
    """Views of a contiguous array, each small enough for one message."""
    return np.split(array.reshape(-1), range(PIECE, array.size, PIECE))
