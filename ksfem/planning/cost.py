"""The time and the memory of a run, from the atoms and the mesh alone."""

from dataclasses import dataclass

import numpy as np

from ksfem.basis.geometry import are_boxes
from ksfem.linalg.matrix import WIDTH
from ksfem.linalg.products import STREAMED_PARTS
from ksfem.linalg.scalapack import is_tiled
from ksfem.mesh.grid import BoxGrid
from ksfem.mesh.hexmesh import HexMesh
from ksfem.mesh.topology import EDGES, boundary_faces, count_edges
from ksfem.model import Model
from ksfem.planning.storage import Storage
from ksfem.scf import guess
from ksfem.scf.solvers import Method
from ksfem.util.arrays import Floats

# Measured constants of the time model, whose unit is an iteration of `chfsi` on one value.
FIELD_WORK = 5.0  # the potentials and the mixing take as long as this many orbitals
PRODUCT_STATES = 800.0  # with so many values at a point, their products take as long as the filter
# With a gap, a localized orbital costs so many dense ones, and the searches and estimates so many
# besides. Alkanes, droplets, liquid water and silicon balls agree on both.
LOCALIZED_WORK, LOCALIZED_OVERHEAD = 1.3, 33.0
PAW_LOCALIZED_WORK = 1.75  # its filter is shorter, and B adds to the products
BREAK_EVEN_FILL = 0.45  # of the dense values, without a gap
OPTIMIZED_WORK = 1.3  # more iterations, with a lower degree
OPTIMIZED_STEPS = 12
# With fewer functions for each state than aluminium has, the span reaches less far beyond the Fermi
# wave number, and the work grows as this power of that margin. It is fitted to PseudoDojo's
# copper. With PAW, copper and platinum take no more work than aluminium's model predicts.
AMPLE_FUNCTIONS, MARGIN_POWER = 8 / 3, 1.6
OPTIMIZED_PRODUCT_STATES = 900.0
EIGENPROBLEM_WORK = 3e-3  # times the cube of the number of functions

# Measured constants of the memory model; the suite `scaling` prints both sides.
RANK_MB = 260.0  # the libraries
FIELD_BYTES = 130.0  # per degree of freedom: numbering, geometry, potentials, Poisson
SOLVENT_BYTES = 65.0  # counted: the cavity, the ions, and the tables of the dielectric's solver
SPIN_BYTES = 110.0  # and for each spin: densities and their history
GGA_BYTES = 60.0
TAU_BYTES = 320.0  # counted: τ and its history, and the metrics of two Hamiltonians
EXCHANGE_BYTES = 40.0  # counted, for each state: itself, its image, and its projector's copies
LONG_RANGE_BYTES = 770.0  # counted: the weights of a screened hybrid's grid
GENERAL_ELEMENT_BYTES = 190.0  # for each node of a non-box element: its metric, and multigrid
COVER_BYTES = 32.0  # counted: Poisson's arrays, for each node of a box outside the mesh
GROWN = 1.5  # times the localized orbitals, with the layer into which their tails may grow
CORE_COPIES = 3.0  # core orbitals, and the projectors that lift them for each spectral slice above
OPTIMIZED_COPIES = 2.2  # of each spin's functions: themselves, their momentum, and their sweeps
OPTIMIZED_SHARED = 1.0  # and once: a share of their products, and the projectors
OPTIMIZED_CORE_COPIES = 6.0  # the projectors that lift the cores go into blocks at every step
OPTIMIZED_ROW_BYTES = 3e5  # for each function: its rows of the sparse matrices, and their copies
OPTIMIZED_MATRICES = 3.0  # N×N matrices on each rank: the factor of S, and the vectors' copies
DENSE_MATRICES = 8  # N×N matrices that the dense eigenproblem holds on each rank
TILED_MATRICES = 7.0  # counted, over all ranks: two pencils and the filter's vectors
PROJECTOR_BYTES = 15.0  # counted, for each value: its bundles in both precisions, and truncated
COMPENSATION_BYTES = 9 * 12.0  # counted, for each node: nine multipoles in a sparse matrix
SAMPLE_BYTES, BLOCH_SAMPLE_BYTES = 330.0, 1000.0  # counted, for each node of the higher order
ELEMENT_MB = 100.0  # on each rank: the tables of Basix for that order
BUFFER_MB = 150.0  # counted, on each rank of a tiled run: a panel's copies, and a batch of sweeps


