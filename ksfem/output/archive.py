"""Archives earlier work that a run may not replace in a subfolder, before the run writes.

A run may replace the finished result of the same task, and what its restart continues. All else
goes to `earlier-1-vibrations-Si2/` and so on, each of which is an output folder that loads and
restarts. Nothing here is collective.
"""

import os
import re
import shutil
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ksfem.errors import InputError
from ksfem.output.element_file import ElementFile
from ksfem.output.folder import (
    ANALYSES,
    CHECKPOINT,
    FILES,
    LOG,
    RELAXATION,
    REPORT,
    RUNNING_TRAJECTORY,
    Folder,
    file_fingerprint,
    link_or_copy,
    previous_folder,
    read_report,
)
from ksfem.output.task import Task

EARLIER = "earlier"
# Where no command is recorded, these keys of a report, its files or a checkpoint identify it.
_COMMAND_OF_KEY = {
    "dynamics": "md",
    "relaxation": "relax",
    "vibrations": "vibrations",
    "bands": "bands",
}
# These stay in the folder, where they may be edited or grow, so a hard link would not keep them.
_COPIED = (*RELAXATION, *ANALYSES, RUNNING_TRAJECTORY)


@dataclass(frozen=True)
class Consent:
    """What a run may replace, beside the finished result of its own task."""

    overwrite: bool = False  # everything
    resumed: Path | None = None  # the work of this checkpoint, which its restart has accepted
    last: Task | None = None  # the calculator's geometry before this one


@dataclass(frozen=True, eq=False)
class _Work:
    """The files of one earlier run, by their names. Some may be in `previous/`."""

    task: Task
    files: dict[str, Path]
    is_finished: bool = False

    def is_under_way(self, folder: Path) -> bool:
        """Whether it is an unfinished trajectory, and has the folder's newest checkpoint."""
        is_newest = self.files.get(CHECKPOINT) == folder / CHECKPOINT
        return is_newest and not self.is_finished and self.task.command in ("md", "relax")


def archive_other_work(
    folder: Folder, task: Task, names: Collection[str], consent: Consent
) -> list[str]:
    """Archive what a task that writes the files `names` may not replace. Gives log lines."""
    folder.task = task
    path, works = folder.path, _works(folder)
    if set(names) == {REPORT}:  # a dry run, after which `previous/` has a converged result
        others = [w for w in works if w.files.get(REPORT) == path / REPORT and not w.is_finished]
        return [] if consent.overwrite else [line for w in others for line in _archive(folder, w)]
    resumed = _holder(works, consent.resumed) if consent.resumed else None
    lines = []
    if not consent.overwrite:
        if task.command == "md" and consent.resumed is None:
            _refuse_a_forgotten_restart(path, task, works)
        others = [work for work in works if not _may_replace(task, work, resumed, consent.last)]
        others += _unlisted_trajectories(folder, works) if RUNNING_TRAJECTORY in names else []
        lines = [line for work in others for line in _archive(folder, work)]
        reported = [work.task for work in works if REPORT in work.files]
        if reported and task.has_problem_of(reported[-1]):
            folder.staying = frozenset(ANALYSES) - set(names)
    for work in works:
        is_stale = RUNNING_TRAJECTORY in work.files or CHECKPOINT not in names
        if (
            RUNNING_TRAJECTORY in names
            and is_stale
            and work is not resumed
            and work.is_under_way(path)
        ):
            (path / CHECKPOINT).unlink()  # it would pass for that of the new frames
    return lines


def _may_replace(task: Task, work: _Work, resumed: _Work | None, last: Task | None) -> bool:
    if work.task == last:
        return True
    if work is resumed:
        return work.task.command == task.command
    if not (work.is_finished and work.task == task):
        return False
    # The new trajectory may be the shorter one, unless it goes on from this.
    is_extended = resumed is not None and resumed.task == task and CHECKPOINT in work.files
    return task.command != "md" or is_extended


def _refuse_a_forgotten_restart(path: Path, task: Task, works: list[_Work]) -> None:
    for work in works:
        has_frames = any(
            name in work.files and work.files[name].stat().st_size
            for name in (FILES["trajectory"], RUNNING_TRAJECTORY)
        )
        can_go_on = CHECKPOINT in work.files and _checkpoint_task(work.files[CHECKPOINT]) == task
        if has_frames and can_go_on:
            raise InputError(
                f"{path} holds a trajectory of this very run. Continue it with --restart, begin "
                "anew with --overwrite, or choose another folder with -o."
            )


