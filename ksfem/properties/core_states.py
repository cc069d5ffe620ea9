"""The core states of all-electron atoms in augmentation spheres, which no eigensolver holds."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from ksfem.atoms.harmonics import at_points, solid_harmonics
from ksfem.atoms.paw_dataset import shape_function
from ksfem.operators.centred import Centred
from ksfem.operators.fields import Densities
from ksfem.scf.system import SEE_CHARGE, System
from ksfem.terms.paw import PAW
from ksfem.terms.taper import tapered
from ksfem.util.arrays import Floats

POISSON_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class CoreState:
    """One orbital of one spin."""

    energy: float
    atom: int
    angular: int
    m: int  # from 0
    radial: Floats  # the free atom's

    def values(self, system: System) -> Floats:
        """(size,): at the nodes, which need not resolve it."""
        model, space = system.model, system.space
        x = np.column_stack([space.coordinate(axis) for axis in range(3)])
        x -= model.positions[self.atom]
        r = model.pseudos[model.symbols[self.atom]].r
        distances = np.clip(np.linalg.norm(x, axis=1), r[0], r[-1])
        harmonic = solid_harmonics(self.angular)[self.angular**2 + self.m]
        return CubicSpline(r, self.radial)(distances) * at_points(harmonic, x / distances[:, None])


def core_states(system: System, densities: Densities) -> list[list[CoreState]]:
    """For each spin, in ascending order. Collective."""
    spins: list[list[CoreState]] = [[] for _ in densities.rho]
    if not system.model.core_electrons:
        return spins
    assert system.paw
    assert system.compensation
    terms = (term for name, term in system.terms.items() if name in SEE_CHARGE)
    field = np.sum([term.evaluate(densities, POISSON_TOLERANCE)[1].local for term in terms], axis=0)
    means = system.compensation.means(field)
    for species, solver in system.paw.cores():
        matrices = densities.onsite[PAW][:, species.entries]
        levels = solver.eigenvalues(matrices, means[species.entries[:, 0]])
        shells = [(c, radial) for c in solver.channels for radial in c.functions[: c.count]]
        for (spin, atom, shell), energy in np.ndenumerate(levels):
            channel, radial = shells[shell]
            where = float(energy), int(species.atoms[atom]), channel.angular
            spins[spin] += [CoreState(*where, m, radial) for m in range(channel.degeneracy)]
    return [sorted(spin, key=lambda state: state.energy) for spin in spins]


def smooth_cores(system: System) -> Floats:
    """(size,): their electrons in the shape of the compensation charge. Collective."""
    return (
        system.integrator.nodal(list(_shapes(system)))
        if system.model.core_electrons
        else np.zeros(1)
    )


def _shapes(system: System) -> Iterator[Centred]:
    for pseudo, atoms in system.model.species():
        if pseudo.paw and pseudo.core_electrons:
            shape = shape_function(pseudo.r, 0, pseudo.paw.radius) / (4 * np.pi)
            radial = tapered(
                pseudo.r, pseudo.core_electrons * shape, pseudo.paw.radius + 0.05, 0.05
            )
            yield Centred(radial, system.model.positions[atoms], atoms)
