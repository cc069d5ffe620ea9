"""Small molecules and crystals drawn by seed from across the periodic table."""

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.data import atomic_numbers, chemical_symbols, covalent_radii, reference_states

COUNT = 30
TABLES = ("paw", "dojo", "jth", "paw", "dojo")
# H to Bi, without the noble gases and the open f shells, which PseudoDojo's table lacks.
ELEMENTS = [
    chemical_symbols[z] for z in range(1, 84) if z not in (2, 10, 18, 36, 54) and not 57 < z < 72
]
LIGANDS = ("H", "N", "O", "F", "S", "Cl")
RATTLE = 0.05  # angstrom
# Warm and without spin, so that every mesh finds the same state.
SETTINGS = {"xc": "pbe", "spin": False, "temperature": 3000}


def _bond(first, second):
    return covalent_radii[atomic_numbers[first]] + covalent_radii[atomic_numbers[second]]


def molecule(random):
    """An atom with one to three ligands, in any orientation."""
    centre, ligand, count = random.choice(ELEMENTS), random.choice(LIGANDS), random.integers(1, 4)
    axes = np.linalg.qr(random.normal(size=(3, 3)))[0]
    ways = (axes - 0.2 * axes.sum(axis=0))[:count]
    ends = _bond(centre, ligand) * ways / np.linalg.norm(ways, axis=1, keepdims=True)
    return Atoms([centre, *[ligand] * count], [[0, 0, 0], *ends]), {}


def crystal(random, may_be_dense):
    """An element in its cubic or hexagonal structure, or else a rock salt of it."""
    centre, ligand = random.choice(ELEMENTS), random.choice(LIGANDS)
    state = reference_states[atomic_numbers[centre]] or {}
    is_simple = state.get("symmetry") in ("fcc", "bcc", "hcp", "diamond") and "basis" not in state
    if random.random() < 0.6 and is_simple:
        atoms = bulk(centre)
    else:
        atoms = bulk(centre + ligand, "rocksalt", a=2 * _bond(centre, ligand))
    atoms.positions += random.normal(scale=RATTLE, size=3) + random.random(3) @ atoms.cell
    is_dense = random.random() < 0.25 and may_be_dense
    if not is_dense:
        atoms.positions += random.normal(scale=RATTLE, size=(len(atoms), 3))
    return Atoms(atoms.symbols, atoms.positions, cell=atoms.cell, pbc=True), {
        "kpts": [8 if is_dense else 2] * 3
    }


def drawn(first_seed=0):
    """Atoms and options by name. A third have forces, and of those the crystals stress."""
    found = {}
    for seed in range(first_seed, first_seed + COUNT):
        random, has_forces = np.random.default_rng(seed), seed % 3 == 0
        atoms, own = crystal(random, not has_forces) if seed % 2 else molecule(random)
        table = TABLES[seed % len(TABLES)]
        if has_forces:
            own |= {"stress" if seed % 2 else "forces": True}
        name = f"{seed}-{atoms.get_chemical_formula('metal')}-{table}"
        found[name] = atoms, SETTINGS | own | {"pseudo": table}
    return found
