"""The formats that ASE reads for ksfem, with guards where its readers would pass over a fault."""

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from ase import Atoms

from ksfem.errors import InputError
from ksfem.structures import keywords, lammps, stated
from ksfem.structures.snapshot import (
    Snapshot,
    check_atom_count,
    frame_index,
)

OWN_FORMATS = ("traj", "json", "db")  # ASE defines these, so it reads them rightly


def read(name: str, content: bytes | str, frame: int | None) -> Snapshot:
    """Read decoded text, or binary `content`. ASE tells most formats by the file's `name`."""
    text = content.rstrip() + "\n" if isinstance(content, str) else ""
    if "<!ENTITY" in text:
        raise InputError("the file declares XML entities, which are not read. Remove them.")
    if isinstance(content, str):
        content = _ascii(text + "\n" * ("geometry" in text))  # NWChem's block ends in a blank line
    images, kind = _images(name, content)
    if not any(len(atoms) for atoms in images):
        raise InputError(f"ASE takes this for {kind}, and finds no atoms. Convert it to XYZ.")
    found = _chosen(images, frame)
    if kind in OWN_FORMATS:
        return found
    if kind.startswith("lammps"):
        lammps.check(found.atoms, kind, text, found.index)
    return keywords.with_keywords(replace(found, unchecked=kind), kind, text)


def _ascii(text: str) -> bytes:
    """ASE opens files in the locale's encoding."""
    return text.encode("ascii", "replace")


def _chosen(images: list[Atoms], frame: int | None) -> Snapshot:
    images = [atoms for atoms in images if len(atoms)]
    index = frame_index(frame, len(images))
    check_atom_count(len(images[index]))
    return stated.of_atoms(images[index], index, len(images))


@contextmanager
def _explained(path: str) -> Iterator[None]:
    """ASE's readers fail on bad files with errors of every type, and warn of their own future."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            if type(error).__name__ == "UnknownFileTypeError":
                raise InputError(
                    "this is not a structure in a known format. Give XYZ, PDB, SDF, CIF, or "
                    "another format that ASE reads, under its usual file name. Text must be UTF-8."
                ) from None
            detail = f"{type(error).__name__}: {error}".replace(path, "")[:200]
            raise InputError(
                f"ASE cannot read this file ({detail.rstrip(': ')}). Check that it is whole, and "
                "that its name fits its format, or convert it to XYZ."
            ) from None


def _images(name: str, content: bytes) -> tuple[list[Atoms], str]:
    import ase.io
    from ase.io.formats import filetype

    with tempfile.TemporaryDirectory() as folder, _explained(f"{folder}/"):
        copy = Path(folder) / name
        copy.write_bytes(content)
        kind = filetype(str(copy))
        # parallel=False keeps ASE from broadcasting, which would hang if one rank reads alone.
        images = ase.io.read(copy, ":", kind, parallel=False, do_not_split_by_at_sign=True)
        return list(images), kind
