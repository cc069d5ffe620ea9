"""PAW-XML, versions 0.5 to 0.7, as GPAW's and ATOMPAW's generators write it."""

import re
from collections.abc import Callable
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from scipy.interpolate import CubicSpline

from ksfem.atoms.harmonics import Y00
from ksfem.atoms.paw.tables import PawTables, assemble
from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.atoms.readers import functionals
from ksfem.atoms.readers.tables import CUT_OFF, FEWEST_POINTS, HIGHEST_ANGULAR, element
from ksfem.atoms.shells import Shell
from ksfem.errors import InputError
from ksfem.util.arrays import Floats, Integers
from ksfem.util.text import count, number, to_float

MOST_POINTS, MOST_STATES = 100_000, 16
ELECTRON_TOLERANCE = 1e-3
# r(i) of each kind of grid, from a function that gives its parameters by name.
GRIDS: dict[str, Callable[[Callable[[str], float], np.ndarray], np.ndarray]] = {
    "r=d*i": lambda p, i: p("d") * i,
    "r=a*exp(d*i)": lambda p, i: p("a") * np.exp(p("d") * i),
    "r=a*(exp(d*i)-1)": lambda p, i: p("a") * (np.exp(p("d") * i) - 1),
    "r=a*i/(1-b*i)": lambda p, i: p("a") * i / (1 - p("b") * i),
    "r=a*i/(n-i)": lambda p, i: p("a") * i / (p("n") - i),
    "r=(i/n+a)^5/a-a^4": lambda p, i: (i / p("n") + p("a")) ** 5 / p("a") - p("a") ** 4,
}


def recognises(text: str) -> bool:
    """Whether this is the start of a PAW-XML file."""
    return bool(re.search(r"<paw_(setup|dataset)\b", text))


def elements(text: str) -> list[str]:
    """The element, from the start of a file."""
    found = re.search(r"""<atom\b[^>]*\bsymbol\s*=\s*["']([^"']*)""", text)
    if not found:
        raise InputError(f"it names no element. {CUT_OFF}")
    return [element(found[1])]


def parse(text: str) -> Pseudopotential:
    """The dataset, before its free atom is solved."""
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise InputError(f"its XML is broken: {error}. {CUT_OFF}") from None
    atom, file = _child(root, "atom"), _File(root)
    given = _child(root, "valence_states").findall("state")
    if not 0 < len(given) <= MOST_STATES:
        raise InputError(f"it has {len(given)} valence states; ksfem takes 1 to {MOST_STATES}.")
    angulars = np.array([count(_text(state, "l"), "<state l>") for state in given])
    if angulars.max() > HIGHEST_ANGULAR:
        raise InputError(f"it has projectors above l = {HIGHEST_ANGULAR}. Use another dataset.")
    order = np.argsort(angulars, kind="stable")
    states = [given[index] for index in order]
    bound = [state for state in states if _value(state, "n", 0.0) > 0]
    if len({(_value(state, "n"), _value(state, "l")) for state in bound}) < len(bound):
        raise InputError("two of its states have the same n and l. Get a sound copy.")
    occupations = np.array([_value(state, "f", 0.0) for state in states])
    valence = _value(atom, "valence")
    if abs(occupations.sum() - valence) > ELECTRON_TOLERANCE or not valence > 0:
        raise InputError(
            f"its states hold {occupations.sum():g} of {valence:g} valence electrons. Use a "
            "dataset of a neutral atom."
        )
    kinetic = _numbers(_child(root, "kinetic_energy_differences"), len(states) ** 2)
    radii = [_value(node, "rc", 0.0) for node in (*states, *root.findall("paw_radius"))]
    if not file.r[FEWEST_POINTS - 1] < max(radii) < file.r[-1]:
        raise InputError("its states' radius rc is missing, or off the grid. Get a sound copy.")
    return assemble(
        PawTables(
            symbol=element(_text(atom, "symbol")),
            valence=valence,
            functional=_functional(_child(root, "xc_functional")),
            r=file.r,
            steps=file.steps,
            radius=max(radii),
            angulars=angulars[order],
            radii=np.array([each or max(radii) for each in radii[: len(states)]]),
            states={
                Shell(int(_value(s, "n")), int(_value(s, "l"))): (_value(s, "f", 0), _value(s, "e"))
                for s in bound
            },
            bound=[states.index(state) for state in bound],
            occupations=occupations,
            projectors=file.by_state("projector_function", states),
            waves=file.by_state("ae_partial_wave", states),
            pseudo_waves=file.by_state("pseudo_partial_wave", states),
            kinetic=kinetic.reshape(len(states), -1)[np.ix_(order, order)],
            core_density=Y00 * file.function(_child(root, "ae_core_density")),
            pseudo_core_density=Y00 * file.function(_child(root, "pseudo_core_density")),
            zero_potential=Y00 * file.function(_child(root, "zero_potential")),
            shape=file.shape(),
            core_taus=_core_taus(root, file),
            core_exchange=_core_exchange(root, angulars, order),
            within_core=sum(_value(n, "core-core", 0.0) for n in root.findall("exact_exchange")),
        )
    )


def _core_taus(root: Element, file: "_File") -> Floats | None:
    nodes = [root.find(f"{kind}_core_kinetic_energy_density") for kind in ("ae", "pseudo")]
    found = [Y00 * file.function(node) for node in nodes if node is not None]
    return np.array(found) if len(found) == 2 else None


