"""Published tables of pseudopotentials by name. ksfem holds their checksums, and not their files.

`published.sha256` is what `sha256sum */*.{upf,xml}` prints for these folders at `download.COMMIT`.
"""

import functools
from dataclasses import dataclass
from pathlib import Path

from ase.data import atomic_numbers

from ksfem.atoms import download
from ksfem.atoms.xc import Functional
from ksfem.errors import InputError

USUAL_FUNCTIONAL = "pbe"  # the one that every table has


@dataclass(frozen=True)
class PseudoTable:
    """One family of scalar-relativistic potentials or PAW datasets."""

    name: str
    folders: dict[str, str]  # by the functional that the files were made with
    citation: str

    def made_with(self, xc: Functional) -> str:
        """The table's functional that is nearest to `xc`."""
        nearest = (xc.name, USUAL_FUNCTIONAL if xc.is_gga else "pw92", USUAL_FUNCTIONAL)
        return next(name for name in nearest if name in self.folders)

    def elements(self, made_with: str = USUAL_FUNCTIONAL) -> list[str]:
        """Lightest first."""
        paths = (Path(name) for name in checksums())
        held = (path.stem for path in paths if path.parent.name == self.folders[made_with])
        return sorted(held, key=atomic_numbers.__getitem__)

    def file(self, symbol: str, made_with: str) -> Path:
        """The element's file in the cache, fetched on first use."""
        folder = self.folders[made_with]
        name = f"{folder}/{symbol}{Path(folder).suffix}"
        if name not in checksums():
            raise InputError(
                f"{self.name} has no {made_with} potential for {symbol}. "
                f"Give one with --pseudo {symbol}=FILE."
            )
        return download.cached(name, checksums()[name])


_DOJO = PseudoTable(
    "dojo",
    {
        "pbe": "dojo.nc.sr.pbe.v0_4_1.standard.upf",
        "pbesol": "dojo.nc.sr.pbesol.v0_4_1.standard.upf",
        "pw92": "dojo.nc.sr.lda.v0_4_1.standard.upf",
    },
    "PseudoDojo 0.4.1, standard: M. J. van Setten et al., Comput. Phys. Commun. 226, 39 (2018)",
)
_SG15 = PseudoTable(
    "sg15",
    {"pbe": "sg15.nc.sr.pbe.v1_2.canonical.upf"},
    "SG15 1.2: M. Schlipf and F. Gygi, Comput. Phys. Commun. 196, 36 (2015)",
)
_SPMS = PseudoTable(
    "spms",
    {"pbe": "spms.nc.sr.pbe.v1_0.canonical.upf"},
    "SPMS 1.0: M. F. Shojaei et al., Comput. Phys. Commun. 283, 108594 (2023)",
)
_JTH = PseudoTable(
    "jth",
    {
        "pbe": "dojo.paw.sr.pbe.v1_1.standard.xml",
        "pbesol": "dojo.paw.sr.pbesol.v1_1.standard.xml",
        "pw92": "dojo.paw.sr.lda.v1_1.standard.xml",
    },
    "JTH 1.1: F. Jollet, M. Torrent and N. Holzwarth, Comput. Phys. Commun. 185, 1246 (2014)",
)
TABLES = {table.name: table for table in (_DOJO, _SG15, _SPMS, _JTH)}


@functools.cache
def checksums() -> dict[str, str]:
    """The SHA-256 of each FOLDER/FILE."""
    lines = Path(__file__).with_suffix(".sha256").read_text().splitlines()
    return {name: checksum for checksum, name in map(str.split, lines)}
