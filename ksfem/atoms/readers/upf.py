"""Quantum ESPRESSO's UPF, versions 1 and 2. Energies are in rydberg, and projectors are r β(r).

Real files are seldom well-formed XML: their headers quote Fortran namelists, with a bare `&`.
So tags are found by scanning, and no entity is ever expanded.
"""

import re
from dataclasses import dataclass

import numpy as np

from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.atoms.readers import tables
from ksfem.atoms.readers.functionals import from_espresso
from ksfem.atoms.readers.tables import CUT_OFF, unsupported
from ksfem.errors import InputError
from ksfem.util.arrays import Floats
from ksfem.util.text import count, number, numbers

RYDBERG = 0.5  # hartree
MOST_PROJECTORS = 64  # real files have at most 8 or so

# The quantifiers are possessive and bounded, so that no input makes the scan quadratic.
TAG = re.compile(
    r"""<(/?)(PP_\w++)(?:\.[\d.]++)?((?:[^<>"']++|"[^"]{0,999}+"|'[^']{0,999}+')*+)>""", re.I
)
ATTRIBUTE = re.compile(r"""\b(\w++)\s*+=\s*+(?:"([^"]*+)"|'([^']*+)')""")


@dataclass(frozen=True)
class UpfSection:
    """A tag, and the text from there to the next tag."""

    attributes: dict[str, str]
    body: str

    def get(self, name: str) -> str:
        return self.attributes.get(name, "")

    def flag(self, name: str) -> bool:
        return self.get(name).strip(".").lower() in ("t", "true")


Sections = dict[str, list[UpfSection]]


def recognises(text: str) -> bool:
    return re.search(r"<(UPF\s|PP_INFO|PP_HEADER)", text, re.I) is not None


def elements(text: str) -> list[str]:
    """The element, from the header alone."""
    return [tables.element(_header(_scan(text)[0]).get("element"))]


def parse(text: str) -> Pseudopotential:
    sections, unclosed = _scan(text)
    header = _header(sections)
    _refuse_unsupported(header, sections)
    if unclosed:
        raise InputError(f"<{unclosed[-1]}> is never closed. {CUT_OFF}")
    if re.search(r"<UPF\s", text, re.I) and not re.search(r"</UPF\s*>", text, re.I):
        raise InputError(f"<UPF> is never closed. {CUT_OFF}")
    r = numbers(_only(sections, "PP_R").body, "<PP_R>")

    def table(name: str) -> Floats:
        return _sized(numbers(_only(sections, name).body, f"<{name}>"), len(r), name)

    for name in ("PP_RAB", "PP_CHI", "PP_RHOATOM"):  # unused, but nan there shows a failed run
        for section in sections.get(name, []):
            numbers(section.body, f"<{name}>")
    angulars, betas, coupling = _nonlocal(header, sections, len(r))
    return tables.assemble(
        tables.element(header.get("element")),
        number(header.get("z_valence"), "z_valence in <PP_HEADER>"),
        from_espresso(header.get("functional")),
        r,
        RYDBERG * table("PP_LOCAL"),
        tables.diagonalised(angulars, tables.over_r(r, betas), RYDBERG * coupling),
        table("PP_NLCC") if header.flag("core_correction") or header.flag("nlcc") else None,
    )


def _scan(text: str) -> tuple[Sections, list[str]]:
    """Every section by its name without the index, and the names of the tags left open."""
    text = _without(_without(text, "<PP_INFO>", "</PP_INFO>"), "<!--", "-->")
    tags = list(TAG.finditer(text))
    ends = [tag.start() for tag in tags[1:]] + [len(text)]
    sections: Sections = {}
    depth: dict[str, int] = {}
    for tag, end in zip(tags, ends, strict=False):
        closing, name, rest = tag[1], tag[2].upper(), tag[3]
        depth[name] = depth.get(name, 0) + (-1 if closing else 0 if rest.endswith("/") else 1)
        if not closing:
            attributes = {key.lower(): (a or b).strip() for key, a, b in ATTRIBUTE.findall(rest)}
            sections.setdefault(name, []).append(UpfSection(attributes, text[tag.end() : end]))
    return sections, [name for name, level in depth.items() if level > 0]


def _without(text: str, opening: str, closing: str) -> str:
    first, *rest = text.split(opening)
    return first + "".join(part.partition(closing)[2] for part in rest)


def _only(sections: Sections, name: str) -> UpfSection:
    found = sections.get(name, [])
    if len(found) != 1:
        raise InputError(f"<{name}> is {'repeated' if found else 'missing'}. {CUT_OFF}")
    return found[0]


def _sized(values: Floats, size: int, name: str) -> Floats:
    if len(values) != size:
        raise InputError(f"<{name}> holds {len(values)} numbers, not {size}. {CUT_OFF}")
    return values


