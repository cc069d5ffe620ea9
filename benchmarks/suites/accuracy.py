"""Errors against other codes, beside the target accuracy.

    python -m benchmarks accuracy [CASE...] [--forces] [--accuracy LEVEL...]

Each case runs as given, and again turned and shifted against the elements. Cases with real
pseudopotential files read them from the folder `pseudo` in KSFEM_TEST_DATA, or are skipped.
"""

import os

import numpy as np
from scipy.spatial.transform import Rotation

import ksfem
from benchmarks.cases.molecules import CASES, REFERENCE_FORCE_ERROR
from benchmarks.cases.settings import UNCONVERGED_TOO, data_path, stated
from benchmarks.harness.results import cell, table
from benchmarks.harness.units import MEV
from benchmarks.inner import placement
from benchmarks.inner.planning import target

TURN, SHIFT = Rotation.from_rotvec([0.4, -0.9, 0.7]), [0.31, 0.07, 0.18]  # SHIFT is in elements
WATER = CASES["water_lda"].atoms
FINE_EIGENVALUE_ERROR = 1e-3  # Ha, of all-electron valence eigenvalues


def errors(case, pseudo, accuracy, forces, moved):
    """Degrees of freedom, error in Ha per atom, and errors of the worst force and eigenvalue."""
    atoms, turn = case.atoms.copy(), TURN if moved else Rotation.identity()
    atoms.positions = turn.apply(atoms.positions)
    forces = forces and case.forces is not None
    options = stated(
        pseudo=pseudo, accuracy=accuracy, forces=forces, **case.options, **UNCONVERGED_TOO
    )
    if moved:
        result = placement.ground_state(atoms, SHIFT, **options)
    else:
        result = ksfem.ground_state(atoms, quiet=True, **options)
    force = np.abs(result.forces - turn.apply(case.forces)).max() if forces else None
    energy = (result.energy - case.energy) / len(atoms) if result.converged else np.nan
    eigenvalue = None
    if case.valence:
        occupied = result.eigenvalues[0][: round(result.problem.model.electrons / 2)]
        eigenvalue = np.abs(np.subtract(occupied[-len(case.valence) :], case.valence)).max()
    return result.n_dofs, energy, force, eigenvalue


def row(name, accuracy, forces):
    """A row of the table, and whether the target is met."""
    case, aim = CASES[name], target(accuracy)
    pseudo, is_bare = case.pseudo, case.pseudo == "none"
    allowed, scale, unit = (aim.all_electron, 1e3, "mHa") if is_bare else (aim.pseudo, MEV, "meV")
    if pseudo not in ("none", "gth"):
        if "KSFEM_TEST_DATA" not in os.environ:
            return [name, accuracy, *[None] * 10, "skipped: KSFEM_TEST_DATA is not set"], True
        pseudo = data_path("pseudo", pseudo)
    runs = [errors(case, pseudo, accuracy, forces, moved=False)]
    fixed = is_bare and len(case.atoms) == 1  # a lone nucleus has only one mesh
    runs.append(runs[0] if fixed else errors(case, pseudo, accuracy, forces, moved=True))
    sizes, energies, pulls, eigenvalues = zip(*runs, strict=True)
    kept = bool(np.all(np.abs(energies) <= allowed + case.uncertainty))
    if pulls[0] is not None:
        kept &= max(pulls) <= aim.force + REFERENCE_FORCE_ERROR
    if eigenvalues[0] is not None:
        kept &= accuracy != "fine" or max(eigenvalues) <= FINE_EIGENVALUE_ERROR
    found = [name, accuracy, sizes[0], *(cell(scale * energy, "+.2f") for energy in energies)]
    found += [scale * allowed, f"{unit}/atom", *(cell(x, ".1e") for x in (*pulls, aim.force))]
    found += [cell(error and 1e3 * error, ".2f") for error in eigenvalues]
    return [*found, "" if kept else "BROKEN"], kept


def main(parser):
    parser.add_names("cases", CASES)
    parser.add_accuracy(["normal"])
    parser.add_argument("--forces", action="store_true", help="where the reference has them")
    chosen = parser.parse_args()
    header = ["Case", "Level", "Degrees of freedom", "Energy", "Moved", "Target", "Unit"]
    header += ["Force (Ha/bohr)", "Moved", "Target", "Eigenvalues (mHa)", "Moved", ""]
    rows = (
        row(name, level, chosen.forces)[0] for level in chosen.accuracy for name in chosen.cases
    )
    return int(any(each[-1] == "BROKEN" for each in table("Errors", header, rows)))
