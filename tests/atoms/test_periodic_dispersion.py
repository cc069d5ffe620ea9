"""D3 in a periodic cell: against finite differences, and against ever longer finite pieces."""

import numpy as np
import pytest
from ase.build import bulk, molecule
from ase.units import Bohr

from ksfem.atoms.d3 import METHODS, dispersion
from ksfem.atoms.xc import functional

WATER = molecule("H2O")
CELL = np.array([[6.1, 0.4, -0.3], [1.2, 6.6, 0.5], [0.7, -0.9, 7.3]])


def model(name="d3bj"):
    return dispersion(name, functional("pbe"), [])


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("pbc", [(1, 1, 1), (1, 0, 1), (0, 1, 0), (0, 0, 0)])
def test_the_virial_and_the_forces_are_the_derivatives(name, pbc):
    positions, random = WATER.positions / Bohr, np.random.default_rng(0)
    _, forces, virial = model(name).with_virial(WATER.symbols, positions, CELL, pbc)

    def energy(strain=0.0, move=0.0):
        stretch = np.eye(3) + strain
        return model(name).evaluate(WATER.symbols, positions @ stretch + move, CELL @ stretch, pbc)[
            0
        ]

    # Steps so small that no pair crosses the sharp cutoff.
    for strain in 1e-7 * np.eye(9).reshape(9, 3, 3):
        change = (energy(strain) - energy(-strain)) / 2e-7
        assert np.sum(virial * strain) / 1e-7 == pytest.approx(change, abs=1e-4 * abs(virial).max())
    move = 1e-6 * random.normal(size=positions.shape)
    work = (energy(move=-move) - energy(move=move)) / 2
    assert np.sum(forces * move) == pytest.approx(work, rel=1e-4)


@pytest.mark.parametrize("others", [0, 1], ids=["no open vectors", "short open vectors"])
def test_a_wire_is_what_one_more_link_adds_to_a_long_chain(others):
    def chain(links):
        positions = WATER.positions / Bohr + np.arange(links)[:, None, None] * CELL[1]
        return model().evaluate(list(WATER.symbols) * links, positions.reshape(-1, 3))[0]

    cell = CELL * [[others], [1], [others]]
    wire = model().evaluate(WATER.symbols, WATER.positions / Bohr, cell, (False, True, False))[0]
    assert wire == pytest.approx(chain(31) - chain(30), rel=1e-8)


def test_any_cell_of_a_crystal_gives_the_same():
    silicon = bulk("Si")
    other = silicon.repeat((2, 1, 1))
    other.positions[1] += 30 * other.cell[2]
    other.cell = [[1, 0, 0], [5, 1, 0], [-3, 4, 1]] @ other.cell.array
    small, large = (
        model().with_virial(atoms.symbols, atoms.positions / Bohr, atoms.cell.array / Bohr)
        for atoms in (silicon, other)
    )
    assert large[0] == pytest.approx(2 * small[0], rel=1e-5)
    assert large[2] == pytest.approx(2 * small[2], abs=1e-5 * abs(small[2]).max())
