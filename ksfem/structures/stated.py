"""The physics that a structure states in its keys or its title: charge, spin and functional."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms

from ksfem.errors import InputError
from ksfem.structures.snapshot import Snapshot, partly_occupied
from ksfem.util.text import to_float

CHARGE_TOLERANCE = 0.05  # partial charges are rounded, so their sum is not quite whole
CHARGE = r"(?:(?:total|tot|net|molecular)[_ ]?)?charge|chrg"
MULTIPLICITY = r"(?:(?:spin|molecular)[_ ]?)?mult(?:iplicity)?"
SPIN_STATES = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet")
LONGEST_NAME = 4  # words; a longer title may speak of another state than the structure's
OTHER_STATE = re.compile(r"\b(not?|non|from|to|vs|gap|excit\w*|fission|base)\b", re.I)
OTHER_CHARGES = "partial|atomic|nuclear|core|point|formal|effective|mulliken|bader|hirshfeld"
# Many benchmark sets give just the two numbers, as Gaussian's input does.
BARE_STATE = re.compile(r"([-+]?\d)[\s,;]+([1-9]\d?)(\s+[A-Za-z#!;].*)?")
OFF = ("f", "false", "no", "none", "off", "_")
DISPERSIONS = {"d3bj": "d3bj", "d3zero": "d3zero", "d30": "d3zero", "d3": "d3zero"}
WITH_DISPERSION = re.compile(r"(.+?)[-+ ](d3(?:\W?(?:bj|zero|0)\)?)?)")
UNSUPPORTED_KEYS = {
    r"hubbard(_u)?|ldau|lda_plus_u": "a Hubbard term",
    r"e_?field|(electric|external|magnetic)_field": "an external field",
    r"soc|spin_?orbit|lsorbit|lspinorb": "spin-orbit coupling",
}


def of_atoms(atoms: Atoms, index: int = 0, frames: int = 1, title: str = "") -> Snapshot:
    """With what `atoms.info` states, and else the `title` of an XYZ file."""
    info = {str(key).lower(): value for key, value in atoms.info.items()}
    charge = _number(CHARGE, info, title)
    electrons = int(atoms.numbers.sum()) - round(charge or _initial_charge(atoms) or 0)
    multiplicity = _multiplicity(info, title, electrons)
    options, unsupported = _options(info), _unsupported(info)
    if charge is None and multiplicity is None and (bare := BARE_STATE.fullmatch(title)):
        first, second, name = int(bare[1]), int(bare[2]), bare[3]
        fits = (int(atoms.numbers.sum()) - first + second) % 2 == 1
        locants = name and bare[1].isdigit() and 0 < first < second  # as in 1,2 dichloroethane
        if not name or (fits and not locants):
            charge, multiplicity = first, second
        elif fits and "," not in title[:2]:
            unsupported.append(
                f"a title whose {first} {second} may be a charge and a multiplicity (if so, write "
                f"charge={first} mult={second})"
            )
    return Snapshot(
        atoms,
        index,
        frames,
        charge=charge,
        multiplicity=multiplicity,
        options=options,
        unsupported=tuple(unsupported),
        partial=partial_site(atoms),
    )


def options_of(found: Snapshot, implied_charge: int | None) -> dict[str, Any]:
    """All that is stated, as keywords of a run."""
    charges = (found.charge, _initial_charge(found.atoms), implied_charge)
    options: dict[str, Any] = {}
    if (charge := next((each for each in charges if each is not None), None)) is not None:
        options["charge"] = float(charge) + 0.0
    if (multiplicity := found.multiplicity) is not None:
        options["multiplicity"] = int(multiplicity) if multiplicity % 1 == 0 else multiplicity
    return options | dict(found.options)


def stated_by(atoms: Atoms) -> dict[str, Any]:
    """The same of atoms from Python, without the checks of their geometry."""
    return options_of(of_atoms(atoms), None)


def functional(name: str) -> dict[str, str]:
    """The options that a name such as PBE or BLYP-D3(BJ) stands for."""
    name = name.strip().lower()
    if re.fullmatch(r"xc(-\d{3}[il])+", name):  # pw.x has six numbers, and may leave out the last
        name += "-000i" * (6 - name.count("-"))
    if found := WITH_DISPERSION.fullmatch(name):
        return {"xc": found[1], "dispersion": DISPERSIONS[re.sub(r"\W", "", found[2])]}
    return {"xc": name}


def partial_site(atoms: Atoms) -> str | None:
    """From where ASE keeps the occupancies of a CIF, and those of a PDB file."""
    kinds = atoms.info.get("occupancy")
    sites = [x for x in kinds.values() if isinstance(x, dict)] if isinstance(kinds, dict) else []
    shares = [(f"a site of {symbol}", x) for site in sites for symbol, x in site.items()]
    column = enumerate(atoms.arrays.get("occupancy", np.zeros(0)).tolist(), start=1)
    # Programs that have no occupancies write zeros.
    return partly_occupied(shares + [(f"atom {index}", x) for index, x in column if x])


def _initial_charge(atoms: Atoms) -> float | None:
    if not atoms.get_initial_charges().any():
        return None
    total = float(atoms.get_initial_charges().sum())
    if not math.isfinite(total):
        raise InputError("an initial charge is not finite. Correct or remove it.")
    return round(total, 0 if abs(total - round(total)) < CHARGE_TOLERANCE else 2)


def _number(name: str, info: Mapping[str, Any], title: str) -> float | None:
    """The value of a key, or a whole number after its name in the title. 2- is -2."""
    words = [str(value) for key, value in info.items() if re.fullmatch(name, key)]
    pattern = rf"(?:({OTHER_CHARGES}) )?(?<![\w-])(?:{name})[ :]+([-+]?\d\d?[-+]?)(?:\.0*)?"
    typed = re.findall(rf"{pattern}(?![^\s,;)])", title, re.I)
    words = words or [word for other, word in typed if not other]
    signed = (re.sub(r"^([\d.]+)([-+])$", r"\2\1", word.strip("()")) for word in words)
    values = {value for value in map(to_float, signed) if value is not None}
    if len(values) > 1 or not all(map(math.isfinite, values)):
        raise InputError(
            f"the charge or the spin is stated as {' and as '.join(words)}. Give one finite number."
        )
    return values.pop() if values else None


def _multiplicity(info: Mapping[str, Any], title: str, electrons: int) -> float | None:
    if (multiplicity := _number(MULTIPLICITY, info, title)) is not None:
        return multiplicity
    if (unpaired := _number("uhf|unpaired|tot_magnetization", info, title)) is not None:
        return abs(unpaired) + 1
    if (spin := _number("spin", info, title)) is not None:
        # Programs mean 2S or 2S + 1 by a whole number; the parity of the electrons tells which.
        spin = abs(spin)
        return 2 * spin + 1 if spin % 1 else spin + (spin + electrons + 1) % 2
    keys = ("state", "spin", "spin_state", "mult", "multiplicity")
    words = re.findall(r"[\w-]+", title.lower())
    if len(words) > LONGEST_NAME or OTHER_STATE.search(title):
        words = []
    words += [str(info.get(key)).lower() for key in keys]
    named = [m for m, name in enumerate(SPIN_STATES, start=1) if name in words]
    return named[0] if len(named) == 1 and (named[0] + electrons) % 2 else None


def is_on(value: Any) -> bool:
    """Whether it is neither empty, false nor all zeros."""
    words = re.findall(r"[\w.+-]+", str(value).lower())
    return any(word.strip(".") not in OFF and to_float(word) != 0 for word in words)


def _options(info: Mapping[str, Any]) -> dict[str, Any]:
    options: dict[str, Any] = {}
    if any(str(info.get(key)).lower() in ("t", "true") for key in ("spin", "spinpol", "uhf")):
        options["spin"] = True
    for key in ("xc_functional", "functional", "xc"):
        if isinstance(info.get(key), str) and info[key].strip():
            options |= functional(info[key])
    if known := _dispersion(info):
        options["dispersion"] = known
    solvent = str(info.get("solvent")).lower()
    if is_on(solvent) and solvent not in ("gas", "vacuum", "true"):
        options["solvent"] = solvent
    own = info.get("ksfem", {})
    if not isinstance(own, Mapping):
        raise InputError("the key ksfem must hold a dict of options. Correct or remove it.")
    return options | dict(own)


def _dispersion(info: Mapping[str, Any]) -> str | None:
    return DISPERSIONS.get(re.sub(r"\W", "", str(info.get("dispersion")).lower()))


def _unsupported(info: Mapping[str, Any]) -> list[str]:
    found = [
        f"{words} ({key})"
        for pattern, words in UNSUPPORTED_KEYS.items()
        for key, value in info.items()
        if re.fullmatch(pattern, key) and is_on(value)
    ]
    name = info.get("dispersion")  # a number is the energy of one
    if isinstance(name, str) and to_float(name) is None and is_on(name) and not _dispersion(info):
        found.append(f"the dispersion correction {name[:40]}")
    return found
