"""The direct Poisson solver for a tensor-product mesh, by fast diagonalization.

The Laplacian is a sum of three 1-D operators. The two short directions are diagonalised, and
each of their modes is a banded system along the long one. The cost per dof follows the
mesh's width, not its length.

Each 1-D operator continues beyond the boundary through a few linear elements with midpoint mass. A
layer of length L is transparent to the field exp(-2x/L), and the reflections of the layers
multiply. So the open boundary is exact to about 1e-5 of the image charge's energy, for any
charge, and the Coulomb operator stays symmetric.
"""

from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse
from mpi4py import MPI

from ksfem.basis.element import ReferenceLine
from ksfem.basis.space import SpectralSpace
from ksfem.basis.tensor_grid import Grid
from ksfem.kernels.native import c_type, kernel
from ksfem.poisson.slabs import Route, Slabs
from ksfem.util.arrays import Floats

FIRST_LAYER = 2.5  # bohr: fields that decay faster have died out in the vacuum
LAYER_GROWTH = 2.0  # between two layers' lengths, 6e-6 of a field is reflected
# Beyond the mesh's own size the layers spread out, because an image's energy falls with distance.
FAR_LAYERS = np.cumprod([2.2, 2.4, 2.6, 3, 3.5, 4, 5, 8])
MODES_AT_ONCE = 8  # one register of doubles
ROUGH = 1e-3  # transforms in single precision err by up to a tenth of this in the field


def tensor_planes(space: SpectralSpace) -> list[Floats] | None:
    """The planes along each axis if each element is a box between them. Some may be missing."""
    comm, corners = space.comm, space.geometry.corners
    if comm.allreduce(bool((space.geometry.general >= 0).any()), MPI.LOR):
        return None
    planes = []
    for axis in range(3):
        values = np.unique(np.concatenate(comm.allgather(np.unique(corners[:, :, axis]))))
        planes.append(values[np.diff(values, prepend=-np.inf) > 1e-10])
        crossed = np.diff(np.searchsorted(planes[-1], corners[:, [0, 7], axis] - 1e-10))
        if comm.allreduce(bool((crossed != 1).any()), MPI.LOR):
            return None
    return planes


class FastDiagonalizationPoisson:
    """Ranks hold slabs across the long axis for the transforms, and modes for the line solves."""

    def __init__(self, space: SpectralSpace, planes: list[Floats]) -> None:
        self.space, comm = space, space.comm
        self._grid = Grid.covering(planes, space.line, space.geometry.corners.mean(axis=1))
        self._axes = axes = sorted(range(3), key=lambda axis: -len(planes[axis]))
        layers = outer_layers(max(float(np.ptp(values)) for values in planes))
        self._outside = len(layers) - 1  # nodes beyond each boundary
        operators = [unbounded_line(space.line, planes[axis], layers) for axis in axes]
        self._bands = [_lower_band(matrix, space.order) for matrix in operators[0]]
        y_values, self._y_modes = line_modes(operators[1], self._outside)
        z_values, z_modes = line_modes(operators[2], self._outside)
        padding = -len(z_values) % MODES_AT_ONCE
        self._z_modes = np.pad(z_modes, [(0, 0), (0, padding)])
        z_values = np.pad(z_values, (0, padding), constant_values=1.0)
        self._shape = [self._grid.shape[axis] for axis in axes]
        self._slabs = Slabs(comm, self._shape)
        self._shares = self._slabs.shares(len(y_values))
        mine = slice(*self._shares[comm.rank : comm.rank + 2])
        self._values = np.add.outer(y_values[mine], z_values).ravel()
        self._inside = self._slabs.route(self._grid.numbers(self._axes)[space.owned])

    @cached_property
    def _on_boundary(self) -> Route:
        space = self.space
        return self._slabs.route(self._grid.numbers(self._axes)[space.nodes == space.n_local])

    def solve(self, charge: Floats, tolerance: float = 0.0) -> Floats:
        """The potential, exact to rounding."""
        return self._slabs.fetch(self._invert(self._slab(self.space.mass * charge)), self._inside)

    def solve_closed(self, load: Floats, tolerance: float = 0.0) -> Floats:
        """As `Poisson.solve_closed`."""
        load = load.astype(np.float32) if tolerance > ROUGH else load
        slab = self._invert(self._slab(*np.split(load, [self.space.size])))
        parts = [self._slabs.fetch(slab, route) for route in (self._inside, self._on_boundary)]
        return np.concatenate(parts, dtype=float)

    def _slab(self, inside: Floats, on_boundary: Floats | None = None) -> Floats:
        """This rank's planes of 4π times the load."""
        slab = self._slabs.filled(4 * np.pi * inside, self._inside)
        if on_boundary is not None:
            arriving = self._slabs.arriving(4 * np.pi * on_boundary, self._on_boundary)
            np.add.at(slab, self._on_boundary.places, arriving)
        return slab

    def _invert(self, slab: Floats) -> Floats:
        rank, (_, ny, nz) = self.space.comm.rank, self._shape
        thickness, shares = self._slabs.thickness, np.diff(self._shares)
        y_modes, z_modes = (modes.astype(slab.dtype) for modes in (self._y_modes, self._z_modes))
        mz = z_modes.shape[1]
        sent, received = thickness[rank] * shares * mz, thickness * shares[rank] * mz
        y_parts = np.split(y_modes, self._shares[1:-1], axis=1)

        def pieces(flat: Floats) -> list[Floats]:
            parts = zip(np.split(flat, np.cumsum(sent)[:-1]), shares, strict=True)
            return [part.reshape(thickness[rank], share, mz) for part, share in parts]

        slab = (slab.reshape(-1, nz) @ z_modes).reshape(-1, ny, mz)
        modes = np.empty(sent.sum(), slab.dtype)
        for part, out in zip(y_parts, pieces(modes), strict=True):
            np.matmul(np.ascontiguousarray(part.T), slab, out=out)
        del slab, out
        modes = self._slabs.swap(modes, sent, received)
        kernel("banded", B=self.space.order, W=MODES_AT_ONCE, STORED=c_type(modes.dtype)).solve(
            *(len(self._bands[0]), self._outside, *self._bands),
            *(len(self._values), self._values, modes),
        )
        modes = self._slabs.swap(modes, received, sent)
        slab = np.zeros((thickness[rank], ny, mz), modes.dtype)
        for part, piece in zip(y_parts, pieces(modes), strict=True):
            slab += np.ascontiguousarray(part) @ piece
        del modes, piece
        return slab.reshape(-1, mz) @ z_modes.T

    def approximate(self, charge: Floats) -> Floats:
        """The exact potential, which is cheap enough."""
        return self.solve(charge)


