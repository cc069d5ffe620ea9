"""The all-electron density of a PAW run.

n = ñ + Σ_I [n_c + Σ_ij ρ_ij (φ_i φ_j - φ̃_i φ̃_j)]
"""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from ksfem.atoms.harmonics import at_points, solid_harmonics
from ksfem.model import Model
from ksfem.operators.fields import Densities
from ksfem.terms.paw import PAW, Paw
from ksfem.terms.taper import extent
from ksfem.util.arrays import Floats, Integers

NEGLIGIBLE_CORE = 1e-7  # e/bohr³


def correction(model: Model, paw: Paw, densities: Densities, points: Floats) -> Floats:
    """n - ñ of both spins, at (n, 3) points in the frame of the mesh. Not collective."""
    cell, total = model.cell, np.zeros(len(points))
    points = points if cell is None else cell.wrapped(points)
    tree, matrices = KDTree(points), densities.onsite[PAW].sum(axis=0)
    for species in paw.species:
        r, dataset = species.pseudo.r, species.dataset
        reach = max(dataset.radius, extent(r, dataset.core_density, NEGLIGIBLE_CORE))
        centres = model.positions[species.atoms]
        which: Integers = np.arange(len(centres))
        if cell is not None:
            centres, which, _ = cell.images(cell.wrapped(centres), reach)
        solids = solid_harmonics(int(dataset.angulars.max()))
        core = CubicSpline(r, dataset.core_density)
        waves = CubicSpline(r, [dataset.waves, dataset.pseudo_waves], axis=2)
        for centre, atom in zip(centres, which, strict=True):
            near = np.array(tree.query_ball_point(centre, reach), dtype=int)
            x = points[near] - centre
            distances = np.maximum(np.linalg.norm(x, axis=1), r[0])
            total[near] += core(distances)
            if (inside := distances < dataset.radius).any():
                values = waves(distances[inside])[:, dataset.radials]
                directions = x[inside] / distances[inside, None]
                values *= np.array([at_points(s, directions) for s in solids])[dataset.harmonics]
                matrix = matrices[species.entries[atom]].reshape(len(dataset.radials), -1)
                true, smooth = np.sum(values * (matrix @ values), axis=1)
                total[near[inside]] += true - smooth
    return total
