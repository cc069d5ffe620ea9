"""Whole processes of ksfem beside pw.x and, with all electrons, beside PySCF, on two cores.

    ./run python -m benchmarks peers water aluminum-1 aluminum-2 alkane-33 alkane-100
    ./run python -m benchmarks peers aluminum-1 --scan
    ./run python -m benchmarks peers silane silicon-1

pw.x and ksfem read the same UPF files: those in KSFEM_TEST_DATA, or else ksfem's own
Troullier-Martins ones. Water needs the former. Neither code writes orbitals or densities.
`--scan` finds each code's cheapest setting within 5 meV/atom: pw.x by cut-off and box, ksfem by
level and element size. The errors of pw.x's cut-off and box may cancel there. Without it, ksfem
keeps its own mesh, and pw.x gets a cut-off and a box that are each good enough. PySCF gets the
smallest of `--bases` within 3 mHa/atom, with density fitting. Both peers take ksfem's
convergence threshold.
"""

import os
import sys
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import psutil
from ase.units import Bohr

from benchmarks.cases import systems
from benchmarks.cases.published import CONVERGED
from benchmarks.cases.settings import stated
from benchmarks.harness import commands, tasks
from benchmarks.harness.figures import iterations, per_atom
from benchmarks.harness.launch import RunFailed
from benchmarks.harness.parser import ACCURACIES
from benchmarks.harness.plots import plot
from benchmarks.harness.results import cell, table
from benchmarks.harness.store import label
from benchmarks.harness.units import MEV
from benchmarks.inner.planning import target
from benchmarks.peers import espresso, pyscf

CASES = ["water", "aluminum-1", "aluminum-2", "alkane-33", "alkane-100", "silane", "silicon-1"]
ALL_ELECTRON = {"silane": {"pseudo": "none"}, "silicon": systems.SILICON_OPTIONS}
PSEUDO_TOLERANCE, ALL_ELECTRON_TOLERANCE = 5 / MEV, 3e-3  # Ha per atom
REPEAT_BELOW = 12.0  # s: a run this short is made twice, and the quicker one counts
BASES = ["pc-1", "cc-pvdz", "unc-pc-1", "cc-pvtz", "def2-tzvp", "unc-pc-2", "def2-qzvp", "unc-pc-3"]
# Where no converged energy is listed, ksfem at `fine` gives it, up to this many atoms. A longer
# chain keeps the settings, and so the errors per atom, of a shorter one.
YARDSTICK_ATOMS = 310
SCAN_SIZES = [1.3, 1.2, 1.1]  # over the element size of the level
SCAN_CUTOFFS = [0.63, 0.75, 0.88, 1, 1.15]  # over that of the guide
SCAN_ROOMS = [-3, -2, -1, 0, 1, 3]  # bohr added to the guide's box


@dataclass(frozen=True)
class Guide:
    """A family's usual settings. pw.x's box is the atoms' extent plus `room`, or `least`."""

    cutoff: float  # Ry
    room: float  # bohr
    least: float  # bohr
    files: str  # the folder in KSFEM_TEST_DATA
    metal: bool = False
    level: str | None = None  # for ksfem; else `--accuracy`


GUIDES = {
    "water": Guide(75, 0, 12, "pseudo/dojo_pbe", level="draft"),
    "aluminum": Guide(32, 11.55, 20, "pseudo/ld1_tm", metal=True),
    "alkane": Guide(65, 0, 12, "pseudo/ld1_tm"),
}
CHAIN_END_ROOM = 9.6  # bohr between a chain's end and its image


@dataclass(frozen=True)
class Outcome:
    """One code on one system."""

    code: str
    setting: str
    record: dict
    key: str = "free_energy_ha"

    @property
    def energy(self):
        return per_atom(self.record, self.key)

    def error(self, converged):
        """Ha per atom outside the range, if there is one."""
        return converged and float(self.energy - np.clip(self.energy, *converged))


def family_of(system):
    return system.partition("-")[0]


def quickest(measure):
    first = measure()
    if first["wall_s"] > REPEAT_BELOW:
        return first
    return min(first, measure(), key=lambda record: record["wall_s"])


