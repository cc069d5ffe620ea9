"""The projector augmented-wave method: the one-centre energy of each atom.

    E = Σ_I E_I[ρ^I] + Σ_{I<J} U_IJ(R_IJ),    ρ^I_ij = ⟨p_i|γ|p_j⟩,    B = 1 + Σ |p_i⟩ Q_ij ⟨p_j|

`atoms.paw.one_centre` has E_I, and `atoms.paw.overlap` has U, which corrects for ions that
overlap. `terms.paw_shape` adds a small part. A frozen-core dataset's free atom has the energy
zero, and an all-electron one its true energy.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np

from ksfem.atoms.paw.one_centre import OneCentre
from ksfem.atoms.paw.overlap import pair_potential
from ksfem.atoms.paw.relaxed_core import CoreSolver
from ksfem.atoms.xc import Functional
from ksfem.basis.bisection import compact_order
from ksfem.basis.exchange import summed
from ksfem.crystal.cell import pairs
from ksfem.crystal.torus import gathered
from ksfem.linalg.blocks import BlockDiagonal
from ksfem.model import Model
from ksfem.operators.centred import Centred, Integrator, shell
from ksfem.operators.density_matrix import DensityMatrix
from ksfem.operators.fields import Densities, Potential
from ksfem.operators.separable import Local, Shells
from ksfem.terms import OnSite
from ksfem.terms.paw_shape import ShapeCorrection, Species
from ksfem.terms.taper import extent, tapered
from ksfem.util.arrays import Floats, Integers

PAW = "paw"  # the term's name, and so that of its density matrices

one_centre = lru_cache(maxsize=32)(OneCentre)


class Paw:
    """The atoms' initial `moments` are shared among their shells above `core_below`."""

    def __init__(
        self, model: Model, integrator: Integrator, moments: Floats, core_below: float
    ) -> None:
        self._model, self._comm = model, integrator.space.comm
        datasets = {symbol: p.paw for symbol, p in model.pseudos.items() if p.paw}
        order = compact_order(gathered(model.positions, model.cell), 4)
        order = order[np.isin(np.array(model.symbols)[order], list(datasets))]
        own = [datasets[model.symbols[atom]] for atom in order]
        blocks = BlockDiagonal(np.array([len(each.radials) for each in own]))
        block_of = np.zeros(len(model.symbols), dtype=int)
        block_of[order] = np.arange(len(order))
        self._atoms = order[blocks.block_of[blocks.rows]]  # of each entry
        self.species = [
            Species(p, p.paw, atoms, blocks.entries_of(block_of[atoms]).reshape(len(atoms), -1))
            for p, atoms in model.species()
            if p.paw
        ]
        overlap, initial = np.zeros(len(blocks.rows)), np.zeros((model.n_spins, len(blocks.rows)))
        parts: list[Centred] = []
        for each in self.species:
            overlap[each.entries] = each.dataset.spherical(each.dataset.overlap).ravel()
            initial[:, each.entries] = _free_atoms(each, model.spin, moments, core_below)
            parts += _projectors(each, model.positions, blocks.firsts[block_of[each.atoms]])
        self.projectors = Local(integrator, parts, blocks)
        self.projectors.in_pencil, self.projectors.centres = True, order[blocks.block_of]
        angulars = [each.angulars for each in own]
        atoms = np.repeat(order, [len(each) for each in angulars])
        self.projectors.shells = Shells(atoms, np.concatenate(angulars))
        self.onsite = OnSite(self.projectors, initial, overlap)
        self.overlap = overlap
        self._shape = ShapeCorrection(model, integrator, self.species, self._atoms, overlap)
        self._constant, self._pair_forces, self._pair_virial = _ion_overlaps(model, self.species)
        for each in self.species:
            core = each.dataset.core
            self._constant += len(each.atoms) * ((core.energy if core else 0) - each.dataset.energy)

    def evaluate(self, densities: Densities, tolerance: float = 0.0) -> tuple[float, Potential]:
        """The energy, and the part of D that arises within the spheres."""
        matrices = densities.onsite[PAW]
        energy, coupling = 0.0, np.zeros_like(matrices)
        for terms, entries in self._shares(self._model.functional):
            part, coupling[:, entries] = terms.evaluate(matrices[:, entries])
            energy += part
        correction, local, more = self._shape.evaluate(*_totals(densities))
        potential = Potential(local, {PAW: summed(self._comm, coupling) + more})
        return self._comm.allreduce(energy) + correction + self._constant, potential

    def exchange_correlation(self, matrices: Floats, functional: Functional) -> float:
        """The one-centre E_xc of (n_spins, n_entries) density matrices, with any functional."""
        shares = self._shares(functional)
        energies = (terms.exchange_correlation(matrices[:, own])[0] for terms, own in shares)
        return float(self._comm.allreduce(sum(energies)))

    def cores(self) -> Iterator[tuple[Species, CoreSolver]]:
        """The species whose cores are not frozen."""
        for each in self.species:
            if solver := one_centre(each.pseudo, self._model.functional).core:
                yield each, solver

    def all_electron_parts(self, matrices: Floats) -> dict[str, float]:
        """The kinetic and the exchange-correlation energy in all-electron atoms' spheres."""
        kinetic = xc = 0.0
        for each in self.species:
            if (core := each.dataset.core) is not None:
                own, terms = (
                    matrices[:, each.entries],
                    one_centre(each.pseudo, self._model.functional),
                )
                kinetic += np.sum(own @ each.dataset.spherical(each.dataset.kinetic).ravel())
                kinetic += len(each.atoms) * core.kinetic
                xc += terms.exchange_correlation(own)[0]
                if terms.core:
                    relaxed = terms.core.relaxed(own)
                    kinetic, xc = kinetic + relaxed.kinetic, xc + relaxed.xc
        return {"kinetic": float(kinetic), "xc": float(xc)}

    def _shares(self, functional: Functional) -> Iterator[tuple[OneCentre, Integers]]:
        """This rank's atoms of each species."""
        for turn, each in enumerate(self.species):
            first = (self._comm.rank + turn) % self._comm.size
            yield one_centre(each.pseudo, functional), each.entries[first :: self._comm.size]

    def forces(self, densities: Densities, matrix: DensityMatrix) -> Floats:
        """(n_atoms, 3): with the density matrices held. Those act through `projector_forces`."""
        return self._pair_forces + self._shape.forces(*_totals(densities))

    def virial(self, densities: Densities, matrix: DensityMatrix) -> Floats:
        """(3, 3): likewise."""
        return self._pair_virial + self._shape.virial(*_totals(densities))

    def projector_forces(
        self, potential: Potential, matrix: DensityMatrix, weighted: DensityMatrix
    ) -> Floats:
        """(n_atoms, 3): -2 tr (D ⟨∇p|γ|p⟩ - Q ⟨∇p|γH|p⟩), where `weighted` is γH.

        D is that of all terms. The second part keeps the orbitals B-orthonormal.
        """
        moved = (self.projectors.differentiated(axis) for axis in range(3))
        slopes = (self._by_entry(each, potential, matrix, weighted) for each in moved)
        count = len(self._model.symbols)
        return -2.0 * np.column_stack([np.bincount(self._atoms, each, count) for each in slopes])

    def projector_virial(
        self, potential: Potential, matrix: DensityMatrix, weighted: DensityMatrix
    ) -> Floats:
        """(3, 3): the same for a strain. A Löwdin coefficient also grows as √volume."""
        cell, given = self._model.cell, (potential, matrix, weighted)
        total = np.eye(3) * self._by_entry(self.projectors, *given).sum()
        for a, b in combinations_with_replacement(cell.axes if cell else (), 2):
            total[a, b] += 2 * self._by_entry(self.projectors.strained(a, b), *given).sum()
            total[b, a] = total[a, b]
        return total

    def _by_entry(
        self, left: Local, potential: Potential, matrix: DensityMatrix, weighted: DensityMatrix
    ) -> Floats:
        parts = potential.onsite[PAW] * matrix.project(self.projectors, left)
        return (parts - self.overlap * weighted.project(self.projectors, left)).sum(axis=0)


