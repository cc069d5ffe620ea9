"""Small runs that take the routes of large ones.

As a program, this solves the named `CASES` so, and prints their `figures`.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms

import ksfem
from ksfem.examples import aluminum_cluster
from ksfem.mesh.files import write_mesh
from ksfem.mesh.graded import box_mesh
from ksfem.mesh.hexmesh import HexMesh
from ksfem.settings import PlannerTuning, Settings, SupportTuning

LIMITS = {
    "ksfem.linalg.scalapack.LEAST_RANKS": 1,
    "ksfem.linalg.scalapack.LEAST_SIZE": 0,
    "ksfem.linalg.scalapack.LEAST_TILES": 1,
    "ksfem.linalg.scalapack.TILE": 16,
    "ksfem.linalg.matrix.PANEL": 6,
    "ksfem.linalg.products.COPIED_ROWS": 100,
}
FOLLOWED = SupportTuning(always_whole=0)
# Two elements are no mesh.
SETTINGS = Settings(support=FOLLOWED, planner=PlannerTuning(useless_mesh=np.inf))

METAL = aluminum_cluster(1)
METAL.rattle(0.08, seed=1)
COARSE = {"order": 3, "cell_size": 3.0, "vacuum": 6.0, "accuracy": "draft", "precision": "double"}
DIMER = Atoms("H2", [(-0.3, 0, 0), (0.4, 0.1, 0.2)])
TINY = {"order": 8, "accuracy": "draft", "precision": "double", "forces": True, "mesh": "boxes.msh"}
CASES = {
    "chfsi": (METAL, COARSE | {"solver": "chfsi"}),
    "optimized": (METAL, COARSE | {"basis": "optimized"}),
    # Two cells and one group of functions, so a third rank has neither.
    "two cells": (DIMER, TINY | {"solver": "chfsi", "output": "out"}),
    "two cells, filtered": (DIMER, TINY | {"solver": "subspace", "xc": "pbe"}),
    "two cells, optimized": (
        Atoms("Na", [(0.1, 0, 0)]),
        TINY | {"basis": "optimized", "multiplicity": 2},
    ),
    "two bent cells": (DIMER, TINY | {"mesh": "bent.msh"}),
}


def write_meshes():
    """Into the working folder."""
    boxes = box_mesh([np.array(p, dtype=float) for p in ([-7, 0, 7], [-6, 6], [-6, 6])])
    write_mesh(boxes, Path("boxes.msh"))
    write_mesh(
        HexMesh(boxes.points + 0.3 * np.sin(boxes.points[:, ::-1]), boxes.cells), Path("bent.msh")
    )


def spread_out(patch):
    """With a `pytest.MonkeyPatch`, make every matrix count as large."""
    for name, value in LIMITS.items():
        patch.setattr(name, value)


def figures(case):
    """Whether it converged, the free energy, the edges of the gap and the forces."""
    atoms, options = CASES[case]
    options = {"pseudo": "tm", "spin": "multiplicity" in options} | options
    with warnings.catch_warnings(action="ignore"):
        result = ksfem.ground_state(atoms, quiet=True, settings=SETTINGS, **options)
    forces = [] if result.forces is None else result.forces.ravel().tolist()
    return [result.converged, result.free_energy, result.homo or 0, result.lumo or 0, *forces]


if __name__ == "__main__":
    from mpi4py import MPI

    spread_out(pytest.MonkeyPatch())
    found = {case: figures(case) for case in sys.argv[1:]}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
