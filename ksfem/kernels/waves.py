"""Products of thin complex matrices, whose columns come in whole groups of eight."""

from collections.abc import Sequence
from functools import cache
from math import prod

import numpy as np

from ksfem.kernels.native import Library, c_type, kernel
from ksfem.util.arrays import Complexes, Floats

REALS_IN_GROUP = 16


def products(image: Complexes, parts: Sequence[Complexes]) -> Complexes:
    """(2, len(parts), n, n): part† image, and part† parts[0], for up to three parts. In double."""
    rows, n = image.shape
    sums = np.zeros((2, len(parts), n, 2, n, 2))
    given = [*map(_reals, parts), None, None][:3]
    _library(image.dtype).products(rows, 2 * n, len(parts), _reals(image), *given, sums)
    return sums[..., 0, :, 0] + sums[..., 1, :, 1] + 1j * (sums[..., 0, :, 1] - sums[..., 1, :, 0])


def combined(
    parts: Sequence[Complexes],
    factors: Complexes,
    start: Complexes | None = None,
    out: Complexes | None = None,
) -> Complexes:
    """start + hstack(parts) @ factors, for one or two parts. `out` may be one of them."""
    (rows, inner), count, dtype = parts[0].shape, factors.shape[1], parts[0].dtype
    out = np.empty((rows, count), dtype) if out is None else out
    doubled = np.empty((len(factors), 2, count), dtype)  # what a real and an imaginary part give
    doubled[:, 0], doubled[:, 1] = factors, 1j * factors
    given = [*map(_reals, parts), None][:2]
    first = None if start is None else _reals(start)
    _library(dtype).combine(rows, 2 * inner, 2 * count, *given, _reals(doubled), first, _reals(out))
    return out


def transform(matrix: Complexes, array: Complexes, axis: int) -> None:
    """The square matrix times each line along this axis, which is not the last. In place."""
    sizes = prod(array.shape[:axis]), len(matrix), 2 * prod(array.shape[axis + 1 :])
    columns = np.ascontiguousarray(matrix.T, array.dtype).view(array.real.dtype)
    _library(array.dtype).along(*sizes, columns, _reals(array))


def _reals(values: Complexes) -> Floats:
    if 2 * values.shape[-1] % REALS_IN_GROUP:
        raise ValueError(f"{values.shape[-1]} orbitals are not whole groups")
    return values.view(values.real.dtype)


@cache
def _library(dtype: np.dtype) -> Library:
    return kernel("waves", REAL=c_type(np.finfo(dtype).dtype), W=REALS_IN_GROUP)
