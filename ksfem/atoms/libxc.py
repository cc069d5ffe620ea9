"""The few calls of libxc (version 5 or later) that ksfem makes, through ctypes."""

import ctypes
import functools
import importlib.util
import sys
from collections.abc import Iterator
from ctypes import c_char_p, c_double, c_int, c_size_t, c_void_p
from pathlib import Path

import numpy as np

from ksfem.util.arrays import Floats

# Bits of xc_func_info_get_flags.
HAS_ENERGY, THREE_DIMENSIONAL, NONLOCAL_CORRELATION = 1 << 0, 1 << 7, 1 << 10
YUKAWA, NEEDS_LAPLACIAN = 1 << 9 | 1 << 12, 1 << 15

# e/bohr³. Thinner gas counts as vacuum: libxc's own limit for PBE correlation, applied to all.
DENSITY_FLOOR = 1e-12

_OLDEST_VERSION = 5  # the first to count points in a size_t
_SYSTEM_NAMES = ("libxc.so", "libxc.so.15", "libxc.so.12", "libxc.so.9", "libxc.dylib")
_SIGNATURES = {
    "xc_version_string": (c_char_p, []),
    "xc_functional_get_number": (c_int, [c_char_p]),
    "xc_functional_get_name": (c_char_p, [c_int]),
    "xc_func_alloc": (c_void_p, []),
    "xc_func_init": (c_int, [c_void_p, c_int, c_int]),
    "xc_func_get_info": (c_void_p, [c_void_p]),
    "xc_func_info_get_flags": (c_int, [c_void_p]),
    "xc_func_set_dens_threshold": (None, [c_void_p, c_double]),
    "xc_lda_exc_vxc": (None, [c_void_p, c_size_t, *[c_void_p] * 3]),
    "xc_gga_exc_vxc": (None, [c_void_p, c_size_t, *[c_void_p] * 5]),
    "xc_mgga_exc_vxc": (None, [c_void_p, c_size_t, *[c_void_p] * 9]),
    "xc_hyb_cam_coef": (None, [c_void_p] * 4),
}


def version() -> str:
    """The version of the libxc in use."""
    return str(_library().xc_version_string().decode())


def number_of(name: str) -> int | None:
    """libxc's id for a name such as `gga_x_pbe`."""
    number = int(_library().xc_functional_get_number(name.encode()))
    return number if number > 0 else None


@functools.cache
def name_of(number: int) -> str | None:
    """libxc's lower-case name for an id."""
    name = _library().xc_functional_get_name(number)
    return name.decode().lower() if name else None


def flags(number: int) -> int:
    """What the functional provides and needs."""
    library = _library()
    return int(library.xc_func_info_get_flags(library.xc_func_get_info(_handle(number, 1))))


def exact_exchange(number: int) -> tuple[float, float, float]:
    """A hybrid's ω, α and β: its electrons exchange through α/r + β erfc(ωr)/r."""
    found = [c_double() for _ in range(3)]
    _library().xc_hyb_cam_coef(_handle(number, 1), *map(ctypes.byref, found))
    return found[0].value, found[1].value, found[2].value


def evaluate(number: int, *inputs: Floats) -> list[Floats]:
    """Energy per electron (n,), and ∂e by each input: ρ; for a GGA σ too; for a meta-GGA also τ.

    The inputs are C-ordered float64 in libxc's layout: (n, n_spin), and (n, 1 or 3) for σ.
    """
    n_points, n_spin = inputs[0].shape
    arrays = [*inputs[:2], np.zeros_like(inputs[0]), inputs[2]] if len(inputs) == 3 else [*inputs]
    outputs: list[Floats] = [np.zeros(n_points), *(np.zeros(array.shape) for array in arrays)]
    call = getattr(_library(), f"xc_{('lda', 'gga', 'mgga')[len(inputs) - 1]}_exc_vxc")
    call(_handle(number, n_spin), n_points, *(array.ctypes.data for array in arrays + outputs))
    return outputs[:3] + outputs[4:]  # without the derivative by the Laplacian


@functools.cache
def _handle(number: int, n_spin: int) -> int:
    library = _library()
    handle = int(library.xc_func_alloc())
    if library.xc_func_init(handle, number, n_spin) != 0:
        raise RuntimeError(f"libxc {version()} could not set up its functional {number}")
    library.xc_func_set_dens_threshold(handle, DENSITY_FLOOR)
    return handle


@functools.cache
def _library() -> ctypes.CDLL:
    for candidate in _candidates():
        try:
            library = ctypes.CDLL(candidate)
            for name, (result, arguments) in _SIGNATURES.items():
                function = getattr(library, name)
                function.restype, function.argtypes = result, arguments
        except (OSError, AttributeError):
            continue
        if int(library.xc_version_string().split(b".")[0]) >= _OLDEST_VERSION:
            return library
    raise ImportError(
        f"libxc {_OLDEST_VERSION} or later was not found. Install it with conda or the system's "
        "package manager, or run `pip install pyscf`, whose wheel carries it."
    )


def _candidates() -> Iterator[str]:
    """Conda's, the system's, then PySCF's, which is found without its slow import."""
    yield from (str(Path(sys.prefix, "lib", name)) for name in _SYSTEM_NAMES)
    yield from _SYSTEM_NAMES
    pyscf = importlib.util.find_spec("pyscf")
    if pyscf and pyscf.origin:
        yield from map(str, sorted(Path(pyscf.origin).parent.glob("lib/deps/lib*/libxc.*")))
