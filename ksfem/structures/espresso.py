"""An input of Quantum ESPRESSO's pw.x or cp.x, as INPUT_PW and INPUT_CP define it.

ASE's reader is not used: it takes only ibrav = 0.
"""

import re
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, atomic_numbers
from ase.units import Bohr

from ksfem.errors import InputError
from ksfem.structures import constraints, espresso_lattices, fortran, stated
from ksfem.structures.fortran import Namelist, expression
from ksfem.structures.moments import collinear, outer_electrons
from ksfem.structures.snapshot import Snapshot, check_atom_count, frame_index
from ksfem.util.arrays import Floats
from ksfem.util.text import count, flag, number, to_float

SYSTEM = re.compile(r"^[ \t]*+&system\b", re.M | re.I)
CARD = re.compile(
    r"^[ \t]*+(ATOMIC_(?:SPECIES|POSITIONS|VELOCITIES|FORCES)|(?:ADDITIONAL_)?K_POINTS|SOLVENTS"
    r"|CELL_PARAMETERS|OCCUPATIONS|CONSTRAINTS|HUBBARD|(?:END|BEGIN)_\w++|\w++_IMAGE)\b(?![ \t]*=)",
    re.M | re.I,
)
UNITS = {"bohr": Bohr, "angstrom": 1.0}
# Variables that ask for something unless they are zero or false, and cards that do.
UNSUPPORTED = {
    r"lda_plus_u|HUBBARD": "a Hubbard term",
    r"tefield|lelfield|gate": "an electric field",
    r"b_field": "a magnetic field",
    r"lspinorb": "spin-orbit coupling",
    r"constrained_magnetization": "constrained moments",
    r"london|xdm|ts_vdw|mbd_vdw": "a dispersion correction other than D3",
    r"lfcp|lgcscf": "a fixed Fermi level",
    r"trism|SOLVENTS": "the RISM solvent",
    r"twochem|OCCUPATIONS": "occupations of its own",
    r"sic_gamma|sic_alpha|sic_epsilon": "a self-interaction correction",
    r"exx_fraction": "exact exchange",
    r"CONSTRAINTS": "constraints",
    r"ATOMIC_FORCES": "external forces",
}
FREE_MOMENT = -10000  # the default of tot_magnetization
D3_VERSIONS = {3: "d3zero", 4: "d3bj"}
ISOLATED = ("makov-payne", "m-p", "mp", "martyna-tuckerman", "m-t", "mt")
# What only cp.x takes. Its positions are in bohr by default, and those of pw.x in alat.
CP_ONLY = re.compile(
    r"""\bcalculation\s*=\s*['"](vc-)?cp|\b(electron_dynamics|emass|nr[123]b|nd[rw])\s*=""", re.I
)
# Which of cosAB, cosAC and cosBC stands for celldm(4), (5) and (6).
COSINES = {14: ("cosbc", "cosac", "cosab")}
USUAL_COSINES = ("cosab", "cosac", "cosbc")


class Card(NamedTuple):
    option: str  # in lower case, without brackets
    rows: list[list[str]]


type Cards = dict[str, list[Card]]


def recognises(text: str) -> bool:
    return SYSTEM.search(text) is not None and "ATOMIC_POSITIONS" in text.upper()


