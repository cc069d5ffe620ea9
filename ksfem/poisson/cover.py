"""The tensor-product grid that covers a mesh of boxes, on which Poisson's problem is separable."""

import numpy as np

from ksfem.basis.space import SpectralSpace
from ksfem.mesh.spacing import bridge
from ksfem.util.arrays import Floats

GROWTH = 2.5  # of the elements across an empty slab, where the potential is smooth


def refine_gaps(space: SpectralSpace, planes: list[Floats]) -> list[Floats]:
    """The mesh's planes, and more in each wide interval that holds no element. Collective."""
    middles, result = space.geometry.corners.mean(axis=1), []
    for along, x in zip(planes, middles.T, strict=True):
        widths = np.diff(along)
        counts = np.bincount(np.searchsorted(along, x) - 1, minlength=len(widths))
        parts = [along]
        for gap in np.flatnonzero(space.comm.allreduce(counts) == 0):
            width = min(widths[gap - 1], widths[gap + 1])
            if widths[gap] > GROWTH * width:
                parts.append(along[gap] + bridge(width, widths[gap], GROWTH))
        result.append(np.sort(np.concatenate(parts)))
    return result
