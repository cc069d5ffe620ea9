"""From the radial functions of a PAW file to a `Pseudopotential` with its `PawDataset`."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from ase.data import atomic_numbers
from scipy.interpolate import CubicSpline
from scipy.special import erf, eval_jacobi, spherical_jn

from ksfem.atoms.moment_fit import moment_fit
from ksfem.atoms.paw_dataset import HIGHEST_MULTIPOLE, PawDataset, shape_function
from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.atoms.radial_grid import RadialGrid
from ksfem.atoms.shells import Orbital, Shell
from ksfem.errors import InputError
from ksfem.util.arrays import Floats, Integers

FIRST_POINT = 1e-4  # bohr
NEGLIGIBLE = 1e-6  # of a projector's largest value, or in Ha of the zero potential
LONGEST_REACH = 2.0  # times the radius
WAVES_BEYOND = 1.25  # times the reach: room for a rounded projector. Unbound waves diverge.
UNFILTERED = 1.1  # radii: projectors that end within so many may do so with a kink
# The terms of a rounded projector are the first at which no ⟨p|φ̃⟩ changes by more than this.
ROUND_TERMS, ROUND_TOLERANCE = range(7, 20), 1e-4
# A shortened projector: its reach in radii, and its polynomial's terms. The eigenvalues of a
# confined atom then move by about 2e-5 Ha.
SHORT_REACH, SHORT_TERMS = 1.25, 10
LEAST_SHORT_REACH = 2.25  # bohr: anything shorter lies in as many elements, and is only sharper
# Smooth orbitals have little beyond this k times the reach. Shorter waves keep some weight in the
# fit, or they would grow, and the mesh would have to resolve them.
SMOOTH_WAVE, SHORT_WAVE_WEIGHT = 8.0, 0.1
DUALITY_TOLERANCE, CHARGE_TOLERANCE = 0.05, 0.01


@dataclass(frozen=True, eq=False)
class PawTables:
    """A file's functions on one of its grids. Densities are in e/bohr³, and potentials in Ha."""

    symbol: str
    valence: float
    functional: str | None
    r: Floats
    steps: Floats  # dr/di
    radius: float
    angulars: Integers
    radii: Floats  # (n_j,): where each φ̃ meets its φ
    states: dict[Shell, tuple[float, float]]  # as in `PawDataset`
    bound: list[int]  # the j of each of them
    occupations: Floats  # (n_j,)
    projectors: Floats  # (n_j, n_r)
    waves: Floats
    pseudo_waves: Floats
    kinetic: Floats  # (n_j, n_j): true less smooth
    core_density: Floats
    pseudo_core_density: Floats
    zero_potential: Floats
    shape: Floats  # of the spherical compensation charge, in any normalisation
    core_taus: Floats | None = None  # these three are as in `PawDataset`
    core_exchange: Floats | None = None
    within_core: float = 0.0

    @property
    def unit_shape(self) -> Floats:
        """The density of a unit charge in that shape."""
        return self.shape / (4 * np.pi * self.integral(self.shape))

    def integral(self, values: Floats) -> Floats:
        """∫ f r² dr by the trapezoid rule, with which generators balance the kinetic energy."""
        return np.asarray(np.trapezoid(values * self.r**2 * self.steps))

    def hartree(self, density: Floats) -> Floats:
        """The potential of a spherical density."""
        index = np.arange(len(self.r))
        loads = 4 * np.pi * density * self.steps * np.array([self.r**2, self.r])
        inside, outward = CubicSpline(index, loads, axis=1).antiderivative()(index)
        return self.over_r(inside) + outward[-1] - outward

    def over_r(self, values: Floats | float) -> Floats:
        """f / r, and zero at the origin."""
        return np.divide(values, self.r, out=np.zeros_like(self.r), where=self.r > 0)


