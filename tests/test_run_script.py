"""Which environment ./run takes. Nothing is installed here: test_installation.py does that."""

import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[1]
# With no compiler and no apt-get among them, a build from the wheel stops once it is announced.
UTILITIES = ("bash", "cat", "cmp", "dirname", "head", "mkdir", "readlink", "rm", "sed")
PACKAGES = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
CONDA_NAMES = {
    "dftd3": "dftd3-python",
    "dolfinx-solver-real": "fenics-dolfinx",
    "gmsh": "python-gmsh",
    "matplotlib": "matplotlib-base",
}


@pytest.fixture
def run(tmp_path):
    """Runs a copy of ./run on a made-up machine, whose `tools` print their arguments and fail."""
    programs = tmp_path / "bin"
    programs.mkdir()
    for name in ("run", "environment.yml", "pyproject.toml", "requirements.lock"):
        shutil.copy(ROOT / name, tmp_path)
    for name in UTILITIES:
        (programs / name).symlink_to(shutil.which(name))
    (programs / "python3.12").symlink_to(sys.executable)

    def call(*command, tools=(), platform="Linux x86_64", glibc="2.36", **variables):
        scripts = {"uname": f"echo {platform}", "getconf": f"echo glibc {glibc}"}
        scripts |= {tool: f'echo "called {tool} $*"; exit 1' for tool in tools}
        for name, script in scripts.items():
            (programs / name).write_text(f"#!/bin/sh\n{script}\n")
            (programs / name).chmod(0o755)
        return subprocess.run(
            [tmp_path / "run", *(command or ["true"])],
            env={"PATH": str(programs), "HOME": str(tmp_path), **variables},
            capture_output=True,
            text=True,
        )

    return call


def attempts(job):
    return re.findall(r"building \S*/(\.venv|\.conda/\w+) ", job.stderr)


@pytest.mark.parametrize(
    ("machine", "expected"),
    [
        ({}, [".venv"]),
        ({"tools": ["mamba"]}, [".conda/mpich", ".venv"]),
        ({"tools": ["mamba"], "KSFEM_ENV": "wheel"}, [".venv"]),
        ({"tools": ["conda"], "KSFEM_ENV": "conda"}, [".conda/mpich"]),
        ({"tools": ["pixi"], "KSFEM_MPI": "openmpi"}, [".conda/openmpi"]),
        ({"tools": ["micromamba"], "platform": "Darwin arm64"}, [".conda/mpich"]),
        ({"tools": ["micromamba"], "glibc": "2.28"}, [".conda/mpich"]),
    ],
)
def test_what_is_tried(run, machine, expected):
    job = run(**machine)
    assert (attempts(job), job.returncode, job.stdout) == (expected, 3, "")


@pytest.mark.parametrize("mpi", ["mpich", "openmpi"])
def test_conda_is_asked_for_the_packages_of_the_recipe(run, tmp_path, mpi):
    job = run(tools=["conda"], KSFEM_ENV="conda", KSFEM_MPI=mpi)
    (listing,) = re.findall(r"--override-channels --channel conda-forge --file (\S+)", job.stderr)
    asked = Path(listing).read_text().split()
    assert [each.split("=")[0] for each in asked if re.match("mpich|openmpi", each)] == [mpi]
    assert [each for each in asked if not each.startswith(mpi)] == [
        each for each in PACKAGES if not each.startswith("mpich")
    ]


def test_a_built_environment_is_kept_when_conda_appears(run, tmp_path):
    (tmp_path / ".venv" / "bin").mkdir(parents=True)
    (tmp_path / ".venv" / "bin" / "python").symlink_to(sys.executable)
    recipe = "".join((ROOT / name).read_text() for name in ("pyproject.toml", "requirements.lock"))
    (tmp_path / ".venv" / "built-from").write_text(f"{tmp_path}\n{recipe}")
    job = run("bash", "-c", "type -P python", tools=["micromamba"])
    assert (job.stdout, job.stderr) == (f"{tmp_path}/.venv/bin/python\n", "")
    assert attempts(run(tools=["micromamba"], KSFEM_ENV="conda")) == [".conda/mpich"]


@pytest.mark.parametrize(
    ("machine", "status", "remedy"),
    [
        ({"KSFEM_ENV": "pip"}, 2, "conda or wheel"),
        ({"KSFEM_MPI": "intel"}, 2, "mpich or openmpi"),
        ({"KSFEM_ENV": "wheel", "KSFEM_MPI": "openmpi"}, 2, "set KSFEM_ENV=conda"),
        ({"KSFEM_ENV": "wheel", "glibc": "2.28"}, 3, "set KSFEM_ENV=conda"),
        ({"KSFEM_ENV": "conda"}, 3, "micromamba, mamba, conda and pixi"),
        ({"platform": "Linux aarch64"}, 3, "micromamba, mamba, conda and pixi"),
    ],
)
def test_what_cannot_be_built_gets_one_line(run, machine, status, remedy):
    job = run(**machine)
    (line,) = job.stderr.splitlines()
    assert remedy in line
    assert job.returncode == status


def test_the_conda_recipe_has_every_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = {re.match(r"[\w-]+", each)[0] for each in project["dependencies"]}
    listed = {re.match(r"[\w-]+", each)[0] for each in PACKAGES}
    assert {CONDA_NAMES.get(name, name) for name in wanted} - listed == set()
