"""Whether positions can be meant as they stand: not a drawing, a wrong unit, or atoms that overlap.

Each atom is judged by its nearest neighbour, as the "stretch": their distance over the sum of
their covalent radii. Real bonds have a stretch from 0.75 (N2) to 1.2 (H2, metals). In a periodic
cell the neighbour may be an image, even the atom's own.
"""

from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.units import Bohr

from ksfem.errors import InputError
from ksfem.structures.bonds import has_valid_cell, neighbours
from ksfem.structures.neighbour_images import period
from ksfem.util.arrays import Floats, Integers

OVERLAP = 0.5  # angstrom; the shortest bond, in H2, is 0.74
SHORTEST_BOND = 1.29 * Bohr  # a dimer down to here may be a point of a binding curve
BONDED = (0.72, 1.3)  # the stretch of real bonds, with a margin
CRUSHED = 0.635  # angstrom read as bohr gives at most 0.63; C-H at 1.3 bohr has 0.64
UNBONDED = 1.4  # bohr read as angstrom gives at least 1.45
MOST_ATOMS = 0.7  # the share that another unit must leave bonded: more than two atoms of three
FARTHEST = 1e6  # angstrom; further out, rounding spoils the mesh
USUAL_REACH = 3.5  # angstrom; most atoms have a neighbour within it, and few images are needed
NOBLE_GASES = (2, 10, 18, 36, 54, 86)  # their clusters have no bonds to judge by
# The factor that would correct the lengths, and the mistake that it undoes.
MISTAKES = {
    Bohr: "bohr read as angstrom",
    1 / Bohr: "angstrom read as bohr",
    10.0: "nanometres read as angstrom",
    0.01: "picometres read as angstrom",
}
UNIT_CURE = (
    "Give --length-unit bohr only for a file in bohr, and convert any other unit. If the lengths "
    "are meant as they are, give --length-unit angstrom, or write units=bohr on the comment line."
)
DRAWING = (
    "this is a 2-D drawing, not a geometry: it is flat, its bond lengths are arbitrary, and "
    "hydrogens may be left out. Generate 3-D coordinates first, as with `obabel --gen3d -h`."
)


@dataclass(frozen=True)
class Contacts:
    """Each atom's nearest neighbour."""

    neighbour: Integers
    distance: Floats  # angstrom
    bond_length: Floats  # the sum of the two covalent radii
    through_face: np.ndarray  # whether it is an image of the neighbour as given

    @property
    def stretch(self) -> Floats:
        return self.distance / self.bond_length


def check_finite(atoms: Atoms) -> None:
    lost = np.flatnonzero(~(abs(atoms.positions) < FARTHEST).all(axis=1))
    if len(lost):
        raise InputError(
            f"{_name(atoms, lost[0])} is at {atoms.positions[lost[0]].tolist()}. "
            f"Give finite coordinates, below {FARTHEST:g} angstrom."
        )
    if not np.isfinite(atoms.cell).all():
        raise InputError("a cell vector is not finite. Correct or remove the cell.")
    if not np.isfinite(atoms.get_initial_magnetic_moments()).all():
        raise InputError("an initial magnetic moment is not finite. Correct or remove it.")


def check_geometry(atoms: Atoms, unit_is_known: bool, from_file: bool) -> list[str]:
    """Refuse what cannot be meant. Returns lines for the log on what is unusual. In angstrom."""
    if len(atoms) == 1 and not atoms.pbc.any():
        return []
    contacts = _contacts(atoms)
    is_drawing, doubt = _is_drawing(atoms, contacts), _unit_doubt(atoms, contacts)
    if is_drawing and from_file:
        raise InputError(DRAWING)
    closest = int(contacts.distance.argmin())
    overlap = contacts.distance[closest] < OVERLAP
    if doubt and not unit_is_known:
        raise InputError(f"{doubt} {'As read, atoms overlap. ' if overlap else ''}{UNIT_CURE}")
    if overlap and contacts.neighbour[closest] == closest:
        raise InputError(
            f"the cell is too small: {_pair(atoms, contacts, closest)}. Correct the cell or its "
            "unit, or give --cluster if it is a placeholder."
        )
    if overlap and contacts.through_face[closest]:
        raise InputError(
            f"atoms coincide through a face of the cell: {_pair(atoms, contacts, closest)}. List "
            "an atom on a face, edge or corner only once. If the cell is not meant, give --cluster."
        )
    if overlap:
        raise InputError(
            f"atoms overlap: {_pair(atoms, contacts, closest)}. "
            "Remove or move one of them, or check the length unit."
        )
    tightest = int(contacts.stretch.argmin())
    if doubt:
        return [f"The atoms are used as given, though {doubt}"]
    if contacts.stretch[tightest] < CRUSHED:
        return [f"A bond is very short: {_pair(atoms, contacts, tightest)}."]
    return [
        "The atoms are flat, with unlike bonds of one length, as in a 2-D drawing."
    ] * is_drawing