def _totals(densities: Densities) -> tuple[Floats, Floats]:
    return densities.rho.sum(axis=0), densities.onsite[PAW].sum(axis=0)


def _projectors(species: Species, positions: Floats, labels: Integers) -> Iterator[Centred]:
    r, dataset = species.pseudo.r, species.dataset
    end = extent(r, np.abs(dataset.projectors).max(axis=0), 0.0)
    for angular, values in zip(dataset.angulars.tolist(), dataset.projectors, strict=True):
        radial = tapered(r, values / r**angular, end + 0.05, 0.05)
        yield from shell(radial, angular, positions[species.atoms], labels)
        labels = labels + 2 * angular + 1


def _free_atoms(species: Species, spin: bool, moments: Floats, core_below: float) -> Floats:
    """(n_spins, n_atoms, n_i²): the density matrices that go with `guess.atomic_density`."""
    pseudo, dataset = species.pseudo, species.dataset
    valence = [orbital for orbital in pseudo.orbitals if orbital.energy >= core_below]
    total, outer = (
        dataset.spherical(
            dataset.occupancies(pseudo.r, shells) / (2 * dataset.angulars + 1)
        ).ravel()
        for shells in (pseudo.orbitals, valence)
    )
    if not spin:
        return total[None, None]
    shares = moments[species.atoms] / max(sum(orbital.occupation for orbital in valence), 1e-9)
    difference = np.clip(shares, -1, 1)[:, None] * outer
    return np.array([total + difference, total - difference]) / 2


def _ion_overlaps(model: Model, species: list[Species]) -> tuple[float, Floats, Floats]:
    """Σ U, its forces and its virial."""
    kinds = np.full(len(model.symbols), -1)
    for number, each in enumerate(species):
        kinds[each.atoms] = number
    numbers = combinations_with_replacement(range(len(species)), 2)
    potentials = {(a, b): pair_potential(species[a].pseudo, species[b].pseudo) for a, b in numbers}
    reach = max(potential.x[-1] for potential in potentials.values())
    first, second, apart = pairs(model.positions, reach, model.cell)
    r, ends = np.linalg.norm(apart, axis=1), np.sort([kinds[first], kinds[second]], axis=0)
    energy, pushes = 0.0, np.zeros_like(apart)
    for (a, b), potential in potentials.items():
        own = (ends[0] == a) & (ends[1] == b) & (r < potential.x[-1])
        energy += float(potential(r[own]).sum())
        pushes[own] = -(potential(r[own], 1) / r[own])[:, None] * apart[own]
    forces = np.zeros_like(model.positions)
    np.add.at(forces, first, pushes)
    np.add.at(forces, second, -pushes)
    return energy, forces, -pushes.T @ apart
