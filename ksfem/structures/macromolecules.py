"""One model of a PDB or mmCIF file, from the structure that gemmi has read."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from ase import Atoms
from ase.cell import Cell

from ksfem.errors import InputError
from ksfem.structures import spacegroups
from ksfem.structures.asymmetric_unit import is_symmetric, oriented
from ksfem.structures.bonds import has_valid_cell
from ksfem.structures.names import named_atoms
from ksfem.structures.snapshot import Snapshot, cell_of, frame_index, partly_occupied
from ksfem.util.arrays import Floats

if TYPE_CHECKING:  # it takes 5 MB on each rank, so only its readers load it
    import gemmi

NO_CELL = 1.0  # angstrom; the formats' edge for a structure that is not a crystal
REMEDY = "Give --cluster for the listed atoms alone, or give the whole cell in P 1"


def of_mmcif(blocks: list[gemmi.cif.Block], frame: int | None) -> Snapshot:
    import gemmi

    try:
        structures = [gemmi.make_structure_from_block(block) for block in blocks]
    except (RuntimeError, ValueError) as error:
        raise InputError(f"the mmCIF cannot be read: {error}. Export it again.") from None
    models = [(structure, model) for structure in structures for model in structure]
    if not models:
        raise InputError("the mmCIF lacks a column that _atom_site needs. Export it again.")
    index = frame_index(frame, len(models))
    cell = crystal_cell(np.array(models[index][0].cell.parameters), "_cell")
    return replace(of_model(*models[index], cell, blank=0), index=index, frames=len(models))


def crystal_cell(parameters: Floats, place: str) -> Cell:
    return Cell.new() if (parameters[:3] <= NO_CELL).all() else cell_of(parameters, place)


def of_model(structure: gemmi.Structure, model: gemmi.Model, cell: Cell, blank: int) -> Snapshot:
    """`blank` is the number of an atom with no element: 0 for a dummy, -1 to go by its name."""
    sites, notes = _one_conformer(sorted(model.all(), key=lambda site: site.atom.serial))
    if cell.rank and structure.cell.explicit_matrices:  # SCALE; one for another cell is stale
        cell = oriented(cell, np.transpose(structure.cell.orth.mat.tolist())) or cell
    atoms, more = named_atoms(
        [site.atom.name for site in sites],
        [site.residue.name for site in sites],
        [site.atom.pos.tolist() for site in sites],
        cell,
        [site.atom.element.atomic_number or blank for site in sites],
    )
    charges = [site.atom.charge for site in sites]
    # Programs that have no occupancies write zeros; of alternate locations, one has been chosen.
    single = (site.atom for site in sites if site.atom.occ > 0 and not site.atom.has_altloc())
    return Snapshot(
        atoms,
        0,
        1,
        charge=float(sum(charges)) if any(charges) else None,
        notes=(*notes, *more),
        omits_hydrogens=True,
        partial=partly_occupied((f"atom {atom.name}", atom.occ) for atom in single),
        cell_fault=_missing_copies(structure, atoms),
    )


def _missing_copies(structure: gemmi.Structure, atoms: Atoms) -> str | None:
    """Simulation programs pass on a crystal's space group, so the name alone cannot be trusted."""
    name = structure.spacegroup_hm
    if not all(operation.given for operation in structure.ncs):
        return f"the file leaves out copies that non-crystallographic symmetry makes. {REMEDY}."
    if name in ("", "P 1") or not has_valid_cell(atoms):
        return None
    if any(is_symmetric(atoms, group) for group in spacegroups.named(name, atoms.cell)):
        return None
    return (
        f"the file names the space group {name}, but its atoms lack that symmetry, so they may be "
        f"only the asymmetric unit. {REMEDY}. If they are the whole cell, write P 1 as the group."
    )


def _one_conformer(sites: list[gemmi.CRA]) -> tuple[list[gemmi.CRA], list[str]]:
    """One label for the whole structure, since A of one residue may collide with B of the next."""
    rows = [
        (x, (x.chain.name, str(x.residue.seqid), x.residue.segment), x.atom.altloc.strip("\0"))
        for x in sites
    ]
    weights: dict[str, float] = defaultdict(float)
    labels = defaultdict(set)
    for site, residue, label in rows:
        labels[residue].add(label)
        if label:
            weights[label] += site.atom.occ
    if len(weights) < 2:
        return sites, []
    ranked = sorted(weights, key=lambda label: (-round(weights[label], 3), label))

    def is_kept(site: gemmi.CRA, own: set[str], label: str) -> bool:
        if site.residue.het_flag == "H" and len(own) == 1:  # a ligand of one conformer alone
            return label in ("", ranked[0])
        return not label or label == next(x for x in ranked if x in own)

    kept = [site for site, residue, label in rows if is_kept(site, labels[residue], label)]
    others = sorted({site.atom.altloc for site in kept} - {"\0", ranked[0]})
    elsewhere = f" ({', '.join(others)} in residues that lack it)" if others else ""
    note = (
        f"The file has alternate locations {', '.join(sorted(weights))}. Using conformer "
        f"{ranked[0]}, the most occupied{elsewhere}; atoms left out: {len(sites) - len(kept)}."
    )
    return kept, [note]
