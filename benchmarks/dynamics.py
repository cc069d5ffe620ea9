"""The drift and the cost of dynamics, and frequencies against PySCF on the same potentials.

    python benchmarks/dynamics.py drift --waters 8 --steps 400
    python benchmarks/dynamics.py frequencies --molecules H2O CH4 C6H6

Further flags, such as --accuracy and --solver, go to ksfem. Each molecule has the geometry of ASE's
G2 set in both codes, and ksfem gets it turned at random. Finished spectra are stored.
"""

import argparse
import json
import subprocess
import sys
import time
from functools import partial
from itertools import product
from pathlib import Path

import ase.io
import hessians
import numpy as np
from ase import Atoms
from ase.build import molecule
from ase.units import Hartree
from scipy.spatial.transform import Rotation

EDGE = 2.65  # angstrom between the oxygens of the octamer, about as the LDA has them


def ksfem(command, atoms, folder, args, *flags):
    """The report and the wall time."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    structure = folder.with_suffix(".xyz")
    ase.io.write(structure, atoms)
    words = ["mpirun", "-n", args.ranks] * (args.ranks > 1) + [sys.executable, "-m", "ksfem"]
    words += [command, structure, "-o", folder, "--no-dos", *flags, *args.flags]
    started = time.monotonic()
    subprocess.run(list(map(str, words)), check=True, stdout=subprocess.DEVNULL)
    return json.loads((folder / "result.json").read_text()), time.monotonic() - started


def turned(name, seed):
    atoms = molecule(name)
    atoms.positions = Rotation.random(random_state=seed).apply(atoms.positions)
    return atoms


def octamer():
    """The cube of eight waters: two rings of hydrogen bonds, and four bonds between them."""
    ring = [(1, 1), (-1, 1), (-1, -1), (1, -1)]
    corners = EDGE / 2 * np.array([(x, y, z) for z in (1, -1) for x, y in ring])
    water, atoms = molecule("H2O"), Atoms()
    for index, corner in enumerate(corners):
        place, is_top = index % 4, index < 4
        first = corners[index - place + (place + (1 if is_top else -1)) % 4] - corner
        is_donor = place % 2 == is_top  # to the other ring; else its second hydrogen points out
        second = corners[(index + 4) % 8] - corner if is_donor else corner
        aims = [each / np.linalg.norm(each) for each in (first, second)]
        bonds = water.positions - water.positions[0]
        turn = Rotation.align_vectors(aims, bonds[1:], weights=[1, 1 if is_donor else 0.1])[0]
        atoms += Atoms(water.symbols, corner + turn.apply(bonds))
    return atoms


def drift(args):
    atoms, folder = octamer()[: 3 * args.waters], args.store / f"waters-{args.waters}"
    cold, alone = ksfem("run", atoms, folder.with_name(f"{folder.name}-cold"), args, "--forces")
    report, seconds = ksfem("md", atoms, folder, args, "--steps", args.steps)
    found = {name: np.array(values) for name, values in report["dynamics"].items()}
    energy = found["conserved_energy_ha"] * 1000 * Hartree / len(atoms)
    jumps = np.diff(found["mesh_offset_ha"]) * 1000 * Hartree / len(atoms)
    step = (seconds - alone) / args.steps
    print(f"Solver {report['solver']}, mean temperature {found['temperature_k'].mean():.0f} K")
    print(f"Drift {np.polyfit(found['time_fs'] / 1000, energy, 1)[0]:.2f} meV/atom/ps")
    print(f"Range {np.ptp(energy):.3f} meV/atom")
    print(f"New meshes {np.count_nonzero(jumps)}, largest jump {abs(jumps).max():.3f} meV/atom")
    print(f"Iterations {found['iterations'][1:].mean():.1f} a step, {cold['iterations']} cold")
    print(f"A step takes {step:.2f} s, {step / cold['timings_s']['total']:.0%} of a cold run")


def stored(path, compute):
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text())


def frequencies(args):
    def with_ksfem(name, seed):
        flags = "--pseudo", "gth", "--xc", "lda"
        report = ksfem("vibrations", turned(name, seed), args.store / name, args, *flags)[0]
        return report["frequencies_per_cm"], report["infrared_intensities_km_per_mol"]

    print("| Molecule | Seed | ksfem (1/cm) | PySCF | Difference | ksfem (km/mol) | PySCF |")
    print("|---|---:|---:|---:|---:|---:|---:|")
    for name, seed in product(args.molecules, args.seeds):
        basis, label = args.pyscf_basis, "_".join([name, str(seed), *args.flags])
        reference = partial(hessians.spectrum, molecule(name), basis)
        theirs = stored(args.store / f"{name}_{basis}.json", reference)
        ours = stored(args.store / f"{label}.json", partial(with_ksfem, name, seed))
        errors = np.subtract(ours[0], theirs[0])
        for row in zip(ours[0], theirs[0], errors, ours[1], theirs[1], strict=True):
            print(
                f"| {name} | {seed} | {' | '.join(f'{value:.1f}' for value in row)} |", flush=True
            )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("task", choices=["drift", "frequencies"])
    parser.add_argument("--store", type=Path, default=Path("dynamics-runs"))
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--waters", type=int, default=8, help="so many of the octamer's")
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--molecules", nargs="+", default=["H2O", "CH4", "C6H6"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0], help="of the orientations")
    parser.add_argument("--pyscf-basis", default="unc-aug-cc-pvqz")
    args, flags = parser.parse_known_args()
    args.flags = flags
    {"drift": drift, "frequencies": frequencies}[args.task](args)


if __name__ == "__main__":
    main()
