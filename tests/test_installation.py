"""ksfem works when installed the ordinary ways, each in a clean environment outside the checkout.

These need the package registry, and they install what is committed, not the working tree.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]


@pytest.fixture
def shell(tmp_path):
    """Runs a command in `tmp_path`, out of sight of the checkout and its environment."""
    environment = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "VIRTUAL_ENV")}
    folders = environment["PATH"].split(os.pathsep)
    environment["PATH"] = os.pathsep.join(f for f in folders if not Path(f).is_relative_to(ROOT))

    def run(*command):
        job = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert job.returncode == 0, f"{command}\n{job.stdout}\n{job.stderr}"
        return job.stdout

    return run


def check_hydrogen_molecule(shell, folder, *ksfem):
    assert "dolfinx" in shell(*ksfem, "--version").lower()
    (folder / "h2.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.74\n")
    shell(*ksfem, "run", "h2.xyz", "--accuracy", "draft", "-o", "h2")
    result = json.loads((folder / "h2" / "result.json").read_text())
    assert result["converged"]
    assert result["formula"] == "H2"
    assert (folder / "h2" / result["files"]["density"]).exists()


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_pip_installs_a_working_command(shell, tmp_path, source):
    shell(sys.executable, "-m", "venv", "env")
    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        shell("git", "clone", ROOT, "checkout")
        shell("env/bin/pip", "wheel", "--no-deps", "--wheel-dir", "dist", "./checkout")
        (requirement,) = tmp_path.glob("dist/ksfem-*.whl")
    shell("env/bin/pip", "install", requirement)
    check_hydrogen_molecule(shell, tmp_path, "env/bin/ksfem")


def test_run_script_builds_a_working_environment(shell, tmp_path):
    shell("git", "clone", ROOT, "checkout")
    check_hydrogen_molecule(shell, tmp_path, "checkout/run", "ksfem")
