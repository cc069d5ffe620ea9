"""Recursive coordinate bisection, which assigns elements to ranks and functions to groups."""

import numpy as np

from ksfem.util.arrays import Floats, Integers


def _along_longest_axis(points: Floats) -> Integers:
    # Rounding makes the points of one mesh plane tie, so that a cut crosses one plane at most.
    axes = np.argsort(np.ptp(points, axis=0).round(6), kind="stable")
    return np.lexsort(points.round(6).T[axes])


def partition(points: Floats, weights: Floats, parts: int) -> Integers:
    """The part of each point; parts are compact and of nearly equal weight."""
    if parts == 1 or len(points) < 2:
        return np.zeros(len(points), dtype=np.int32)
    order = _along_longest_axis(points)
    lower = parts // 2
    total = np.cumsum(weights[order])
    cut = np.searchsorted(total - weights[order] / 2, total[-1] * lower / parts)
    left, right = order[:cut], order[cut:]
    result = np.empty(len(points), dtype=np.int32)
    result[left] = partition(points[left], weights[left], lower)
    result[right] = lower + partition(points[right], weights[right], parts - lower)
    return result


def compact_order(points: Floats, size: int) -> Integers:
    """An order of the points in which each run of `size` is compact; the last may be short."""
    if len(points) <= size:
        return np.arange(len(points))
    order = _along_longest_axis(points)
    cut = -(-len(points) // size) // 2 * size
    halves = (order[:cut], order[cut:])
    return np.concatenate([half[compact_order(points[half], size)] for half in halves])


def sweep_order(points: Floats) -> Integers:
    """An order plane by plane along the longest axis, which keeps neighbours in cache."""
    return _along_longest_axis(points)
