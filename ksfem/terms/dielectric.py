"""The image charges of a medium whose permittivity varies.

    E = ½ q·G_ε q - ½ q_s·G q_s,    q = ρ - Σ_I b_I,    q_s = s ρ - Σ_I s_I b_I

G_ε and G are the Coulomb operators of the medium and of the vacuum, and `terms.screening` explains
s. The difference is smooth, so a narrow Gaussian b_I serves for each point ion. It is sampled at
the nodes, where an integrated one would spread over whole elements and into the medium.

A solvent multiplies ε outside its cavity. It never reaches an ion, so s leaves it out.
"""

import warnings

import numpy as np
from mpi4py import MPI

from ksfem.basis.space import SpectralSpace
from ksfem.errors import KsfemWarning
from ksfem.model import GAUSSIAN_WIDTH, Model
from ksfem.operators.centred import Centred, Integrator
from ksfem.poisson import Poisson
from ksfem.poisson.generalized import DielectricPoisson, preconditioner_permittivity
from ksfem.terms.cavity import Cavity
from ksfem.terms.electrostatic import TIGHTEST_SOLVE, gaussian
from ksfem.terms.screening import Screening
from ksfem.util.arrays import Floats

WIDTH_PER_SPACING = 1.15  # nodes this close sum a Gaussian's charge to about 1e-5
LEAST_WIDTH = 0.5  # bohr; elements grow quickly away from an all-electron atom
# Times the tolerance. It leaves about 3% of the error that the density itself has.
LOOSENESS = 3.0
UNEVEN_BOUNDARY = 0.01  # of ε


class Dielectric:
    """The energy of the medium's polarisation. Collective."""

    def __init__(
        self,
        model: Model,
        integrator: Integrator,
        poisson: Poisson,
        screening: Screening,
        cavity: Cavity | None = None,
    ) -> None:
        self._integrator, self._vacuum, self._screening = integrator, poisson, screening
        space, self._n_atoms = integrator.space, len(model.symbols)
        self._cavity, self._n_on_boundary = cavity, int(np.sum(space.nodes == space.n_local))
        permittivity = screening.permittivity
        if permittivity is None:
            permittivity = np.full(space.size + self._n_on_boundary, screening.nodes**-2)
        guide = permittivity
        if cavity is not None:
            outside = np.pad(cavity.outside, (0, self._n_on_boundary), constant_values=1.0)
            solvent = 1 + (cavity.solvent.permittivity - 1) * outside
            guide = permittivity * preconditioner_permittivity(solvent, cavity.solvent.permittivity)
            permittivity = permittivity * solvent
        _warn_of_uneven_boundary(space, permittivity[space.size :])
        self._medium = DielectricPoisson(space, poisson, permittivity, guide)
        width = _width(integrator, model.positions)
        self._functions = [
            Centred(gaussian(pseudo.ion_charge, width), model.positions[atoms], atoms, sampled=True)
            for pseudo, atoms in model.species()
        ]
        self._ions = integrator.nodal(self._functions)
        self._scaled_ions = integrator.nodal(screening.scaled(self._functions))

    def evaluate(self, density: Floats, tolerance: float = 0.0) -> tuple[float, Floats]:
        """The energy and the potential."""
        energy, medium, vacuum = self._solve(density, tolerance)
        return energy, medium[: len(vacuum)] - self._screening.nodes * vacuum

    def forces(self, density: Floats) -> Floats:
        """(n_atoms, 3)."""
        (_, medium, vacuum), count = self._solve(density, 0.0), self._n_atoms
        forces = self._integrator.gradients(self._functions, medium[: len(vacuum)], count)
        if self._cavity is not None:
            rise = (self._cavity.solvent.permittivity - 1) / self._screening.nodes**2  # ∂ε/∂H
            forces += self._cavity.push(-rise * self._medium.field_squares(medium) / (8 * np.pi))
        return forces - self._screening.gradients(self._integrator, self._functions, vacuum, count)

    def _solve(self, density: Floats, tolerance: float) -> tuple[float, Floats, Floats]:
        """The energy, G_ε q as a closed vector, and G q_s."""
        space, total = self._integrator.space, density.sum(axis=0)
        charges = total - self._ions, self._screening.nodes * total - self._scaled_ions
        loads = [np.pad(space.mass * charge, (0, self._n_on_boundary)) for charge in charges]
        tolerance = max(tolerance, TIGHTEST_SOLVE)
        medium = self._medium.solve(loads[0], LOOSENESS * tolerance)
        vacuum = self._vacuum.solve_closed(loads[1], tolerance)[: space.size]
        energy = space.integrate(charges[0] * medium[: space.size] - charges[1] * vacuum) / 2
        return energy, medium, vacuum


def _width(integrator: Integrator, positions: Floats) -> float:
    """The width of the narrowest Gaussian that the nodes round the atoms resolve."""
    space = integrator.space
    corners = space.geometry.corners[integrator.elements_at(positions)]
    edges = np.linalg.norm(corners[:, [1, 2, 4]] - corners[:, :1], axis=2)
    spacing = space.comm.allreduce(edges.max(initial=0.0), MPI.MAX) * space.line.weights.max()
    return float(np.clip(WIDTH_PER_SPACING * spacing, LEAST_WIDTH, GAUSSIAN_WIDTH))


def _warn_of_uneven_boundary(space: SpectralSpace, values: Floats) -> None:
    low = space.comm.allreduce(values.min(initial=np.inf), MPI.MIN)
    high = space.comm.allreduce(values.max(initial=0.0), MPI.MAX)
    if high > (1 + UNEVEN_BOUNDARY) * low and space.comm.rank == 0:
        warnings.warn(
            f"the permittivity varies from {low:.3g} to {high:.3g} on the mesh's boundary, and the "
            "medium beyond it is only guessed. Check that more vacuum leaves the result alone.",
            KsfemWarning,
            stacklevel=2,
        )
