"""The core states of all-electron atoms in augmentation spheres, which no eigensolver holds."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

from ksfem.atoms.harmonics import at_points, solid_harmonics
from ksfem.atoms.paw_dataset import shape_function
from ksfem.atoms.shells import Orbital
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

    atom: int
    shell: Orbital  # with its eigenvalue, and the free atom's radial function
    harmonic: int  # l² + l + m

    def values(self, system: System) -> Floats:
        """(size,): at the nodes, which need not resolve it."""
        model, space = system.model, system.space
        x = np.column_stack([space.coordinate(axis) for axis in range(3)])
        x -= model.positions[self.atom]
        r = model.pseudos[model.symbols[self.atom]].r
        distances = np.clip(np.linalg.norm(x, axis=1), r[0], r[-1])
        harmonic = solid_harmonics(self.shell.angular)[self.harmonic]
        return CubicSpline(r, self.shell.values)(distances) * at_points(
            harmonic, x / distances[:, None]
        )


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
        for (spin, atom, number), energy in np.ndenumerate(levels):
            shell = replace(solver.shells[number], energy=float(energy))
            harmonics = range(shell.angular**2, (shell.angular + 1) ** 2)
            spins[spin] += [CoreState(int(species.atoms[atom]), shell, each) for each in harmonics]
    return [sorted(spin, key=lambda state: state.shell.energy) for spin in spins]


def smooth_cores(system: System) -> Floats:
    """(size,): their electrons in the shape of the compensation charge. Collective."""
    if not system.model.core_electrons:
        return np.zeros(system.space.size)
    values = system.integrator.nodal(list(_shapes(system)))
    return values * system.model.core_electrons / system.space.integrate(values)


def _shapes(system: System) -> Iterator[Centred]:
    for pseudo, atoms in system.model.species():
        if pseudo.paw and pseudo.core_electrons:
            shape = shape_function(pseudo.r, 0, pseudo.paw.radius) / (4 * np.pi)
            radial = tapered(
                pseudo.r, pseudo.core_electrons * shape, pseudo.paw.radius + 0.05, 0.05
            )
            yield Centred(radial, system.model.positions[atoms], atoms)
