"""From the `--pseudo` and `--xc` options to one pseudopotential per element, and a functional.

A spec is `[El=]SOURCE[:option=N...]`, where the source is one of `NAMES`, a folder or a file.
A named source is made or chosen for the run's functional, unless `:xc=NAME` names another.
An element takes its own `El=` spec; else the first folder or file that has it; else the first
named source that covers it. With only `El=` specs, the other elements take the default.
"""

import os
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path

from ase.data import atomic_numbers

from ksfem.atoms.generator import ELEMENTS, troullier_martins
from ksfem.atoms.paw import bundled
from ksfem.atoms.paw.atom import solved
from ksfem.atoms.paw.generator import augmented_atom
from ksfem.atoms.pseudoatom import with_orbitals
from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.atoms.published import TABLES, USUAL_FUNCTIONAL
from ksfem.atoms.radial import all_electron_potential
from ksfem.atoms.readers import OPTIONS, gth, read_pseudopotential
from ksfem.atoms.readers.lookup import PseudoFolder
from ksfem.atoms.readers.tables import element
from ksfem.atoms.xc import NO_FUNCTIONAL, Functional, functional
from ksfem.errors import InputError, KsfemWarning
from ksfem.util.text import naming

NORM_CONSERVING = ("tm-core", "gth")  # the default for a run that PAW cannot do
DEFAULT_SPECS = ("paw", "gth")
DEFAULT_FUNCTIONAL = "lda"
# The last element of each built-in source, which covers every element before it.
HEAVIEST = {
    **dict.fromkeys(("tm", "tm-core"), max(ELEMENTS, key=atomic_numbers.__getitem__)),
    "gth": "Rn",
    "none": "Kr",
}
PUBLISHED = ("paw", *TABLES)
NAMES = (*HEAVIEST, *PUBLISHED)
_RESERVED = ("tm", "gth", "none")  # any other name gives way to a folder that is called the same
_CHOICES = f"{', '.join(NAMES)}, a folder or El=FILE"
_FOR_ELEMENT = re.compile(r" *(\w+) *=")

Location = str | os.PathLike[str]


def normalise_specs(
    value: Location | Iterable[Location] | Mapping[str, Location] | None,
) -> tuple[str, ...]:
    """The command line's specs for a `pseudo=` keyword: one spec, several, or {element: spec}."""
    if value is None:
        return ()
    if isinstance(value, Mapping):
        return tuple(f"{element(str(key))}={_as_text(spec)}" for key, spec in value.items())
    if isinstance(value, Iterable) and not isinstance(value, str):
        return tuple(_as_text(spec) for spec in value)
    return (_as_text(value),)


def with_default(specs: Sequence[str], default: Sequence[str] = DEFAULT_SPECS) -> tuple[str, ...]:
    """With the specs of `default` for the elements that these leave open."""
    named = {_element_of(spec) for spec in specs}
    if None in named:
        return tuple(specs)
    return (*specs, *(spec for spec in default if _element_of(spec) not in named))


def _element_of(spec: str) -> str | None:
    found = None if os.path.exists(spec) else _FOR_ELEMENT.match(spec)
    return found[1].capitalize() if found else None


def _as_text(spec: object) -> str:
    if isinstance(spec, str):
        return spec
    if isinstance(spec, os.PathLike):
        path = str(os.fspath(spec))
        return os.path.join(".", path) if path.lower() in NAMES else path
    raise InputError(
        f"{spec!r} is not a pseudopotential spec. Give {_CHOICES}; a list of them; or a dict from "
        "element to spec."
    )


def load(
    symbols: Iterable[str], specs: Sequence[str], xc: str | None, augment: bool = False
) -> tuple[dict[str, Pseudopotential], Functional]:
    """Each element's pseudopotential with its orbitals, and the functional of the run.

    All-electron atoms are bare nuclei, unless they are to `augment` the mesh.
    """
    asked = None if xc is None else functional(xc)
    parsed = [replace(_parse(spec), augment=augment) for spec in specs]
    sources = _sources(sorted(set(symbols)), parsed)
    pseudos = {
        symbol: source.read(symbol, asked and asked.semilocal)
        for symbol, source in sources.items()
        if not source.built_in
    }
    pseudos |= {
        symbol: source.build(symbol, source.xc) for symbol, source in sources.items() if source.xc
    }
    published = any(source.name in TABLES for source in sources.values())
    default = USUAL_FUNCTIONAL if published else DEFAULT_FUNCTIONAL
    chosen = asked or _stated_functional(list(pseudos.values()), default)
    semilocal = chosen.semilocal
    for symbol, source in sources.items():
        if symbol not in pseudos:
            made_for = semilocal if semilocal.ids else functional(default)
            pseudos[symbol] = source.build(symbol, made_for)
    if chosen.ids and not chosen.needs_orbitals:
        # Of a PAW dataset, only the frozen core belongs to a functional.
        bound = [s for s, source in sources.items() if not source.xc and source.name != "paw"]
        _warn_of_disagreement([pseudos[symbol] for symbol in bound], chosen)
    return {symbol: _completed(pseudos[symbol], chosen) for symbol in sources}, chosen


