"""Local functions at Γ against `chfsi`, on coarse meshes that both share."""

import itertools
import json

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111
from ase.units import Bohr, GPa, Hartree

import ksfem
from ksfem.basis.periodic_space import cell_mesh
from ksfem.crystal.cell import upright
from ksfem.crystal.torus import Embedding, gathered
from ksfem.eigensolvers.local.regions import elements_within
from ksfem.eigensolvers.local.support_solver import SupportSolver
from ksfem.errors import InputError, KsfemWarning
from ksfem.linalg.orbitals import Orbitals
from ksfem.linalg.products import expectation
from ksfem.planning.storage import Storage
from ksfem.scf import guess

MEV = 1e-3 / Hartree
GAMMA = {"pseudo": "tm-core", "kpts": (1, 1, 1), "accuracy": "draft", "order": 4, "quiet": True}
CHAIN, METAL = GAMMA | {"cell_size": 2.38}, GAMMA | {"cell_size": 3.9}
SKEWED = np.array([(9.0, 0, 0), (4, 11, 0), (-3, 4, 30)])
AXES = [(1, 1, 1), (1, 0, 1), (0, 1, 0)]


def polyethylene(units, across=((4.4, 0, 0), (0, 4.4, 0)), pbc=True):
    """Walls part it along each periodic axis, and some atoms lie cells away."""
    half = np.array([(0.42, 0, 0), (1.07, 0.88, 0), (1.07, -0.88, 0)])
    positions = np.vstack([half, (0, 0, 1.27) - half])
    unit = Atoms("CH2CH2", positions, cell=[*across, (0, 0, 2.54)], pbc=pbc)
    atoms = unit.repeat((1, 1, units))
    atoms.rattle(0.02, seed=1)
    atoms.wrap()
    atoms.positions[::5] += 3 * atoms.cell[2]
    return atoms


def aluminium(cells=6):
    atoms = bulk("Al", cubic=True).repeat((1, 1, cells))
    atoms.rattle(0.08, seed=1)
    atoms.positions[::5] -= 2 * atoms.cell[2]
    return atoms


def plan(atoms, **options):
    return ksfem.ground_state(atoms, dry_run=True, **options | {"quiet": True})


def excess(result, dense):
    assert result.converged
    assert result.solver == "subspace"
    return result.free_energy - dense.free_energy


@pytest.mark.parametrize("periodic", AXES)
def test_the_embedding_is_periodic_and_keeps_short_distances(periodic):
    cell, _ = upright(SKEWED, np.array(periodic, dtype=bool))
    random, embedding = np.random.default_rng(0), Embedding.of(cell)
    points, steps = random.uniform(-20, 20, (50, 3)), random.normal(0, 0.02, (50, 3))
    images = points + steps + (random.integers(-3, 4, (50, 3)) * periodic) @ cell.vectors
    distances = np.linalg.norm(embedding(images) - embedding(points), axis=1)
    assert distances == pytest.approx(np.linalg.norm(steps, axis=1), rel=1e-3)


def test_a_molecule_on_a_corner_is_gathered():
    cell, _ = upright(SKEWED, np.ones(3, dtype=bool))
    points = np.random.default_rng(0).uniform(-1, 1, (20, 3))
    assert np.ptp(gathered(cell.wrapped(points), cell) - points, axis=0).max() < 1e-12


@pytest.mark.parametrize("periodic", AXES)
def test_a_support_holds_the_cells_near_any_image(periodic):
    cell, _ = upright(SKEWED, np.array(periodic, dtype=bool))
    along = zip(periodic, cell.lengths, strict=True)
    mesh = cell_mesh(
        cell, [np.linspace(0, 1, int(n / 2)) if p else np.arange(9.0) for p, n in along]
    )
    corners, centre = mesh.points[mesh.cells], np.array([[-0.6, 0.1, 1.97]]) @ cell.vectors
    shifts = np.array(list(itertools.product(range(-3, 4), repeat=3))) * periodic @ cell.vectors
    distances = np.linalg.norm(corners.mean(axis=1)[:, None] - centre - shifts, axis=2).min(axis=1)
    found = elements_within(corners, centre, 6.5, cell=cell).toarray()[:, 0]
    assert 0 < found.mean() < 1
    assert np.array_equal(found, distances < 6.5)


def test_bonds_through_the_walls_have_sites():
    model = plan(bulk("Si"), **GAMMA).problem.model
    bonds = guess.sites(model, guess.slices(model)[-1]).positions[2:]
    apart = np.linalg.norm(model.cell.nearest(bonds[:, None] - bonds), axis=2)
    assert len(bonds) == 4
    assert np.sort(apart)[:, 1].min() > 3


