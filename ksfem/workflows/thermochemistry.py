"""A molecule as an ideal gas of rigid rotors and harmonic oscillators."""

import numpy as np
from ase import Atoms, units

from ksfem.util.arrays import Floats
from ksfem.workflows.modes import rigid_motions
from ksfem.workflows.point_group import symmetry_number

TEMPERATURE, PRESSURE = 298.15, 1e5  # K, Pa
SAME_PLACE = 0.05  # angstrom: above what a relaxation leaves of a soft coordinate


def ideal_gas(atoms: Atoms, frequencies: Floats, energy: float, moment: float) -> dict[str, float]:
    """The keys of result.json, from the electrons' `energy` in Ha. Imaginary modes are left out."""
    masses, thermal = atoms.get_masses(), units._k * TEMPERATURE
    number = symmetry_number(atoms.positions, masses, SAME_PLACE)
    per_dalton = 2 * np.pi * units._amu * thermal / units._hplanck**2  # 1 / wavelength², in 1/m²
    inertia = np.sort(atoms.get_moments_of_inertia())[6 - rigid_motions(atoms).shape[1] :]
    rotation = np.prod(np.sqrt(4 * np.pi * per_dalton * inertia / units.m**2)) / number
    rotation *= np.sqrt(np.pi) if len(inertia) == 3 else 1.0
    translation = (per_dalton * masses.sum()) ** 1.5 * thermal / PRESSURE
    quanta = frequencies[frequencies > 0] * units.invcm / (units.kB * TEMPERATURE)
    excited = 1 / np.expm1(quanta)
    heat = 2.5 + len(inertia) / 2 + quanta @ excited  # over kT
    entropy = heat + np.log(translation * rotation * (round(abs(moment)) + 1))  # over k
    entropy += np.log1p(excited).sum()
    in_hartree = units.kB * TEMPERATURE / units.Hartree
    enthalpy = energy + in_hartree * (heat + quanta.sum() / 2)
    return {
        "temperature_k": TEMPERATURE,
        "pressure_pa": PRESSURE,
        "symmetry_number": number,
        "enthalpy_ha": float(enthalpy),
        "gibbs_energy_ha": float(enthalpy - in_hartree * entropy),
        "entropy_j_per_mol_k": float(entropy * units._k * units._Nav),
    }
