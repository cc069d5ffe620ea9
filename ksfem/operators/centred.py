"""Atom-centred functions f(r) Y_lm on the mesh: as load vectors ∫ f N_i, and their derivatives.

Integrating, where sampling at the nodes would alias, is what makes coarse elements accurate.
Sampling is the same code with the nodes' own rule, which gives mass × value. In a periodic cell
each function stands for the sum of its images.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from ksfem.atoms.harmonics import Polynomial, derivative, solid_harmonic, times_coordinate
from ksfem.basis.exchange import summed
from ksfem.basis.space import SpectralSpace
from ksfem.kernels.native import kernel
from ksfem.linalg.matrix import WIDTH, group_count
from ksfem.linalg.orbitals import Orbitals, make_pattern
from ksfem.linalg.patch import Patches, Workspace, touched_blocks
from ksfem.util.arrays import Floats, Integers

KNOTS = 1500  # even in √r: 0.003 bohr apart at r = 1 for a range of 6 bohr, and closer inside
# Panels of the rule for elements with a 1/r singularity at a corner, shrinking towards both ends.
SINGULAR_PANELS = np.array([0, 0.004, 0.025, 0.13, 0.5, 0.87, 0.975, 0.996, 1])
TOUCHING = 1e-6  # bohr
ONE: Polynomial = {(0, 0, 0): 1.0}


@dataclass(frozen=True, eq=False)
class Radial:
    """g(r) within `cutoff`, and zero beyond; with `over_r` it stands for g(r)/r."""

    function: Callable[[Floats], Floats]
    cutoff: float
    over_r: bool = False
    decay: float = 0.0  # if positive, g is g(0) exp(-decay r²), which factorises on a box element

    @staticmethod
    def gaussian(height: float, decay: float, cutoff: float) -> Radial:
        """A Gaussian, which must be negligible at the cutoff: a box that is cut counts whole."""
        return Radial(lambda r: height * np.exp(-decay * r**2), cutoff, decay=decay)

    @cached_property
    def spline(self) -> Floats:
        """(KNOTS + 1, 4) cubic pieces in the knot number; the last is zero."""
        knots = np.arange(KNOTS + 1.0)
        values = self.function(self.cutoff * (knots / KNOTS) ** 2)
        return np.vstack([CubicSpline(knots, values).c.T, np.zeros(4)]).copy(order="C")

    @cached_property
    def slope_over_r(self) -> Radial:
        """g'(r)/r."""
        if self.decay:
            return Radial.gaussian(-2 * self.decay * self.spline[0, 3], self.decay, self.cutoff)
        r = self.cutoff * (np.arange(KNOTS + 1.0) / KNOTS) ** 2
        return Radial(CubicSpline(r, self.function(r)).derivative(), self.cutoff, over_r=True)


@dataclass(frozen=True, eq=False)
class Centred:
    """radial(|x - c|) polynomial(x - c) about each centre c.

    `labels` number the functions: as columns of a set of orbitals, or as atoms for forces.
    """

    radial: Radial
    centres: Floats
    labels: Integers
    polynomial: Polynomial | None = None
    sampled: bool = False
    weights: Floats | None = None  # a factor for each centre

    def differentiated(self, axis: int) -> list[Centred]:
        """Terms whose sum is the derivative by the centre's coordinate."""
        polynomial = {power: -c for power, c in (self.polynomial or ONE).items()}
        terms = [
            (self.radial.slope_over_r, times_coordinate(polynomial, axis)),
            (self.radial, derivative(polynomial, axis)),
        ]
        return [replace(self, radial=r, polynomial=p) for r, p in terms if p]

    def strained(self, a: int, b: int) -> list[Centred]:
        """Terms whose sum is x_b ∂_a of the function, with x from the centre."""
        return [
            replace(
                term, polynomial={p: -c for p, c in times_coordinate(term.polynomial, b).items()}
            )
            for term in self.differentiated(a)
            if term.polynomial
        ]

    def weights_of(self, centres: Integers) -> Floats:
        """The factors of these centres."""
        return np.ones(len(centres)) if self.weights is None else self.weights[centres]


def shell(
    radial: Radial, angular: int, centres: Floats, labels: Integers, sampled: bool = False
) -> list[Centred]:
    """The 2l + 1 functions radial(r) r^l Y_lm about each centre, numbered on from its label."""
    return [
        Centred(radial, centres, labels + m + angular, solid_harmonic(angular, m), sampled)
        for m in range(-angular, angular + 1)
    ]


