"""Open shells, saddle points and stalls: each against the same state reached by another way."""

import json
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.collections import g2
from ase.data import chemical_symbols

import ksfem
from ksfem.eigensolvers.chfsi import ChebyshevSolver
from ksfem.scf import observables
from ksfem.scf.loop import Thresholds, iterate
from ksfem.settings import ScfTuning, Settings
from ksfem.util.timing import Stopwatch
from ksfem.workflows import advice

RHOMBUS = Atoms("Al4", [[2.15, 0, 0], [-2.15, 0, 0], [0, 1.3, 0], [0, -1.3, 0]])
RADICALS = [name for name in g2.names if len(g2[name]) > 1 and g2[name].has("initial_magmoms")]

pytestmark = pytest.mark.filterwarnings("ignore::ksfem.KsfemWarning")


def run(atoms, **options):
    return ksfem.ground_state(
        atoms, **{"pseudo": "tm-core", "accuracy": "draft", "quiet": True} | options
    )


def dimer(symbol, length, moment=0.0):
    return Atoms(2 * symbol, [[0, 0, 0], [0, 0, length]], magmoms=[moment, -moment])


def notes(result):
    return " ".join(note for entry in result.history for note in entry["notes"])


def is_whole(result):
    occupations = np.concatenate(result.occupations)
    return np.abs(occupations - occupations.round()).max() < 1e-3


@pytest.mark.parametrize(
    ("symbol", "length", "moment", "solver"),
    [
        ("H", 1.95, 1, "chfsi"),
        ("H", 1.95, 1, "subspace"),
        pytest.param("Li", 5.2, 1, "chfsi", marks=pytest.mark.slow),
        pytest.param("N", 1.9, 3, "chfsi", marks=pytest.mark.slow),
    ],
)
def test_a_stretched_bond_breaks_its_spin_symmetry(symbol, length, moment, solver):
    """A singlet starts with equal spins, and nothing but the search for a way down parts them."""
    found = run(dimer(symbol, length), multiplicity=1, solver=solver)
    broken = run(dimer(symbol, length, moment), multiplicity=1, solver="chfsi")
    assert found.converged
    assert "saddle point" in notes(found)
    assert found.free_energy == pytest.approx(broken.free_energy, abs=1.5e-4)


def test_free_spin_does_not_end_between_two_multiplicities():
    free, triplet = run(dimer("H", 2.4), spin=True), run(dimer("H", 2.4), multiplicity=3)
    assert free.converged
    assert free.free_energy < triplet.free_energy + 1e-4


@pytest.mark.slow
def test_a_shared_shell_is_left_where_it_is_a_saddle_point():
    warm, cold = (run(Atoms("O"), spin=True, xc="pbe", temperature=t) for t in (500, 10))
    assert is_whole(warm)
    assert not warm.warnings
    assert warm.energy == pytest.approx(cold.energy, abs=1e-3)  # the shared shell is 2e-2 above


def test_a_stable_molecule_with_spin_is_left_alone():
    result = run(molecule("O2"), spin=True)
    assert len(result.history) <= 5
    assert not notes(result)
    assert not result.warnings


def test_a_stalled_loop_changes_its_method_and_a_restart_remembers(tmp_path):
    smeared = {"pseudo": "tm", "temperature": 500, "forces": True}
    options = smeared | {"spin": True, "output": tmp_path}
    result = run(RHOMBUS, max_iterations=25, **options)
    assert result.converged
    assert "stalled" in notes(result)
    assert result.free_energy < run(RHOMBUS, multiplicity=3, **smeared).free_energy
    again = run(RHOMBUS, restart=True, **options)
    assert len(again.history) <= 3
    assert again.free_energy == pytest.approx(result.free_energy, abs=1e-5)


def test_the_cure_for_a_stall_works_even_for_plain_mixing():
    no_remedies = Settings(scf=ScfTuning(patience=20, long_patience=20))
    options = {"spin": True, "forces": True, "max_iterations": 20, "settings": no_remedies}
    stalled = run(RHOMBUS, **options)
    assert "stalled" in stalled.advice
    assert f"{advice.WARM:g}" in stalled.advice
    assert run(RHOMBUS, temperature=advice.WARM, **options).converged


def test_an_atom_gets_integer_occupations_where_filling_the_lowest_cannot(tmp_path):
    """In the LDA, chlorine's filled p orbitals lie above the empty one."""
    options = {"output": tmp_path}
    cold = run(Atoms("Cl"), **options)
    assert cold.converged
    assert is_whole(cold)
    assert not cold.warnings
    assert [sum(spin) for spin in cold.occupations] == pytest.approx([4, 3], abs=1e-5)
    again = run(Atoms("Cl"), restart=True, **options)
    assert len(again.history) <= 3
    assert again.energy == pytest.approx(cold.energy, abs=2e-5)


