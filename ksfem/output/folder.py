"""The output folder. Nothing here is collective: one rank holds it.

- One run at a time has the folder, and the files of a result appear together.
- No file is removed or replaced that is the run's input, or that is not as ksfem left it.
- Converged results stay whole, here or in `previous/`, until newer ones have converged.
- Only a relaxation touches what a relaxation wrote, and likewise for dynamics.

`archive` keeps the work of other tasks, before any of this replaces it.
"""

import json
import os
import shutil
import tempfile
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from ksfem.errors import InputError
from ksfem.output import report
from ksfem.output.element_file import MAGIC
from ksfem.output.task import Task
from ksfem.util.locks import HeldError, locked

REPORT, LOG, CHECKPOINT = "result.json", "ksfem.log", "checkpoint.bin"
PREVIOUS = "previous"  # holds the last converged results while newer ones are unfinished
FILES = {
    "density": "density.vtu",
    "atoms": "atoms.vtu",
    "mesh": "mesh.vtu",
    "summary": "summary.png",
    "dos": "dos.csv",
    "dos_plot": "dos.png",
    "pdos": "pdos.csv",
    "pdos_plot": "pdos.png",
    "cube": "density.cube",
    "all_electron_cube": "all_electron_density.cube",
    "relaxed": "relaxed.xyz",
    "relaxed_cell": "relaxed.extxyz",
    "trajectory": "trajectory.extxyz",
    "spectrum": "spectrum.png",
    "modes": "modes.extxyz",
    "path": "path.extxyz",
    "path_plot": "path.png",
    "bands": "bands.json",
    "bands_plot": "bands.png",
}
RELAXED = (FILES["relaxed"], FILES["relaxed_cell"])
RELAXATION = (*RELAXED, FILES["trajectory"])
ANALYSES = tuple(FILES[key] for key in ("spectrum", "modes", "bands", "bands_plot"))
RUNNING_TRAJECTORY = "trajectory.partial.extxyz"  # grows during a relaxation or dynamics
# The checkpoint goes first and the report last, both into `previous/` and out of it.
_GROUND_STATE = (CHECKPOINT, *(name for name in FILES.values() if name not in RELAXATION), REPORT)
_STAGE, _LOCK = ".ksfem-staging", ".ksfem-lock"
_ORDERS = "orders.json"  # in the stage once it is complete: the files that it makes obsolete
_MARK = ".set-aside"  # tells our own `previous` from a user's folder of that name
_SAMPLE_BYTES = 2**20  # of each end of a file, for its fingerprint


