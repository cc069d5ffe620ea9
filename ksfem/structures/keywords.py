"""What ASE's readers pass over in the inputs and outputs of other programs."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

from ase import Atoms

from ksfem.errors import InputError
from ksfem.structures import route, stated
from ksfem.structures.snapshot import Snapshot
from ksfem.util.text import to_float


class Patterns(NamedTuple):
    """Regular expressions. The first four are the words before a value."""

    charge: str = ""
    multiplicity: str = ""
    moment: str = ""
    xc: str = ""
    spin: str = ""  # matches if the run is spin-polarised
    unsupported: str = ""  # matches a setting that ksfem cannot apply
    misread: str = ""  # matches a setting for which ASE would give the wrong atoms


# By the start of ASE's name for the format, unless the whole name is listed.
PROGRAMS = {
    "abinit-in": Patterns(
        r"\b(?:cell)?charge",
        moment=r"\bspinmagntarget",
        xc=r"\bixc",
        spin=r"\bnsppol +2",
        unsupported=r"\b(usepawu|vdw_xc|berryopt) +[1-9]|\bnspinor +2",
        misread=r"\b(scalecart|natrd|nobj|spgroup)\b|\bxcart[-+.\deEdD\s]++(ang|nm)",
    ),
    "abinit": Patterns(
        r"^ *+(?:cell)?charge",
        moment=r"^ *+spinmagntarget",
        xc=r"^ *+ixc",
        spin=r"^ *+nsppol +2",
        unsupported=r"^ *+((usepawu|vdw_xc) +[1-9]|nspinor +2)",
    ),
    "aims": Patterns(
        r"Charged system requested: Charge", unsupported=r"^ *+(homogeneous_field|multipole)\b"
    ),
    "castep": Patterns(
        r"net charge of system", unsupported=r"^ *+%block +(hubbard_u|external_efield)"
    ),
    "cjson": Patterns(r'"totalCharge"', r'"totalSpinMultiplicity"'),
    "cp2k": Patterns(
        r"^ *+CHARGE",
        r"^ *+MULTIPLICITY",
        spin=r"^ *+(UKS|LSD) *+(T|\.TRUE\.)?$",
        unsupported=r"^ *+&(DFT_PLUS_U|(PERIODIC_)?EFIELD|VDW_POTENTIAL)\b",
    ),
    # In these two, ASE takes the element from an atom's name: OS for osmium, and CL for carbon.
    "dlp4": Patterns(misread=r"^ *+(?-i:C[ADE]|H[EGO]|N[DE]|OS)(?=\d* +\d+( +\d+)? *$)"),
    "gromos": Patterns(misread=r"(?<=^.{12})(?-i:AL|BR|CL|CU|FE|LI|MG|NA|SI|ZN|[A-Z][a-z]\w)\w* "),
    "espresso": Patterns(
        xc=r"Exchange-correlation *+(?==)",
        spin=r"^ *+Starting magnetic structure",
        unsupported=r"Hubbard energy|Noncollinear calculation|Adding external electric field"
        r"|(DFT-D3 Dispersion|Dispersion( \S+)? Correction)(?= *=)",
    ),
    "gamess": Patterns(r"CHARGE OF MOLECULE|ICHARG", r"SPIN MULTIPLICITY|\bMULT"),
    "gaussian": Patterns(r"^ Charge(?= =.*Multiplicity)", r"Multiplicity"),
    "gpaw": Patterns(r"^ *+charge"),
    "nwchem": Patterns(
        r"^ *+charge",
        r"^ *+(?:spin )?mult(?:iplicity)?",
        r"^ *+nopen",
        r"^ *+xc(?= [a-z]\w*(?: \w+)? *$)",
        r"^ *+odft\b",
        misread=r"^ *+geometry\b.*\bunits? +(nm|nano|pm|pico)"
        r"|^ *+symmetry +(group +)?(?!c1\b)[cdsto]",
    ),
    "octopus": Patterns(r"^ *+ExcessCharge"),
    "onetep": Patterns(r"^ *+charge", moment=r"^ *+spin", xc=r"^ *+xc_functional"),
    "orca": Patterns(r"Total Charge ++Charge ++\.++", r"Multiplicity ++Mult ++\.++"),
    "res": Patterns(misread=r"^(SYMM|LATT +(?!-1\b)-?\d)"),
    "vasp": Patterns(spin=r"^ *+ISPIN *= *2", unsupported=r"^ *+(LDAUTYPE|LSORBIT *= *T)"),
}
FREE_MOMENT = -99.99  # ABINIT's default
NWCHEM_FUNCTIONALS = {"xpbe96 cpbe96": "pbe", "becke88 lyp": "blyp", "slater vwn_5": "vwn"}
NWCHEM_BOHR = re.compile(r"^ *+geometry\b.*\bunits? +(au|a\.u|atomic|bohr)", re.M | re.I)
GAUSSIAN_ROUTE = re.compile(r"^ -{3,}\n (#(?:.+\n)+?) -{3,}$", re.M)


def with_keywords(found: Snapshot, kind: str, text: str) -> Snapshot:
    """With what the text of another program's input or output states."""
    patterns = PROGRAMS.get(kind) or PROGRAMS.get(kind.partition("-")[0], Patterns())
    options, unsupported = dict(found.options), list(found.unsupported)
    if kind == "gaussian-out" and (echo := GAUSSIAN_ROUTE.search(text)):
        keywords = route.parse(echo[1].replace("\n ", ""))
        options |= route.options(keywords)
        unsupported += route.unsupported(keywords)
    text = re.sub(r"[#!].*", "", text).replace("\t", " ")
    if setting := _search(patterns.misread, text):
        raise InputError(f"ASE would misread this file, for its {setting!r}. Convert it to XYZ.")
    if setting := _search(patterns.unsupported, text):
        unsupported.append(f"the setting {setting!r}")
    if _search(patterns.spin, text):
        options["spin"] = True
    charge, multiplicity, moment = (to_float(_value(words, text)) for words in patterns[:3])
    if multiplicity is None and moment not in (None, FREE_MOMENT):
        multiplicity = abs(moment or 0) + 1
    if kind == "espresso-out":
        charge = _espresso_charge(found.atoms, text)
        if fixed := re.search(r"\(up: *(\d+\.\d+), down: *(\d+\.\d+)\)", text):
            multiplicity = round(abs(float(fixed[1]) - float(fixed[2])), 2) + 1
    return replace(
        found,
        charge=found.charge if charge is None else charge,
        multiplicity=abs(multiplicity) if multiplicity else found.multiplicity,
        options=options | _functional(kind, _value(patterns.xc, text, r"\w[^(\n]*+|-\d++")),
        unsupported=tuple(unsupported),
        unit="bohr" if kind == "nwchem-in" and NWCHEM_BOHR.search(text) else found.unit,
    )


