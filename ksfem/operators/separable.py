"""Separable parts of the pencil (H, B), and the atom-centred functions that they are made of.

H += Σ |f_p⟩ D_pq ⟨f_q|,    B += Σ |f_p⟩ Q_pq ⟨f_q|
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from ksfem.atoms.harmonics import rotation
from ksfem.basis.space import SpectralSpace
from ksfem.crystal.symmetry import Symmetry
from ksfem.linalg.blocks import BlockDiagonal
from ksfem.linalg.orbitals import Orbitals, runs
from ksfem.operators.centred import Centred, Integrator
from ksfem.operators.images import BlochSums, Images
from ksfem.operators.projectors import Projectors
from ksfem.util.arrays import Complexes, Floats, Integers

NEGLIGIBLE_PIECE = 1e-6  # of a function's norm
LEAST_PART, MOST_PARTS = 128, 8  # projectors that are integrated at once, and such parts


@dataclass(frozen=True, eq=False)
class Separable[F: (Functions, Projectors)]:
    """D and Q are real and symmetric, and are entries of `functions.blocks`."""

    functions: F
    coupling: Floats  # D
    overlap: Floats | None = None  # Q
    # Whether it is a deflation: it only shifts up states to which the orbitals are orthogonal.
    deflates: bool = False


@dataclass(frozen=True, eq=False)
class Shells:
    """Functions in runs of 2l + 1, in the order of `centred.shell`."""

    atoms: Integers  # of each run
    angulars: Integers

    def moved(self, operation: Floats, places: Integers) -> scipy.sparse.csr_array:
        """The matrix that transforms coefficients under a rotation taking atom i to `places[i]`."""
        sizes, order = 2 * self.angulars + 1, np.argsort(self.atoms, kind="stable")
        rank = np.argsort(order) - np.searchsorted(self.atoms[order], self.atoms)  # in its atom
        targets = order[np.searchsorted(self.atoms[order], places[self.atoms]) + rank]
        wigner = {angular: rotation(angular, operation) for angular in set(self.angulars.tolist())}
        entries = np.concatenate([wigner[each].ravel() for each in self.angulars])
        matrix = BlockDiagonal(sizes).matrix(entries)
        rows = runs((np.cumsum(sizes) - sizes)[targets], sizes)
        return matrix[np.argsort(rows)]


class Functions(ABC):
    """Numbered functions, at Γ and at any k-point. Only those of one block are coupled."""

    blocks: BlockDiagonal
    shells: Shells | None = None  # needed for on-site matrices with symmetry
    centres: Integers | None = None  # as in `Projectors.of`
    tolerance = NEGLIGIBLE_PIECE
    in_pencil = False  # whether its `projectors` are at hand, and exact enough for energies

    @abstractmethod
    def real(self, dtype: DTypeLike) -> Orbitals:
        """The functions at Γ, on the whole space."""

    @abstractmethod
    def bloch(self, space: SpectralSpace, k: Floats) -> tuple[Integers | slice, Complexes]:
        """The Bloch sums on a pool's space: the dofs they touch, and (rows, count) values."""

    def images(self, space: SpectralSpace) -> Images | None:
        """Their periodic images, if their range is short enough for the kernel to treat each."""
        return None

    def symmetrised(self, entries: Floats, symmetry: Symmetry | None) -> Floats:
        """The mean over a space group of (n_spins, n_entries) matrices between these functions."""
        if symmetry is None:
            return entries
        if self.shells is None:
            raise NotImplementedError("these functions do not say how they rotate")
        if symmetry not in self._transforms:
            self._transforms[symmetry] = [
                [self.shells.moved(*operation) for operation in factor]
                for factor in symmetry.factors()
            ]
        for factor in self._transforms[symmetry]:
            total = reduce(np.add, (self.blocks.transformed(entries, moved) for moved in factor))
            entries = total / len(factor)
        return entries

    @cached_property
    def _transforms(self) -> WeakKeyDictionary[Symmetry, list[list[scipy.sparse.csr_array]]]:
        return WeakKeyDictionary()

    @cached_property
    def projectors(self) -> Projectors:
        """The functions at Γ, as the kernel takes them."""
        return Projectors.from_parts(self._in_parts(), self.tolerance, self.blocks, self.centres)

    def _in_parts(self) -> Iterator[Orbitals]:
        """The functions at Γ in double precision, some groups at a time."""
        yield self.real(np.float64)


class Local(Functions):
    """Functions that end within a few bohr, such as a pseudopotential's projectors."""

    def __init__(self, integrator: Integrator, parts: Sequence[Centred], blocks: BlockDiagonal):
        self.integrator, self.parts, self.blocks = integrator, parts, blocks
        self._on: WeakKeyDictionary[SpectralSpace, Images | BlochSums] = WeakKeyDictionary()

    def differentiated(self, axis: int) -> Local:
        """Each one's derivative by the coordinate of its centre."""
        parts = [term for part in self.parts for term in part.differentiated(axis)]
        return type(self)(self.integrator, parts, self.blocks)

    def strained(self, a: int, b: int) -> Local:
        """x_b ∂_a of each, with x from its centre."""
        parts = [term for part in self.parts for term in part.strained(a, b)]
        return type(self)(self.integrator, parts, self.blocks)

    def real(self, dtype: DTypeLike) -> Orbitals:
        """The functions at Γ, on the whole space."""
        return self.integrator.orbitals(self.parts, self.blocks.count, dtype)

    def _in_parts(self) -> Iterator[Orbitals]:
        count = self.blocks.count
        turns = min(count // LEAST_PART + 1, MOST_PARTS)
        for turn in range(turns):
            groups = slice(turn, None, turns)  # neighbouring ones would all lie on one rank
            yield self.integrator.orbitals(self.parts, count, np.float64, groups=groups)

    def images(self, space: SpectralSpace) -> Images | None:
        """Their periodic images, or None if they are stored as `BlochSums`."""
        found = self._sums(space)
        return found if isinstance(found, Images) else None

    def bloch(self, space: SpectralSpace, k: Floats) -> tuple[Integers | slice, Complexes]:
        """The rows and values of the Bloch sums, in single precision."""
        sums = self._sums(space)
        return sums.rows, sums.on_rows(k)

    def _sums(self, space: SpectralSpace) -> Images | BlochSums:
        if space not in self._on:
            own = self.integrator if space is self.integrator.space else Integrator(space)
            self._on[space] = self._kind.of(own, self.parts, self.blocks.count)
        return self._on[space]

    _kind: type[Images] | type[BlochSums] = Images


class Extended(Local):
    """Functions with many images at each point of a crystal, such as atomic orbitals."""

    _kind = BlochSums
