"""What one pseudopotential needs of a mesh: the element size, and the distance to the boundary."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dct
from scipy.integrate import cumulative_trapezoid

from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.atoms.shells import Orbital
from ksfem.mesh.axis_error import FAR, AxisError
from ksfem.util.arrays import Floats

PLACES = 8  # in half an element: at order 8, the error has about that many harmonics


@dataclass(frozen=True)
class Ripple:
    """The RMS egg-box errors along one axis, as a free atom moves through equal elements."""

    energy: float  # Ha
    force: float  # Ha/bohr


def ripple(error: AxisError, order: int, cell_size: float) -> Ripple:
    """The RMS errors. The error is even and periodic, so a cosine series gives its slope."""
    count = int(FAR / cell_size) + 3
    planes = cell_size * np.arange(-count, count + 1)
    places = (np.arange(PLACES) + 0.5) * cell_size / (2 * PLACES)
    errors = np.array([error(planes, order, place) for place in places])
    slopes = dct(errors, norm="ortho") * 2 * np.pi * np.arange(PLACES) / cell_size
    return Ripple(float(np.sqrt(np.mean(errors**2))), float(np.sqrt(np.mean(slopes**2))))


def shell_radii(pseudo: Pseudopotential) -> list[float]:
    """⟨r⟩ of each occupied shell."""
    r = pseudo.r
    squares = [(r * o.values) ** 2 for o in _occupied(pseudo)]
    norms = [np.trapezoid(each, r) if pseudo.paw else 1.0 for each in squares]
    return [float(np.trapezoid(each * r, r) / n) for each, n in zip(squares, norms, strict=True)]


def share_beyond(pseudo: Pseudopotential, radius: float) -> float:
    """The share of the valence charge that lies further out."""
    charge = sum(o.occupation * (pseudo.r * o.values) ** 2 for o in _occupied(pseudo))
    return (
        float(np.interp(radius, pseudo.r, _beyond(np.asarray(charge), pseudo.r))) / pseudo.valence
    )


def density_radius(pseudo: Pseudopotential, density: float) -> float:
    """The radius beyond which the atom's density stays below `density`."""
    total = sum(o.occupation * o.values**2 for o in _occupied(pseudo)) / (4 * np.pi)
    return float(pseudo.r[np.flatnonzero(total > density).max(initial=0)])


def boundary_distance(pseudo: Pseudopotential, tolerance: float) -> float:
    """How far a box's six faces must be to raise the atom's energy by under `tolerance`.

    A Dirichlet plane mirrors a tail exp(-κr), which costs 2κ² times the charge beyond the plane.
    """
    r = pseudo.r
    shells = 4 * sum(o.occupation * abs(o.energy) * o.values**2 for o in _occupied(pseudo)) * r**2
    beyond_plane = (_beyond(shells, r) - r * _beyond(shells / r, r)) / 2
    return float(r[np.flatnonzero(6 * beyond_plane > tolerance).max(initial=0)])


def _beyond(values: Floats, r: Floats) -> Floats:
    return np.asarray(-cumulative_trapezoid(values[::-1], r[::-1], initial=0)[::-1])


def _occupied(pseudo: Pseudopotential) -> list[Orbital]:
    return [orbital for orbital in pseudo.orbitals if orbital.occupation > 0]
