"""The derivative of the free energy by a strain ε of the cell, the atoms and the mesh.

The orbitals' Löwdin coefficients are held, which keeps them orthonormal, and so is the charge of
each node. The number of elements stays as it is.
"""

import numpy as np

from ksfem.operators.density_matrix import DensityMatrix
from ksfem.scf import observables
from ksfem.scf.guess import SpectralSlice, spherical_densities
from ksfem.scf.loop import Iteration
from ksfem.scf.start import State
from ksfem.scf.system import System
from ksfem.util.arrays import Floats


def virial(system: System, state: State, last: Iteration, forces: Floats) -> Floats:
    """(3, 3) ∂F/∂ε in Ha. In a non-periodic direction a strain only moves atoms. Collective."""
    model, integrator, matrix = system.model, system.integrator, state.density_matrix(last.fermis)
    assert model.cell is not None
    total = system.nonlocal_term.virial(matrix)
    if last.potential.tau is None:
        total += system.kinetic.virial(matrix)
    else:
        for parts, potential in zip(matrix.spins, last.potential.tau, strict=True):
            own = DensityMatrix([parts]), system.basis.spread(potential)
            total += system.kinetic.virial(*own) / model.n_spins
    for term in system.terms.values():
        total += term.virial(last.densities, matrix)
    if system.paw:
        weighted = state.energy_density_matrix(last.fermis, matrix)
        total += system.paw.projector_virial(last.potential, matrix, weighted)
    # As for the forces, the input density follows the free atoms.
    change = observables.unconverged_potential(system, last)
    atoms = spherical_densities(model, SpectralSlice(-np.inf, np.inf))
    total += integrator.strains(atoms, change)
    total += np.eye(3) * system.space.integrate(change * integrator.nodal(atoms))
    non_periodic = ~model.cell.periodic
    moved = -forces.T @ (model.positions - model.positions.mean(axis=0))
    total[:, non_periodic], total[non_periodic] = moved[:, non_periodic], moved.T[non_periodic]
    total = (total + total.T) / 2
    symmetry = model.kpoints and model.kpoints.symmetry
    return symmetry.mean_tensor(total) if symmetry else total
