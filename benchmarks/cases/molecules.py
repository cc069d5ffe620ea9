"""Molecules and atoms, with energies and forces from pw.x, PySCF and NIST."""

from dataclasses import dataclass, field

import numpy as np
from ase import Atoms
from ase.units import Bohr

from benchmarks.cases import systems
from benchmarks.harness.units import MEV
from ksfem import examples

REFERENCE_ENERGY_ERROR, REFERENCE_FORCE_ERROR = 0.5 / MEV, 1e-4  # pw.x's own, in Ha
BASIS_ERROR = 1 / MEV  # of the Gaussian references with pseudopotentials, in Ha per atom


@dataclass(frozen=True)
class Case:
    """`pseudo` is a folder of files, `gth` or `none`. Hartree and bohr."""

    atoms: Atoms
    pseudo: str
    energy: float
    forces: list | None = None
    options: dict = field(default_factory=dict)
    uncertainty: float = REFERENCE_ENERGY_ERROR  # per atom
    valence: list | None = None  # the highest occupied eigenvalues


def all_electron(atoms, energy, valence=None, **options):
    return Case(atoms, "none", energy, options=options, uncertainty=0.0, valence=valence)


def tetrahedron(symbols, bond):
    corners = np.array([(0, 0, 0), (1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)])
    return Atoms(symbols, corners * bond / np.sqrt(3) * Bohr)


WATER = systems.build("water")
CASES = {
    # Quantum ESPRESSO 6.7's pw.x on the same files, with the Martyna-Tuckerman correction.
    "methane_tm": Case(tetrahedron("CH4", 2.0598), "ld1_tm", -8.036488),
    "al14_tm": Case(examples.aluminum_cluster(1), "ld1_tm", -28.71373, uncertainty=1 / MEV),
    "water_lda": Case(
        WATER,
        "dojo_lda",
        -17.655305,
        [
            (0.02381, 0.00383, 0.00132),
            (-0.01237, -0.01117, -0.00087),
            (-0.01144, 0.00734, -0.00046),
        ],
    ),
    "water_pbe": Case(
        WATER,
        "dojo_pbe",
        -17.71651,
        [
            (0.02343, 0.00424, 0.00131),
            (-0.01429, -0.01117, -0.00097),
            (-0.00913, 0.00693, -0.00035),
        ],
    ),
    "oxygen_pbe": Case(
        Atoms("O2", [(0, 0, 0), (0, 0, 2.3 * Bohr)]),
        "dojo_pbe",
        -32.917459,
        [(0, 0, 0.00349), (0, 0, -0.00349)],
        {"multiplicity": 3},
    ),
    "ammonium_lda": Case(
        tetrahedron("NH4", 1.13 * np.sqrt(3)), "dojo_lda", -12.442586, options={"charge": 1}
    ),
    # PySCF 2.15 with GTH-PADE, PZ81 and density fitting, in even-tempered bases of 276 and 258
    # functions up to g. Bases of 183 and 199 functions give 1.3 and 1.5 meV/atom more.
    "alanate_gth": Case(
        tetrahedron("AlH4", 3.1), "gth", -4.388940, options={"charge": -1}, uncertainty=BASIS_ERROR
    ),
    "copper_gth": Case(
        Atoms("CuH", [(0, 0, 0), (0, 0, 2.76 * Bohr)]), "gth", -48.529546, uncertainty=BASIS_ERROR
    ),
    # PySCF 2.15 with the uncontracted pc-4 basis, PZ81, non-relativistic.
    "water_ae": all_electron(WATER, -75.908883, [-0.92174, -0.48216, -0.34629, -0.271]),
    "silane_ae": all_electron(systems.build("silane"), -290.684325, [-0.49666, *[-0.31317] * 3]),
    # The same with PBE, on a (150, 974) grid.
    "water_ae_pbe": all_electron(WATER, -76.388261, xc="pbe"),
    # NIST: Kotochigova et al., Phys. Rev. A 55, 191 (1997).
    "He": all_electron(Atoms("He"), -2.834836, xc="vwn"),
    "Be": all_electron(Atoms("Be"), -14.447209, xc="vwn"),
    "Ne": all_electron(Atoms("Ne"), -128.233481, xc="vwn"),
    "Ar": all_electron(Atoms("Ar"), -525.946195, xc="vwn"),
}
