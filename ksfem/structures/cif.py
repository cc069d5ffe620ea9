"""The crystal in a CIF or a magnetic CIF: its sites, repeated by the symmetry."""

import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.cell import Cell
from ase.data import atomic_numbers, covalent_radii

from ksfem.errors import InputError
from ksfem.structures import macromolecules, spacegroups, star
from ksfem.structures.asymmetric_unit import SAME_PLACE, contains, one_to_a_place, orbits, oriented
from ksfem.structures.bonds import has_valid_cell, neighbours
from ksfem.structures.moments import collinear
from ksfem.structures.names import named_atoms
from ksfem.structures.plausibility import check_finite
from ksfem.structures.snapshot import (
    Snapshot,
    cell_of,
    check_atom_count,
    frame_index,
    partly_occupied,
    required_atomic_number,
)
from ksfem.structures.spacegroups import Group
from ksfem.structures.star import DataBlock
from ksfem.util.arrays import Floats, Integers
from ksfem.util.text import number, to_float

SITES = re.compile(r"(?<!\S)_atom_site[_.](?:fract|Cartn)_x", re.I)
HYDROUS = re.compile(r"(wat|ow|o-?h)(?![a-z])|water", re.I)  # names of water and hydroxyl oxygens
CRUSHED = 0.6  # of the sum of covalent radii; no bond is as short
MULTIPLE_BOND = 0.9  # of that sum; the diamond lattice in the wrong origin has six such bonds
ADD_HYDROGENS = "DFT needs every atom: add the hydrogens as sites."


class Crystal(NamedTuple):
    group: Group
    atoms: Atoms
    sites: Integers  # of each atom
    operations: Integers  # that made it
    occupancies: Floats
    notes: list[str]


def recognises(text: str) -> bool:
    return SITES.search(text) is not None


def read(text: str, frame: int | None) -> Snapshot:
    blocks = [x for x in star.blocks(text) if x.tags("_atom_site_(fract|cartn)_x")]
    if any(x.tags("_atom_site_(label|auth)_comp_id") and x.tags(".*_cartn_x") for x in blocks):
        return macromolecules.of_mmcif([x.parsed for x in blocks], frame)
    index = frame_index(frame, len(blocks))
    block = _without_dummies(blocks[index])
    positions, cell = _positions(block)
    check_finite(places := Atoms(positions=positions, cell=cell, pbc=bool(cell.rank)))
    types = _column(block, "type_symbol")
    labels = [label or own for label, own in zip(_column(block, "label"), types, strict=True)]
    stated = set(_formula(block))
    known = np.array([_element(*site, stated) for site in zip(labels, types, strict=True)])
    if not cell.rank:
        atoms, notes = _named(labels, positions, cell, known)
        _check_composition(block, atoms, labels + types, counted=False)
        return Snapshot(atoms, index, len(blocks), notes=tuple(notes))

    def filled(group: Group) -> Crystal:
        points, sites, operations = orbits(positions, cell, group)
        atoms, notes = _named([labels[i] for i in sites], points, cell, known[sites])
        kept, shares = one_to_a_place(atoms, _numbers(block, "occupancy", "1")[sites])
        if not kept.all():
            notes.append(f"Atoms that the CIF gives more than once, left out: {(~kept).sum()}.")
        return Crystal(group, atoms[kept], sites[kept], operations[kept], shares[kept], notes)

    crystal = _the_one_meant(block, [filled(x) for x in spacegroups.candidates(block, cell)])
    group, atoms = crystal.group, crystal.atoms
    names = (f"site {labels[site]}" for site in crystal.sites)
    partial = partly_occupied(zip(names, crystal.occupancies, strict=True))
    if not partial:
        # A supercell in P 1, or a magnetic one, often keeps the Z of its parent.
        counted = not group.name or (len(group.rotations) > 1 and group.reversals is None)
        _check_composition(block, atoms, labels + types, counted)
    _set_moments(block, labels, crystal)
    if len(group.rotations) > 1:
        crystal.notes.append(
            f"Space group {group.name}: the cell holds {atoms.get_chemical_formula()}."
        )
    return Snapshot(
        atoms,
        index,
        len(blocks),
        notes=tuple(crystal.notes),
        partial=partial,
        cell_fault=_repeated_through_a_face(places, labels),
    )


