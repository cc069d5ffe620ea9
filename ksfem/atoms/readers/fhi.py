"""fhi98PP's semilocal potentials (ABINIT's format 6), put into Kleinman-Bylander form.

With u_l = r R_l and δV_l = V_l - V_local, each channel has β = δV_l u_l / r and the strength
1 / ⟨u_l|δV_l|u_l⟩. The file is in hartree, and its core density is 4π times the density.
"""

import numpy as np

from ksfem.atoms.pseudopotential import Projector, Pseudopotential
from ksfem.atoms.readers import abinit, tables
from ksfem.atoms.readers.records import LineReader
from ksfem.errors import InputError
from ksfem.util.arrays import Floats
from ksfem.util.text import to_float

NO_CORE_LINE = "4--"  # begins the fourth line of files from before ABINIT 2.2
# Beyond the core radii the channels differ by rounding alone, far below this many hartree.
SAME_POTENTIAL = 1e-9


def parse(text: str, local: int | None = None, lmax: int | None = None) -> Pseudopotential:
    """`local` and `lmax` choose the local and the highest channel; the header gives defaults."""
    header, lines = abinit.read_header(text)
    has_core = not "".join(lines.peek()).startswith(NO_CORE_LINE) and lines.numbers(3)[1] > 0
    while not _at_channel(lines):  # ABINIT passes over 14 lines, whatever they hold
        lines.words()
    channels = []
    while _at_channel(lines):
        channels.append(lines.table(lines.counts(1)[0], 4)[1:])  # r, u, V
    available = len(channels)
    if available <= header.lmax:
        raise InputError(f"channel l = {available} is missing. {tables.CUT_OFF}")
    lmax = header.lmax if lmax is None else lmax
    local = header.local if local is None else local
    if not 0 <= local <= lmax < available:
        raise InputError(
            f"local={local} and lmax={lmax} do not fit the file's channels, l = 0 to "
            f"{available - 1}. Choose them so that local <= lmax, as in El=FILE:local=1:lmax=1."
        )
    r, _, potential = channels[local]
    if any(not np.array_equal(channel[0], r) for channel in channels):
        raise InputError(f"the channels are on different grids. {tables.CUT_OFF}")
    core = lines.table(len(r), 2)[1] / (4 * np.pi) if has_core else None
    projectors = [
        _kleinman_bylander(angular, r, u, semilocal - potential)
        for angular, (_, u, semilocal) in enumerate(channels[: lmax + 1])
    ]
    return tables.assemble(
        header.symbol, header.valence, header.functional, r, potential, projectors, core
    )


def _at_channel(lines: LineReader) -> bool:
    """Whether the number of points and the grid's ratio come next, and then point 1."""
    size, ratio, *_ = [*lines.peek(), "", ""]
    return size.isdecimal() and 1 < (to_float(ratio) or 0) < 2 and lines.peek(1)[:1] == ["1"]


def _kleinman_bylander(angular: int, r: Floats, u: Floats, difference: Floats) -> Projector:
    difference = np.where(abs(difference) > SAME_POTENTIAL, difference, 0.0)
    if not difference.any():
        return Projector(angular, 0.0, difference)
    # The grid is uniform in ln r, where the trapezoidal rule is exact to rounding.
    expectation = float(np.trapezoid(u * difference * u * r, np.log(r)))
    if expectation == 0:
        raise InputError(f"channel l = {angular} has no wave function. Choose a lower lmax.")
    return Projector(angular, 1 / expectation, difference * u / r)
