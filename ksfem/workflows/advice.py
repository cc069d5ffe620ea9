"""What to try after a run that did not converge, or one that cannot fit."""

from collections.abc import Mapping, Sequence
from typing import Any

from ksfem.eigensolvers.events import Cause
from ksfem.planning import excess
from ksfem.planning.problem import Problem
from ksfem.scf.loop import Iteration

RECENT = 5  # iterations over which progress is judged
STILL_FALLING = 0.5  # the best recent residual over the best before
ROUNDING_RESIDUAL = 2e-5  # single precision leaves noise not far below
NO_ENTROPY = 1e-8  # Ha: a smaller TS means that there is a gap
WARM = 3000.0  # K: kT is then about the spacing of a small cluster's eigenvalues


def on_convergence(problem: Problem, last: Iteration, history: Sequence[Mapping[str, Any]]) -> str:
    """Advice for an unconverged SCF cycle, from the history of its residual."""
    residuals = [entry["density_residual"] for entry in history]
    opening = (
        f"The density residual is {residuals[-1]:.1e} after {len(history)} iterations; "
        f"convergence needs {problem.criteria.residual:.0e} and a steady energy."
    )
    if miscount := [event.text for event in last.events if event.cause is Cause.MISCOUNT]:
        remedy = "--precision double" if problem.method.is_dense else "--solver chfsi"
        return f"The iteration has settled, but {miscount[0]}. Try {remedy}."
    if is_falling(history):
        return f"{opening} Continue with --restart, or raise --max-iterations."
    anion = " An anion's last electron may be unbound." if problem.model.charge < 0 else ""
    return f"{opening} It has stalled. {_remedy(problem, history)}{anion}"


def is_falling(history: Sequence[Mapping[str, Any]]) -> bool:
    """Whether the recent iterations have made progress, or are all that there are."""
    residuals = [entry["density_residual"] for entry in history]
    earlier = min(residuals[:-RECENT], default=float("inf"))
    return bool(min(residuals[-RECENT:]) < STILL_FALLING * earlier)


def _remedy(problem: Problem, history: Sequence[Mapping[str, Any]]) -> str:
    """The one change that removes the likeliest cause of a stall."""
    last = history[-1]
    if problem.method.single_precision and last["density_residual"] < ROUNDING_RESIDUAL:
        return "Rounding is the likely cause: give --precision double."
    if not problem.method.is_dense and last["energy_ha"] - last["free_energy_ha"] < NO_ENTROPY:
        return "Truncation is the likely cause: give --solver chfsi, or a smaller --truncation."
    warmer = max(WARM, 2 * problem.options.kelvin)
    return (
        f"States that cross at the Fermi level are the likely cause. Check the geometry, or give "
        f"--temperature {warmer:g}, which smooths them and changes the energy a little."
    )


def on_memory(problem: Problem, available_mb: float) -> str:
    """Why the run is refused, and what would make it smaller."""
    options, remedies = problem.options, []
    if options.accuracy != "draft":
        remedies.append("a lower --accuracy")
    if problem.method.is_dense:
        remedies.append("--solver subspace for a large system with a gap")
    if not problem.method.single_precision:
        remedies.append("single precision")
    remedies += ["a coarser mesh", "ranks on more machines"]
    causes = " ".join(excess.causes(problem.model, options))
    advice = f"The cause: {causes}" if causes else f"Try {', or '.join(remedies)}."
    return (
        f"the run needs about {problem.estimate.least_mb:,.0f} MB of memory, and "
        f"{available_mb:,.0f} MB are available. {advice} "
        "--dry-run gives the estimate, and --max-memory overrides the limit."
    )
