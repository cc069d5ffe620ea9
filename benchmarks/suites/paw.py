"""PAW against GPAW's plane waves on the same datasets: energies, forces and stress.

    KSFEM_GPAW_PYTHON=PATH ./run python -m benchmarks paw [CASE...]

Each code's free atoms are taken off its energy. They are unpolarised, in one periodic box.
"""

import numpy as np
from ase import Atoms
from ase.build import bulk, fcc111, molecule
from ase.cluster import Icosahedron
from ase.spacegroup import crystal

import ksfem
from benchmarks.harness.results import cell, table
from benchmarks.harness.units import GPA, MEV
from benchmarks.peers import gpaw

USUAL = {"pseudo": "paw", "xc": "pbe", "temperature": 1160.0, "spin": False}
CUTOFF, CLUSTER_CUTOFF = 1100, 800  # eV: at the second, iron's stress is still 0.8 GPa off
ATOM_BOX = 6.0  # angstrom


def rattled(atoms, spread, vacuum=None):
    atoms.rattle(spread, seed=1)
    if vacuum:
        atoms.center(vacuum=vacuum)
    atoms.info = {}
    return atoms


def with_moments(atoms, moments):
    atoms.set_initial_magnetic_moments(moments)
    return atoms


def rutile():
    sites, lengths = [(0, 0, 0), (0.305, 0.305, 0)], [4.6, 4.6, 2.96, 90, 90, 90]
    return Atoms(crystal(["Ti", "O"], sites, spacegroup=136, cellpar=lengths))


def manganese_oxide():
    atoms = Atoms("Mn2O2", cell=4.45 * (np.eye(3) + 1) / 2, pbc=True)
    atoms.set_scaled_positions(np.outer([0, 0.5, 0.25, 0.75], np.ones(3)))
    return with_moments(atoms, [4.5, -4.5, 0, 0])


CASES = {
    "water": (lambda: rattled(molecule("H2O"), 0.02, 4.5), {}),
    "O2": (lambda: rattled(molecule("O2"), 0.02, 4.0), {"spin": True, "multiplicity": 3}),
    "Cu13": (lambda: rattled(Icosahedron("Cu", 2, latticeconstant=3.5), 0.03, 4.0), {}),
    "Si": (lambda: rattled(bulk("Si", a=5.43), 0.05), {"kpts": (2, 2, 2)}),
    "TiO2": (lambda: rattled(rutile(), 0.04), {"kpts": (1, 1, 2)}),
    "Fe": (lambda: with_moments(bulk("Fe", a=2.83), [2.3]), {"spin": True, "kpts": (6, 6, 6)}),
    "Pt111": (
        lambda: rattled(fcc111("Pt", (1, 1, 3), a=3.97, vacuum=6), 0.03),
        {"kpts": (3, 3, 1)},
    ),
    "MnO+U": (manganese_oxide, {"spin": True, "kpts": (2, 2, 2), "hubbard": {"Mn-3d": 4.0}}),
}


def build(name):
    """The atoms and options of a case, or of a free atom."""
    if name.endswith("-atom"):
        atoms = Atoms(name.removesuffix("-atom"), cell=[ATOM_BOX] * 3, pbc=True)
        return atoms, USUAL | {"kpts": (1, 1, 1)}
    atoms, options = CASES[name][0](), USUAL | CASES[name][1]
    return atoms, options | {"forces": True, "stress": bool(atoms.pbc.all())}


def solve(case, accuracy):
    atoms, options = build(case)
    result = ksfem.ground_state(atoms, accuracy=accuracy, **options)
    found = {"forces": result.forces, "stress": result.stress}
    found = {key: None if value is None else value.tolist() for key, value in found.items()}
    return found | {"free_energy_ha": result.free_energy, "n_dofs": result.n_dofs}


def row(store, name, accuracy):
    atoms = build(name)[0]
    cutoff = CLUSTER_CUTOFF if name == "Cu13" else CUTOFF

    def both(case, level):
        ours = store.task(f"paw_{case}_{level}", solve, 1, case=case, accuracy=level)
        return ours, gpaw.run(store, case, build(case)[0], cutoff, build(case)[1])

    runs = [both(name, accuracy), *(both(f"{symbol}-atom", "fine") for symbol in atoms.symbols)]
    if not all(ours and theirs for ours, theirs in runs):
        return [name, cutoff, *[None] * 4]
    whole, *parts = (ours["free_energy_ha"] - theirs["free_energy_ha"] for ours, theirs in runs)
    ours, theirs = runs[0]
    force = np.abs(np.subtract(ours["forces"], theirs["forces"])).max()
    stress = ours["stress"] and GPA * np.abs(np.subtract(ours["stress"], theirs["stress"])).max()
    energy = cell(MEV * (whole - sum(parts)) / len(atoms), "+.1f")
    return [name, cutoff, ours["n_dofs"], energy, cell(force, ".1e"), cell(stress, ".2f")]


def main(parser):
    parser.add_names("cases", CASES)
    arguments, store = parser.parse_with_store()
    header = ["Case", "GPAW's cutoff, eV", "Degrees of freedom", "meV/atom", "Ha/bohr", "GPa"]
    rows = (row(store, name, arguments.accuracy) for name in arguments.cases)
    table("ksfem less GPAW", header, rows)
