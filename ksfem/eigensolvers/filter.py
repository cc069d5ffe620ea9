"""The Chebyshev filter Y = T_m(Z) X, where Z maps the unwanted spectrum onto [-1, 1].

`plain_filter` is the paper's recurrence. `residual_filter` applies the same polynomial p to the
residual R = HX - BXΛ, as Y = X - A⁻¹(1 - p(A)) R with A = H - shift B. For eigenvector estimates
with their own Rayleigh quotients as shifts, the two are equal. But the second leaves an invariant
subspace alone whatever A is, and that has three uses. Localized orbitals keep their shape.
Rounding and truncation act on the correction, which vanishes. And A may be damped where the mesh
is stiff, which lowers the degree: see `damping_for`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ksfem.basis.exchange import summed
from ksfem.eigensolvers.bounds import upper_bound
from ksfem.linalg.matrix import WIDTH, Matrix, group_count, in_groups
from ksfem.linalg.operator import Operator, Step
from ksfem.linalg.orbitals import Orbitals, aligned_zeros
from ksfem.linalg.patch import Patch, Patches, Workspace
from ksfem.linalg.products import add_combination
from ksfem.operators.hamiltonian import Hamiltonian
from ksfem.util.arrays import Floats

# The mean mass that damping adds where the orbitals are. More would slow the wanted modes as
# much as it lowers the top of the spectrum.
ADDED_MASS = 0.6
# Within a correction's polynomial, projectors lose up to this share of their norm. That leaves a
# fifth of their values, and the cycle takes as many iterations even with three times as much.
PROJECTOR_TRUNCATION = 0.03
NARROW = WIDTH // 2  # so few functions, as in a molecule's core slices, get rows of this width


@dataclass(frozen=True, eq=False)
class Window:
    """Function j is filtered with H - shifts[j], whose modes from gaps[j] to `top` are damped.

    PAW's B reaches 100 for a compact shell, so H - shift B would have eigenvalues far below zero,
    on which a polynomial blows up. Within a correction, the positive part of B - 1 is therefore
    shifted by `floor`, the lowest eigenvalue. That changes little outside the subspace, where the
    correction lies. The negative part keeps the shift: an operator below H - shift B overshoots.
    """

    shifts: Floats
    gaps: Floats
    top: float
    degree: int
    count: int | None = None  # if given, groups that have none of the first so many are left out
    floor: float | None = None
    energies: Floats | None = None  # of the residual, where they differ from the shifts

    def patches(self, orbitals: Orbitals, collective: bool = False) -> Patches:
        """The patches to be filtered. Collective."""
        pattern = orbitals.pattern()
        if self.count is not None:
            pattern = orbitals.pattern(orbitals.groups < group_count(self.count))
        return Patches(orbitals.space, pattern, collective)

    def on(self, patch: Patch) -> tuple[Floats, Floats, Floats]:
        """The shift, centre and half-width of each function of a patch."""
        shifts = in_groups(self.shifts, self.shifts[-1])[patch.groups]
        gaps = in_groups(self.gaps, self.gaps[-1])[patch.groups]
        return shifts, (self.top + gaps) / 2, (self.top - gaps) / 2


@dataclass(frozen=True, eq=False)
class Stiffness:
    """The mesh's damping for the filter, if any, and the upper spectral bound that results."""

    damping: Floats | None
    bound: float
    overlap_bound: float = 1.0  # above the spectrum of B
    overlap_rise: float = 0.0  # of the bound, if B - 1 is added to H; mostly far less than B's own

    @staticmethod
    def of(hamiltonian: Hamiltonian, density: Floats | None) -> "Stiffness":
        """Damped to suit orbitals with this density; undamped without one."""
        damping = None if density is None else damping_for(hamiltonian, density)
        return Stiffness(damping, 0.0, hamiltonian.overlap_bound()).renewed(hamiltonian)

    def renewed(self, hamiltonian: Hamiltonian) -> "Stiffness":
        """With the bounds of this Hamiltonian, which has the same B. Collective."""
        damping = self.damping
        operator = hamiltonian if damping is None else hamiltonian.damped(damping)
        bound = upper_bound(operator, damping)
        raised = upper_bound(operator, damping, -1.0) if self.overlap_bound > 1 else bound
        return replace(self, bound=bound, overlap_rise=max(raised - bound, 0.0))

    @cached_property
    def weights(self) -> Floats | None:
        """Weights for norms: truncation costs more where the mesh is stiff, as round a nucleus."""
        return None if self.damping is None else 1 / self.damping

    def window(
        self, shifts: Floats, edge: float, reach: float, strength: float, lowest: float = np.inf
    ) -> Window:
        """Damp all above `edge`; a mode `reach` below it gains cosh(2 strength) on those."""
        slowed = 1.0 if self.damping is None else 1 + ADDED_MASS
        floor = min(float(shifts.min()), lowest)
        shift = min(floor if self.overlap_bound > 1 else float(shifts.min()), 0.0)
        # The highest eigenvalue is convex in the floor.
        top = self.bound - shift + self.overlap_rise * float(np.clip(-floor, 0, 1))
        top += (self.overlap_bound - 1) * max(-floor - 1, 0.0)
        gaps = np.minimum((edge - shifts) / slowed, top / 2)
        degree = int(np.ceil(strength * np.sqrt(top * slowed / reach)))
        return Window(shifts, gaps, top, max(degree, 2), floor=floor)


