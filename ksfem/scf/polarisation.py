"""Whether spin may lower the energy of a restricted state: Stoner's criterion, in rigid bands.

Moving M/2 electrons from the top of one spin to the bottom of the other costs band energy, and
gains exchange energy. The gain is taken as that of local exchange alone, which correlation only
reduces. So the estimate errs towards spin, and an SCF cycle with spin then decides.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from ase.data import atomic_numbers

from ksfem.atoms.xc import functional
from ksfem.eigensolvers.eigenvalues import Eigenvalues, Fermi, Function
from ksfem.linalg.matrix import Matrix
from ksfem.linalg.orbitals import Orbitals
from ksfem.model import Model
from ksfem.operators.density_matrix import DensityMatrix, RealPart
from ksfem.operators.fields import Densities
from ksfem.scf import frontier
from ksfem.scf.loop import Iteration
from ksfem.scf.stability import STABLE_GAP
from ksfem.scf.start import State, densities_of
from ksfem.scf.system import System
from ksfem.terms.paw import PAW
from ksfem.util.arrays import Floats

MARGIN = 1.2  # times the gain, for what the orbitals' relaxation adds
# Ha beyond the gap: exchange splittings that reach the frontier states alone, a metal's Fermi
# surface, and the other states of a d shell in a ligand field.
FRONTIER, SURFACE, LIGAND_FIELD = 0.008, 0.04, 0.1
LEAST_SMEARING, SAMPLES = 0.001, 200
# The elements whose 3d, 4f or 5f shell is narrow enough to hold a local moment.
LOCAL_MOMENTS = frozenset([*range(23, 29), *range(58, 71), *range(92, 101)])
DIRAC = 0.75 * (6 / np.pi) ** (1 / 3)


@dataclass(frozen=True, eq=False)
class Polarisation:
    """The most favourable of the trial spin polarisations."""

    gain: float  # Ha
    magnetization: Floats  # (size,)


def has_local_moments(model: Model) -> bool:
    """Whether an element may order with no net moment, which rigid bands do not show."""
    return any(atomic_numbers[symbol] in LOCAL_MOMENTS for symbol in model.pseudos)


def estimate(
    system: System, state: State, last: Iteration, gap: float | None, is_metal: bool
) -> Polarisation | None:
    """The best trial, or None if the gap is too wide. A plain metal costs just two densities."""
    if (gap or 0.0) > STABLE_GAP or not system.model.functional.ids:
        return None
    if state.channels[0].valence.eigenvalues.filled:
        return None if gap is None else _flipped(system, state, last, gap)
    splittings = [SURFACE] + [FRONTIER] * (not is_metal)
    splittings += [LIGAND_FIELD] * has_local_moments(system.model)
    found = _shifted(system, state, last, [(gap or 0.0) + each for each in splittings])
    return max(found, key=lambda each: each.gain, default=None)


def _flipped(system: System, state: State, last: Iteration, gap: float) -> Polarisation:
    """A filled subspace knows one empty state, so one electron goes there from the HOMO."""
    edges = frontier.edges(system, state, last, 0)
    added, removed = (_one_electron(system, edges[name].values) for name in ("lumo", "homo"))
    gain = _exchange_gain(system, last, added, removed) - gap
    return Polarisation(gain, system.charge(added + removed)[0])


def _one_electron(system: System, values: Floats) -> Densities:
    """The densities of an orbital with these nodal values."""
    space, onsite = system.space, {}
    if system.paw:
        orbital = Orbitals.from_array(space, (values * np.sqrt(space.mass))[:, None], np.float32)
        part = RealPart(orbital, Matrix.from_diagonal(space.comm, np.ones(1)))
        onsite[PAW] = DensityMatrix([[part]]).project(system.paw.projectors) / 2
    densities = Densities(values[None] ** 2, onsite)
    return 1 / float(system.electrons(densities).sum()) * densities


def _shifted(
    system: System, state: State, last: Iteration, splittings: list[float]
) -> Iterator[Polarisation]:
    """Rigid-band polarisations, with the spins' Fermi levels up to each splitting apart."""
    solver, fermi = state.channels[0].valence, last.fermis[0]
    smearing = max(fermi.smearing, LEAST_SMEARING)
    flips, up, down = _fermi_levels(
        solver.eigenvalues, Fermi(fermi.level, smearing), max(splittings)
    )
    costs = np.r_[0.0, np.cumsum(np.diff(flips) * ((up - down)[1:] + (up - down)[:-1]) / 2)]
    ends = {int(np.searchsorted(up - down, each, "right")) - 1 for each in splittings}
    for end in system.space.comm.bcast(sorted(ends - {-1, 0})):
        above, below = Fermi(up[end], smearing), Fermi(down[end], smearing)
        added, removed = (
            densities_of(system, solver, _between(above, fermi)),
            densities_of(system, solver, _between(fermi, below)),
        )
        gains = _exchange_gain(system, last, added, removed) * (flips / flips[end]) ** 2 - costs
        yield Polarisation(float(gains[1 : end + 1].max()), system.charge(added + removed)[0])


def _between(upper: Fermi, lower: Fermi) -> Function:
    return lambda energies: np.maximum(upper(energies) - lower(energies), 0)


def _fermi_levels(
    spectrum: Eigenvalues, fermi: Fermi, widest: float
) -> tuple[Floats, Floats, Floats]:
    """Numbers of flipped electrons, and each spin's Fermi level for them."""
    reach = np.arange(-widest, widest, fermi.smearing)
    energies = fermi.level + reach[fermi.level + reach < spectrum.highest + 3 * fermi.smearing]
    counts = np.array([spectrum.count(Fermi(e, fermi.smearing)) for e in energies])
    counts = np.maximum.accumulate(counts) - spectrum.count(fermi)
    # The last hundredth of a state would need a Fermi level in the gap beyond it.
    ups = np.linspace(0, 0.99 * max(min(counts[-1], -counts[0]), 1e-6), SAMPLES)
    up, down = np.interp(ups, counts, energies), np.interp(-ups, counts, energies)
    return ups, up, down


def _exchange_gain(system: System, last: Iteration, added: Densities, removed: Densities) -> float:
    """The exchange energy gained when one spin has density `added`, and the other `removed`."""
    half = (last.densities.rho[0] + system.grid.restricted(system.functional("xc").core.values)) / 2
    up, down = np.maximum(half + added.rho[0], 0), np.maximum(half - removed.rho[0], 0)
    mean = (up + down) / 2
    change = up * np.cbrt(up) + down * np.cbrt(down) - 2 * mean * np.cbrt(mean)
    gain = DIRAC * system.space.integrate(change)
    if system.paw:
        changes = np.vstack([added.onsite[PAW], -removed.onsite[PAW]])
        spins, exchange = last.densities.onsite[PAW] / 2 + changes, functional("lda_x")
        gain += system.paw.exchange_correlation(spins.sum(axis=0)[None], exchange)
        gain -= system.paw.exchange_correlation(spins, exchange)
    return MARGIN * gain
