"""Structures from files and from Python, checked so that no run starts on a misread geometry."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr

from ksfem.errors import InputError
from ksfem.structures import (
    cif,
    espresso,
    gaussian,
    gro,
    molfile,
    pdb,
    poscar,
    stated,
    through_ase,
    turbomole,
    xyz,
)
from ksfem.structures.cluster import isolate, unwrap
from ksfem.structures.comment import hints_at_bohr
from ksfem.structures.moments import collinear
from ksfem.structures.plausibility import (
    check_finite,
    check_geometry,
    is_dimer,
    summary,
    unit_doubt,
)
from ksfem.structures.protein import check_protein, omitted_hydrogens
from ksfem.structures.snapshot import Snapshot, check_atom_count
from ksfem.structures.unit_cell import check_cell, describe
from ksfem.util.text import MEGABYTE, decode, naming, read_bytes

SIZE_LIMIT = 256 * MEGABYTE  # over a thousand frames of 3,000 atoms
LONGEST_LINE = MEGABYTE  # room for a number for each atom on a comment line
LENGTH_UNITS = {"angstrom": 1.0, "bohr": Bohr}
COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
# In the order in which they are tried on a file of any other name.
READERS = (molfile, turbomole, gaussian, gro, xyz, pdb, cif, espresso)
SUFFIXES = {
    **dict.fromkeys((".mol", ".sdf"), molfile),
    **dict.fromkeys((".coord", ".tmol"), turbomole),
    **dict.fromkeys((".gjf", ".com", ".gau"), gaussian),
    **dict.fromkeys((".pdb", ".ent"), pdb),
    **dict.fromkeys((".xyz", ".extxyz"), xyz),
    ".gro": gro,
    ".pwi": espresso,
}
STRAY_NULS = 8  # exports leave a few in text; a binary file has more in its first kilobyte


type Axes = tuple[bool, bool, bool]


@dataclass(frozen=True)
class Structure:
    """Along a periodic axis, the atoms and the vector are as given: neither wrapped nor reduced."""

    atoms: Atoms  # in angstrom, with initial moments and constraints; if isolated, with no cell
    notes: tuple[str, ...] = ()  # lines for the log
    options: Mapping[str, Any] = field(default_factory=dict)  # what it states, as run keywords
    unsupported: tuple[str, ...] = ()  # what it states and ksfem cannot apply, as noun phrases


def read_structure(
    path: str | os.PathLike[str],
    *,
    length_unit: str | None = None,
    frame: int | None = None,
    cluster: bool = False,
    pbc: Axes | None = None,
) -> Structure:
    """One checked geometry from a file: the last, unless `frame` says which, counted from 0.

    `length_unit` must be None unless the user gave it: "angstrom" vouches for the lengths, and so
    turns off the refusal of a wrong unit. `pbc` replaces the file's periodic axes.
    """
    if length_unit not in (None, *LENGTH_UNITS):
        raise InputError(f"{length_unit!r} is not a length unit. Give angstrom or bohr.")
    path = Path(path)
    with naming(path):
        found = _read_frame(path, frame)
        _check_numbers(found.atoms)
        unit, is_known = _unit(found, length_unit)
        found = replace(found, atoms=_in_angstrom(found.atoms, unit))
        structure = _checked(found, cluster, pbc, is_known, from_file=True)
    notes = []
    if found.frames > 1:
        notes.append(
            f"{path.name} has {found.frames} frames; using frame {found.index}"
            f"{', the last' if found.index == found.frames - 1 else ''} "
            "(counted from 0; choose with --frame)."
        )
    if unit == "bohr":
        notes.append(f"The coordinates in {path.name} are read in bohr.")
    elif length_unit == "bohr":
        notes.append(f"{path.name} has a length unit of its own, so --length-unit does not apply.")
    if found.unchecked:
        notes.append(f"ASE reads {path.name} as {found.unchecked}: {summary(structure.atoms)}.")
    return replace(structure, notes=(*notes, *structure.notes))


def check_atoms(atoms: Atoms, cluster: bool = False, pbc: Axes | None = None) -> Structure:
    """The same checks for atoms from Python. Use the result: it is a copy."""
    if not isinstance(atoms, Atoms):
        raise InputError(f"the structure is a {type(atoms).__name__}. Give an ase.Atoms.")
    _check_numbers(atoms)
    return _checked(stated.of_atoms(atoms), cluster, pbc, unit_is_known=True, from_file=False)


def _read_frame(path: Path, frame: int | None) -> Snapshot:
    content = read_bytes(path, SIZE_LIMIT)
    name = path.stem if path.suffix.lower() in COMPRESSED_SUFFIXES else path.name
    named = SUFFIXES.get(Path(name).suffix.lower())
    text = decode(content)
    if named is None and text.count("\0", 0, 1024) > STRAY_NULS:
        return through_ase.read(name, content, frame)
    text = text.replace("\0", "")
    # A POSCAR's title may be anything, even a line that looks like an atom.
    if not (named and named.recognises(text)) and poscar.recognises(text):
        return poscar.read(text, frame, path.parent)
    for reader in [named, *READERS] if named else READERS:
        if reader.recognises(text):
            break
    else:
        if named is None:
            return through_ase.read(name, text, frame)
        reader = named  # which will say what is wrong
    _check_line_lengths(text)
    found: Snapshot = reader.read(text, frame)
    return found


def _check_line_lengths(text: str) -> None:
    start = 0
    while len(text) - start > LONGEST_LINE:
        end = text.rfind("\n", start, start + LONGEST_LINE + 1)
        if end < 0:
            raise InputError(
                f"line {text.count(chr(10), 0, start) + 1} is above the limit of "
                f"{LONGEST_LINE // MEGABYTE} MB for a comment or any other line. Shorten it."
            )
        start = end + 1


def _check_numbers(atoms: Atoms) -> None:
    check_atom_count(len(atoms))
    if not atoms.numbers.all():
        raise InputError(
            f"atom {atoms.numbers.argmin() + 1} is a dummy or ghost atom (X). Remove it: the mesh "
            "needs no such atoms."
        )
    check_finite(atoms)


def _in_angstrom(atoms: Atoms, unit: str) -> Atoms:
    scaled = atoms.copy()
    scaled.positions *= LENGTH_UNITS[unit]
    scaled.cell = atoms.cell * LENGTH_UNITS[unit]
    return scaled


def _unit(found: Snapshot, option: str | None) -> tuple[str, bool]:
    """The unit of the file's numbers, and whether it is known; if not, the bonds must fit it."""
    atoms, vouched = found.atoms, option == "angstrom"
    if found.unchecked and option == "bohr" and unit_doubt(atoms):
        return "bohr", False
    if found.unit:
        return found.unit, vouched or not found.unchecked or is_dimer(atoms)
    if option:
        return option, vouched or is_dimer(_in_angstrom(atoms, option))
    if hints_at_bohr(found.comment) and (len(atoms) > 1 or atoms.pbc.any()):
        fitting = [unit for unit in LENGTH_UNITS if not unit_doubt(_in_angstrom(atoms, unit))]
        if len(fitting) == 1:
            return fitting[0], True
        raise InputError(
            "the comment speaks of bohr, and the bond lengths do not tell the unit. Give "
            "--length-unit bohr or --length-unit angstrom."
        )
    return "angstrom", "Properties=" in found.comment and is_dimer(atoms)  # as a program wrote it


