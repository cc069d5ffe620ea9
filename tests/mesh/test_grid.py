"""Parts of a grid of boxes, and the planes that follow the atoms."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ksfem.mesh.files import read_mesh, upright, write_mesh
from ksfem.mesh.grid import BoxGrid, distances
from ksfem.mesh.hexmesh import HexMesh
from ksfem.mesh.spacing import Spacing
from ksfem.planning.cost import count_dofs

SPACING = Spacing(vacuum=8.0, first_layer=8.0, growth=2.5, slack=0.0)


@pytest.fixture
def sponge():
    """With cavities, separate pieces, and cells that meet only at an edge."""
    rng = np.random.default_rng(0)
    planes = tuple(np.cumsum(rng.uniform(0.5, 2, n)) for n in (7, 6, 8))
    return BoxGrid(planes, rng.random((6, 5, 7)) < 0.7)


def test_distances_are_those_of_every_pair(sponge):
    centres = np.random.default_rng(1).uniform(0, 9, (5, 3))
    mesh = BoxGrid(sponge.planes, np.ones_like(sponge.kept)).mesh()
    low, high = (mesh.points[mesh.cells[:, corner], None] for corner in (0, 7))
    expected = np.linalg.norm(np.clip(centres, low, high) - centres, axis=2).min(axis=1)
    found = distances(sponge.planes, centres, 2.5).ravel()
    assert np.minimum(found, 2.5) == pytest.approx(np.minimum(expected, 2.5))


def test_unknowns_are_the_nodes_that_eight_boxes_surround(sponge):
    nodes = np.pad(np.kron(sponge.kept, np.ones((3, 3, 3), dtype=bool)), 1)
    windows = np.lib.stride_tricks.sliding_window_view(nodes, (2, 2, 2))
    assert count_dofs(sponge.mesh(), 3) == windows.all(axis=(3, 4, 5)).sum()


def test_a_turned_part_of_a_grid_is_read_back_as_one(sponge, tmp_path):
    mesh, turn = sponge.mesh(), Rotation.from_rotvec([0.3, -0.2, 0.4])
    write_mesh(HexMesh(turn.apply(mesh.points), mesh.cells), tmp_path / "a.msh")
    frame, found = upright(read_mesh(tmp_path / "a.msh"))
    assert frame.rotation == pytest.approx(turn.as_matrix().T)
    assert np.array_equal(BoxGrid.of(found).kept, sponge.kept)


@pytest.mark.parametrize("seed", range(20))
def test_planes_give_each_atom_its_size_and_its_vacuum(seed):
    rng = np.random.default_rng(seed)
    x, kind = np.cumsum(rng.exponential(8, 12)), rng.integers(3, size=12)
    margins, sizes = np.array([1.0, 1.8, 2.1])[kind], np.array([2.0, 1.2, 3.5])[kind]
    planes = SPACING.planes(x, margins, sizes)
    widths = np.diff(planes)
    apart = np.maximum(planes[:-1, None] - x, x - planes[1:, None])
    assert np.all((widths[:, None] <= sizes + 1e-9) | (apart >= margins - 1e-9))
    assert widths[apart.min(axis=1) < 8 - 1e-9].max() <= 8 + 1e-9
    assert widths.min() >= sizes.min() - 1e-9
    assert planes[[0, -1]] == pytest.approx([x[0] - 8, x[-1] + 8])


def test_an_empty_stretch_costs_one_interval():
    alone = SPACING.planes(np.zeros(1), np.full(1, 2.0), np.ones(1))
    both = SPACING.planes(np.array([0, 1e3]), np.full(2, 2.0), np.ones(2))
    assert both == pytest.approx(np.r_[alone, alone + 1e3])
