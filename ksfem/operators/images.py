"""Bloch sums of atom-centred functions, with the periodic images kept apart for any k-point.

    f_k(x) = Σ_T exp(2πi k·T) f(x - T)

Each image is real and the same for all k, so the integrals are done once.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from ksfem.basis.exchange import summed
from ksfem.basis.space import SpectralSpace
from ksfem.basis.tensor_grid import WRAPS
from ksfem.linalg.blocks import BlockDiagonal
from ksfem.operators.bundles import Pieces
from ksfem.operators.centred import Centred, Integrator
from ksfem.operators.projectors import Projectors
from ksfem.util.arrays import Complexes, Floats, Integers
from ksfem.util.parallel import all_to_all

SPAN = 256  # an image is fewer than half so many unit cells away, along each axis
BATCHES = 8  # in which the images are sorted, since that takes thrice their memory
PANEL = 16384  # rows that are summed at once
_DIGITS = SPAN ** np.arange(2, -1, -1)


@dataclass(frozen=True, eq=False)
class Images:
    """Columns are images, sorted by function, and the same on every rank of the space."""

    space: SpectralSpace
    count: int
    values: scipy.sparse.csr_array  # (size, n_images): Löwdin coefficients
    functions: Integers  # (n_images,)
    shifts: Integers  # (n_images, 3): T

    @staticmethod
    def of(integrator: Integrator, functions: Sequence[Centred], count: int) -> Images:
        """The images of functions numbered as in `Integrator.orbitals`. Collective."""
        space, parts = integrator.space, []
        for function in functions:
            for elements, labels, shifts, loads in integrator.loads(function):
                # A node on a wrapped face gives its load to the image one unit cell nearer.
                keys = labels[:, None] * SPAN**3 + (shifts[:, None] - WRAPS + SPAN // 2) @ _DIGITS
                pairs, nodes = np.nonzero(loads * (space.nodes[elements] < space.n_local))
                codes = (8 * pairs + space.wraps[elements[pairs], nodes]).astype(np.int32)
                rows = space.nodes[elements[pairs], nodes]
                parts.append((keys.ravel(), codes, rows, loads[pairs, nodes]))
        none = [np.zeros(0, dtype=np.int32)]
        used = [keys[np.flatnonzero(np.bincount(codes))] for keys, codes, _, _ in parts]
        known = np.unique(np.concatenate(space.comm.allgather(np.concatenate(none + used))))
        total, batch = (
            scipy.sparse.csr_array((space.n_local, len(known))),
            len(parts) // BATCHES + 1,
        )
        while parts:
            own, parts = parts[:batch], parts[batch:]
            columns = [np.searchsorted(known, keys).astype(np.int32)[c] for keys, c, _, _ in own]
            places, values = (np.concatenate([part[n] for part in own]) for n in (2, 3))
            total += scipy.sparse.csr_array(
                (values, (places, np.concatenate(columns))), total.shape
            )
        total = _sum_over_ranks(space, total)
        total.data *= np.repeat(space.lowdin[: space.size], np.diff(total.indptr))
        digits = known[:, None] // _DIGITS % SPAN
        return Images(space, count, total, known // SPAN**3, digits - SPAN // 2)

    def phases(self, k: Floats) -> Complexes:
        """(n_images,): exp(2πi k·T), for k in fractional reciprocal coordinates."""
        return np.exp(2j * np.pi * (self.shifts @ k))

    def at(self, k: Floats, out: Complexes) -> None:
        """Write the functions f_k to the (size, count) array `out`."""
        images = np.arange(len(self.functions))
        entries = self.phases(k).astype(np.complex64), (images, self.functions)
        phases = scipy.sparse.csr_array(entries, (len(images), self.count))
        for top in range(0, len(out), PANEL):
            out[top : top + PANEL] = (self.values[top : top + PANEL] @ phases).toarray()

    @cached_property
    def rows(self) -> Integers:
        """The dofs that any function touches."""
        return np.flatnonzero(np.diff(self.values.indptr))

    def on_rows(self, k: Floats) -> Complexes:
        """The functions f_k on `rows` only."""
        phases = self.phases(k).astype(np.complex64)
        values = np.empty(self._stacked.shape[0], dtype=np.complex64)
        values.real, values.imag = self._stacked @ phases.real, self._stacked @ phases.imag
        return values.reshape(len(self.rows), self.count)

    @cached_property
    def _stacked(self) -> scipy.sparse.csr_array:
        values = self.values.tocoo()
        rows = np.searchsorted(self.rows, values.row) * self.count + self.functions[values.col]
        shape = len(self.rows) * self.count, values.shape[1]
        return scipy.sparse.csr_array((values.data.astype(np.float32), (rows, values.col)), shape)

    @cached_property
    def projectors(self) -> Projectors:
        """Each image as a projector of its own, for the kernels. Collective."""
        space, values, width = self.space, self.values.tocoo(), len(self.functions)
        blocks = space.block_of[values.row].astype(np.int64)
        keys, owners = np.unique(blocks * width + values.col, return_inverse=True)
        elements, numbers = np.divmod(keys, max(width, 1))
        ends = np.cumsum(space.sizes[elements])
        data = np.zeros(space.sizes[elements].sum())
        data[ends[owners] + values.row - space.starts[blocks + 1]] = values.data
        firsts = ends - space.sizes[elements]
        pieces = Pieces(elements, numbers, firsts, 1, data)
        return Projectors.of(space, pieces, BlockDiagonal.diagonal(width))

    @cached_property
    def _here(self) -> tuple[Integers, Integers, Integers]:
        """The images on this rank, their functions, and where each function's begin."""
        images = np.unique(self.projectors.numbers)
        return images, *np.unique(self.functions[images], return_index=True)

    def phases_here(self, k: Floats) -> Complexes:
        """(n_here, 1): the phases of this rank's images, in the order of the kernel's overlaps."""
        return self.phases(k)[self._here[0], None]

    def joined(self, overlaps: Complexes, phases: Complexes) -> Complexes:
        """(count, n): ⟨f_k|ψ⟩, from this rank's overlaps with the images. Collective."""
        _, functions, firsts = self._here
        totals = np.zeros((self.count, overlaps.shape[1]), dtype=overlaps.dtype)
        if len(firsts):
            totals[functions] = np.add.reduceat(overlaps[: len(phases)] * phases.conj(), firsts)
        return totals if self.space.comm.size == 1 else summed(self.space.comm, totals)

    def to_images(self, factors: Complexes, phases: Complexes, out: Complexes) -> None:
        """Write to `out` the factor of each of this rank's images in Σ factor f_k."""
        np.multiply(factors[self._owners], phases, out=out[: len(phases)])

    @cached_property
    def _owners(self) -> Integers:
        return self.functions[self._here[0]]