def assemble(file: PawTables) -> Pseudopotential:
    """The dataset on the grid of the radial solver. Its `orbitals` are the file's own."""
    number, grid = atomic_numbers[file.symbol], RadialGrid.starting_at(FIRST_POINT)
    if abs(4 * np.pi * file.integral(file.core_density) + file.valence - number) > CHARGE_TOLERANCE:
        raise InputError(
            f"its core density and {file.valence:g} valence electrons do not add up to "
            f"{file.symbol}'s {number}. Get a sound copy."
        )
    sizes = np.abs(file.projectors) / np.abs(file.projectors).max(axis=1, keepdims=True)
    last = np.flatnonzero(np.maximum(sizes.max(axis=0), np.abs(file.zero_potential)) > NEGLIGIBLE)
    end = file.r[min(last[-1] + 1, len(file.r) - 1)]
    reach = float(np.clip(end, file.radius, LONGEST_REACH * file.radius))
    kept = file.r < WAVES_BEYOND * reach

    def resampled(values: Floats, used: np.ndarray = file.r >= 0) -> Floats:
        x = file.r[used]
        spline = CubicSpline(x, values[..., used], axis=-1)
        return np.where(grid.r <= x[-1], spline(np.minimum(grid.r, x[-1])), 0.0)

    true, smooth = (
        (each * kept)[:, None] * (each * kept) * (file.r <= reach)
        for each in (file.waves, file.pseudo_waves)
    )
    powers = np.arange(HIGHEST_MULTIPOLE + 1)[:, None, None, None]
    multipoles = file.integral((true - smooth) * file.r**powers)
    charge = float(file.occupations @ np.diag(multipoles[0]))
    ion, local = _smooth_ion(file, charge)
    shape = shape_function(file.r, 0, file.radius) / (4 * np.pi)
    ionic = local - charge * file.hartree(shape)  # Kresse and Joubert's v_H[ñ_Zc]
    nucleus = file.hartree(file.core_density) - file.over_r(number)
    matrix = file.kinetic + file.integral(true * nucleus - smooth * ionic)
    matrix -= multipoles[0] * 4 * np.pi * file.integral(shape * ionic)

    waves, pseudo_waves = resampled(file.waves, kept), resampled(file.pseudo_waves, kept)
    projectors = resampled(file.projectors) * (grid.r <= reach)
    if reach > (short := max(SHORT_REACH * file.radius, LEAST_SHORT_REACH)):
        pairs = zip(projectors, file.angulars.tolist(), strict=True)
        projectors = np.array([_shortened(grid, *pair, short) for pair in pairs])
    elif reach < UNFILTERED * file.radius:
        projectors = _rounded(grid, file.angulars, projectors, pseudo_waves, reach)
    projectors, turn = _orthogonal(grid, file.angulars, projectors, pseudo_waves, multipoles[0])
    same = file.angulars[:, None] == file.angulars
    inside = file.r < np.minimum.outer(file.radii, file.radii)[..., None]
    in_sphere = same * file.integral(true * inside)
    paw = PawDataset(
        angulars=file.angulars,
        projectors=projectors,
        waves=turn @ waves,
        pseudo_waves=turn @ pseudo_waves,
        core_density=resampled(file.core_density),
        radius=file.radius,
        reach=reach,
        multipoles=turn @ multipoles @ turn.T,
        sphere_overlap=turn @ in_sphere @ turn.T,
        sphere_norms=dict(zip(file.states, np.diag(in_sphere)[file.bound], strict=True)),
        kinetic=turn @ (same * (file.kinetic + file.kinetic.T) / 2) @ turn.T,
        ionic=turn @ (same * (matrix + matrix.T) / 2) @ turn.T,
        charge=charge,
        ion_density=resampled(ion),
        zero_potential=resampled(file.zero_potential),
        shape_potential=resampled(file.hartree(file.unit_shape - shape)),
        states=file.states,
        core_taus=None if file.core_taus is None else resampled(file.core_taus),
        core_exchange=None if file.core_exchange is None else turn @ file.core_exchange @ turn.T,
        within_core=file.within_core,
    )
    # A spline of the Coulomb tail errs on a file's last, long steps, and a crystal fills the error
    # with electrons: 7 meV an atom for GPAW's oxygen.
    ion_charge = file.valence - charge
    local = resampled(local + ion_charge * _smeared(file.r)) - ion_charge * _smeared(grid.r)
    core = resampled(file.pseudo_core_density) if file.pseudo_core_density.any() else None
    filled = np.flatnonzero(file.occupations)
    shells = zip(file.angulars[filled], file.occupations[filled], strict=True)
    tables = resampled(file.pseudo_waves[filled])
    orbitals = [Orbital(*shell, 0.0, each) for shell, each in zip(shells, tables, strict=True)]
    return Pseudopotential(
        file.symbol, file.valence, file.functional, grid.r, local, (), core, (*orbitals,), paw=paw
    )