def _without_dummies(block: DataBlock) -> DataBlock:
    """Dummy sites mark points such as the centre of a ring."""
    real = [flag.lower() != "dum" for flag in _column(block, "calc_flag")]
    check_atom_count(sum(real))
    for tag in block.tags("_atom_site_(?!moment_).*"):
        if len(block[tag]) == len(real):
            block[tag] = [value for value, keep in zip(block[tag], real, strict=True) if keep]
    return block


def _column(block: DataBlock, name: str) -> list[str]:
    size = len(block.column("_atom_site_(fract|cartn)_x"))
    values = block.column(f"_atom_site_{name}") or [""] * size
    if len(values) != size:
        raise InputError(f"_atom_site_{name} lacks a value for each of the {size} sites. Add it.")
    return values


def _numbers(block: DataBlock, name: str, default: str = "?") -> Floats:
    return np.array([_number(x or default, f"_atom_site_{name}") for x in _column(block, name)])


def _number(word: str, what: str) -> float:
    """Without its uncertainty, as in 0.2713(4). Hand-written files have 1/3."""
    top, slash, bottom = re.sub(r"\(\d*\)?$", "", word).partition("/")
    if slash and re.fullmatch(r"[1-9]\d?", bottom):
        return number(top, what) / int(bottom)
    return number(word if slash else top, what)


def _positions(block: DataBlock) -> tuple[Floats, Cell]:
    """Of the sites, in angstrom, and the cell in the same axes."""
    kind = "fract" if "_atom_site_fract_x" in block else "cartn"
    given = np.transpose([_numbers(block, f"{kind}_{axis}") for axis in "xyz"])
    tags = [f"_cell_length_{x}" for x in "abc"]
    tags += [f"_cell_angle_{x}" for x in ("alpha", "beta", "gamma")]
    words = [block.value(tag) for tag in tags]
    if kind == "cartn" and not any(words[:3]):
        return given, Cell.new()
    if not all(words[:3]):
        raise InputError(f"{tags[words.index('')]} is missing. Add it.")
    # An angle that is left out is a right one, by the dictionary.
    values = [_number(word or "90", tag) for word, tag in zip(words, tags, strict=True)]
    cell = cell_of(np.array(values), "_cell")
    if kind == "fract":
        return given @ cell.array, cell
    for target in ("cartn", "fract"):
        matrix, shift = (_transform(block, target, part) for part in ("mat", "vec"))
        if len(matrix) == 0:
            continue
        if len(matrix) == 9 and len(shift) in (0, 3) and np.linalg.det(matrix.reshape(3, 3)):
            vectors, shift = matrix.reshape(3, 3).T, shift if len(shift) else np.zeros(3)
            if turned := oriented(cell, vectors if target == "cartn" else np.linalg.inv(vectors)):
                return given + (-shift if target == "cartn" else shift @ turned.array), turned
        raise InputError(f"the matrix _atom_sites_{target}_tran is not the cell's. Correct it.")
    axes = block.value("_atom_sites_(cartn|fract)_transform_axes")
    if axes and not cell.orthorhombic and not re.match(r"a\b[^,;]*\bx\b", axes, re.I):
        raise InputError(
            "the Cartesian axes are only described. Add _atom_sites_Cartn_tran_matrix."
        )
    return given, cell


def _transform(block: DataBlock, target: str, part: str) -> Floats:
    """The numbers of a matrix or a vector, from a tag for each or from one list."""
    tags = block.tags(rf"_atom_sites_{target}_tran[a-z]*_{part}.*(?<!_su)")
    return np.array([_number(x, t) for t in tags for x in re.findall(r"[^][\s,]+", block[t][0])])


