"""Call a user's function with UFL's symbols, and refuse DOLFINx functions of another mesh.

A run makes its own mesh, so a `fem.Function` that the user had before it lives on another.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from ksfem.errors import InputError
from ksfem.forms import Expression


def expression_of(name: str, function: Callable[..., Any], arguments: tuple) -> Expression:
    """What the function returns, as UFL. The last argument is the coordinate."""
    refusal = (
        f"{name} is or uses a DOLFINx Function of another mesh, which ksfem cannot carry over to "
        "the mesh that it makes. Write a formula in the UFL coordinate x, as in 0.01 * x[2]."
    )
    with _point_values_refused(refusal):
        value = function(*arguments)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    expression = ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
    mesh = ufl.domain.extract_unique_domain(arguments[-1])
    if any(f.ufl_function_space().ufl_domain() != mesh for f in extract_coefficients(expression)):
        raise InputError(refusal)
    return expression


@contextmanager
def _point_values_refused(message: str) -> Iterator[None]:
    """Make f(x) and float(f) fail for a field f, where UFL would never return.

    It tries float(f) and then complex(f), each of which evaluates f again. It also swallows the
    RecursionError, so the calls double with each level of the stack.
    """

    def refuse(*_: object, **__: object) -> NoReturn:
        raise InputError(message)

    field: Any = ufl.Coefficient
    evaluate, field.evaluate = field.evaluate, refuse
    try:
        yield
    finally:
        field.evaluate = evaluate
