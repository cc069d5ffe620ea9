"""Equations of state against ABINIT's on the same PseudoDojo files.

    ./run python -m benchmarks equations_of_state ["Si diamond" ...] [--kspacing 0.1]

The reference, in KSFEM_TEST_DATA, is from Bosoni et al., Nat. Rev. Phys. 6, 45 (2024), and so are
the settings: PBE without spin, 710.5 K, and a Birch-Murnaghan fit from 94 to 106% of the volume.
Their k-spacing is 0.06 per angstrom; the default here is that of `--accuracy`.

A curve spans only 3 to 30 meV/atom, and the mesh's error of up to 1 meV varies along it. So each
energy gets what smaller elements change, measured on a few k-points.
"""

import json

import numpy as np
from ase.build import bulk
from ase.eos import EquationOfState
from ase.units import GPa

import ksfem
from benchmarks.cases.settings import data_path
from benchmarks.harness.results import cell, table
from benchmarks.harness.store import label

CRYSTALS = ["Si diamond", "C diamond", "Os sc", "Al sc", "B sc", "P sc", "S sc", "Cl sc"]
ATOMS_IN_CUBE = {"sc": 1, "bcc": 2, "fcc": 4, "diamond": 8}
TEMPERATURE = 710.5
SMALLER = 0.8  # of the elements, at most
FEW_POINTS = (4, 4, 4)
VOLUME_ERROR, MODULUS_ERROR = 0.1, 2.0  # per cent


def reference(name):
    """The volume in Å³ per atom, and the bulk modulus in GPa."""
    path = data_path("benchmarks", "equations_of_state.json")
    return json.loads(path.read_text())["abinit_dojo_0.4_standard"][name][:2]


def volumes_of(crystal, count):
    """From the largest, whose mesh serves all."""
    return reference(crystal)[0] * np.linspace(1.06, 0.94, count)


def scan(crystal, count, options):
    """The task of one process."""
    (symbol, structure), energies = crystal.split(), []
    settings = {"pseudo": "dojo", "temperature": TEMPERATURE, "spin": False, "forces": False}
    calculator = ksfem.KSFEM(**settings | options)
    for volume in volumes_of(crystal, count):
        atoms = bulk(symbol, structure, a=np.cbrt(volume * ATOMS_IN_CUBE[structure]))
        atoms.calc = calculator
        energies.append(atoms.get_potential_energy(force_consistent=True) / len(atoms))
        print(volume, energies[-1], calculator.result.iterations, flush=True)
    layout = calculator.result.as_dict()["cell_layout"]
    size = np.linalg.norm(layout["vectors"][0]) / (len(layout["planes"][0]) - 1)
    mesh = {"kpts": layout["kgrid"], "order": layout["order"], "cell_size": size}
    return mesh | {"energies_ev": energies}


def errors(name, energies):
    """Of V0 and B0, in per cent."""
    curve = EquationOfState(volumes_of(name, len(energies)), energies, "birchmurnaghan")
    volume, _, modulus = curve.fit()
    return 100 * (np.array([volume, modulus / GPa]) / reference(name) - 1)


def row(store, name, count, options, ranks):
    def scanned(options):
        key = f"eos_{name.replace(' ', '-')}_{count}_{label(options)}"
        given = {"crystal": name, "count": count, "options": options}
        return store.task(key, scan, ranks, **given)

    few = options | {"kpts": FEW_POINTS}
    del few["kspacing"]
    found = [scanned(options), scanned(few)]
    if mesh := found[1]:
        finer = {"order": mesh["order"], "cell_size": round(SMALLER * mesh["cell_size"], 2)}
        found.append(scanned(few | finer))
    if None in found:
        return [name, *[None] * 6]
    many, large, small = (np.array(each["energies_ev"]) for each in found)
    plain, best = errors(name, many), errors(name, many + small - large)
    missed = "MISSED" * bool((np.abs(best) > [VOLUME_ERROR, MODULUS_ERROR]).any())
    return [name, f"{found[0]['kpts'][0]}³", *(cell(x, "+.3f") for x in (*best, *plain)), missed]


def main(parser):
    parser.add_argument("crystals", nargs="*", default=CRYSTALS, metavar="CRYSTAL")
    parser.add_argument("--kspacing", type=float)
    parser.add_argument(
        "--pseudo", metavar="SPEC", help="for the psp8 files that ABINIT itself reads"
    )
    parser.add_argument("--volumes", type=int, default=7)
    parser.add_ranks()
    arguments, store = parser.parse_with_store("fine")
    options = {"accuracy": arguments.accuracy, "kspacing": arguments.kspacing}
    options |= {"pseudo": arguments.pseudo} if arguments.pseudo else {}
    header = ["Crystal", "k-points", "V0, %", "B0, %", "V0 uncorrected", "B0 uncorrected", ""]
    rows = (
        row(store, name, arguments.volumes, options, arguments.ranks) for name in arguments.crystals
    )
    table("Against ABINIT", header, rows)
