"""The sizes of block and fitted meshes for systems of awkward shape, by dry runs.

    python -m benchmarks shapes [NAME...] [--picture FILE.png]

The picture is a cut through the fitted mesh of a ring with a distant water molecule.
"""

import warnings
from pathlib import Path

import numpy as np
from ase.build import molecule
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from benchmarks.cases.settings import stated
from benchmarks.cases.shapes import CASES, ring
from benchmarks.harness.results import table
from benchmarks.inner.planning import planned


def draw(path):
    water = molecule("H2O")
    water.translate([32, 9, 0])
    problem = planned(ring(60) + water, **stated())
    corners, atoms = problem.mesh.points[problem.mesh.cells], problem.model.positions
    cut = corners[(corners[:, 0, 2] <= 0) & (corners[:, 7, 2] > 0)][:, [0, 1, 3, 2], :2]
    figure = Figure(figsize=(7.0, 4.4), layout="constrained")
    axes = figure.subplots()
    axes.add_collection(PolyCollection(cut, facecolors="#e3ecf7", edgecolors="#56708f", lw=0.5))
    axes.scatter(*atoms[:, :2].T, s=np.where(problem.atoms.numbers > 1, 9, 3), c="black", lw=0)
    axes.set(aspect="equal", xlabel="bohr", ylabel="bohr")
    figure.savefig(path, dpi=90)


def row(name):
    atoms, options = CASES[name]()
    both = [planned(atoms, **stated(mesh_shape=shape, **options)) for shape in ("block", "auto")]
    sizes = (round(x) for each in both for x in (each.estimate.n_dofs, each.estimate.memory_mb))
    return [name, len(both[0].atoms), *sizes]


def main(parser):
    parser.add_names("names", CASES)
    parser.add_argument("--picture", type=Path, help="draw this instead of the table")
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # of the blocks' memory, and of distant atoms
    if args.picture:
        draw(args.picture)
        return
    header = [
        "System",
        "Atoms",
        "Block, degrees of freedom",
        "MB",
        "Default, degrees of freedom",
        "MB",
    ]
    table("Sizes of the meshes", header, map(row, args.names))
