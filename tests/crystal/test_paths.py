"""Special points against the geometry of the zone, in Cartesian coordinates."""

import pickle

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene, make_supercell
from ase.io.jsonio import decode, encode
from ase.lattice import all_variants
from scipy.spatial.transform import Rotation

from ksfem.crystal.bravais import Lattice
from ksfem.crystal.paths import band_path, special_points
from ksfem.errors import InputError

FCC = {"G": 0, "X": 1, "L": 0.75**0.5, "W": 1.25**0.5, "K": 1.125**0.5, "U": 1.125**0.5}  # 2π/a


def cartesian(atoms, k):
    return 2 * np.pi * k @ np.linalg.pinv(atoms.cell.array * atoms.pbc[:, None]).T


def radii(atoms, unit=1.0):
    points = special_points(atoms)
    assert not np.array(list(points.values()))[:, ~atoms.pbc].any()
    return {name: np.linalg.norm(cartesian(atoms, k)) / unit for name, k in points.items()}


def disguised(atoms, seed):
    """Turned, with the vectors in another order, and written with three decimals."""
    turn = Rotation.random(random_state=seed).as_matrix()
    order = np.random.default_rng(seed).permutation(3)
    cell, positions = (atoms.cell.array @ turn)[order], atoms.positions @ turn
    return Atoms(atoms.numbers, positions.round(3), cell=cell.round(3), pbc=atoms.pbc[order])


@pytest.mark.parametrize(
    "matrix", [np.eye(3), 1 - 2 * np.eye(3), np.diag([3, 1, 2]), [[1, 0, 0], [3, 1, 0], [2, -2, 1]]]
)
def test_every_cell_of_silicon_has_the_points_of_fcc(matrix):
    exact = make_supercell(bulk("Si", a=5.43), matrix)
    for atoms in [exact, *(disguised(exact, seed) for seed in range(4))]:
        assert radii(atoms, 2 * np.pi / 5.43) == pytest.approx(FCC, abs=5e-3)
        assert Lattice.of(atoms).n_cells == len(atoms) // 2


@pytest.mark.parametrize("lattice", list(all_variants()), ids=lambda each: each.variant)
def test_each_lattice_is_known_in_any_orientation(lattice):
    atoms = Atoms("H", cell=lattice.tocell(), pbc=np.arange(3) < lattice.ndim)
    ases = atoms.cell.bandpath(npoints=0, pbc=atoms.pbc)
    assert band_path(atoms).path == ases.path
    for name, k in special_points(atoms).items():
        assert k == pytest.approx(ases.special_points[name])
    if lattice.name == "TRI":  # its labels follow the signs of the vectors
        return
    for seed in range(6):
        other = disguised(atoms.repeat((2, 1, 1)) if seed % 2 else atoms, seed)
        assert f"({lattice.variant})" in Lattice.of(other).name
        assert radii(other) == pytest.approx(radii(atoms), abs=2e-3)


def test_a_rounded_cell_with_a_long_axis_is_hexagonal():
    atoms = Atoms("C", cell=[2.46, 2.46, 40, 90, 90, 120], pbc=True)
    for seed in range(8):
        assert radii(disguised(atoms, seed))["K"] == pytest.approx(4 * np.pi / 3 / 2.46, rel=1e-3)


def test_a_ferroelectric_strain_is_no_rounding():
    assert "tetragonal" in Lattice.of(Atoms("Ti", cell=[3.99, 3.99, 4.01], pbc=True)).name


def test_slabs_and_wires_get_their_primitive_cells():
    sheet = make_supercell(graphene(a=2.46), [[1, 0, 0], [1, 2, 0], [0, 0, 1]])
    stack = Atoms("H2", [[0, 0, 0], [0, 0, 1]], cell=[3, 4, 2], pbc=[1, 1, 0])
    chain = Atoms("C", cell=[0, 0, 1.3], pbc=[0, 0, 1]).repeat((1, 1, 3))
    for seed in range(6):
        hexagon = {"G": 0, "M": 3**-0.5, "K": 2 / 3}
        assert radii(disguised(sheet, seed), 2 * np.pi / 2.46) == pytest.approx(hexagon, abs=1e-3)
        rectangle = {"G": 0, "X": 1 / 3, "Y": 1 / 4, "S": 5 / 12}
        assert radii(disguised(stack, seed), np.pi) == pytest.approx(rectangle, abs=1e-3)
        assert radii(disguised(chain, seed))["X"] == pytest.approx(np.pi / 1.3, rel=1e-3)


