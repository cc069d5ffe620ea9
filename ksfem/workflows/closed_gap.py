"""What a run does and says when the gap of its initial guess has closed.

A protein in vacuum may lose its gap, when its charged groups shift each other's eigenvalues.
The electrons then slosh between distant groups, and the state, if it is found, is an artefact.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ksfem.eigensolvers.eigenvalues import Fermi
from ksfem.eigensolvers.events import Cause
from ksfem.options import DEFAULT_ITERATIONS
from ksfem.planning.problem import Problem
from ksfem.scf.channel import Channel
from ksfem.scf.findings import SHARED
from ksfem.scf.loop import Iteration
from ksfem.scf.start import State
from ksfem.structures.protein import is_protein
from ksfem.util.memory import available_mb
from ksfem.workflows.advice import RECENT, is_falling

CAUSE = (
    "the protein's gap has closed: in vacuum, its charged groups shift each other's eigenvalues "
    "until they cross. A solvent is the remedy: give --solvent water."
)
INSIST = f"To go on in vacuum, give --max-iterations above {DEFAULT_ITERATIONS}."
KEPT_INTEGER = (
    "the gap has closed, or nearly, among a few states. They keep integer occupations: the "
    "energy is within its target, but the gap and those states' charges are rough. For fractional "
    "occupations, give --solver chfsi. In vacuum, a solvent may open the gap: give --solvent water."
)
OUTGROWN = (
    "The gap has closed, and with empty states the run needs at least {:,.0f} MB, which are not "
    "available. Continue with --restart on more machines. In vacuum, a solvent may open the gap: "
    "give --solvent water."
)


def has_closed(problem: Problem, state: State, last: Iteration) -> bool:
    """Whether this is a protein in vacuum with fractional occupations."""
    model = problem.model
    is_screened = problem.layout or model.solvent or model.permittivity
    if is_screened or (model.electrons % 2 and not model.spin):
        return False
    return max(map(_shared, state.channels, last.fermis)) > SHARED and is_protein(problem.atoms)


def _shared(channel: Channel, fermi: Fermi) -> float:
    """Σ f (1 - f). A filled subspace knows one empty eigenvalue, and only after a LUMO search."""
    spectrum = channel.valence.eigenvalues
    if spectrum.filled:
        return 0.0 if spectrum.empty is None else float(fermi(np.array(spectrum.empty)))
    return spectrum.trace(fermi.slope) * fermi.smearing


def _is_widening(state: State, last: Iteration) -> bool:
    """Whether the functions are about to be localized anew, with empty states among them."""
    has_extra_states = any(channel.valence.eigenvalues.crossing for channel in state.channels)
    return not has_extra_states and last.has(Cause.GAP_CLOSED)


def _widened_mb(problem: Problem) -> float:
    return problem.options.settings.planner.widening * problem.estimate.least_mb


def ends_run(
    problem: Problem, state: State, last: Iteration, history: Sequence[Mapping[str, Any]]
) -> bool:
    """Whether to give up a run that has stalled, or whose new empty states cannot fit in memory.

    The first iterations may close a gap that opens again, so that alone is no reason. Collective.
    """
    if _is_widening(state, last):
        available = problem.options.max_memory or available_mb(problem.comm)
        if _widened_mb(problem) > available:
            return True
    is_early = len(history) < problem.criteria.tuning.lumo_search_every
    if is_early or problem.options.iteration_limit > DEFAULT_ITERATIONS:
        return False
    # A filled subspace would now take on empty states, which spread over the whole protein.
    is_filled = any(channel.valence.eigenvalues.filled for channel in state.channels)
    return (is_filled or not is_falling(history)) and has_closed(problem, state, last)


def findings(problem: Problem, state: State, last: Iteration) -> tuple[str, ...]:
    """The warning of a run that has converged all the same."""
    if not last.converged:
        return ()
    if has_closed(problem, state, last):
        return (CAUSE,)
    pairs = zip(state.channels, last.fermis, strict=True)
    shared = [
        _shared(channel, fermi) for channel, fermi in pairs if channel.valence.eigenvalues.filled
    ]
    return (KEPT_INTEGER,) if max(shared, default=0.0) > SHARED else ()


def advice(problem: Problem, state: State, last: Iteration, iterations: int) -> str | None:
    """Advice for an unconverged run, if a closed gap is the cause."""
    is_early = iterations < problem.options.iteration_limit
    if is_early and _is_widening(state, last):
        return OUTGROWN.format(_widened_mb(problem))
    if iterations <= RECENT or not has_closed(problem, state, last):
        return None
    return f"After {iterations} iterations, {CAUSE}" + f" {INSIST}" * is_early
