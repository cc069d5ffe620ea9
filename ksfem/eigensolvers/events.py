"""Notable events of an SCF iteration. Code reads the cause, and people the text."""

from dataclasses import dataclass
from enum import Enum, auto


class Cause(Enum):
    """The first four change the subspace or the density, so the cycle must go on."""

    MORE_STATES = auto()
    GAP_CLOSED = auto()
    OVER_TOLERANCE = auto()  # of the error of truncation or interpolation
    SADDLE_POINT = auto()
    STALLED = auto()
    EXCHANGE = auto()  # a hybrid's operator has been renewed
    MISCOUNT = auto()  # the density misses the number of electrons


@dataclass(frozen=True)
class Event:
    """One line of the log."""

    cause: Cause
    text: str
