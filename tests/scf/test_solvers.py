"""The two solvers against each other, on coarse meshes that both share."""

import json
import warnings

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.units import Hartree, kB

import ksfem
from ksfem.eigensolvers import projection_start
from ksfem.eigensolvers.eigenvalues import Fermi
from ksfem.eigensolvers.filling import cost_of_filling
from ksfem.errors import InputError, KsfemWarning
from ksfem.examples import alkane_chain, aluminum_cluster
from ksfem.linalg.matrix import Matrix
from ksfem.linalg.products import rotate
from ksfem.planning import accuracy
from ksfem.scf.loop import Thresholds, iterate
from ksfem.settings import PlannerTuning, ProjectionTuning, Settings
from ksfem.util.timing import Stopwatch
from ksfem.workflows import closed_gap

MEV = 1e-3 / Hartree
PAPER = {"pseudo": "tm", "spin": False}
COARSE = PAPER | {"order": 4, "cell_size": 1.8, "vacuum": 7.0}
METAL = PAPER | {"order": 4, "cell_size": 3.0, "vacuum": 7.5}


def both(atoms, **options):
    results = [ksfem.ground_state(atoms, solver=name, **options) for name in ("subspace", "chfsi")]
    assert all(result.converged for result in results)
    return results


def apart(results, atoms):
    return abs(results[0].energy - results[1].energy) / len(atoms)


@pytest.mark.parametrize(
    ("atoms", "mesh"),
    [(aluminum_cluster(1), METAL), (alkane_chain(3), COARSE)],
    ids=["Al14", "C3H8"],
)
def test_without_truncation_the_solvers_agree(atoms, mesh):
    sparse, dense = both(atoms, truncation=0, **mesh)
    assert apart((sparse, dense), atoms) < 1e-6
    assert abs(sparse.free_energy - dense.free_energy) / len(atoms) < 1e-6
    assert sparse.eigenvalues is None
    occupations = Fermi(sparse.fermi_level, sparse.problem.model.smearing)(
        np.array(dense.eigenvalues)
    )
    assert 2 * occupations.sum() == pytest.approx(sparse.problem.model.electrons, abs=0.1)


def test_a_chain_is_truncated_within_its_share_and_knows_what_that_costs():
    atoms = alkane_chain(16)
    sparse, dense = both(atoms, cell_size=2.1)
    assert sparse.n_states == 49
    assert sparse.functions_per_cell < 0.6 * sparse.n_states
    assert sparse.overlap_condition < 100
    assert apart((sparse, dense), atoms) < 1 * MEV
    assert (sparse.homo, sparse.lumo) == pytest.approx((dense.homo, dense.lumo), abs=50 * MEV)
    assert sparse.truncation_error == pytest.approx(sparse.energy - dense.energy, rel=0.6)


def test_orbitals_that_are_filtered_in_turns_converge_alike():
    atoms = alkane_chain(12)
    whole, in_turns = (
        ksfem.ground_state(atoms, solver="subspace", settings=Settings(projection=tuning), **COARSE)
        for tuning in (ProjectionTuning(), ProjectionTuning(turn_mb=0.1))
    )
    assert in_turns.history[0]["energy_ha"] != whole.history[0]["energy_ha"]
    assert in_turns.iterations <= whole.iterations
    assert apart((whole, in_turns), atoms) < 0.05 * MEV


@pytest.mark.slow
def test_a_metal_wire_drops_blocks_while_its_occupations_are_fractional():
    atoms = aluminum_cluster((1, 1, 10))
    sparse, dense = both(atoms, **METAL)
    assert sparse.functions_per_cell < 0.75 * sparse.n_states
    assert sparse.energy - sparse.free_energy > 1e-3
    assert (sparse.gap, dense.gap) == (None, None)
    assert apart((sparse, dense), atoms) < 2 * MEV
    assert max(sparse.iterations, dense.iterations) <= 20


def test_too_loose_a_truncation_is_noticed_and_tightened():
    loose = Settings(
        planner=PlannerTuning(truncation=5e-3), projection=ProjectionTuning(settling_residual=0.0)
    )
    atoms = alkane_chain(8)
    results = both(atoms, settings=loose, **COARSE)
    assert any("truncation costs" in line for line in results[0].log)
    assert apart(results, atoms) < 1 * MEV


def test_a_gap_that_the_start_saw_but_that_closes_is_noticed(monkeypatch):
    monkeypatch.setattr(projection_start, "has_gap", lambda *_: True)
    atoms = Atoms("O2", molecule("O2").positions)  # without spin, two electrons share two levels
    sparse, dense = both(atoms, **COARSE)
    assert any("the gap has closed" in line for line in sparse.log)
    assert apart((sparse, dense), atoms) < 1 * MEV


