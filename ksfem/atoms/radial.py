"""The spherical all-electron atom, plain or scalar-relativistic."""

import hashlib

import numpy as np

from ksfem.atoms.ion import Ion
from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.atoms.radial_grid import RadialGrid, Splines
from ksfem.atoms.shells import (
    Configuration,
    Shell,
    atomic_number,
    ground_configuration,
    low_empty_shells,
)
from ksfem.atoms.spherical import Atom, self_consistent
from ksfem.atoms.store import stored
from ksfem.atoms.xc import functional
from ksfem.util.arrays import Floats

_FIRST_POINT = np.exp(-14.0)  # times 1/Z bohr; the sphere inside it holds 1e-12 Z² Ha
_KNOT_CORE = 0.01  # times 1/Z bohr; knots this close follow the relativistic cusp
_KNOT_GROWTH = 0.18  # total energies to 1e-7 Ha up to uranium


def solve_atom(
    symbol: str,
    xc: str = "lda",
    relativistic: bool = False,
    occupations: Configuration | None = None,
) -> Atom:
    """Solve the atom in its ground configuration, but for the shells given in `occupations`."""
    charge = atomic_number(symbol)
    grid = RadialGrid.starting_at(_FIRST_POINT / charge)
    splines = Splines(grid, _KNOT_CORE / charge, _KNOT_GROWTH)
    nucleus = Ion(splines, charge, -charge / grid.r, relativistic=relativistic)
    configuration = _without_gaps(ground_configuration(symbol) | (occupations or {}))
    return self_consistent(nucleus, configuration, functional(xc), _thomas_fermi(grid.r, charge))


def all_electron_potential(symbol: str, xc: str = "lda") -> Pseudopotential:
    """-Z/r, with the non-relativistic atom's occupied shells and its low empty ones."""
    charge, name = float(atomic_number(symbol)), functional(xc).name

    def make() -> Pseudopotential:
        atom = solve_atom(symbol, name, occupations=low_empty_shells(symbol))
        return Pseudopotential(
            symbol,
            charge,
            name,
            atom.r,
            atom.ion.local,
            orbitals=atom.orbitals,
            all_electron=True,
            source="none",
            checksum=hashlib.sha256(f"nucleus {symbol}".encode()).hexdigest(),
        )

    return stored(symbol, f"nucleus {name}", make)


def _without_gaps(configuration: Configuration) -> Configuration:
    """Add, empty, any missing shell below a given one, so that n counts the eigenvalues."""
    below = {
        Shell(principal, shell.angular): 0.0
        for shell in configuration
        for principal in range(shell.angular + 1, shell.principal)
    }
    return below | configuration


def _thomas_fermi(r: Floats, charge: int) -> Floats:
    """The screening by all electrons but one, in Tietz's fit to the Thomas-Fermi atom."""
    scaled = r * charge ** (1 / 3) / 0.8853
    return np.asarray((charge - 1) * (1 - 1 / (1 + 0.53625 * scaled) ** 2) / r)
