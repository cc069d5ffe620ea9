"""Equations of state against ABINIT's on the same PseudoDojo files.

    ./run python benchmarks/equations_of_state.py ["Si diamond" ...] [--kspacing 0.1]

The reference, in KSFEM_TEST_DATA, is from Bosoni et al., Nat. Rev. Phys. 6, 45 (2024), and so are
the settings: PBE without spin, 710.5 K, and a Birch-Murnaghan fit from 94 to 106% of the volume.
Their k-spacing is 0.06 per angstrom; the default here is that of `--accuracy`.
"""

import json
import os
from pathlib import Path

import numpy as np
import runs
from ase.build import bulk
from ase.eos import EquationOfState
from ase.units import GPa

CRYSTALS = ["Si diamond", "C diamond", "Al sc", "B sc", "N sc", "P sc", "S sc", "Os sc"]
ATOMS_IN_CUBE = {"sc": 1, "bcc": 2, "fcc": 4, "diamond": 8}
TEMPERATURE = 710.5
VOLUME_ERROR, MODULUS_ERROR = 0.1, 2.0  # per cent


def reference(name):
    """The volume in Å³ per atom, and the bulk modulus in GPa."""
    path = Path(os.environ["KSFEM_TEST_DATA"], "benchmarks", "equations_of_state.json")
    return json.loads(path.read_text())["abinit_dojo_0.4_standard"][name][:2]


def scan(crystal, count, options):
    """The task of one process. It starts at the largest volume, whose mesh serves all."""
    import ksfem

    symbol, structure = crystal.split()
    calculator = ksfem.KSFEM(pseudo="dojo", temperature=TEMPERATURE, **{"forces": False} | options)
    volumes, energies = reference(crystal)[0] * np.linspace(1.06, 0.94, count), []
    for volume in volumes:
        atoms = bulk(symbol, structure, a=np.cbrt(volume * ATOMS_IN_CUBE[structure]))
        atoms.calc = calculator
        energies.append(atoms.get_potential_energy(force_consistent=True) / len(atoms))
        print(volume, energies[-1], calculator.result.iterations, flush=True)
    volume, _, modulus = EquationOfState(volumes, energies, "birchmurnaghan").fit()
    grid = calculator.result.problem.layout.kgrid
    return {"volume": volume, "modulus": modulus / GPa, "kpts": grid, "energies_ev": energies}


def row(store, name, count, options):
    label = f"eos_{name.replace(' ', '-')}_{count}_{runs.label(options)}"
    given = {"crystal": name, "count": count, "options": options}
    found = store.keep(
        label, lambda: store.run(label, "equations_of_state.scan", runs.RANKS, **given)
    )
    if found is None:
        return [name, *[None] * 6]
    ours = np.array([found["volume"], found["modulus"]])
    errors = 100 * (ours / reference(name) - 1)
    missed = "MISSED" * bool((np.abs(errors) > [VOLUME_ERROR, MODULUS_ERROR]).any())
    volume, modulus = f"{ours[0]:.4f}", f"{ours[1]:.1f}"
    return [
        name,
        f"{found['kpts'][0]}³",
        volume,
        f"{errors[0]:+.3f}",
        modulus,
        f"{errors[1]:+.2f}",
        missed,
    ]


if __name__ == "__main__":
    parser = runs.parser(__doc__)
    parser.set_defaults(accuracy="fine")
    parser.add_argument("crystals", nargs="*", default=CRYSTALS, metavar="CRYSTAL")
    parser.add_argument("--kspacing", type=float)
    parser.add_argument("--forces", action="store_true", help="take the smaller cells of forces")
    parser.add_argument("--volumes", type=int, default=7)
    parser.add_argument("--ranks", type=int, default=runs.RANKS)
    arguments = parser.parse_args()
    store, runs.RANKS = runs.Store.of(arguments), arguments.ranks
    options = {"accuracy": arguments.accuracy, "kspacing": arguments.kspacing}
    options |= {"forces": True} if arguments.forces else {}
    header = ["Crystal", "k-points", "V0, Å³", "Error, %", "B0, GPa", "Error, %", ""]
    rows = [row(store, name, arguments.volumes, options) for name in arguments.crystals]
    runs.table("Against ABINIT", header, rows)
