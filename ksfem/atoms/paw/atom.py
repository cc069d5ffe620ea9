"""The free atom of a PAW dataset: its orbitals, its energy, and the search for ghost states."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ksfem.atoms.paw.one_centre import OneCentre
from ksfem.atoms.paw_dataset import shape_function
from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.atoms.radial_grid import RadialGrid, Splines
from ksfem.atoms.shells import Configuration, Orbital, Shell, low_empty_shells
from ksfem.atoms.spherical import anderson_step, density_of, exchange_correlation, hartree_potential
from ksfem.atoms.xc import Functional
from ksfem.errors import InputError
from ksfem.util.arrays import Floats

KNOT_CORE, KNOT_GROWTH = 0.4, 0.07
TOLERANCE, MOST_ITERATIONS, HISTORY = 1e-7, 100, 6
GHOST_MARGIN = 0.02  # Ha: sound datasets give their own eigenvalues to a few mHa


@dataclass(frozen=True, eq=False)
class _Potential:
    """Of the spherical atom, with the energy of all but the smooth kinetic term."""

    energy: float
    local: Floats
    coupling: Floats  # (n_j, n_j)


class _Atom:
    """The equations of the spherical, unpolarised atom. Its state is ñ, and then ρ_jj'."""

    def __init__(self, pseudo: Pseudopotential, xc: Functional) -> None:
        assert pseudo.paw is not None
        self.pseudo, self.paw, self.xc = pseudo, pseudo.paw, xc
        self.grid = RadialGrid(pseudo.r)
        self.splines = Splines(self.grid, KNOT_CORE, KNOT_GROWTH)
        self.one_centre = OneCentre(pseudo, xc)
        self.shape = shape_function(pseudo.r, 0, self.paw.radius) / (4 * np.pi)

    def state(self, orbitals: Sequence[Orbital]) -> Floats:
        """Of these shells."""
        matrix = self.paw.occupancies(self.grid.r, orbitals)
        return np.concatenate([density_of(orbitals), matrix.ravel()])

    def potential(self, state: Floats) -> _Potential:
        """The energy of a state, and its derivatives."""
        paw, grid, pseudo = self.paw, self.grid, self.pseudo
        density, matrix = state[: len(grid.r)], state[len(grid.r) :].reshape(paw.overlap.shape)
        sizes = 2 * paw.angulars + 1
        energy, whole = self.one_centre.evaluate(paw.spherical(matrix / sizes).reshape(1, 1, -1))
        firsts = np.cumsum(sizes) - sizes
        coupling = whole.reshape(len(paw.radials), -1)[np.ix_(firsts, firsts)]
        charge = density + (np.sum(matrix * paw.overlap) - paw.charge) * self.shape
        hartree = hartree_potential(grid, charge)
        core = 0.0 if pseudo.core_density is None else pseudo.core_density
        xc_energy, xc_potential = exchange_correlation(grid, density + core, self.xc)
        energy += xc_energy + grid.volume_integral(charge * (pseudo.local + hartree / 2))
        coupling += paw.overlap * grid.volume_integral(self.shape * (pseudo.local + hartree))
        coupling *= paw.angulars[:, None] == paw.angulars
        return _Potential(energy, pseudo.local + hartree + xc_potential, coupling)

    def eigenstates(self, potential: _Potential, angular: int, count: int) -> tuple[Floats, Floats]:
        """The lowest energies of one l, and their (count, n_r) B-normalised functions."""
        paw, splines, ones = self.paw, self.splines, np.ones_like(self.grid.r)
        moments = splines.moments(paw.projectors * (paw.angulars == angular)[:, None])
        hamiltonian = splines.gradient_matrix(ones / 2, angular) + splines.matrix(potential.local)
        hamiltonian += moments.T @ potential.coupling @ moments
        overlap = splines.matrix(ones) + moments.T @ paw.overlap @ moments
        first = min(angular, 1)  # only s waves may use the spline that is non-zero at the origin
        pencil = hamiltonian[first:, first:], overlap[first:, first:]
        energies, vectors = scipy.linalg.eigh(*pencil, subset_by_index=(0, count - 1))
        values = (splines.values[:, first:] @ vectors).T
        peaks = np.abs(values * self.grid.r).argmax(axis=1)
        return energies, values * np.sign(values[np.arange(count), peaks])[:, None]

    def orbitals(self, potential: _Potential, shells: Configuration) -> dict[Shell, Orbital]:
        """In each l, the lowest of the `shells` is the lowest state."""
        found: dict[Shell, Orbital] = {}
        for angular in {shell.angular for shell in shells}:
            own = sorted(shell for shell in shells if shell.angular == angular)
            states = zip(own, *self.eigenstates(potential, angular, len(own)), strict=True)
            found |= {s: Orbital(angular, shells[s], float(e), values) for s, e, values in states}
        return found

    def has_its_eigenvalues(self, potential: _Potential) -> bool:
        """Whether the bound states are where the file says."""
        found = self.orbitals(potential, dict.fromkeys(self.paw.states, 0.0))
        return all(abs(found[s].energy - e) < GHOST_MARGIN for s, (_, e) in self.paw.states.items())

    def refuse_ghosts(self, potential: _Potential) -> None:
        """A ghost is a state below one of the file's, or an extra one that would hold electrons."""
        states = self.paw.states
        top = max(energy for occupation, energy in states.values() if occupation)
        for angular in range(int(self.paw.angulars.max()) + 1):
            stated = sorted(e for shell, (_, e) in states.items() if shell.angular == angular)
            found = self.eigenstates(potential, angular, len(stated) + 1)[0]
            if len(ghosts := found[found < np.array([*stated, top]) - GHOST_MARGIN]):
                raise InputError(
                    f"the dataset has a ghost state with l = {angular} at {ghosts[0]:.3f} Ha, "
                    "which the all-electron atom lacks. Use another dataset."
                )


