"""The folder's rules, under random commands, failures, and files of the user's own."""

import json
import os
import shutil
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule
from mpi4py import MPI

from ksfem.errors import InputError
from ksfem.output import element_file
from ksfem.output.archive import Consent, archive_other_work
from ksfem.output.folder import (
    ANALYSES,
    CHECKPOINT,
    RELAXATION,
    REPORT,
    checkpoints,
    claimed,
    read_report,
)
from ksfem.output.folder import RUNNING_TRAJECTORY as RUNNING
from ksfem.output.task import Task

RELAXED, _, TRAJECTORY = RELAXATION
FIELDS = ("density.vtu", "density.cube")
HEADING = {"format_version": 1, "n_dofs": 1, "settings": {}}
PRODUCTS = {
    "run": [],
    "relax": [*RELAXATION, RUNNING],
    "md": [TRAJECTORY, RUNNING],
    "vibrations": ["modes.extxyz"],
    "bands": ["bands.json"],
}
RUN, NONE = Task("run", "H2", "H2"), Consent()


class Killed(BaseException):
    pass


@contextmanager
def failing(step, error):
    """The file system fails at its `step`th change; after a kill, nothing changes any more."""
    done = 0

    def counted(function):
        def call(*args, **keywords):
            nonlocal done
            done += 1
            if done == step or (error is Killed and 0 < step < done):
                raise error
            return function(*args, **keywords)

        return call

    with ExitStack() as stack, suppress(Killed, OSError):
        for name in ("replace", "link", "unlink", "rmdir"):
            stack.enter_context(mock.patch.object(os, name, counted(getattr(os, name))))
        yield


def checkpoint_of(serial, task):
    """The bytes of a checkpoint of one cell."""
    with tempfile.TemporaryDirectory() as scratch:
        path, rows = Path(scratch, CHECKPOINT), element_file.ElementRows(np.zeros(1), np.arange(2))
        header = {"serial": serial, "extra": task.record()}
        element_file.write(path, MPI.COMM_SELF, np.arange(1), [rows], header)
        return path.read_bytes()


def command(path, serial, names, converged, inputs=(), task=RUN, consent=NONE, fault=(0, OSError)):
    """What a run does to the folder; if `converged` is None, it dies before it has a result.

    Each file holds the run's serial number.
    """
    state = checkpoint_of(serial, task)
    with failing(*fault), claimed(path, [REPORT, *names], inputs) as folder:
        archive_other_work(folder, task, [REPORT, *names], consent)
        if RUNNING in names:
            (path / RUNNING).write_text(str(serial))
        if CHECKPOINT in names:
            folder.spare()
            (path / ".partial").write_bytes(state)
            (path / ".partial").replace(path / CHECKPOINT)
        if converged is None:
            return
        files = {name: name for name in names if name != RUNNING and (converged or name != RELAXED)}
        folder.open_stage()
        try:
            for name in files.keys() - {CHECKPOINT}:
                (folder.stage / name).write_text(str(serial))
            outcome = {"converged": converged, "files": files} if names else {}
            folder.publish(HEADING | outcome | {"serial": serial})
        finally:
            folder.abandon_stage()
        if RUNNING in names:
            (path / RUNNING).unlink()


def serial_in(path):
    with suppress(OSError, ValueError):
        if path.name == CHECKPOINT:
            return element_file.ElementFile.open(path).header["serial"]
        return (
            read_report(path.parent).get("serial") if path.name == REPORT else int(path.read_text())
        )
    return None


@dataclass
class Work:
    task: Task
    names: list[str]
    is_finished: bool


