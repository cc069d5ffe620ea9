"""Electron configurations: which shells an atom fills, and which of them are valence."""

from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

from ase.data import atomic_numbers

from ksfem.errors import InputError
from ksfem.util.arrays import Floats

LETTERS = "spdf"


class Shell(NamedTuple):
    """The quantum numbers n and l."""

    principal: int
    angular: int

    def __str__(self) -> str:
        return f"{self.principal}{LETTERS[self.angular]}"


@dataclass(frozen=True, eq=False)
class Orbital:
    """One shell of the neutral, spherical, unpolarised atom."""

    angular: int
    occupation: float  # electrons in the whole shell; may be zero
    energy: float
    values: Floats  # R(r), with ∫R²r²dr = 1, but for PAW's smooth functions


Configuration = dict[Shell, float]  # electrons in each shell

_FILLING_ORDER = sorted(
    (Shell(n, angular) for n in range(1, 8) for angular in range(min(n, len(LETTERS)))),
    key=lambda shell: (shell.principal + shell.angular, shell.principal),
)
# Where the ground state breaks Madelung's rule, as in NIST's atomic reference data.
_EXCEPTIONS = {
    "Cr": "3d5 4s1", "Cu": "3d10 4s1", "Nb": "4d4 5s1", "Mo": "4d5 5s1", "Ru": "4d7 5s1",
    "Rh": "4d8 5s1", "Pd": "4d10 5s0", "Ag": "4d10 5s1", "La": "4f0 5d1", "Ce": "4f1 5d1",
    "Gd": "4f7 5d1", "Pt": "5d9 6s1", "Au": "5d10 6s1", "Ac": "5f0 6d1", "Th": "5f0 6d2",
    "Pa": "5f2 6d1", "U": "5f3 6d1", "Np": "5f4 6d1", "Cm": "5f7 6d1",
}  # fmt: skip


def atomic_number(symbol: str) -> int:
    """Z of a chemical symbol."""
    if not atomic_numbers.get(symbol):
        raise InputError(f"'{symbol}' is not an element. Give a chemical symbol, such as Al.")
    return int(atomic_numbers[symbol])


def parse_configuration(text: str) -> Configuration:
    """Read shells written as in `3s2 3p0.5`."""
    return {Shell(int(word[0]), LETTERS.index(word[1])): float(word[2:]) for word in text.split()}


def describe(configuration: Configuration) -> str:
    """The inverse of `parse_configuration`."""
    return " ".join(f"{shell}{electrons:g}" for shell, electrons in configuration.items())


def ground_configuration(symbol: str) -> Configuration:
    """The occupied shells of the neutral atom, ordered by n and then l."""
    filled = _madelung(atomic_number(symbol)) | parse_configuration(_EXCEPTIONS.get(symbol, ""))
    return {shell: filled[shell] for shell in sorted(filled) if filled[shell] > 0}


def valence_configuration(symbol: str, valence: float) -> Configuration:
    """The occupied shells of a neutral pseudo-atom with `valence` electrons.

    Files rarely say which shells they froze, so this infers them from the count.
    """
    ground = ground_configuration(symbol)
    frozen = atomic_number(symbol) - valence
    # The second order differs where 4f is valence but 5s and 5p are not.
    candidates = [
        (abs(size - frozen), {shell: ground[shell] for shell in order[count:]})
        for order in (list(ground), sorted(ground, key=_FILLING_ORDER.index))
        for count, size in enumerate(accumulate((ground[s] for s in order[:-1]), initial=0.0))
        if all(ground[shell] == 4 * shell.angular + 2 for shell in order[:count])
    ]
    mismatch, shells = min(candidates, key=lambda pair: (pair[0], len(pair[1])))
    last = _last_filled(symbol)
    if last.angular == 3 and (mismatch >= 1 or (last not in shells and valence < 12)):
        return _with_frozen_f_shell(last.principal + 2, valence)
    # Fractional and core-hole ions: the outermost shell keeps the atom neutral.
    shells[max(shells)] += valence - sum(shells.values())
    return dict(sorted(shells.items()))


def low_empty_shells(symbol: str) -> Configuration:
    """The s and p shells of the element's row that are empty in the atom but used in its bonds."""
    ground = ground_configuration(symbol)
    row = max(shell.principal for shell in _madelung(atomic_number(symbol)))
    shells = [Shell(row, angular) for angular in range(min(row, 2))]
    return {shell: 0.0 for shell in shells if shell not in ground}


def _madelung(electrons: int) -> Configuration:
    filled: Configuration = {}
    for shell in _FILLING_ORDER:
        if (left := electrons - sum(filled.values())) > 0:
            filled[shell] = float(min(left, 4 * shell.angular + 2))
    return filled


def _last_filled(symbol: str) -> Shell:
    return list(_madelung(atomic_number(symbol)))[-1]


def _with_frozen_f_shell(row: int, valence: float) -> Configuration:
    """A lanthanide or actinide whose open f shell is in the core."""
    shells = {Shell(row - 1, 0): 2.0, Shell(row - 1, 1): 6.0} if valence > 8 else {}
    outer = valence - sum(shells.values())
    shells |= {Shell(row - 1, 2): outer - 2, Shell(row, 0): min(outer, 2.0)}
    return {shell: electrons for shell, electrons in shells.items() if electrons > 0}
