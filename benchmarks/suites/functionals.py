"""Meta-GGAs and hybrids against all-electron PySCF, at the geometries of ASE's G2 set.

    ./run python -m benchmarks functionals [energies r2scan pbe0]

Total energies have all electrons in both codes, and PySCF the uncontracted pc-3 basis. The other
parts are atomization energies, with ksfem's default potentials, and PySCF def2-QZVP.
"""

from functools import partial

from ase.build import molecule

import ksfem
from benchmarks.harness.results import cell, note, table
from benchmarks.harness.units import KCAL_PER_MOL
from benchmarks.peers import pyscf

ALL_ELECTRON = ("H2O", "NH3", "O2", "LiH")
G2 = (
    "CH3",
    "CH4",
    "NH3",
    "OH",
    "H2O",
    "HF",
    "C2H2",
    "C2H4",
    "HCN",
    "CO",
    "N2",
    "O2",
    "F2",
    "CO2",
    "HCl",
)


def both(store, name, xc, basis, accuracy, **options):
    """ksfem's energy, which is None if it does not converge, and PySCF's."""
    atoms = molecule(name)
    if unpaired := round(atoms.get_initial_magnetic_moments().sum()):
        options |= {"multiplicity": unpaired + 1}

    def ours():
        try:
            result = ksfem.ground_state(atoms, xc=xc, accuracy=accuracy, quiet=True, **options)
        except ksfem.ConvergenceError:
            return {"energy_ha": None}
        return {"energy_ha": result.energy, "iterations": result.iterations}

    theirs = partial(pyscf.unrestricted_energy, atoms, xc, basis, unpaired)
    key = f"functionals_{name}_{xc}_{basis}"
    runs = store.keep(f"{key}_{accuracy}", ours), store.keep(f"{key}_pyscf", theirs)
    return [run["energy_ha"] for run in runs]


def energies(store, accuracy):
    def error(name, xc):
        ours, theirs = both(store, name, xc, "unc-pc-3", accuracy, pseudo="none")
        return cell(ours and 1e3 * (ours - theirs) / len(molecule(name)), "+.2f")

    rows = [[xc, *(error(name, xc) for name in ALL_ELECTRON)] for xc in ("r2scan", "pbe0", "b3lyp")]
    table("All-electron energies less PySCF's, in mHa/atom", ["", *ALL_ELECTRON], rows)


def atomization(xc, store, accuracy):
    def error(name):
        pairs = [
            both(store, each, xc, "def2-qzvp", accuracy) for each in (name, *molecule(name).symbols)
        ]
        if any(ours is None for ours, _ in pairs):
            return None
        whole, *parts = (ours - theirs for ours, theirs in pairs)
        return (sum(parts) - whole) * KCAL_PER_MOL

    errors = {name: error(name) for name in G2}
    rows = [[name, cell(each, "+.1f")] for name, each in errors.items()]
    table(f"Atomization energies with {xc} less PySCF's", ["Molecule", "kcal/mol"], rows)
    if sizes := [abs(each) for each in errors.values() if each is not None]:
        note(
            f"Over {len(sizes)} molecules the mean absolute error is {sum(sizes) / len(sizes):.2f}."
        )


def main(parser):
    parts = {"energies": energies} | {xc: partial(atomization, xc) for xc in ("r2scan", "pbe0")}
    parser.add_names("parts", parts)
    arguments, store = parser.parse_with_store()
    for name in arguments.parts:
        parts[name](store, arguments.accuracy)
