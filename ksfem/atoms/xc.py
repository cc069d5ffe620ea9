"""Exchange and correlation: E_xc = ∫ e(ρ, σ, τ) from libxc, with σ = ∇ρ·∇ρ, and exact exchange."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ksfem.atoms import libxc
from ksfem.atoms.meta_gga import without_noise
from ksfem.atoms.xc_names import SHORT_NAMES, in_libxc
from ksfem.errors import InputError
from ksfem.util.arrays import Floats

_ADVICE = (
    f"Use {', '.join(SHORT_NAMES)}, another such as pw91, rpbe or bp86, or libxc's "
    "names, as in gga_x_b88+gga_c_p86."
)
# libxc evaluates only a part of these, and no flag says so. The patterns are of its names.
_INCOMPLETE = {
    r"vdw|_df3_|vv10": "needs nonlocal correlation, which ksfem does not support",
    r"_(d[234]?(bj|zero)?|3c|s12g|dlb97)$": "needs a dispersion term, which --xc does not add",
    r"^(?!hyb).*_(erf|yukawa|hjs|ityh|sfat|lypr|pmgb06)(_|$)": (
        "is one range of a range-separated hybrid"
    ),
    r"_epc\d": "is for the correlation of electrons with protons",
    r"_lambda_\w+_n$|_x_rae$": "has the number of electrons as a parameter, which is not set",
}

_PREFIXES = (
    *([f"{family}_xc_"] for family in ("hyb_gga", "hyb_mgga", "mgga")),
    *([f"{family}_x_", "mgga_c_"] for family in ("hyb_mgga", "mgga")),
)

# Points per call of libxc: its work arrays stay in the processor's cache, whatever the mesh.
_CHUNK = 16384


class ExactExchange(NamedTuple):
    """Electrons exchange through `full` / r + `short` erfc(ω r) / r."""

    omega: float
    full: float
    short: float


@dataclass(frozen=True)
class Functional:
    """A sum of libxc functionals. Make one with `functional` or `from_libxc_ids`."""

    name: str  # canonical: the short name where there is one, else libxc's names joined by +
    ids: tuple[int, ...]  # libxc's, exchange first

    @property
    def is_gga(self) -> bool:
        """Whether `evaluate` needs σ, as a meta-GGA does too."""
        return any(_inputs(number) > 1 for number in self.ids)

    @property
    def is_meta(self) -> bool:
        """Whether it needs τ."""
        return any(_inputs(number) > 2 for number in self.ids)

    @cached_property
    def exact_exchange(self) -> ExactExchange | None:
        """That of a hybrid, which `evaluate` leaves out."""
        if self == HARTREE_FOCK:
            return ExactExchange(0.0, 1.0, 0.0)
        hybrids = [number for number in self.ids if str(libxc.name_of(number)).startswith("hyb")]
        return ExactExchange(*libxc.exact_exchange(hybrids[0])) if hybrids else None

    @property
    def needs_orbitals(self) -> bool:
        """Whether it is more than a function of the density."""
        return self.is_meta or self.exact_exchange is not None

    @property
    def semilocal(self) -> "Functional":
        """Itself; or if it `needs_orbitals`, the GGA for its potentials and free atoms."""
        return functional("blyp" if "lyp" in self.name else "pbe") if self.needs_orbitals else self

    @property
    def has_correlation(self) -> bool:
        """Whether it is more than exchange."""
        return any(_family_and_kind(number)[1] != "x" for number in self.ids)

    def evaluate(
        self, density: Floats, sigma: Floats | None = None
    ) -> tuple[Floats, Floats, Floats | None]:
        """Return e (n,) in Ha/bohr³, ∂e/∂ρ (n_spin, n), and ∂e/∂σ like `sigma` (None for an LDA).

        `density` is (1, n), or (2, n) for up and down; negative values count as zero.
        `sigma` is (1, n), or (3, n) for up·up, up·down and down·down.
        """
        energy, *slopes = self.derivatives(*(density, sigma)[: 1 + self.is_gga])
        return energy, slopes[0], slopes[1] if self.is_gga else None

    def derivatives(self, *inputs: Any) -> list[Floats]:
        """e, and its derivative by each input that the functional needs, of ρ, σ and τ."""
        self._check_shapes(inputs)
        energy, slopes = np.zeros(inputs[0].shape[1]), [np.zeros(each.shape) for each in inputs]
        for start in range(0, len(energy), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            given = [np.array(each[:, chunk].T, float, order="C") for each in inputs]
            np.maximum(given[0], 0.0, out=given[0])
            for number in self.ids:
                per_electron, *parts = _evaluator(number)(*given[: _inputs(number)])
                energy[chunk] += per_electron
                for slope, part in zip(slopes, parts, strict=False):
                    slope[:, chunk] += part.T
            energy[chunk] *= sum(given[0].T)
        return [energy, *slopes]

    def _check_shapes(self, inputs: Sequence[Floats]) -> None:
        """libxc gets bare pointers, so a wrong shape would read out of bounds."""
        density, (sigma, tau) = inputs[0], (*inputs[1:], None, None)[:2]
        if density.ndim != 2 or len(density) not in (1, 2):
            raise ValueError(f"density must have shape (1, n) or (2, n), not {np.shape(density)}")
        needed = (2 * len(density) - 1, density.shape[1])
        if self.is_gga and (sigma is None or sigma.shape != needed):
            raise ValueError(f"{self.name} is a GGA and needs sigma of shape {needed}")
        if self.is_meta and (tau is None or tau.shape != density.shape):
            raise ValueError(f"{self.name} is a meta-GGA and needs tau of shape {density.shape}")


NO_FUNCTIONAL = Functional("none", ())  # leaves exchange and correlation to the user's own terms
HARTREE_FOCK = Functional("hf", ())


def functional(name: str) -> Functional:
    """The functional with libxc's names joined by + or a comma, a name of `xc_names`, or none."""
    text = name.strip().lower()
    if known := {each.name: each for each in (NO_FUNCTIONAL, HARTREE_FOCK)}.get(text):
        return known
    words = [word.strip() for word in re.split("[+,]", in_libxc(text) or text)]
    return from_libxc_ids(number for word in words if word for number in _numbers(word))


