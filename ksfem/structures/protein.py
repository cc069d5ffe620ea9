"""Whether a protein has its hydrogens, and the net charge that they imply.

Everything is told from the bonds, so a protein is known in any format, with or without residues.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from ase import Atoms

from ksfem.errors import InputError
from ksfem.structures.bonds import bonds

H, C, N, O, P, S = 1, 6, 7, 8, 15, 16  # noqa: E741
ORGANIC = (H, C, N, O, P, S, 9, 17, 34, 35, 53)
ION_CHARGES = {3: 1, 11: 1, 19: 1, 37: 1, 55: 1, 12: 2, 20: 2, 30: 2, 9: -1, 17: -1, 35: -1, 53: -1}
FEWEST_RESIDUES = 2
# In angstrom. An alpha carbon has 1.46 to N and 1.52 to C; in a ring such as guanine's, 1.40.
SINGLE_BOND = 1.42
SHORT_BOND = 1.33  # cumulenes and triple bonds stay below it, and aromatic bonds above
KETONE = 1.25  # a longer bond from a ring to a lone oxygen is that of a phenolate
REMEDY = "Add them with a tool such as PDBFixer, pdb2pqr or Reduce."


class Protonation(NamedTuple):
    """What the hydrogens tell. Nothing, for a structure that is no protein."""

    charge: int | None = None
    notes: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()  # the hydrogens that the bonds call for, in words


class Graph:
    """The covalent bonds. Those to metals are left out, since they fill no valence."""

    def __init__(self, atoms: Atoms) -> None:
        self.elements: list[int] = atoms.numbers.tolist()
        self.links: list[dict[int, float]] = [{} for _ in self.elements]  # lengths, by neighbour
        first, second, _, lengths = bonds(atoms)
        organic = np.isin(atoms.numbers, ORGANIC)
        kept = organic[first] & organic[second]
        # In a small cell, several bonds may lead to images of one atom.
        self.degrees = np.bincount(first[kept], minlength=len(atoms))
        rows = zip(first[kept].tolist(), second[kept].tolist(), lengths[kept].tolist(), strict=True)
        for atom, other, length in rows:
            self.links[atom][other] = length

    def all(self, element: int) -> list[int]:
        return [atom for atom, own in enumerate(self.elements) if own == element]

    def around(self, atom: int, element: int, bonds: int | None = None) -> list[int]:
        """The neighbours of that element, with that number of bonds if one is given."""
        return [
            other
            for other in self.links[atom]
            if self.elements[other] == element and bonds in (None, len(self.links[other]))
        ]

    def is_carbonyl(self, atom: int) -> bool:
        return len(self.links[atom]) == 3 and bool(self.around(atom, O, 1))


def check_protein(atoms: Atoms) -> Protonation:
    """Refuse a protein without hydrogens, and find the charge of one that has them all."""
    if not np.isin((C, N, O), atoms.numbers).all():
        return Protonation()
    graph = Graph(atoms)
    alphas = [atom for atom in graph.all(C) if _is_alpha_carbon(graph, atom)]
    if len(alphas) < FEWEST_RESIDUES:
        return Protonation()
    if all(len(graph.links[atom]) < 4 and not graph.around(atom, H) for atom in alphas):
        raise without_hydrogens(" on its alpha carbons" if H in graph.elements else "")
    if missing := _unsaturated(graph, graph.all(C)):
        return Protonation(missing=missing)
    charge = sum(_formal_charges(graph))
    if set(graph.elements) - {*ORGANIC, *ION_CHARGES} or (sum(graph.elements) - charge) % 2:
        note = (
            "The structure is a protein with a metal or a radical, so its hydrogens tell no charge."
        )
        return Protonation(notes=(note,))
    note = f"The structure is a protein whose hydrogens imply a charge of {charge}."
    return Protonation(charge, (note,))


def is_protein(atoms: Atoms) -> bool:
    """Whether there is a backbone."""
    if not np.isin((C, N, O), atoms.numbers).all():
        return False
    graph = Graph(atoms)
    return sum(_is_alpha_carbon(graph, atom) for atom in graph.all(C)) >= FEWEST_RESIDUES


def without_hydrogens(where: str = "") -> InputError:
    return InputError(
        f"this is a protein without hydrogens{where}, as in crystal structures and united-atom "
        f"models, and DFT needs every atom. {REMEDY}"
    )


def omitted_hydrogens(atoms: Atoms) -> tuple[str, ...]:
    """For the formats of crystallography, which leave out the hydrogens of any molecule."""
    if H in atoms.numbers or C not in atoms.numbers:
        return ()
    graph = Graph(atoms)
    chains = [a for a in graph.all(C) if any(graph.around(a, other) for other in (C, N, O))]
    return _unsaturated(graph, chains)


def _unsaturated(graph: Graph, carbons: list[int]) -> tuple[str, ...]:
    short = [atom for atom in carbons if _lacks_a_bond(graph, atom)]
    if not short:
        return ()
    return (
        f"hydrogens without coordinates (carbons with too few bonds: {len(short)}, the first "
        f"being atom {short[0] + 1})",
    )


def _is_alpha_carbon(graph: Graph, atom: int) -> bool:
    """Between the nitrogen of an amide and a carbonyl group, by single bonds."""
    single = [other for other, length in graph.links[atom].items() if length > SINGLE_BOND]
    return (
        not graph.is_carbonyl(atom)
        and any(graph.is_carbonyl(x) for x in graph.around(atom, C) if x in single)
        and any(
            graph.is_carbonyl(beyond)
            for nitrogen in graph.around(atom, N)
            if nitrogen in single
            for beyond in graph.around(nitrogen, C)
        )
    )


def _lacks_a_bond(graph: Graph, carbon: int) -> bool:
    """A carbon with under three neighbours needs a short bond; an alpha carbon needs four."""
    lengths = graph.links[carbon].values()
    if graph.degrees[carbon] == 3:
        return _is_alpha_carbon(graph, carbon)
    return bool(graph.degrees[carbon] < 3) and min(lengths, default=np.inf) > SHORT_BOND


def _formal_charges(graph: Graph) -> Iterator[int]:
    """Of each ionised group. A nucleic acid's phosphates and simple ions are counted too."""
    for atom, element in enumerate(graph.elements):
        degree, oxygens = len(graph.links[atom]), len(graph.around(atom, O, 1))
        if degree == 0:
            yield ION_CHARGES.get(element, 0)
        elif element == N and degree == 4:  # ammonium
            yield 1
        elif element == C and degree == 3 and oxygens:
            ring = [x for x in graph.around(atom, C, 3) if not graph.is_carbonyl(x)]
            phenolate = len(ring) == 2 and graph.links[atom][graph.around(atom, O, 1)[0]] > KETONE
            yield 1 - oxygens - phenolate  # carboxylate, and tyrosinate
        elif element == C and degree == 3:  # guanidinium, and imidazolium
            nitrogens = graph.around(atom, N, 3)
            amide = any(graph.is_carbonyl(x) for n in nitrogens for x in graph.around(n, C))
            yield not amide and len(nitrogens) >= 2 and len(nitrogens + graph.around(atom, H)) == 3
        elif element == P and degree == 4:
            yield 1 - oxygens
        elif element == S:  # thiolate, sulfonium, sulfate
            yield {1: -1, 3: 1 - oxygens, 4: 2 - oxygens}.get(degree, 0)
        elif element == O and degree in (1, 3) and len(graph.around(atom, H)) == degree:
            yield degree - 2  # hydroxide, and hydronium
