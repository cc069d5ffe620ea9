"""The Kleinman-Bylander projectors.

E = Σ_p strength_p ⟨β_p|γ|β_p⟩
"""

from itertools import combinations_with_replacement

import numpy as np

from ksfem.atoms.pseudopotential import Projector
from ksfem.basis.bisection import compact_order
from ksfem.crystal.torus import gathered
from ksfem.linalg.blocks import BlockDiagonal
from ksfem.model import Model
from ksfem.operators.centred import Centred, Integrator, Radial, shell
from ksfem.operators.density_matrix import DensityMatrix
from ksfem.operators.separable import Functions, Local, Separable
from ksfem.terms.rounding import rounded
from ksfem.terms.taper import extent, tapered
from ksfem.util.arrays import Floats

NEGLIGIBLE_TAIL = 1e-6  # of a projector's largest value; a Gaussian's tail is then 0.1 meV an atom


class NonlocalPotential:
    """Projectors are numbered atom by atom, with neighbouring atoms together."""

    def __init__(self, model: Model, integrator: Integrator) -> None:
        self._cell, self._n_atoms = model.cell, len(model.symbols)
        order = compact_order(gathered(model.positions, model.cell), 4)
        strengths = {
            symbol: [p.strength for p in pseudo.projectors for _ in range(2 * p.angular + 1)]
            for symbol, pseudo in model.pseudos.items()
        }
        counts = [len(strengths[model.symbols[atom]]) for atom in order]
        self._atoms = np.repeat(order, counts)
        self._strengths = np.array([s for atom in order for s in strengths[model.symbols[atom]]])
        firsts = np.empty(len(order), dtype=int)
        firsts[order] = np.cumsum(counts) - counts
        functions: list[Centred] = []
        for pseudo, atoms in model.species():
            labels = firsts[atoms]
            for projector in rounded(pseudo).projectors:
                radial = _radial(pseudo.r, projector)
                functions += shell(radial, projector.angular, model.positions[atoms], labels)
                labels = labels + 2 * projector.angular + 1
        self._betas = Local(integrator, functions, BlockDiagonal.diagonal(len(self._strengths)))
        self._betas.centres = self._atoms
        self.separable = [Separable[Functions](self._betas, self._strengths)] if functions else []

    def energy(self, matrix: DensityMatrix) -> float:
        """Σ strength ⟨β|γ|β⟩."""
        return float(self._by_projector(matrix, self._betas).sum())

    def forces(self, matrix: DensityMatrix) -> Floats:
        """(n_atoms, 3): the projectors move with their atoms."""
        slopes = (self._by_projector(matrix, self._betas.differentiated(a)) for a in range(3))
        return -2.0 * np.column_stack([np.bincount(self._atoms, s, self._n_atoms) for s in slopes])

    def virial(self, matrix: DensityMatrix) -> Floats:
        """(3, 3), in the periodic directions. A Löwdin coefficient also grows as √volume."""
        total = np.zeros((3, 3))
        for a, b in combinations_with_replacement(self._cell.axes if self._cell else (), 2):
            strained = self._betas.strained(a, b)
            total[a, b] = total[b, a] = 2 * self._by_projector(matrix, strained).sum()
        return total + np.eye(3) * self.energy(matrix)

    def _by_projector(self, matrix: DensityMatrix, left: Local) -> Floats:
        """strength_p ⟨left_p|γ|β_p⟩."""
        if not self.separable:
            return np.zeros(0)
        return self._strengths * matrix.project(self._betas, left).sum(axis=0)


def _radial(r: Floats, projector: Projector) -> Radial:
    end = extent(r, projector.values, NEGLIGIBLE_TAIL * np.abs(projector.values).max())
    return tapered(r, projector.values / r**projector.angular, end + 0.05, 0.05)
