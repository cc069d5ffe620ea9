"""PAW's compensation charge, and the terms that see it beside the smooth density.

    n̂ = Σ_I Σ_L Q^I_L g_L(x - R_I),    Q^I_L = Σ_ij Δ_Lij ρ^I_ij

Each g_L is integrated against the basis, as a core density is. The free atoms' share of n̂ is in
the ions already, so the electrostatic terms add only the change from it.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse

from ksfem.atoms.harmonics import Y00
from ksfem.atoms.paw_dataset import shape_function
from ksfem.basis.exchange import summed
from ksfem.model import Model
from ksfem.operators.centred import Centred, Integrator, Radial, shell
from ksfem.operators.density_matrix import DensityMatrix
from ksfem.operators.fields import Densities, Potential
from ksfem.terms import OfDensity
from ksfem.terms.paw import PAW, Paw, one_centre
from ksfem.util.arrays import Floats


class CompensationCharge:
    """The linear map from the atoms' density matrices to n̂, and its adjoint. Collective."""

    def __init__(self, model: Model, integrator: Integrator, paw: Paw) -> None:
        self._integrator, self._n_atoms = integrator, len(model.symbols)
        self._functions: list[Centred] = []
        self._owners, self.reference = np.zeros(0, dtype=int), np.zeros(0)  # the free atoms' Q_L
        blocks, self._monopoles = [], np.zeros(len(paw.overlap), dtype=int)
        for each in paw.species:
            by_entry = scipy.sparse.coo_array(
                one_centre(each.pseudo, model.functional).multipoles.T
            )
            count, centres = by_entry.shape[0], model.positions[each.atoms]
            firsts = len(self._owners) + count * np.arange(len(each.atoms))
            for angular in range(round(count**0.5)):
                shape = partial(shape_function, angular=angular, radius=each.dataset.radius)
                radial = Radial(shape, each.dataset.radius)
                self._functions += shell(radial, angular, centres, firsts + angular**2)
            self._monopoles[each.entries] = firsts[:, None]
            self._owners = np.r_[self._owners, np.repeat(each.atoms, count)]
            monopole = Y00 * each.dataset.charge * (np.arange(count) == 0)
            self.reference = np.r_[self.reference, np.tile(monopole, len(each.atoms))]
            blocks.append(scipy.sparse.kron(scipy.sparse.eye_array(len(each.atoms)), by_entry))
        entries = np.concatenate([each.entries.ravel() for each in paw.species])
        self._multipoles = scipy.sparse.block_diag(blocks, format="csr")[:, np.argsort(entries)]
        self._loads = integrator.matrix(self._functions, len(self._owners))

    def multipoles(self, matrices: Floats) -> Floats:
        """The Q_L of all atoms, from (n_entries,) density matrices."""
        return np.asarray(self._multipoles @ matrices)

    def values(self, multipoles: Floats) -> Floats:
        """(size,): the density of these Q_L."""
        space = self._integrator.space
        return space.reduce(multipoles @ self._loads) / space.mass

    def means(self, potential: Floats) -> Floats:
        """(n_entries,): a potential's mean over the shape function of each entry's atom."""
        return Y00 * self._integrals(potential)[self._monopoles]

    def _integrals(self, potential: Floats) -> Floats:
        space = self._integrator.space
        return summed(space.comm, self._loads @ space.with_ghosts(potential))

    def coupling(self, potential: Floats) -> Floats:
        """(n_entries,): the D of a local potential that acts on n̂."""
        return np.asarray(self._integrals(potential) @ self._multipoles)

    def forces(self, multipoles: Floats, potential: Floats) -> Floats:
        """(n_atoms, 3): of this potential on these Q_L, which move with their atoms."""
        return -self._integrator.gradients(self._weighted(multipoles), potential, self._n_atoms)

    def stored_forces(self, multipoles: Floats, potential: Floats) -> Floats:
        """The same from stored integrals, which pays for many potentials."""
        space = self._integrator.space
        extended = space.with_ghosts(potential)
        slopes = summed(space.comm, np.array([loads @ extended for loads in self._slopes]))
        parts = (np.bincount(self._owners, multipoles * own, self._n_atoms) for own in slopes)
        return -np.column_stack(list(parts))

    @cached_property
    def _slopes(self) -> list[scipy.sparse.csr_array]:
        moved = ([t for f in self._functions for t in f.differentiated(axis)] for axis in range(3))
        return [self._integrator.matrix(terms, len(self._owners)) for terms in moved]

    def virial(self, multipoles: Floats, potential: Floats) -> Floats:
        """(3, 3): n̂ keeps its shape, where a term's own virial lets the density thin out."""
        volume = self._integrator.space.integrate(potential * self.values(multipoles))
        return self._integrator.strains(self._weighted(multipoles), potential) + volume * np.eye(3)

    def _weighted(self, multipoles: Floats) -> list[Centred]:
        return [
            replace(each, labels=self._owners[each.labels], weights=multipoles[each.labels])
            for each in self._functions
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class OfCharge(OfDensity):
    """A term that sees n̂ too, less the multipoles that its ions hold."""

    compensation: CompensationCharge
    in_ions: Floats | float

    def evaluate(self, densities: Densities, tolerance: float = 0.0) -> tuple[float, Potential]:
        """The energy, the local potential, and its D."""
        energy, potential = super().evaluate(self._charge(densities)[0], tolerance)
        local = potential.local
        return energy, Potential(local, {PAW: self.compensation.coupling(local)[None]})

    def forces(self, densities: Densities, matrix: DensityMatrix) -> Floats:
        """(n_atoms, 3)."""
        charge, multipoles = self._charge(densities)
        own = self.compensation.forces(multipoles, super().evaluate(charge)[1].local)
        return super().forces(charge, matrix) + own

    def virial(self, densities: Densities, matrix: DensityMatrix) -> Floats:
        """(3, 3)."""
        charge, multipoles = self._charge(densities)
        own = self.compensation.virial(multipoles, super().evaluate(charge)[1].local)
        return super().virial(charge, matrix) + own

    def _charge(self, densities: Densities) -> tuple[Densities, Floats]:
        """The density of both spins; and the Q_L in it."""
        multipoles = self.compensation.multipoles(densities.onsite[PAW].sum(axis=0)) - self.in_ions
        total = densities.rho.sum(axis=0) + self.compensation.values(multipoles)
        return Densities(total[None]), multipoles
