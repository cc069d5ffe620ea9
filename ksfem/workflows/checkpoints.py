"""When a checkpoint is written, and which one a restart takes."""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ksfem.errors import InputError
from ksfem.output import checkpoint
from ksfem.output.element_file import ElementFile
from ksfem.output.folder import CHECKPOINT, Folder, checkpoints
from ksfem.planning.problem import Problem
from ksfem.scf.start import State
from ksfem.util.parallel import on_root

CHECKPOINT_SHARE = 0.05  # of the wall time
PASSING_SHARE = 0.01  # the same, among the many short ground states of a trajectory


class Schedule:
    """Writes the first checkpoint, and later ones while they take little time. Collective."""

    def __init__(self, folder: Folder, comm: MPI.Comm) -> None:
        self.path, self._folder, self._comm = folder.path / CHECKPOINT, folder, comm
        self._saved_at: float | None = None
        self._seconds = 0.0

    def is_due(self, share: float = CHECKPOINT_SHARE) -> bool:
        """Whether a checkpoint would take less than this share of the time, by rank 0's clock."""
        since = None if self._saved_at is None else time.monotonic() - self._saved_at
        return bool(self._comm.bcast(since is None or self._seconds < share * since))

    def save(self, problem: Problem, state: State, extra: Mapping[str, Any]) -> None:
        """Write a checkpoint. That of earlier converged results is kept."""
        started = time.monotonic()
        if self._saved_at is None:
            on_root(self._comm, self._folder.spare)
        checkpoint.save(self.path, problem, state, self._folder.stamped(extra))
        self._saved_at = time.monotonic()
        self._seconds = self._saved_at - started


def first_fitting[T](
    folder: Path, comm: MPI.Comm, take: Callable[[ElementFile], T]
) -> tuple[ElementFile, T]:
    """The folder's newest checkpoint that `take` does not refuse, and what that gives."""
    refusals = []
    for path in on_root(comm, lambda: checkpoints(folder)):
        try:
            file = on_root(comm, partial(checkpoint.find, path))
            return file, take(file)
        except InputError as error:
            refusals.append(error)
    raise refusals[0]


def resumed_by(problem: Problem, folder: Path) -> Path | None:
    """The checkpoint that a restart has accepted, and fitted this problem to. Collective."""

    def check(file: ElementFile) -> None:
        checkpoint.check(file, problem)

    paths = on_root(problem.comm, lambda: checkpoints(folder))
    if len(paths) == 1:
        return paths[0]
    with suppress(InputError):
        return first_fitting(folder, problem.comm, check)[0].path
    return None