def _element(label: str, kind: str, stated: set[str]) -> int:
    """From a type such as CL1-, or a label such as Ca1; -1 if the bonds must tell, as for CA1."""
    if HYDROUS.match(kind or label) or kind.upper() in ("H2O", "D2O"):
        return int(atomic_numbers["O"])
    if kind:
        return required_atomic_number(re.sub(r"[^A-Za-z].*", "", kind) or kind, "a site's type")
    in_formula = {label[:1].upper(), label[:2].capitalize()} & stated
    spelt = label[:2] if label[1:2].islower() else ""
    return atomic_numbers.get(in_formula.pop() if len(in_formula) == 1 else spelt, -1)


def _named(
    labels: list[str], points: Floats, cell: Cell, known: Integers
) -> tuple[Atoms, list[str]]:
    atoms, notes = named_atoms(labels, [""] * len(labels), points, cell, known)
    if len(atoms) < len(labels):
        raise InputError("a site's label names no element. Add _atom_site_type_symbol.")
    return atoms, notes


def _formula(block: DataBlock) -> dict[str, float]:
    """Empty if it is missing or in free form, or if its capitals may be misread, as in SI O2."""
    formula, stated = block.value("_chemical_formula_sum"), dict[str, float]()
    pairs = re.findall(r"(?=([A-Z]{2}))", formula) if formula.isupper() else []
    plain = re.fullmatch(r"(?:[A-Z][a-z]?(?:\d*+\.\d++|\d++\.?)?\s*+)++", formula)
    if not plain or any(pair.title() in atomic_numbers for pair in pairs):
        return {}
    for symbol, amount in re.findall(r"([A-Z][a-z]?)([\d.]*)", formula):
        element = "H" if symbol in ("D", "T") else symbol
        stated[element] = stated.get(element, 0) + float(amount or 1)
    return stated if set(stated) <= set(atomic_numbers) and any(stated.values()) else {}


def _agrees(block: DataBlock, atoms: Atoms, counted: bool) -> bool:
    """Whether the atoms are in the proportions of the formula; if `counted`, Z times over."""
    found, stated = Counter(atoms.symbols), _formula(block)
    if not stated:
        return True
    units, z = len(atoms) / sum(stated.values()), to_float(block.value("_cell_formula_units_z"))
    slack = min(0.01 * len(atoms), 0.25)  # atoms; for rounded formulas
    # Some programs write the formula of the whole cell beside its Z.
    if counted and z and not (units == 1 and all(x % z == 0 for x in stated.values())):
        units = z
    return all(abs(units * stated.get(x, 0) - found[x]) < slack for x in {*stated, *found})


def _check_composition(block: DataBlock, atoms: Atoms, names: list[str], counted: bool) -> None:
    """Diffraction often finds no hydrogens or solvent, and a wrong origin changes the counts."""
    formula, z = block.value("_chemical_formula_sum"), block.value("_cell_formula_units_z")
    if not _agrees(block, atoms, counted):
        raise InputError(
            f"the formula is {formula}{f' with Z = {z}' if z and counted else ''}, but the sites "
            f"make {atoms.get_chemical_formula()}. Add the atoms that were not located, such as "
            "hydrogens, or correct the symmetry. If the sites are right, remove "
            "_chemical_formula_sum."
        )
    # Some programs count hydrogens as attached that have sites too, which the formula shows.
    if _numbers(block, "attached_hydrogens", "0").any() and "H" not in _formula(block):
        raise InputError(
            f"_atom_site_attached_hydrogens counts hydrogens that have no position. {ADD_HYDROGENS}"
            " Then set it to 0."
        )
    for name in filter(HYDROUS.match, names if "H" not in atoms.symbols else []):
        raise InputError(f"site {name} is a water or hydroxyl with no hydrogen. {ADD_HYDROGENS}")


