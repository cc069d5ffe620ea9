"""PBE atomisation energies of the G2-1 set, against published all-electron values.

    python -m benchmarks chemistry                       all 55 molecules, with tm-core
    python -m benchmarks chemistry N2 H2O --pseudo tm

Each finished atom and molecule is stored, so a stopped benchmark goes on where it was.
The references are at PBE's own geometries. Without --relax ksfem keeps ASE's, which are from
MP2/6-31G*, so its molecules bind a little less than they could.
"""

import functools

from ase.build import molecule
from ase.optimize import BFGS

import ksfem
from benchmarks.cases import published
from benchmarks.cases.settings import stated
from benchmarks.harness import tasks
from benchmarks.harness.results import cell, note, table
from benchmarks.harness.store import label
from benchmarks.harness.units import KCAL_PER_MOL

ALL_ELECTRON = published.G2_ATOMISATION
COLD = 10.0  # K; an open shell then has integer occupations, as the references have
SHARED_OUT = 1e-5  # Ha; at COLD, an electron shared between two states has a TS of 4e-5
FORCE_LIMIT = 0.05  # eV/angstrom; leaves under 0.05 kcal/mol
MOST_STEPS = 30


def solve(species, relax, options):
    """The energy of an atom or molecule of ASE's G2 set, in the spin state that ASE lists."""
    atoms = molecule(species)
    if unpaired := round(atoms.get_initial_magnetic_moments().sum()):
        options = options | {"multiplicity": unpaired + 1, "temperature": COLD}
    options = stated(**options)
    if relax:
        atoms.calc = ksfem.KSFEM(**options)
        if not BFGS(atoms).run(FORCE_LIMIT, MOST_STEPS):
            raise SystemExit("the geometry did not converge")
    found = ksfem.ground_state(atoms, **options).as_dict()
    if found["energy_ha"] - found["free_energy_ha"] > SHARED_OUT:
        raise SystemExit("the occupations are fractional")
    return {key: found[key] for key in ("energy_ha", "iterations", "n_dofs")}


def atomisation(name, energy_of):
    """kcal/mol, or None if a run is missing. `energy_of` takes the name of a molecule or atom."""
    energies = [energy_of(each) for each in [name, *molecule(name).symbols]]
    return None if None in energies else tasks.binding(energies) * KCAL_PER_MOL


def report(found):
    """Print the table of {molecule: atomisation energy or None}."""
    errors = {
        name: value - ALL_ELECTRON[name] for name, value in found.items() if value is not None
    }
    rows = [
        (name, *(cell(x, ".1f") for x in (ALL_ELECTRON[name], value, errors.get(name))))
        for name, value in found.items()
    ]
    header = ["Molecule", "All-electron", "ksfem", "Error"]
    table("PBE atomisation energies in kcal/mol", header, rows)
    if errors:
        worst = max(errors, key=lambda name: abs(errors[name]))
        mean = sum(map(abs, errors.values())) / len(errors)
        note(
            f"Over {len(errors)} of {len(found)} molecules the mean absolute error is "
            f"{mean:.2f} kcal/mol, and the largest {errors[worst]:+.1f} ({worst})."
        )


def main(parser):
    parser.add_names("molecules", ALL_ELECTRON)
    parser.add_argument("--pseudo", default="tm-core", metavar="SPEC")
    parser.add_argument("--relax", action="store_true", help="optimise each geometry first")
    parser.add_ranks()
    arguments, store = parser.parse_with_store()
    options = {"xc": "pbe", "pseudo": arguments.pseudo, "accuracy": arguments.accuracy}

    @functools.cache  # an atom that fails is not tried again for each of its molecules
    def energy_of(name):
        relax = arguments.relax and name in ALL_ELECTRON
        task = {"species": name, "relax": relax, "options": options}
        key = f"g2-{name}{'-relaxed' * relax}_{label(options)}"
        record = store.task(key, solve, arguments.ranks, **task)
        return record and record["energy_ha"]

    report({name: atomisation(name, energy_of) for name in arguments.molecules})
