"""Bring a file of known SHA-256 into the cache, from a public address or the user's mirror."""

import contextlib
import hashlib
import os
import sys
import uuid
from pathlib import Path, PurePosixPath

from ksfem.util import cache
from ksfem.util.text import MEGABYTE

MIRROR = "KSFEM_PSEUDO_MIRROR"
COMMIT = "bbb183ebbb1577ba0806fb2260b0bed3a3721d7b"  # tagged v0.2.2
PUBLIC = f"https://raw.githubusercontent.com/JuliaMolSim/PseudoLibrary/{COMMIT}/pseudos"
PATIENCE = 20.0  # s of silence; a node with no network often drops packets and says nothing
_ATTEMPTS = 2  # for a transfer that breaks off
_LARGEST = 4 * MEGABYTE  # twice the largest file; a wrong address may never stop sending


class DownloadError(OSError):
    """No sound copy of a file was to be had."""


def folder() -> Path:
    """Where the files are kept. A copy of it can serve as a mirror."""
    return cache.directory() / "pseudos"


def cached(name: str, checksum: str) -> Path:
    """The path of TABLE/FILE. It is fetched unless the cache holds it whole."""
    path = folder() / name
    with contextlib.suppress(OSError):
        if _is_sound(path.read_bytes(), checksum):
            return path
    content = _fetch(name, checksum)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.part")  # others see the whole file or none
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    return path


def _is_sound(content: bytes, checksum: str) -> bool:
    return hashlib.sha256(content).hexdigest() == checksum


def _fetch(name: str, checksum: str) -> bytes:
    mirror = os.environ.get(MIRROR, "").strip()
    origin = mirror or PUBLIC
    root = origin if "://" in origin else Path(os.path.expanduser(origin)).absolute().as_uri()
    # A mirror may also be a clone of the repository, or the folder of one table.
    places = [name, f"pseudos/{name}", PurePosixPath(name).name] if mirror else [name]
    print(f"Fetching {name} from {origin}", file=sys.stderr, flush=True)
    cause = "there is no such file"
    for place in places:
        try:
            content = _read(f"{root.rstrip('/')}/{place}")
        except DownloadError as error:
            cause = str(error)
            break
        if content is not None:
            if _is_sound(content, checksum):
                return content
            cause = f"the SHA-256 checksum of {place} is wrong, so it is damaged or another file"
    remedy = f"Check {MIRROR}" if mirror else f"Set {MIRROR} to a folder or an address that has it"
    raise DownloadError(
        f"cannot get {name} from {origin}: {cause}. {remedy}, or run `ksfem fetch` on a machine "
        f"with a network and copy its files to {folder()}."
    )


def _read(address: str, attempts: int = _ATTEMPTS) -> bytes | None:
    """None if nothing is at this address."""
    # These take 40 ms to import, and few runs need them.
    from http.client import HTTPException, IncompleteRead
    from urllib.error import HTTPError, URLError
    from urllib.request import urlopen

    try:
        with urlopen(address, timeout=PATIENCE) as response:
            content: bytes = response.read(_LARGEST)
            if len(content) < _LARGEST and getattr(response, "length", None):
                raise IncompleteRead(content)
            return content
    except HTTPError as error:
        error.close()
        if error.code == 404:
            return None
        raise DownloadError(f"the server answers {error.code} {error.reason}") from None
    except URLError as error:
        if isinstance(error.reason, FileNotFoundError | NotADirectoryError):
            return None
        raise DownloadError(getattr(error.reason, "strerror", None) or str(error.reason)) from None
    except (ConnectionError, IncompleteRead):
        if attempts > 1:
            return _read(address, attempts - 1)
        raise DownloadError("the connection was cut") from None
    except (OSError, HTTPException, ValueError) as error:
        raise DownloadError(str(error).strip()) from None