def _the_one_meant(block: DataBlock, crystals: list[Crystal]) -> Crystal:
    """The formula, Z, the sites' multiplicities and the bond lengths tell the origin."""
    counts = block.column("_atom_site_((site_)?symmetry_multiplicity|wyckoff_(symbol|label))")
    multiplicities = [to_float(re.sub(r"\s*[A-Za-z]$", "", x)) for x in counts]
    tests: list[Callable[[Crystal], bool | np.bool]] = [
        lambda x: _agrees(block, x.atoms, counted=True),
        lambda x: _agrees(block, x.atoms, counted=False),
        lambda x: np.bincount(x.sites).tolist() == multiplicities,
        lambda x: _stretches(x.atoms).min() > CRUSHED,
        lambda x: len(set(x.atoms.numbers)) > 1 or _stretches(x.atoms)[4] > MULTIPLE_BOND,
    ]
    for test in tests:
        if len(crystals) > 1:
            crystals = list(filter(test, crystals)) or crystals
    first, *others = (x.atoms for x in crystals)
    if all(len(x) == len(first) and contains(first, x) for x in others):
        return crystals[0]
    made = " or ".join(f"{x.group.name} ({x.atoms.get_chemical_formula()})" for x in crystals)
    raise InputError(
        f"the space group may be {made}, and nothing in the file tells which. Write the one that "
        "is meant as its name, or list all its operations."
    )


def _stretches(atoms: Atoms) -> Floats:
    """The least distance to a first, second... neighbour, over the sum of covalent radii."""
    radii = covalent_radii[atoms.numbers]
    near = neighbours(atoms, 2 * radii.max())
    return np.min(near.distances / (radii[:, None] + radii[near.atoms]), axis=0)


def _set_moments(block: DataBlock, labels: list[str], crystal: Crystal) -> None:
    """They are axial vectors, given along unit vectors of the cell's axes in Bohr magnetons."""
    prefix = "(_magnetic)?_atom_site_moment_"
    if not block.tags(prefix + "(?!label|symm).*"):
        return
    named = block.column(prefix + "label") or block.column("_magnetic_atom_site_label") or labels
    columns = [block.column(f"{prefix}crystalaxis_m?{axis}") for axis in "xyz"]
    if not any(columns) or any(len(x) not in (0, len(named)) for x in columns):
        raise InputError(
            "the moments are not _atom_site_moment.crystalaxis_x, y and z. Give those."
        )
    for label in sorted(set(named) - set(labels)):
        raise InputError(f"there is a moment for {label[:20]!r}, but no such site. Correct it.")
    values = [
        [_number(x or "0", "a moment") for x in each or [""] * len(named)] for each in columns
    ]
    given = dict(zip(named, np.transpose(values), strict=True))
    cell, group = crystal.atoms.cell, crystal.group
    moments = np.array([given.get(labels[i], np.zeros(3)) for i in crystal.sites]) / cell.lengths()
    if group.reversals is not None:  # an ordinary group gives a site's atoms one moment
        turns = group.rotations * (group.reversals * np.linalg.det(group.rotations))[:, None, None]
        moments = np.einsum("aij,aj->ai", turns[crystal.operations], moments)
    if moments.any():
        crystal.atoms.set_initial_magnetic_moments(collinear(moments @ cell.array))


def _repeated_through_a_face(sites: Atoms, labels: list[str]) -> str | None:
    """Viewers export the atoms on opposite faces twice."""
    if not has_valid_cell(sites):
        return None
    near = neighbours(sites, SAME_PLACE, 1)
    shifted = (near.shifts[near.images[:, 0]] != near.shifts[: len(sites)]).any(axis=1)
    for site in np.flatnonzero(shifted & np.isfinite(near.distances[:, 0]))[:1]:
        return (
            f"atoms coincide through a face of the cell: the sites {labels[site]} and "
            f"{labels[near.atoms[site, 0]]}. List an atom on a face, edge or corner only once."
        )
    return None