def source_names(symbols: Iterable[str], specs: Sequence[str]) -> dict[str, str]:
    """The name, folder or file from which each element takes its potential."""
    sources = _sources(sorted(set(symbols)), [_parse(spec) for spec in specs])
    return {symbol: source.name for symbol, source in sources.items()}


def remarks(pseudos: Mapping[str, Pseudopotential], spin: bool) -> tuple[str, ...]:
    """For a run's log: whom to cite, and where another source would serve better."""
    sources = {pseudo.source for pseudo in pseudos.values()}
    found = [f"Cite {table.citation}." for name, table in TABLES.items() if name in sources]
    found += [f"Cite {bundled.CITATION}."] * ("paw" in sources)
    if spin and any(p.source == "tm" and p.valence < atomic_numbers[s] for s, p in pseudos.items()):
        found.append(
            "With spin, tm overstates the energy of aligning an atom's spins, by up to 0.6 eV. "
            "For bond energies and spin states, use the pseudopotentials tm-core."
        )
    return tuple(found)


@dataclass(frozen=True)
class _Source:
    """One spec."""

    symbol: str | None
    name: str
    options: dict[str, int]
    xc: Functional | None = None  # what a built-in potential is made for, if not for the run's
    augment: bool = False

    @property
    def built_in(self) -> bool:
        return self.name in NAMES

    @cached_property
    def folder(self) -> PseudoFolder:
        return PseudoFolder(Path(self.name))

    def covers(self, symbol: str) -> bool:
        if self.name in TABLES:
            return symbol in TABLES[self.name].elements()
        if self.name == "paw":
            return bundled.covers(symbol)
        if self.built_in:
            return 0 < atomic_numbers[symbol] <= atomic_numbers[HEAVIEST[self.name]]
        return symbol in self.folder.elements or bool(self.folder.failures(symbol))

    def lack(self, symbol: str) -> str:
        if self.name in PUBLISHED:
            return f"{self.name} lacks it"
        if self.built_in:
            return f"{self.name} covers H to {HEAVIEST[self.name]}"
        held = ", ".join(self.folder.elements) or "no element"
        return f"{self.name} is for {held}, not for {symbol}"

    def read(self, symbol: str, xc: Functional | None) -> Pseudopotential:
        return self.folder.choose(symbol, lambda path: self._read_file(path, symbol, xc))

    def _read_file(self, path: Path, symbol: str, xc: Functional | None) -> Pseudopotential:
        name = xc.name if xc and xc.ids else None
        return read_pseudopotential(path, symbol, xc=name, **self.options)

    def build(self, symbol: str, xc: Functional) -> Pseudopotential:
        if self.name in ("tm", "tm-core"):
            return troullier_martins(symbol, xc.name, core=self.name == "tm-core")
        if self.name == "none":
            return (augmented_atom if self.augment else all_electron_potential)(symbol, xc.name)
        if self.name == "paw":
            return _gpaw_dataset(symbol, xc, self.options.get("valence"))
        if table := TABLES.get(self.name):
            path = table.file(symbol, table.made_with(xc))
        else:
            path = gth.bundled_table(_gth_family(symbol, xc))
        return replace(self._read_file(path, symbol, xc), source=self.name)


@lru_cache(maxsize=32)
def _gpaw_dataset(symbol: str, xc: Functional, valence: int | None) -> Pseudopotential:
    held = []
    for path in bundled.files(symbol, xc):
        pseudo = read_pseudopotential(path, symbol)
        if valence in (None, pseudo.valence):
            return replace(pseudo, source="paw")
        held.append(f"{pseudo.valence:g}")
    raise InputError(
        f"paw has no dataset for {symbol} with {valence} valence electrons. Choose "
        f"{' or '.join(held)}."
    )


def _gth_family(symbol: str, xc: Functional) -> str:
    """The Padé table serves every LDA, and PBE's stands in for a GGA that has no table."""
    if not xc.is_gga:
        return "pade"
    if xc.name == "blyp" and symbol in PseudoFolder(gth.bundled_table("blyp")).elements:
        return "blyp"
    return "pbe"


