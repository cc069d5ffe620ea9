"""SIGTERM and Ctrl-C, put off until a checkpoint can be written and all ranks stop together."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from ksfem.util.runtime import take_signals_back

# A shell and mpirun may both pass on one Ctrl-C. A second one this much later is the user's own.
IMPATIENCE_SECONDS = 1.0


class Interrupted(KeyboardInterrupt):
    """All ranks have stopped on a signal. The message says how to go on."""


class Signals:
    """Records SIGTERM and SIGINT. A lone rank that has nothing to save stops at once."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.saving = False  # whether there is work that a checkpoint would keep
        self._comm = comm
        self._heard: list[float] = []

    @contextmanager
    def deferred(self, active: bool) -> Iterator[None]:
        """Record signals in place of acting on them, if `active`."""
        take_signals_back()
        self._heard.clear()
        previous = {}
        if active and threading.current_thread() is threading.main_thread():
            previous = {n: signal.signal(n, self._note) for n in (signal.SIGTERM, signal.SIGINT)}
        try:
            yield
        finally:
            self.saving = False
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def heard(self) -> bool:
        """Whether any rank has been told to stop. Collective."""
        return bool(self._comm.allreduce(bool(self._heard), MPI.LOR))

    def stop_if_heard(self) -> None:
        """Raise `Interrupted` if any rank has been told to stop. Collective."""
        if self.heard():
            raise Interrupted("stopped by a signal.")

    def _note(self, number: int, _: object) -> None:
        self._heard.append(time.monotonic())
        if number == signal.SIGINT and self._heard[-1] - self._heard[0] > IMPATIENCE_SECONDS:
            raise KeyboardInterrupt
        if self._comm.size == 1 and not self.saving:
            raise Interrupted("stopped by a signal.")
