"""The initial guess from free atoms: density, basis, core shells and localization centres."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.units import Bohr
from numpy.typing import DTypeLike

from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.atoms.shells import Orbital
from ksfem.basis.bisection import compact_order
from ksfem.basis.gradient import gradient
from ksfem.basis.space import SpectralSpace
from ksfem.crystal.cell import pairs
from ksfem.crystal.torus import gathered
from ksfem.eigensolvers.localization import Sites
from ksfem.linalg.orbitals import Orbitals
from ksfem.model import Model
from ksfem.operators.centred import Centred, Integrator, shell
from ksfem.settings import DEFAULTS, SliceTuning
from ksfem.terms.taper import extent, tapered
from ksfem.util.arrays import Floats, Integers

DENSITY_TAIL = 1e-6  # e/bohr³
ORBITAL_TAIL = 0.03  # of the largest r R(r): bonded orbitals are tighter than free ones anyway
CORE_TAIL = 1e-4
MOST_IMAGES = 6  # of an orbital at a point of a crystal: longer tails make no better guess
BOND_SLACK = 1.2  # times the sum of covalent radii
COVALENT_NEIGHBOURS = 4  # an atom with more is in a metal, whose bonds hold no pair each
PAULI_SHARE = 0.6  # between a single orbital's τ and the uniform gas's
DEFAULT_POLARISATION = 0.5  # of Hund's moment, where the user gives no moments


@dataclass(frozen=True)
class SpectralSlice:
    """The atomic shells whose energies lie in one range."""

    low: float
    high: float
    most_images: ClassVar[float] = MOST_IMAGES

    def shells(self, model: Model) -> Iterator[tuple[Pseudopotential, Integers, Orbital]]:
        """Each such shell, with its element and the atoms that have it."""
        for pseudo, atoms in model.species():
            for orbital in pseudo.orbitals:
                if self.low <= orbital.energy <= self.high:
                    yield pseudo, atoms, orbital

    def sizes(self, model: Model) -> Integers:
        """How many of its atomic orbitals each atom has."""
        sizes = np.zeros(len(model.symbols), dtype=int)
        for _, atoms, orbital in self.shells(model):
            sizes[atoms] += 2 * orbital.angular + 1
        return sizes

    def extent(self, pseudo: Pseudopotential, orbital: Orbital) -> float:
        """Where one of its atomic orbitals is cut off. An empty one ends with the occupied."""
        tail = ORBITAL_TAIL if self.high == np.inf else CORE_TAIL

        def end(shell: Orbital) -> float:
            reduced = np.abs(pseudo.r * shell.values)
            return extent(pseudo.r, reduced, tail * reduced.max())

        filled = [] if orbital.occupation else [end(o) for o in pseudo.orbitals if o.occupation]
        return min(end(orbital), max(filled, default=np.inf))

    def compensation(self, model: Model) -> float:
        """The electrons of its free atoms' shells that PAW's smooth functions lack."""
        parts = (
            len(atoms) * np.sum(pseudo.paw.occupancies(pseudo.r, [orbital]) * pseudo.paw.overlap)
            for pseudo, atoms, orbital in self.shells(model)
            if pseudo.paw
        )
        return float(sum(parts))

    def count(self, model: Model) -> int:
        """How many atomic orbitals it has."""
        return int(self.sizes(model).sum())


def slices(model: Model, tuning: SliceTuning = DEFAULTS.slices) -> list[SpectralSlice]:
    """The spectral slices: those of the core from the deepest up, and last the valence.

    Apart, each has a narrow spectrum: the filter does not drown the valence in the core, and the
    Fermi expansion keeps its degree. With k-points there is no expansion, and one slice. An open
    f shell leaves one too: until its charge settles, it shifts the other shells past each other.
    """
    energies = _shell_energies(model)
    room = min(model.fixed_states or (model.electrons // 2,))
    joined = any(pseudo.all_electron for pseudo in model.pseudos.values())
    found: list[SpectralSlice] = []
    low = energies[0]
    orbitals = (each for pseudo in model.pseudos.values() for each in pseudo.orbitals)
    has_open_f = not joined and any(o.angular == 3 and 0 < o.occupation < 14 for o in orbitals)
    for top, above in () if model.has_kpoints or has_open_f else pairwise(energies):
        fits = SpectralSlice(-np.inf, top).count(model) <= room
        if top < tuning.core_below and above - top > tuning.gap and fits:
            if joined and found and found[-1].low > tuning.joined_depths * top:
                low = found.pop().low
            found.append(SpectralSlice(low, top))
            low = above
    return [*found, SpectralSlice(low, np.inf)]


def slices_of_sizes(model: Model, sizes: Sequence[int]) -> list[SpectralSlice]:
    """The slices whose cores hold so many orbitals each; fewer if the shells do not divide so."""
    energies, found = _shell_energies(model), list[SpectralSlice]()
    low = energies[0]
    for top, above in pairwise(energies):
        if len(found) < len(sizes) and SpectralSlice(low, top).count(model) == sizes[len(found)]:
            found.append(SpectralSlice(low, top))
            low = above
    return [*found, SpectralSlice(low, np.inf)]


def _shell_energies(model: Model) -> list[float]:
    return sorted({o.energy for pseudo in model.pseudos.values() for o in pseudo.orbitals})


def core_states(model: Model, tuning: SliceTuning = DEFAULTS.slices) -> int:
    """How many states of each spin lie below the valence slice."""
    return sum(spectral_slice.count(model) for spectral_slice in slices(model, tuning)[:-1])


def slice_density(model: Model, integrator: Integrator, spectral_slice: SpectralSlice) -> Floats:
    """The free atoms' density of one slice, with every shell counted, even an empty one."""
    return _superposed(model, integrator, spectral_slice, None, least=1e-3)


