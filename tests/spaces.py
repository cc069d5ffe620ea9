"""Small meshes and deterministic functions that are the same on any number of ranks."""

import numpy as np
from mpi4py import MPI

import ksfem.basis  # noqa: F401
from ksfem import forms
from ksfem.basis.domain import distribute
from ksfem.basis.space import SpectralSpace
from ksfem.linalg.orbitals import Orbitals
from ksfem.mesh.graded import box_mesh
from ksfem.mesh.hexmesh import HexMesh


def box_space(planes, order, distortion=0.0, boundary=True):
    """With `distortion`, the cells with x > 0 become general hexahedra and the rest stay boxes."""
    mesh = box_mesh([np.asarray(p, dtype=float) for p in planes])
    noise = np.random.default_rng(1).uniform(-1, 1, mesh.points.shape)
    points = mesh.points + distortion * noise * (mesh.points[:, :1] > 1e-9)
    domain = distribute(HexMesh(points, mesh.cells), MPI.COMM_WORLD)
    return SpectralSpace(forms.spectral_space(domain, order), boundary)


def cube_space(half, cells, order, **options):
    return box_space([np.linspace(-half, half, cells + 1)] * 3, order, **options)


def points(space):
    return np.column_stack([space.coordinate(axis) for axis in range(3)])


def waves(space, count, seed=0, dtype=np.float64):
    rng = np.random.default_rng(seed)
    values = np.cos(points(space) @ rng.normal(0, 3, (3, count)) + rng.uniform(0, 6, count))
    return Orbitals.from_array(space, values * np.sqrt(space.mass)[:, None], dtype)


def patchy(orbitals, fraction=0.4):
    """Without a pseudo-random choice of blocks."""
    ids = orbitals.space.element_ids[orbitals.elements]
    return orbitals.compacted(
        (np.sin(ids * 12.9898 + orbitals.groups * 78.233) * 437.5) % 1 < fraction
    )


def total(values):
    return MPI.COMM_WORLD.allreduce(values)