def _parse(spec: str) -> _Source:
    with naming(f"--pseudo {spec}"):
        name, symbol = spec.strip(), None
        options: dict[str, int] = {}
        xc = None
        while not os.path.exists(name) and (found := re.fullmatch(r"(.*):(\w+)=([^:/]*)", name)):
            name, option, value = found.groups()
            if option == "xc":
                xc = xc or functional(value)
            elif option in OPTIONS and re.fullmatch(r"\d{1,3}", value):
                options = {option: int(value)} | options
            else:
                known = ", ".join(f"{each}=N" for each in OPTIONS)
                raise InputError(f"the options are {known}, xc=NAME.")
        if xc == NO_FUNCTIONAL:
            raise InputError("a potential is made with a functional. Name one, as in tm:xc=lda_x.")
        if not os.path.exists(name) and (found := re.fullmatch(r"(\w+) *= *(.*)", name)):
            symbol, name = element(found[1]), found[2]
        if name.lower() in _RESERVED or (name.lower() in NAMES and not os.path.exists(name)):
            for option in options:
                if OPTIONS[option] != name.lower() and (option, name.lower()) != ("valence", "paw"):
                    raise InputError(f"{option}= does not apply to {name}. Leave it out.")
            return _Source(symbol, name.lower(), options, xc)
        if xc:
            raise InputError("xc= is for built-in sources; a file has its own. Use --xc instead.")
        if not os.path.exists(name := os.path.expanduser(name)):
            raise InputError(f"there is no such file or folder. Give {_CHOICES}.")
        return _Source(symbol, os.path.join(".", name) if name in NAMES else name, options)


def _sources(symbols: list[str], specs: list[_Source]) -> dict[str, _Source]:
    own: dict[str, _Source] = {}
    for spec in specs:
        if spec.symbol is None:
            continue
        if own.setdefault(spec.symbol, spec) != spec:
            raise InputError(f"--pseudo gives two sources for {spec.symbol}. Keep one.")
        if not spec.built_in:  # even if the element is absent, since that may be the mistake
            _first_covering(spec.symbol, [spec])
    general = sorted((spec for spec in specs if spec.symbol is None), key=lambda s: s.built_in)
    general = general or [_Source(None, name, {}) for name in DEFAULT_SPECS]
    return {
        symbol: _first_covering(element(symbol), [own[symbol]] if symbol in own else general)
        for symbol in symbols
    }


def _first_covering(symbol: str, sources: list[_Source]) -> _Source:
    for source in sources:
        if source.covers(symbol):
            return source
    others = [name for name in ("gth", *PUBLISHED) if _Source(symbol, name, {}).covers(symbol)]
    reasons = "; ".join(source.lack(symbol) for source in sources)
    remedies = " or ".join(f"--pseudo {symbol}={name}" for name in ("FILE", *others))
    raise InputError(f"no pseudopotential for {symbol}: {reasons}. Give one with {remedies}.")


def _stated_functional(pseudos: list[Pseudopotential], default: str) -> Functional:
    """What most of the files say; among equals, what the heaviest element's file says."""
    heaviest_first = sorted(pseudos, key=lambda pseudo: -atomic_numbers[pseudo.symbol])
    votes = Counter(pseudo.functional for pseudo in heaviest_first if pseudo.functional)
    name = votes.most_common(1)[0][0] if votes else default
    try:
        return functional(name)
    except InputError:
        files = ", ".join(pseudo.source for pseudo in pseudos if pseudo.functional == name)
        raise InputError(
            f"{files}: made with the functional {name!r}, which ksfem does not know or cannot "
            "evaluate. Use another file, or name the functional with --xc."
        ) from None


def _warn_of_disagreement(pseudos: Iterable[Pseudopotential], xc: Functional) -> None:
    others = [
        f"{pseudo.symbol} ({pseudo.source}) was made with {pseudo.functional}"
        for pseudo in pseudos
        if pseudo.functional not in (None, xc.name)
    ]
    if others:
        warnings.warn(
            f"the functionals disagree: the run uses {xc.name}, but the pseudopotential for "
            f"{', and for '.join(others)}. Use pseudopotentials and --xc of one functional.",
            KsfemWarning,
            stacklevel=3,
        )


_solved = lru_cache(maxsize=32)(solved)  # hits for what `_gpaw_dataset` has cached


def _completed(pseudo: Pseudopotential, xc: Functional) -> Pseudopotential:
    if pseudo.paw:
        own = free_atom_functional(pseudo, xc)
        return pseudo if own.name == pseudo.functional else _solved(pseudo, own)
    return (
        pseudo if pseudo.orbitals else with_orbitals(pseudo, free_atom_functional(pseudo, xc).name)
    )


def free_atom_functional(pseudo: Pseudopotential, xc: Functional) -> Functional:
    """The functional of the orbitals that `load` gives a pseudopotential, in a run with `xc`.

    It is the potential's own if it was generated here, or if the run has exchange alone or none.
    So exchange from libxc and exchange in a user's term get the same mesh and egg-box correction.
    """
    xc = xc.semilocal
    is_generated = pseudo.source in ("tm", "tm-core")
    if xc.has_correlation and not is_generated:
        return xc
    with suppress(InputError):
        own = functional(pseudo.functional or DEFAULT_FUNCTIONAL).semilocal
        if own.has_correlation or is_generated:  # the Padé table claims any LDA that is asked for
            return own
    return functional(DEFAULT_FUNCTIONAL)