@dataclass(frozen=True, eq=False)
class BlochSums:
    """Like `Images`, with dense loads, for functions that fill the elements of many images."""

    space: SpectralSpace
    count: int
    targets: Integers  # (n_pairs,): the element times `count`, plus the function
    shifts: Integers  # (n_pairs, 3): T
    loads: Floats  # (n_pairs, n³)
    rows = slice(None)

    @staticmethod
    def of(integrator: Integrator, functions: Sequence[Centred], count: int) -> BlochSums:
        """The sums of functions numbered as in `Integrator.orbitals`."""
        parts = [
            (elements * count + labels, shifts, loads.astype(np.float32))
            for function in functions
            for elements, labels, shifts, loads in integrator.loads(function)
        ]
        return BlochSums(integrator.space, count, *map(np.concatenate, zip(*parts, strict=True)))

    def on_rows(self, k: Floats) -> Complexes:
        """(size, count): the functions f_k, in single precision. Collective."""
        space, pairs = self.space, np.arange(len(self.targets))
        phases = np.exp(2j * np.pi * (self.shifts @ k)).astype(np.complex64)
        shape = space.n_elements * self.count, len(pairs)
        sums = np.empty((shape[0], self.loads.shape[1]), dtype=np.complex64)
        sums.real, sums.imag = (
            scipy.sparse.csr_array((part, (self.targets, pairs)), shape) @ self.loads
            for part in (phases.real, phases.imag)
        )
        sums = sums.reshape(space.n_elements, self.count, -1).swapaxes(1, 2).reshape(-1, self.count)
        # A node on a wrapped face gives its load to the image one unit cell nearer.
        nodes = space.nodes[: space.n_elements].ravel()
        back = np.exp(-2j * np.pi * WRAPS @ k).astype(np.complex64)
        entries = back[space.wraps[: space.n_elements].ravel()], (nodes, np.arange(len(nodes)))
        total = scipy.sparse.csr_array(entries, (space.n_local + 1, len(nodes))) @ sums
        for rank, part in space.exchange.swap(total).items():
            total[space.exchange.shared[rank]] += part
        return total[: space.size] * space.lowdin[: space.size, None].astype(np.float32)


def _sum_over_ranks(space: SpectralSpace, loads: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """The own rows of the sum over ranks."""
    shared, comm = space.exchange.shared, space.comm
    sent = {rank: loads[rows].tocoo() for rank, rows in shared.items()}
    for rank, part in all_to_all(comm, sent).items():
        entries = part.data, (shared[rank][part.row], part.col)
        loads = loads + scipy.sparse.csr_array(entries, loads.shape)
    return loads[: space.size]