def read(text: str, frame: int | None) -> Snapshot:
    text = fortran.without_comments(text)
    system, cards = fortran.namelist(text, "system"), _cards(text)
    if not system or not {"ATOMIC_SPECIES", "ATOMIC_POSITIONS"} <= set(cards):
        raise InputError(
            "a pw.x input needs &SYSTEM, ATOMIC_SPECIES and ATOMIC_POSITIONS. Add what is missing."
        )
    images = cards["ATOMIC_POSITIONS"]  # several in an input of neb.x
    index = frame_index(frame, len(images))
    if "crystal_sg" in images[index].option or _real(system, "space_group"):
        raise InputError(
            "space_group and crystal_sg are not read. List all the atoms with an ibrav, as pw.x "
            "prints them, or give the crystal as CIF."
        )
    cell, alat = _cell(system, cards)
    species = _rows(cards["ATOMIC_SPECIES"][-1], system, "ntyp")
    rows = _rows(images[index], system, "nat")
    kinds = _kinds(rows, [row[0] for row in species])
    atoms = Atoms(np.array([_element(row) for row in species])[kinds], cell=cell, pbc=True)
    _place(atoms, images[index].option or ("bohr" if CP_ONLY.search(text) else "alat"), rows, alat)
    notes = _set_moments(atoms, system, kinds)
    settings = system | fortran.namelist(text, "control")
    unsupported = _unsupported(settings, cards) + _set_boundary(atoms, system)
    moment = _real(system, "tot_magnetization", FREE_MOMENT)
    return Snapshot(
        atoms,
        index,
        len(images),
        charge=_real(system, "tot_charge") if ("tot_charge", 1) in system else None,
        multiplicity=abs(moment) + 1
        if moment != FREE_MOMENT and _real(system, "nspin") == 2
        else None,
        options=_options(system),
        unsupported=tuple(unsupported),
        notes=tuple(notes),
        cell_notes=(_k_points(cards),),
    )


def _cards(text: str) -> Cards:
    cards: Cards = {}
    parts = CARD.split(text)[1:]
    for name, body in zip(parts[::2], parts[1::2], strict=True):
        option, *lines = body.split("\n")
        rows = [row for line in lines if (row := line.replace(",", " ").split())]
        option = re.sub(r"[\s{}()]", "", option).lower()
        cards.setdefault(name.upper(), []).append(Card(option, rows))
    return cards


def _real(system: Namelist, name: str, default: float = 0.0, index: int = 1) -> float:
    return number(system[name, index], name) if (name, index) in system else default


def _rows(card: Card, system: Namelist, name: str) -> list[list[str]]:
    """As many as `nat` or `ntyp` announces."""
    if (name, 1) not in system:
        raise InputError(f"&SYSTEM lacks {name}. Add it.")
    size = count(system[name, 1], name)
    check_atom_count(size)
    if len(card.rows) < size:
        raise InputError(
            f"{name} = {size}, but its card has {len(card.rows)} lines. Correct it, or copy the "
            "file again if it is cut off."
        )
    if name == "nat" and any(len(row) >= 4 for row in card.rows[size : size + 1]):
        raise InputError(f"nat = {size}, but more atoms follow. Correct nat, or remove them.")
    return card.rows[:size]


def _unit(option: str, units: dict[str, float]) -> float | None:
    """pw.x looks for the name anywhere in the card's option, so "angstroms" will do."""
    return next((length for name, length in units.items() if name in option), None)


def _cell(system: Namelist, cards: Cards) -> tuple[Floats, float]:
    """The vectors and the lattice parameter, in angstrom."""
    ibrav, a = _real(system, "ibrav"), _real(system, "a")
    celldm = {index: _real(system, "celldm", index=index) for index in range(1, 7)}
    alat = a or celldm[1] * Bohr
    if (a and celldm[1]) or alat < 0 or (ibrav and not alat) or not ibrav.is_integer():
        raise InputError(f"ibrav = {ibrav:g} needs a positive celldm(1) or A. Give one, not both.")
    if a:
        cosines = [_real(system, name) for name in COSINES.get(int(ibrav), USUAL_COSINES)]
        celldm = dict(enumerate([_real(system, "b") / a, _real(system, "c") / a, *cosines], 2))
    given = cards.get("CELL_PARAMETERS", [])
    if ibrav and given:
        raise InputError(f"ibrav = {ibrav:g} and CELL_PARAMETERS both give the cell. Remove one.")
    if ibrav:
        return alat * espresso_lattices.vectors(int(ibrav), celldm), alat
    option, rows = given[-1] if given else ("", [])
    if len(rows) < 3 or any(len(row) < 3 for row in rows[:3]):
        raise InputError("ibrav = 0 needs CELL_PARAMETERS with three vectors. Add them.")
    cell = np.array([[expression(word, "CELL_PARAMETERS") for word in row[:3]] for row in rows[:3]])
    if option.startswith("alat=") and not alat:  # as pasted from the output of a relaxation
        alat = number(option[5:], "CELL_PARAMETERS") * Bohr
    if unit := _unit(option, UNITS):
        cell *= unit
    elif option in ("", "cubic", "hexagonal") or (option.startswith("alat") and alat):
        cell *= alat or Bohr
    else:
        raise InputError(
            f"CELL_PARAMETERS {option[:40]} has no unit. Write bohr or angstrom, or alat with "
            "celldm(1) or A."
        )
    return cell, alat or float(np.linalg.norm(cell[0]))


