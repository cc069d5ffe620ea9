"""A density's grid that is finer than the orbitals' nodes."""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr
from spaces import box_space, points

import ksfem
from ksfem.basis.density_grid import DensityGrid

PLANES = [[-2, -0.5, 0.3, 2], [-2, 0.4, 2], [-2, -1, 2]]
COARSE = {"order": 5, "cell_size": 2.2, "accuracy": "draft", "spin": False, "quiet": True}


def lithium_hydride(**keywords):
    return Atoms("LiH", [(0.1, 0.2, -0.8), (0.3, 0.1, 0.8)], **keywords)


def polynomial(space):
    x = points(space)
    return np.prod(4 - x**2, axis=1) * (1 + x[:, 0] * x[:, 1] - x[:, 2] ** 2)


def test_a_polynomial_is_interpolated_exactly_and_a_potential_returns_by_the_adjoint():
    grid = DensityGrid.of(box_space(PLANES, 4), 7)
    coarse, fine = grid.orbital_space, grid.space
    assert grid.interpolated(polynomial(coarse)) == pytest.approx(polynomial(fine), abs=1e-11)
    random = np.random.default_rng(0)
    density, potential = random.normal(size=(2, coarse.size)), random.normal(size=(2, fine.size))
    expected = fine.integrate(potential * grid.interpolated(density))
    assert coarse.integrate(grid.restricted(potential) * density) == pytest.approx(expected)


@pytest.mark.parametrize(
    "options",
    [
        {"xc": "pbe", "solvent": "water"},
        pytest.param({"pseudo": "paw", "solver": "subspace"}, marks=pytest.mark.slow),
    ],
    ids=["solvent", "paw"],
)
def test_the_forces_are_the_slope_of_the_energy(options, tmp_path):
    atoms, options = lithium_hydride(), COARSE | options | {"density_order": 7, "forces": True}
    middle = ksfem.ground_state(atoms, output=tmp_path, **options)
    assert middle.system.grid.space.n_global > 2 * middle.n_dofs
    move, ends = 0.01 * np.random.default_rng(0).normal(size=(2, 3)), []
    for sign in (1, -1):
        moved = Atoms(atoms.symbols, atoms.positions + sign * move * Bohr)
        ends.append(ksfem.ground_state(moved, like=tmp_path, forces=True, quiet=True).free_energy)
    assert np.sum(middle.forces * move) == pytest.approx((ends[1] - ends[0]) / 2, abs=5e-6)


@pytest.mark.realdata
@pytest.mark.slow
def test_it_cuts_the_error_of_a_sharp_core_density(data_dir):
    atoms = Atoms("O", [(0.2, 0.5, 0.1)], cell=[6 * Bohr] * 3, pbc=True)
    options = {"pseudo": data_dir / "pseudo/dojo_pbe", "kpts": (1, 1, 1), "egg_box": False}
    options |= {"spin": False, "temperature": 3000, "order": 8}

    def energy(size, **more):
        return ksfem.ground_state(atoms, cell_size=size, quiet=True, **options, **more).free_energy

    converged = energy(0.86)
    assert abs(energy(2.0, density_order=10) - converged) < abs(energy(2.0) - converged) / 2


@pytest.mark.slow
def test_three_ranks_restart_a_wire_with_k_points(mpirun, tmp_path):
    path, folder = tmp_path / "wire.extxyz", tmp_path / "wire"
    lithium_hydride(cell=[0, 0, 3.3], pbc=(0, 0, 1)).write(path)
    options = COARSE | {"density_order": 7, "kpts": (1, 1, 3)}
    one = ksfem.ground_state(path, output=folder, **options)
    assert ksfem.load(folder).system.grid.space.order == 7
    mpirun(3, "-m", "ksfem", "run", path, "-o", folder, "--restart")
    three = json.loads((folder / "result.json").read_text())
    assert three["free_energy_ha"] == pytest.approx(one.free_energy, abs=1e-5)
    with pytest.raises(ksfem.InputError, match="order of the density"):
        ksfem.ground_state(path, output=folder, restart=True, density_order=6)