def first_within(outcomes, converged, tolerance):
    """The first that is accurate enough; else the last, whose error the table will show."""
    last = None
    for last in filter(None, outcomes):
        error = last.error(converged)
        if converged:
            print(f"  {last.code}, {last.setting}: {error * MEV:+.1f} meV/atom", file=sys.stderr)
        if last.record["converged"] and abs(error or 0) <= tolerance:
            break
    return last


def pseudo_folder(store, system):
    """A folder with El.upf for each element, or None."""
    family = family_of(system)
    if data := os.environ.get("KSFEM_TEST_DATA"):
        return Path(data, GUIDES[family].files).resolve()
    if family == "water":
        return None
    return commands.tm_files(store.folder / "tm", systems.build(system).symbols)


def run_ksfem(store, system, key, **options):
    options = stated(**options)
    name = f"peer_{system}_ksfem_{label(options)}"

    def measure():
        store.warm(system, **options)
        return quickest(lambda: store.run(name, tasks.ground_state, system=system, options=options))

    record = store.keep(name, measure)
    size = f", {options['cell_size']:g} bohr elements" if options.get("cell_size") else ""
    setting = record and f"{options['accuracy']}, {record['solver']}{size}"
    return record and Outcome("ksfem", setting, record, key)


def pw_setting(system, cutoff, extra_room):
    guide, extent = GUIDES[family_of(system)], np.ptp(systems.build(system).positions, 0) / Bohr
    box = np.maximum(extent + guide.room, guide.least)
    if family_of(system) == "alkane":
        box[0] = max(extent[0] + CHAIN_END_ROOM, guide.least)
    return espresso.Setting(round(cutoff), tuple((box + extra_room).round(1).tolist()))


def run_pw(store, system, setting, folder, accuracy):
    name = f"peer_{system}_pw_{setting.label}_{accuracy}_{folder.name}"
    atoms, metal = systems.build(system), GUIDES[family_of(system)].metal
    given = atoms, setting, folder, metal, target(accuracy).scf_threshold

    def measure():
        need = espresso.memory_estimate(store, name, *given)
        if need > psutil.virtual_memory().available / 2**20:
            raise RunFailed(f"{name}: pw.x does not fit; it estimates {need:,.0f} MB.")
        return quickest(lambda: espresso.run(store, name, *given)) | {"memory_estimate_mb": need}

    record = store.keep(name, measure)
    return record and Outcome("pw.x", str(setting), record)


def beside_pw(store, system, converged, arguments):
    """Both outcomes, and the converged energy that they are judged by."""
    if (folder := pseudo_folder(store, system)) is None:
        print(f"{system} is left out: set KSFEM_TEST_DATA for its files.", file=sys.stderr)
        return None, None, None
    guide, accuracy, scan = GUIDES[family_of(system)], arguments.accuracy, arguments.scan

    def ksfem_at(level, **options):
        return run_ksfem(
            store, system, "free_energy_ha", accuracy=level, pseudo=str(folder), **options
        )

    if not converged and len(systems.build(system)) <= YARDSTICK_ATOMS:
        converged = (yardstick := ksfem_at("fine")) and (yardstick.energy,) * 2
    candidates = scan_ksfem(ksfem_at, accuracy) if scan else [ksfem_at(guide.level or accuracy)]
    ours = first_within(candidates, converged, PSEUDO_TOLERANCE)
    cutoffs = arguments.cutoffs or guide.cutoff * np.array(SCAN_CUTOFFS if scan else [1])
    rooms = arguments.rooms or (SCAN_ROOMS if scan else [0])
    settings = [pw_setting(system, *pair) for pair in product(cutoffs, rooms)]
    settings.sort(key=lambda setting: setting.plane_waves)
    level = level_of(ours, accuracy)
    theirs = (run_pw(store, system, setting, folder, level) for setting in settings)
    return ours, first_within(theirs, converged, PSEUDO_TOLERANCE), converged


def scan_ksfem(ksfem_at, accuracy):
    """Its outcomes from the cheapest setting up."""
    yield ksfem_at("draft")
    if usual := ksfem_at(accuracy):
        size = usual.record["settings"]["cell_size"]
        for factor in SCAN_SIZES:
            yield ksfem_at(accuracy, cell_size=round(factor * size, 1))
        yield usual


def level_of(ours, default):
    return ours.record["settings"]["accuracy"] if ours else default


