"""All-electron diatomic molecules in augmentation spheres, against PySCF.

    ./run python -m benchmarks augmentation [CO SiO ...]

Both codes have PBE, no spin and Fermi smearing at 1000 K. PySCF has the uncontracted pc-3 basis,
less its error in the free atoms. The spheres' part is the error less the mesh's estimated one.
"""

from functools import partial

from ase.units import Hartree, kB

import ksfem
from benchmarks.cases.diatomics import BONDS, diatomic
from benchmarks.harness.results import cell, note, table
from benchmarks.peers import pyscf

KELVIN = 1000.0
OPTIONS = {"pseudo": "none", "augment": True, "xc": "pbe", "spin": False, "temperature": KELVIN}


def errors(store, name, accuracy):
    """The degrees of freedom; and in mHa per atom the error, the mesh's estimate and the rest."""
    atoms = diatomic(name)
    measure = partial(pyscf.complete_basis_energy, atoms, "unc-pc-3", KELVIN * kB / Hartree)
    reference = store.keep(f"augmentation_{name}_pyscf", measure)["free_energy_ha"]
    result = ksfem.ground_state(atoms, accuracy=accuracy, quiet=True, **OPTIONS)
    error, mesh = 500 * (result.free_energy - reference), 500 * result.energy_errors["mesh"]
    return result.n_dofs, error, mesh, error - mesh


def main(parser):
    parser.add_names("molecules", BONDS)
    arguments, store = parser.parse_with_store()
    found = {name: errors(store, name, arguments.accuracy) for name in arguments.molecules}
    rows = ([name, n, *(cell(e, "+.2f") for e in parts)] for name, (n, *parts) in found.items())
    header = ["Molecule", "Degrees of freedom", "Error, mHa/atom", "Mesh", "Spheres"]
    table("Augmentation spheres", header, rows)
    sizes = [abs(each[1]) for each in found.values()]
    mean = sum(sizes) / len(sizes)
    note(f"The mean error is {mean:.2f} mHa/atom, and the largest {max(sizes):.2f}.")