def _search(pattern: str, text: str) -> str:
    found = re.search(pattern, text, re.M | re.I) if pattern else None
    return " ".join(found[0].split())[:40] if found else ""


def _value(words: str, text: str, form: str = r"[-+]?[\d.]++(?:[de][-+]?\d+)?") -> str:
    """The last one."""
    values = re.findall(rf"(?:{words})[ =:]++({form})", text, re.M | re.I) if words else []
    return " ".join(values[-1].lower().split()) if values else ""


def _functional(kind: str, name: str) -> dict[str, Any]:
    if name and kind.startswith("abinit"):
        return {"xc": f"ixc={name.split()[0]}"}
    return stated.functional(NWCHEM_FUNCTIONALS.get(name, name)) if name else {}


def _espresso_charge(atoms: Atoms, text: str) -> float | None:
    """pw.x prints the number of electrons and each species' valence, but not the charge."""
    rows = re.findall(r"^ +\S+ +(\d+\.\d\d) +[\d.]+ +([A-Z][a-z]?) ?\( ?1\.00\)", text, re.M)
    valences = {symbol: float(valence) for valence, symbol in rows}
    electrons = to_float(_value(r"number of electrons", text))
    if electrons is None or len(set(rows)) > len(valences) or set(atoms.symbols) - set(valences):
        return None
    return round(sum(valences[symbol] for symbol in atoms.symbols) - electrons, 2)
