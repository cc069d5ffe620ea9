"""From the radial tables of any file format to a `Pseudopotential`."""

from collections.abc import Sequence

import numpy as np
from ase.data import atomic_numbers, chemical_symbols

from ksfem.atoms.pseudopotential import Projector, Pseudopotential
from ksfem.atoms.readers import tail
from ksfem.errors import InputError
from ksfem.util.arrays import Floats

# pw.x ignores the local potential and the core density beyond this radius, in bohr, and files
# rely on that. `tail` deals with the noise within it.
TRUSTED_RADIUS = 10.0
# Sound files have |r V + Z| below 1e-2 where they end; a wrong charge or unit gives 0.5 or more.
TAIL_TOLERANCE = 0.1
# Projectors this far below their peak are rounding noise, which would widen their range.
NEGLIGIBLE = 1e-10
HIGHEST_ANGULAR = 3
FEWEST_POINTS = 20

CUT_OFF = "The file is cut off or damaged: copy it again."
USE_NORM_CONSERVING = (
    "Use a norm-conserving, scalar-relativistic one (PseudoDojo, SG15), a PAW-XML file, or "
    "--pseudo paw."
)


def unsupported(kind: str) -> InputError:
    """The refusal of a kind of pseudopotential that the Hamiltonian has no terms for."""
    return InputError(f"this is {kind}, which ksfem cannot use. {USE_NORM_CONSERVING}")


def element(word: str) -> str:
    """The chemical symbol for a symbol in any case, or for an atomic number."""
    word = word.strip()
    if word.isdecimal() and 0 < int(word[:4]) < len(chemical_symbols):
        return str(chemical_symbols[int(word)])
    if not atomic_numbers.get(word.capitalize()):
        raise InputError(f"{word[:40]!r} is not a chemical element. Write a symbol such as Al.")
    return word.capitalize()


def over_r(r: Floats, table: Floats) -> Floats:
    """f(r) from r f(r). The value at r = 0 is a placeholder, since `assemble` drops that point."""
    return np.divide(table, r, out=np.zeros_like(table), where=r > 0)


def diagonalised(angulars: Sequence[int], betas: Floats, coupling: Floats) -> list[Projector]:
    """Σ_ij |β_i⟩ D_ij ⟨β_j| as Σ_k |β'_k⟩ d_k ⟨β'_k|. `betas` is (projectors, points)."""
    for angular, beta, row in zip(angulars, betas, coupling, strict=True):
        _refuse_lost(angular, beta, coupled=bool(row.any()))
    projectors = []
    for angular in sorted(set(angulars)):
        members = np.flatnonzero(np.equal(angulars, angular))
        block = coupling[np.ix_(members, members)]
        if not np.allclose(block, block.T):
            raise InputError("the projectors' coupling matrix is not symmetric. Get a sound copy.")
        strengths, vectors = np.linalg.eigh(block)
        for strength, values in zip(strengths, vectors.T @ betas[members], strict=True):
            projectors.append(Projector(angular, float(strength), values))
    return projectors


def assemble(
    symbol: str,
    valence: float,
    functional: str | None,
    r: Floats,
    local: Floats,
    projectors: Sequence[Projector],
    core_density: Floats | None = None,
) -> Pseudopotential:
    """Check tables in hartree and bohr, and drop r = 0, the tail's noise and idle projectors."""
    _check_tables(symbol, valence, r, local)
    for each in projectors:
        _refuse_lost(each.angular, each.values, coupled=each.strength != 0)
    trusted = (r > 0) & (r <= TRUSTED_RADIUS)
    kept = tuple(
        Projector(each.angular, each.strength, _trimmed(each.values[trusted]))
        for each in projectors
        if each.strength != 0 and each.values[trusted].any()
    )
    if any(each.angular > HIGHEST_ANGULAR for each in kept):
        raise unsupported(f"a pseudopotential with projectors above l = {HIGHEST_ANGULAR}")
    core = core_density[trusted] if core_density is not None and core_density.any() else None
    local = tail.faded(r[trusted], local[trusted], valence)
    return Pseudopotential(symbol, valence, functional, r[trusted], local, kept, core)


def _refuse_lost(angular: int, beta: Floats, coupled: bool) -> None:
    """ONCVPSP 4.0.1 wrote zeros in place of a channel's third projector."""
    if coupled and not beta.any():
        raise InputError(
            f"a projector with l = {angular} is all zeros, but its coefficient is not: the "
            "generator lost it, and energies would be wrong. Get a corrected file."
        )


def _check_tables(symbol: str, valence: float, r: Floats, local: Floats) -> None:
    if np.count_nonzero(r <= TRUSTED_RADIUS) < FEWEST_POINTS or r[0] < 0 or min(np.diff(r)) <= 0:
        raise InputError(f"the radial grid is too short, or does not ascend. {CUT_OFF}")
    if not 0 < valence <= atomic_numbers[symbol]:
        raise InputError(f"{symbol} cannot have {valence:g} valence electrons. Get a sound copy.")
    tail_charge = -(r * local)[r <= TRUSTED_RADIUS][-1]
    if abs(tail_charge - valence) > TAIL_TOLERANCE:
        raise InputError(
            f"the local potential ends as -{tail_charge:.3g}/r, but the valence charge is "
            f"{valence:g}. Get a sound copy."
        )


def _trimmed(values: Floats) -> Floats:
    last = np.flatnonzero(abs(values) > NEGLIGIBLE * abs(values).max())[-1]
    return np.where(np.arange(len(values)) <= last, values, 0.0)
