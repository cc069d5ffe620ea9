"""The systems that the benchmarks run, by name."""

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.cluster import Octahedron
from ase.geometry import find_mic
from ase.units import Bohr
from scipy.spatial import KDTree

from benchmarks.cases.complexes import COMPLEXES
from benchmarks.cases.settings import data_path
from ksfem import examples

RATTLE = 0.08  # ångström along each axis
SILICON_HYDROGEN = 1.48
SILICON_OPTIONS = {"pseudo": "none", "temperature": 1500.0}
GAMMA = {"kpts": (1, 1, 1)}
OPTIONS = {  # of each family
    "silicon": SILICON_OPTIONS,
    "droplet": {"xc": "pbe"},
    "diamond": GAMMA,
    "fcc": GAMMA,
    "liquid": GAMMA | {"xc": "pbe"},
}
CLOSEST = {"OO": 2.6, "OH": 1.65, "HH": 1.9}  # ångström, between two molecules of a small box
PUSHES = 500


# Symbols, and positions in bohr.
MOLECULES = {
    "water": ("OH2", [(0, 0, 0), (1.5, 1.1, 0.1), (-1.38, 1.16, -0.05)]),
    "silane": (
        "SiH4",
        [(0, 0, 0), *((1.62 * x, 1.62 * y, 1.62 * x * y) for x in (1, -1) for y in (1, -1))],
    ),
}


def rattled_sphere(count):
    """The fcc aluminium atoms nearest to a point off the lattice, each moved at random."""
    atoms = examples.aluminum_cluster(int((count / 2) ** (1 / 3)) + 2)
    middle = atoms.positions.mean(axis=0) + np.array([0.31, 0.17, 0.07])
    atoms = atoms[np.argsort(np.linalg.norm(atoms.positions - middle, axis=1))[:count]]
    atoms.positions += np.random.default_rng(count).normal(0, RATTLE, (count, 3))
    return atoms


def silicon_ball(radius):
    """Diamond within so many ångström of an atom, with hydrogen on each cut bond.

    Radii 7.5, 10.5 and 15 give 163, 447 and 1,005 atoms.
    """
    crystal = examples.silicon_cluster(2 * int(radius / 5.4) + 4)
    positions = crystal.positions - crystal.positions.max(axis=0) / 2
    bonds = KDTree(positions).query_pairs(2.5, output_type="ndarray")
    bonds = np.concatenate([bonds, bonds[:, ::-1]])
    inside = np.linalg.norm(positions, axis=1) < radius
    for _ in range(5):  # no atom hangs by one bond, and no two hydrogens point at one site
        neighbours = np.bincount(bonds[:, 0], inside[bonds[:, 1]], len(positions))
        inside = neighbours >= 2 * inside + 3 * ~inside
    inner, outer = positions[bonds[inside[bonds[:, 0]] & ~inside[bonds[:, 1]]].T]
    caps = (
        inner + SILICON_HYDROGEN * (outer - inner) / np.linalg.norm(outer - inner, axis=1)[:, None]
    )
    return Atoms(f"Si{inside.sum()}H{len(caps)}", np.concatenate([positions[inside], caps]))


def crystal(symbol, structure, constant, count):
    """A periodic cube of so many atoms."""
    cube = bulk(symbol, structure, a=constant, cubic=True)
    side = round((count / len(cube)) ** (1 / 3))
    if not count or len(cube) * side**3 != count:
        raise SystemExit(f"a cube of {symbol} has {len(cube)} n³ atoms, not {count}")
    return cube.repeat(side)


def _water512():
    return ase.io.read(data_path("benchmarks", "water512.xyz"))


def droplet(count, norm=2):
    """The molecules nearest to the middle of the liquid in $KSFEM_TEST_DATA/benchmarks."""
    liquid = _water512()
    oxygens, hydrogens = (liquid.positions[liquid.numbers == number] for number in (8, 1))
    distances = np.linalg.norm(oxygens - oxygens.mean(axis=0), norm, axis=1)
    chosen = oxygens[np.argsort(distances)[:count]]
    bonds = find_mic((hydrogens - chosen[:, None]).reshape(-1, 3), liquid.cell, liquid.pbc)[0]
    bonds = bonds.reshape(count, -1, 3)
    nearest = np.argsort(np.linalg.norm(bonds, axis=2), axis=1)[:, :2, None]
    ends = chosen[:, None] + np.take_along_axis(bonds, nearest, axis=1)
    return Atoms(f"O{count}H{2 * count}", np.concatenate([chosen, ends.reshape(-1, 3)]))


def water_box(count):
    """That periodic liquid; or a cube cut from it, of the same density.

    Molecules that then meet through the cell's faces are pushed apart, so it is not in equilibrium.
    """
    liquid = _water512()
    if not 8 <= count <= len(liquid) / 3:
        raise SystemExit(f"a box holds 8 to {len(liquid) // 3} molecules, not {count}")
    if 3 * count == len(liquid):
        return liquid
    box = droplet(count, np.inf)
    box.cell, box.pbc = liquid.cell * (len(box) / len(liquid)) ** (1 / 3), True
    box.center()
    molecule = np.concatenate([np.arange(count), np.arange(2 * count) // 2])
    is_oxygen, side = (box.numbers == 8).astype(int), box.cell[0, 0]
    closest = np.array([CLOSEST[pair] for pair in ("HH", "OH", "OO")])
    for _ in range(PUSHES):
        tree = KDTree(box.positions % side, boxsize=side)
        near = tree.query_pairs(closest.max(), output_type="ndarray")
        first, second = near[np.ptp(molecule[near], axis=1) > 0].T
        apart = (box.positions[first] - box.positions[second] + side / 2) % side - side / 2
        ratios = closest[is_oxygen[first] + is_oxygen[second]] / np.linalg.norm(apart, axis=1)
        pushes, moves = apart * np.maximum(ratios - 1, 0)[:, None] / 4, np.zeros((count, 3))
        np.add.at(moves, molecule[first], pushes)
        np.add.at(moves, molecule[second], -pushes)
        box.positions += moves[molecule]
    return box


def build(name):
    """`water`, `silane`, `alkane-33`, `aluminum-2`, `wire-10`, `silicon-2x1x1`, `sphere-400`,
    `ball-7.5`, `droplet-32`, `copper-38`, or the periodic `diamond-64`, `fcc-108`, `liquid-64`,
    `Si` and `Al`."""
    if name in ("Si", "Al"):
        return bulk(name)
    if name in COMPLEXES:
        return COMPLEXES[name]()
    if name == "copper-38":
        return Atoms("Cu38", Octahedron("Cu", 4, cutoff=1, latticeconstant=3.55).positions)
    if name in MOLECULES:
        symbols, positions = MOLECULES[name]
        return Atoms(symbols, [[x * Bohr for x in position] for position in positions])
    family, _, size = name.partition("-")
    builders = {
        "alkane": examples.alkane_chain,
        "aluminum": examples.aluminum_cluster,
        "wire": lambda length: examples.aluminum_cluster((1, 1, length)),
        "silicon": examples.silicon_cluster,
        "sphere": rattled_sphere,
        "ball": silicon_ball,
        "droplet": droplet,
        "diamond": lambda count: crystal("Si", "diamond", 5.43, count),
        "fcc": lambda count: crystal("Al", "fcc", 4.05, count),
        "liquid": water_box,
    }
    try:
        counts = tuple(map(float if family == "ball" else int, size.split("x")))
        return builders[family](counts[0] if len(counts) == 1 else counts)
    except (KeyError, TypeError, ValueError):
        raise SystemExit(f"there is no system {name!r}. Use one like {build.__doc__}") from None