class FolderMachine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.path = Path(tempfile.mkdtemp())
        self.serial, self.converged, self.relaxed, self.users = 0, None, None, {}
        self.owed = {}  # by serial number: the work that no run has had the right to replace

    def teardown(self):
        shutil.rmtree(self.path)

    def places(self):
        return [self.path, *self.path.glob("previous*/"), *self.archives()]

    def archives(self):
        return list(self.path.glob("earlier-*/"))

    @rule(
        kind=st.sampled_from(list(PRODUCTS)),
        molecule=st.sampled_from(["H2", "H2", "N2"]),
        converged=st.sampled_from([True, True, False, None]),
        flag=st.sampled_from([None, None, None, "restart", "restart", "dry run", "overwrite"]),
        extras=st.sampled_from([[CHECKPOINT], [CHECKPOINT], [CHECKPOINT, FIELDS[1]], []]),
        source=st.sampled_from([None, None, None, RELAXED, FIELDS[1], f"previous/{RELAXED}"]),
        step=st.just(0) | st.integers(1, 14),
        error=st.sampled_from([Killed, OSError]),
    )
    def run(self, kind, molecule, converged, flag, extras, source, step, error):
        self.serial += 1
        task, is_dry = Task(kind, molecule, molecule), flag == "dry run"
        names = [FIELDS[0], *extras, *PRODUCTS[kind]] * (not is_dry)
        converged = False if is_dry else converged
        readable = [path for path in checkpoints(self.path) if serial_in(path)]
        resumed = readable[self.serial % len(readable)] if flag == "restart" and readable else None
        continued = resumed and serial_in(resumed)
        inputs = [self.path / source] if source and (self.path / source).exists() else []
        kept = [*inputs, *(self.path / n for n in RELAXATION if RUNNING not in names)]
        kept += [self.path / n for n in (*FIELDS, *ANALYSES, CHECKPOINT) if is_dry]
        before = {path: path.read_bytes() for path in kept if path.exists()}
        consent = Consent(flag == "overwrite", resumed)
        try:
            command(self.path, self.serial, names, converged, inputs, task, consent, (step, error))
        except InputError as refusal:
            in_the_way = {self.path / name for name in (REPORT, *names)} & {*inputs, *self.users}
            is_repeated = kind == "md" and not resumed and "--restart" in str(refusal)
            assert in_the_way or step or (RUNNING in names and inputs) or is_repeated
        else:
            assert step or converged is None or read_report(self.path)["serial"] == self.serial
            if not is_dry:
                self.release(task, consent, continued)
        with claimed(self.path, ()):  # as the next command would begin
            pass
        assert {path: path.read_bytes() for path in before} == before
        left = [name for name in (REPORT, *names) if serial_in(self.path / name) == self.serial]
        if resumed and left == [RUNNING]:  # the next restart repeats these steps
            left = []
        if left and not is_dry:
            is_finished = bool(converged) and REPORT in left
            left = [name for name in left if name != RUNNING or REPORT not in left]
            self.owed[self.serial] = Work(task, left, is_finished)
            if is_finished:
                self.converged = self.serial, [n for n in left if n not in RELAXATION]
                self.relaxed = self.serial if kind == "relax" else self.relaxed

    def release(self, task, consent, continued):
        """Forget the work that this run may replace, unless it is in a subfolder already."""
        for serial, work in list(self.owed.items()):
            is_repeated = work.task == task and work.is_finished
            is_repeated &= task.command != "md" or continued is not None
            is_continued = serial == continued and work.task.command == task.command
            may_go = consent.overwrite or is_repeated or is_continued
            if may_go and not any(self.holds([each], serial) for each in self.archives()):
                del self.owed[serial]
        if consent.overwrite:
            self.relaxed = None

    def holds(self, places, serial):
        names = self.owed[serial].names
        return all(any(serial_in(place / name) == serial for place in places) for name in names)

    @invariant()
    def no_work_is_lost_or_scattered(self):
        here = [self.path, *self.path.glob("previous*/")]
        for serial in self.owed:
            places = [here, *([each] for each in self.archives())]
            assert any(self.holds(each, serial) for each in places), self.owed[serial]

    @rule(name=st.sampled_from([REPORT, CHECKPOINT, RELAXED, FIELDS[1], "previous/result.json"]))
    def user_writes(self, name):
        path = self.path / name
        if not path.exists() and not (path.parent / ".set-aside").exists():
            path.parent.mkdir(exist_ok=True)
            self.users[path] = '{"format_version": 1, "converged": true}'
            path.write_text(self.users[path])

    @invariant()
    def the_users_files_stay(self):
        assert {path: path.read_text() for path in self.users} == self.users

    @invariant()
    def the_last_converged_result_is_whole_and_restarts(self):
        if self.converged:
            serial, names = self.converged
            assert any(
                read_report(place).get("serial") == serial
                and all(serial_in(place / name) == serial for name in names if name != CHECKPOINT)
                for place in self.places()
            )
            assert CHECKPOINT not in names or serial in map(serial_in, checkpoints(self.path))

    @invariant()
    def the_last_relaxed_geometry_stays(self):
        assert self.relaxed in [None, *(serial_in(place / RELAXED) for place in self.places())]

    @invariant()
    def the_report_describes_the_files(self):
        report = read_report(self.path)
        for name in report.get("files", {}).keys() - {CHECKPOINT}:
            assert serial_in(self.path / name) == report["serial"]


TestFolder = FolderMachine.TestCase
TestFolder.settings = settings(
    phases=[Phase.generate],
    max_examples=150,
    stateful_step_count=12,
    deadline=None,
    derandomize=True,
    database=None,
)


def test_one_run_at_a_time(tmp_path):
    with claimed(tmp_path, ()), pytest.raises(InputError, match="another run"):
        command(tmp_path, 1, FIELDS, True)
    command(tmp_path, 1, FIELDS, True)
    assert {path.name for path in tmp_path.iterdir()} == {REPORT, *FIELDS}


def test_an_input_among_the_spared_files_is_not_replaced(tmp_path):
    command(tmp_path, 1, RELAXATION, True)
    command(tmp_path, 2, RELAXATION, False)
    source = tmp_path / "previous" / RELAXED
    with pytest.raises(InputError, match="Copy it"):
        command(tmp_path, 3, RELAXATION, True, [source])
    command(tmp_path, 4, FIELDS, True, [source])
    assert serial_in(source) == 1


def test_a_file_that_the_user_has_edited_is_theirs(tmp_path):
    command(tmp_path, 1, FIELDS, True)
    (tmp_path / FIELDS[1]).write_text("7")
    with pytest.raises(InputError, match="has been changed"):
        command(tmp_path, 2, FIELDS, True)
    command(tmp_path, 3, FIELDS[:1], True)
    assert serial_in(tmp_path / FIELDS[1]) == 7


def test_a_report_without_fingerprints_owns_the_files_that_it_lists(tmp_path):
    (tmp_path / REPORT).write_text(json.dumps(HEADING | {"files": {"cube": FIELDS[1]}}))
    (tmp_path / FIELDS[1]).write_text("0")
    command(tmp_path, 1, FIELDS, True)
    assert serial_in(tmp_path / FIELDS[1]) == 1
