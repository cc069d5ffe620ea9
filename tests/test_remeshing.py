"""A state that goes from one mesh to another."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.cluster import Octahedron
from ase.units import Bohr
from mpi4py import MPI
from spaces import box_space, points

import ksfem
from ksfem.linalg.orbitals import Orbitals
from ksfem.options import Options
from ksfem.planning.spec import DRIFT
from ksfem.settings import DEFAULTS, PathTuning, Settings
from ksfem.workflows.interpolation import Interpolation
from ksfem.workflows.job import Job
from ksfem.workflows.transfer import Carrier

pytestmark = pytest.mark.filterwarnings("ignore:some occupations are fractional")
SMALL = {"accuracy": "draft", "order": 4, "cell_size": 2.0, "vacuum": 7.0, "dos": False}
COUNT = 20


def polynomials(x):
    """Zero on the walls of the cube of side 4, and beyond them."""
    bubble = np.prod(np.maximum(4 - x**2, 0), axis=1)
    return bubble[:, None] * (1 + x @ np.random.default_rng(0).normal(size=(3, COUNT)))


def tents(x):
    """The first group lives where x < -1, and the second where x > 0."""
    across = np.prod(np.maximum(4 - x[:, 1:] ** 2, 0), axis=1)
    left, right = (np.maximum((x[:, 0] - a) * (b - x[:, 0]), 0) for a, b in [(-2, -1), (0, 2)])
    return across[:, None] * np.where(np.arange(COUNT) < 16, left[:, None], right[:, None])


@pytest.mark.parametrize("function", [polynomials, tents])
def test_interpolation_is_exact_on_the_old_space(function):
    old = box_space([[-2, -1, 0, 1, 2], [-2, 0.5, 2], [-2, 2]], 3)
    new = box_space([np.linspace(-3, 3, 8), [-2.5, 0, 1], [-1, 0, 1]], 4, distortion=0.1)
    there = points(new) + np.array([0.2, 0, -0.1])
    interpolation, values = Interpolation(old, new, there), function(points(old))
    assert interpolation.field(values.T[:2]) == pytest.approx(function(there).T[:2], abs=1e-10)
    given = Orbitals.from_array(old, values * np.sqrt(old.mass)[:, None]).truncated(1e-12)
    found = interpolation.orbitals(given, 1e-9)
    expected = Orbitals.from_array(new, function(there) * np.sqrt(new.mass)[:, None])
    assert found.to_array() == pytest.approx(expected.to_array(), abs=1e-9)
    if function is tents:
        assert found.functions_per_cell == expected.truncated(1e-9).functions_per_cell < 20


def after_a_move(atoms, step, **options):
    """The result on a new mesh, and that of a run that begins there."""
    atoms = atoms.copy()
    atoms.calc = ksfem.KSFEM(**SMALL | options)
    atoms.get_forces()
    moved = atoms.positions + np.array([2.0, 0.3, 0])
    moved[0] += step
    assert not atoms.calc.result.problem.holds(moved)
    atoms.positions = moved
    atoms.get_forces()
    return atoms.calc.result, ksfem.ground_state(atoms, forces=True, quiet=True, **SMALL | options)


def test_a_block_serves_while_its_whole_cells_cover_the_atoms():
    atoms = Atoms("H2", [(0, 0, 0), (0, 0, 0.74)])
    problem = Job(Options(forces=True, cell_size=2.0, vacuum=9.0), MPI.COMM_WORLD).pose(atoms)
    drift = DRIFT * problem.plan.margin * Bohr
    assert problem.plan.margin < 1.5  # so two cells across leave half a bohr to spare
    assert problem.holds(atoms.positions + np.array([1.8 * drift, 0, 0]))
    assert not problem.holds(atoms.positions + np.array([2.2 * drift, 0, 0]))  # the wall is near
    tight = Job(Options(forces=True, cell_size=problem.plan.margin), MPI.COMM_WORLD).pose(atoms)
    assert not tight.holds(atoms.positions + np.array([1.8 * drift, 0, 0]))


def assert_alike(warm, cold):
    assert warm.problem.estimate.n_dofs == cold.problem.estimate.n_dofs
    assert warm.free_energy == pytest.approx(cold.free_energy, abs=1e-4 * len(warm.forces))
    assert warm.forces == pytest.approx(cold.forces, abs=5e-3)  # the promise of `draft`


@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        (molecule("CH3"), {"solver": "chfsi", "xc": "pbe"}),
        (molecule("NH3"), {"solver": "subspace"}),
        pytest.param(molecule("NH3"), {"solver": "subspace", "charge": 1}, marks=pytest.mark.slow),
        pytest.param(
            Octahedron("Al", 2), {"basis": "optimized", "pseudo": "tm-core"}, marks=pytest.mark.slow
        ),
    ],
)
def test_orbitals_follow_the_atoms_to_a_new_mesh(monkeypatch, atoms, options):
    carried, solvers = [], Carrier.solvers
    monkeypatch.setattr(Carrier, "solvers", lambda *a: carried.append(solvers(*a)) or carried[-1])
    warm, cold = after_a_move(atoms, [0.02, 0.03, 0], **options)
    assert len(carried) == 1
    assert carried[0]
    assert_alike(warm, cold)
    assert warm.history[0]["density_residual"] < cold.history[0]["density_residual"] / 5
    if (
        warm.problem.method.uses_support_functions
    ):  # these take at least so many steps after any move
        settings, catch_up = warm.problem.method.optimized, DEFAULTS.support.catch_up
        least = 1 + catch_up + settings.polish
        assert least <= len(warm.history) <= least + 1  # the residual is then near its criterion
        assert warm.history[catch_up]["truncation_error_ha"] < settings.tolerances[1]
    else:
        assert len(warm.history) < len(cold.history)


def test_an_atom_that_jumps_leaves_the_old_state_behind():
    warm, cold = after_a_move(Atoms("H2", [(0, 0, 0), (0, 0, 0.75)]), [0, 0, 1.6])
    assert warm.history[0]["density_residual"] == pytest.approx(cold.history[0]["density_residual"])


def test_the_density_alone_is_carried_where_two_sets_of_orbitals_would_not_fit(monkeypatch):
    no_room = Settings(path=PathTuning(carrying_memory=np.inf))
    monkeypatch.delattr(Carrier, "solvers")
    warm, cold = after_a_move(molecule("NH3"), [0.02, 0.03, 0], settings=no_room)
    assert_alike(warm, cold)
    assert warm.history[0]["density_residual"] < cold.history[0]["density_residual"]