class Integrator:
    """Integrals of atom-centred functions on one space. Neighbour lists keep the cost linear."""

    def __init__(self, space: SpectralSpace) -> None:
        self.space = space
        corners = space.geometry.corners
        self._low, self._high = corners.min(axis=1), corners.max(axis=1)
        self._pairs: dict[tuple[bytes, float], tuple[Integers, Integers, Floats]] = {}
        self._images: dict[tuple[bytes, float], tuple[Floats, Integers, Integers]] = {}

    def nodal(self, functions: Sequence[Centred]) -> Floats:
        """∫ f N_i / m_i, for f the sum of all the functions."""
        space = self.space
        load = np.zeros(space.n_local + 1)
        for function in map(self._with_images, functions):
            for rule, elements, centres in self._jobs(function):
                self._integrate(
                    function,
                    rule,
                    elements,
                    centres,
                    elements,
                    0 * elements,
                    space.nodes,
                    None,
                    load,
                )
        return space.reduce(load) / space.mass

    def matrix(self, functions: Sequence[Centred], n_labels: int) -> scipy.sparse.csr_array:
        """(n_labels, n_local + 1): this rank's ∫ f N_i for each label, ghosts included."""
        space = self.space
        total = scipy.sparse.csr_array((n_labels, space.n_local + 1))
        for function in map(self._with_images, functions):
            for elements, centres, loads in self._loads(function):
                pair, node = np.nonzero(loads)
                labels = function.labels[centres].astype(np.int32)
                places = labels[pair], space.nodes[elements[pair], node]
                total += scipy.sparse.csr_array((loads[pair, node], places), total.shape)
        return total

    def gradients(self, functions: Sequence[Centred], field: Floats, n_labels: int) -> Floats:
        """(n_labels, 3): the derivative of ∫ field `nodal`(functions) by each label's centre."""
        extended, result = self.space.with_ghosts(field), np.zeros((n_labels, 3))
        for function in functions:
            radial = replace(function, radial=function.radial.slope_over_r)
            result -= self._moments(radial, extended, n_labels)[:, 1:]
            for axis in range(3):
                if slope := derivative(function.polynomial or ONE, axis):
                    angular = replace(function, polynomial=slope)
                    result[:, axis] -= self._moments(angular, extended, n_labels)[:, 0]
        return summed(self.space.comm, result)

    def integrals(self, functions: Sequence[Centred], field: Floats, n_labels: int) -> Floats:
        """(n_labels,): each label's part of ∫ field `nodal`(functions), for smooth functions."""
        return self.moments(functions, field, n_labels)[:, 0]

    def moments(self, functions: Sequence[Centred], field: Floats, n_labels: int) -> Floats:
        """(n_labels, 4): those `integrals` times 1, x, y and z, from each function's centre."""
        extended = self.space.with_ghosts(field)
        parts = [self._moments(function, extended, n_labels) for function in functions]
        return summed(self.space.comm, np.sum(parts, axis=0))

    def strains(self, functions: Sequence[Centred], field: Floats) -> Floats:
        """(3, 3): ∫ field x_b ∂_a f, with x from each function's centre."""
        extended, result = self.space.with_ghosts(field), np.zeros((3, 3))
        for function in functions:
            for axis in range(3):
                for term in function.differentiated(axis):
                    moments = self._moments(term, extended, term.labels.max() + 1)
                    result[axis] -= moments[:, 1:].sum(axis=0)
        return summed(self.space.comm, result)

    def loads(self, function: Centred) -> Iterator[tuple[Integers, Integers, Integers, Floats]]:
        """For (element, image) pairs: the element, label, translation, and (n³,) ∫ f N_i."""
        shifts, function = self._images_of(function)[2], self._with_images(function)
        for elements, centres, loads in self._loads(function):
            yield elements, function.labels[centres], shifts[centres], loads

    def _loads(self, function: Centred) -> Iterator[tuple[Integers, Integers, Floats]]:
        for rule, elements, centres in self._jobs(function, smooth=True):
            loads = np.zeros((len(elements), self.space.nodes.shape[1]))
            targets, rows = np.arange(len(elements)), np.arange(loads.size, dtype=np.int32)
            self._integrate(
                function, rule, elements, centres, targets, 0 * elements, rows, None, loads.ravel()
            )
            yield elements, centres, loads

    def _images_of(self, function: Centred) -> tuple[Floats, Integers, Integers]:
        assert self.space.grid is not None
        cell, key = self.space.grid.cell, (function.centres.tobytes(), function.radial.cutoff)
        if key not in self._images:
            self._images[key] = cell.images(cell.wrapped(function.centres), function.radial.cutoff)
        return self._images[key]

    def _with_images(self, function: Centred) -> Centred:
        """The function with every periodic image that reaches into the unit cell."""
        if self.space.grid is None:
            return function
        centres, which, _ = self._images_of(function)
        labels, weights = function.labels[which], function.weights_of(which)
        return replace(function, centres=centres, labels=labels, weights=weights)

    def _moments(self, function: Centred, field: Floats, n_labels: int) -> Floats:
        """(n_labels, 4): this rank's ∫ field f times 1, x, y and z. The field has its ghosts."""
        totals, function = np.zeros((n_labels, 4)), self._with_images(function)
        for rule, elements, centres in self._jobs(function, smooth=True):
            out = np.zeros((len(elements), 4))
            self._integrate(
                function, rule, elements, centres, elements, None, self.space.nodes, field, out
            )
            np.add.at(totals, function.labels[centres], out * function.weights_of(centres)[:, None])
        return totals

    def elements_at(self, points: Floats) -> Integers:
        """This rank's elements whose bounding boxes hold one of the points."""
        return self._neighbours(points, TOUCHING)[0]

    def orbitals(
        self,
        functions: Sequence[Centred],
        count: int,
        dtype: DTypeLike,
        smooth: bool = True,
        groups: slice = slice(None),
    ) -> Orbitals:
        """Löwdin coefficients ∫ f N_i / √m_i, each function added to the column of its label.

        The columns outside these `groups` stay zero.
        """
        space, chosen = self.space, np.arange(group_count(count))[groups]
        jobs = []
        for function in map(self._with_images, functions):
            for rule, elements, centres in self._jobs(function, smooth):
                order = np.argsort(function.labels[centres], kind="stable")
                order = order[np.isin(function.labels[centres[order]] // WIDTH, chosen)]
                labels = function.labels[centres[order]]
                jobs.append((function, rule, elements[order], centres[order], labels))
        none = [np.zeros(0, dtype=int)]
        reached = make_pattern(
            np.concatenate(none + [job[2] for job in jobs]),
            np.concatenate(none + [job[4] for job in jobs]) // WIDTH,
            (space.n_elements, group_count(count)),
        )
        result = Orbitals.zeros(space, count, touched_blocks(space, reached), dtype)
        workspace = Workspace(np.float64)
        for patch in Patches(space, result.pattern()):
            (work,) = workspace.zeros(patch, 1)
            keys = patch.items[:, 1].astype(np.int64) * space.n_elements + patch.items[:, 0]
            for slot, group in enumerate(patch.groups):
                for function, rule, elements, centres, labels in jobs:
                    part = slice(*np.searchsorted(labels, [group * WIDTH, (group + 1) * WIDTH]))
                    wanted = slot * space.n_elements + elements[part]
                    inside = np.isin(wanted, keys)  # false only for a boundary-only element
                    items, lanes = np.searchsorted(keys, wanted[inside]), labels[part] % WIDTH
                    pairs = elements[part][inside], centres[part][inside], items, lanes[inside]
                    self._integrate(function, rule, *pairs, patch.rows, None, work)
            patch.exchange.add(work)
            work *= space.lowdin[patch.dofs()][:, None]
            patch.store(work, result)
        return result

    def _jobs(
        self, function: Centred, smooth: bool = False
    ) -> Iterator[tuple[str, Integers, Integers]]:
        """The rule, elements and centres of every pair (element, centre) within the cutoff."""
        elements, centres, distances = self._neighbours(function.centres, function.radial.cutoff)
        if function.sampled or smooth or not function.radial.over_r:
            yield "nodal" if function.sampled else "gauss", elements, centres
            return
        touching = distances < TOUCHING
        yield "gauss", elements[~touching], centres[~touching]
        yield "singular", elements[touching], centres[touching]

    def _neighbours(self, centres: Floats, cutoff: float) -> tuple[Integers, Integers, Floats]:
        key = centres.tobytes(), cutoff
        if key not in self._pairs:
            middle, half = (self._high + self._low) / 2, (self._high - self._low) / 2
            found = KDTree(centres).query_ball_point(middle, np.linalg.norm(half, axis=1) + cutoff)
            elements = np.repeat(np.arange(len(found)), [len(near) for near in found])
            near = np.concatenate([[], *found]).astype(np.int64)
            outside = np.maximum(np.abs(centres[near] - middle[elements]) - half[elements], 0)
            distances = np.linalg.norm(outside, axis=1)
            keep = distances < cutoff
            self._pairs[key] = elements[keep], near[keep], distances[keep]
        return self._pairs[key]

    def _rule(self, name: str) -> tuple[Floats, Floats]:
        """Points on [0, 1], and weights times basis functions there."""
        line = self.space.line
        if name == "nodal":
            return line.points, np.diag(line.weights)
        edges = SINGULAR_PANELS if name == "singular" else np.array([0.0, 1.0])
        points, weights = _gauss(line.order + 1 if name == "singular" else 2 * line.order)
        widths = np.diff(edges)[:, None]
        points, weights = (edges[:-1, None] + widths * points).ravel(), (widths * weights).ravel()
        return points, weights[:, None] * line.tabulate(points)

    def _integrate(
        self,
        function: Centred,
        rule: str,
        elements: Integers,
        centres: Integers,
        targets: Integers,
        lanes: Integers | None,
        rows: Integers,
        field: Floats | None,
        out: Floats,
    ) -> None:
        if not len(elements):
            return
        points, basis = self._rule(rule)
        radial, polynomial = function.radial, function.polynomial or ONE
        library = kernel(
            "centred", N=self.space.order + 1, Q=len(points), NODAL=int(rule == "nodal")
        )
        library.integrate(
            *(len(elements), elements, function.centres[centres], function.weights_of(centres)),
            *(targets, lanes),
            *(self.space.geometry.corners, points, basis),
            *(KNOTS, KNOTS / np.sqrt(radial.cutoff), radial.spline, int(radial.over_r)),
            0.0 if function.polynomial else radial.decay,
            *(len(polynomial), np.array(list(polynomial.values()))),
            *(np.array(list(polynomial), dtype=np.int32), rows, out[0].size, field, out),
        )


@cache
def _gauss(count: int) -> tuple[Floats, Floats]:
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2