def _works(folder: Folder) -> list[_Work]:
    """The results in `previous/` and in the folder, then any run that has only a checkpoint."""
    path, aside = folder.path, previous_folder(folder.path)
    places = [aside] if read_report(aside) == read_report(path) else [aside, path]
    works = [work for place in places if (work := _reported(place, (place, path, aside)))]
    newest, running = path / CHECKPOINT, path / RUNNING_TRAJECTORY
    if (task := _checkpoint_task(newest)) and not _holder(works, newest):
        works.append(_Work(task, {CHECKPOINT: newest}))
    for work in works:
        if work.is_under_way(path) and running.is_file():
            work.files[RUNNING_TRAJECTORY] = running
    return works


def _reported(place: Path, searched: tuple[Path, ...]) -> _Work | None:
    """The result whose report is in `place`, with those of its files that are still as written."""
    report = read_report(place)
    if "converged" not in report:  # a dry run has computed nothing
        return None
    listed, prints = report.get("files", {}), report.get("fingerprints")
    task = Task.from_record(report) or Task(
        _inferred_command({**report, **listed}), report.get("formula", "")
    )
    files = {REPORT: place / REPORT}
    for name in set(listed.values()) & set(FILES.values()):
        for file in (each / name for each in searched):
            if file.is_file() and (prints is None or prints.get(name) == file_fingerprint(file)):
                files[name] = file
                break
    if CHECKPOINT in listed.values() and (theirs := _checkpoint_task(place / CHECKPOINT)):
        unrecorded = not (task.structure or theirs.structure)
        if theirs == task or (unrecorded and theirs.command in (task.command, "run")):
            files[CHECKPOINT] = place / CHECKPOINT
    return _Work(task, files, bool(report["converged"]))


def _checkpoint_task(path: Path) -> Task | None:
    """The task that wrote a checkpoint; None if there is no readable one."""
    try:
        extra = ElementFile.open(path).header["extra"]
    except (OSError, InputError):
        return None
    return Task.from_record(extra) or Task(_inferred_command(extra))


def _inferred_command(record: Mapping[str, Any]) -> str:
    return next((command for key, command in _COMMAND_OF_KEY.items() if key in record), "run")


def _holder(works: list[_Work], checkpoint: Path) -> _Work | None:
    holders = (w for w in works if CHECKPOINT in w.files and _same(w.files[CHECKPOINT], checkpoint))
    return next(holders, None)


def _unlisted_trajectories(folder: Folder, works: list[_Work]) -> Iterator[_Work]:
    """Frames and relaxed structures that have outlived their report, or never had one."""
    listed = [(name, file) for work in works for name, file in work.files.items()]
    written = [name for name in RELAXATION if name in folder.written()]
    for place, names in [
        (previous_folder(folder.path), RELAXATION),
        (folder.path, written),
        (folder.path, [RUNNING_TRAJECTORY]),
    ]:
        files = {
            name: place / name
            for name in names
            if (place / name).is_file()
            and (place / name).stat().st_size
            and not any(name == other and _same(place / name, file) for other, file in listed)
            and not _is_archived(folder.path, {name: place / name})
        }
        if files:
            yield _Work(Task("frames"), files, RUNNING_TRAJECTORY not in files)


def _archive(folder: Folder, work: _Work) -> Iterator[str]:
    """Copy the work atomically into a subfolder, unless one has it. Yields the log line."""
    if _is_archived(folder.path, work.files):
        return
    task, number = work.task, max(_archives(folder.path).values(), default=0) + 1
    words = [EARLIER, str(number), task.command, task.formula]
    target = folder.path / "-".join(re.sub(r"\W", "", word) for word in words if word)
    folder.open_stage()
    try:
        for name, file in work.files.items():
            (shutil.copyfile if name in _COPIED else link_or_copy)(file, folder.stage / name)
        with suppress(FileNotFoundError):
            shutil.copyfile(folder.path / LOG, folder.stage / LOG)
        folder.stage.replace(target)
    finally:
        folder.abandon_stage()
    if work.is_finished or CHECKPOINT not in work.files:
        yield f"Earlier results are kept in {target}"
    else:
        yield f"An unfinished `ksfem {task.command}` is kept in {target}; --restart goes on there"


def _archives(path: Path) -> dict[Path, int]:
    """Each subfolder, and its number."""
    found = (re.match(rf"{EARLIER}-(\d+)-", name) for name in os.listdir(path))
    return {path / each.string: int(each[1]) for each in found if each}


def _is_archived(path: Path, files: Mapping[str, Path]) -> bool:
    return any(
        all(_same(file, archive / name) for name, file in files.items())
        for archive in _archives(path)
    )


def _same(first: Path, second: Path) -> bool:
    with suppress(OSError):
        if first.stat().st_size == second.stat().st_size:
            return file_fingerprint(first) == file_fingerprint(second)
    return False