def _element(row: list[str]) -> int:
    """From a label such as Fe1 or C_h. The potential or the mass tells a carbon Ca from calcium."""
    label = row[0].capitalize()
    fitting = [x for x in (label[:2], label[:1].replace("D", "H")) if atomic_numbers.get(x)]
    file = row[-1].strip("'\"").rpartition("/")[2]  # C.pbe.UPF, c_pbe_v1.uspp or 06-C.GGA.fhi
    start = re.match(r"(?:\d+[-_]?)?([A-Za-z]{1,2})(?=[-._\d]|$)", file)
    named = start[1].capitalize() if start and len(row) > 2 else ""
    if atomic_numbers.get(named) and (named in fitting or not fitting):
        return int(atomic_numbers[named])
    if not fitting:
        raise InputError(
            f"the species {row[0][:40]!r} is not an element. Write a label such as C1."
        )
    mass = to_float(row[1]) if len(row) > 1 else None
    weighed = [x for x in fitting if _has_mass(x, mass)]
    if atomic_numbers.get(named) and not weighed:
        raise InputError(
            f"the species {row[0]} looks like {fitting[0]}, but its potential is {file}. Start "
            "the label and the file's name with the same element, or give that element's mass."
        )
    return int(atomic_numbers[(weighed or fitting)[0]])


def _has_mass(symbol: str, mass: float | None) -> bool:
    """Inputs often give 1 for any element, which tells nothing."""
    number = atomic_numbers.get(symbol)
    return bool(number and mass and mass != 1 and abs(mass / atomic_masses[number] - 1) < 0.02)


def _kinds(rows: list[list[str]], labels: list[str]) -> list[int]:
    """The species of each atom, from 0."""
    kinds = {label.lower(): kind for kind, label in enumerate(labels)}
    kinds |= {label: kind for kind, label in enumerate(labels)}
    found = [kinds.get(row[0], kinds.get(row[0].lower(), -1)) for row in rows]
    if -1 in found:
        label = rows[found.index(-1)][0][:40]
        raise InputError(f"{label!r} is not among the ntyp lines of ATOMIC_SPECIES. Add it.")
    return found


def _place(atoms: Atoms, option: str, rows: list[list[str]], alat: float) -> None:
    """Set the positions, and the constraints: if_pos holds Cartesian components."""
    unit = _unit(option, UNITS | {"alat": alat})
    if "crystal" not in option and unit is None:
        raise InputError(
            f"ATOMIC_POSITIONS has the unknown unit {option[:40]!r}. Write alat, bohr, angstrom "
            "or crystal."
        )
    fixed = np.zeros((len(rows), 3), dtype=bool)
    for index, row in enumerate(rows):
        place = f"atom {index + 1}"
        if len(row) not in (4, 7):
            raise InputError(f"{place} is not written as: label x y z, and three flags or none.")
        atoms.positions[index] = [expression(word, place) for word in row[1:4]]
        fixed[index] = [count(word, f"if_pos of {place}") == 0 for word in row[4:]] or False
    atoms.positions @= atoms.cell.array if unit is None else unit * np.eye(3)
    atoms.set_constraint(constraints.from_flags(fixed))


