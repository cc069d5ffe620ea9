"""Projection into a non-orthogonal basis: S = ΦᵀBΦ, and H^φ = S⁻¹ Φᵀ H Φ."""

from dataclasses import dataclass

import numpy as np

from ksfem.eigensolvers.bounds import spectrum_ends
from ksfem.errors import BreakdownError
from ksfem.linalg.matrix import Matrix
from ksfem.linalg.operator import Operator
from ksfem.linalg.orbitals import Orbitals
from ksfem.linalg.products import expectation

NEWTON_SCHULZ_STEPS = 25  # a scaled step divides the condition number by 9
# Sums within an element in single precision leave about 3e-8 in S, and cond(S) multiplies that.
SINGLE_PRECISION_CONDITION = 30.0
ROUGH_CONDITION = 3e3  # the same, for an iteration that is not the last


class SingularOverlapError(BreakdownError):
    """The functions are linearly dependent, to working precision."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "the localized orbitals have become linearly dependent. "
            "Use a smaller --truncation, or --solver chfsi."
        )


@dataclass(frozen=True, eq=False)
class Projection:
    """The N×N matrices of one basis, without the blocks below `tolerance`."""

    overlap: Matrix  # S
    inverse: Matrix  # S⁻¹
    expectation: Matrix  # Φᵀ H Φ
    hamiltonian: Matrix  # H^φ
    condition: float  # of S
    tolerance: float

    def perturbed(self, change: Matrix) -> Matrix:
        """H^φ after Φᵀ H Φ has changed by this much."""
        return (self.inverse @ (self.expectation + change)).pruned(self.tolerance)


def project(
    operator: Operator,
    orbitals: Orbitals,
    tolerance: float = 0.0,
    condition: float = np.inf,
    rough: bool = False,
) -> Projection:
    """The projection of `operator`; `rough`, or a low expected `condition`, makes it cheaper."""
    exact = condition > (ROUGH_CONDITION if rough else SINGLE_PRECISION_CONDITION)
    overlap = operator.overlap(orbitals, exact=exact)
    inverse, condition = newton_schulz(overlap, tolerance)
    matrix = expectation(operator, orbitals, exact, rough)
    hamiltonian = (inverse @ matrix).pruned(tolerance)
    return Projection(overlap, inverse, matrix, hamiltonian, condition, tolerance)


def newton_schulz(overlap: Matrix, tolerance: float = 0.0) -> tuple[Matrix, float]:
    """S⁻¹ by the scaled third-order Newton-Schulz iteration, and an estimate of cond(S).

    With the spectrum of P = S X within [1 - a, 1 + a] and E = 1 - P, one step is
    X ← X (1 + (E + E²) / (1 - ¾a²)), for which the new E is T_3(E/a) / T_3(1/a). Unscaled,
    a = 0, it is X (1 + E + E²). An a that is too small only costs steps.
    """
    identity = overlap.identity()
    if not np.isfinite(overlap.diagonal()).all():
        raise SingularOverlapError
    low, high = spectrum_ends(overlap)
    low, high = max(low, 1e-8 * high), 1.05 * high
    inverse, spread = 2 / (low + high) * identity, (high - low) / (high + low)
    before = np.inf
    for _ in range(NEWTON_SCHULZ_STEPS):
        error = (identity - overlap @ inverse).pruned(tolerance)
        size = float(np.sqrt(error.row_products(error).max()))
        if size < 1e-13 or (before < 1e-2 and size > before / 2):
            break  # at the floor that pruning or rounding leaves
        if not size < 1e3:
            raise SingularOverlapError
        scale = 1 / (1 - 0.75 * spread**2)
        polynomial = identity + scale * (error + error @ error)
        inverse = (inverse @ polynomial.pruned(tolerance)).pruned(tolerance)
        spread, before = scale * spread**3 / 4, size
        if spread + (2 * size) ** 3 < max(tolerance, 1e-13):
            break
    else:
        raise SingularOverlapError
    inverse = inverse.symmetrized()
    # The inverse's large end is easier to find than S's small one.
    largest = spectrum_ends(low * inverse, 1e-2)[1] / low
    return inverse, high / 1.05 * largest
