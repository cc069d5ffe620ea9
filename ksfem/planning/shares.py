"""How the target accuracy is shared among the sources of error. The shares add up to one."""

from dataclasses import dataclass

import numpy as np

from ksfem.model import Model
from ksfem.options import Options
from ksfem.planning.accuracy import TRUNCATION_SHARE
from ksfem.planning.sizing import BOUNDARY_SHARE, ELEMENT_SHARE

BLOCH_SHARE = 0.05  # the SCF threshold, and the interpolation between coarse k-points
OUTER_LAYER = 2.0  # bohr: an atom that lies deeper feels a tenth of the boundary, or less


@dataclass(frozen=True)
class Shares:
    """The fractions of the energy's target accuracy that each source of error may use."""

    elements: float
    boundary: float
    solver: float  # truncation or interpolation, and the SCF threshold
    kpoints: float

    @staticmethod
    def of(model: Model, options: Options, metal_supports: bool = False) -> "Shares":
        """What the mesh leaves goes to a k-point grid that ksfem chooses, or else to the solver.

        A metal's support functions, which converge slowly, take all of it.
        """
        boundary = BOUNDARY_SHARE * _exposure(model)
        left = 1 - ELEMENT_SHARE - boundary
        if model.cell is None or options.kpts or options.kspacing or metal_supports:
            return Shares(ELEMENT_SHARE, boundary, left, 0.0)
        solver = BLOCH_SHARE if model.has_kpoints else TRUNCATION_SHARE
        return Shares(ELEMENT_SHARE, boundary, solver, left - solver)


def _exposure(model: Model) -> float:
    """The mean share of a box's six faces that an atom is near. The vacuum is sized for all six."""
    x = model.positions if model.cell is None else model.positions[:, ~model.cell.periodic]
    depths = np.concatenate([x - x.min(axis=0), x.max(axis=0) - x], axis=1)
    return float(np.count_nonzero(depths < OUTER_LAYER)) / (6 * len(x))
