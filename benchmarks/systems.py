"""The systems that the benchmarks run, by name, and what is known of their energies."""

from ase import Atoms
from ase.units import Bohr, Hartree

from ksfem import examples

MEV = Hartree * 1e3  # in one hartree
SILICON_OPTIONS = {"pseudo": "none", "temperature": 1500.0}

# Ha per atom. Motamarri and Gavini, Phys. Rev. B 90, 115127 (2014), by ChFSI on their meshes.
PAPER = {
    "C33H68": -61.43868 / Hartree,
    "C100H202": -62.041532 / Hartree,
    "C300H602": -62.240277 / Hartree,
    "C900H1802": -62.303608 / Hartree,
    "Al172": -56.6949697 / Hartree,
    "Al666": -56.876518 / Hartree,
    "Al1688": -56.9623511 / Hartree,
    "Al3430": -57.0145334 / Hartree,
    "Si18": -288.32046,
    "Si31": -288.33411,
    "Si54": -288.34791,
    "Si95": -288.3614,
    "Si280": -288.37341,
}
# The same paper: the two systems that it converged, and Si18 in the Gaussian basis pc-4.
PAPER_CONVERGED = {
    "C33H68": -61.44173873 / Hartree,
    "Al172": -56.6966935 / Hartree,
    "Si18": -288.3179669,
}

# Symbols, and positions in bohr.
MOLECULES = {
    "water": ("OH2", [(0, 0, 0), (1.5, 1.1, 0.1), (-1.38, 1.16, -0.05)]),
    "silane": (
        "SiH4",
        [(0, 0, 0), *((1.62 * x, 1.62 * y, 1.62 * x * y) for x in (1, -1) for y in (1, -1))],
    ),
}


def build(name):
    """`water`, `silane`, `alkane-33`, `aluminum-2`, `wire-10` or `silicon-2x1x1`."""
    if name in MOLECULES:
        symbols, positions = MOLECULES[name]
        return Atoms(symbols, [[x * Bohr for x in position] for position in positions])
    family, _, size = name.partition("-")
    builders = {
        "alkane": examples.alkane_chain,
        "aluminum": examples.aluminum_cluster,
        "wire": lambda length: examples.aluminum_cluster((1, 1, length)),
        "silicon": examples.silicon_cluster,
    }
    try:
        counts = tuple(map(int, size.split("x")))
        return builders[family](counts[0] if len(counts) == 1 else counts)
    except (KeyError, TypeError, ValueError):
        raise SystemExit(f"there is no system {name!r}. Use one like {build.__doc__}") from None