def damping_for(hamiltonian: Hamiltonian, density: Floats) -> Floats:
    """min(1, cap / T_ii): more mass on the nodes whose own kinetic energy T_ii is far above most.

    Those are the nodes on element faces and round nuclei. They set the top of the spectrum but hold
    little of any orbital, so slowing them costs the wanted modes only `ADDED_MASS`.
    """
    space, kinetic = hamiltonian.space, hamiltonian.kinetic_diagonal()
    caps = 2.0 ** (np.arange(-80, 320) / 8)
    bins = np.clip(np.rint(8 * np.log2(kinetic)).astype(int) + 80, 0, len(caps) - 1)
    shares = summed(space.comm, np.bincount(bins, density * space.mass, len(caps)))
    added = np.maximum(caps / caps[:, None] - 1, 0) @ shares / shares.sum()
    cap = 2 ** np.interp(-ADDED_MASS, -added, np.log2(caps))
    return np.minimum(1.0, cap / kinetic)


def recur(
    operator: Operator, patch: Patch, window: Window, pair: list[Floats], source: Floats | None
) -> tuple[Floats, Floats]:
    """The Chebyshev recurrence up to u_m: its array, and the factor that gives u_m / T_m(z).

    u_{k+1} = 2 Z u_k - u_{k-1} + 2 T_k(z) source, where z is Z at the shift. Storing
    u_k with the signs +, +, -, -, ... turns every step into an addition to the older array.
    """
    shifts, centre, half = window.on(patch)
    width = NARROW if len(window.shifts) <= NARROW else WIDTH
    older, newer = (_first_lanes(array, width) for array in pair)
    source = None if source is None else _first_lanes(source, width)
    floor = None if source is None else window.floor
    chebyshev = [np.ones_like(half), -centre / half]
    for k in range(1, window.degree):
        sign, next_sign = (-1) ** (k // 2), (-1) ** ((k + 1) // 2)
        gain = 2 * sign * next_sign / half
        factors = gain, shifts, -gain * centre, 2 * next_sign * chebyshev[1]
        gain, shift, offset, drive = (each[:, :width] for each in factors)
        step = Step(gain, shift, offset, drive, k % 2 == 1, floor)
        operator.accumulate(patch, newer, older, step, source)
        older, newer = newer, older
        chebyshev = [chebyshev[1], -2 * centre / half * chebyshev[1] - chebyshev[0]]
    if width < WIDTH:
        pair[1][:, :width] = newer
        newer = pair[1]
    return newer, (-1) ** (window.degree // 2) / chebyshev[1]


def _first_lanes(array: Floats, width: int) -> Floats:
    if width == array.shape[1]:
        return array
    narrow = aligned_zeros(len(array), array.dtype, width)
    narrow[:] = array[:, :width]
    return narrow


def plain_filter(operator: Operator, orbitals: Orbitals, window: Window) -> None:
    """X ← T_m(Z) X / T_m(z) in place, with H restricted to the blocks that X has."""
    workspace = Workspace(orbitals.data.dtype)
    for patch in window.patches(orbitals, operator.collective):
        x, y = workspace.zeros(patch, 2)
        shifts, centre, half = window.on(patch)
        operator.accumulate(
            patch, patch.load(orbitals, x), y, Step(1 / half, shifts, -centre / half)
        )
        filtered, factors = recur(operator, patch, window, [x, y], None)
        patch.store(filtered, orbitals, factors)


def corrections(
    hamiltonian: Hamiltonian,
    stiffness: Stiffness,
    orbitals: Orbitals,
    window: Window,
    rotated: Orbitals | None,
) -> Iterator[tuple[Patch, Floats, Floats, Floats]]:
    """Patch by patch: minus the damped residual, the correction, and the correction's factors."""
    damping = stiffness.damping
    operator = hamiltonian if damping is None else hamiltonian.damped(damping)
    inner = replace(operator, truncation=PROJECTOR_TRUNCATION)
    workspace = Workspace(orbitals.data.dtype)
    for patch in window.patches(rotated or orbitals):
        x, residual, y = workspace.zeros(patch, 3)
        shifts, _, half = window.on(patch)
        if window.energies is not None:
            shifts = in_groups(window.energies, window.energies[-1])[patch.groups]
        if rotated is not None:
            patch.load(rotated, residual, damping)
        step = Step(-1.0, shifts if rotated is None else 0.0)
        operator.accumulate(patch, patch.load(orbitals, x), residual, step)
        x[:], y[:] = 0, residual
        correction, factors = recur(inner, patch, window, [x, y], residual)
        yield patch, residual, correction, -factors / half


def residual_filter(
    hamiltonian: Hamiltonian,
    stiffness: Stiffness,
    orbitals: Orbitals,
    window: Window,
    rotated: Orbitals | None = None,
    weighting: Matrix | None = None,
) -> None:
    """Correct X in place, with H restricted to the blocks that X has.

    `rotated` is BXΛ on those blocks. Without it, Λ is the diagonal matrix of the window's shifts.
    With a `weighting`, the corrections are multiplied by it, and `rotated` is overwritten.
    """
    for patch, _, change, factors in corrections(hamiltonian, stiffness, orbitals, window, rotated):
        if rotated is None or weighting is None:
            patch.store(change, orbitals, factors, add=True)
        else:
            patch.store(change, rotated, factors)  # this patch's part of XΛ is no longer needed
    if rotated is not None and weighting is not None:
        add_combination(orbitals, rotated, weighting)


def filter_eigenvectors(
    hamiltonian: Hamiltonian, stiffness: Stiffness, orbitals: Orbitals, window: Window
) -> None:
    """Filter Ritz vectors in place. Without damping, the paper's recurrence does the same."""
    if stiffness.damping is None:
        plain_filter(hamiltonian, orbitals, window)
    else:
        residual_filter(hamiltonian, stiffness, orbitals, window)


def remaining_energy(
    hamiltonian: Hamiltonian,
    stiffness: Stiffness,
    orbitals: Orbitals,
    window: Window,
    rotated: Orbitals,
) -> Floats:
    """Rᵀ (H - shift)⁻¹ R for each function, summed on the blocks that `rotated` has and X lacks."""
    space = orbitals.space
    mass = np.ones(space.size) if stiffness.weights is None else stiffness.weights
    gains = np.zeros((orbitals.n_groups, WIDTH))
    for patch, residual, change, factors in corrections(
        hamiltonian, stiffness, orbitals, window, rotated
    ):
        dofs = patch.dofs()
        for slot, rows in enumerate(patch.own_rows()):
            held = np.zeros(space.n_blocks, dtype=bool)
            held[orbitals.elements[orbitals.blocks_of(patch.groups[slot])]] = True
            weights = (mass[dofs[rows]] * ~held[space.block_of[dofs[rows]]]).astype(change.dtype)
            gains[patch.groups[slot]] = factors[slot] * (weights @ (residual[rows] * change[rows]))
    return summed(space.comm, gains).ravel()[: orbitals.count]