def test_the_level_shift_is_in_no_energy():
    options = {"spin": True, "temperature": 10, "cell_size": 2.2}
    held = run(Atoms("B"), **options)
    free = run(Atoms("B"), **options, settings=Settings(scf=ScfTuning(cold=0.0)))
    assert is_whole(free)
    assert held.energy == pytest.approx(free.energy, abs=3e-4)  # half of the least shift is 1e-3
    assert held.eigenvalues[0][:3] == pytest.approx(free.eigenvalues[0][:3], abs=7e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*chemical_symbols[1:19], *RADICALS])
def test_atoms_and_radicals_converge_with_whole_occupations(name):
    atoms = molecule(name) if name in RADICALS else Atoms(name)
    result = run(atoms, spin=True, temperature=10, max_iterations=40)
    assert result.converged
    assert is_whole(result)


def test_an_empty_spin_puts_no_noise_in_the_forces():
    forces = run(dimer("H", 1.2), multiplicity=3, forces=True, accuracy="normal").forces
    assert np.abs(forces[:, :2]).max() < 1e-4
    assert np.abs(forces.sum(axis=0)).max() < 1e-4


@pytest.mark.realdata
def test_semicore_shells_do_not_lag_in_the_forces(data_dir):
    mesh = {"order": 6, "cell_size": 1.4, "vacuum": 6.6}
    pseudo = data_dir / "pseudo" / "dojo_lda"
    result = run(dimer("Cu", 2.5), pseudo=pseudo, temperature=3000, forces=True, **mesh)
    system, state = result.system, result.state
    assert state.channels[0].core_states == 8
    last = next(iterate(system, state, Thresholds(1.0, 1.0, core_steps=12), Stopwatch()))
    settled = np.linalg.norm(observables.forces(system, state, last), axis=1)
    assert np.linalg.norm(result.forces, axis=1) == pytest.approx(settled, abs=5e-4)


def test_a_density_with_the_wrong_count_never_converges(monkeypatch):
    right = ChebyshevSolver.density
    monkeypatch.setattr(ChebyshevSolver, "density", lambda *arguments: 1.0005 * right(*arguments))
    result = run(molecule("H2"), solver="chfsi", max_iterations=9)
    assert not result.converged
    assert "number of electrons by +1.0e-03" in result.advice


@pytest.mark.parametrize(
    ("symbol", "charge", "solver", "is_unbound"),
    [("H", -1, "chfsi", True), ("H", -1, "subspace", True), ("He", 0, "subspace", False)],
)
def test_electrons_that_only_the_walls_hold_are_named(symbol, charge, solver, is_unbound):
    result = run(Atoms(symbol), charge=charge, solver=solver, vacuum=8)
    assert any("boundary" in warning for warning in result.warnings) == is_unbound


def test_a_trap_binds_levels_above_zero():
    result = run(Atoms("H"), charge=-1, vacuum=8, external_potential=lambda x: 0.05 * x**2)
    assert result.eigenvalues[0][0] > 0
    assert not result.warnings


def test_the_filter_survives_a_spike_in_the_potential():
    result = run(molecule("H2"), solver="chfsi")
    solver, hamiltonian = result.state.channels[0].valence, result.system.hamiltonian
    smooth = hamiltonian(result.last.potential, 0)
    spike = np.zeros(result.space.size)
    spike[np.argmin(np.abs(result.last.density[0] - 1e-6))] = 3e3
    for _ in range(2):
        solver.step(replace(smooth, potential=smooth.potential + spike), 1e-3)
    assert solver.bands()[0, 0] == pytest.approx(result.eigenvalues[0][0], abs=1e-4)


ON_RANKS = """
import json, ksfem
from ase import Atoms
from mpi4py import MPI
cases = [
    (Atoms("H2", [[0, 0, 0], [0, 0, 1.95]]), {"multiplicity": 1}),
    (Atoms("Al4", [[2.15, 0, 0], [-2.15, 0, 0], [0, 1.3, 0], [0, -1.3, 0]]), {"spin": True}),
    (Atoms("Al"), {"spin": True, "temperature": 10}),
]
results = [ksfem.ground_state(a, accuracy="draft", quiet=True, **o) for a, o in cases]
assert all(result.converged for result in results)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([result.free_energy for result in results]))
"""


@pytest.mark.slow
def test_three_ranks_find_what_one_does(mpirun):
    one, three = (json.loads(mpirun(n, "-c", ON_RANKS).stdout) for n in (1, 3))
    assert three == pytest.approx(one, abs=1e-4)
