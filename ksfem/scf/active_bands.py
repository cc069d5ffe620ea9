"""The active states of a run with k-points, whose changes keep the period of the cell.

The density of a change is averaged only over the operations that leave every atom in its place, so
equivalent atoms may come to differ. If the k-points were reduced with more operations, their
weights stand for points that would respond otherwise, and the result is an estimate. For a
magnetization it errs towards an instability, since the true response is a mean of rotated copies.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from ksfem.basis.symmetrise import Symmetriser
from ksfem.crystal.symmetry import Symmetry
from ksfem.eigensolvers.bloch import BlochSolver
from ksfem.eigensolvers.eigenvalues import Fermi
from ksfem.operators.density_matrix import BlochPart
from ksfem.operators.kpoint_set import KPointHamiltonians
from ksfem.operators.separable import Functions
from ksfem.scf.active import MOST_ACTIVE
from ksfem.util.arrays import Complexes, Floats

WINDOW = 0.3  # Ha: a band that stays further from the Fermi level is not active at first


def site_symmetry(symmetry: Symmetry | None) -> Symmetry | None:
    """The subgroup that leaves every atom in its place: the same object, if that is all of it."""
    if symmetry is None:
        return None
    sliding, turning = ([places for _, places in factor] for factor in symmetry.factors())
    stays = np.array([(s[t] == np.arange(len(t))).all() for s in sliding for t in turning])
    if stays.all():
        return symmetry
    slides, turns = np.divmod(np.flatnonzero(stays), len(symmetry))
    moves = symmetry.translations[turns] + symmetry.slides[slides]
    return replace(
        symmetry, rotations=symmetry.rotations[turns], translations=moves, slides=np.zeros((1, 3))
    )


@dataclass(frozen=True, eq=False)
class ActiveBands:
    """`SpinStates` at k-points. Every rank has the matrices of all points."""

    solver: BlochSolver
    part: BlochPart
    chosen: slice  # of the part's bands
    bands: Floats
    symmetry: Symmetry | None
    symmetriser: Symmetriser | None
    _known: dict[Functions, Complexes] = field(default_factory=dict, init=False)

    is_complex = True

    @staticmethod
    def of(solvers: list[BlochSolver], fermis: list[Fermi]) -> list[ActiveBands]:
        """For each spin, the solver's bands nearest to the Fermi level."""
        kpoint_set, spins = solvers[0].kpoint_set, []
        symmetry, grid = site_symmetry(kpoint_set.symmetry), kpoint_set.space.grid
        mean = Symmetriser(grid, symmetry) if grid and symmetry and len(symmetry) > 1 else None
        for solver, fermi in zip(solvers, fermis, strict=False):
            bands = solver.bands() - fermi.level
            apart = np.maximum(bands.min(axis=0), -bands.max(axis=0))
            near = np.argsort(apart)[: np.clip((apart < WINDOW).sum(), 2, MOST_ACTIVE)]
            chosen, part = slice(near.min(), near.max() + 1), solver.density_matrix(fermi)
            spins.append(ActiveBands(solver, part, chosen, bands[:, chosen], symmetry, mean))
        return spins

    def widened(
        self, potential: Floats, hamiltonian: KPointHamiltonians, fermi: Fermi
    ) -> ActiveBands:
        """These bands, enlarged by the solver's further empty states and by Vψ."""
        bands, part = self.solver.widened(hamiltonian, potential, fermi)
        chosen = slice(self.chosen.start, self.chosen.stop + MOST_ACTIVE // 2)
        return replace(self, part=part, chosen=chosen, bands=bands[:, chosen] - fermi.level)

    @property
    def weights(self) -> Floats:
        """The weights of all k-points."""
        return self.part.kpoint_set.kpoints.weights

    def density(self, matrices: Complexes) -> Floats:
        """The density of these matrices, averaged over the site symmetry."""
        kpoint_set = self.part.kpoint_set
        values = (
            self.part.diagonal(list(self._weighted(matrices)), self.chosen) / kpoint_set.space.mass
        )
        whole, space = kpoint_set.pools.total(values), kpoint_set.whole_space
        plain = kpoint_set.pools.own(whole)
        if self.symmetriser is None:
            return plain
        mean = kpoint_set.pools.own(self.symmetriser(whole))
        lost, size = space.integrate(plain - mean), np.abs(mean)
        return mean + lost / (space.integrate(size) or 1.0) * size

    def onsite(self, matrices: Complexes, functions: Functions) -> Floats:
        """The on-site matrices, averaged over the site symmetry."""
        blocks, overlaps = functions.blocks, self._overlaps(functions)
        left, right = (overlaps @ self._weighted(matrices))[:, blocks.rows], overlaps.conj()
        entries = np.einsum("ken,ken->e", left, right[:, blocks.columns]).real
        return functions.symmetrised(self.part.kpoint_set.summed(entries)[None], self.symmetry)[0]

    def local(self, potential: Floats) -> Complexes:
        """⟨ψ_i|V|ψ_j⟩."""
        spread = self.part.kpoint_set.pools.spread(potential)
        return self._gathered(self.part.matrices(spread, self.chosen))

    def separable(self, functions: Functions, coupling: Floats) -> Complexes:
        """⟨ψ|f⟩ D ⟨f|ψ⟩."""
        points = self._overlaps(functions)
        return self._gathered(p.conj().T @ functions.blocks.times(coupling, p) for p in points)

    def _weighted(self, matrices: Complexes) -> Complexes:
        return (self.weights[:, None, None] * matrices)[self.part.kpoint_set.mine]

    def _gathered(self, own: Iterable[Complexes]) -> Complexes:
        matrices = np.zeros((*self.bands.shape, self.bands.shape[1]), dtype=complex)
        matrices[self.part.kpoint_set.mine] = list(own)
        return self.part.kpoint_set.summed(matrices)

    def _overlaps(self, functions: Functions) -> Complexes:
        """(n_own_points, count, n): ⟨f|ψ⟩."""
        if functions not in self._known:
            points = range(len(self.part.kpoint_set.mine))
            found = [self.part.overlaps(functions, index)[:, self.chosen] for index in points]
            self._known[functions] = np.array(found)
        return self._known[functions]
