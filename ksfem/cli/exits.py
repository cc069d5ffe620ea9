"""How the command ends: one message, no traceback for what a user can mend, and all ranks gone."""

import atexit
import gc
import io
import os
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from importlib import import_module
from typing import Any

from ksfem.errors import (
    BreakdownError,
    CompilerError,
    ConvergenceError,
    InputError,
    KsfemWarning,
    spelling,
)
from ksfem.util import runtime

CONVERGED, NOT_CONVERGED, BAD_INPUT, FAILED = range(4)

AGREEMENT_SECONDS = 3.0  # a rank that has waited this long is alone with its error
_POLL_SECONDS = 0.005
_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")


def is_first_rank() -> bool:
    """Whether this is rank 0, by the launcher's environment, so that MPI need not start."""
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


@contextmanager
def one_voice() -> Iterator[None]:
    """Silence all ranks but the first."""
    if is_first_rank():
        yield
        return
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        yield


def skip_last_collection() -> None:
    """Skip garbage collection at exit, which saves 0.3 s. Only for a process of our own."""
    atexit.register(gc.freeze)


def collect_rarely() -> None:
    """Make full garbage collections rare, which saves 0.2 s. Only for a process of our own."""
    gc.set_threshold(*gc.get_threshold()[:2], 100)


def unconverged(message: str) -> int:
    """Print the message once, and return the exit status."""
    if is_first_rank():
        _tell(f"ksfem: {message}")
    return NOT_CONVERGED


def status_of(command: Callable[[], int], parallel: bool) -> int:
    """Run the command, and turn what it raises into a message and a status."""
    comm = None
    with warnings.catch_warnings(), spelling(str), ExitStack() as handlers:
        warnings.showwarning = _showing_plainly(warnings.showwarning)
        try:
            with _sigterm_raising_after(handlers):
                if parallel:
                    runtime.prepare()
                    import_module("petsc4py.PETSc")
                    runtime.take_signals_back()
                    from mpi4py import MPI

                    comm = MPI.COMM_WORLD.Dup()  # no unfinished collective call can be pending here
            return command()
        except (Exception, KeyboardInterrupt) as error:
            status, message = _explain(error)
    if comm is not None and not _all_arrive(comm):
        _tell(message)
        time.sleep(AGREEMENT_SECONDS / 10)  # mpirun drops output that it has not yet forwarded
        MPI.COMM_WORLD.Abort(status)
    if is_first_rank() if comm is None else comm.rank == 0:
        _tell(message)
    return status


@contextmanager
def _sigterm_raising_after(handlers: ExitStack) -> Iterator[None]:
    """Hold SIGTERM back while PETSc starts, since it sets a handler that reports a crash."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def stop(*_: object) -> None:
        raise KeyboardInterrupt("stopped by a signal.")

    handlers.callback(
        signal.signal, signal.SIGTERM, signal.getsignal(signal.SIGTERM) or signal.SIG_DFL
    )
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, stop)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _explain(error: BaseException) -> tuple[int, str]:
    match error:
        case InputError():
            return BAD_INPUT, f"ksfem: error: {error}"
        case ConvergenceError():
            return NOT_CONVERGED, f"ksfem: {error}"
        case KeyboardInterrupt():
            return FAILED, f"ksfem: {str(error) or 'interrupted.'}"
        case MemoryError():
            return FAILED, "ksfem: error: out of memory. Try a lower --accuracy, or more machines."
        case OSError(strerror=str(reason)):
            place = f"{error.filename}: " if error.filename else ""
            return FAILED, f"ksfem: error: {place}{reason}. Earlier results are kept."
        case BreakdownError() | CompilerError() | ImportError() | FloatingPointError() | OSError():
            return FAILED, f"ksfem: error: {error}"
    return FAILED, "".join(traceback.format_exception(error)).rstrip()


def _all_arrive(comm: Any) -> bool:
    request, deadline = comm.Ibarrier(), time.monotonic() + AGREEMENT_SECONDS
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLL_SECONDS)
    return True


def _showing_plainly(usual: Callable[..., None]) -> Callable[..., None]:
    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, KsfemWarning):
            _tell(f"ksfem: warning: {message}")
        else:
            usual(message, category, *place, **more)

    return show


def _tell(message: str) -> None:
    with suppress(OSError):  # the full disk may be the very error
        print(message, file=sys.stderr, flush=True)
