"""How far the free energy of the support functions lies above that of the whole mesh.

To second order that is Σ f rᵀ (H - ε)⁻¹ r over the states, with the residuals r = (H - ε) ψ. It
counts both what the supports cut off and what the descent has left. Sixteen random sums of states
stand for all of them, each from one range of energies; a large system averages the noise away.
"""

import numpy as np

from ksfem.eigensolvers.eigenvalues import Fermi
from ksfem.eigensolvers.filter import Stiffness, corrections
from ksfem.eigensolvers.local.spectrum import Eigenpairs
from ksfem.linalg.matrix import WIDTH, Matrix
from ksfem.linalg.orbitals import Orbitals
from ksfem.linalg.products import combine
from ksfem.operators.hamiltonian import Hamiltonian

REACH = 0.15  # Ha above the Fermi level: lower states lie within the span, and so not in r
STRENGTH = 1.0
# The middles of the ranges, as shares of the band below the Fermi level, and the sums that each
# gets. Most of the error lies in the top states.
DEPTHS, PROBES = np.array([1.0, 0.5, 0.15, 0.0]), np.array([2, 3, 5, 6])


def estimate(
    hamiltonian: Hamiltonian,
    stiffness: Stiffness,
    orbitals: Orbitals,
    spectrum: Eigenpairs,
    fermi: Fermi,
) -> float:
    """The error in Ha, for one electron in each state. Collective."""
    space, energies = orbitals.space, spectrum.energies
    occupations = fermi(energies)
    if occupations.sum() < 1e-6:
        return 0.0
    # The ranges overlap, and the noise is drawn for the functions, not for the states. So the
    # result does not depend on how degenerate vectors happen to be mixed.
    top = min(fermi.level, float(energies[occupations > 1e-6].max()))
    knots = top - max(top - energies[0], 1e-3) * DEPTHS
    hats = np.array([np.interp(energies, knots, row) for row in np.eye(len(knots))]).T
    shifts, shares = np.repeat(knots, PROBES), np.repeat(hats / PROBES, PROBES, axis=1)
    pencil, vectors = spectrum.pencil, spectrum.vectors
    noise = np.random.default_rng(0).choice([-1.0, 1.0], (pencil.size, WIDTH)).astype(float)
    amounts = np.sqrt(occupations[:, None] * shares) * pencil.amounts(vectors, noise)
    # With few states in a range, chance would decide its weight.
    wanted = occupations @ shares
    amounts *= np.sqrt(wanted / np.maximum((amounts**2).sum(axis=0), 1e-300))
    plain, weighted = (
        Matrix.from_dense(space.comm, pencil.combined(vectors, part))
        for part in (amounts, energies[:, None] * amounts)
    )
    probes = combine(orbitals, plain, None)
    rotated = hamiltonian.combination(orbitals, weighted)(None)
    window = stiffness.window(shifts, top + REACH, 2 * REACH, STRENGTH)
    total = 0.0
    for patch, residual, change, factors in corrections(
        hamiltonian, stiffness, probes, window, rotated
    ):
        own = slice(1, patch.n_own)
        mass = 1.0 if stiffness.weights is None else stiffness.weights[patch.dofs()[own], None]
        total += float(factors[0] @ (mass * residual[own] * change[own]).sum(axis=0))
    return float(space.comm.allreduce(total))
