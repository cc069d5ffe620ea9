"""The search for the lowest empty state, in chains with one defect."""

import numpy as np
import pytest
import scipy.linalg
from ase.units import Hartree
from spaces import box_space, points

import ksfem
from ksfem.eigensolvers.filter import Stiffness
from ksfem.eigensolvers.projection_solver import ProjectionSolver
from ksfem.eigensolvers.solver import Setting
from ksfem.examples import alkane_chain
from ksfem.linalg.matrix import WIDTH, group_count
from ksfem.linalg.orbitals import Orbitals, make_pattern
from ksfem.linalg.products import apply
from ksfem.operators.hamiltonian import Hamiltonian
from ksfem.util.timing import Stopwatch

SPACING = 4.0  # bohr


def chain_of_wells(count):
    """One cell for each well. One well is softer along y, which lowers a state that is odd in y."""
    across = [-4.0, 0.0, 4.0]
    space = box_space([SPACING * np.arange(count + 1), across, across], 4)
    x, y, z = points(space).T
    defect = 0.4 * np.exp(-((x / SPACING - count // 3 - 0.5) ** 2) * 2)
    along = 0.4 * np.cos(2 * np.pi * x / SPACING)
    return Hamiltonian(space, along + 0.03 * ((1 - defect) * y**2 + z**2))


def gaussians(space, count):
    """One in each well, with room for four wells on either side."""
    x, y, z = points(space).T
    wells = (space.geometry.corners[:, :, 0].mean(axis=1) // SPACING).astype(int)
    groups = np.clip(wells[:, None] + [-4, 4], 0, count - 1).ravel() // WIDTH
    shape = space.n_elements, group_count(count)
    pattern = make_pattern(np.repeat(np.arange(space.n_elements), 2), groups, shape)
    orbitals, profile = (
        Orbitals.zeros(space, count, pattern, np.float32),
        np.exp(-(y**2 + z**2) / 8),
    )
    for group in range(orbitals.n_groups):
        rows, dofs = orbitals.rows_of(group)
        centres = SPACING * (np.arange(count)[group * WIDTH : (group + 1) * WIDTH] + 0.5)
        values = np.exp(-((x[dofs, None] - centres) ** 2) / 2)
        values *= (profile[dofs] * np.sqrt(space.mass[dofs]))[:, None]
        orbitals.data[rows, : len(centres)] = values
    orbitals.scale(orbitals.squares() ** -0.5)
    return orbitals, profile


@pytest.fixture(scope="module")
def defect():
    """The level in a short chain, from the dense matrix."""
    short = chain_of_wells(9)
    unit = Orbitals.from_array(short.space, np.eye(short.space.size))
    matrix = apply(short, unit, unit.pattern()).to_array()
    level, band = scipy.linalg.eigvalsh(matrix, subset_by_index=(9, 10))
    assert 0.3 < (band - level) * Hartree < 0.5
    return level


@pytest.mark.parametrize("count", [48, 190, 790, 2701])  # 900 carbons have the last
def test_one_shallow_defect_level_is_found_at_any_size(count, defect):
    hamiltonian = chain_of_wells(count)
    orbitals, envelope = gaussians(hamiltonian.space, count)
    setting = Setting(Stiffness.of(hamiltonian, envelope**2), 1e-3, 1e-5, np.inf, None, Stopwatch())
    state = {"filled": True, "truncation": {"tolerance": 1e-5, "stage": "frozen"}}
    solver = ProjectionSolver(orbitals, setting, state)
    for _ in range(3):
        solver.step(hamiltonian, 1.0)
    solver.find_lumo(envelope)
    assert solver.eigenvalues.empty == pytest.approx(defect, abs=0.05 / Hartree)


@pytest.mark.slow
def test_the_level_of_one_thiocarbonyl_is_found_in_900_carbons():
    def run(carbons, solver):
        atoms, site = alkane_chain(carbons), carbons // 2
        hydrogens = [carbons + site, 2 * carbons + site]
        outwards = atoms.positions[hydrogens].mean(axis=0) - atoms.positions[site]
        del atoms[hydrogens]
        atoms.append("S")
        atoms.positions[-1] = atoms.positions[site] + 1.62 * outwards / np.linalg.norm(outwards)
        return ksfem.ground_state(atoms, solver=solver, accuracy="draft")

    # The chain's own lowest empty level is 2 eV higher.
    assert run(900, "subspace").lumo == pytest.approx(run(12, "chfsi").lumo, abs=0.2 / Hartree)
