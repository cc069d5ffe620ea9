"""Crystals, a sheet and a chain against pw.x, beside the target accuracy.

    ./run python -m benchmarks crystals [CASE...] [--accuracy LEVEL...]

All take PseudoDojo's PBE files from KSFEM_TEST_DATA.
"""

import numpy as np
from ase.units import Hartree

import ksfem
from benchmarks.cases.crystals import CASES
from benchmarks.cases.molecules import REFERENCE_ENERGY_ERROR, REFERENCE_FORCE_ERROR
from benchmarks.cases.settings import data_path
from benchmarks.harness.results import cell, table
from benchmarks.harness.units import GPA, MEV
from benchmarks.inner.planning import target

STRESS = {"draft": np.inf, "normal": 0.3, "fine": 0.1}  # GPa
EIGENVALUE_ERROR, MOMENT_ERROR = 0.02, 0.03  # eV, and Bohr magnetons


def row(name, level):
    """A row of the table, and whether the targets are met. Collective."""
    case, rules = CASES[name], target(level)
    files = data_path("pseudo", "dojo_pbe")
    options = {"kpts": case.kpts, "temperature": case.temperature, "accuracy": level}
    options |= {"spin": bool(case.moment)}
    result = ksfem.ground_state(case.atoms(), pseudo=files, stress=True, quiet=True, **options)
    energy = (result.free_energy - case.free_energy) / len(case.positions)
    force = np.abs(result.forces - case.forces).max()
    voigt = (result.stress * GPA)[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]]
    stress = case.stress and np.abs(voigt - case.stress).max()
    found = (result.bands[0, 0] - result.bands[0, 0, 0]) * Hartree
    eigenvalue_error = (
        case.eigenvalues and np.abs(found[: len(case.eigenvalues)] - case.eigenvalues).max()
    )
    moment = case.moment and abs(result.magnetization - case.moment)
    kept = (
        abs(energy) <= rules.pseudo + REFERENCE_ENERGY_ERROR
        and force <= rules.force + REFERENCE_FORCE_ERROR
        and (stress or 0) <= STRESS[level]
        and (level == "draft" or (eigenvalue_error or 0) <= EIGENVALUE_ERROR)
        and (moment or 0) <= MOMENT_ERROR
    )
    line = [name, level, result.n_dofs, result.iterations, cell(energy * MEV, "+.2f")]
    line += [cell(force, ".1e"), *(cell(x, ".3f") for x in (stress, eigenvalue_error, moment))]
    return [*line, "" if kept else "MISSED"], kept


def main(parser):
    parser.add_names("cases", CASES)
    parser.add_accuracy(["normal"])
    arguments = parser.parse_args()
    header = ["Case", "Level", "Degrees of freedom", "Iterations", "meV/atom", "Ha/bohr", "GPa"]
    rows = (row(name, level)[0] for name in arguments.cases for level in arguments.accuracy)
    table("Errors against pw.x", [*header, "eV", "Moment", ""], rows)
