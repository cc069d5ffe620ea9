"""Molecules of transition metals with default settings, against pw.x on the same files.

    ./run python benchmarks/transition_metals.py [Fe2 ferrocene hexaaquairon Cu13]

Both codes take PseudoDojo's PBE files from KSFEM_TEST_DATA, and the same charge and multiplicity.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import espresso
import numpy as np
import runs
from ase import Atoms
from ase.cluster import Icosahedron
from periodic_peers import per_atom
from systems import MEV

PW_TOLERANCE = 1e-6  # Ha/atom


def ferrocene():
    """Eclipsed."""
    angles = 2 * np.pi * np.arange(5) / 5
    rings = [
        (radius * np.cos(angle), radius * np.sin(angle), height)
        for radius in (1.22, 2.305)
        for height in (1.645, -1.645)
        for angle in angles
    ]
    return Atoms("FeC10H10", [(0, 0, 0), *rings])


def hexaaquairon():
    axes = np.vstack([np.eye(3), -np.eye(3)])
    hydrogens = [2.61 * axes + side * np.roll(axes, 1, axis=1) for side in (0.79, -0.79)]
    return Atoms("FeO6H12", np.vstack([np.zeros(3), 2.04 * axes, *hydrogens]))


@dataclass(frozen=True)
class Case:
    atoms: Callable[[], Atoms]
    setting: espresso.Setting


def _setting(cutoff, box, multiplicity=None, charge=0):
    return espresso.Setting(cutoff, box, charge=charge, multiplicity=multiplicity)


CASES = {
    "Fe2": Case(lambda: Atoms("Fe2", [(0, 0, 0), (0, 0, 2.01)]), _setting(130, (20, 20, 23), 7)),
    "ferrocene": Case(ferrocene, _setting(100, (21, 21, 20))),
    "hexaaquairon": Case(hexaaquairon, _setting(100, (23, 23, 23), 6, 3)),
    "Cu13": Case(
        lambda: Atoms("Cu13", Icosahedron("Cu", 2, 3.58).positions), _setting(100, (23, 23, 23), 6)
    ),
}


def files():
    return Path(os.environ["KSFEM_TEST_DATA"], "pseudo", "dojo_pbe")


def ground_state(case):
    """The task of ksfem's process."""
    import ksfem

    setting = CASES[case].setting
    state = {"charge": setting.charge, "multiplicity": setting.multiplicity}
    return ksfem.ground_state(CASES[case].atoms(), pseudo=files(), **state).as_dict()


def row(store, name, ranks):
    case, label = CASES[name], f"metal_{name}"
    task = "transition_metals.ground_state"
    ours = store.keep(label, lambda: store.run(label, task, ranks, case=name)) or {}
    label += f"_pw_{case.setting.label}"
    given = case.atoms(), case.setting, files(), bool(case.setting.multiplicity), PW_TOLERANCE
    theirs = store.keep(label, lambda: espresso.run(store, label, *given, ranks)) or {}
    apart = f"{(per_atom(ours) - per_atom(theirs)) * MEV:+.1f}" if ours and theirs else None
    both = [each.get(key) for each in (ours, theirs) for key in ("iterations", "wall_s")]
    return [name, case.setting.multiplicity or 1, str(case.setting), *both, apart]


if __name__ == "__main__":
    parser = runs.parser(__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--ranks", type=int, default=runs.RANKS, metavar="N")
    arguments = parser.parse_args()
    store = runs.Store.of(arguments)
    header = ["Molecule", "Multiplicity", "pw.x's setting", "ksfem: iterations", "s"]
    header += ["pw.x: iterations", "s", "ksfem minus pw.x, meV/atom"]
    rows = [row(store, name, arguments.ranks) for name in arguments.cases]
    runs.table("Transition metals", header, rows)
