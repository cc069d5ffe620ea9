import numpy as np
import pytest
from ase.build import molecule
from ase.units import Bohr
from scipy.spatial.transform import Rotation

from ksfem.errors import InputError
from ksfem.mesh.files import read_mesh, write_mesh
from ksfem.mesh.gmsh_model import HEXAHEDRON, add_mesh, gmsh_model
from ksfem.mesh.nuclear import nuclear_mesh
from ksfem.mesh.quality import scaled_jacobians
from ksfem.mesh.topology import is_conforming

MARGIN, VACUUM = 3.0, 9.0


def random_molecule(rng):
    """Two to nine atoms of H to Kr, each bonded to an earlier one, none closer than 1.3 bohr."""
    count, longest = rng.integers(2, 10), rng.choice([1.31, 2.0, 3.0])
    atoms = np.zeros((1, 3))
    while len(atoms) < count:
        atom = rng.choice(atoms) + Rotation.random(rng=rng).apply([rng.uniform(1.3, longest), 0, 0])
        if np.linalg.norm(atoms - atom, axis=1).min() >= 1.3:
            atoms = np.vstack([atoms, atom])
    return atoms, np.where(rng.random(count) < 0.5, 1, rng.integers(1, 37, count))


def diamond(repeats):
    sites = np.array(list(np.ndindex(*(4 * np.array(repeats) + 1))))
    odd, total = sites % 2, sites.sum(axis=1) % 4
    return 10.26 / 4 * sites[(~odd.any(axis=1) & (total == 0)) | (odd.all(axis=1) & (total == 3))]


def edges_at(mesh, position):
    cell, corner = np.nonzero(np.all(mesh.points[mesh.cells] == position, axis=-1))
    ends = mesh.points[mesh.cells[cell[:, None], corner[:, None] ^ [1, 2, 4]]]
    return np.linalg.norm(ends - position, axis=-1)


def gauss_rule(mesh, degree):
    """Gmsh's points and weights, so that they owe nothing to ksfem's Jacobians."""
    with gmsh_model() as gmsh:
        add_mesh(gmsh, mesh)
        rule = f"CompositeGauss{degree}"
        reference, weights = gmsh.model.mesh.getIntegrationPoints(HEXAHEDRON, rule)
        _, determinants, points = gmsh.model.mesh.getJacobians(HEXAHEDRON, reference)
    return points.reshape(-1, 3), np.tile(weights, len(mesh.cells)) * determinants


@pytest.mark.parametrize("seed", range(30))
def test_random_molecules_get_valid_meshes(seed):
    rng = np.random.default_rng(seed)
    positions, charges = random_molecule(rng)
    innermost = rng.choice([0.3, 0.12]) / charges
    mesh = nuclear_mesh(positions, innermost, rng.uniform(1.3, 2.6), MARGIN, VACUUM)
    _, weights = gauss_rule(mesh, 5)
    assert weights.min() > 0
    assert weights.sum() == pytest.approx(
        np.prod(np.ptp(positions, axis=0) + 2 * (MARGIN + VACUUM))
    )
    assert is_conforming(mesh.cells)
    assert scaled_jacobians(mesh).min() >= 0.4
    for position, size in zip(positions, innermost, strict=True):
        assert abs(np.log(edges_at(mesh, position) / size).mean()) < np.log(1.5)


@pytest.mark.parametrize(
    ("name", "budget"), [("H2O", 2000), ("SiH4", 2000), ("CH3CH2OH", 11_000), ("C6H6", 11_000)]
)
@pytest.mark.parametrize("seed", range(2))
def test_turned_molecules_keep_their_budget(name, budget, seed):
    atoms = molecule(name)
    positions = Rotation.random(rng=seed).apply(atoms.positions / Bohr)
    assert len(nuclear_mesh(positions, 0.3 / atoms.numbers, 2.0, MARGIN, VACUUM).cells) < budget


def test_cells_grow_linearly_with_the_atoms():
    small, large = (
        len(nuclear_mesh(atoms, np.full(len(atoms), 0.02), 2.0, MARGIN, VACUUM).cells) / len(atoms)
        for atoms in (diamond([1, 1, 1]), diamond([2, 2, 1]))
    )
    assert small < 6000 / 18
    assert large < 1.1 * small


def test_every_core_is_resolved():
    """Five Gauss points a direction integrate each nucleus's 1s density."""
    atoms = molecule("CH3Cl")
    positions = Rotation.random(rng=0).apply(atoms.positions / Bohr)
    points, weights = gauss_rule(nuclear_mesh(positions, 0.3 / atoms.numbers, 2.6, 3.0, 9.0), 9)
    for position, charge in zip(positions, atoms.numbers, strict=True):
        density = (
            charge**3 / np.pi * np.exp(-2 * charge * np.linalg.norm(points - position, axis=1))
        )
        assert weights @ density == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("first", [0.02, np.inf])
def test_pseudopotential_atoms_get_small_cells_and_no_shells(first):
    positions = np.array([[0, 0, 0], [2.1, 1.3, 0.9], [7.0, 0.3, -1.0]])
    mesh = nuclear_mesh(positions, [first, np.inf, np.inf], 1.6, MARGIN, VACUUM)
    corners = mesh.points[mesh.cells]
    for position in positions[1:]:
        near = corners[np.linalg.norm(corners.mean(axis=1) - position, axis=1) < 1.5]
        sides = [np.diff(near.reshape(-1, 2, 2, 2, 3), axis=axis) for axis in (1, 2, 3)]
        widths = np.linalg.norm([side.mean(axis=(1, 2, 3)) for side in sides], axis=-1)
        assert 0.3 < widths.min() <= widths.max() <= 1.6


def test_a_mesh_repeats_exactly_and_survives_a_file(tmp_path):
    positions, charges = random_molecule(np.random.default_rng(1))
    first, second = (nuclear_mesh(positions, 0.3 / charges, 2.6, MARGIN, VACUUM) for _ in range(2))
    assert np.array_equal(first.points[first.cells], second.points[second.cells])
    write_mesh(first, tmp_path / "mesh.msh")
    mesh = read_mesh(tmp_path / "mesh.msh")
    np.testing.assert_allclose(mesh.points, first.points, atol=1e-8)
    assert np.array_equal(np.sort(mesh.cells), np.sort(first.cells))


@pytest.mark.parametrize(
    ("distance", "innermost", "margin", "cause"),
    [
        (0.1, [1, 1], 3, "0.1 bohr apart"),
        (2, [1], 3, "for each"),
        (2, [1, 0], 3, "positive"),
        (np.nan, [1, 1], 3, "finite"),
        (2, [1, 1], 0, "margin"),
    ],
)
def test_bad_atoms_are_refused(distance, innermost, margin, cause):
    with pytest.raises(InputError, match=cause):
        nuclear_mesh([[0, 0, 0], [distance, 0, 0]], innermost, 2.0, margin, VACUUM)
