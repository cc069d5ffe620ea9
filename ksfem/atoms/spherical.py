"""The self-consistent, spherical, unpolarised atom, with all electrons or a pseudopotential.

E = Σ f ε - ∫ρ screening + E_H[ρ] + E_xc[ρ + ρ_core]
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ksfem.atoms.ion import Ion
from ksfem.atoms.radial_grid import RadialGrid
from ksfem.atoms.shells import Configuration, Orbital, Shell, describe
from ksfem.atoms.xc import Functional
from ksfem.errors import ConvergenceError, InputError
from ksfem.util.arrays import Floats

_TOLERANCE = 1e-8  # Ha; the change of the potential that the average electron sees
_MAX_ITERATIONS = 200  # most atoms take under 20, and open f shells a few times that
_MIXING = 0.5  # share of the residual taken per step
_HISTORY = 6  # longer memories keep steps from before an f shell settled


@dataclass(frozen=True, eq=False)
class Atom:
    """A converged atom. Hartree and bohr; radial arrays are on `r`."""

    ion: Ion
    shells: dict[Shell, Orbital]  # ascending in energy
    screening: Floats  # the Hartree and exchange-correlation potentials
    energy: float
    hartree_energy: float
    xc_energy: float

    @property
    def r(self) -> Floats:
        """The radial grid."""
        return self.ion.grid.r

    @property
    def orbitals(self) -> tuple[Orbital, ...]:
        """The shells, ascending in energy."""
        return tuple(self.shells.values())

    @property
    def density(self) -> Floats:
        """ρ in e/bohr³."""
        return density_of(self.orbitals)


def density_of(orbitals: Iterable[Orbital]) -> Floats:
    """ρ = Σ f R²/4π."""
    return np.asarray(sum(each.occupation * each.values**2 for each in orbitals)) / (4 * np.pi)


def hartree_potential(grid: RadialGrid, density: Floats) -> Floats:
    """V_H = 4π (∫₀ʳ ρ s²ds / r + ∫ᵣ^∞ ρ s ds)."""
    outward = grid.enclosed(density / grid.r)
    return np.asarray(4 * np.pi * (grid.enclosed(density) / grid.r + outward[-1] - outward))


def exchange_correlation(grid: RadialGrid, density: Floats, xc: Functional) -> tuple[float, Floats]:
    """E_xc, and V_xc = ∂e/∂ρ - ∇·(2 ∂e/∂σ ∇ρ)."""
    if xc.needs_orbitals:
        raise InputError(f"the radial solver has no {xc.name}. Use an LDA or a GGA there.")
    slope = grid.derivative(density) if xc.is_gga else np.zeros_like(density)
    energy, (potential,), v_sigma = xc.evaluate(density[None], slope[None] ** 2)
    if v_sigma is not None:
        flux = 2 * v_sigma[0] * slope
        potential = potential - grid.derivative(flux) - 2 * flux / grid.r
    return grid.volume_integral(energy), potential


def self_consistent(
    ion: Ion, configuration: Configuration, xc: Functional, screening: Floats
) -> Atom:
    """Iterate from the potential `screening`.

    In each channel the lowest shell of `configuration` is the ion's lowest eigenstate.
    """
    shells: dict[Shell, Orbital] = {}

    def respond(screening: Floats) -> tuple[Atom, Floats, Floats]:
        nonlocal shells
        shells = occupy(ion, screening, configuration, shells)
        atom = _evaluate(ion, shells, screening, xc)
        return atom, atom.screening, atom.density

    return fixed_point(ion, respond, screening, f"{describe(configuration)} with {xc.name}")


def fixed_point[T](
    ion: Ion, respond: Callable[[Floats], tuple[T, Floats, Floats]], screening: Floats, name: str
) -> T:
    """Mix by Anderson's method. `respond` gives an answer, a new screening and the density.

    The arrays are (points,), or (spins, points).
    """
    inputs: list[Floats] = []
    residuals: list[Floats] = []
    for _ in range(_MAX_ITERATIONS):
        answer, output, density = respond(screening)
        inputs = [*inputs[-_HISTORY:], screening.ravel()]
        residuals = [*residuals[-_HISTORY:], (output - screening).ravel()]
        # Weighting by the electrons ignores the noise of a GGA in the far tail and at the nucleus.
        weights = np.sqrt(4 * np.pi * ion.grid.weights * density / ion.charge).ravel()
        if np.linalg.norm(weights * residuals[-1]) < _TOLERANCE * ion.charge:
            return answer
        mixed = anderson_step(np.array(inputs), np.array(residuals), weights)
        screening = mixed.reshape(screening.shape)
    raise ConvergenceError(f"The atom {name} did not converge.")


def occupy(
    ion: Ion, screening: Floats, configuration: Configuration, previous: dict[Shell, Orbital]
) -> dict[Shell, Orbital]:
    """The shells in one potential. `previous` gives the energies for the relativistic mass."""
    shells = {}
    for angular in {shell.angular for shell in configuration}:
        channel = [shell for shell in configuration if shell.angular == angular]
        lowest, count = min(channel).principal, max(channel).principal - min(channel).principal + 1
        energies, values = ion.eigenstates(screening, angular, count)
        for shell in channel:
            index = shell.principal - lowest
            if ion.relativistic and previous:  # each shell has a mass of its own
                energies, values = ion.eigenstates(
                    screening, angular, index + 1, previous[shell].energy
                )
            energy = float(energies[index])
            shells[shell] = Orbital(angular, configuration[shell], energy, values[index])
    return dict(sorted(shells.items(), key=lambda item: item[1].energy))


def _evaluate(ion: Ion, shells: dict[Shell, Orbital], screening: Floats, xc: Functional) -> Atom:
    """The energy and the output potential of orbitals that were found in `screening`."""
    grid, density = ion.grid, density_of(shells.values())
    hartree = hartree_potential(grid, density)
    total = density if ion.core_density is None else density + ion.core_density
    xc_energy, xc_potential = exchange_correlation(grid, total, xc)
    hartree_energy = 0.5 * grid.volume_integral(density * hartree)
    band = sum(orbital.occupation * orbital.energy for orbital in shells.values())
    energy = band - grid.volume_integral(density * screening) + hartree_energy + xc_energy
    return Atom(ion, shells, hartree + xc_potential, energy, hartree_energy, xc_energy)


def anderson_step(inputs: Floats, residuals: Floats, weights: Floats) -> Floats:
    """Step from the combination of past inputs (steps, points) whose residual is least."""
    changes = np.diff(residuals, axis=0)
    shares = np.linalg.lstsq((changes * weights).T, residuals[-1] * weights, rcond=1e-10)[0]
    stepped = inputs + _MIXING * residuals
    return np.asarray(stepped[-1] - shares @ np.diff(stepped, axis=0))