def run_pyscf(store, system, basis, accuracy):
    name, task = f"peer_{system}_pyscf_{basis}_{accuracy}", pyscf.ground_state
    given = {"system": system, "basis": basis, "tolerance": target(accuracy).scf_threshold}
    given |= {"temperature": ALL_ELECTRON[family_of(system)].get("temperature")}
    record = store.keep(name, lambda: quickest(lambda: store.run(name, task, ranks=1, **given)))
    return record and Outcome("PySCF", basis, record, "energy_ha")


def beside_pyscf(store, system, converged, arguments):
    """As `beside_pw`."""
    options = ALL_ELECTRON[family_of(system)]
    candidates = (
        run_ksfem(store, system, "energy_ha", accuracy=level, **options)
        for level in (ACCURACIES if arguments.scan and converged else [arguments.accuracy])
    )
    ours = first_within(candidates, converged, ALL_ELECTRON_TOLERANCE)
    bases = sorted(arguments.bases, key=lambda basis: pyscf.molecule_of(system, basis).nao)
    level = level_of(ours, arguments.accuracy)
    theirs = (run_pyscf(store, system, basis, level) for basis in bases)
    return ours, first_within(theirs, converged, ALL_ELECTRON_TOLERANCE), converged


def print_table(title, found, unit, factor, tolerance):
    def small(energy):
        return cell(energy and energy * factor, "+.1f")

    rows = []
    for system, (ours, theirs, converged) in found.items():
        for outcome in filter(None, (ours, theirs)):
            record, error = outcome.record, outcome.error(converged)
            against = [None, None]
            if ours and outcome is theirs:
                against = [
                    small(theirs.energy - ours.energy),
                    record["wall_s"] / ours.record["wall_s"],
                ]
            rows.append(
                [
                    systems.build(system).get_chemical_formula(),
                    outcome.code,
                    outcome.setting,
                    iterations(record),
                    record["wall_s"],
                    record["peak_memory_mb"],
                    small(error),
                    *against,
                    "error too large" * (abs(error or 0) > tolerance),
                ]
            )
    header = ["System", "Code", "Setting", "Iterations", "Time (s)", "Peak memory (MB)"]
    header += [f"Error ({unit}/atom)", f"Minus ksfem ({unit}/atom)", "Time over ksfem's (×)", ""]
    table(title, header, rows)


def plot_chains(path, found):
    chains = [outcomes for system, outcomes in found.items() if family_of(system) == "alkane"]
    if len(chains) < 2:
        return
    panels = {"whole process (s)": {}, "peak memory (MB)": {}}
    for place, code in enumerate(["ksfem", "pw.x"]):
        records = [chain[place].record for chain in chains if chain[place]]
        records.sort(key=lambda record: record["n_atoms"])
        for panel, key in zip(panels.values(), ["wall_s", "peak_memory_mb"], strict=True):
            panel[code] = [r["n_atoms"] for r in records], [r[key] for r in records]
    plot(path, panels)


def main(parser):
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--scan", action="store_true")
    parser.add_argument("--cutoffs", nargs="+", type=float, metavar="RY", help="for pw.x")
    parser.add_argument("--rooms", nargs="+", type=float, metavar="BOHR", help="added to its box")
    parser.add_argument("--bases", nargs="+", default=BASES, help="for PySCF")
    parser.add_argument("--plot", type=Path, metavar="PNG", help="of the alkanes")
    arguments, store = parser.parse_with_store()
    if unknown := {family_of(case) for case in arguments.cases} - {*GUIDES, *ALL_ELECTRON}:
        parser.error(f"there is no case {min(unknown)}. Use one like {', '.join(CASES)}")
    pseudo, all_electron = {}, {}
    for system in arguments.cases:
        converged = CONVERGED.get(systems.build(system).get_chemical_formula())
        found, beside = (
            (pseudo, beside_pw) if family_of(system) in GUIDES else (all_electron, beside_pyscf)
        )
        found[system] = beside(store, system, converged, arguments)
    print_table("With pseudopotentials", pseudo, "meV", MEV, PSEUDO_TOLERANCE)
    print_table("With all electrons", all_electron, "mHa", 1e3, ALL_ELECTRON_TOLERANCE)
    plot_chains(arguments.plot or arguments.store / "peers.png", pseudo)
