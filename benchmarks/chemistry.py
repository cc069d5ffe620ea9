"""PBE atomisation energies of the G2-1 set, against published all-electron values.

    python benchmarks/chemistry.py                       all 55 molecules, with tm-core
    python benchmarks/chemistry.py N2 H2O --pseudo tm

Each finished atom and molecule is stored, so a stopped benchmark goes on where it was.
The references are at PBE's own geometries. Without --relax ksfem keeps ASE's, which are from
MP2/6-31G*, so its molecules bind a little less than they could.

The other checks for chemists are beside this one: elements.py, dispersion.py, dynamics.py,
transition_metals.py and differences.py.
"""

import functools

import runs
from ase import units
from ase.build import molecule

KCAL_PER_MOL = units.kcal / units.mol / units.Hartree  # Ha
COLD = 10.0  # K; an open shell then has whole occupations, as the references have
SHARED_OUT = 1e-5  # Ha; at COLD, an electron shared between two levels has a TS of 4e-5
FORCE_LIMIT = 0.05  # eV/angstrom; leaves under 0.05 kcal/mol
MOST_STEPS = 30

# kcal/mol, all-electron and non-relativistic, from GAUSSIAN 03: Paier, Hirschl, Marsman and Kresse,
# J. Chem. Phys. 122, 234102 (2005), as quoted in ase/data/g2_1_ref.py of older versions of ASE.
ALL_ELECTRON = {
    "H2O": 234.5, "CH4": 420.2, "N2": 243.9, "O2": 144.0, "NO": 172.5,
    "LiH": 53.5, "BeH": 55.6, "CH": 84.8, "CH2_s3B1d": 194.6, "CH2_s1A1d": 179.1, "CH3": 310.1,
    "NH": 88.6, "NH2": 188.9, "NH3": 302.3, "OH": 110.1, "HF": 142.2, "SiH2_s1A1d": 148.0,
    "SiH2_s3B1d": 131.8, "SiH3": 222.6, "SiH4": 313.7, "PH2": 154.6, "PH3": 239.3, "SH2": 182.2,
    "HCl": 106.5, "Li2": 20.1, "LiF": 139.0, "C2H2": 415.1, "C2H4": 571.9, "C2H6": 717.1,
    "CN": 197.7, "HCN": 326.5, "CO": 269.1, "HCO": 295.5, "H2CO": 386.3, "CH3OH": 520.4,
    "N2H4": 453.7, "H2O2": 282.6, "F2": 53.0, "CO2": 416.5, "Na2": 18.1, "Si2": 81.4, "P2": 121.7,
    "S2": 115.2, "Cl2": 65.8, "NaCl": 94.5, "SiO": 196.6, "CS": 179.6, "SO": 141.3, "ClO": 81.5,
    "ClF": 72.5, "Si2H6": 520.4, "CH3Cl": 400.2, "CH3SH": 478.6, "HOCl": 175.7, "SO2": 280.7,
}  # fmt: skip


def solve(species, relax, options):
    """The energy of an atom or molecule of ASE's G2 set, in the spin state that ASE lists."""
    import ksfem

    atoms = molecule(species)
    if unpaired := round(atoms.get_initial_magnetic_moments().sum()):
        options = options | {"multiplicity": unpaired + 1, "temperature": COLD}
    if relax:
        from ase.optimize import BFGS

        atoms.calc = ksfem.KSFEM(**options)
        if not BFGS(atoms).run(FORCE_LIMIT, MOST_STEPS):
            raise SystemExit("the geometry did not converge")
    found = ksfem.ground_state(atoms, **options).as_dict()
    if not found["converged"]:
        raise SystemExit("the density did not converge")
    if found["energy_ha"] - found["free_energy_ha"] > SHARED_OUT:
        raise SystemExit("the occupations are fractional")
    return {key: found[key] for key in ("energy_ha", "iterations", "n_dofs")}


def atomisation(name, energy_of):
    """kcal/mol, or None if a run is missing. `energy_of` takes the name of a molecule or atom."""
    whole, *parts = (energy_of(each) for each in [name, *molecule(name).symbols])
    return None if None in (whole, *parts) else (sum(parts) - whole) / KCAL_PER_MOL


def report(found):
    """Print the table of {molecule: atomisation energy or None}."""
    errors = {
        name: value - ALL_ELECTRON[name] for name, value in found.items() if value is not None
    }
    rows = [
        (name, *(runs.cell(x, ".1f") for x in (ALL_ELECTRON[name], value, errors.get(name))))
        for name, value in found.items()
    ]
    header = ["Molecule", "All-electron", "ksfem", "Error"]
    runs.table("PBE atomisation energies in kcal/mol", header, rows)
    if errors:
        worst = max(errors, key=lambda name: abs(errors[name]))
        mean = sum(map(abs, errors.values())) / len(errors)
        print(
            f"\nOver {len(errors)} of {len(found)} molecules the mean absolute error is "
            f"{mean:.2f} kcal/mol, and the largest {errors[worst]:+.1f} ({worst})."
        )


def main():
    parser = runs.parser(__doc__)
    parser.add_argument("molecules", nargs="*", default=list(ALL_ELECTRON), metavar="MOLECULE")
    parser.add_argument("--pseudo", default="tm-core", metavar="SPEC")
    parser.add_argument("--relax", action="store_true", help="optimise each geometry first")
    parser.add_argument("--ranks", type=int, default=runs.RANKS, metavar="N")
    arguments = parser.parse_args()
    if unknown := set(arguments.molecules) - set(ALL_ELECTRON):
        parser.error(f"{', '.join(unknown)}: not in G2-1. Choose from {', '.join(ALL_ELECTRON)}.")
    store = runs.Store.of(arguments)
    options = {"xc": "pbe", "pseudo": arguments.pseudo, "accuracy": arguments.accuracy}

    @functools.cache  # an atom that fails is not tried again for each of its molecules
    def energy_of(name):
        relax = arguments.relax and name in ALL_ELECTRON
        task = {"species": name, "relax": relax, "options": options}
        key = f"g2-{name}{'-relaxed' * relax}_{runs.label(options)}"
        record = store.keep(key, lambda: store.run(key, "chemistry.solve", arguments.ranks, **task))
        return record and record["energy_ha"]

    report({name: atomisation(name, energy_of) for name in arguments.molecules})


if __name__ == "__main__":
    main()
