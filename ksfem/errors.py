"""What ksfem raises and warns with. The command line maps each to an exit status."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_SPELLING: ContextVar[Callable[[str], str]] = ContextVar("spelling")


@contextmanager
def spelling(respell: Callable[[str], str]) -> Iterator[None]:
    """Rewrite the flags in messages with `respell`. The outermost such context decides."""
    token = _SPELLING.set(_SPELLING.get(respell))
    try:
        yield
    finally:
        _SPELLING.reset(token)


class _Spelled(Exception):
    def __init__(self, *parts: object) -> None:
        respell = _SPELLING.get(str)
        super().__init__(*(respell(part) if isinstance(part, str) else part for part in parts))


class InputError(_Spelled, ValueError):
    """The input cannot be used. The message names the cause and the remedy. Exit status 2."""


class ConvergenceError(_Spelled, RuntimeError):
    """A result was needed from an iteration that did not converge. Exit status 1.

    `result` is the unconverged `ksfem.Result`, where there is one.
    """

    def __init__(self, *parts: object, result: Any = None) -> None:
        super().__init__(*parts)
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        """A result belongs to its process, so a pickle has the message alone."""
        return type(self), self.args


class BreakdownError(_Spelled, ArithmeticError):
    """A numerical method has failed. The message names another. Exit status 3."""


class CompilerError(RuntimeError):
    """There is no C compiler, or it fails. The message names the remedy. Exit status 3."""


class KsfemWarning(_Spelled, UserWarning):
    """The run goes on, but the answer may not be the one that was meant."""
