"""Functions of H^φ: constant in a filled subspace, and otherwise a Chebyshev series."""

from typing import Protocol

import numpy as np

from ksfem.eigensolvers.bounds import spectrum_ends
from ksfem.eigensolvers.eigenvalues import Eigenvalues, Function
from ksfem.eigensolvers.fermi import Expansion
from ksfem.eigensolvers.projection import Projection
from ksfem.eigensolvers.ritz import eigenvectors
from ksfem.linalg.matrix import WIDTH, Matrix

EXPANSION_ACCURACY = 1e-8


class Occupation(Protocol):
    """The spectrum of one projection."""

    eigenvalues: Eigenvalues
    degree: int  # of the Fermi expansion; zero without one

    def density_matrix(self, function: Function) -> Matrix:
        """g(H^φ) S⁻¹."""


class Filled:
    """Exactly the states below a gap. The band energy needs only their mean eigenvalue."""

    degree = 0

    def __init__(self, projection: Projection) -> None:
        self._inverse = projection.inverse
        energies = projection.inverse.row_products(projection.expectation)
        mean, count = np.array([energies.mean()]), np.array([len(energies)])
        self.eigenvalues = Eigenvalues(
            mean, count, *spectrum_ends(projection.hamiltonian), filled=True
        )

    def density_matrix(self, function: Function) -> Matrix:
        """g(-∞) S⁻¹."""
        return float(function(np.array([-np.inf]))[0]) * self._inverse


class Expanded:
    """The paper's expansion of the Fermi operator."""

    def __init__(self, projection: Projection, smearing: float, accuracy: float) -> None:
        self._inverse, tolerance = projection.inverse, min(projection.tolerance, accuracy)
        self._expansion = Expansion(projection.hamiltonian, smearing, accuracy, tolerance)
        self.eigenvalues, self.degree = self._expansion.eigenvalues, self._expansion.degree

    def density_matrix(self, function: Function) -> Matrix:
        """g(H^φ) S⁻¹."""
        return (self._expansion.matrix(function) @ self._inverse).symmetrized()


class Diagonalised:
    """For a single block, or for functions that reach everywhere: a series would only cost more."""

    degree = 0

    def __init__(self, projection: Projection) -> None:
        energies, self._vectors = eigenvectors(projection.expectation, projection.overlap)
        self.eigenvalues = Eigenvalues.of(energies)

    def density_matrix(self, function: Function) -> Matrix:
        """C g(ε) Cᵀ."""
        values = function(self.eigenvalues.energies)
        weighted = self._vectors.scaled(np.ones(len(values)), values)
        return weighted @ self._vectors.transposed()


def occupation_of(
    projection: Projection, smearing: float, accuracy: float = EXPANSION_ACCURACY
) -> Occupation:
    """A spectrum that holds for functions as sharp as a Fermi function of this `smearing`."""
    if projection.overlap.shape[0] <= WIDTH:
        return Diagonalised(projection)
    return Expanded(projection, smearing, accuracy)
