"""Gmsh's .msh and .geo files, in bohr."""

import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ksfem.errors import InputError, KsfemWarning
from ksfem.mesh.frame import Frame
from ksfem.mesh.gmsh_model import HEXAHEDRON, add_mesh, gmsh_model, hexahedra
from ksfem.mesh.grid import BoxGrid
from ksfem.mesh.hexmesh import HexMesh
from ksfem.mesh.quality import check_jacobians
from ksfem.mesh.topology import is_conforming, oriented
from ksfem.util.arrays import Floats, Integers
from ksfem.util.text import decode

COINCIDENT = 1e-8  # bohr; points closer than this are one point
# Gmsh's transfinite points miss their planes by about 1e-11 of the mesh's size, which would hide
# that the elements are boxes.
SAME_PLANE = 1e-10
BINARY = re.compile(rb"^\$MeshFormat\s+\S+ +1 ", re.MULTILINE)
MAKE_HEXAHEDRA = (
    "Use Transfinite or Extrude with Recombine, or split tetrahedra with "
    "Mesh.SubdivisionAlgorithm = 2."
)


def read_mesh(path: str | Path) -> HexMesh:
    """Read a .msh file, or mesh a .geo recipe, and check that ksfem can use every element."""
    path = Path(path)
    with _plain_copy(path) as source, gmsh_model() as gmsh:
        _load(gmsh, source, path)
        _require_linear_hexahedra(gmsh, path)
        points, cells = hexahedra(gmsh)
    if not np.isfinite(points).all():
        raise InputError(f"{path}: some coordinates are not finite numbers. Mesh it again.")
    mesh = oriented(_snap_coordinates(points), _first_coincident(points)[cells])
    check_jacobians(mesh, str(path), "Move their corners, or mesh that region again.")
    if not is_conforming(mesh.cells) and BoxGrid.of(upright(mesh)[1]) is None:
        raise InputError(
            f"{path}: the mesh is not conforming: it has hanging nodes, overlaps, cavities or "
            "separate pieces. Neighbouring volumes must share their surfaces (Coherence)."
        )
    return mesh


def upright(mesh: HexMesh) -> tuple[Frame, HexMesh]:
    """Rotate a grid of boxes into the frame of its planes; leave any other mesh alone."""
    if BoxGrid.of(mesh) is None:
        corners = mesh.points[mesh.cells[0]]
        left, _, right = np.linalg.svd(corners[[1, 2, 4]] - corners[0])
        frame = Frame(left @ right, np.zeros(3))
        turned = oriented(_snap_coordinates(frame.to_mesh(mesh.points)), mesh.cells)
        if BoxGrid.of(turned):
            return frame, turned
    return Frame.identity(), mesh


def between_planes(mesh: HexMesh, vectors: Floats) -> BoxGrid | None:
    """The mesh as boxes in the coordinates along these three vectors, if it is such."""
    return BoxGrid.of(oriented(_snap_coordinates(mesh.points @ np.linalg.inv(vectors)), mesh.cells))


def write_recipe(text: str, path: str | Path) -> None:
    """Write a .geo file."""
    try:
        Path(path).write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"{path}: cannot write it ({error.strerror}). Choose a writable folder that exists."
        ) from error


def write_mesh(mesh: HexMesh, path: str | Path) -> None:
    """Write a .msh file that Gmsh, DOLFINx and `read_mesh` open."""
    path = Path(path)
    if path.suffix.lower() != ".msh":
        raise InputError(f"{path}: meshes are written in Gmsh's format; end the name in .msh.")
    with gmsh_model() as gmsh:
        gmsh.model.addPhysicalGroup(3, [add_mesh(gmsh, mesh)], name="domain")
        try:
            gmsh.write(str(path))
        except Exception as error:  # Gmsh raises nothing narrower
            raise InputError(
                f"{path}: cannot write the mesh ({error}). Choose a writable folder that exists."
            ) from error


@contextmanager
def _plain_copy(path: Path) -> Iterator[Path]:
    """A copy in UTF-8 with plain line ends, as Gmsh's parsers need. Binary files stay."""
    if path.suffix.lower() not in (".msh", ".geo"):
        raise InputError(f"{path}: a mesh must be a Gmsh .msh or .geo file.")
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from error
    is_mesh = path.suffix.lower() == ".msh"
    is_binary = is_mesh and bool(BINARY.search(content))
    text = content.decode("latin-1") if is_binary else decode(content)
    if is_mesh and not is_binary:
        text = "".join(f"{line}\n" for line in map(str.strip, text.split("\n")) if line)
    # Gmsh would run any other text as a script, whatever the file's name.
    if is_mesh and not text.startswith(("$MeshFormat", "$Comments")):
        raise InputError(f"{path}: not a Gmsh mesh: it has no $MeshFormat. Save it from Gmsh.")
    if re.search(r"(^|;)\s*Exit\s*\d*\s*;", re.sub(r"//.*", "", text), re.MULTILINE):
        raise InputError(f"{path}: its Exit command would end ksfem as well. Remove it.")
    # A recipe finds the files that it names from its own folder.
    if is_binary or (
        not is_mesh
        and re.search(r"\b(Include|Merge|Save|ShapeFromFile|ListFromFile|CurrentDir)\b", text)
    ):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, f"mesh{path.suffix.lower()}")
        copy.write_text(text, encoding="utf-8")
        yield copy


def _load(gmsh: Any, source: Path, path: Path) -> None:
    try:
        gmsh.merge(str(source))
        if path.suffix.lower() == ".geo" and len(gmsh.model.mesh.getElementTypes(3)) == 0:
            gmsh.model.mesh.generate(3)
    except Exception as error:  # Gmsh raises nothing narrower
        cause = str(error).replace(str(source), str(path))
        raise InputError(f"{path}: Gmsh cannot read it ({cause}). Open it in Gmsh.") from error


def _require_linear_hexahedra(gmsh: Any, path: Path) -> None:
    kinds = gmsh.model.mesh.getElementTypes(3)
    if len(kinds) == 0:
        raise InputError(
            f"{path}: it has no three-dimensional elements. Define a volume, put it in a Physical "
            "Volume if there are other physical groups, and mesh it with gmsh -3."
        )
    shapes = {gmsh.model.mesh.getElementProperties(kind)[0].split()[0].lower() for kind in kinds}
    if others := sorted(shapes - {"hexahedron"}):
        raise InputError(
            f"{path}: it has {' and '.join(others)} elements, and ksfem needs hexahedra only. "
            + MAKE_HEXAHEDRA
        )
    if list(kinds) != [HEXAHEDRON]:
        warnings.warn(
            f"{path}: only the corners of its higher-order elements are used, so curved edges "
            "become straight. --order sets the polynomial order.",
            KsfemWarning,
            stacklevel=3,
        )
        gmsh.model.mesh.setOrder(1)


def _first_coincident(points: Floats) -> Integers:
    """For each point the first one at its place, which joins blocks that were meshed apart."""
    first = np.arange(len(points))
    earlier, later = KDTree(points).query_pairs(COINCIDENT, output_type="ndarray").T
    np.minimum.at(first, later, earlier)
    return first


def _snap_coordinates(points: Floats) -> Floats:
    """Make coordinates that differ only by rounding equal."""
    snapped = np.empty_like(points)
    for axis, values in enumerate(points.T):
        distinct, index = np.unique(values, return_inverse=True)
        starts = np.diff(distinct, prepend=-np.inf) > SAME_PLANE * np.ptp(points)
        snapped[:, axis] = distinct[starts][np.cumsum(starts) - 1][index]
    return snapped
