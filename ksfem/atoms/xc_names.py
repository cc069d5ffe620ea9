"""What Quantum ESPRESSO, ABINIT, CP2K and ASE's calculators call each functional.

Every function returns libxc's names or numbers joined by +, or None for a name that it lacks.
"""

import re

# Results and checksums hold these names, so a functional never gains or changes one.
SHORT_NAMES = {
    "lda": "lda_x+lda_c_pz",
    "pw92": "lda_x+lda_c_pw",
    "vwn": "lda_x+lda_c_vwn",
    "pbe": "gga_x_pbe+gga_c_pbe",
    "pbesol": "gga_x_pbe_sol+gga_c_pbe_sol",
    "revpbe": "gga_x_pbe_r+gga_c_pbe",
    "blyp": "gga_x_b88+gga_c_lyp",
    "r2scan": "mgga_x_r2scan+mgga_c_r2scan",
    "scan": "mgga_x_scan+mgga_c_scan",
    "tpss": "mgga_x_tpss+mgga_c_tpss",
    "pbe0": "hyb_gga_xc_pbeh",
    "b3lyp": "hyb_gga_xc_b3lyp",
    "hse06": "hyb_gga_xc_hse06",
}
ALIASES = {
    "hse": SHORT_NAMES["hse06"],
    **dict.fromkeys(("pz", "pz81", "ca"), SHORT_NAMES["lda"]),
    "pw": SHORT_NAMES["pw92"],
    **dict.fromkeys(("vwn5", "svwn5"), SHORT_NAMES["vwn"]),
    "vwnrpa": "lda_x+lda_c_vwn_rpa",
    **dict.fromkeys(("pade", "teter93"), "lda_xc_teter93"),
    "am05": "gga_x_am05+gga_c_am05",
    "b86bpbe": "gga_x_b86_mgc+gga_c_pbe",
    "b88": "gga_x_b88+lda_c_pz",
    **dict.fromkeys(("bp", "bp86"), "gga_x_b88+gga_c_p86"),
    "ev93": "gga_x_ev93+lda_c_pw",
    "hcth93": "gga_xc_hcth_93",
    **dict.fromkeys(("hcth", "hcth120"), "gga_xc_hcth_120"),
    "hcth147": "gga_xc_hcth_147",
    "hcth407": "gga_xc_hcth_407",
    "olyp": "gga_x_optx+gga_c_lyp",
    "pbc": "lda_x+gga_c_pbe",
    "pbejsjrlo": "gga_x_pbe_jsjr+gga_c_pbe",
    "pw86pbe": "gga_x_pw86+gga_c_pbe",
    "pw91": "gga_x_pw91+gga_c_pw91",
    **dict.fromkeys(("q2d", "pbeq2d"), "gga_x_q2d+gga_c_q2d"),
    "rpbe": "gga_x_rpbe+gga_c_pbe",
    "sogga": "gga_x_sogga+gga_c_pbe",
    "wc": "gga_x_wc+gga_c_pbe",
}
_ABINIT_CODES = {
    1: "pade",
    2: "pz",
    4: "lda_x+lda_c_wigner",
    5: "lda_x+lda_c_hl",
    6: "lda_x+lda_c_xalpha",
    7: "pw92",
    8: "lda_x",
    9: "lda_x+lda_c_pw_rpa",
    11: "pbe",
    12: "gga_x_pbe",
    14: "revpbe",
    15: "rpbe",
    16: "hcth93",
    17: "hcth120",
    18: "blyp",
    19: "bp86",
    23: "wc",
    26: "hcth147",
    27: "hcth407",
    28: "olyp",
}
# Quantum ESPRESSO names a local term and a gradient correction to it. A GGA of libxc holds both,
# so only these pairs have a twin there.
_EXCHANGE = {
    "": "",
    "SLA": "lda_x",
    "SL1": "lda_x+lda_c_xalpha",
    "RXC": "lda_x_rel",
    "OPTX": "gga_x_optx",
    "SLA B86B": "gga_x_b86_mgc",
    "SLA B86R": "gga_x_b86_r",
    "SLA B88": "gga_x_b88",
    "SLA C09X": "gga_x_c09x",
    "SLA CX13": "gga_x_lv_rpw86",
    "SLA EVX": "gga_x_ev93",
    "SLA GGX": "gga_x_pw91",
    "SLA HHNX": "gga_x_rpbe",
    "SLA PBX": "gga_x_pbe",
    "SLA PSX": "gga_x_pbe_sol",
    "SLA PW86": "gga_x_pw86",
    "SLA Q2DX": "gga_x_q2d",
    "SLA REVX": "gga_x_pbe_r",
    "SLA RPB": "gga_x_pbe_r",
    "SLA RW86": "gga_x_rpw86",
    "SLA SOX": "gga_x_sogga",
    "SLA WCX": "gga_x_wc",
}
_CORRELATION = {
    "": "",
    "GL": "lda_c_gl",
    "HL": "lda_c_hl",
    "OBW": "lda_c_ob_pw",
    "OBZ": "lda_c_ob_pz",
    "PW": "lda_c_pw",
    "PZ": "lda_c_pz",
    "VWN": "lda_c_vwn",
    "WIG": "lda_c_wigner",
    "LYP BLYP": "gga_c_lyp",
    "PW GGC": "gga_c_pw91",
    "PW PBC": "gga_c_pbe",
    "PW PSC": "gga_c_pbe_sol",
    "PW Q2DC": "gga_c_q2d",
    "PZ P86": "gga_c_p86",
}
_ESPRESSO_TERMS = {
    frozenset(f"{x_terms} {c_terms}".split()): f"{exchange}+{correlation}"
    for x_terms, exchange in _EXCHANGE.items()
    for c_terms, correlation in _CORRELATION.items()
    if x_terms or c_terms
} | {frozenset(["HCTH"]): ALIASES["hcth"]}
_ABSENT_TERMS = {"NOX", "NOC", "NOGX", "NOGC", "NONE", "NONLC"}


def in_libxc(name: str) -> str | None:
    """A short name, Quantum ESPRESSO's terms or numbers, or ABINIT's code as in ixc=11."""
    if found := re.fullmatch(r"ixc *=? *(-?\d{1,9})", name.strip(), re.I):
        return of_abinit(int(found[1]))
    return of_short_name(name) or _of_espresso_numbers(name) or _of_espresso_terms(name)


def of_short_name(name: str) -> str | None:
    """Case and punctuation carry no meaning, as in HCTH/120 and VWN-RPA."""
    return (SHORT_NAMES | ALIASES).get(re.sub(r"[-_/]", "", name.strip().lower()))


def of_abinit(code: int) -> str | None:
    """A negative code is two libxc numbers, -XXXCCC."""
    if code < 0:
        return "+".join(str(part) for part in divmod(-code, 1000) if part)
    name = _ABINIT_CODES.get(code)
    return name and (of_short_name(name) or name)


def _of_espresso_numbers(name: str) -> str | None:
    """XC-000I-000I-101L-130L-000I-000I, where L marks a number of libxc."""
    if not re.fullmatch(r"XC(-(000I|\d{3}L)){6}", name.strip(), re.I):
        return None
    return "+".join(re.findall(r"(\d{3})L", name, re.I))


def _of_espresso_terms(name: str) -> str | None:
    """The terms may stand in any order, and PBE stands for both of its gradient corrections."""
    terms = set(re.findall(r"\w+", name.upper())) - _ABSENT_TERMS
    if "PBE" in terms:
        terms = terms - {"PBE"} | {"PBX", "PBC"}
    return _ESPRESSO_TERMS.get(frozenset(terms))
