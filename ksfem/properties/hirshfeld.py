"""Hirshfeld partitioning: each atom takes the share of the density that its free atom has.

    N_I = ∫ ρ ρ_I / Σ_J ρ_J,    ρ_I the neutral, spherical atom of the run's own pseudopotential

Every ρ_I has a finite range, so the cost is linear. The shares add up to one at every node.
"""

import numpy as np
from scipy.spatial import KDTree

from ksfem.atoms.paw_dataset import shape_function
from ksfem.basis.exchange import summed
from ksfem.model import Model
from ksfem.operators.centred import Centred, Integrator
from ksfem.scf.loop import Iteration
from ksfem.scf.system import System
from ksfem.terms.taper import extent, tapered
from ksfem.util.arrays import Floats, Integers

FREE_TAIL = 1e-9  # e/bohr³, where a free atom ends: 10 bohr out for hydrogen
NO_ATOM = 1e-13  # e/bohr³; below it the shares are rounding, and the nearest atom takes all


def charges_and_moments(system: System, last: Iteration) -> tuple[Floats, Floats | None]:
    """Each atom's charge in e, and with spin its moment in Bohr magnetons. Collective.

    The density is the one that the dipole is taken from, and for the same reason.
    """
    density = system.charge(last.predicted)
    electrons = populations(system.model, system.integrator, density)
    moments = electrons[0] - electrons[1] if system.model.spin else None
    return system.model.valences - electrons.sum(axis=0), moments


def populations(model: Model, integrator: Integrator, density: Floats) -> Floats:
    """(n_spins, n_atoms) electrons, of a density (n_spins, size). Collective."""
    space, count = integrator.space, len(model.symbols)
    atoms = _free_atoms(model)
    total = integrator.nodal(atoms)
    far = total < NO_ATOM
    ratios = np.where(far, 0.0, density / np.maximum(total, NO_ATOM))
    shared = [integrator.integrals(atoms, ratio, count) for ratio in ratios]
    points = np.column_stack([space.coordinate(axis)[far] for axis in range(3)])
    sites = model.positions
    which: Integers = np.arange(count)
    if model.cell is not None:
        sites, which, _ = model.cell.images(sites, float(model.cell.lengths.max()))
    nearest = which[KDTree(sites).query(points)[1]]
    rest = [np.bincount(nearest, spin[far] * space.mass[far], count) for spin in density]
    return np.array(shared) + summed(space.comm, np.array(rest, dtype=float))


def _free_atoms(model: Model) -> list[Centred]:
    functions = []
    for pseudo, atoms in model.species():
        density = np.sum([o.occupation * o.values**2 for o in pseudo.orbitals], 0) / (4 * np.pi)
        if pseudo.paw:
            shape = shape_function(pseudo.r, 0, pseudo.paw.radius)
            density += pseudo.paw.charge * shape / (4 * np.pi)
        radial = tapered(pseudo.r, density, extent(pseudo.r, density, FREE_TAIL))
        functions.append(Centred(radial, model.positions[atoms], atoms, sampled=True))
    return functions
