"""Shifted grids and tetrahedra, against ASE and against free electrons."""

import numpy as np
import pytest
from ase.build import bulk
from ase.dft.kpoints import monkhorst_pack
from ase.units import Bohr

from ksfem.crystal.cell import upright
from ksfem.crystal.kpoints import KPoints
from ksfem.crystal.symmetry import Symmetry
from ksfem.crystal.tetrahedra import Tetrahedra

SAME = np.eye(3, dtype=np.int64)


def grid_of(atoms, counts, shifted):
    cell, rotation = upright(atoms.cell.array / Bohr, atoms.pbc)
    symmetry = Symmetry.of(cell, atoms.positions / Bohr @ rotation.T, atoms.numbers)
    return KPoints.grid(counts, SAME, symmetry, shifted), cell


def band(points, cell):
    """A band with the lattice's symmetry."""
    shifts = np.indices((7, 7, 7)).reshape(3, -1).T - 3
    lengths = np.linalg.norm(shifts @ cell.vectors, axis=1)
    return np.cos(2 * np.pi * points @ shifts.T) @ np.exp(-((lengths / 4) ** 2))


@pytest.mark.parametrize("counts", [(4, 4, 4), (4, 4, 3), (2, 3, 6)])
@pytest.mark.parametrize("symbol", ["Po", "Al", "Mg"])
def test_a_shifted_grid_is_monkhorst_and_packs(symbol, counts):
    atoms = bulk("Po", "sc", 3.0) if symbol == "Po" else bulk(symbol)
    kpoints, cell = grid_of(atoms, counts, [count % 2 == 0 for count in counts])
    points, equivalents = kpoints.whole_grid()
    assert points == pytest.approx(monkhorst_pack(counts))
    assert band(kpoints.points, cell)[equivalents] == pytest.approx(band(points, cell), abs=1e-6)
    assert len(kpoints) <= np.prod(counts) / 2


@pytest.mark.parametrize("shifted", [False, True])
def test_tetrahedra_give_the_free_electrons_square_root(shifted):
    kpoints, cell = grid_of(bulk("Po", "sc", 3.0), (32,) * 3, [shifted] * 3)
    bands = np.sum((2 * np.pi * kpoints.points @ cell.inverse.T) ** 2, axis=1)[:, None] / 2
    energies = np.linspace(-0.01, 0.5, 103)
    shares = np.array([np.ones_like(bands), bands])
    states, weighted = Tetrahedra.of(kpoints, cell).density(bands, shares, energies)
    sphere = (energies > 0.04) & (energies < 0.14)
    exact = cell.measure * np.sqrt(2 * energies[sphere]) / (2 * np.pi**2)
    assert states[sphere] == pytest.approx(exact, rel=0.02)
    assert weighted[sphere] == pytest.approx(exact * energies[sphere], rel=0.03)
    assert states.sum() * np.diff(energies)[0] == pytest.approx(1)
