"""The time of one application of an operator, by ksfem's kernel and by the usual ways."""

import time
from dataclasses import replace

import numpy as np
from ase.units import Bohr
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from mpi4py import MPI
from petsc4py import PETSc

from benchmarks.harness import tasks
from ksfem import forms
from ksfem.atoms.library import load
from ksfem.basis.domain import distribute
from ksfem.basis.metric import Metric
from ksfem.basis.space import SpectralSpace
from ksfem.examples import aluminum_cluster
from ksfem.linalg.matrix import WIDTH
from ksfem.linalg.operator import Step
from ksfem.linalg.patch import Workspace, whole_patch
from ksfem.mesh.graded import box_mesh, graded_planes
from ksfem.model import Model
from ksfem.operators.basis import GammaBasis
from ksfem.operators.centred import Integrator
from ksfem.operators.hamiltonian import Hamiltonian
from ksfem.operators.petsc import shell_matrix
from ksfem.poisson.stiffness import StiffnessMatrix
from ksfem.terms.nonlocal_ import NonlocalPotential

ORDER = 6
APPLICATIONS = 10  # the quickest counts


def best_seconds(function, repeats=12):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def space_on(planes):
    return SpectralSpace(forms.spectral_space(distribute(box_mesh(planes), MPI.COMM_SELF), ORDER))


def cluster_hamiltonian():
    atoms = aluminum_cluster(1)
    positions = atoms.positions / Bohr
    space = space_on(graded_planes(positions.min(0) - 2.5, positions.max(0) + 2.5, 2.6, 9.0))
    model = Model(("Al",) * len(atoms), positions, *load(["Al"], (), None), smearing=1e-3)
    separable = NonlocalPotential(model, Integrator(space)).separable
    return GammaBasis(space).hamiltonian(np.cos(space.coordinate(0)), separable, lambda _: None)


def filter_step(hamiltonian, dtype):
    """Seconds per unknown and vector."""
    patch = whole_patch(hamiltonian.space)
    x, y, source = Workspace(dtype).zeros(patch, 3)
    x[1:] = y[1:] = source[1:] = np.random.default_rng(0).normal(size=x[1:].shape)

    def two_steps():
        hamiltonian.accumulate(patch, x, y, Step(1e-3, 0.1, -0.1, 0.1), source)
        hamiltonian.accumulate(patch, y, x, Step(-1e-3, 0.1, 0.1, 0.1, backwards=True), source)

    return best_seconds(two_steps) / (2 * x.size)


def assembled_step():
    """The faster of one vector at a time and a block; on few elements, as each takes 1.4 MB."""
    space = space_on([np.linspace(0, 10, 5)] * 3).function_space
    matrix = assemble_matrix(fem.form(forms.hamiltonian(space, 1.0)))
    matrix.assemble()
    x, y = matrix.createVecs()
    x.setRandom()
    block = PETSc.Mat().createDense((x.size, WIDTH), array=np.ones((x.size, WIDTH), order="F"))
    image = matrix.matMult(block)
    single = best_seconds(lambda: matrix.mult(x, y))
    return min(single, best_seconds(lambda: matrix.matMult(block, image), 3) / WIDTH) / x.size


def dense_element_step(space, vectors=64):
    """One GEMM for each element, by one shared matrix, with gather and scatter left out."""
    nodes = space.nodes.shape[1]
    matrix, x, y = np.ones((nodes, nodes)), np.ones((nodes, vectors)), np.empty((nodes, vectors))
    seconds = best_seconds(lambda: np.matmul(matrix, x, out=y), 100)
    return seconds * space.n_elements / (space.size * vectors)


def roofline(hamiltonian, dtype):
    """The machine's flops and bytes a second, and a step's flops and bytes for each value."""
    space, size, n = hamiltonian.space, np.dtype(dtype).itemsize, ORDER + 1
    square = np.ones((1500, 1500), dtype)
    rate = 2 * 1500**3 / best_seconds(lambda: square @ square, 4)
    a, b = np.ones((2, 2**28 // size), dtype)
    bandwidth = 3 * a.nbytes / best_seconds(lambda: np.add(a, b, out=a), 4)
    # A folded line has 2 (⌈n/2⌉² + ⌊n/2⌋²) flops, and 4n more to fold, unfold and add.
    line = 2 * ((n - n // 2) ** 2 + (n // 2) ** 2) + 4 * n
    pieces = len(hamiltonian.fused.functions.bundles.values) / space.size
    flops = space.n_elements * 3 * ORDER**2 * line / space.size + 12 + 4 * pieces
    # x and the source are read, and y is read and written; the tables are shared by the group.
    tables = 8 * space.nodes.size / space.size + size * (2 + 2 * pieces)
    traffic = 4 * size + tables / WIDTH
    return rate, bandwidth, flops, traffic


def by_elements(hamiltonian):
    """The same operator with the kernel of general meshes."""
    return replace(hamiltonian, metric=Metric.of(hamiltonian.space.geometry))


def with_application(system, options):
    """A task: a ground state, and the seconds of the quickest single-vector operator."""
    result = tasks.solve(system, options)

    space, values = result.space, result.last.density[0]
    stiffness = StiffnessMatrix(space, space.geometry.corners, space.nodes, np.float64)
    kinetic = shell_matrix(Hamiltonian(space, np.zeros(space.size)))
    x, y = kinetic.createVecs()
    x.array[:] = values
    times = []
    for apply in [lambda: stiffness @ values, lambda: kinetic.mult(x, y)] * APPLICATIONS:
        space.comm.Barrier()
        started = time.perf_counter()
        apply()
        times.append(max(space.comm.allgather(time.perf_counter() - started)))
    kind = type(result.system.poisson).__name__.removesuffix("Poisson").lower()
    return result.as_dict() | {"application_s": min(times), "poisson": kind}