@dataclass(frozen=True)
class Estimate:
    """The predicted sizes of a run. Memory is summed over ranks."""

    n_dofs: int
    n_states: int
    least_mb: float  # without the estimate of the mesh's error
    held_mb: float  # of that, between two iterations
    measuring_mb: float = 0.0  # what that estimate needs besides; zero if it is left out

    @property
    def memory_mb(self) -> float:
        """The peak."""
        return max(self.least_mb, self.held_mb + self.measuring_mb)


def count_dofs(mesh: HexMesh, order: int) -> int:
    """The number of degrees of freedom: the nodes that are not on the boundary."""
    elements, boundary = len(mesh.cells), boundary_faces(mesh.cells)
    faces = 3 * elements - len(boundary) // 2
    vertices = len(mesh.points) - len(np.unique(boundary))
    rims = np.stack([boundary, np.roll(boundary, 1, axis=1)], axis=-1)
    edges = count_edges(mesh.cells[:, EDGES]) - count_edges(rims)
    return vertices + (order - 1) * edges + (order - 1) ** 2 * faces + (order - 1) ** 3 * elements


def element_work(model: Model, mesh: HexMesh, method: Method) -> Floats:
    """The cost of each element, in orbitals, for partitioning the mesh among the ranks."""
    storage = Storage(model, mesh, method.tuning.slices)
    return FIELD_WORK + storage.valence(method) + storage.cores()


def run_time(storage: Storage, order: int, method: Method) -> float:
    """The predicted time in arbitrary units, for comparing methods on one mesh."""
    stored = storage.valence(method)
    if method.uses_support_functions:
        functions = int(storage.local_basis.sizes.sum())
        work = FIELD_WORK + float(np.mean(stored * (1 + stored / OPTIMIZED_PRODUCT_STATES)))
        dofs = len(stored) * order**3
        # Each last step for forces is an iteration more.
        assert method.optimized
        work *= 1 + method.optimized.polish / OPTIMIZED_STEPS
        ratio = min(functions / max(storage.occupied, 1), AMPLE_FUNCTIONS)
        margins = np.cbrt([AMPLE_FUNCTIONS, max(ratio, 1.01)]) - 1
        work *= 1.0 if storage.model.has_paw else float(margins[0] / margins[1]) ** MARGIN_POWER
        return OPTIMIZED_WORK * work + EIGENPROBLEM_WORK * float(functions) ** 3 / dofs
    states = float(stored.mean())
    if not method.is_dense:
        each = PAW_LOCALIZED_WORK if storage.model.has_paw else LOCALIZED_WORK
        with_gap = LOCALIZED_OVERHEAD + each * states
        states = states / BREAK_EVEN_FILL if storage.expects_metal else with_gap
    return FIELD_WORK + states * (1 + states / PRODUCT_STATES)


def paw_bytes(model: Model, mesh: HexMesh, order: int) -> float:
    """The memory of PAW's projectors and compensation charges, which fill whole elements."""
    if not model.has_paw:
        return 0.0
    corners = mesh.points[mesh.cells[:, [0, 1, 2, 4]]]
    edge = float(np.cbrt(np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).min()))

    def nodes(radius: float) -> float:
        """In the elements that a sphere touches, on average."""
        t = radius / edge
        return (1 + 6 * t + 3 * np.pi * t**2 + 4 / 3 * np.pi * t**3) * order**3

    total = 0.0
    for pseudo, atoms in model.species():
        if paw := pseudo.paw:
            reach = float(pseudo.r[paw.projectors.any(axis=0)].max())
            projectors = PROJECTOR_BYTES * len(paw.radials) * nodes(reach)
            total += len(atoms) * (projectors + COMPENSATION_BYTES * nodes(paw.radius))
    return total


def density_grid_mb(model: Model, mesh: HexMesh, order: int) -> float:
    """The memory of a density's grid that is finer than the orbitals' nodes."""
    fields = FIELD_BYTES + model.n_spins * GGA_BYTES + SOLVENT_BYTES * (model.solvent is not None)
    fields += GENERAL_ELEMENT_BYTES * float(np.mean(~are_boxes(mesh.points[mesh.cells])))
    return fields * len(mesh.cells) * order**3 / 2**20