@pytest.fixture(scope="module")
def chain():
    return ksfem.ground_state(polyethylene(12), solver="subspace", stress=True, **CHAIN)


def test_truncated_functions_keep_the_budget_the_gap_the_forces_and_the_stress(chain):
    dense = ksfem.ground_state(polyethylene(12), solver="chfsi", stress=True, **CHAIN)
    assert chain.functions_per_cell < 0.6 * chain.n_states
    assert 0 < excess(chain, dense) < chain.problem.method.truncation_tolerance
    assert chain.truncation_error == pytest.approx(excess(chain, dense), rel=0.4)
    assert dense.lumo > 0.1  # above what would be the vacuum
    assert (chain.homo, chain.lumo) == pytest.approx((dense.homo, dense.lumo), abs=20 * MEV)
    assert abs(chain.forces - dense.forces).max() < 1e-3
    assert abs(chain.stress - dense.stress).max() < 5e-6


def test_a_doubled_and_shifted_cell_has_the_same_energy_and_no_more_functions_a_cell(chain):
    atoms = polyethylene(12).repeat((1, 1, 2))
    atoms.positions += [1.1, 2.2, 5 * 1.27]  # whole cells of the mesh
    twice = ksfem.ground_state(atoms, solver="subspace", forces=True, **CHAIN)
    assert twice.converged
    assert twice.n_dofs == 2 * chain.n_dofs
    assert twice.functions_per_cell < 1.1 * chain.functions_per_cell
    budget = chain.problem.method.truncation_tolerance
    assert twice.free_energy / 2 == pytest.approx(chain.free_energy, abs=budget / 4)
    assert twice.gap == pytest.approx(chain.gap, abs=20 * MEV)


@pytest.mark.slow
@pytest.mark.parametrize("pbc", [True, (False, True, True), (False, False, True)])
def test_a_skewed_cell_restarts_and_gives_its_frontier_states_and_projections(pbc, tmp_path):
    atoms = polyethylene(8, ((4.4, 0, 0), (1.3, 4.2, 1.0)), pbc)
    options = CHAIN | {"stress": True} | ({} if pbc is True else {"vacuum": 6.0})
    dense = ksfem.ground_state(atoms, solver="chfsi", **options)
    options |= {"solver": "subspace", "output": tmp_path}
    with pytest.warns(KsfemWarning, match="not converged"):
        ksfem.ground_state(atoms, max_iterations=3, **options)
    result = ksfem.ground_state(atoms, restart=True, pdos=True, orbitals="homo,lumo", **options)
    assert result.functions_per_cell < 0.85 * result.n_states
    assert 0 < excess(result, dense) < result.problem.method.truncation_tolerance
    assert abs(result.forces - dense.forces).max() < 1e-3
    assert abs(result.stress - dense.stress).max() < 1e-5
    assert (result.homo, result.lumo) == pytest.approx((dense.homo, dense.lumo), abs=30 * MEV)
    for name, level in (("homo", dense.homo), ("lumo", dense.lumo)):
        space, hamiltonian = result.space, result.system.hamiltonian(result.last.potential, 0)
        values = space.from_function(result.orbitals(name)[0]) * np.sqrt(space.mass)
        found = expectation(hamiltonian, Orbitals.from_array(space, values[:, None]))
        assert found.diagonal()[0] == pytest.approx(level, abs=30 * MEV)
    ours, theirs = (run.projected_density_of_states() for run in (result, dense))
    for part, curve in theirs.parts.items():
        below = theirs.energies < dense.fermi_level
        expected = np.trapezoid(curve[0, below], theirs.energies[below])
        assert np.trapezoid(ours.parts[part][0], ours.energies) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(("temperature", "filled"), [(500, True), (3000, False)])
def test_the_start_sees_a_narrow_gap_among_many_levels(temperature, filled):
    atoms = bulk("Si", cubic=True).repeat(2)
    options = GAMMA | {"cell_size": 2.6, "solver": "subspace", "basis": "filtered"}
    result = ksfem.ground_state(atoms, temperature=temperature, max_iterations=1, **options)
    assert (result.n_states == 2 * len(atoms)) == filled


@pytest.mark.slow
def test_the_search_finds_the_valley_of_a_perfect_crystal():
    atoms, options = bulk("C", cubic=True).repeat((1, 1, 5)), GAMMA | {"cell_size": 1.66}
    result, dense = (ksfem.ground_state(atoms, solver=s, **options) for s in ("subspace", "chfsi"))
    assert result.state.channels[0].valence.eigenvalues.filled
    assert 0 <= excess(result, dense) < result.problem.method.truncation_tolerance
    assert result.lumo == pytest.approx(dense.lumo, abs=30 * MEV)


