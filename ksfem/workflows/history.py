"""The last few ground states of a path, and the initial guess extrapolated from them.

The new geometry is fitted as a combination of the remembered ones, and the same weights combine
their bonding densities and the projectors on their subspaces. The error of such a guess lags the
atoms. Equal steps in time may take ASPC weights instead (Kolafa, J. Comput. Chem. 25, 335), whose
error is time-reversible, so that what the SCF leaves of it is no friction.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from math import comb

import numpy as np

from ksfem.eigensolvers.solver import SolverState
from ksfem.model import Model
from ksfem.operators.fields import Densities
from ksfem.scf.start import Saved, State
from ksfem.scf.system import System
from ksfem.util.arrays import Floats
from ksfem.workflows.spans import Span, span_of
from ksfem.workflows.transfer import free_atoms

REMEMBERED = 4  # geometries
RIDGE = 1e-3  # of the squared step: keeps nearly parallel steps from amplifying the SCF's error
FORESEEN = 0.3  # of the step: if the fit leaves less, the orbitals need not catch up


@dataclass(eq=False)
class _Visit:
    positions: Floats  # (n, 3), bohr: the atoms, and the vectors of a periodic cell
    bonding: Floats  # (n_spins, size): the density minus the free atoms', times the cell's volume
    onsite: Mapping[str, Floats]  # as `OnSite.exported` gives them
    spans: list[Span | None] | None = None  # of each spin's solvers in turn

    def serves(self, solvers: list[SolverState]) -> bool:
        """Whether it has orbitals, at the same k-points as these solvers."""
        pairs = zip(self.spans or (), solvers, strict=False)
        return bool(self.spans) and all(span.fits(solver) for span, solver in pairs if span)


class History:
    """Earlier geometries on one mesh, with their densities and orbitals. Collective."""

    def __init__(self) -> None:
        self._visits: deque[_Visit] = deque(maxlen=REMEMBERED)
        self.reversible = False  # Kolafa's weights, for the occupied eigenvectors alone
        self._atoms: tuple[Model, Floats] | None = None

    @property
    def is_full(self) -> bool:
        """Whether it has all the geometries that it can hold, each with its orbitals."""
        return sum(bool(visit.spans) for visit in self._visits) == REMEMBERED

    def remember(self, system: System, state: State, room_mb: float) -> None:
        """Store a converged state, and copy as many sets of orbitals as there is room for."""
        model, solvers = system.model, [s for channel in state.channels for s in channel.solvers]
        matrices = state.densities.onsite
        onsite = {n: each.exported(matrices[n], system.space) for n, each in system.onsite.items()}
        self.add(model, Densities(state.density - self._free_atoms(system), onsite))
        spans = [span_of(solver) for solver in solvers]
        size = system.space.comm.allreduce(sum(span.nbytes for span in spans if span)) / 2**20
        copies = int(min(room_mb / max(size, 1e-9), REMEMBERED))
        for visit in list(self._visits)[: -copies if copies > 1 else None]:
            visit.spans = None
        if copies > 1:
            self._visits[-1].spans = [span and span.copy() for span in spans]

    def forget_orbitals(self) -> None:
        """Free their memory."""
        for visit in self._visits:
            visit.spans = None

    def add(self, model: Model, bonding: Densities, moves: Floats | None = None) -> None:
        """Store a bonding density, of atoms that are these `moves` short of the model's."""
        geometry = self._unwrapped(model)
        if moves is not None:
            geometry[: len(moves)] -= moves
        self._visits.append(_Visit(geometry, bonding.rho * _volume(model), bonding.onsite))

    def last_bonding(self, model: Model) -> Densities:
        """The last bonding density in the cell of this model, and the on-site matrices."""
        last = self._visits[-1]
        return Densities(last.bonding / _volume(model), last.onsite)

    def longest_move(self, model: Model) -> float:
        """The largest displacement of an atom since the last geometry, in bohr."""
        return float(
            np.linalg.norm(self._unwrapped(model) - self._visits[-1].positions, axis=1).max()
        )

    def densities(self, system: System) -> Densities:
        """Free atoms at their new places, and the bonding density linear in the positions."""
        *earlier, last = self._visits
        bonding = newest = Densities(last.bonding, last.onsite)
        for weight, visit in zip(self._fit(system.model, earlier)[0], earlier, strict=True):
            bonding += float(weight) * (
                Densities(visit.bonding, {**last.onsite, **visit.onsite}) - newest
            )
        rho = self._free_atoms(system) + bonding.rho / _volume(system.model)
        terms, space = system.onsite, system.space
        return Densities(rho, {n: terms[n].imported(m, space) for n, m in bonding.onsite.items()})

    def advance(self, model: Model, saved: Saved) -> bool:
        """Move the last visit's orbitals in place; returns whether that leaves them little lag."""
        solvers = [each for spin in saved for each in spin]
        earlier = [visit for visit in list(self._visits)[:-1] if visit.serves(solvers)]
        if not (earlier and solvers):
            return False
        weights, misfit = self._fit(model, earlier)
        moved = []
        for index, solver in enumerate(solvers):
            spans = (visit.spans[index] for visit in earlier if visit.spans)
            terms = [(w, span) for w, span in zip(weights, spans, strict=True) if span]
            if terms:
                terms[0][1].extrapolate(solver, terms, self.reversible)
            moved.append(bool(terms))
        return all(moved) and misfit < FORESEEN

    def _fit(self, model: Model, earlier: list[_Visit]) -> tuple[Floats, float]:
        """Weights for the steps from the last geometry to earlier ones, and the fit's misfit."""
        if self.reversible:
            return kolafa_weights(len(earlier) + 1)[:0:-1], 0.0
        last = self._visits[-1].positions
        step = (self._unwrapped(model) - last).ravel()
        if not (earlier and step.any()):
            return np.zeros(len(earlier)), 0.0
        past = np.array([(visit.positions - last).ravel() for visit in earlier])
        products = past @ past.T + RIDGE * (step @ step) * np.eye(len(past))
        weights = np.linalg.lstsq(products, past @ step)[0]
        return weights, float(np.linalg.norm(step - weights @ past) / np.linalg.norm(step))

    def _free_atoms(self, system: System) -> Floats:
        """The free atoms' density, cached because each geometry needs it twice."""
        if self._atoms is None or self._atoms[0] is not system.model:
            self._atoms = system.model, free_atoms(system.model, system.integrator).mean(axis=0)
        return self._atoms[1]

    def _unwrapped(self, model: Model) -> Floats:
        """The geometry, with the images nearest to the last visit: a caller may wrap the atoms."""
        positions, cell = model.positions, model.cell
        if cell is None:
            return positions.copy()
        before = self._visits[-1].positions[:-3] if self._visits else positions
        return np.vstack([before + cell.nearest(positions - before), cell.vectors])


def kolafa_weights(count: int) -> Floats:
    """ASPC weights of `count` steps, newest first: every odd term up to 2 count - 3 cancels."""
    terms = [-((-1) ** back) * back * comb(2 * count, count - back) for back in range(1, count + 1)]
    return np.array(terms) / comb(2 * count - 2, count - 1)


def _volume(model: Model) -> float:
    return model.cell.measure if model.cell else 1.0
