"""The target accuracy of each level of `--accuracy`, and the tolerances that meet it."""

from dataclasses import dataclass
from types import MappingProxyType

from ase.units import Bohr, GPa, Hartree

from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.model import Model

MEV = 3.6749322e-5  # Ha
GPA = Hartree / Bohr**3 / GPa  # in one Ha/bohr³
TRUNCATION_SHARE = 0.2  # of the target; the mesh takes most of the rest
AUGMENTATION_SHARE = 0.4  # of an all-electron atom's target: for its sphere, which no run measures
FORCE_TIGHTENING = 2.5  # δ is this much smaller with forces, whose target is not an average
# A step leaves 0.6 of a semicore band's error, and an iteration 0.35 of the density's. With one
# step, the lag of copper's 3s and 3p shells puts 3e-3 Ha/bohr into its forces.
CORE_STEPS_WITH_FORCES = 2


@dataclass(frozen=True)
class Accuracy:
    """Energies are in Ha per atom, and residuals are ∫ |ρ_out - ρ_in| per electron."""

    pseudo_target: float
    all_electron_target: float
    truncation: float  # the loosest δ; the solver tightens it to meet its error tolerance
    residual: float
    residual_with_forces: float  # a force's error is of first order in it
    energy_change: float  # with pseudopotentials

    def atom_target(self, pseudo: Pseudopotential) -> float:
        """The error that mesh, k-points and eigensolver may cause in one atom's energy."""
        if pseudo.is_augmented:
            return (1 - AUGMENTATION_SHARE) * self.all_electron_target
        return self.all_electron_target if pseudo.all_electron else self.pseudo_target

    def target(self, model: Model) -> float:
        """The same for the whole system."""
        return sum(len(atoms) * self.atom_target(pseudo) for pseudo, atoms in model.species())

    def truncation_tolerance(self, model: Model) -> float:
        """The part of the target that truncation may use, in Ha."""
        return TRUNCATION_SHARE * self.target(model)

    def energy_criterion(self, model: Model) -> float:
        """The SCF threshold for the energy: the same share of the target for any mix of atoms."""
        return self.energy_change * self.target(model) / (len(model.symbols) * self.pseudo_target)


LEVELS = MappingProxyType(
    {
        "draft": Accuracy(50 * MEV, 3e-2, 3e-3, 2e-3, 3e-4, 3e-5),
        "normal": Accuracy(5 * MEV, 3e-3, 1.3e-3, 3e-4, 1e-4, 3e-6),
        "fine": Accuracy(1 * MEV, 3e-4, 4e-4, 1e-4, 3e-5, 5e-7),
    }
)
