"""Diatomic molecules with short bonds, from H to Kr.

The lengths, in angstrom, are near the experimental ones; those of HeNe, ArKr and TiBe are chosen.
"""

from ase import Atoms

BONDS = {
    "H2": 0.741, "LiH": 1.595, "LiF": 1.564, "BeO": 1.331, "BF": 1.263, "CO": 1.128, "N2": 1.098,
    "HF": 0.917, "F2": 1.412, "HeNe": 2.0, "NaF": 1.926, "MgO": 1.749, "AlF": 1.654, "SiO": 1.510,
    "P2": 1.893, "CS": 1.535, "HCl": 1.275, "Cl2": 1.988, "KF": 2.171, "CaO": 1.822, "ScF": 1.788,
    "TiBe": 2.2, "Cr2": 1.679, "NiC": 1.627, "CuF": 1.745, "ZnO": 1.705, "GaF": 1.774,
    "GeO": 1.625, "As2": 2.103, "CSe": 1.676, "HBr": 1.414, "ArKr": 3.0,
}  # fmt: skip


def diatomic(name):
    return Atoms(name, [(0, 0, 0), (0, 0, BONDS[name])])
