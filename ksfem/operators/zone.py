"""The Hamiltonians of a cell's k-points, which pools of ranks share out.

The Bloch phase stands on the joined faces and on the projectors' images, so the operator itself
stays real. Eight complex orbitals, with real and imaginary parts in turn, are one group of it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from ksfem.fem.bloch_modes import BlochModes
from ksfem.fem.grid import WRAPS
from ksfem.fem.metric import Metric
from ksfem.fem.periodic import Pools
from ksfem.fem.space import SpectralSpace
from ksfem.fem.symmetrise import Symmetriser
from ksfem.lattice.anchors import Region
from ksfem.lattice.kpoints import KPoints
from ksfem.linalg.matrix import WIDTH
from ksfem.linalg.operator import Step
from ksfem.linalg.orbitals import aligned_zeros
from ksfem.linalg.patch import whole_patch
from ksfem.operators.centred import Centred, Integrator
from ksfem.operators.hamiltonian import Bloch, Hamiltonian
from ksfem.operators.images import Images
from ksfem.util.arrays import Complexes, Floats, Integers

BANDS_IN_GROUP = WIDTH // 2


class Zone:
    """`vectors` are (size, n) Löwdin coefficients on the pool's `space`, with n in whole groups."""

    def __init__(
        self, space: SpectralSpace, kpoints: KPoints, betas: Sequence[Centred], strengths: Floats
    ) -> None:
        self.whole_space, self.kpoints, self.strengths = space, kpoints, strengths
        self.pools = Pools.of(space, len(kpoints))
        self.space, self.points = self.pools.space, kpoints.on_mesh
        assert space.grid is not None
        self.region = Region.of(kpoints, space.grid.cell)
        self.anchors = self.region.anchors(space.comm.size) if kpoints.weights.any() else []
        if self.anchors:
            self.points = self.region.points
        self.mine = range(self.pools.number, len(kpoints), self.pools.count)
        self.integrator, self.patch = Integrator(self.space), whole_patch(self.space)
        self.betas = self.images(betas, len(strengths)) if betas else None
        self.modes, self.step = BlochModes(self.space), Step()
        self._own = slice(1, self.space.size + 1)
        self._work: dict[object, list[Floats]] = {}

    def images(self, functions: Sequence[Centred], count: int) -> Images:
        """On the pool's space."""
        return Images.of(self.integrator, functions, count)

    def share(self, points: Sequence[int]) -> list[int]:
        """This pool's."""
        return list(points[self.pools.number :: self.pools.count])

    @cached_property
    def _nodes(self) -> list[tuple[Floats, Integers]]:
        """For each axis, the s of the grid's planes, and the plane of each unknown."""
        grid = self.space.grid
        assert grid is not None
        planes = np.unravel_index(grid.numbers()[self.space.owned], grid.shape)
        return [(grid.nodes_along(axis), planes[axis]) for axis in range(3)]

    @property
    def fractions(self) -> Floats:
        """(size, 3): the s of the unknowns."""
        return np.column_stack([s[planes] for s, planes in self._nodes])

    def wave(self, k: Floats, rows: Integers | slice = slice(None)) -> Complexes:
        """exp(2πi k·s) at these unknowns."""
        pairs = zip(k, self._nodes, strict=True)
        x, y, z = (np.exp(2j * np.pi * along * s)[planes[rows]] for along, (s, planes) in pairs)
        return x * y * z

    def local_hamiltonian(
        self, k: Floats, potential: Floats, metric: Metric | None = None
    ) -> Hamiltonian:
        """Without the projectors, at any k."""
        bloch = Bloch(np.exp(2j * np.pi * WRAPS @ k), None)
        return Hamiltonian(self.space, potential, metric=metric, bloch=bloch)

    def hamiltonian(self, point: int, potential: Floats) -> Hamiltonian:
        """For a potential on the pool's space."""
        k, betas = self.points[point], self.betas
        if betas is None:
            return self.local_hamiltonian(k, potential)
        phases = betas.phases_here(k)
        cast = {np.dtype(np.float32): phases.astype(np.complex64), np.dtype(np.float64): phases}
        strengths = self.strengths[:, None]

        def couple(overlaps: Floats) -> None:
            factors, values = cast[overlaps.dtype], _complex(overlaps)
            totals = betas.joined(values, factors)
            totals *= strengths
            betas.parted(totals, factors, values)

        bloch = Bloch(np.exp(2j * np.pi * WRAPS @ k), couple)
        return Hamiltonian(self.space, potential, betas.projectors, bloch=bloch)

    def sweeps(
        self, vectors: Complexes, dtype: DTypeLike
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        """Group by group: its columns, its values on the patch, and an array of zeros."""
        if dtype not in self._work:
            self._work[dtype] = [aligned_zeros(self.patch.n_rows, dtype) for _ in range(2)]
        x, y = self._work[dtype]
        for first in range(0, vectors.shape[1], BANDS_IN_GROUP):
            bands = slice(first, first + BANDS_IN_GROUP)
            x[self._own.stop :] = y[:] = 0
            self.values(x)[:] = vectors[:, bands]
            self.patch.exchange.add(x)
            yield bands, x, y

    def values(self, work: Floats) -> Complexes:
        """A view of the own unknowns in an array of `sweeps`."""
        return _complex(work[self._own])

    def applied(self, hamiltonian: Hamiltonian, vectors: Complexes, dtype: DTypeLike) -> Complexes:
        """H Ψ, in this real precision."""
        image = np.empty(vectors.shape, np.result_type(dtype, np.complex64))
        for bands, x, y in self.sweeps(vectors, dtype):
            hamiltonian.accumulate(self.patch, x, y, self.step)
            image[:, bands] = self.values(y)
        return image

    def overlaps(self, functions: Images, point: int, vectors: Complexes) -> Complexes:
        """(n_functions, n): ⟨f_k|ψ⟩."""
        kernel = Hamiltonian(
            self.space, np.zeros(0), functions.projectors, bloch=Bloch(WRAPS, None)
        )
        phases = functions.phases_here(self.points[point])
        parts = [
            functions.joined(_complex(kernel.overlaps(self.patch, x)[0]), phases)
            for _, x, _ in self.sweeps(vectors, vectors.real.dtype)
        ]
        return np.hstack(parts)

    def field(self, values: Floats) -> Floats:
        """The sum of each pool's field, averaged over the symmetry, on the whole space."""
        whole, space = self.pools.total(values), self.whole_space
        plain = self.pools.own(whole)
        if self._symmetriser is None or not (total := space.integrate(plain)):
            return plain
        mean = self.pools.own(self._symmetriser(whole))
        return mean * (total / space.integrate(mean))

    @cached_property
    def _symmetriser(self) -> Symmetriser | None:
        symmetry, grid = self.kpoints.symmetry, self.space.grid
        return Symmetriser(grid, symmetry) if grid and symmetry and len(symmetry) > 1 else None


@dataclass(frozen=True, eq=False)
class BlochStates:
    """This pool's orbitals of every spin, each with its electrons times the weight of its point."""

    zone: Zone
    parts: Callable[[], Iterator[tuple[int, Complexes, Floats]]]  # point, vectors and electrons
    _weighted: list[Complexes] = field(default_factory=list, init=False)

    def kinetic_energy(self, tensor: Floats) -> float:
        """Of the form ½ ∫ ∇v·A∇u, for a constant A. Collective."""
        zone, total = self.zone, 0.0
        metric, potential = Metric.of(zone.space.geometry, tensor), np.zeros(zone.space.size)
        for point, vectors, electrons in self.parts():
            operator = zone.local_hamiltonian(zone.points[point], potential, metric)
            image = zone.applied(operator, vectors, np.float64)
            total += np.einsum("in,in->n", vectors.conj(), image).real @ electrons
        return float(zone.pools.world.allreduce(total))

    def projections(self, functions: Sequence[Centred] | None) -> Floats:
        """Re ⟨f_p| Σ ψ n ψ† |β_p⟩ for each projector p; by default f is β. Collective."""
        zone, betas = self.zone, self.zone.betas
        assert betas is not None
        images = betas if functions is None else zone.images(functions, betas.count)
        total = np.zeros(betas.count)
        for index, (point, vectors, electrons) in enumerate(self.parts()):
            overlaps = zone.overlaps(images, point, vectors)
            if index == len(self._weighted):
                own = overlaps if functions is None else zone.overlaps(betas, point, vectors)
                self._weighted.append(own.conj() * electrons)
            total += (overlaps * self._weighted[index]).real.sum(axis=1)
        return zone.pools.summed(total)


def _complex(values: Floats) -> Complexes:
    return values.view(np.result_type(values.dtype, np.complex64))
