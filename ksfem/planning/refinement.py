"""From the estimate of a mesh's error to the plan of a finer one.

The error has three causes, each with its own remedy: the size of the fine elements, the start of
the vacuum layers, and the distance to the boundary.
"""

from dataclasses import dataclass, replace

import numpy as np

from ksfem.basis.space import SpectralSpace
from ksfem.planning import sizing
from ksfem.planning.problem import Problem
from ksfem.planning.shares import Shares
from ksfem.planning.sizing import MeshPlan
from ksfem.properties.mesh_error import LEAST_BINDING, MeshError

LEAST_STEP, MOST_STEP = 0.88, 0.65  # factors of the element size
# Of the target, for mesh and k-points. The estimate lacks the error of the higher order itself.
MOST_SHARE = 0.75
OUTER_SHARE = 0.3  # of the tolerance: layers or a boundary that cost more are moved outwards
LAYER_QUADRATURE = 2.0  # times the relaxation in the layers
MARGIN_STEP = 0.3  # of an element
MOST_STRETCH = 0.5  # of the vacuum, in one step


@dataclass(frozen=True)
class Excess:
    """A mesh's estimated errors, each over what the mesh may cause of it."""

    elements: float  # these three are parts of the energy's
    layers: float
    boundary: float
    doubt: float  # by which the energy's may be wrong
    others: float  # the largest of the forces', the stress's and the eigenvalues'
    binding: float  # Ha, of the highest occupied state

    @staticmethod
    def of(
        problem: Problem, space: SpectralSpace, error: MeshError, cut: float, binding: float
    ) -> "Excess":
        """With the error of the boundary, which has `cut` the tails. Collective."""
        tuning, comm = problem.options.settings.mesh, problem.comm
        allowed = _share(problem, error.energy + cut) * problem.target
        relaxation = error.total_relaxation
        layers = comm.allreduce(error.relaxation[_is_layer(problem.plan, space)].sum())
        # No vacuum holds a state that is not bound.
        boundary = cut if binding > LEAST_BINDING else 0.0
        size = relaxation / len(problem.atoms) / tuning.small_relaxation
        doubt = tuning.doubt * (1 + size**2) * relaxation
        found = Excess(
            elements=(error.energy - layers) / allowed,
            layers=layers / allowed,
            boundary=boundary / allowed,
            doubt=doubt / allowed,
            others=_other_excess(problem, error),
            binding=binding,
        )
        return comm.bcast(found)

    @property
    def energy(self) -> float:
        """That of the whole energy."""
        return abs(self.elements + self.layers + self.boundary) + self.doubt

    @property
    def largest(self) -> float:
        """The mesh is fine enough if this is at most 1."""
        return max(self.energy, self.others)


def _share(problem: Problem, error: float) -> float:
    """The mesh's share of the target. It has the solver's too, unless their errors add."""
    shares = Shares.of(problem.model, problem.options)
    own = shares.elements + shares.boundary
    is_added_to = not problem.method.is_dense and error > 0
    return own if is_added_to else max(own, MOST_SHARE - shares.kpoints)


def _other_excess(problem: Problem, error: MeshError) -> float:
    """The largest of the eigenvalues', forces' and stress's errors, over what is allowed."""
    tuning, level = problem.options.settings.mesh, sizing.LEVELS[problem.options.accuracy]
    atoms, (force, stress) = len(problem.atoms), largest_errors(problem, error)
    found = [error.eigenvalues / (tuning.band_tolerance * problem.target / atoms)]
    if force is not None:
        doubt = tuning.force_doubt * error.total_relaxation / atoms
        found.append((force + doubt) / (sizing.FORCE_SHARE * level.force))
    if stress is not None:
        doubt = problem.user_stress(tuning.stress_doubt * error.total_relaxation * np.eye(3))[0, 0]
        found.append((stress + doubt) / (sizing.FORCE_SHARE * level.stress))
    return float(max(found))


def largest_errors(problem: Problem, error: MeshError) -> tuple[float | None, float | None]:
    """Those of a component of a force and of the stress, in the user's frame."""
    forces = None if error.forces is None else problem.user_vectors(error.forces)
    stress = None if error.virial is None else problem.user_stress(error.virial)
    force, strain = (
        None if part is None else float(np.abs(part).max()) for part in (forces, stress)
    )
    return force, strain


def finer_plan(problem: Problem, excess: Excess) -> MeshPlan | None:
    """Sizes that should meet the target; None if those that the options leave open cannot."""
    plan, options, tuning = problem.plan, problem.options, problem.options.settings.mesh
    left, wider = excess, MARGIN_STEP * plan.cell_size
    if excess.layers > OUTER_SHARE and max(plan.margins.values()) + wider < plan.vacuum / 2:
        plan = replace(plan, margins={symbol: m + wider for symbol, m in plan.margins.items()})
        # A layer that cannot follow the tails also errs in its quadrature, and at the boundary.
        elements = max(abs(excess.elements) - LAYER_QUADRATURE * excess.layers, 0.0)
        left = replace(left, elements=elements, layers=OUTER_SHARE / 3, boundary=0.0)
    elif excess.boundary > OUTER_SHARE and options.vacuum is None:
        further = np.log(3 * excess.boundary / OUTER_SHARE) / (2 * np.sqrt(2 * excess.binding))
        further = round(min(float(further), MOST_STRETCH * plan.vacuum), 2)
        reaches = {symbol: reach + further for symbol, reach in plan.reaches.items()}
        plan = replace(plan, vacuum=plan.vacuum + further, reaches=reaches)
        left = replace(left, boundary=OUTER_SHARE / 3)
    inside = abs(left.elements) + left.layers + left.doubt
    if max(min(left.energy, inside / (1 - OUTER_SHARE)), left.others) > 1:
        factor = (tuning.aim / max(inside, left.others)) ** (1 / tuning.power)
        plan = _with_smaller_elements(problem, plan, float(np.clip(factor, MOST_STEP, LEAST_STEP)))
    return None if plan == problem.plan else plan


def _with_smaller_elements(problem: Problem, plan: MeshPlan, factor: float) -> MeshPlan:
    """Round all-electron atoms a higher order comes first, since it refines their shells too."""
    if plan.innermost and plan.order < sizing.ORDER and problem.options.order is None:
        return replace(plan, order=plan.order + 1)
    if cell := problem.model.cell:  # whose vectors may divide into shorter elements than planned
        counts = [len(planes) - 1 for planes in problem.spec.planes]
        factor *= min((cell.lengths / counts)[cell.periodic].max() / plan.cell_size, 1.0)
    sizes = {symbol: round(factor * size, 3) for symbol, size in plan.sizes.items()}
    innermost = {symbol: round(factor * size, 5) for symbol, size in plan.innermost.items()}
    size = round(factor * plan.cell_size, 3)
    if size < sizing.FINEST_SPACING * plan.order:
        return plan
    return replace(plan, cell_size=size, sizes=sizes, innermost=innermost)


def _is_layer(plan: MeshPlan, space: SpectralSpace) -> np.ndarray:
    """Which elements are longer than the fine ones. Bent lattices have no such distinction."""
    corners = space.geometry.corners
    longest = np.linalg.norm(corners[:, [1, 2, 4]] - corners[:, :1], axis=2).max(axis=1, initial=0)
    size = max(plan.sizes.values(), default=plan.cell_size) * (1 + sizing.MARGIN_SLACK)
    return np.asarray(longest > (2 * size if plan.innermost else size))
