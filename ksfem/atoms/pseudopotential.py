"""One element as the three-dimensional code sees it, whatever file or generator it came from.

    V = local(r) + Σ_projectors Σ_m |β Y_lm⟩ strength ⟨β Y_lm|

Hartree and bohr. Every radial array is the function itself on `r`: never times r, r² or 4π.
"""

from dataclasses import dataclass

from ksfem.atoms.paw_dataset import PawDataset
from ksfem.atoms.shells import Orbital
from ksfem.util.arrays import Floats


@dataclass(frozen=True, eq=False)
class Projector:
    """One Kleinman-Bylander channel. A full coupling matrix is diagonalised into several."""

    angular: int
    strength: float
    values: Floats  # β(r), zero beyond its range


@dataclass(frozen=True, eq=False)
class Pseudopotential:
    """A norm-conserving pseudopotential, a PAW dataset, or the nucleus of an all-electron atom."""

    symbol: str
    valence: float  # the neutral atom's electrons outside the core
    functional: str | None  # a name that `ksfem.atoms.xc.functional` takes; None if not stated
    r: Floats  # ascending and above zero; `local` is -ion_charge/r beyond its end
    local: Floats
    projectors: tuple[Projector, ...] = ()
    core_density: Floats | None = None  # the nonlinear core correction, e/bohr³
    orbitals: tuple[Orbital, ...] = ()  # ascending in energy
    all_electron: bool = False  # whether the mesh itself must resolve the nucleus and the core
    source: str = ""  # a file name, "tm", "gth" or "none"
    checksum: str = ""  # SHA-256 of the file, or of the generator's settings
    paw: PawDataset | None = None  # whose own projectors take the place of `projectors`

    @property
    def ion_charge(self) -> float:
        """The valence, less the compensation charge that a PAW atom carries along."""
        return self.valence - (self.paw.charge if self.paw else 0.0)

    @property
    def is_augmented(self) -> bool:
        """Whether it is an all-electron atom whose core is solved in an augmentation sphere."""
        return self.paw is not None and self.paw.core is not None

    @property
    def core_electrons(self) -> int:
        """Those that are solved there, and are not among `valence`."""
        orbitals = self.paw.core.orbitals if self.paw and self.paw.core else ()
        return round(sum(orbital.occupation for orbital in orbitals))
