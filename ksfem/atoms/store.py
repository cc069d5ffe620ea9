"""Keeps solved atoms and generated pseudopotentials on disk between runs."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ksfem.atoms import libxc
from ksfem.atoms.pseudopotential import Orbital, Projector, Pseudopotential
from ksfem.util import cache


def stored(symbol: str, settings: str, make: Callable[[], Pseudopotential]) -> Pseudopotential:
    """Return `make()`, computed once for these settings and this version of the code."""
    key = f"{settings} {_code_digest()} {libxc.version()}"
    return _unpack(cache.remembered(f"atom-{symbol}", key, lambda: _pack(make())))


def digest(pseudo: Pseudopotential) -> str:
    """SHA-256 of everything in a pseudopotential."""
    hashed = hashlib.sha256()
    for name, value in _pack(pseudo).items():
        hashed.update(name.encode() + np.asarray(value).tobytes())
    return hashed.hexdigest()


@functools.cache
def _code_digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def _pack(pseudo: Pseudopotential) -> cache.Arrays:
    """Each projector or orbital becomes a row: its scalars, then its values."""
    fields = {name: value for name, value in vars(pseudo).items() if value is not None}
    fields.pop("paw", None)  # it is never stored, and follows from the checksum
    return fields | {
        "projectors": [np.r_[p.angular, p.strength, p.values] for p in pseudo.projectors],
        "orbitals": [np.r_[o.angular, o.occupation, o.energy, o.values] for o in pseudo.orbitals],
    }


def _unpack(arrays: cache.Arrays) -> Pseudopotential:
    fields: cache.Arrays = {"functional": None}
    for name, value in arrays.items():
        fields[name] = value if np.ndim(value) else np.asarray(value).item()
    fields["projectors"] = tuple(
        Projector(int(row[0]), float(row[1]), row[2:]) for row in arrays["projectors"]
    )
    fields["orbitals"] = tuple(
        Orbital(int(row[0]), float(row[1]), float(row[2]), row[3:]) for row in arrays["orbitals"]
    )
    return Pseudopotential(**fields)
