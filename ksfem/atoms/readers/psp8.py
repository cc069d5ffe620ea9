"""ABINIT's format 8, as ONCVPSP writes it: hartree, r β(r), and 4π times the core density."""

import numpy as np

from ksfem.atoms.pseudopotential import Projector, Pseudopotential
from ksfem.atoms.readers import abinit, tables
from ksfem.atoms.readers.records import LineReader
from ksfem.errors import InputError
from ksfem.util.arrays import Floats

SPIN_ORBIT_SWITCHES = (2, 3)
DENSITY_SWITCH = 1


def parse(text: str) -> Pseudopotential:
    header, lines = abinit.read_header(text)
    _, core_scale, _ = lines.numbers(3)
    sizes = lines.counts(header.lmax + 1)
    (extension,) = lines.counts(1)
    if extension in SPIN_ORBIT_SWITCHES:
        raise tables.unsupported("a pseudopotential with spin-orbit coupling")
    projectors = []
    for angular, size in enumerate(sizes):
        if angular == header.local:
            _, (r, local) = _block(lines, angular, header.points, energies=0)
        elif size:
            strengths, (r, *betas) = _block(lines, angular, header.points, energies=size)
            for strength, beta in zip(strengths, betas, strict=True):
                projectors.append(Projector(angular, strength, tables.over_r(r, beta)))
    if header.local > header.lmax:
        _, (r, local) = _block(lines, header.local, header.points, energies=0)
    core = lines.table(header.points, 3)[2] / (4 * np.pi) if core_scale > 0 else None
    if extension == DENSITY_SWITCH:
        lines.table(header.points, 3)  # unused, but it shows that the file is whole
    return tables.assemble(
        header.symbol, header.valence, header.functional, r, local, projectors, core
    )


def _block(
    lines: LineReader, angular: int, points: int, energies: int
) -> tuple[list[float], Floats]:
    """A channel's energies, and its columns from r on. The local channel has no energy."""
    label, *strengths = lines.numbers(1 + energies)
    if label != angular:
        raise InputError(f"{lines.place} should begin channel l = {angular}. {tables.CUT_OFF}")
    return strengths, lines.table(points, 2 + max(energies, 1))[1:]
