"""Grimme's D3 model of dispersion, from the `dftd3` package: pairs only, no three-body term."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.data import atomic_numbers
from numpy.typing import ArrayLike

from ksfem.atoms.xc import Functional, functional
from ksfem.errors import InputError
from ksfem.util.arrays import Floats

HEAVIEST = "Lr"  # the last element with reference coefficients
REACH = 60.0  # bohr; `dftd3` leaves out the pairs that are further apart
# The damping is fitted to each functional. These are `dftd3`'s names for ours.
_BOTH = {
    **{name: name for name in ("pbe", "pbesol", "revpbe", "rpbe", "blyp", "olyp", "hcth407")},
    **{name: name for name in ("pbe0", "b3lyp", "hse06", "tpss", "scan", "tpssh", "hf")},
    "cam-b3lyp": "camb3lyp",
    "bp86": "bp",
    "gga_x_b88+gga_c_pbe": "bpbe",
}
METHODS = {
    "d3bj": _BOTH | {name: name for name in ("pw91", "hcth120", "r2scan")},
    "d3zero": _BOTH | {"m06-2x": "m062x", "m06-l": "m06l"},
}


@dataclass(frozen=True)
class Dispersion:
    """One damping, with the parameters of one functional. Make it with `dispersion`."""

    name: str  # d3bj or d3zero
    method: str

    def evaluate(
        self,
        symbols: Sequence[str],
        positions: Floats,
        cell: Floats | None = None,
        pbc: ArrayLike = True,
    ) -> tuple[float, Floats]:
        """The energy, and the forces (n_atoms, 3)."""
        return self.with_virial(symbols, positions, cell, pbc)[:2]

    def with_virial(
        self,
        symbols: Sequence[str],
        positions: Floats,
        cell: Floats | None = None,
        pbc: ArrayLike = True,
    ) -> tuple[float, Floats, Floats]:
        """The energy, the forces, and dE/d(strain) (3, 3): the stress times the volume.

        `cell` has its vectors as rows, of which only those that `pbc` marks are used.
        """
        from dftd3.interface import DispersionModel

        numbers = np.array([atomic_numbers[s] for s in symbols])
        periodic = np.broadcast_to(np.asarray(pbc, dtype=bool), 3)
        if cell is None or not periodic.any():
            atoms = DispersionModel(numbers, positions)
        else:
            lattice = _lattice(np.asarray(cell, dtype=float), periodic, positions)
            # It takes only the images near the origin, so atoms far outside would lose some.
            inside = positions - np.floor(positions @ np.linalg.inv(lattice)) @ lattice
            atoms = DispersionModel(numbers, inside, lattice, np.ones(3, dtype=bool))
        found = atoms.get_dispersion(self.damping(), grad=True)
        return float(found["energy"]), -found["gradient"], found["virial"]

    def damping(self) -> Any:
        """The parameters, as `dftd3` takes them."""
        from dftd3.interface import RationalDampingParam, ZeroDampingParam

        kind = RationalDampingParam if self.name == "d3bj" else ZeroDampingParam
        return kind(method=self.method, atm=False)


def _lattice(cell: Floats, periodic: np.ndarray, positions: Floats) -> Floats:
    """The shortest vectors. `dftd3` repeats all three, so non-periodic ones exceed its cutoff."""
    from ase.geometry import minkowski_reduce

    vectors = np.asarray(minkowski_reduce(cell, periodic)[0])[periodic]
    across = np.linalg.svd(vectors)[2][len(vectors) :]
    lengths = np.ptp(positions @ across.T, axis=0) + 2 * REACH
    return np.vstack([vectors, lengths[:, None] * across])


def dispersion(name: str | None, xc: Functional, symbols: Iterable[str]) -> Dispersion | None:
    """What `--dispersion` asks for, or the reason why it cannot be had."""
    if name is None or name == "none":
        return None
    methods = {functional(ours).name: theirs for ours, theirs in METHODS[name].items()}
    if xc.name not in methods:
        raise InputError(
            f"--dispersion {name} has no parameters for the functional {xc.name}. "
            f"Give --xc pbe, or another of {', '.join(METHODS[name])}."
        )
    if heavy := sorted({s for s in symbols if atomic_numbers[s] > atomic_numbers[HEAVIEST]}):
        raise InputError(
            f"--dispersion {name} ends at {HEAVIEST}, so it lacks {', '.join(heavy)}. Leave it out."
        )
    found = Dispersion(name, methods[xc.name])
    try:
        found.damping()
    except ImportError as error:
        raise InputError(f"--dispersion needs the package dftd3 ({error}). Install it.") from None
    return found
