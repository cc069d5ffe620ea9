"""Anderson mixing of the density, with an LDOS (Kerker-like) preconditioner for metals.

The residual r is replaced by the x that solves x + A v x = r, where v is the Coulomb operator and
A u = D u - D ⟨D u⟩ / ⟨D⟩ is the response of a local density of states D at the Fermi level (Herbst
and Levitt). D vanishes in the vacuum and in insulators, so only metal is screened.
"""

from dataclasses import replace

import numpy as np

from ksfem.basis.exchange import summed
from ksfem.basis.space import SpectralSpace
from ksfem.operators.fields import Densities
from ksfem.poisson import Poisson
from ksfem.scf.system import System
from ksfem.settings import ScfTuning
from ksfem.terms.paw import PAW
from ksfem.util.arrays import Floats
from ksfem.util.krylov import conjugate_gradients

ONSITE_ROOT = 0.2  # bohr^-3/2: about the norm of the density of one electron in a d orbital
TAU_ROOT = 0.3  # 1/Ha: the weight of τ beside ρ, where the density is the valence's
RIDGE = 1e-6  # on the normalised differences, which turn parallel near convergence


def ldos_preconditioned(
    space: SpectralSpace, poisson: Poisson, ldos: Floats, residual: Floats, tuning: ScfTuning
) -> tuple[Floats, Floats]:
    """x, and u - ⟨u⟩: by conjugate gradients on (v⁻¹ + A) u = r, with x = v⁻¹ u."""
    total, first = space.integrate(ldos), 0.0

    def dot(a: Floats, b: Floats) -> float:
        return space.integrate(a * b)

    def response(u: Floats) -> Floats:
        return ldos * (u - dot(ldos, u) / total)

    u, x, left = np.zeros_like(residual), np.zeros_like(residual), residual.copy()
    for now in conjugate_gradients(response, poisson.approximate, u, left, dot, source=x):
        first = first if now.steps else now.error
        is_solved = now.error <= tuning.screening_tolerance**2 * first
        if now.steps == tuning.screening_steps or is_solved:
            break
    # What is left is mostly short waves, which no metal screens.
    return x + left, u - dot(ldos, u) / total


def _packed(densities: Densities) -> Floats:
    parts = [*densities.onsite.values(), *(() if densities.tau is None else [densities.tau])]
    return np.hstack([densities.rho, *parts]) if parts else densities.rho


def _unpacked(values: Floats, like: Densities) -> Densities:
    ends = np.cumsum([like.rho.shape[1], *(part.shape[1] for part in like.onsite.values())])
    rho, *onsite, tau = np.split(values, ends, axis=1)
    return Densities(
        rho, dict(zip(like.onsite, onsite, strict=True)), None if like.tau is None else tau
    )


class Anderson:
    """The mixer. It keeps differences between iterations, which single precision suffices for."""

    def __init__(self, system: System, weights: Floats, tuning: ScfTuning) -> None:
        space, self._tuning = system.space, tuning
        self._system = system
        self._roots = np.sqrt(space.mass * weights).astype(np.float32)
        self._tau_roots = self._roots * (TAU_ROOT * weights).astype(np.float32)
        self.downhill = False  # whether a growing residual is followed, not undone
        self.damping = 1.0  # times the usual step
        self._size = np.inf  # the last residual's squared norm
        self.forget()

    def forget(self) -> None:
        """Start anew, after the map from input to output has changed."""
        self._inputs: list[Floats] = []
        self._residuals: list[Floats] = []
        self._last: tuple[Floats, Floats] | None = None
        self._products = np.zeros((0, 0))

    def skip(self) -> None:
        """Take no difference between the last iteration and the next."""
        self._last, self._size = None, np.inf

    def mix(self, inputs: Densities, output: Densities, ldos: Densities | None) -> Densities:
        """The next input. `ldos` is the local density of states, if there is any."""
        density = _packed(inputs)
        residual: Floats = _packed(output) - density
        roots: Floats = self._roots
        if inputs.onsite:  # every rank has them, and the first one counts them
            weight = ONSITE_ROOT if self._system.space.comm.rank == 0 else 0.0
            size = sum(part.shape[1] for part in inputs.onsite.values())
            roots = np.pad(roots, (0, size), constant_values=weight)
        if inputs.tau is not None:
            roots = np.concatenate([roots, self._tau_roots])
        weighted = (residual * roots).astype(np.float32)
        if self.downhill:
            squares = np.einsum("sn,sn->", weighted, weighted, dtype=float)
            if (
                norm := self._system.space.comm.allreduce(squares)
            ) > self._tuning.growth**2 * self._size:
                self.forget()
            self._size = norm
        if self._last is not None:
            self._remember((density - self._last[0]).astype(np.float32), weighted - self._last[1])
        self._last = density, weighted
        best: Floats = density.copy()
        for factor, step, change in zip(
            self._fit(weighted), self._inputs, self._residuals, strict=True
        ):
            best -= np.float32(factor) * step
            residual -= np.float32(factor) * change / np.maximum(roots, np.float32(1e-30))
        estimate, left = _unpacked(best, inputs), _unpacked(residual, inputs)
        if inputs.onsite:  # only the first rank's history has their residuals
            left = replace(left, onsite=self._system.space.comm.bcast(left.onsite))
        if ldos is not None:
            left = left + self._screening(left, ldos)
        mixed = estimate + self.damping * (self._tuning.step if ldos is None else 1.0) * left
        return replace(mixed, onsite=mixed.onsite and self._system.space.comm.bcast(mixed.onsite))

    def _screening(self, residual: Densities, ldos: Densities) -> Densities:
        """What the preconditioner adds to a residual. The spins share it equally."""
        system, n_spins = self._system, len(residual.rho)
        charge, states = system.charge(residual).sum(axis=0), np.maximum(system.charge(ldos)[0], 0)
        screened, u = ldos_preconditioned(
            self._system.space, system.poisson, states, charge, self._tuning
        )
        change = Densities((screened - charge)[None])
        if system.compensation:  # each sphere responds as a whole, to the mean potential in it
            onsite = {PAW: -ldos.onsite[PAW] * system.compensation.means(u)}
            change = Densities(
                change.rho - system.charge(Densities(0 * change.rho, onsite)), onsite
            )
        return 1 / n_spins * change

    def _dots(self, vector: Floats) -> Floats:
        dots = [np.einsum("sn,sn->", vector, other, dtype=float) for other in self._residuals]
        return summed(self._system.space.comm, np.array(dots))

    def _remember(self, step: Floats, change: Floats) -> None:
        kept = np.s_[max(len(self._inputs) + 1 - self._tuning.depth, 0) :]
        self._inputs = [*self._inputs[kept], step]
        self._residuals = [*self._residuals[kept], change]
        self._products = np.pad(self._products[kept, kept], (0, 1))
        self._products[-1] = self._products[:, -1] = self._dots(change)

    def _fit(self, residual: Floats) -> Floats:
        """The combination of past changes that comes nearest to the residual."""
        scales = np.maximum(np.diag(self._products), 1e-300) ** -0.5
        matrix = scales[:, None] * self._products * scales + RIDGE * np.eye(len(scales))
        return scales * np.linalg.solve(matrix, scales * self._dots(residual))