def _set_moments(atoms: Atoms, system: Namelist, kinds: list[int]) -> list[str]:
    """Shares of the valence, unless one reaches 1: then all are moments, as from pw.x 7.3 on."""

    def by_atom(name: str) -> Floats:
        return np.array([_real(system, name, index=kind + 1) for kind in kinds])

    moments = by_atom("starting_magnetization")
    turned = flag(system.get(("noncolin", 1), "f"), "noncolin")
    if not moments.any() or not (turned or _real(system, "nspin") > 1):
        return []
    meaning = "in Bohr magnetons"
    if abs(moments).max() < 1:
        moments *= [outer_electrons(element) for element in atoms.numbers]
        meaning = "as a share of the outer electrons"
    if turned:
        polar, azimuth = np.radians([by_atom("angle1"), by_atom("angle2")])
        axes = [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
        moments = collinear((moments * axes).T)
    atoms.set_initial_magnetic_moments(moments)
    if moments.ndim > 1:
        return []
    values = dict.fromkeys(f"{x} {m:.3g}" for x, m in zip(atoms.symbols, moments, strict=True))
    return [f"Initial moments, from starting_magnetization {meaning}: {', '.join(values)}."]


def _options(system: Namelist) -> dict[str, Any]:
    options: dict[str, Any] = {}
    if _real(system, "nspin") == 2:
        options["spin"] = True
    if (name := system.get(("input_dft", 1), "none")) not in ("none", "_"):
        options |= stated.functional(name)
    if damping := _d3(system):
        options["dispersion"] = damping
    return options


def _d3(system: Namelist) -> str | None:
    is_d3 = system.get(("vdw_corr", 1)) in ("grimme-d3", "dft-d3")
    return D3_VERSIONS.get(int(_real(system, "dftd3_version", 3))) if is_d3 else None


def _unsupported(settings: Namelist, cards: Cards) -> list[str]:
    asked = {name for (name, _), value in settings.items() if stated.is_on(value)} | set(cards)
    found = [
        f"{words} ({', '.join(names)})"
        for pattern, words in UNSUPPORTED.items()
        if (names := sorted(name for name in asked if re.fullmatch(pattern, name)))
    ]
    if "vdw_corr" in asked and not _d3(settings):
        found.append(f"a dispersion correction other than D3 ({settings['vdw_corr', 1]})")
    if _d3(settings) and flag(settings.get(("dftd3_threebody", 1), "t"), "dftd3_threebody"):
        found.append("the three-body term of D3 (on unless dftd3_threebody = .false.)")
    return found


def _set_boundary(atoms: Atoms, system: Namelist) -> list[str]:
    """`assume_isolated` says which axes are periodic. Returns what is unsupported."""
    method = system.get(("assume_isolated", 1), "none")
    sides = system.get(("esm_bc", 1), "pbc")
    if method in ISOLATED:
        atoms.pbc = False
    elif method == "2d" or (method, sides) == ("esm", "bc1"):
        atoms.pbc[2] = False
    elif method != "none" and (method, sides) != ("esm", "pbc"):
        return [f"the boundary conditions of assume_isolated = {method}"]
    return []


def _k_points(cards: Cards) -> str:
    unused = "The file's K_POINTS, smearing and potentials are not used."
    option, rows = cards.get("K_POINTS", [Card("gamma", [])])[-1]
    words = [word for row in rows for word in row]
    if option != "automatic":
        origin = words[:1] == ["1"] and all(re.fullmatch(r"[-+0.]+", word) for word in words[1:4])
        if option == "gamma" or origin:
            return f"{unused} --kpts 1 1 1 matches its k-point."
        return f"{unused} It lists its k-points, so choose a grid with --kpts."
    if len(words) < 3:
        raise InputError("K_POINTS automatic needs three counts and three offsets. Add them.")
    grid = " ".join(str(count(word, "K_POINTS")) for word in words[:3])
    if any(number(word, "K_POINTS") for word in words[3:6]):
        return f"{unused} --kpts {grid} is as fine as its grid, but is not shifted off Gamma."
    return f"{unused} --kpts {grid} matches its grid."
