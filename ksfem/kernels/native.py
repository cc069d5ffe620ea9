"""Compile the C kernels for this machine on first use, and call them with NumPy arrays.

A kernel file is a template: order, precision and group width arrive as macros, so that the
compiler unrolls every short loop. Libraries are cached by source, macros and processor.
"""

import ctypes
import hashlib
import os
import platform
import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ksfem.errors import CompilerError
from ksfem.util import compilers
from ksfem.util.cache import directory
from ksfem.util.locks import HeldError, locked

KERNELS = Path(__file__).parent
# Not -ffast-math: a library linked with it changes the rounding mode of the whole process.
FLAGS = "-O3 -fPIC -shared -ffp-contract=fast -fno-math-errno -fno-signed-zeros -ffinite-math-only"
POLL_SECONDS, PATIENCE_SECONDS = 0.1, 60.0  # while another process compiles the same kernel
C_TYPES = {"float": np.float32, "double": np.float64, "int32_t": np.int32, "int64_t": np.int64}
SCALARS = {"double": ctypes.c_double, "int64_t": ctypes.c_int64}


class Library:
    """The functions that one kernel file marks `API`. Array types are checked on every call."""

    def __init__(self, path: Path, source: str, macros: dict[str, str]) -> None:
        self._handle = ctypes.CDLL(str(path))
        self._types: dict[str, list[str]] = {}
        for name, parameters in re.findall(r"API void (\w+)\(([^)]*)\)", source):
            found = re.findall(r"(\w+) (\*?)(?:restrict )?\w+\s*(?:,|$)", parameters)
            self._types[name] = [macros.get(base, base) for base, _ in found]
            function = getattr(self._handle, name)
            function.restype = None
            function.argtypes = [
                ctypes.c_void_p if pointer else SCALARS[kind]
                for kind, (_, pointer) in zip(self._types[name], found, strict=True)
            ]

    def __getattr__(self, name: str) -> Callable[..., None]:
        function, types = getattr(self._handle, name), self._types[name]
        return lambda *values: function(
            *(_argument(value, kind) for value, kind in zip(values, types, strict=True))
        )


def _argument(value: Any, kind: str) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype != C_TYPES[kind] or not value.flags.c_contiguous:
        raise TypeError(f"a kernel needs contiguous {kind}, and was given {value.dtype}")
    return value.ctypes.data


def c_type(dtype: DTypeLike) -> str:
    """The C name of a floating-point type."""
    return "float" if np.dtype(dtype) == np.float32 else "double"


@cache
def kernel(name: str, **macros: object) -> Library:
    """The library built from `NAME.c` with these macros."""
    values = {key: str(value) for key, value in macros.items()}
    source = "".join(f"#define {key} {value}\n" for key, value in values.items())
    source += _text("vector.h") + _text(f"{name}.c")
    stem = f"{name}-{_digest((source + FLAGS + _processor()).encode())}"
    path = _cached_library(stem)
    if path is None:
        compilers.announce(f"the kernel {name}")
        with _compile_lock(stem):
            path = _cached_library(stem) or _compile(source, stem)
    return Library(path, source, values)


def _text(name: str) -> str:
    """A kernel's source with the project's headers filled in, so that the cache key covers them."""
    return re.sub(r'#include "(.+)"', lambda found: _text(found[1]), (KERNELS / name).read_text())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]


def _cached_library(stem: str) -> Path | None:
    return next(filter(_is_intact, directory().glob(f"{stem}-*.so")), None)


def _is_intact(path: Path) -> bool:
    """Whether a library matches the checksum in its name: a damaged one would kill the process."""
    try:
        return path.stem.endswith(f"-{_digest(path.read_bytes())}")
    except OSError:
        return False


@contextmanager
def _compile_lock(stem: str) -> Iterator[None]:
    """Let one of the ranks that share a cache compile for all. It is safe without the lock too."""
    end = time.monotonic() + PATIENCE_SECONDS
    with ExitStack() as held:
        while time.monotonic() < end and not _cached_library(stem):
            try:
                with suppress(OSError):
                    held.enter_context(locked(directory() / f"{stem}.lock"))
                break
            except HeldError:
                time.sleep(POLL_SECONDS)
        yield


@cache
def _processor() -> str:
    """What -march=native depends on: nodes of one cluster may differ and share a cache."""
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    flags = re.search(r"^(?:flags|Features)\s*:(.*)$", text, re.MULTILINE)
    return platform.machine() + (flags.group(1) if flags else platform.processor())


def _compile(source: str, stem: str) -> Path:
    compiler, folder = compilers.command("cc"), directory()
    x86 = platform.machine() in ("x86_64", "AMD64")
    target = ["-march=native", "-mprefer-vector-width=512"] if x86 else ["-mcpu=native"]
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        built = Path(scratch) / "kernel.so"
        command = [*compiler, *FLAGS.split(), *target, "-x", "c", "-", "-o", str(built), "-lm"]
        done = subprocess.run(command, input=source, capture_output=True, text=True, check=False)
        if done.returncode:
            raise CompilerError(
                f"the C compiler '{compiler[0]}' failed on the kernel {stem}. Check the space in "
                f"{folder}, or name gcc or clang in the environment variable CC.\n{done.stderr}"
            )
        path = folder / f"{stem}-{_digest(built.read_bytes())}.so"
        # A link never replaces a file: over NFS, that would kill a rank that has loaded it.
        with suppress(OSError):
            os.link(built, path)
        return path if _is_intact(path) else built.replace(path)
