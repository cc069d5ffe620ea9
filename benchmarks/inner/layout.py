"""How a metal's support functions would be dealt to many ranks, from the mesh and the atoms.

`sizes` is a task for `Store.run`.
"""

from itertools import product

import numpy as np
import scipy.sparse
from mpi4py import MPI
from scipy.spatial import KDTree

from benchmarks.cases import systems
from ksfem.basis.bisection import partition, sweep_order
from ksfem.eigensolvers.local.regions import PART_GROUPS, PARTS, elements_within
from ksfem.linalg.matrix import WIDTH
from ksfem.linalg.patch import batches
from ksfem.linalg.scalapack import grid_shape
from ksfem.options import Options
from ksfem.planning import cost
from ksfem.planning.pose import pose
from ksfem.planning.storage import Storage
from ksfem.terms.nonlocal_ import NEGLIGIBLE_TAIL
from ksfem.terms.taper import extent


def _problem(system, options):
    return pose(systems.build(system), Options.of(**options), MPI.COMM_WORLD)


def _incidence(things, elements, shape):
    return scipy.sparse.csr_array((np.ones(len(elements)), (things, elements)), shape=shape)


def _entities(mesh, order):
    """(n_entities, n_elements): who touches each vertex, edge and face; and the dofs of each.

    The Dirichlet boundary, which has none, is taken to be the mesh's bounding box.
    """
    # An entity is named by the sum of random numbers at its vertices.
    names = np.random.default_rng(0).integers(2**60, size=len(mesh.points))
    grid, boundary = (
        mesh.cells.reshape(-1, 2, 2, 2),
        np.stack([mesh.points.min(0), mesh.points.max(0)]),
    )
    keys, dofs = [], []
    for place in product([[0], [1], [0, 1]], repeat=3):
        if (dimension := sum(map(len, place)) - 3) < 3:
            vertices = grid[:, *np.ix_(*place)].reshape(len(grid), -1)
            on_face = np.isclose(mesh.points[vertices].mean(axis=1)[:, None], boundary).any(
                axis=(1, 2)
            )
            keys.append(names[vertices].sum(axis=1))
            dofs.append(~on_face * (order - 1) ** dimension)
    _, first, numbers = np.unique(np.concatenate(keys), return_index=True, return_inverse=True)
    elements = np.tile(np.arange(len(grid)), len(keys))
    return _incidence(numbers, elements, (len(first), len(grid))), np.concatenate(dofs)[first]


def _projectors(model, corners):
    """(n_shells, n_elements): the elements in range of each shell of projectors, and its 2l + 1."""
    middles, halves = corners.mean(axis=1), np.ptp(corners, axis=1) / 2
    tree, longest = KDTree(middles), np.linalg.norm(halves, axis=1).max()
    reached, counts = [], []
    for pseudo, atoms in model.species():
        for shell in pseudo.projectors:
            radius = extent(pseudo.r, shell.values, NEGLIGIBLE_TAIL * np.abs(shell.values).max())
            for centre in model.positions[atoms]:
                near = np.array(tree.query_ball_point(centre, radius + longest))
                gaps = np.maximum(np.abs(middles[near] - centre) - halves[near], 0)
                reached.append(near[np.linalg.norm(gaps, axis=1) < radius])
                counts.append(2 * shell.angular + 1)
    shells = np.repeat(np.arange(len(reached)), [len(elements) for elements in reached])
    shape = len(counts), len(corners)
    return _incidence(shells, np.concatenate(reached), shape), np.array(counts)


def _present(counts):
    return (counts > 0).astype(float)


def _shared(held, rows):
    """(n_ranks, n_ranks): the rows that two ranks both hold, and so send to each other."""
    shared = (held.T @ held.multiply(rows[:, None])).toarray()
    np.fill_diagonal(shared, 0)
    return shared


