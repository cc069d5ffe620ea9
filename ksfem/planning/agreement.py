"""The check that all ranks were given the same problem, since only rank 0 reads it."""

import os
from typing import Any

import numpy as np
from ase import Atoms
from mpi4py import MPI

from ksfem.errors import InputError
from ksfem.options import OPTIONS, PYTHON_ONLY, Options
from ksfem.util.parallel import broadcast, together

ROUNDING = 1e-6  # angstrom: optimisers on unlike processors drift apart by less
_PRIVATE = {"quiet"}  # only rank 0 prints


def check_ranks_agree(source: object, options: Options, comm: MPI.Comm) -> None:
    """Refuse a structure or options that differ between the ranks. Collective."""
    if comm.size == 1:
        return
    mine = _facts(source, options)
    first = broadcast(comm, mine)
    with together(comm):
        if others := [name for name in first | mine if not _same(first.get(name), mine.get(name))]:
            raise InputError(
                f"rank {comm.rank} and rank 0 differ in: {', '.join(others)}. All ranks solve one "
                "problem: seed any random numbers, or give each rank its own comm=MPI.COMM_SELF."
            )


def _facts(source: object, options: Options) -> dict[str, Any]:
    facts = {name: getattr(options, name) for name in OPTIONS if name not in _PRIVATE}
    facts |= {name: facts[name] is not None for name in PYTHON_ONLY}
    facts |= {"terms": list(options.terms or ()), "settings": options.settings}
    atoms = getattr(source, "atoms", source)
    if isinstance(source, str | os.PathLike):
        facts["the structure's file"] = os.fspath(source)
    elif isinstance(atoms, Atoms):
        facts["the atoms' elements"] = atoms.numbers
        facts["the atoms' positions"] = atoms.positions
        facts["the cell"] = np.append(atoms.cell.array * atoms.pbc.any(), atoms.pbc)
        facts["the atoms' initial moments"] = atoms.get_initial_magnetic_moments()
    return facts


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, np.ndarray) or isinstance(other, np.ndarray):
        alike = np.shape(one) == np.shape(other)
        return alike and np.allclose(one, other, rtol=0, atol=ROUNDING, equal_nan=True)
    return bool(one == other)
