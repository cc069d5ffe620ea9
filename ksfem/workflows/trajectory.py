"""The extended XYZ files of the commands that move atoms."""

import io
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ase import Atoms
from ase.io.extxyz import write_extxyz

from ksfem.errors import InputError
from ksfem.output.folder import FILES, RUNNING_TRAJECTORY, checkpoints
from ksfem.structures.constraints import recorded
from ksfem.util.parallel import on_root
from ksfem.workflows.job import Job

CLOCK = "time_fs"  # on the comment line of dynamics, and not of a relaxation


class Mark(NamedTuple):
    """How far a growing file had come."""

    size: int = 0
    checksum: int = 0

    def after(self, text: str) -> "Mark":
        """The mark once this text is appended."""
        return Mark(self.size + len(text.encode()), zlib.crc32(text.encode(), self.checksum))


def extxyz(frames: Sequence[Atoms]) -> str:
    """The frames as text, with their constraints. Each has its `info` from a `Statement`."""
    for frame in frames:
        frame.info |= recorded(frame)
    text = io.StringIO()
    write_extxyz(text, frames)
    return text.getvalue()


def append(path: Path, text: str) -> None:
    """Append the text to a file. Not collective."""
    with path.open("ab") as file:
        file.write(text.encode())


def rewind(folder: Path, mark: Mark) -> bool:
    """Bring the running trajectory to `mark`, or empty it if no file leads there. For one rank."""
    running = folder / RUNNING_TRAJECTORY
    for path in (running, *(each.with_name(FILES["trajectory"]) for each in checkpoints(folder))):
        with suppress(FileNotFoundError), path.open("rb") as file:
            start = file.read(mark.size)
            if (len(start), zlib.crc32(start)) != mark:
                continue
            with running.open("r+b" if path == running else "wb") as copy:
                copy.write(start)
                copy.truncate()
            return True
    running.write_bytes(b"")
    return mark.size == 0


def check_folder(job: Job, dynamics: bool) -> None:
    """Keep dynamics and a relaxation from replacing each other's trajectory. Collective."""

    def check(path: Path) -> None:
        with suppress(OSError), path.open(errors="replace") as file:
            comment = [file.readline(), file.readline()][1]
            if "units=angstrom" in comment and (f"{CLOCK}=" in comment) != dynamics:
                raise InputError(
                    f"{path} would be overwritten, but it is from `ksfem "
                    f"{'relax' if dynamics else 'md'}`. Move it, choose another folder with -o, "
                    "or give --overwrite."
                )

    if (folder := job.folder) is not None and not (job.options.dry_run or job.options.overwrite):
        on_root(job.comm, lambda: check(folder / FILES["trajectory"]))
        on_root(job.comm, lambda: check(folder / RUNNING_TRAJECTORY))