def _checked(
    found: Snapshot, cluster: bool, pbc: Axes | None, unit_is_known: bool, from_file: bool
) -> Structure:
    atoms, unsupported = found.atoms.copy(), list(found.unsupported)
    if unit_is_known:
        atoms.info["units"] = "angstrom"
    if pbc is not None:
        if cluster and any(pbc):
            raise InputError("--cluster leaves no axis periodic. Leave out --cluster or --pbc.")
        atoms.pbc = pbc
    is_periodic = atoms.pbc.any() and not cluster
    if is_periodic:
        _check_periodic(replace(found, atoms=atoms))
    elif found.partial and found.atoms.pbc.any():
        unsupported.append(f"partly occupied sites ({found.partial})")
    notes = [*found.notes, *unwrap(atoms, opened=found.atoms.pbc & ~atoms.pbc)]
    notes += [*describe(atoms), *found.cell_notes] if is_periodic else isolate(atoms)
    notes += check_geometry(atoms, unit_is_known, from_file)
    unsupported += _set_collinear_moments(atoms)
    protein = check_protein(atoms)
    unsupported += protein.missing or (omitted_hydrogens(atoms) if found.omits_hydrogens else ())
    options = stated.options_of(found, protein.charge)
    return Structure(atoms, (*notes, *protein.notes), options, tuple(unsupported))


def _check_periodic(found: Snapshot) -> None:
    check_cell(found.atoms)
    if found.partial:
        raise InputError(
            f"the cell has partial occupancies ({found.partial}), and DFT needs whole atoms. Give "
            "an ordered cell or supercell, in which each site is full or left out."
        )
    if found.cell_fault:
        raise InputError(found.cell_fault)


def _set_collinear_moments(atoms: Atoms) -> list[str]:
    """Turn vectors along one axis into numbers, in place. Returns what is unsupported."""
    moments = atoms.get_initial_magnetic_moments()
    if moments.ndim == 1:
        return []
    if moments.shape[1] != 3:
        raise InputError("the initial moments are neither numbers nor vectors. Correct them.")
    moments = collinear(moments)
    atoms.set_initial_magnetic_moments(None)
    atoms.set_initial_magnetic_moments(moments)
    return ["non-collinear moments"] if np.ndim(moments) > 1 else []
