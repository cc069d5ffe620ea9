"""Keeps solved atoms and generated pseudopotentials on disk between runs."""

import functools
import hashlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ksfem.atoms import libxc
from ksfem.atoms.paw_dataset import Core, PawDataset
from ksfem.atoms.pseudopotential import Projector, Pseudopotential
from ksfem.atoms.shells import Orbital, Shell
from ksfem.util import cache
from ksfem.util.arrays import Floats


def stored(symbol: str, settings: str, make: Callable[[], Pseudopotential]) -> Pseudopotential:
    """Return `make()`, computed once for these settings and this version of the code."""
    key = f"{settings} {_code_digest()} {libxc.version()}"
    return _unpack(cache.remembered(f"atom-{symbol}", key, lambda: _pack(make())))


def digest(pseudo: Pseudopotential) -> str:
    """SHA-256 of everything in a pseudopotential."""
    hashed = hashlib.sha256()
    for name, value in _pack(replace(pseudo, paw=None)).items():  # which follows from the checksum
        hashed.update(name.encode() + np.asarray(value).tobytes())
    return hashed.hexdigest()


@functools.cache
def _code_digest() -> str:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def _pack(pseudo: Pseudopotential) -> cache.Arrays:
    """Each projector or orbital becomes a row: its scalars, then its values."""
    fields = {name: value for name, value in vars(pseudo).items() if value is not None}
    if paw := fields.pop("paw", None):
        fields |= {f"paw.{name}": value for name, value in _pack_dataset(paw).items()}
    return fields | {
        "projectors": [np.r_[p.angular, p.strength, p.values] for p in pseudo.projectors],
        "orbitals": _rows(pseudo.orbitals),
    }


def _unpack(arrays: cache.Arrays) -> Pseudopotential:
    fields: cache.Arrays = {"functional": None}
    for name, value in arrays.items():
        fields[name] = value if np.ndim(value) else np.asarray(value).item()
    fields["projectors"] = tuple(
        Projector(int(row[0]), float(row[1]), row[2:]) for row in arrays["projectors"]
    )
    fields["orbitals"] = _orbitals(arrays["orbitals"])
    dataset = {name[4:]: fields.pop(name) for name in arrays if name.startswith("paw.")}
    return Pseudopotential(**fields, paw=_unpack_dataset(dataset) if dataset else None)


def _pack_dataset(paw: PawDataset) -> cache.Arrays:
    """That of an all-electron atom. Each bound state is a row."""
    assert paw.core is not None
    fields = vars(paw) | {f"core.{name}": value for name, value in vars(paw.core).items()}
    del fields["core"], fields["sphere_norms"]
    return {name: value for name, value in fields.items() if value is not None} | {
        "states": [[*shell, *own, paw.sphere_norms[shell]] for shell, own in paw.states.items()],
        "core.orbitals": _rows(paw.core.orbitals),
    }


def _unpack_dataset(fields: cache.Arrays) -> PawDataset:
    core = {name[5:]: fields.pop(name) for name in list(fields) if name.startswith("core.")}
    states = {Shell(int(n), int(angular)): rest for n, angular, *rest in fields.pop("states")}
    return PawDataset(
        **fields,
        states={shell: (occupation, energy) for shell, (occupation, energy, _) in states.items()},
        sphere_norms={shell: row[2] for shell, row in states.items()},
        core=Core(_orbitals(core.pop("orbitals")), **core),
    )


def _rows(orbitals: Iterable[Orbital]) -> list[Floats]:
    return [np.r_[o.angular, o.occupation, o.energy, o.values] for o in orbitals]


def _orbitals(rows: Iterable[Floats]) -> tuple[Orbital, ...]:
    return tuple(Orbital(int(row[0]), float(row[1]), float(row[2]), row[3:]) for row in rows)
