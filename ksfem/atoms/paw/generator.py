"""The augmentation sphere of an all-electron atom: a PAW dataset whose core is not frozen.

The partial waves are the atom's bound valence states and scattering states. Their smooth twins are
even polynomials, and the projectors are Vanderbilt's (Phys. Rev. B 41, 7892). Like the nucleus that
it stands for, it is not relativistic.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from ase.data import covalent_radii
from ase.units import Bohr
from scipy.interpolate import CubicSpline

from ksfem.atoms.paw.atom import solved
from ksfem.atoms.paw.tables import PawTables, assemble
from ksfem.atoms.paw_dataset import Core, shape_function
from ksfem.atoms.pseudize import even_polynomial, smooth_core
from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.atoms.radial import solve_atom
from ksfem.atoms.radial_grid import STEP, RadialGrid
from ksfem.atoms.shells import Shell, atomic_number
from ksfem.atoms.spherical import Atom, density_of, exchange_correlation, hartree_potential
from ksfem.atoms.store import stored
from ksfem.atoms.xc import functional
from ksfem.util.arrays import Floats

# The radius is this share of the covalent one, within limits in bohr. In a larger sphere, the
# neighbours' orbitals would need partial waves beyond l = 2.
RADIUS_SHARE, RADII = 0.84, (1.1, 1.55)
OWN_RADII = {"H": 0.7, "Si": 1.8, "P": 1.65}  # the last two just hold the 2p shell
CORE_LEAK = 0.012  # electrons outside the sphere: a shell with more is valence
# The energy of a scattering state above the top valence shell's, times the radius squared.
SCATTERING, LOW_SCATTERING = 5.0, 1.0
WAVE_DERIVATIVES, POTENTIAL_DERIVATIVES = 4, 3  # that are continuous at the radius


class _Wave(NamedTuple):
    shell: Shell | None  # if it is bound
    angular: int
    energy: float
    values: Floats


def radius_of(symbol: str) -> float:
    """That of the sphere, in bohr, to within a step of the radial grid."""
    usual = np.clip(RADIUS_SHARE * covalent_radii[atomic_number(symbol)] / Bohr, *RADII)
    return OWN_RADII.get(symbol, float(usual))


@lru_cache(maxsize=32)
def augmented_atom(symbol: str, xc: str) -> Pseudopotential:
    """The dataset for this functional, with its free atom solved and free of ghost states."""

    def make() -> Pseudopotential:
        atom = solve_atom(symbol, xc)
        match = int(np.searchsorted(atom.r, radius_of(symbol)))
        tables = _tables(symbol, xc, atom, match)
        pseudo = assemble(tables)
        assert pseudo.paw is not None
        paw = replace(pseudo.paw, core=_core(atom, tables, pseudo.r))
        checksum = hashlib.sha256(f"augmented {symbol} {tables.radius:.3f}".encode()).hexdigest()
        pseudo = replace(pseudo, paw=paw, source="none", checksum=checksum)
        return solved(pseudo, functional(xc), check=True)

    return stored(symbol, f"augmented {xc}", make)


def _valence(atom: Atom, match: int) -> list[Shell]:
    """The outermost shell, and all from the deepest on that leaks out of the sphere.

    A p shell takes its s shell along, which would otherwise return as a ghost state.
    """
    weights, shells = atom.ion.grid.weights[match:], list(atom.shells)
    leaks = np.array([o.occupation * weights @ o.values[match:] ** 2 for o in atom.orbitals])
    deepest = shells[min(np.flatnonzero(leaks > CORE_LEAK), default=-1)]
    return shells[shells.index(Shell(deepest.principal, 0) if deepest.angular == 1 else deepest) :]


def _partial_waves(atom: Atom, match: int) -> Iterator[_Wave]:
    """Two for each l, or one for an l that a light atom lacks. A third would bring ghost states."""
    valence = {shell: atom.shells[shell] for shell in _valence(atom, match)}
    top, row = max(o.energy for o in valence.values()), max(shell.principal for shell in valence)
    outer = {Shell(row, 0), Shell(row, 1), Shell(row - (Shell(row, 1) not in valence), 2)}
    for angular in range(min(row, 2) + 1):
        bound = [shell for shell in valence if shell.angular == angular]
        yield from (_Wave(s, angular, valence[s].energy, valence[s].values) for s in bound)
        if bound:
            above = [SCATTERING if bound[0] in outer else LOW_SCATTERING] * (2 - len(bound))
        else:
            above = [0.0, SCATTERING] if angular < row else [LOW_SCATTERING]
        for energy in top + np.array(above) / atom.r[match] ** 2:
            wave = atom.ion.regular_solution(atom.screening, angular, energy)
            norm = np.sqrt(atom.ion.grid.weights[:match] @ wave[:match] ** 2)
            yield _Wave(None, angular, energy, wave / norm)


def _tables(symbol: str, xc: str, atom: Atom, match: int) -> PawTables:
    grid, r, radius = atom.ion.grid, atom.r, float(atom.r[match])
    partial = list(_partial_waves(atom, match))
    shells, *columns = zip(*partial, strict=True)
    angulars, energies, waves = map(np.array, columns)
    inside, potential = r < radius, atom.ion.local + atom.screening
    smooth_potential = even_polynomial(grid, potential, match, POTENTIAL_DERIVATIVES)(r)
    inner, kinetics = np.stack([_smooth(grid, wave, match) for wave in partial], axis=1)
    pseudo_waves = np.where(inside, inner, waves)
    sources = inside * ((energies[:, None] - smooth_potential) * pseudo_waves - kinetics)
    same, weights = angulars[:, None] == angulars, grid.weights * inside
    kinetic = (waves * weights) @ ((energies[:, None] - potential) * waves).T
    kinetic -= (pseudo_waves * weights) @ kinetics.T

    occupations = np.array([atom.shells[s].occupation if s else 0.0 for s in shells])
    core = sum((density_of([o]) for s, o in atom.shells.items() if s not in shells), 0 * r)
    pseudo_core, bound = smooth_core(grid, core, match), np.flatnonzero(occupations)
    density = pseudo_core + occupations[bound] @ pseudo_waves[bound] ** 2 / (4 * np.pi)
    shape = shape_function(r, 0, radius)
    neutral = density - shape * grid.volume_integral(density) / grid.volume_integral(shape)
    screening = hartree_potential(grid, neutral)
    screening += exchange_correlation(grid, density, functional(xc))[1]
    return PawTables(
        symbol=symbol,
        valence=float(occupations.sum()),
        functional=xc,
        r=r,
        steps=STEP * r,
        radius=radius,
        angulars=angulars,
        radii=np.full(len(angulars), radius),
        states={s: (atom.shells[s].occupation, atom.shells[s].energy) for s in shells if s},
        bound=bound.tolist(),
        occupations=occupations,
        projectors=np.linalg.solve(same * ((sources * weights) @ pseudo_waves.T), sources),
        waves=waves,
        pseudo_waves=pseudo_waves,
        kinetic=same * kinetic,
        core_density=core,
        pseudo_core_density=pseudo_core,
        zero_potential=np.where(inside, smooth_potential - screening, 0.0),
        shape=shape,
    )


def _smooth(grid: RadialGrid, wave: _Wave, match: int) -> Floats:
    """(2, n_r), within the sphere: φ̃ = r^l P(r), and -½ ∇² of it."""
    r, angular = np.minimum(grid.r, grid.r[match]), wave.angular
    inner = even_polynomial(grid, wave.values / grid.r**angular, match, WAVE_DERIVATIVES)
    laplacian = inner.deriv(2)(r) + 2 * (angular + 1) * inner.deriv()(r) / r
    return np.asarray(r**angular * [inner(r), -laplacian / 2])


def _core(atom: Atom, tables: PawTables, onto: Floats) -> Core:
    shells = [orbital for shell, orbital in atom.shells.items() if shell not in tables.states]
    weights = atom.ion.grid.weights * (atom.ion.local + atom.screening)
    kinetic = float(sum(o.occupation * (o.energy - weights @ o.values**2) for o in shells))
    r = np.minimum(onto, atom.r[-1])
    orbitals = (replace(each, values=CubicSpline(atom.r, each.values)(r)) for each in shells)
    return Core(tuple(orbitals), kinetic, atom.energy)
