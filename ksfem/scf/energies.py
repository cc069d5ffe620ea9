"""The energy, term by term."""

from ksfem.eigensolvers.events import Cause
from ksfem.scf.loop import Iteration
from ksfem.scf.start import State
from ksfem.scf.system import LABELS, System
from ksfem.terms.exact_exchange import EXACT_EXCHANGE
from ksfem.terms.paw import PAW

POISSON_TOLERANCE = 1e-6  # the energy errs by its square


def by_term(system: System, state: State, last: Iteration) -> dict[str, float]:
    """The energy terms of the output density and its orbitals. Collective.

    The run's energy is the Harris-Foulkes energy, at the input density. `scf_correction` is the
    difference, which is of second order in the residual.
    """
    terms = {
        LABELS.get(name, name): float(term.evaluate(last.densities, POISSON_TOLERANCE)[0])
        for name, term in system.terms.items()
    }
    if system.exchange:
        terms[EXACT_EXCHANGE] += system.exchange.band_energy
    left = float(last.energy) - sum(terms.values())
    if last.has(Cause.MORE_STATES, Cause.GAP_CLOSED, Cause.OVER_TOLERANCE):
        return {"kinetic_and_nonlocal": left} | terms  # the new subspace has no occupations yet
    matrix = state.density_matrix(last.fermis)
    own = {name: float(term.energy(matrix)) for name, term in system.orbital_terms.items()}
    found = own | terms | {"scf_correction": left - sum(own.values())}
    if system.paw:
        for name, part in system.paw.all_electron_parts(last.densities.onsite[PAW]).items():
            found[name], found[PAW] = found[name] + part, found[PAW] - part
    return found