def outer_layers(extent: float) -> Floats:
    """The lengths of the layers beyond each boundary."""
    count = max(1, int(np.log(4 * extent / FIRST_LAYER) / np.log(LAYER_GROWTH))) + 2
    near = FIRST_LAYER * LAYER_GROWTH ** np.arange(count)
    return np.concatenate([near, near[-1] * FAR_LAYERS])


def unbounded_line(
    line: ReferenceLine, planes: Floats, layers: Floats
) -> list[scipy.sparse.csr_array]:
    """Stiffness and mass along one axis, with the outer layers, and zero at their far ends."""
    slope, midpoint = np.array([[1.0, -1.0], [-1.0, 1.0]]), np.full((2, 2), 0.25)
    stiffness, mass = line.stiffness, np.diag(line.weights)
    outer = [(slope / length, midpoint * length) for length in layers]
    elements = [*outer[::-1], *((stiffness / h, mass * h) for h in np.diff(planes)), *outer]
    firsts = np.cumsum([0] + [len(element[0]) - 1 for element in elements])
    places = [first + np.indices(e[0].shape) for first, e in zip(firsts, elements, strict=False)]
    rows, columns = np.concatenate([place.reshape(2, -1) for place in places], axis=1)
    entries = (np.concatenate([element[k].ravel() for element in elements]) for k in range(2))
    return [scipy.sparse.csr_array((values, (rows, columns)))[1:-1, 1:-1] for values in entries]


def _lower_band(matrix: scipy.sparse.csr_array, width: int) -> Floats:
    return np.column_stack([np.pad(matrix.diagonal(-k), (k, 0)) for k in range(width, -1, -1)])


def line_modes(operators: list[scipy.sparse.csr_array], outside: int) -> tuple[Floats, Floats]:
    """Eigenvalues and mass-orthonormal eigenvectors of a 1-D operator, on the mesh's own nodes."""
    # Eigenvalues span 1e-12 to 1e3. Shifted by their geometric middle and inverted, both ends
    # keep enough digits; the Rayleigh quotients restore the rest.
    k, m = (matrix.toarray() for matrix in operators)
    vectors = scipy.linalg.eigh(m, k + 1e-3 * m)[1]
    vectors /= np.sqrt(np.sum(vectors * (m @ vectors), axis=0))
    return np.sum(vectors * (k @ vectors), axis=0), vectors[outside:-outside]