def test_an_antiferromagnet_keeps_its_cell():
    atoms = bulk("Cr", cubic=True)
    for moments, name in [([1, 1], "BCC"), ([1, -1], "CUB")]:
        atoms.set_initial_magnetic_moments(moments)
        assert name in Lattice.of(atoms).name


@pytest.mark.parametrize("old_errors", ["0", "1"])
def test_special_points_never_raise(old_errors, monkeypatch):
    monkeypatch.setenv("SPGLIB_OLD_ERROR_HANDLING", old_errors)
    assert set(special_points(Atoms("H2", cell=[3, 3, 3], pbc=True))) == set("GMRX")
    flat = [[3, 0, 0], [3, 1e-9, 0], [0, 0, 3]]
    for atoms in [Atoms("H"), Atoms("H", pbc=True), Atoms("H2", cell=flat, pbc=True)]:
        assert {name: list(k) for name, k in special_points(atoms).items()} == {"G": [0, 0, 0]}


def test_labels_are_the_primitive_cells_unless_it_lacks_one():
    atoms = bulk("Si", cubic=True)
    assert sorted(np.abs(band_path(atoms, "ΓX").kpts[-1])) == pytest.approx([0, 0, 1])
    corners = band_path(atoms, "GXMR", npoints=4).kpts
    assert corners == pytest.approx(atoms.cell.bandpath("GXMR", npoints=4).kpts)
    with pytest.raises(InputError, match=r"FCC.* W, X; the given cell.*CUB.* M, R"):
        band_path(atoms, "GLR")


@pytest.mark.parametrize("npoints", [1, 7, 8, 12, 100, None])
def test_segments_keep_their_length(npoints):
    atoms = Atoms("H", cell=[2, 3, 40], pbc=True)
    path = pickle.loads(pickle.dumps(band_path(atoms, "XGZU,SRT", npoints)))
    distances, marks, labels = path.get_linear_kpoint_axis()
    assert labels == list("XGZUSRT")
    assert np.diff(marks) / np.pi == pytest.approx([1 / 2, 1 / 40, 1 / 2, 0, 1 / 40, 1 / 2])
    assert len(distances) == len(path.kpts) == max(npoints or round(12 * marks[-1]), 7)
    steps, along = np.diff(cartesian(atoms, path.kpts), axis=0), np.diff(distances)
    assert np.count_nonzero(along == 0) == 1
    assert np.linalg.norm(steps, axis=1)[along > 0] == pytest.approx(along[along > 0])
    if len(distances) >= 12:
        assert decode(encode(path)).get_linear_kpoint_axis()[1] == pytest.approx(marks)


def test_points_of_ones_own():
    atoms = bulk("Si")
    expected = np.outer([0, 0.5, 1], [0.1, 0.2, 0.3])
    assert band_path(atoms, ["G", (0.1, 0.2, 0.3)], 3).kpts == pytest.approx(expected)
    points = {"A": (0, 0, 0), "B": (0.1, 0.2, 0.3)}
    assert band_path(atoms, "AB", 3, special_points=points).kpts == pytest.approx(expected)
    assert band_path(atoms, "G", 5).kpts.tolist() == [[0, 0, 0]]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        *(({"path": path}, "same point") for path in ["GG", "GMMK", "GM,KK", "ΓG"]),
        *(({"path": path}, "has the points") for path in ["", ",", "GM,", "gm", "G-M", "GQ"]),
        *(({"path": path}, "no path") for path in [3, [], ["Q"], [[0, 0]], [None], [[]]]),
        ({"path": ["G", (0, 0, 0.5)]}, "non-periodic"),
        ({"path": ["G", (np.nan, 0, 0)]}, "finite"),
        ({"path": "GM", "special_points": {"G": (0, 0, 0)}}, "no path"),
        ({"path": "GM", "special_points": 3}, "no path"),
        ({"npoints": 10**9}, "at most 10,000"),
        ({"density": 9000}, "at most 10,000"),
    ],
)
def test_bad_paths_are_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        band_path(graphene(), **keywords)