def solved(pseudo: Pseudopotential, xc: Functional, check: bool = False) -> Pseudopotential:
    """With the orbitals, D and energy of the free atom. To `check` it, `xc` must be its own."""
    atom = _Atom(pseudo, xc)
    paw, state = atom.paw, atom.state(pseudo.orbitals)
    shells = low_empty_shells(pseudo.symbol) | {shell: f for shell, (f, _) in paw.states.items()}
    weights = np.r_[np.sqrt(4 * np.pi * atom.grid.weights), np.ones(paw.overlap.size)]
    inputs: list[Floats] = []
    residuals: list[Floats] = []
    for _ in range(MOST_ITERATIONS):
        potential = atom.potential(state)
        orbitals = sorted(atom.orbitals(potential, shells).values(), key=lambda o: o.energy)
        inputs = [*inputs[-HISTORY:], state]
        residuals = [*residuals[-HISTORY:], atom.state(orbitals) - state]
        if converged := np.linalg.norm(weights * residuals[-1]) < TOLERANCE * pseudo.valence:
            break
        state = anderson_step(np.array(inputs), np.array(residuals), weights)
    if check and not (converged and atom.has_its_eigenvalues(potential)):
        # Electrons in a ghost state spoil the potential, so the file's own orbitals tell more.
        atom.refuse_ghosts(atom.potential(atom.state(pseudo.orbitals)))
        raise InputError("the dataset does not reproduce its own eigenvalues. Get a sound copy.")
    if not converged:
        raise InputError(f"the free atom of {pseudo.source} does not converge with {xc.name}.")
    if check:
        atom.refuse_ghosts(potential)
    derivative = np.r_[4 * np.pi * atom.grid.weights * potential.local, potential.coupling.ravel()]
    kinetic = sum(o.occupation * o.energy for o in orbitals) - derivative @ state
    paw = replace(paw, coupling=potential.coupling, energy=float(potential.energy + kinetic))
    return replace(pseudo, orbitals=tuple(orbitals), paw=paw)