def skewed_slab():
    atoms = fcc111("Al", (8, 2, 1), periodic=False)
    atoms.rattle(0.08, seed=1)
    return atoms


@pytest.mark.parametrize(("build", "more"), [(aluminium, {}), (skewed_slab, {"vacuum": 7.5})])
def test_optimised_functions_keep_their_budget_and_give_forces_and_stress(build, more):
    atoms, options = build(), METAL | more | {"stress": True}
    dense = ksfem.ground_state(atoms, solver="chfsi", **options)
    result = ksfem.ground_state(atoms, basis="optimized", **options)
    assert isinstance(result.state.channels[0].valence, SupportSolver)
    assert result.functions_per_cell < 0.7 * result.n_states
    assert 0 < excess(result, dense) < result.problem.method.optimized.tolerances[1]
    assert result.truncation_error > 0.7 * excess(result, dense)
    assert abs(result.forces - dense.forces).max() < 1e-3
    filling = len(atoms) * bulk("Al").get_volume() / atoms.cell.complete().volume
    assert abs(result.stress - dense.stress).max() < filling * GPa * Bohr**3 / Hartree


@pytest.mark.slow
@pytest.mark.realdata
@pytest.mark.parametrize("basis", ["filtered", "optimized"])
def test_magnetic_iron_with_semicore_bands(data_dir, basis):
    atoms = bulk("Fe", cubic=True).repeat((1, 1, 2))
    atoms.rattle(0.03, seed=1)
    options = GAMMA | {"order": 6, "cell_size": 1.85, "temperature": 3000, "multiplicity": 11}
    options["pseudo"] = data_dir / "pseudo" / "dojo_pbe"
    dense = ksfem.ground_state(atoms, solver="chfsi", **options)
    result = ksfem.ground_state(atoms, basis=basis, **options)
    assert result.state.channels[0].core_states == 4 * len(atoms)
    assert abs(excess(result, dense)) < 30 * MEV * len(atoms)


@pytest.mark.slow
@pytest.mark.parametrize("basis", ["filtered", "optimized"])
def test_three_ranks_give_the_numbers_of_one(mpirun, tmp_path, basis):
    atoms, options = (polyethylene(8), CHAIN) if basis == "filtered" else (aluminium(), METAL)
    ase.io.write(tmp_path / "cell.xyz", atoms)
    flags = f"--basis {basis} --kpts 1 1 1 --accuracy draft --order 4 --stress --cell-size"
    flags = f"--pseudo {options['pseudo']} {flags}"
    command = "-m", "ksfem", "run", "cell.xyz", "-o", "out", *flags.split(), options["cell_size"]
    mpirun(3, *command, cwd=tmp_path, timeout=900)
    three = json.loads((tmp_path / "out/result.json").read_text())
    one = ksfem.ground_state(tmp_path / "cell.xyz", basis=basis, stress=True, **options).as_dict()
    for key, limit in {"energy_ha": 2e-5, "forces_ha_per_bohr": 5e-5, "stress_gpa": 0.02}.items():
        assert np.array(three[key]) == pytest.approx(np.array(one[key]), abs=limit), key


def test_subspace_takes_gamma_where_that_is_enough_and_refuses_more_points():
    silicon = bulk("Si", cubic=True)
    count = plan(silicon, accuracy="draft").problem.layout.kgrid[0]
    with pytest.raises(InputError, match=f"Γ alone, but .* needs {count} x {count} x {count}"):
        plan(silicon, solver="subspace", accuracy="draft")
    found = plan(silicon.repeat(count), solver="subspace", accuracy="draft")
    assert (found.solver, found.problem.layout.kgrid) == ("subspace", (1, 1, 1))
    assert not found.problem.warnings
    with pytest.raises(InputError, match=r"subspace.* needs real orbitals"):
        plan(silicon, solver="subspace", kpts=(2, 1, 1))


def test_auto_goes_by_the_cost_and_the_plan_foresees_the_fill(chain):
    assert [plan(polyethylene(units), **CHAIN).solver for units in (4, 60)] == ["chfsi", "subspace"]
    problem = chain.problem
    foreseen = Storage(problem.model, problem.mesh).valence(problem.method)
    assert foreseen.mean() == pytest.approx(chain.functions_per_cell, rel=0.35)