def atomic_density(
    model: Model, integrator: Integrator, parts: list[Floats], valence: SpectralSlice
) -> Floats:
    """(n_spins, size): the slices' densities, with the net charge and moments in the valence."""
    space, cores = integrator.space, SpectralSlice(-np.inf, np.nextafter(valence.low, -np.inf))
    electrons = model.electrons - 2 * cores.count(model) - valence.compensation(model)
    in_cores = 2 * cores.count(model) - cores.compensation(model)
    outer = parts[-1] * electrons / space.integrate(parts[-1])
    inner = sum(parts[:-1], np.zeros(space.size))
    total = outer + inner * in_cores / max(space.integrate(inner), 1e-300)
    if not model.spin:
        return total[None]
    difference = np.clip(_superposed(model, integrator, valence, moments(model)), -outer, outer)
    return np.array([total + difference, total - difference]) / 2


def guessed_tau(space: SpectralSpace, rho: Floats) -> Floats:
    """(n_spins, size): von Weizsäcker's τ, and a share of Thomas and Fermi's."""
    roots = np.sqrt(np.maximum(rho, 0))
    single = np.array([np.sum(gradient(space, root) ** 2, axis=0) / 2 for root in roots])
    return single + PAULI_SHARE * 0.3 * (3 * np.pi**2 * len(rho)) ** (2 / 3) * roots ** (10 / 3)


def moments(model: Model) -> Floats:
    """The user's moments; else a share of Hund's, which lets a moment appear if it should."""
    if model.moments is not None and model.moments.any():
        return model.moments
    if model.multiplicity is None:
        return hund_moments(model)
    hund = _unpaired(model)
    return hund * (model.multiplicity - 1) / hund.sum()


def hund_moments(model: Model) -> Floats:
    """The share of each free atom's moment that a run starts from."""
    return DEFAULT_POLARISATION * np.minimum(_unpaired(model), 1 + 4 * (model.valences > 7))


def _unpaired(model: Model) -> Floats:
    unpaired = {
        symbol: sum(min(o.occupation, 4 * o.angular + 2 - o.occupation) for o in pseudo.orbitals)
        for symbol, pseudo in model.pseudos.items()
    }
    return np.array([max(unpaired[symbol], 0.2) for symbol in model.symbols])


def _superposed(
    model: Model,
    integrator: Integrator,
    spectral_slice: SpectralSlice,
    charges: Floats | None,
    least: float = 0.0,
) -> Floats:
    values = integrator.nodal(spherical_densities(model, spectral_slice, charges, least))
    return values if charges is not None else np.maximum(values, 0.0)


