"""The initial guess for support functions: each atom's valence shells, cut short."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from ksfem.atoms.harmonics import solid_harmonic
from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.atoms.shells import Orbital
from ksfem.basis.bisection import compact_order
from ksfem.crystal.torus import gathered
from ksfem.linalg.matrix import WIDTH
from ksfem.linalg.orbitals import Orbitals
from ksfem.model import Model
from ksfem.operators.centred import Centred, Integrator
from ksfem.scf.guess import SpectralSlice
from ksfem.terms.taper import tapered
from ksfem.util.arrays import Floats, Integers

# In mean radii of the atom's widest shell. Shorter functions start further from the answer, and
# longer ones leave more to undo.
CUT = 2.1
LEAST_LENGTH = 3.2  # bohr: tails are set by the work function, however small the atoms
SMALL_RADIUS = 1.8  # bohr: larger atoms have narrower gaps, and longer tails in proportion


def _shells(model: Model, spectral_slice: SpectralSlice, pseudo: Pseudopotential) -> list[Orbital]:
    """The slice's shells, and a p shell where the outermost is an s, as every metal needs one."""
    shells = [orbital for owner, _, orbital in spectral_slice.shells(model) if owner is pseudo]
    s, p = ([o.energy for o in shells if o.angular == angular] for angular in (0, 1))
    if s and max(s) > max(p, default=-np.inf) and pseudo.symbol not in ("H", "He"):
        outer = max((o for o in shells if o.angular == 0), key=lambda o: o.energy)
        shells.append(replace(outer, angular=1, occupation=0.0, values=pseudo.r * outer.values))
    return shells


def _mean_radius(pseudo: Pseudopotential) -> float:
    """⟨r⟩ of the widest shell that holds electrons."""
    r = pseudo.r
    weights = [(r * o.values) ** 2 * np.gradient(r) for o in pseudo.orbitals if o.occupation]
    return max(float(r @ weight / weight.sum()) for weight in weights)


@dataclass(frozen=True, eq=False)
class LocalBasis:
    """The initial support functions, numbered so that groups are compact, which may split atoms."""

    model: Model
    spectral_slice: SpectralSlice
    sizes: Integers  # how many functions each atom has
    radii: Floats  # each atom's mean radius

    @staticmethod
    def of(model: Model, spectral_slice: SpectralSlice) -> "LocalBasis":
        """The basis for the valence slice."""
        sizes, radii = np.zeros(len(model.symbols), dtype=int), np.zeros(len(model.symbols))
        for pseudo, atoms in model.species():
            sizes[atoms] = sum(2 * o.angular + 1 for o in _shells(model, spectral_slice, pseudo))
            radii[atoms] = _mean_radius(pseudo)
        return LocalBasis(model, spectral_slice, sizes, radii)

    @property
    def length(self) -> float:
        """The mean radius of a function's atom: the scale of the supports."""
        return max(float(self.sizes @ self.radii / self.sizes.sum()), LEAST_LENGTH)

    @property
    def tails(self) -> float:
        """How much longer than a hydrocarbon's the tails are below a gap."""
        valences = self.model.valences
        return max(float(valences @ self.radii / valences.sum()) / SMALL_RADIUS, 1.0)

    def _numbering(self) -> tuple[Integers, Integers]:
        owners = np.repeat(np.arange(len(self.sizes)), self.sizes)
        order = compact_order(gathered(self.model.positions, self.model.cell)[owners], WIDTH)
        return owners[order], np.argsort(order)

    def atoms(self) -> Integers:
        """The atom of each function."""
        return self._numbering()[0]

    def functions(self, integrator: Integrator, radius: float, dtype: DTypeLike) -> Orbitals:
        """The functions on the mesh, normalised, and no longer than `radius`."""
        model, labels = self.model, self._numbering()[1]
        places, functions = np.cumsum(self.sizes) - self.sizes, []
        for pseudo, atoms in model.species():
            r, end = pseudo.r, min(CUT * self.radii[atoms[0]], radius, pseudo.r[-1])
            for orbital in _shells(model, self.spectral_slice, pseudo):
                angular = orbital.angular
                radial = tapered(r, orbital.values / r**angular, end, end / 2)
                for m in range(-angular, angular + 1):
                    harmonic, centres = solid_harmonic(angular, m), model.positions[atoms]
                    functions.append(
                        Centred(radial, centres, labels[places[atoms]], harmonic, True)
                    )
                    places[atoms] += 1
        basis = integrator.orbitals(functions, len(labels), dtype)
        basis.scale(basis.squares() ** -0.5)
        return basis
