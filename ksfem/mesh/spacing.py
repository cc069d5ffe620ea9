"""The planes along one axis: as close as each atom needs, and far apart where there is none."""

from dataclasses import dataclass

import numpy as np

from ksfem.mesh.graded import ROUNDING, layer_ends, with_layers
from ksfem.util.arrays import Floats, Integers


@dataclass(frozen=True)
class Spacing:
    """How elements grow away from the atoms. Lengths in bohr."""

    vacuum: float  # from the outermost atoms to the last plane
    first_layer: float  # the greatest width of the first element beyond the fine ones
    growth: float
    slack: float  # this share of an element is not worth one more; the margins yield instead

    def planes(self, x: Floats, margins: Floats, sizes: Floats) -> Floats:
        """Planes such that elements within each margin of each x are no wider than its size.

        Where the vacua of two runs of atoms do not meet, one interval spans the space between.
        """
        width, pieces = self.first_layer / self.growth, []
        for run in runs(x, margins, 2 * float(sizes.max())):
            block = self._block(x[run], margins[run], sizes[run])
            pieces.append((block, (block[0] - x[run].min(), x[run].max() - block[-1])))
        planes, (below, above) = pieces[0]
        planes = with_layers(planes, (self.vacuum + below, 0.0), width, self.growth)
        for block, (below, next_above) in pieces[1:]:
            gap, depths = block[0] - planes[-1], (self.vacuum + above, self.vacuum + below)
            if gap <= self.first_layer:
                between = np.empty(0)
            elif gap < sum(depths) + sizes.max():
                between = planes[-1] + bridge(width, gap, self.growth)
            else:
                up, down = (layer_ends(width, depth, self.growth) for depth in depths)
                between = np.concatenate([planes[-1] + up, block[0] - down[::-1]])
            planes, above = np.concatenate([planes, between, block]), next_above
        return with_layers(planes, (0.0, self.vacuum + above), width, self.growth)

    def _block(self, x: Floats, margins: Floats, sizes: Floats) -> Floats:
        """The fewest elements that cover the margins, with what they have to spare at both ends."""
        zones = [
            (size, *_margin_union(x[sizes == size], margins[sizes == size]))
            for size in np.unique(sizes)
        ]
        low, high = (x - margins).min(), (x + margins).max()
        give, widest = self.slack * sizes.min() / 2, float(sizes.max(initial=self.first_layer))
        planes = _march(zones, low + give, high - give, widest)
        # Moved back by half the excess, equal elements are centred. Unequal ones may not allow it.
        centred = _march(zones, low + give - (planes[-1] - high + give) / 2, high - give, widest)
        planes = centred if len(centred) <= len(planes) else planes
        return np.clip(planes, *np.add([low, high], _room(x, margins, self.vacuum)))


def runs(x: Floats, margins: Floats, gap: float) -> list[Integers]:
    """The atoms, split wherever their margins leave more than `gap` free. Runs ascend."""
    order = np.argsort(x - margins, kind="stable")
    free = (x - margins)[order[1:]] - np.maximum.accumulate((x + margins)[order[:-1]])
    return np.split(order, np.flatnonzero(free > gap) + 1)


def bridge(width: float, gap: float, growth: float) -> Floats:
    """The planes inside a gap from 0, whose layers grow from `width` at both ends."""
    half = layer_ends(width, gap / 2, growth)
    return np.concatenate([half, gap - half[-2::-1]])


def _room(x: Floats, margins: Floats, vacuum: float) -> tuple[float, float]:
    """How far fine elements may pass the margins: half of the way to the boundary."""
    below, above = (x - margins).min() - x.min(), (x + margins).max() - x.max()
    return -(vacuum + below) / 2, (vacuum - above) / 2


def _margin_union(x: Floats, margins: Floats) -> tuple[Floats, Floats]:
    """The starts and the ends of the union of the margins."""
    parts = runs(x, margins, 0.0)
    low, high = x - margins, x + margins
    return np.array([low[part].min() for part in parts]), np.array([high[p].max() for p in parts])


def _march(
    zones: list[tuple[float, Floats, Floats]], start: float, end: float, widest: float
) -> Floats:
    """Greedy planes: each element has a zone's size, or stops short of the zone."""
    planes = [start]
    while planes[-1] < end - ROUNDING:
        here, width = planes[-1], widest
        for size, starts, ends in zones:
            if (ahead := np.searchsorted(ends, here + ROUNDING)) < len(ends):
                width = min(width, max(size, starts[ahead] - here))
        planes.append(here + width)
    return np.array(planes)