def spherical_densities(
    model: Model, spectral_slice: SpectralSlice, charges: Floats | None = None, least: float = 0.0
) -> list[Centred]:
    """The free atoms' densities, each scaled to its `charges` if there are any."""
    functions = []
    for pseudo, atoms in model.species():
        shells = [o for p, _, o in spectral_slice.shells(model) if p is pseudo]
        if not shells:
            continue
        occupations = np.array([max(o.occupation, least) for o in shells])
        density = occupations @ np.array([o.values**2 for o in shells]) / (4 * np.pi)
        end = extent(pseudo.r, density, DENSITY_TAIL)
        scales = np.ones(len(atoms)) if charges is None else charges[atoms] / occupations.sum()
        radial = tapered(pseudo.r, density, end, end / 4)
        for scale in np.unique(scales):
            chosen = atoms[scales == scale]
            functions.append(
                Centred(radial, model.positions[chosen], chosen, {(0, 0, 0): scale}, True)
            )
    return functions


def numbered_shells(
    model: Model, spectral_slice: SpectralSlice
) -> Iterator[tuple[Pseudopotential, Integers, Orbital, Integers]]:
    """`spectral_slice.shells`, each with the number of its first orbital on each of its atoms."""
    sizes = spectral_slice.sizes(model)
    members = np.flatnonzero(sizes)
    order = members[compact_order(gathered(model.positions[members], model.cell), 1)]
    labels = np.zeros_like(sizes)
    labels[order] = np.cumsum(sizes[order]) - sizes[order]
    for pseudo, atoms, orbital in spectral_slice.shells(model):
        yield pseudo, atoms, orbital, labels[atoms]
        labels[atoms] += 2 * orbital.angular + 1


def reach(
    model: Model, spectral_slice: SpectralSlice, pseudo: Pseudopotential, orbital: Orbital
) -> float:
    """The cutoff of an orbital in the initial guess. With k-points each image is stored apart."""
    end, cell = spectral_slice.extent(pseudo, orbital), model.cell
    if cell is None or not model.has_kpoints or not cell.periodic.all():
        return end
    return min(end, float(np.cbrt(spectral_slice.most_images * cell.measure * 3 / (4 * np.pi))))


def atomic_shells(model: Model, spectral_slice: SpectralSlice) -> list[Centred]:
    """The slice's atomic orbitals, numbered so that a group's atoms are neighbours."""
    functions = []
    for pseudo, atoms, orbital, labels in numbered_shells(model, spectral_slice):
        r, end = pseudo.r, reach(model, spectral_slice, pseudo, orbital)
        radial = tapered(r, orbital.values / r**orbital.angular, end, end / 3)
        functions += shell(radial, orbital.angular, model.positions[atoms], labels, True)
    return functions


def atomic_orbitals(
    model: Model, integrator: Integrator, spectral_slice: SpectralSlice, dtype: DTypeLike
) -> Orbitals:
    """The slice's atomic orbitals on the mesh, normalised."""
    basis = integrator.orbitals(
        atomic_shells(model, spectral_slice), spectral_slice.count(model), dtype
    )
    basis.scale(basis.squares() ** -0.5)
    return basis


def sites(model: Model, spectral_slice: SpectralSlice) -> Sites:
    """Localization centres: covalent bonds' middles, and all atoms but bonded hydrogens."""
    positions = model.positions
    numbers = np.array([atomic_numbers[symbol] for symbol in model.symbols])
    radii = BOND_SLACK * covalent_radii[numbers] / Bohr
    first, second, apart = pairs(positions, 2 * radii.max(), model.cell)
    ends = np.column_stack([first, second])
    near = np.linalg.norm(apart, axis=1) < radii[ends].sum(axis=1)
    neighbours = np.bincount(ends[near].ravel(), minlength=len(positions))
    covalent = near & (neighbours[ends] <= COVALENT_NEIGHBOURS).all(axis=1)
    bonds, middles = ends[covalent], (positions[first] - apart / 2)[covalent]
    depths = spectral_slice.sizes(model)
    orders = np.minimum(depths[bonds].min(axis=1), 3)  # up to a triple bond
    bonded = np.bincount(bonds.ravel(), minlength=len(positions)) > 0
    depths[(numbers == 1) & bonded] = 0
    centres = np.concatenate([positions, middles])
    depths = np.concatenate([depths, orders])
    return Sites(centres[depths > 0], depths[depths > 0])
