"""How other codes name functionals, translated by way of libxc's numbers.

A functional that ksfem cannot evaluate keeps the file's own name, so that messages can quote it.
"""

import re

from ksfem.atoms.xc import from_libxc_ids
from ksfem.errors import InputError

SHORT_NAMES = {
    "LDA": (1, 9),
    "PZ": (1, 9),
    "PW": (1, 12),
    "VWN": (1, 7),
    "PADE": (20,),
    "PBE": (101, 130),
    "PBESOL": (116, 133),
    "REVPBE": (102, 130),
    "RPBE": (117, 130),
    "PW91": (109, 134),
    "BLYP": (106, 131),
    "BP": (106, 132),
    "OLYP": (110, 131),
    "WC": (118, 130),
}
# Quantum ESPRESSO's long form: exchange, correlation, and the gradient correction to each.
ESPRESSO_TERMS = {
    "SLA PZ": "PZ",
    "SLA PW": "PW",
    "SLA VWN": "VWN",
    "SLA PW PBX PBC": "PBE",
    "SLA PW PBE PBE": "PBE",
    "SLA PW PSX PSC": "PBESOL",
    "SLA PW REVX PBC": "REVPBE",
    "SLA PW RPB PBC": "REVPBE",
    "SLA PW HHNX PBC": "RPBE",
    "SLA PW GGX GGC": "PW91",
    "SLA LYP B88 BLYP": "BLYP",
    "SLA PZ B88 P86": "BP",
    "SLA PW WCX PBC": "WC",
}
ABINIT_CODES = {1: "PADE", 2: "PZ", 7: "PW", 11: "PBE", 14: "REVPBE", 15: "RPBE", 23: "WC"}


def from_short_name(name: str) -> str:
    """The functional that Quantum ESPRESSO or CP2K calls `name`."""
    return _named(SHORT_NAMES[name], name) if name in SHORT_NAMES else name


def from_espresso(text: str) -> str | None:
    """The functional of a UPF header. Version 1 may add a short name after the four terms."""
    words = re.findall(r"[A-Z0-9]+", text.upper())
    if len(words) > 4 and words[4] in (*SHORT_NAMES, "NONE", "NONLC"):
        del words[4:]
    terms = " ".join(word for word in words if word not in ("NOGX", "NOGC"))
    return from_short_name(ESPRESSO_TERMS.get(terms, terms)) if terms else None


def from_abinit(code: int) -> str | None:
    """The functional of `pspxc`. A negative code is two libxc numbers, -XXXCCC."""
    label = f"ABINIT's ixc {code}"
    if code < 0:
        return _named(tuple(sorted(part for part in divmod(-code, 1000) if part)), label)
    if code in ABINIT_CODES:
        return from_short_name(ABINIT_CODES[code])
    return label if code else None


def _named(ids: tuple[int, ...], otherwise: str) -> str:
    try:
        return from_libxc_ids(ids).name
    except InputError:
        return otherwise
