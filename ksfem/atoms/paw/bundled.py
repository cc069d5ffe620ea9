"""GPAW's datasets, which the package `gpaw-data` installs."""

import functools
from pathlib import Path

from ksfem.atoms.xc import Functional
from ksfem.errors import InputError

CITATION = "GPAW's datasets: J. J. Mortensen et al., J. Chem. Phys. 160, 092503 (2024)"
FAMILIES = {"pbe": "PBE", "revpbe": "revPBE", "gga_x_rpbe+gga_c_pbe": "RPBE"}
# Where the package has a better dataset than its default. GPAW itself recommends this one.
PREFERRED_VALENCE = {"Cr": 14}


@functools.cache
def _folder() -> Path:
    import gpaw_data

    return Path(gpaw_data.datapath())


def covers(symbol: str) -> bool:
    """Whether there is a dataset for this element."""
    return (_folder() / f"{symbol}.PBE.gz").exists()


def files(symbol: str, xc: Functional) -> list[Path]:
    """The element's datasets for the functional nearest to `xc`, with the default first."""
    for family in (FAMILIES.get(xc.name), "PBE" if xc.is_gga else "LDA"):
        if (usual := _folder() / f"{symbol}.{family}.gz").exists():
            others = sorted(_folder().glob(f"{symbol}.*.{family}.gz"))
            better = f"{symbol}.{PREFERRED_VALENCE.get(symbol)}.{family}.gz"
            return sorted([usual, *others], key=lambda path: path.name != better)
    raise InputError(f"gpaw-data has no dataset for {symbol}. Give --pseudo {symbol}=jth.")
