"""Atoms at any place and angle among the elements, as they would lie within a larger system.

Moving a whole structure shows nothing, because ksfem turns and centres its mesh to follow.
"""

import tempfile
from pathlib import Path

import numpy as np
from ase.units import Bohr
from mpi4py import MPI

import ksfem
from ksfem.mesh.files import write_mesh
from ksfem.planning import sizing
from ksfem.util.parallel import on_root


def ground_state(atoms, shift, **options):
    """A run with the adapted sizes, along the atoms' axes and `shift` (3,) elements off centre.

    The fine block grows on the far side, so the near side keeps the least margin.
    """
    plan = ksfem.ground_state(atoms, quiet=True, **options).problem.plan
    symbols = atoms.get_chemical_symbols()
    positions = atoms.positions / Bohr
    if not plan.innermost:  # all-electron atoms must stay on their vertices
        shifted = positions + 2 * plan.cell_size * np.asarray(shift)
        symbols, positions = 2 * symbols, np.vstack([positions, shifted])
    with tempfile.TemporaryDirectory() as folder:
        file = MPI.COMM_WORLD.bcast(Path(folder) / "fixed.msh")
        built = sizing.build(plan, symbols, positions)
        mesh = built if plan.innermost else built.mesh()
        on_root(MPI.COMM_WORLD, lambda: write_mesh(mesh, file))
        return ksfem.ground_state(atoms, mesh=file, quiet=True, **options)
