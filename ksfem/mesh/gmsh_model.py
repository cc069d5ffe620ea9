"""A private, silent Gmsh model, and the passage of elements into and out of it."""

import ctypes
import os
import signal
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from ksfem.errors import InputError
from ksfem.mesh.hexmesh import HexMesh
from ksfem.util.arrays import Floats, Integers

HEXAHEDRON = 5  # Gmsh's type number of the eight-node element
# Gmsh goes round each face; the swap is its own inverse.
GMSH_CORNERS = [0, 1, 3, 2, 4, 5, 7, 6]
# Silence, and the defaults that a user's own session may have changed.
OPTIONS = {
    "General.Terminal": 0,
    "General.AbortOnError": 2,
    "Geometry.AutoCoherence": 1,
    "Mesh.Binary": 0,
    "Mesh.ElementOrder": 1,
    "Mesh.MshFileVersion": 4.1,
    "Mesh.RecombineAll": 0,
    "Mesh.SaveAll": 0,
    "Mesh.ScalingFactor": 1,
    "Mesh.SubdivisionAlgorithm": 0,
}
SIGACTION_BYTES = 256  # room for any platform's struct sigaction
SYSTEM_PACKAGES = "libglu1-mesa libgl1 libxcursor1 libxinerama1 libxft2"


@contextmanager
def gmsh_model() -> Iterator[Any]:
    """Yield the gmsh module with an empty current model, and leave Gmsh as it was found."""
    gmsh = _import_gmsh()
    with ExitStack() as undo:
        if gmsh.isInitialized():
            for option in OPTIONS:
                undo.callback(gmsh.option.setNumber, option, gmsh.option.getNumber(option))
            undo.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
        else:
            _initialize(gmsh)
            undo.callback(gmsh.finalize)
        for option, value in OPTIONS.items():
            gmsh.option.setNumber(option, value)
        gmsh.model.add(f"ksfem-{uuid4()}")
        undo.callback(gmsh.model.remove)
        yield gmsh


def meshed(recipe: str) -> tuple[Floats, Integers]:
    """The `hexahedra` of a recipe. The variables of a user's own session keep their values."""
    with tempfile.TemporaryDirectory() as folder, gmsh_model() as gmsh:
        path = Path(folder, "mesh.geo")
        path.write_text(recipe, encoding="utf-8")
        variables = {name: gmsh.parser.getNumber(name) for name in gmsh.parser.getNames()}
        gmsh.merge(str(path))
        for name in set(gmsh.parser.getNames()) - variables.keys():
            gmsh.parser.clear(name)
        for name, values in variables.items():
            if len(values):  # not a string
                gmsh.parser.setNumber(name, values)
        gmsh.model.mesh.generate(3)
        return hexahedra(gmsh)


def add_mesh(gmsh: Any, mesh: HexMesh) -> int:
    """Put the mesh into the current model as one volume, and return its tag."""
    volume = gmsh.model.addDiscreteEntity(3)
    gmsh.model.mesh.addNodes(3, volume, np.arange(len(mesh.points)) + 1, mesh.points.ravel())
    gmsh.model.mesh.addElementsByType(
        volume, HEXAHEDRON, [], mesh.cells[:, GMSH_CORNERS].ravel() + 1
    )
    return int(volume)


def hexahedra(gmsh: Any) -> tuple[Floats, Integers]:
    """The points and the eight-node elements of the current model, corners in tensor order."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(tags)
    cells = np.searchsorted(tags[order], gmsh.model.mesh.getElementsByType(HEXAHEDRON)[1])
    return coordinates.reshape(-1, 3)[order], cells.reshape(-1, 8)[:, GMSH_CORNERS]


def _initialize(gmsh: Any) -> None:
    with _signal_handlers_kept():
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    # Each start appends to these behind Python's back, and child processes would inherit that.
    for name in ("PATH", "PYTHONPATH"):
        if name in os.environ:
            os.putenv(name, os.environ[name])
        else:
            os.unsetenv(name)


@contextmanager
def _signal_handlers_kept() -> Iterator[None]:
    """Gmsh's own PETSc resets handlers as it starts; only C sees those of DOLFINx's PETSc."""
    sigaction = ctypes.CDLL(None).sigaction
    saved = {int(n): ctypes.create_string_buffer(SIGACTION_BYTES) for n in signal.Signals}
    for number, action in saved.items():
        sigaction(number, None, action)
    try:
        yield
    finally:
        for number, action in saved.items():
            sigaction(number, action, None)


def _import_gmsh() -> Any:
    try:
        import gmsh
    except ImportError as error:
        raise InputError(f"Gmsh is not installed ({error}). Run: pip install gmsh") from error
    except OSError as error:
        raise InputError(
            f"Gmsh cannot load a system library ({error}). It needs libGLU, libGL, libXcursor, "
            f"libXinerama and libXft; on Debian or Ubuntu run: apt-get install {SYSTEM_PACKAGES}"
        ) from error
    return gmsh