def prepare(folder: Path) -> None:
    """Create the folder, and prove that it takes files."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"ksfem")
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(
            f"{folder}: cannot write to the output folder ({reason}). Choose another with -o."
        ) from error


@contextmanager
def claimed(path: Path, names: Collection[str], inputs: Iterable[Path] = ()) -> Iterator["Folder"]:
    """Lock the folder for a run that writes the files `names`, and that has read `inputs`."""
    prepare(path)
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(path / _LOCK))
        except HeldError:
            raise InputError(
                f"{path}: another run is writing to this folder. Wait for it, or choose another "
                "folder with -o."
            ) from None
        folder = Folder(path, tuple(inputs))
        folder.finish_publishing()
        folder.check_room(names)
        yield folder


def checkpoints(path: Path) -> list[Path]:
    """Where a restart may find its checkpoint: the newest, then that of converged results."""
    aside = previous_folder(path) / CHECKPOINT
    return [path / CHECKPOINT, *[aside] * aside.exists()]


class Folder:
    """A folder that has been `claimed`."""

    def __init__(self, path: Path, inputs: tuple[Path, ...]) -> None:
        self.path, self.stage, self._inputs = path, path / _STAGE, inputs
        self.task: Task | None = None  # of the run that holds it
        self.staying: frozenset[str] = frozenset()  # other commands' files on the same problem

    def stamped(self, record: Mapping[str, Any]) -> dict[str, Any]:
        """A report, or the `extra` of a checkpoint, with the task that it belongs to."""
        return {**record, **(self.task.record() if self.task else {})}

    def check_room(self, names: Collection[str]) -> None:
        """Refuse to write files of these names over what must stay."""
        ours = {*self.written(), LOG, RUNNING_TRAJECTORY}
        dropped = {*names, *_GROUND_STATE, *RELAXATION * (FILES["trajectory"] in names)}
        for path in (previous_folder(self.path) / name for name in dropped):
            if self._is_input(path):
                raise InputError(f"{path} may be replaced by this run. Copy it elsewhere first.")
        for path in (self.path / name for name in names if os.path.lexists(self.path / name)):
            if self._is_input(path):
                reason = "it is this run's own input"
            elif path.name not in ours:
                reason = "ksfem did not write it, or it has been changed since"
            else:
                continue
            raise InputError(
                f"{path} would be overwritten, but {reason}. Move it, or choose another folder "
                "with -o."
            )

    def spare(self) -> None:
        """Hard-link converged results into `previous/`, before any of them is replaced."""
        earlier, aside = read_report(self.path), previous_folder(self.path)
        if not earlier.get("converged") or earlier == read_report(aside):
            return
        if (aside / REPORT).exists():
            self._drop(aside, _GROUND_STATE)
        names = {REPORT, *earlier.get("files", {}).values()} & self.written().keys()
        for name in (name for name in _GROUND_STATE if name in names):
            self._set_aside(name)

    def open_stage(self) -> None:
        """Make an empty `stage` for the files of one result."""
        shutil.rmtree(self.stage, ignore_errors=True)
        self.stage.mkdir()

    def abandon_stage(self) -> None:
        """Remove the stage unless it is complete: then the next run finishes publishing it."""
        if not (self.stage / _ORDERS).exists():
            shutil.rmtree(self.stage, ignore_errors=True)

    def publish(self, content: Mapping[str, Any]) -> None:
        """Move the staged files into the folder, with `content` as their report."""
        new, old = set(os.listdir(self.stage)), self.written()
        self.check_room(new | {REPORT})
        converged, relaxing = bool(content.get("converged")), FILES["trajectory"] in new
        displaced = {*FILES.values()} - {*(() if relaxing else RELAXATION)} if new else set()
        displaced -= self.staying
        obsolete = {n for n in displaced & old.keys() - new if not self._is_input(self.path / n)}
        if not converged:
            self.spare()
        earlier = read_report(self.path)
        cut_short = "dynamics" in earlier and not earlier.get("converged")
        finished = bool(old.keys() & set(RELAXED)) or (
            "dynamics" in content and FILES["trajectory"] in old and not cut_short
        )
        if not converged and relaxing and finished:
            self._drop(previous_folder(self.path), RELAXATION)
            for name in old.keys() & set(RELAXATION):
                self._set_aside(name)
        prints = {name: old[name] for name in old.keys() - obsolete}
        prints |= {name: file_fingerprint(self.stage / name) for name in new}
        prints = {name: prints[name] for name in FILES.values() if name in prints}
        report.write(self.stage / REPORT, self.stamped(content) | {"fingerprints": prints})
        outdated = [*_GROUND_STATE, *RELAXATION * relaxing] * converged
        report.write(self.stage / ".orders", {"here": sorted(obsolete), "previous": outdated})
        (self.stage / ".orders").replace(self.stage / _ORDERS)
        self.finish_publishing()

    def finish_publishing(self) -> None:
        """Move a complete stage in and delete obsolete files. Safe to repeat after a crash."""
        if (self.stage / _ORDERS).exists():
            orders, ours = _read_json(self.stage / _ORDERS), self.written()
            for name in ours.keys() & set(orders["here"]):
                if not self._is_input(self.path / name):
                    (self.path / name).unlink()
            # The report goes last, so it never names a file that is not there.
            staged = [
                name for name in (*RELAXATION, *_GROUND_STATE) if (self.stage / name).exists()
            ]
            self.check_room(staged)
            for name in staged:
                (self.stage / name).replace(self.path / name)
            self._drop(previous_folder(self.path), orders["previous"])
            (self.stage / _ORDERS).unlink()
        shutil.rmtree(self.stage, ignore_errors=True)

    def written(self) -> dict[str, str]:
        """The files that are as ksfem left them, and their fingerprints."""
        earlier = read_report(self.path)
        present = [name for name in FILES.values() if (self.path / name).is_file()]
        prints = {name: file_fingerprint(self.path / name) for name in present}
        listed = earlier.get("files", {}).values()  # all that a report without fingerprints says
        known = earlier.get("fingerprints", {n: prints[n] for n in present if n in listed})
        ours = {name: value for name, value in prints.items() if known.get(name) == value}
        if _is_checkpoint(self.path / CHECKPOINT):
            ours[CHECKPOINT] = ""
        return ours | ({REPORT: ""} if earlier else {})

    def _is_input(self, path: Path) -> bool:
        return any(os.path.realpath(path) == os.path.realpath(each) for each in self._inputs)

    def _set_aside(self, name: str) -> None:
        aside = previous_folder(self.path)
        aside.mkdir(exist_ok=True)
        (aside / _MARK).touch()
        if not (aside / name).exists():  # or an attempt was cut short
            link_or_copy(self.path / name, aside / name)

    def _drop(self, aside: Path, names: Iterable[str]) -> None:
        if not (aside / _MARK).exists():
            return
        for name in names:
            (aside / name).unlink(missing_ok=True)
        if os.listdir(aside) == [_MARK]:
            shutil.rmtree(aside)


def read_report(folder: Path) -> dict[str, Any]:
    """The folder's result.json; empty if there is none, or if it is not ksfem's."""
    content = _read_json(folder / REPORT)
    return content if {"format_version", "n_dofs", "settings"} <= content.keys() else {}


def link_or_copy(source: Path, target: Path) -> None:
    """Hard-link a file, or else copy it, atomically."""
    try:
        os.link(source, target)
    except OSError:  # a file system without hard links
        shutil.copyfile(source, target.with_name(".copy"))
        target.with_name(".copy").replace(target)


def _read_json(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        if isinstance(content := json.loads(path.read_bytes()), dict):
            return content
    return {}


def previous_folder(folder: Path) -> Path:
    """Our `previous/`, which takes a number if the user has something of that name."""
    for mark in sorted(folder.glob(f"{PREVIOUS}*/{_MARK}")):
        if mark.parent.name.removeprefix(PREVIOUS).removeprefix("-").strip("0123456789") == "":
            return mark.parent
    paths = (folder / (PREVIOUS + f"-{number}" * (number > 1)) for number in count(1))
    return next(path for path in paths if not os.path.lexists(path))


def _is_checkpoint(path: Path) -> bool:
    """Whether the file starts as a checkpoint. A damaged one counts: a fresh run replaces it."""
    with suppress(OSError), path.open("rb") as file:
        return MAGIC.startswith(file.read(len(MAGIC)))
    return False


def file_fingerprint(path: Path) -> str:
    """The size, and a checksum of both ends. Unlike a file's time, it survives copying."""
    with path.open("rb") as file:
        size, head = os.fstat(file.fileno()).st_size, file.read(_SAMPLE_BYTES)
        file.seek(max(size - _SAMPLE_BYTES, len(head)))
        return f"{size}-{zlib.crc32(head + file.read()):08x}"
