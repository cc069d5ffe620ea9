"""Pseudopotential files, recognised by content: UPF 1 and 2, psp8, fhi, GTH and PAW-XML.

Each format's module turns text into tables in hartree and bohr; `tables` finishes them alike.
"""

import hashlib
import os
from dataclasses import replace
from pathlib import Path

from ksfem.atoms.paw.atom import solved
from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.atoms.readers import abinit, fhi, gth, paw_xml, psp8, tables, upf
from ksfem.atoms.readers.functionals import can_evaluate
from ksfem.atoms.xc import functional
from ksfem.errors import InputError
from ksfem.util.text import MEGABYTE, decode, naming, read_bytes, read_start

SIZE_LIMIT = 32 * MEGABYTE  # norm-conserving files are under 1 MB, and PAW files under 10
HEADER_BYTES = 32 * 1024  # holds the header of a UPF file after the longest notes
ABINIT_FORMATS = {6: "fhi", 8: "psp8"}
ABINIT_PAW_CODES = (7, 17)
OPTIONS = {"local": "fhi", "lmax": "fhi", "valence": "gth"}  # and the format that takes each


def read_pseudopotential(
    path: str | os.PathLike[str],
    symbol: str | None = None,
    *,
    local: int | None = None,
    lmax: int | None = None,
    valence: int | None = None,
    xc: str | None = None,
) -> Pseudopotential:
    """Read a file, which must be for `symbol` if that is given. Only PAW fills in `orbitals`.

    `local` and `lmax` choose the channels of an fhi file. `valence`, and the canonical name `xc`,
    choose among the entries of a GTH table.
    """
    path = Path(path)
    with naming(path):
        content = read_bytes(path, SIZE_LIMIT)
        text = decode(content)
        kind = _format(text)
        options = {"local": local, "lmax": lmax, "valence": valence}
        chosen = {name: value for name, value in options.items() if value is not None}
        for name in chosen:
            if OPTIONS[name] != kind:
                raise InputError(f"{name}= is for {OPTIONS[name]} files, not {kind}. Leave it out.")
        if kind == "gth":
            pseudo = gth.parse(text, symbol, valence, xc)
        elif kind == "fhi":
            pseudo = fhi.parse(text, local, lmax)
        elif kind == "paw":
            pseudo = paw_xml.parse(text)
            if can_evaluate(pseudo.functional):
                pseudo = solved(pseudo, functional(str(pseudo.functional)), check=True)
        else:
            pseudo = upf.parse(text) if kind == "upf" else psp8.parse(text)
        if symbol not in (None, pseudo.symbol):
            raise InputError(
                f"the file is for {pseudo.symbol}, not for {symbol}. Give a file for {symbol}."
            )
    source = path.name + "".join(f":{name}={value}" for name, value in chosen.items())
    return replace(pseudo, source=source, checksum=hashlib.sha256(content).hexdigest())


def identify(path: Path) -> tuple[str, list[str]]:
    """A file's format and elements, read from its start where that is enough."""
    with naming(path):
        text = decode(read_start(path, HEADER_BYTES))
        if upf.recognises(text):
            if "<PP_MESH" not in text:
                text = decode(read_bytes(path, SIZE_LIMIT))
            return "upf", upf.elements(text)
        kind = _format(text)
        if kind == "gth":
            return kind, gth.elements(decode(read_bytes(path, SIZE_LIMIT)))
        return kind, (paw_xml if kind == "paw" else abinit).elements(text)


def _format(text: str) -> str:
    # ABINIT's header is tried first, because ONCVPSP can append a UPF file to a psp8 one.
    code = abinit.format_code(text)
    if code in ABINIT_FORMATS:
        return ABINIT_FORMATS[code]
    if upf.recognises(text):
        return "upf"
    if paw_xml.recognises(text[:HEADER_BYTES]):
        return "paw"
    if code in ABINIT_PAW_CODES:
        raise tables.unsupported("a PAW dataset in ABINIT's old format")
    if gth.elements(text):
        return "gth"
    found = "not a pseudopotential in a known format" if code is None else f"ABINIT's format {code}"
    raise InputError(
        f"this is {found}. Give a UPF, psp8, fhi (with ABINIT's header), GTH or PAW-XML file."
    )