def _smooth_ion(file: PawTables, charge: float) -> tuple[Floats, Floats]:
    """The ion's smooth charge with `charge` of the valence, and its potential with v̄ added."""
    missing = charge - file.valence - 4 * np.pi * file.integral(file.pseudo_core_density)
    ion = file.pseudo_core_density + missing * file.unit_shape
    potential = file.hartree(ion)
    # The spline's rule and the trapezoid's differ in the last digits, which would leave a tail.
    potential *= (charge - file.valence) / (potential[-1] * file.r[-1])
    return ion, potential + file.zero_potential


def _smeared(r: Floats) -> Floats:
    """The potential of a unit Gaussian charge."""
    return np.divide(erf(r), r, out=np.full_like(r, 2 / np.sqrt(np.pi)), where=r > 0)


def _shortened(grid: RadialGrid, projector: Floats, angular: int, reach: float) -> Floats:
    """The function within `reach` whose long waves are nearest to the projector's.

    GPAW's older projectors were Fourier filtered, which left a small tail out to 1.75 radii. It
    would take three times the volume, and most of the time of a run.
    """
    t = np.minimum(grid.r / reach, 1)
    terms = np.arange(SHORT_TERMS)[:, None]
    basis = (1 - t**2) ** 3 * t**angular * eval_jacobi(terms, 3, angular + 0.5, 2 * t**2 - 1)
    waves = np.linspace(0.2, 50, 125)
    weights = waves * (1 / (1 + (waves / SMOOTH_WAVE) ** 8) + SHORT_WAVE_WEIGHT)
    inside = grid.r < LONGEST_REACH * reach
    bessels = spherical_jn(angular, np.outer(waves / reach, grid.r[inside]))
    transform = weights[:, None] * bessels * grid.weights[inside]
    fit = np.linalg.lstsq(transform @ basis[:, inside].T, transform @ projector[inside])[0]
    return np.asarray(fit @ basis)


def _rounded(
    grid: RadialGrid, angulars: Integers, projectors: Floats, pseudo_waves: Floats, reach: float
) -> Floats:
    """The projectors without a kink at their end, which would be noise in the Gauss rule.

    With JTH's aluminium it makes the energy jump by 2 meV an atom as the lattice constant changes.
    """
    pairs = list(zip(projectors, angulars.tolist(), strict=True))
    for terms in ROUND_TERMS:
        trial = np.array([moment_fit(grid.r, *pair, reach, terms) for pair in pairs])
        change = ((trial - projectors) * grid.weights) @ pseudo_waves.T
        if np.abs(change[angulars[:, None] == angulars]).max() < ROUND_TOLERANCE:
            return trial
    return projectors


def _orthogonal(
    grid: RadialGrid, angulars: Integers, projectors: Floats, pseudo_waves: Floats, overlap: Floats
) -> tuple[Floats, Floats]:
    """Projectors that are orthogonal and diagonalise Q, and the matrix that makes their duals.

    A file's own are nearly parallel, which single precision could not bear. Where B exceeds
    one, their norms make ρ_ii the number of electrons, so the mixer weighs all entries alike.
    """
    result, turn = np.zeros_like(projectors), np.zeros_like(overlap)
    for angular in np.unique(angulars):
        own = np.flatnonzero(angulars == angular)
        block = np.ix_(own, own)
        products = (projectors[own] * grid.weights) @ pseudo_waves[own].T
        if not np.abs(np.linalg.eigvals(products) - 1).max() < DUALITY_TOLERANCE:
            raise InputError(
                f"its projectors with l = {angular} are not dual to the partial waves. Get a "
                "sound copy."
            )
        dual = np.linalg.solve(products, projectors[own])
        root = np.linalg.cholesky((dual * grid.weights) @ dual.T)
        values, vectors = np.linalg.eigh(root.T @ overlap[block] @ root)
        if values[0] <= -1:
            raise InputError(
                f"its overlap operator B is not positive: one eigenvalue for l = {angular} is "
                f"{1 + values[0]:.2g}. Use another dataset."
            )
        norms = np.sqrt(1 + np.maximum(values, 0))[:, None]
        turn[block] = vectors.T @ root.T / norms
        result[own] = norms * vectors.T @ scipy.linalg.solve_triangular(root, dual, lower=True)
    return result, turn