def _core_exchange(root: Element, angulars: Integers, order: Integers) -> Floats | None:
    """The radial matrix in this order. GPAW gives the upper triangle of that between orbitals."""
    if (node := root.find("exact_exchange_X_matrix")) is None:
        return None
    sizes = 2 * angulars + 1
    upper = np.triu_indices(sizes.sum())
    if len((node.text or "").split()) != len(upper[0]):
        return None
    whole, firsts = np.zeros((sizes.sum(),) * 2), (np.cumsum(sizes) - sizes)[order]
    whole[upper] = whole[upper[::-1]] = _numbers(node, len(upper[0]))
    return whole[np.ix_(firsts, firsts)] * (angulars[order, None] == angulars[order])


class _File:
    """The radial functions of a file, on the grid that reaches furthest."""

    def __init__(self, root: Element) -> None:
        self._root = root
        _child(root, "radial_grid")
        self._grids = {_text(node, "id"): _grid(node) for node in root.findall("radial_grid")}
        self.r, self.steps = max(self._grids.values(), key=lambda grid: grid[0][-1])

    def function(self, node: Element) -> Floats:
        """Zero beyond the end of its own grid."""
        if (name := _text(node, "grid")) not in self._grids:
            raise InputError(f"<{node.tag}> is on the grid {name!r}, which is missing. {CUT_OFF}")
        r = self._grids[name][0]
        values = _numbers(node, len(r))
        if r is self.r:
            return values
        return np.where(self.r <= r[-1], CubicSpline(r, values)(np.minimum(self.r, r[-1])), 0.0)

    def by_state(self, tag: str, states: list[Element]) -> Floats:
        """(n_states, n_r)."""
        nodes = {_text(node, "state"): node for node in self._root.findall(tag)}
        names = [_text(state, "id") for state in states]
        if missing := [name for name in names if name not in nodes]:
            raise InputError(f"it has no <{tag}> for the state {missing[0]!r}. {CUT_OFF}")
        values = np.array([self.function(nodes[name]) for name in names])
        if not values.any(axis=1).all():
            raise InputError(f"one <{tag}> is all zeros. Get a sound copy.")
        return values

    def shape(self) -> Floats:
        """The shape function for l = 0. The others change nothing outside the sphere."""
        _child(self._root, "shape_function")
        nodes = [n for n in self._root.findall("shape_function") if not _value(n, "l", 0.0)]
        kind = _text(nodes[0], "type").lower() if nodes else "none for l = 0"
        if kind in ("num", "numeric"):
            # Where each pair of states has its own, the zero potential belongs to the general one.
            return self.function(min(nodes, key=lambda node: "state1" in node.attrib))
        if kind not in ("gauss", "exp", "sinc", "bessel"):
            raise InputError(f"its shape function is {kind}, which PAW-XML does not define.")
        if not (radius := _value(nodes[0], "rc")) > 0:
            raise InputError("its shape function has no positive rc. Get a sound copy.")
        t = self.r / radius
        if kind == "sinc":
            return np.sinc(t) ** 2 * (t < 1)
        if kind == "bessel":  # the first two j_0 that vanish at rc, with no slope there
            return (np.sinc(t) + np.sinc(2 * t)) * (t < 1)
        return np.exp(-(t ** (2 if kind == "gauss" else _value(nodes[0], "lamb"))))


def _grid(node: Element) -> tuple[Floats, Floats]:
    """r, and dr/di by a complex step."""
    equation = "".join(_text(node, "eq").split())
    if equation not in GRIDS:
        raise InputError(f"its radial grid is {equation}, which PAW-XML does not define.")
    first, last = (count(_text(node, key), f"<radial_grid {key}>") for key in ("istart", "iend"))
    if not FEWEST_POINTS <= last - first < MOST_POINTS:
        raise InputError(f"a radial grid must have {FEWEST_POINTS} to {MOST_POINTS:,} points.")
    with np.errstate(all="ignore"):
        z = GRIDS[equation](lambda key: _value(node, key), np.arange(first, last + 1) + 1e-20j)
    r = np.where(np.abs(z.real) < 1e-14, 0.0, z.real)
    if not (np.isfinite(r).all() and r[0] >= 0 and (np.diff(r) > 0).all()):
        raise InputError("its radial grid does not ascend. Get a sound copy.")
    return r, z.imag * 1e20


def _functional(node: Element) -> str:
    name = _text(node, "name")
    return functionals.from_short_name("pw" if name.upper() == "LDA" else name)


def _child(parent: Element, tag: str) -> Element:
    if (node := parent.find(tag)) is None:
        raise InputError(f"it has no <{tag}>. {CUT_OFF}")
    return node


def _text(node: Element, key: str) -> str:
    if key not in node.attrib:
        raise InputError(f"<{node.tag}> has no attribute {key}. Get a sound copy.")
    return node.attrib[key].strip()


def _value(node: Element, key: str, default: float | None = None) -> float:
    if default is not None and key not in node.attrib:
        return default
    return number(_text(node, key), f"<{node.tag} {key}>")


def _numbers(node: Element, size: int) -> Floats:
    """They may be huge: ATOMPAW's unbound partial waves diverge outside the sphere."""
    values = np.array([to_float(word) for word in (node.text or "").split()], dtype=float)
    if len(values) != size or not np.isfinite(values).all():
        raise InputError(f"<{node.tag}> does not hold {size} finite numbers. {CUT_OFF}")
    return values