@pytest.mark.parametrize(("width", "stays_filled"), [(21, True), (10, False)])
def test_a_gap_counts_as_closed_only_when_the_heat_would_show(monkeypatch, width, stays_filled):
    """`width` is the gap over kT."""
    monkeypatch.setattr(projection_start, "has_gap", lambda *_: True)
    atoms, options = molecule("H2O"), COARSE | {"accuracy": "draft"}
    cold = ksfem.ground_state(atoms, solver="chfsi", **options)
    sparse, dense = both(atoms, temperature=cold.gap * Hartree / kB / width, **options)
    assert sparse.state.channels[0].valence.eigenvalues.filled == stays_filled
    budget = accuracy.LEVELS["draft"].truncation_tolerance(cold.problem.model)
    assert (cold.free_energy - dense.free_energy < 0.03 * budget) == stays_filled
    assert abs(sparse.free_energy - dense.free_energy) < budget


@pytest.fixture(scope="module")
def warm_water():
    """At a fifth of its gap, with `chfsi`, and the free energy that the heat has gained."""
    atoms, options = molecule("H2O"), COARSE | {"accuracy": "draft"}
    cold = ksfem.ground_state(atoms, solver="chfsi", **options)
    options["temperature"] = cold.gap * Hartree / kB / 5
    with pytest.warns(KsfemWarning, match="fractional|vacuum|boundary"):
        warm = ksfem.ground_state(atoms, solver="chfsi", **options)
    return atoms, options, cold, warm


def test_the_cost_of_whole_occupations_is_bounded(warm_water):
    *_, cold, warm = warm_water
    levels = np.array(cold.eigenvalues[0])
    fermi = Fermi(warm.fermi_level, warm.problem.model.smearing)
    energy, electrons = cost_of_filling(fermi, levels[:4], levels[4:])
    gain, promoted = cold.free_energy - warm.free_energy, sum(warm.occupations[0][4:])
    assert 0.6 * gain < 2 * energy < 2 * gain
    assert 0.6 * promoted < electrons < 2 * promoted


@pytest.mark.parametrize(
    ("stray_charge", "more", "stays_filled"),
    [(2.0, {}, True), (2.0, {"forces": True}, False), (0.01, {}, False)],
)
def test_a_narrow_gap_stays_filled_within_the_budgets(
    monkeypatch, warm_water, stray_charge, more, stays_filled
):
    """The budgets are those of a system a thousand times as large."""
    atoms, options, *_ = warm_water
    large = PlannerTuning(pseudo_target=2.0, stray_charge=stray_charge, widening=np.inf)
    options = options | {"settings": Settings(planner=large)}
    monkeypatch.setattr(projection_start, "has_gap", lambda *_: True)
    with warnings.catch_warnings(action="ignore"):
        more = more | {"basis": "filtered", "max_iterations": 100}
        result = ksfem.ground_state(atoms, solver="subspace", **options | more)
    assert result.converged == stays_filled
    if stays_filled:
        assert closed_gap.KEPT_INTEGER in result.warnings
        truncated = ksfem.ground_state(atoms, solver="subspace", **options | {"temperature": 500})
        assert result.free_energy == pytest.approx(truncated.free_energy, abs=1e-4)
    else:
        assert "with empty states the run needs at least" in result.advice
        assert result.iterations < 12


def test_a_basis_that_has_become_ill_conditioned_is_localized_again():
    result = ksfem.ground_state(alkane_chain(3), solver="subspace", truncation=0, **COARSE)
    solver = result.state.channels[0].valence
    count = solver.orbitals.count
    rotate(solver.orbitals, Matrix.from_dense(result.space.comm, 0.01 * np.eye(count) + 0.1))
    solver._hamiltonian = None  # its projection no longer holds
    conditions = []
    for iteration in iterate(result.system, result.state, Thresholds(1e-4, 1e-7), Stopwatch()):
        conditions.append(solver.diagnostics()["overlap_condition"])
        energy = iteration.energy
    assert conditions[0] > 1e3
    assert conditions[-1] < 10
    assert energy == pytest.approx(result.energy, abs=2e-5)


def test_states_are_added_while_the_top_one_is_occupied():
    atoms = aluminum_cluster(1)
    results = both(atoms, temperature=6000, **METAL)
    assert min(result.n_states for result in results) > 32
    assert results[1].eigenvalues[0][-1] - results[1].fermi_level > 12 * 6000 * 3.1668e-6
    assert apart(results, atoms) < 1 * MEV


