"""Writes norm-conserving UPF 2, which is in rydberg and stores rβ, rR and 4πr²ρ."""

import os
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
from scipy.interpolate import CubicSpline

from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.atoms.readers.functionals import from_espresso
from ksfem.atoms.shells import LETTERS, valence_configuration
from ksfem.atoms.spherical import density_of
from ksfem.atoms.xc import functional
from ksfem.errors import InputError
from ksfem.util.arrays import Floats

_RYDBERG = 0.5  # Ha
# pw.x matches terms as substrings, and 6.7 silently takes REVX and HHNX for other functionals.
_SAFE_LABELS = (
    *("SLA PZ", "SLA PW", "SLA VWN", "SLA PW PBX PBC", "SLA PW PSX PSC", "SLA PW RPB PBC"),
    *("SLA PW GGX GGC", "SLA LYP B88 BLYP", "SLA PZ B88 P86", "SLA PW WCX PBC"),
)
_PER_LINE = 4  # numbers; Fortran readers have short line buffers
_RANGE_MARGIN = 4  # zeros kept after a projector ends, since Simpson's rule may drop a point


def write_upf(pseudo: Pseudopotential, path: str | os.PathLike[str]) -> None:
    """Write a file that Quantum ESPRESSO and ksfem both read."""
    if pseudo.all_electron:
        raise InputError(f"{path}: an all-electron atom has no UPF form. Write a pseudopotential.")
    root = _document(pseudo)
    ElementTree.indent(root)
    text = ElementTree.tostring(root, encoding="unicode").replace('" />', '"/>')
    try:
        Path(path).write_text(text + "\n", encoding="ascii", errors="xmlcharrefreplace")
    except OSError as error:
        raise InputError(f"{path}: cannot write ({error.strerror}). Choose another path.") from None


def _document(pseudo: Pseudopotential) -> Element:
    root, r = Element("UPF", version="2.0.1"), pseudo.r
    SubElement(root, "PP_INFO").text = f"\nSource: {pseudo.source} {pseudo.checksum}\n"
    SubElement(root, "PP_HEADER", _header(pseudo))
    mesh, index = SubElement(root, "PP_MESH", mesh=str(len(r))), np.arange(len(r))
    _array(mesh, "PP_R", r)
    _array(mesh, "PP_RAB", CubicSpline(index, r)(index, 1))
    if pseudo.core_density is not None:
        _array(root, "PP_NLCC", pseudo.core_density)
    _array(root, "PP_LOCAL", pseudo.local / _RYDBERG)
    _add_projectors(SubElement(root, "PP_NONLOCAL"), pseudo)
    _add_orbitals(SubElement(root, "PP_PSWFC"), pseudo)
    _array(root, "PP_RHOATOM", 4 * np.pi * r**2 * density_of(pseudo.orbitals))
    return root


def _header(pseudo: Pseudopotential) -> dict[str, str]:
    highest = max((projector.angular for projector in pseudo.projectors), default=0)
    absent = ("is_ultrasoft", "is_paw", "is_coulomb", "has_so", "has_wfc", "has_gipaw")
    return {
        "generated": "ksfem",
        "element": pseudo.symbol,
        "pseudo_type": "NC",
        "relativistic": "scalar",
        **dict.fromkeys(absent, "false"),
        "core_correction": str(pseudo.core_density is not None).lower(),
        "functional": _functional_label(pseudo.functional or "lda"),
        "z_valence": repr(float(pseudo.valence)),
        "l_max": str(highest),
        "l_max_rho": str(2 * highest),
        "l_local": "-1",
        "mesh_size": str(len(pseudo.r)),
        "number_of_wfc": str(len(pseudo.orbitals)),
        "number_of_proj": str(len(pseudo.projectors)),
    }


def _functional_label(name: str) -> str:
    """Quantum ESPRESSO's terms. It takes the functional from the file, so a guess will not do."""
    for terms in _SAFE_LABELS:
        if from_espresso(terms) == functional(name).name:
            return terms
    raise InputError(
        f"UPF has no name for the functional {name}. Choose another, such as lda or pbe; "
        "`ksfem run --pseudo tm` needs no file and takes any."
    )


def _add_projectors(parent: Element, pseudo: Pseudopotential) -> None:
    for index, projector in enumerate(pseudo.projectors, start=1):
        end = min(len(np.trim_zeros(projector.values, "b")) + _RANGE_MARGIN, len(pseudo.r))
        _array(
            parent,
            f"PP_BETA.{index}",
            pseudo.r * projector.values,
            index=index,
            angular_momentum=projector.angular,
            cutoff_radius_index=end,
            cutoff_radius=pseudo.r[end - 1],
        )
    if pseudo.projectors:
        _array(parent, "PP_DIJ", np.diag([p.strength for p in pseudo.projectors]) / _RYDBERG)


def _add_orbitals(parent: Element, pseudo: Pseudopotential) -> None:
    shells = valence_configuration(pseudo.symbol, pseudo.valence)
    seen: Counter[int] = Counter()
    for index, orbital in enumerate(pseudo.orbitals, start=1):
        angular = orbital.angular
        lowest = min((s for s in shells if s.angular == angular), default=max(shells)).principal
        _array(
            parent,
            f"PP_CHI.{index}",
            pseudo.r * orbital.values,
            index=index,
            label=f"{lowest + seen[angular]}{LETTERS[angular].upper()}",
            l=angular,
            occupation=orbital.occupation,
            pseudo_energy=orbital.energy / _RYDBERG,
        )
        seen[angular] += 1


def _array(parent: Element, tag: str, values: Floats, **attributes: object) -> None:
    words = [f"{value:23.15E}" for value in values.ravel()]
    lines = (" ".join(words[i : i + _PER_LINE]) for i in range(0, len(words), _PER_LINE))
    described = {"type": "real", "size": len(words), "columns": _PER_LINE, **attributes}
    element = SubElement(parent, tag, {name: str(value) for name, value in described.items()})
    element.text = "\n" + "\n".join(lines) + "\n"
