import subprocess
import sys
import textwrap

import gmsh
import numpy as np
import pytest

from ksfem.errors import InputError
from ksfem.mesh.graded import box_mesh

PLANES = [np.arange(3.0)] * 3


def test_first_use_is_silent_and_leaves_the_process_alone():
    script = """
        import os, signal, subprocess, numpy
        from ksfem.mesh.graded import box_mesh
        caught = []
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda number, frame: caught.append(number))
        environment = sorted(subprocess.check_output("env").splitlines())
        box_mesh([numpy.arange(3.0)] * 3)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGPIPE):
            signal.raise_signal(number)
        assert caught == [signal.SIGINT, signal.SIGTERM]
        assert environment == sorted(subprocess.check_output("env").splitlines())
    """
    run = subprocess.run([sys.executable, "-c", textwrap.dedent(script)], capture_output=True)
    assert (run.returncode, run.stdout, run.stderr) == (0, b"", b"")


def test_a_users_session_survives(capfd):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.add("later")
        gmsh.model.setCurrent("mine")
        gmsh.option.setNumber("Mesh.ElementOrder", 2)
        models = gmsh.model.list()
        capfd.readouterr()
        assert len(box_mesh(PLANES).cells) == 8
        assert capfd.readouterr() == ("", "")
        assert (gmsh.model.list(), gmsh.model.getCurrent()) == (models, "mine")
        assert gmsh.model.getEntities(3) == [(3, 1)]
        assert gmsh.option.getNumber("Mesh.ElementOrder") == 2
    finally:
        gmsh.finalize()


def test_a_missing_system_library_is_named(tmp_path, monkeypatch):
    (tmp_path / "gmsh.py").write_text("import ctypes\nctypes.CDLL('libAbsent.so.1')\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "gmsh")
    with pytest.raises(InputError, match=r"libAbsent.*apt-get install"):
        box_mesh(PLANES)
