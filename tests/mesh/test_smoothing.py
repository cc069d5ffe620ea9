import numpy as np
import pytest
from scipy.optimize import approx_fprime

from ksfem.mesh.graded import box_mesh
from ksfem.mesh.smoothing import corner_energy, element_corners, smoothed


def test_gradient_matches_finite_differences():
    rng = np.random.default_rng(0)
    edges = np.repeat(np.eye(3), 4, axis=0) + rng.normal(scale=0.3, size=(12, 3))
    rest = rng.uniform(0.5, 2, 12)
    slopes = approx_fprime(edges.ravel(), lambda e: corner_energy(e.reshape(-1, 3), rest)[0])
    assert corner_energy(edges, rest)[1].ravel() == pytest.approx(slopes, rel=1e-4, abs=1e-5)


def test_a_shaken_lattice_settles_back():
    mesh = box_mesh([np.arange(5.0)] * 3)
    free = np.all((mesh.points > 0) & (mesh.points < 4), axis=1)
    shaken = mesh.points + free[:, None] * np.random.default_rng(0).uniform(-0.3, 0.3, (125, 3))
    settled = smoothed(shaken, mesh.points, element_corners(mesh.cells), free)
    assert settled == pytest.approx(mesh.points, abs=1e-3)