def from_libxc_ids(ids: Iterable[int]) -> Functional:
    """The sum of libxc's functionals with these ids. An id of 0 stands for none."""
    names = [(_supported_name(int(number)), int(number)) for number in ids if number != 0]
    if not names:
        raise InputError(f"No exchange-correlation functional was named. {_ADVICE}")
    names.sort(key=lambda pair: (_family_and_kind(pair[1])[1] != "x", pair[0]))
    joined = "+".join(name for name, _ in names)
    if len(set(names)) < len(names):
        raise InputError(f"The functional {joined} names a part twice. Name each part once.")
    if sum(name.startswith("hyb") for name, _ in names) > 1:
        raise InputError(f"The functional {joined} has two hybrids. Name one.")
    short = {long: short for short, long in SHORT_NAMES.items()}.get(joined, joined)
    return Functional(short, tuple(number for _, number in names))


def _family_and_kind(number: int) -> list[str]:
    """Such as gga and x, for a hybrid too."""
    return str(libxc.name_of(number)).removeprefix("hyb_").split("_")[:2]


def _inputs(number: int) -> int:
    """How many of ρ, σ and τ it takes."""
    return 1 + ("lda", "gga", "mgga").index(_family_and_kind(number)[0])


def _evaluator(number: int) -> Callable[..., list[Floats]]:
    family, kind = _family_and_kind(number)
    evaluate = partial(libxc.evaluate, number)
    return (
        partial(without_noise, evaluate, is_correlation=kind == "c")
        if family == "mgga"
        else evaluate
    )


def _numbers(word: str) -> list[int]:
    if re.fullmatch(r"[0-9]{1,6}", word):
        return [int(word)]
    if number := libxc.number_of(word):
        return [number]
    # Users know hybrids and meta-GGAs by names such as cam-b3lyp and m06-l.
    stem = word.replace("-", "_")
    for prefixes in _PREFIXES:
        if all(numbers := [libxc.number_of(prefix + stem) or 0 for prefix in prefixes]):
            return numbers
    if objection := _missing_part(stem):
        raise InputError(f"The functional '{word}' {objection}. {_ADVICE}")
    raise InputError(f"Unknown functional '{word}'. {_ADVICE}")


def _supported_name(number: int) -> str:
    name = libxc.name_of(number)
    if name is None:
        raise InputError(f"libxc {libxc.version()} has no functional with id {number}. {_ADVICE}")
    if objection := _objection(number):
        raise InputError(f"The functional '{name}' {objection}. {_ADVICE}")
    return name


def _objection(number: int) -> str | None:
    if _family_and_kind(number)[1] == "k":
        return "is for the kinetic energy"
    flags = libxc.flags(number)
    if flags & libxc.NEEDS_LAPLACIAN:
        return "needs the Laplacian of the density, which ksfem does not support"
    if flags & libxc.YUKAWA:
        return "separates its ranges by Yukawa's potential, which ksfem does not support"
    if flags & libxc.NONLOCAL_CORRELATION:
        return _missing_part("vv10")
    if not flags & libxc.HAS_ENERGY:
        return "gives a potential but no energy"
    if not flags & libxc.THREE_DIMENSIONAL:
        return "is not for three dimensions"
    return _missing_part(str(libxc.name_of(number)))


def _missing_part(name: str) -> str | None:
    return next((part for names, part in _INCOMPLETE.items() if re.search(names, name)), None)
