"""The spherical atom of a pseudopotential, whose orbitals start the three-dimensional run."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from ksfem.atoms.ion import Ion
from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.atoms.radial import solve_atom
from ksfem.atoms.radial_grid import OUTER_RADIUS, STEP, RadialGrid, Splines
from ksfem.atoms.shells import (
    Configuration,
    Orbital,
    Shell,
    low_empty_shells,
    valence_configuration,
)
from ksfem.atoms.spherical import Atom, self_consistent
from ksfem.atoms.store import digest, stored
from ksfem.atoms.xc import functional
from ksfem.util.arrays import Floats

_FIRST_POINT = 2e-4  # bohr; a smooth atom has about 1e-11 of its electrons inside
_KNOT_CORE = 0.4  # bohr. With the growth: knots 0.04 bohr apart at the origin and 0.2 at 2 bohr,
_KNOT_GROWTH = 0.09  # which resolves semicore shells to 1e-6 Ha
_GUESS_RADIUS = 1.0  # bohr; the size of the electron cloud in the first iteration


def with_orbitals(pseudo: Pseudopotential, xc: str) -> Pseudopotential:
    """Fill in the neutral atom's occupied and low empty shells, extending the grid to hold them."""

    def make() -> Pseudopotential:
        atom = solve_pseudo_atom(pseudo, xc)
        wide = _extended(pseudo)
        orbitals = [replace(o, values=_resampled(atom.r, o.values, wide.r)) for o in atom.orbitals]
        return replace(wide, orbitals=tuple(orbitals))

    return stored(pseudo.symbol, f"orbitals {digest(pseudo)} {functional(xc).name}", make)


def occupied_shells(pseudo: Pseudopotential) -> dict[Shell, Orbital]:
    """The orbitals that hold the neutral atom's valence electrons, by their quantum numbers."""
    left, found = list(pseudo.orbitals), {}
    for shell in sorted(valence_configuration(pseudo.symbol, pseudo.valence)):
        if own := [orbital for orbital in left if orbital.angular == shell.angular]:
            found[shell] = own[0]
            left.remove(own[0])
    return found


def total_energy(pseudo: Pseudopotential, xc: str) -> float:
    """The energy of the neutral atom in Ha, with E_xc of the valence and model core together."""
    return solve_pseudo_atom(pseudo, xc).energy


def solve_pseudo_atom(
    pseudo: Pseudopotential, xc: str, occupations: Configuration | None = None
) -> Atom:
    """Solve the atom in its ground configuration, but for the shells given in `occupations`."""
    changed = low_empty_shells(pseudo.symbol) | (occupations or {})
    if pseudo.all_electron:
        return solve_atom(pseudo.symbol, xc, occupations=changed)
    ion = ion_of(pseudo)
    configuration = valence_configuration(pseudo.symbol, pseudo.valence) | changed
    guess = max(pseudo.valence - 1, 0.0) / np.hypot(ion.grid.r, _GUESS_RADIUS)
    return self_consistent(ion, configuration, functional(xc), guess)


def ion_of(pseudo: Pseudopotential) -> Ion:
    """Move a pseudopotential from its own grid to the solver's."""
    grid = RadialGrid.starting_at(_FIRST_POINT)
    r, core = grid.r, pseudo.core_density
    local = np.where(r > pseudo.r[-1], -pseudo.valence / r, _resampled(pseudo.r, pseudo.local, r))
    return Ion(
        Splines(grid, _KNOT_CORE, _KNOT_GROWTH),
        pseudo.valence,
        local,
        tuple(replace(p, values=_resampled(pseudo.r, p.values, r)) for p in pseudo.projectors),
        None if core is None else _resampled(pseudo.r, core, r),
    )


def _resampled(r: Floats, values: Floats, onto: Floats) -> Floats:
    """Zero beyond the end of `r`."""
    return np.where(onto > r[-1], 0.0, CubicSpline(r, values)(onto))


def _extended(pseudo: Pseudopotential) -> Pseudopotential:
    """Continue the grid to the boundary in growing steps, with no jump in the spacing."""
    end, step = pseudo.r[-1], pseudo.r[-1] - pseudo.r[-2]
    count = int(np.log1p(max(OUTER_RADIUS - end, 0.0) * STEP / step) / STEP)
    added = end + step * np.cumsum(np.exp(STEP * np.arange(1, count + 1)))
    core = pseudo.core_density
    return replace(
        pseudo,
        r=np.r_[pseudo.r, added],
        local=np.r_[pseudo.local, -pseudo.valence / added],
        projectors=tuple(
            replace(p, values=np.pad(p.values, (0, count))) for p in pseudo.projectors
        ),
        core_density=None if core is None else np.pad(core, (0, count)),
    )
