"""Names for the array types that pass between modules, and a few operations on them."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Complexes = NDArray[Any]


def reals(vectors: np.ndarray) -> Floats:
    """A view with the real and imaginary parts side by side."""
    return vectors.view(vectors.real.dtype)


def products(left: np.ndarray, right: np.ndarray, weights: Floats) -> Floats:
    """Σ weight Re left* right, over the last axis."""
    parts = reals(left) * reals(right)
    return parts @ np.repeat(weights, parts.shape[-1] // len(weights)).astype(parts.dtype)


def digest(*arrays: np.ndarray) -> str:
    """The SHA-256 of the values to six decimals, so that another machine's rounding is the same."""
    rounded = (np.round(np.asarray(array, dtype=float), 6) + 0.0 for array in arrays)
    return hashlib.sha256(b"".join(array.tobytes() for array in rounded)).hexdigest()