@pytest.mark.parametrize(
    ("atoms", "options", "moment"),
    [
        (molecule("O2"), {"spin": True}, 2),
        (Atoms("H"), {"multiplicity": 2, "spin": True}, 1),
        (molecule("C2H4"), {"spin": True, "xc": "pbe"}, 0),
        (Atoms("Li"), {"spin": True, "pseudo": "gth"}, 1),  # with a core band
    ],
    ids=["O2", "H", "C2H4", "Li"],
)
def test_spin_finds_its_moment_in_both_solvers(atoms, options, moment):
    atoms.set_initial_magnetic_moments(None)
    results = both(atoms, **COARSE | options)
    assert [result.magnetization for result in results] == pytest.approx([moment] * 2, abs=1e-3)
    assert apart(results, atoms) < 1 * MEV


@pytest.mark.parametrize(
    ("atoms", "mesh"),
    [(aluminum_cluster(1), METAL), (alkane_chain(8), COARSE)],
    ids=["Al14", "C8H18"],
)
def test_forces_and_densities_of_states_agree(atoms, mesh):
    atoms.rattle(0.05, seed=1)
    sparse, dense = both(atoms, forces=True, **mesh)
    assert np.abs(dense.forces).max() > 5e-3
    assert sparse.forces == pytest.approx(dense.forces, abs=3e-4)

    def count_below(result, energy):
        energies, values = result.density_of_states()
        return np.interp(energy, energies, np.cumsum(values[0]) * (energies[1] - energies[0]))

    middle = (dense.eigenvalues[0][0] + dense.fermi_level) / 2
    assert count_below(sparse, middle) == pytest.approx(count_below(dense, middle), abs=0.3)


@pytest.mark.parametrize(
    "options",
    [
        {"charge": 0.03},
        {"charge": -0.03},
        {"charge": -0.5},
        {"charge": 6},
        {"charge": 0.001, "spin": True},
        {"charge": 0.02, "multiplicity": 3, "spin": True},
    ],
    ids=str,
)
def test_the_solvers_agree_at_any_charge(options):
    results = both(molecule("H2O"), **COARSE | options)
    for result in results:
        electrons = result.space.integrate(result.last.density)
        assert electrons == pytest.approx(8 - options["charge"], abs=1e-5)
    assert results[0].energy == pytest.approx(results[1].energy, abs=5e-5)


@pytest.mark.parametrize(
    ("name", "options"),
    [("H2CO", {}), ("H2O", {"charge": 0.03}), ("H2", {"charge": 1, "spin": True})],
    ids=["filled", "with empty states", "with an empty spin"],
)
@pytest.mark.filterwarnings("ignore:the run holds orbitals")
def test_the_frontier_states_are_those_of_chfsi(name, options):
    sparse, dense = both(molecule(name), orbitals="homo,lumo", **COARSE | options)
    assert sparse.solver == "subspace"
    for key in ("homo_ha", "lumo_ha", "gap_ha"):
        assert sparse.as_dict()[key] == pytest.approx(dense.as_dict()[key], abs=50 * MEV)
    pairs = zip(sparse.orbitals("homo,lumo"), dense.orbitals("homo,lumo"), strict=True)
    for found, exact in pairs:
        assert found.name == exact.name
        a, b = found.x.array, exact.x.array
        assert abs(a @ b) / np.linalg.norm(a) / np.linalg.norm(b) > 0.99
    with pytest.raises(InputError, match="chfsi"):
        sparse.orbitals("homo-1")


def test_a_cluster_of_water_converges_in_ten_iterations_within_its_budget():
    atoms = Atoms()
    for index, corner in enumerate(np.ndindex(2, 2, 2)):
        water = molecule("H2O")
        water.euler_rotate(100 * index, 70 * index, 40 * index)
        water.translate(3.0 * np.array(corner))
        atoms += water
    sparse, dense = both(atoms, xc="pbe", order=5, cell_size=1.6)
    assert sparse.functions_per_cell < sparse.n_states
    assert sparse.iterations <= 10
    assert apart((sparse, dense), atoms) < 1 * MEV
    assert sparse.gap == pytest.approx(dense.gap, abs=50 * MEV)


RANKS = """
import json, ksfem
from ksfem.examples import alkane_chain, aluminum_cluster
runs = [(aluminum_cluster(1), 3.2, "subspace"), (alkane_chain(2), 2.0, "chfsi")]
options = dict(order=4, vacuum=7.0, truncation=0, accuracy="fine")
results = [ksfem.ground_state(a, cell_size=h, solver=s, **options) for a, h, s in runs]
if results[0].space.comm.rank == 0:
    print(json.dumps([r.energy / len(a) for r, (a, _, _) in zip(results, runs)]))
"""


@pytest.mark.slow
def test_ranks_agree_and_a_repeated_run_gives_the_same_digits(mpirun):
    one, two, again, three = (
        json.loads(mpirun(ranks, "-c", RANKS).stdout.splitlines()[-1]) for ranks in (1, 2, 2, 3)
    )
    assert two == again
    assert two == pytest.approx(one, abs=1e-7)
    assert three == pytest.approx(one, abs=1e-7)