def _header(sections: Sections) -> UpfSection:
    """The header, with the lines of version 1 under the attribute names of version 2."""
    header = _only(sections, "PP_HEADER")
    if header.attributes:
        return header
    rows = _rows(header.body)
    if len(rows) < 11 or len(rows[10]) < 2:
        raise InputError(f"<PP_HEADER> is incomplete. {CUT_OFF}")
    attributes = {
        "element": rows[1][0],
        "pseudo_type": rows[2][0],
        "core_correction": rows[3][0],
        "functional": " ".join(rows[4]).partition("Exchange")[0],
        "z_valence": rows[5][0],
        "number_of_proj": rows[10][1],
    }
    return UpfSection(attributes, header.body)


def _rows(body: str) -> list[list[str]]:
    return [line.split() for line in body.split("\n") if line.strip()]


def _refuse_unsupported(header: UpfSection, sections: Sections) -> None:
    kind = header.get("pseudo_type").upper()
    # <PP_PAW> is no sign: version 1 wraps the GIPAW data of any kind of file in it.
    if kind == "PAW" or header.flag("is_paw"):
        raise unsupported("a PAW dataset in UPF")
    if kind in ("US", "USPP") or header.flag("is_ultrasoft"):
        raise unsupported("an ultrasoft pseudopotential")
    # In version 1 the only sign of spin-orbit coupling is a j above zero in <PP_ADDINFO>.
    rows = [row for each in sections.get("PP_ADDINFO", []) for row in _rows(each.body)]
    has_j = any(len(row) == 2 and number(row[1], "<PP_ADDINFO>") > 0 for row in rows)
    if header.flag("has_so") or "PP_RELBETA" in sections or has_j:
        raise unsupported("a pseudopotential with spin-orbit coupling")
    if kind == "1/R" or header.flag("is_coulomb"):
        raise InputError("this is a bare Coulomb potential. Ask for that with --pseudo none.")


def _nonlocal(
    header: UpfSection, sections: Sections, points: int
) -> tuple[list[int], Floats, Floats]:
    """Angular momenta, r β(r) as (projectors, points), and the coupling matrix in rydberg."""
    found = sections.get("PP_BETA", [])
    size = count(header.get("number_of_proj") or str(len(found)), "number_of_proj")
    if size == 0:
        return [], np.zeros((0, points)), np.zeros((0, 0))
    if size != len(found) or size > MOST_PROJECTORS:
        raise InputError(f"{size} projectors are announced, and {len(found)} given. {CUT_OFF}")
    version_1 = bool(header.body.strip())
    read = _beta_version_1 if version_1 else _beta_version_2
    angulars, reaches, values = zip(*(read(section, points) for section in found), strict=True)
    betas = np.array([np.pad(beta, (0, points - len(beta))) for beta in values])
    betas[:, max(reaches) :] = 0  # pw.x integrates every projector up to the largest cut-off
    body = _only(sections, "PP_DIJ").body
    if version_1:
        return list(angulars), betas, _listed_coupling(body, size)
    coupling = _sized(numbers(body, "<PP_DIJ>"), size**2, "PP_DIJ")
    return list(angulars), betas, coupling.reshape(size, size)


def _beta_version_2(section: UpfSection, points: int) -> tuple[int, int, Floats]:
    angular = count(section.get("angular_momentum"), "angular_momentum of <PP_BETA>")
    reach = count(section.get("cutoff_radius_index") or "0", "cutoff_radius_index") or points
    size = min(count(section.get("size") or str(points), "size of <PP_BETA>"), points)
    return angular, reach, _sized(numbers(section.body, "<PP_BETA>"), size, "PP_BETA")


def _beta_version_1(section: UpfSection, points: int) -> tuple[int, int, Floats]:
    """A line with index and l, a line with the length, the table, and perhaps radii and a label."""
    rows = _rows(section.body)
    if len(rows) < 3 or len(rows[0]) < 2:
        raise InputError(f"<PP_BETA> is incomplete. {CUT_OFF}")
    reach = min(count(rows[1][0], "<PP_BETA>"), points)
    words = [word for row in rows[2:] for word in row][:reach]
    values = _sized(numbers(" ".join(words), "<PP_BETA>"), reach, "PP_BETA")
    return count(rows[0][1], "<PP_BETA>"), reach, values


def _listed_coupling(body: str, size: int) -> Floats:
    """Version 1 gives a count, and then i, j and D_ij for one triangle."""
    first, *rows = _rows(body) or [[""]]
    if len(rows) != count(first[0], "<PP_DIJ>") or any(len(row) < 3 for row in rows):
        raise InputError(f"<PP_DIJ> is incomplete. {CUT_OFF}")
    coupling = np.zeros((size, size))
    for row in rows:
        i, j = (count(word, "<PP_DIJ>") - 1 for word in row[:2])
        if not (0 <= i < size and 0 <= j < size):
            raise InputError(f"<PP_DIJ> names a projector that is not there. {CUT_OFF}")
        coupling[i, j] = coupling[j, i] = number(row[2], "<PP_DIJ>")
    return coupling
