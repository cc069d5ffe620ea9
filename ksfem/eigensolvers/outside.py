"""The lowest states outside a subspace: they confirm a gap, or join it when more are needed."""

import math

import numpy as np
import scipy.sparse

from ksfem.crystal.cell import Cell
from ksfem.eigensolvers.filter import Stiffness, Window, plain_filter
from ksfem.eigensolvers.ritz import rayleigh_ritz
from ksfem.linalg.matrix import WIDTH, Matrix, group_count
from ksfem.linalg.orbitals import Orbitals, make_pattern
from ksfem.linalg.products import add_combination, combine
from ksfem.operators.hamiltonian import Hamiltonian
from ksfem.util.arrays import Floats

WAVE_NUMBER = 0.7  # 1/bohr per axis: about the Fermi wave number of valence electrons
WAVE_SWING = 0.2  # 1/bohr, in a periodic cell: about half of a Brillouin zone
PROBE_PASSES = 2
PROBE_REACH = 0.4  # Ha, from the top eigenvalue to the window
PROBE_STRENGTH = 1.2  # a state at that energy gains 5.6× a pass on those in the window
# The lowest empty state is most often smooth and diffuse, but a defect's is neither. So half of
# the probes for it are long waves that reach far out. These scale the wave number and the decay.
EDGE_WAVES = np.array([0, 0.1, 0.1, 0.2, 0.2, 0.3, 0.4, 0.5, 0, *[1] * (WIDTH - 9)])
EDGE_DECAYS = np.repeat([0.4, 1.0], WIDTH // 2)
EDGE_ACCURACY = 8e-4  # Ha: 0.02 eV
EDGE_REACH = 0.03, 0.15  # Ha: the least and the most from the lowest probe to the window
# What is left of the deepest occupied state gains cosh(2 EDGE_STRENGTH) before it is removed again.
EDGE_STRENGTH = 3.0
# A defect's share of the probes falls as 1/N, and it hides above the band until that is large. A
# state 0.4 eV deep shows within three passes among this many states, and each pass gains this much.
EDGE_STATES, EDGE_GAIN = 50, 4.0
MOST_EDGE_PASSES = 40


def smooth_noise(
    like: Orbitals,
    envelope: Floats,
    count: int,
    scales: Floats | float = 1.0,
    decays: Floats | None = None,
) -> Orbitals:
    """Normalised pseudo-random waves under an envelope; the same on any number of ranks.

    Each may have its wave number scaled, and the envelope raised to the power of its `decays`.
    """
    space, dtype = like.space, like.data.dtype
    noise = Orbitals.zeros(space, count, None, dtype)
    random = np.random.default_rng(like.count)
    waves: Floats = random.normal(0, WAVE_NUMBER, (3, count)) * scales
    phases = random.uniform(0, 7, count) * np.sign(scales)
    x: Floats = np.column_stack([space.coordinate(axis).astype(dtype) for axis in range(3)])
    if space.grid is not None:
        x, waves = _periodic(space.grid.cell, x, waves, random.normal(0, 1, (6, count)) * scales)
    roots = np.sqrt(space.mass)
    for group in range(noise.n_groups):
        part = slice(group * WIDTH, (group + 1) * WIDTH)
        values = x @ waves[:, part].astype(dtype)
        values += phases[part].astype(dtype)
        np.cos(values, out=values)
        if decays is None:
            values *= (envelope * roots).astype(dtype)[:, None]
        else:
            powers, which = np.unique(decays[part], return_inverse=True)
            values *= np.column_stack([envelope**p * roots for p in powers]).astype(dtype)[:, which]
        noise.data[noise.rows_of(group)[0], : values.shape[1]] = values
    noise.scale(noise.squares() ** -0.5)
    return noise


def _periodic(cell: Cell, x: Floats, waves: Floats, swings: Floats) -> tuple[Floats, Floats]:
    """Two factors whose product is a phase near `x @ waves`, with a periodic cosine.

    A plane wave that fits the cell has one crystal momentum, and in a perfect crystal would never
    find a state that has another. So along each periodic axis the wave number swings.
    """
    periodic, turn = cell.periodic, np.where(cell.periodic, 2 * np.pi, 1.0)
    angles = x @ (cell.inverse * turn).astype(x.dtype)
    numbers = cell.vectors @ waves / turn[:, None]
    numbers[periodic] = np.rint(numbers[periodic])
    depths = np.tile(1 + WAVE_SWING * cell.lengths[periodic] / (2 * np.pi), 2)
    columns = [angles, np.cos(angles[:, periodic]), np.sin(angles[:, periodic])]
    return np.hstack(columns), np.vstack([numbers, depths[:, None] * swings[: len(depths)]])


def remove_span(
    hamiltonian: Hamiltonian, extra: Orbitals, orbitals: Orbitals, inverse: Matrix
) -> None:
    """extra ← (1 - Φ S⁻¹ Φᵀ B) extra, for dense `extra`."""
    overlaps = hamiltonian.overlap(orbitals, extra, exact=False)
    add_combination(extra, orbitals, -1.0 * (inverse @ overlaps))


def lowest_outside(
    hamiltonian: Hamiltonian,
    stiffness: Stiffness,
    orbitals: Orbitals,
    inverse: Matrix,
    envelope: Floats,
    highest: float,
) -> tuple[Floats, Orbitals]:
    """One group of states just above `highest`, by filtered iteration in the complement."""
    probes = smooth_noise(orbitals, envelope, WIDTH)
    window = _first_window(stiffness, highest)
    for _ in range(PROBE_PASSES):
        remove_span(hamiltonian, probes, orbitals, inverse)
        plain_filter(_damped(hamiltonian, stiffness), probes, window)
    remove_span(hamiltonian, probes, orbitals, inverse)
    return rayleigh_ritz(hamiltonian, probes, rough=True), probes


def lumo_search(
    hamiltonian: Hamiltonian,
    stiffness: Stiffness,
    orbitals: Orbitals,
    inverse: Matrix,
    envelope: Floats,
    ends: tuple[float, float],
) -> tuple[Floats, Orbitals]:
    """The LUMO search: `lowest_outside` of a spectrum with these `ends`, run to convergence."""
    probes = smooth_noise(orbitals, envelope, WIDTH, EDGE_WAVES, EDGE_DECAYS)
    remove_span(hamiltonian, probes, orbitals, inverse)
    operator, window = _damped(hamiltonian, stiffness), _first_window(stiffness, ends[1])
    least = 3 + math.log(max(orbitals.count / EDGE_STATES, 1), EDGE_GAIN)
    lowest: list[float] = []
    while True:
        plain_filter(operator, probes, window)
        remove_span(hamiltonian, probes, orbitals, inverse)
        energies = rayleigh_ritz(hamiltonian, probes, rough=True)
        lowest.append(float(energies[0]))
        converged = len(lowest) >= least and _remaining_error(lowest) < EDGE_ACCURACY
        if converged or len(lowest) == MOST_EDGE_PASSES:
            return energies, probes
        edge = energies[0] + np.clip(energies[-1] - energies[0], *EDGE_REACH)
        depth = max(edge - ends[0], PROBE_REACH)
        window = stiffness.window(np.full(WIDTH, energies[0]), edge, depth, EDGE_STRENGTH)


def _remaining_error(energies: list[float]) -> float:
    """The remaining error, from a geometric series through the last two changes; errs high."""
    before, last = np.abs(np.diff(energies[-3:]))
    ratio = np.clip(last / max(before, 1e-300), 1 / 3, 0.95)
    return float(last * ratio / (1 - ratio))


def _damped(hamiltonian: Hamiltonian, stiffness: Stiffness) -> Hamiltonian:
    """The damped operator. Damping distorts only states far from the shift, which are unwanted."""
    return hamiltonian if stiffness.damping is None else hamiltonian.damped(stiffness.damping)


def _first_window(stiffness: Stiffness, highest: float) -> Window:
    shifts = np.full(WIDTH, highest + PROBE_REACH / 4)
    return stiffness.window(shifts, highest + PROBE_REACH, PROBE_REACH, PROBE_STRENGTH)


def appended(orbitals: Orbitals, extra: Orbitals) -> Orbitals:
    """Both sets as one; the groups that hold `extra` are dense."""
    space, count = orbitals.space, orbitals.count + extra.count
    shape = space.n_elements, group_count(count)
    elements, groups = np.indices((space.n_elements, shape[1] - orbitals.count // WIDTH)).reshape(
        2, -1
    )
    tail = make_pattern(elements, groups + orbitals.count // WIDTH, shape)
    joined = orbitals.on(tail + make_pattern(orbitals.elements, orbitals.groups, shape), count)
    placing = scipy.sparse.eye_array(extra.count, count, k=orbitals.count) * (space.comm.rank == 0)
    moved = combine(extra, Matrix.from_sparse(space.comm, placing), tail)
    for group in range(orbitals.count // WIDTH, shape[1]):
        joined.data[joined.rows_of(group)[0]] += moved.data[moved.rows_of(group)[0]]
    return joined