class Layout:
    """Who touches what. Every matrix is of zeros and ones."""

    def __init__(self, problem):
        mesh, model, method = problem.mesh, problem.model, problem.method
        corners, self.problem = mesh.points[mesh.cells], problem
        self.centres, basis = corners.mean(axis=1), Storage(model, mesh).local_basis
        self.sweep, self.work = sweep_order(self.centres), cost.element_work(model, mesh, method)
        touches, dofs = _entities(mesh, problem.plan.order)
        self.touches, self.dofs = touches[dofs > 0], dofs[dofs > 0]
        places = np.argsort(self.sweep)[self.touches.indices]
        self.owners = self.sweep[np.minimum.reduceat(places, self.touches.indptr[:-1])]
        owned = _incidence(range(len(self.owners)), self.owners, self.touches.shape)
        self.blocks = _present(self.touches.T @ owned + scipy.sparse.eye_array(len(corners)))
        radius = method.optimized.reach * basis.length
        self.supports = elements_within(corners, model.positions[basis.atoms()], radius).astype(
            float
        )
        self.closure = _present(self.blocks.T @ self.supports).tocsr()
        reached, self.shell_sizes = _projectors(model, corners)
        self.projectors = _present(reached @ self.blocks)

    def split(self, count):
        """For each batch of sweeps and each rank: its work, and what one step of H sends."""
        ranks, sweep = np.empty(len(self.sweep), dtype=int), self.sweep
        ranks[sweep] = partition(self.centres[sweep], self.work[sweep], count)
        dealt = _incidence(np.arange(len(ranks)), ranks, (len(ranks), count))
        elements = (dealt.T @ self.supports).toarray()
        present = _present(dealt.T @ self.blocks @ self.closure).toarray()
        loads = (elements + present) / (dealt.sum(axis=0)[:, None] + 1)
        held = _present(self.touches @ dealt)
        projectors = _shared(_present(self.projectors @ dealt), self.shell_sizes)
        row_bytes = WIDTH * np.dtype(self.problem.method.dtype).itemsize
        groups, found = np.arange(loads.shape[1]), []
        parts = int(np.clip(len(groups) // PART_GROUPS, 1, PARTS))
        for part in range(parts):
            share = self.problem.estimate.n_dofs / count
            for batch in batches(loads * (groups % parts == part), share):
                slots = (self.closure @ np.isin(groups, batch))[self.owners]
                rows = {
                    "ghost": _shared(held, self.dofs * slots),
                    "projector": projectors * (present[:, batch] @ present[:, batch].T),
                }
                figures = {"cells": elements[:, batch].sum(axis=1)}
                for kind, pairs in rows.items():
                    figures[f"{kind}_bytes"] = row_bytes * pairs.sum(axis=1)
                    figures[f"{kind}_messages"] = np.count_nonzero(pairs, axis=1)
                found.append(figures)
        return {
            "batches": {key: [each[key].tolist() for each in found] for key in found[0]},
            "groups": _present(elements).sum(axis=1).tolist(),
            "grid": grid_shape(count, self.problem.estimate.n_states),
        }


def sizes(system, options, rank_counts):
    """A run's sizes and memory, and its `Layout.split` for each number of ranks."""
    problem = _problem(system, options)
    mesh, model, order = problem.mesh, problem.model, problem.plan.order
    layout = Layout(problem) if rank_counts else None
    return {
        "formula": problem.formula,
        "solver": problem.method.solver,
        "n_dofs": problem.estimate.n_dofs,
        "n_cells": len(mesh.cells),
        "n_states": problem.estimate.n_states,
        "n_levels": Storage(model, mesh).dense_states,
        "n_planes": order * max(len(np.unique(x)) - 1 for x in mesh.points.round(6).T) + 1,
        "mesh_mb": (mesh.points.nbytes + mesh.cells.nbytes) / 2**20,
        "memory_mb": {
            count: cost.estimate(model, mesh, order, problem.method, count).memory_mb
            for count in (1, 2, *rank_counts)
        },
        "splits": {count: layout.split(count) for count in rank_counts},
    }
