"""After a run: an estimate of the size of the mesh's error in the energy, and where it arises.

With u = √ρ, two parts add as independent errors do:

    boundary  ∫ (∂u/∂n)² / 4κ over the boundary: the cost of cutting a tail exp(-κr)
    elements  ½ ∫ |∇u|², of the highest Legendre polynomial in each slope

The egg-box correction takes away most of the second. What it leaves is then the share that the plan
assumes of each atom's correction, and the polynomials only say where that lies.
"""

import numpy as np
from numpy.polynomial import legendre

from ksfem.basis.space import SpectralSpace
from ksfem.planning import sizing
from ksfem.scf.loop import Iteration
from ksfem.scf.system import System
from ksfem.util.arrays import Floats

ELEMENTS_AT_ONCE = 256
LEAST_BINDING = 0.02  # Ha: a state that is hardly bound, or not at all, has no tail to speak of


def total(system: System, last: Iteration, homo: float | None) -> float | None:
    """The estimated error in Ha, without a sign; None in a periodic cell. Collective."""
    errors = by_element(system, last, homo)
    return None if errors is None else float(system.space.comm.allreduce(errors.sum()))


def by_element(system: System, last: Iteration, homo: float | None) -> Floats | None:
    """(n_elements,): each element's share of the `total`. Collective."""
    if system.model.cell is not None:
        return None
    space = system.space
    roots = space.with_ghosts(np.sqrt(np.abs(last.density.sum(axis=0))))
    parts = np.empty((2, space.n_elements))
    for first in range(0, space.n_elements, ELEMENTS_AT_ONCE):
        elements = slice(first, first + ELEMENTS_AT_ONCE)
        parts[:, elements] = _indicators(space, roots, elements)
    highest = max(fermi.level for fermi in last.fermis) if homo is None else homo
    parts[0] /= 4 * np.sqrt(2 * max(-highest, LEAST_BINDING))
    boundary, inside = (space.comm.allreduce(part.sum()) for part in parts)
    if left := _left_by_correction(system):
        parts[1] *= left / inside
        inside = left
    return np.array([boundary, inside]) @ parts / np.hypot(boundary, inside)


def _indicators(space: SpectralSpace, roots: Floats, elements: slice) -> tuple[Floats, Floats]:
    """∫ (∂u/∂n)² on each element's boundary faces, and the energy of its highest polynomials."""
    line, order = space.line, space.order
    nodes = space.nodes[elements].reshape(-1, *[order + 1] * 3)
    values, on_face = roots[nodes], nodes == space.n_local
    # A general element counts as the parallelepiped of its mean edges.
    corners = space.geometry.corners[elements].reshape(-1, 2, 2, 2, 3)
    edges = np.stack([np.diff(corners, axis=3 - a).mean(axis=(1, 2, 3)) for a in range(3)], axis=1)
    volumes, lengths = np.abs(np.linalg.det(edges)), np.linalg.norm(edges, axis=2)
    slopes = 2 * legendre.legder(np.linalg.inv(legendre.legvander(2 * line.points - 1, order)))
    rows = np.vstack([line.derivative[[0, -1]], slopes[-1]])
    boundary, inside = np.zeros((2, len(nodes)))
    for axis, length in enumerate(lengths.T):
        squares = np.tensordot(rows, values, (1, 1 + axis)) ** 2 @ line.weights @ line.weights
        faces = np.moveaxis(on_face, 1 + axis, 0)[[0, -1]].all(axis=(2, 3))
        boundary += np.sum(faces * squares[:2], axis=0) * volumes / length**3
        inside += squares[2] * volumes / (2 * (2 * order - 1) * length**2)
    return boundary, inside


def _left_by_correction(system: System) -> float:
    """The error that the egg-box correction leaves, if any. Atoms' errors may add or cancel."""
    model, term = system.model, system.functional("egg_box")
    if term is None or not term.errors.any() or model.all_electron.any():
        return 0.0
    pseudos, groups = zip(*model.species(), strict=True)
    factors = sizing.egg_box_factors(
        pseudos, min(abs(model.charge) / float(model.valences.sum()), 1)
    )[0]
    left = np.vstack([term.errors[atoms] * f for atoms, f in zip(groups, factors, strict=True)])
    return max(abs(float(left.sum())), float(np.linalg.norm(left))) / sizing.UNCORRECTED
