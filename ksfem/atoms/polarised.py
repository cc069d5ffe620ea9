"""The spherical atom with spin, each open shell polarised by Hund's first rule.

E = Σ_s (Σ f ε - ∫ρ_s screening_s) + E_H[ρ] + E_xc[ρ_up + ρ_core/2, ρ_down + ρ_core/2]
"""

import numpy as np

from ksfem.atoms.radial_grid import RadialGrid
from ksfem.atoms.shells import Configuration, describe
from ksfem.atoms.spherical import Atom, density_of, fixed_point, hartree_potential, occupy
from ksfem.atoms.xc import Functional
from ksfem.util.arrays import Floats


def polarised_energy(atom: Atom, xc: Functional) -> float:
    """The energy in Ha of the unpolarised `atom` once its spins are aligned."""
    ion, grid = atom.ion, atom.ion.grid
    total = {shell: each.occupation for shell, each in atom.shells.items() if each.occupation}
    spins = _by_hunds_rule(total)
    half_core = 0.0 if ion.core_density is None else ion.core_density / 2
    shells = [atom.shells, atom.shells]

    def respond(screening: Floats) -> tuple[float, Floats, Floats]:
        shells[:] = [occupy(ion, *each) for each in zip(screening, spins, shells, strict=True)]
        densities = np.array([density_of(each.values()) for each in shells])
        hartree = hartree_potential(grid, densities.sum(axis=0))
        energy, potentials = _exchange_correlation(grid, densities + half_core, xc)
        energy += sum(o.occupation * o.energy for each in shells for o in each.values())
        energy += grid.volume_integral(np.sum(densities * (hartree / 2 - screening), axis=0))
        return energy, hartree + potentials, densities

    start = np.array([atom.screening, atom.screening])
    return fixed_point(ion, respond, start, f"{describe(total)} with {xc.name} and spin")


def _by_hunds_rule(total: Configuration) -> tuple[Configuration, Configuration]:
    up = {shell: min(electrons, 2.0 * shell.angular + 1) for shell, electrons in total.items()}
    return up, {shell: total[shell] - up[shell] for shell in total}


def _exchange_correlation(
    grid: RadialGrid, densities: Floats, xc: Functional
) -> tuple[float, Floats]:
    """E_xc, and V_s = ∂e/∂ρ_s - ∇·(2 ∂e/∂σ_ss ∇ρ_s + ∂e/∂σ_up,down ∇ρ_other)."""
    slopes = np.array([grid.derivative(density) for density in densities])
    energy, potentials, v_sigma = xc.evaluate(densities, slopes[[0, 0, 1]] * slopes[[0, 1, 1]])
    if v_sigma is not None:
        fluxes = 2 * v_sigma[::2] * slopes + v_sigma[1] * slopes[::-1]
        potentials -= [grid.derivative(flux) + 2 * flux / grid.r for flux in fluxes]
    return grid.volume_integral(energy), potentials
