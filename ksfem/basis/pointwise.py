"""UFL expressions evaluated at points, by NumPy.

`dolfinx.fem.Expression` would compile anew for each order and each number in an expression, and
would interpolate a field to the very nodes that hold its values. Here nothing is compiled, so
neither a first run nor a scan over a parameter waits.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.special
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives

from ksfem.forms import Expression
from ksfem.util.arrays import Floats

POINTS_AT_ONCE = 32768  # every intermediate result is kept, and should stay in cache

_FUNCTIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.Conj: np.conj,
    classes.Real: np.real,
    classes.Imag: np.imag,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: scipy.special.erf,
    classes.BesselJ: scipy.special.jv,
    classes.BesselY: scipy.special.yv,
    classes.BesselI: scipy.special.iv,
    classes.BesselK: scipy.special.kv,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Conditional: np.where,
}


class NotPointwiseError(ValueError):
    """An expression needs more than the given values at a point."""


def lowered(expression: Expression) -> Expression:
    """The expression with its derivatives expanded, and its tensor algebra in index notation."""
    return expand_derivatives(ufl.as_ufl(expression))


def evaluate(
    expressions: Sequence[Expression], given: Mapping[Expression, Floats], count: int
) -> list[Floats]:
    """Each `lowered` expression at `count` points, with the shape (*its own, count).

    `given` holds such arrays for the coordinate, and for any field or gradient in them.
    """
    results = [np.empty((*each.ufl_shape, count)) for each in expressions]
    for first in range(0, max(count, 1), POINTS_AT_ONCE):
        part = np.s_[..., first : first + POINTS_AT_ONCE]
        evaluator = _Evaluator({symbol: values[part] for symbol, values in given.items()})
        with np.errstate(all="ignore"):  # a conditional evaluates the branch that it guards, too
            for expression, result in zip(expressions, results, strict=True):
                for component in np.ndindex(expression.ufl_shape):
                    result[part][component] = evaluator.value(expression, component, {})
    return results


class _Evaluator:
    """Evaluates one component of a UFL node at a time; `indices` holds the free indices' values."""

    def __init__(self, given: Mapping[Expression, Floats]) -> None:
        self._given = given
        self._known: dict[tuple, Any] = {}

    def value(self, node: Expression, component: tuple, indices: dict[int, int]) -> Any:
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = node, component, tuple(indices[index] for index in free)
        if key not in self._known:
            self._known[key] = self._compute(node, component, indices)
        return self._known[key]

    def _compute(self, node: Expression, component: tuple, indices: dict[int, int]) -> Any:
        operands = node.ufl_operands
        if function := _FUNCTIONS.get(type(node)):
            parts = (component if _is_tensor(each) else () for each in operands)
            return function(*map(self.value, operands, parts, [indices] * len(operands)))
        match node:
            case classes.Indexed():
                picks = (
                    indices[each.count()] if isinstance(each, classes.Index) else int(each)
                    for each in operands[1]
                )
                return self.value(operands[0], tuple(picks), indices)
            case classes.IndexSum():
                bound = ({node.index().count(): k} for k in range(node.dimension()))
                return sum(self.value(operands[0], component, indices | each) for each in bound)
            case classes.ComponentTensor():
                counts = (index.count() for index in operands[1])
                return self.value(
                    operands[0], (), indices | dict(zip(counts, component, strict=True))
                )
            case classes.ListTensor():
                return self.value(operands[component[0]], component[1:], indices)
            case classes.Variable():
                return self.value(operands[0], component, indices)
        return self._leaf(node, component)

    def _leaf(self, node: Expression, component: tuple) -> Any:
        match node:
            case classes.Zero() | classes.RealValue():
                return 0.0 if isinstance(node, classes.Zero) else float(node)
            case classes.Identity():
                return float(component[0] == component[1])
            case fem.Constant():
                return float(np.asarray(node.value)[component])
        if node in self._given:
            return self._given[node][component]
        kinds = {classes.Grad: "this derivative", classes.ComplexValue: "a complex number"}
        raise NotPointwiseError(kinds.get(type(node), f"a {type(node).__name__}"))


def _is_tensor(node: Expression) -> bool:
    return not isinstance(node, classes.Condition) and bool(node.ufl_shape)