def measuring_mb(model: Model, mesh: HexMesh, order: int, n_ranks: int) -> float:
    """The memory of the system at this higher order, and of one group of samples in it."""
    pools = min(len(model.kpoints), n_ranks) if model.kpoints and model.has_kpoints else 1
    vectors = BLOCH_SAMPLE_BYTES if model.has_kpoints else SAMPLE_BYTES
    each_pool = vectors * len(mesh.cells) * order**3 + paw_bytes(model, mesh, order)
    return ELEMENT_MB * n_ranks + density_grid_mb(model, mesh, order) + pools * each_pool / 2**20


def estimate(
    model: Model, mesh: HexMesh, order: int, method: Method, n_ranks: int, n_dofs: int | None = None
) -> Estimate:
    """The sizes of a run, and its peak memory. A mesh whose faces are joined needs its `n_dofs`."""
    n_dofs, storage = n_dofs or count_dofs(mesh, order), Storage(model, mesh, method.tuning.slices)
    valence, cores = storage.bands[-1], float(storage.cores().mean())
    stored, size = float(storage.valence(method).mean()), np.dtype(method.dtype).itemsize
    # Peak values per degree of freedom: each spin's orbitals, and one step's workspace.
    matrices: float
    if method.uses_support_functions:
        states = int(storage.local_basis.sizes.sum())
        stored, besides = OPTIMIZED_COPIES * stored, OPTIMIZED_SHARED * stored + 3 * WIDTH
        besides += OPTIMIZED_CORE_COPIES * cores
        copies = TILED_MATRICES if is_tiled(n_ranks, states) else OPTIMIZED_MATRICES * n_ranks
        row = copies * size * states + OPTIMIZED_ROW_BYTES
        matrices = model.n_spins * states * row
    elif method.is_dense:
        states, basis = storage.dense_states, storage.atomic(valence).mean()
        besides = max(float(basis), 3.3 * WIDTH, states / STREAMED_PARTS + 5.4 * WIDTH)
        copies = 1 if is_tiled(n_ranks, states) else n_ranks
        matrices = DENSE_MATRICES * 8 * (states**2 * copies + valence.count(model) ** 2)
    else:
        states, basis = storage.localized_states, storage.atomic(valence).mean()
        turns = method.tuning.projection.turns(n_dofs * size * GROWN * stored / 2**20)
        in_filter = (GROWN * (1 + 1 / turns) - 1) * stored + 2.4 * WIDTH
        besides = max(float(basis), in_filter, 6.4 * WIDTH)
        matrices = 8 * states * stored * (3 * DENSE_MATRICES + 70 * storage.expects_metal)
    values = model.n_spins * (stored + CORE_COPIES * cores) + besides
    fields = FIELD_BYTES + model.n_spins * (SPIN_BYTES + GGA_BYTES * model.functional.is_gga)
    fields += SOLVENT_BYTES * (model.solvent is not None)
    fields += model.n_spins * TAU_BYTES * model.needs_tau
    if kernel := model.functional.exact_exchange:
        held = states + guess.core_states(model, method.tuning.slices)
        fields += (model.n_spins + 1) * EXCHANGE_BYTES * held + LONG_RANGE_BYTES * bool(
            kernel.short
        )
    boxes = are_boxes(mesh.points[mesh.cells])
    general = GENERAL_ELEMENT_BYTES * np.count_nonzero(~boxes) * (order + 1) ** 3
    grid = BoxGrid.of(mesh)
    cover = 0.0 if grid is None else COVER_BYTES * np.count_nonzero(~grid.kept) * order**3
    total = n_dofs * (fields + size * values) + general + cover + matrices
    total += paw_bytes(model, mesh, order)
    total += BUFFER_MB * 2**20 * n_ranks * is_tiled(n_ranks, states)
    states += guess.core_states(model, method.tuning.slices)
    peak = RANK_MB * n_ranks + float(total) / 2**20
    return Estimate(n_dofs, states, peak, peak - n_dofs * size * float(besides) / 2**20)