def unit_doubt(atoms: Atoms) -> str | None:
    """A sentence, if the bonds would be plausible in another unit and are not in angstrom."""
    if not has_valid_cell(atoms):
        atoms = Atoms(atoms.numbers, atoms.positions)
    return _unit_doubt(atoms, _contacts(atoms)) if len(atoms) > 1 or atoms.pbc.any() else None


def is_dimer(atoms: Atoms) -> bool:
    """Whether these are two atoms, alone or in a box, that may be a point of a binding curve."""
    reach = period(atoms) / 2 if has_valid_cell(atoms) else np.inf
    return len(atoms) == 2 and bool(SHORTEST_BOND <= atoms.get_distance(0, 1) < reach)


def summary(atoms: Atoms) -> str:
    """The formula and the shortest bond, by which a user can tell that a file was misread."""
    if len(atoms) == 1:
        return f"one atom of {atoms.symbols[0]}"
    contacts = _contacts(atoms)
    pair = _pair(atoms, contacts, int(contacts.distance.argmin()))
    return f"{atoms.get_chemical_formula()}, with this shortest bond: {pair}"


def _contacts(atoms: Atoms) -> Contacts:
    own_image = 1.001 * period(atoms)  # within this, every atom has a neighbour
    near = neighbours(atoms, min(own_image, USUAL_REACH) if atoms.pbc.any() else np.inf, 1)
    if np.isinf(near.distances).any():
        near = neighbours(atoms, own_image, 1)
    neighbour = near.atoms[:, 0]
    steps = near.shifts[near.images[:, 0]] - near.shifts[: len(atoms)]
    apart = atoms.positions[neighbour] + steps @ atoms.cell.array - atoms.positions
    radii = covalent_radii[atoms.numbers]
    distance = np.linalg.norm(apart, axis=1)
    return Contacts(neighbour, distance, radii + radii[neighbour], steps.any(axis=1))


def _is_drawing(atoms: Atoms, contacts: Contacts) -> bool:
    """Flat, with bonds to hydrogen drawn as long as those between heavier atoms."""
    if atoms.positions[:, 2].any() or atoms.pbc.any():
        return False
    in_a_line = np.linalg.matrix_rank(atoms.positions - atoms.positions[0], tol=1e-3) < 2
    equal = np.ptp(contacts.distance) < 1e-3 * contacts.distance.max()
    unlike = np.ptp(contacts.bond_length) > 0.3
    return bool(equal and unlike and not in_a_line and contacts.distance.max() < 1.6)


def _unit_doubt(atoms: Atoms, contacts: Contacts) -> str | None:
    """A sentence, if the typical bond is implausible and another unit would make it plausible."""
    noble = np.isin(atoms.numbers, NOBLE_GASES)
    judged = np.flatnonzero(~noble & ~noble[contacts.neighbour])
    if len(judged) == 0:
        return None
    stretch, distance = contacts.stretch[judged], contacts.distance[judged]
    middle = np.argsort(stretch)[len(judged) // 2]
    if stretch[middle] >= CRUSHED and stretch.min() <= UNBONDED:
        return None
    for factor, mistake in MISTAKES.items():
        bonded = (BONDED[0] < factor * stretch) & (factor * stretch < BONDED[1])
        if np.mean(bonded & (factor * distance > SHORTEST_BOND)) >= MOST_ATOMS:
            pair = _pair(atoms, contacts, judged[middle])
            return f"the bond lengths suggest the wrong unit, {mistake}: {pair}."
    return None


def _name(atoms: Atoms, index: int) -> str:
    return f"atom {index + 1} ({atoms.symbols[int(index)]})"


def _pair(atoms: Atoms, contacts: Contacts, index: int) -> str:
    first, second = sorted((index, int(contacts.neighbour[index])))
    other = _name(atoms, second)
    if contacts.through_face[index]:
        other = "its own image" if first == second else f"an image of {other}"
    return f"{_name(atoms, first)} and {other} are {contacts.distance[index]:.3g} angstrom apart"
