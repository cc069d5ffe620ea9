"""A small system for each eigensolver, with the options that select it.

Each is distorted, so that its forces do not vanish.
"""

from ase.build import bulk, molecule

from benchmarks.cases.systems import GAMMA
from ksfem.examples import alkane_chain, aluminum_cluster

DISTORTION = 0.03  # angstrom, the standard deviation of each coordinate
NORMAL = {"accuracy": "normal"}
CHFSI = {"solver": "chfsi"}
PAPER = {"solver": "subspace", "basis": "filtered"}
SUPPORT = {"solver": "subspace", "basis": "optimized"}


def _case(atoms, options):
    atoms.rattle(DISTORTION, seed=1)
    # Version 0.1 has no egg-box correction in periodic cells.
    return atoms, {"accuracy": "draft", "egg_box": not atoms.pbc.any()} | options


CASES = {
    "chfsi": _case(alkane_chain(8), CHFSI),
    "chfsi-spin": _case(molecule("O2"), CHFSI | NORMAL | {"multiplicity": 3}),
    "chfsi-gamma": _case(bulk("Si", cubic=True).repeat((2, 1, 1)), CHFSI | NORMAL | GAMMA),
    "paper-insulator": _case(alkane_chain(8), PAPER),
    "paper-metal": _case(aluminum_cluster(1), PAPER | NORMAL),
    "paper-gamma": _case(bulk("Si", cubic=True).repeat((2, 1, 1)), PAPER | NORMAL | GAMMA),
    "support": _case(aluminum_cluster(1), SUPPORT | NORMAL),
    "support-gamma": _case(bulk("Al", cubic=True).repeat((2, 2, 1)), SUPPORT | NORMAL | GAMMA),
    "lobpcg": _case(bulk("Si", cubic=True), {"kpts": (2, 2, 2)}),
    "shirley": _case(bulk("Si"), {"kpts": (8, 8, 8)}),
}
