"""k-points and smearing as ASE's calculators take them, and eigenvalues as they give them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import kpts2sizeandoffsets
from ase.dft.kpoints import DEFAULT_KPTS_DENSITY, BandPath
from ase.units import Hartree

from ksfem.crystal.paths import MAX_POINTS, band_path, check_point_count
from ksfem.errors import InputError
from ksfem.options import Options, checked, not_negative, positive
from ksfem.result import Result
from ksfem.util.arrays import Floats, Integers

_GRID_KEYS = {"size", "density", "gamma", "even"}
_ASE_SMEARINGS = {
    "fermi-dirac": "fermi",
    "gaussian": "gauss",
    "marzari-vanderbilt": "cold",
    "cold": "cold",
    "methfessel-paxton": "mp",
}
_PATH_KEYS = {"path", "npoints", "density", "special_points", "eps"}


def is_path(kpts: Any) -> bool:
    """Whether these are points for a band structure, and not for the density."""
    is_dict = isinstance(kpts, Mapping) and "path" in kpts
    if is_dict:
        _path_keywords(kpts)
    return is_dict or isinstance(kpts, BandPath)


def path_of(kpts: Any, atoms: Atoms) -> BandPath:
    """The band path of `kpts` for which `is_path` holds."""
    if not atoms.pbc.any():
        raise InputError("a path of k-points needs a periodic cell. Leave kpts out, or give one.")
    if isinstance(kpts, BandPath):
        return kpts
    return band_path(atoms, **_path_keywords(kpts))


def _path_keywords(kpts: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `band_path`, checked as far as they can be without atoms."""
    _check_keys(kpts, _PATH_KEYS)
    given = {name: value for name, value in kpts.items() if value is not None}
    if {"npoints", "density"} <= given.keys():
        raise InputError("kpts has both npoints and a density. Leave one of them out.")
    kinds = {"npoints": not_negative(int, "N"), "density": positive("N"), "eps": positive("EPS")}
    for name in sorted(kinds.keys() & given.keys()):
        given[name] = checked(name, replace(kinds[name], parser={}), given[name])
    check_point_count(given.get("npoints", 0))
    if given.setdefault("density", DEFAULT_KPTS_DENSITY) > MAX_POINTS:
        raise InputError(
            f"a band path may have at most {MAX_POINTS:,} k-points, in all and for each "
            "1/angstrom. Give a lower density."
        )
    return given


def grid_keywords(kpts: Any, atoms: Atoms | None) -> dict[str, Any]:
    """`kpts` and `kshift`, from ASE's counts, density or dict. Without atoms, it is only checked.

    As in ASE the grid is Monkhorst and Pack's, unless `gamma` says otherwise.
    """
    if kpts is None:
        return {"kpts": None}
    if np.isscalar(kpts) and not isinstance(kpts, str):
        kpts = {"density": kpts}
    if not isinstance(kpts, Mapping):
        if isinstance(kpts, tuple | list) and any(np.iterable(each) for each in kpts):
            raise InputError(
                "kpts cannot be a list of points. Give three counts, or a BandPath for bands."
            )
        kpts = {"size": kpts}
    _check_keys(kpts, _GRID_KEYS)
    size, density = Options.of(kpts=kpts.get("size")).kpts, kpts.get("density")
    if size and density is not None:
        raise InputError("kpts has both a size and a density. Leave one of them out.")
    if density is not None:
        density = checked("kpts", positive("DENSITY"), density)
    if atoms is None:
        return {"kpts": size}
    counts, offsets = kpts2sizeandoffsets(size, density, kpts.get("gamma"), kpts.get("even"), atoms)
    shifted = atoms.pbc & ((np.array(counts) % 2 == 0) != (np.array(offsets) != 0))
    counts = tuple(np.where(atoms.pbc, counts, size or 1).tolist())
    return {"kpts": counts} | ({"kshift": shifted.tolist()} if shifted.any() else {})


def smearing_keywords(smearing: Any) -> dict[str, Any]:
    """`smearing` and `width`, from ASE's (name, width in eV) or (name, width, order)."""
    if not isinstance(smearing, tuple | list):
        return {}
    name, *numbers = smearing or [None]
    own = _ASE_SMEARINGS.get(str(name).lower())
    if own is None or not numbers or numbers[1:] not in ([], [1] if own == "mp" else []):
        raise InputError(
            f"smearing must be a name and a width in eV, not {smearing!r}. The names are "
            f"{', '.join(_ASE_SMEARINGS)}; Methfessel and Paxton's is of order 1."
        )
    return {"smearing": own, "width": numbers[0]}


def _check_keys(kpts: Mapping[str, Any], known: set[str]) -> None:
    for name in sorted(kpts.keys() - known):
        raise InputError(f"kpts has no key {name!r} here. Give {', '.join(sorted(known))}.")


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Eigenvalues and occupations: for each spin (n_points, n_bands), or None without any."""

    fermi_level: float
    n_spins: int
    points: Floats
    weights: Floats
    eigenvalues: list[Floats] | None
    occupations: list[Floats] | None  # electrons in each state, without the point's weight
    grid: tuple[Floats, Integers] | None  # as `KPoints.whole_grid` gives it; None along a path

    @staticmethod
    def of(result: Result, path: BandPath | None = None) -> "Spectrum":
        """The spectrum at the run's own k-points; or along a path, which is collective."""
        model, bands = result.problem.model, result.bands
        points: Floats = np.zeros((1, 3))
        weights: Floats = np.ones(1)
        grid: tuple[Floats, Integers] | None = points, np.zeros(1, dtype=np.int64)
        if path is not None:
            points, bands = np.array(path.kpts), result.bands_at(path.kpts)
            weights, grid = np.full(len(points), 1 / len(points)), None
        elif model.kpoints:
            points, weights = model.kpoints.points, model.kpoints.weights
            grid = model.kpoints.whole_grid()
        eigenvalues = filled = None
        if bands is not None:
            eigenvalues = list(bands * Hartree)
            pairs = zip(result.last.fermis, bands, strict=True)
            filled = [model.degeneracy * fermi(spin) for fermi, spin in pairs]
        if path is None and not model.has_kpoints and result.eigenvalues and result.occupations:
            eigenvalues = [np.array([spin]) * Hartree for spin in result.eigenvalues]
            filled = [np.array([spin]) for spin in result.occupations]
        fermi_level = result.fermi_level * Hartree
        return Spectrum(fermi_level, model.n_spins, points, weights, eigenvalues, filled, grid)

    def whole_grid(self) -> tuple[Floats, Integers]:
        """The points before symmetry, and for each the index of its equivalent in `points`."""
        if self.grid is None:
            raise InputError(
                "kpts is a path, but this needs the grid of k-points. Set kpts to a grid again."
            )
        return self.grid[0].copy(), self.grid[1].copy()
