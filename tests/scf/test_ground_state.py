"""Whole runs against things that the loop does not know: the radial solver, SLEPc, differences."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.units import Bohr
from slepc4py import SLEPc

import ksfem
from ksfem.atoms.radial import solve_atom
from ksfem.scf import observables
from ksfem.scf.loop import Thresholds, iterate
from ksfem.settings import Settings, SliceTuning
from ksfem.util.timing import Stopwatch

ALL_ELECTRON = {"pseudo": "none", "xc": "vwn", "accuracy": "draft", "augment": False}


@pytest.mark.parametrize("solver", ["chfsi", "subspace"])
@pytest.mark.parametrize("symbol", ["He", "Mg"])
def test_all_electron_atoms_match_the_radial_solver(symbol, solver):
    result = ksfem.ground_state(Atoms(symbol), solver=solver, **ALL_ELECTRON)
    assert result.converged
    assert result.energy == pytest.approx(solve_atom(symbol, "vwn").energy, abs=3e-2)
    assert result.space.integrate(result.last.density) == pytest.approx(
        result.problem.model.electrons
    )


def test_the_papers_plain_filter_reaches_the_same_all_electron_energy():
    options = {"pseudo": "none", "order": 3, "cell_size": 2.5, "solver": "chfsi"}
    plain, damped = (
        ksfem.ground_state(Atoms("Be"), filter=f, **options) for f in ("plain", "damped")
    )
    assert plain.converged
    assert plain.energy == pytest.approx(damped.energy, abs=2e-5)


def test_lifting_the_core_changes_nothing():
    options = {"pseudo": "none", "order": 3, "cell_size": 2.5, "solver": "chfsi"}
    apart = ksfem.ground_state(Atoms("Be"), **options)
    no_core = Settings(slices=SliceTuning(core_below=-np.inf))
    together = ksfem.ground_state(Atoms("Be"), settings=no_core, **options)
    assert [len(r.state.channels[0].solvers) for r in (apart, together)] == [2, 1]
    assert apart.energy == pytest.approx(together.energy, abs=2e-5)
    assert apart.eigenvalues[0][:2] == pytest.approx(together.eigenvalues[0][:2], abs=5e-4)


def test_2s_and_2p_share_a_band_unless_a_checkpoint_has_them_apart(tmp_path):
    atom, options = Atoms("Ar"), {"pseudo": "none", "order": 3, "cell_size": 2.5, "solver": "chfsi"}
    joined = ksfem.ground_state(atom, **options)
    never_joined = Settings(slices=SliceTuning(joined_depths=1.0))
    apart = ksfem.ground_state(atom, settings=never_joined, output=tmp_path, **options)
    again = ksfem.ground_state(atom, output=tmp_path, restart=True, **options)
    cores = [[s.orbitals.count for s in r.state.channels[0].solvers[:-1]] for r in (joined, again)]
    assert cores == [[1, 4], [1, 1, 3]]
    assert [joined.energy, again.energy] == pytest.approx([apart.energy] * 2, abs=1e-4)


def test_all_electron_and_pseudopotential_atoms_mix():
    atoms = molecule("HF")
    mixed, bare = (
        ksfem.ground_state(atoms, pseudo=p, accuracy="draft") for p in ("F=none", "none")
    )
    assert mixed.problem.model.electrons == 10
    # Hydrogen's pseudopotential has the all-electron level, so the two differ by little.
    assert mixed.energy == pytest.approx(bare.energy, abs=3e-2)
    assert mixed.dipole == pytest.approx(bare.dipole, abs=2e-2)


def test_a_metals_dipole_is_that_of_the_self_consistent_density():
    """A wire amplifies the input's error in the output, whose dipole is off by 0.03 e bohr."""
    positions = [[2.5 * place, 0, 0] for place in (0.08, *range(1, 10))]
    result = ksfem.ground_state(Atoms("Al10", positions), pseudo="tm", spin=False)
    *_, last = iterate(result.system, result.state, Thresholds(1e-6, 1e-8), Stopwatch())
    limit = observables.dipole(result.system, replace(last, predicted=last.densities))
    assert result.dipole == pytest.approx(limit @ result.problem.frame.rotation, abs=1e-2)


def test_slepc_finds_the_eigenvalues_in_the_shell_matrix():
    result = ksfem.ground_state(molecule("NH3"), order=4, cell_size=1.8, solver="chfsi")
    solver = SLEPc.EPS().create()
    solver.setOperators(result.hamiltonian())
    solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    solver.setDimensions(4, 30)
    solver.setTolerances(1e-5)
    solver.solve()
    found = [solver.getEigenvalue(k).real for k in range(4)]
    assert found == pytest.approx(result.eigenvalues[0][:4], abs=1e-5)


@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        (molecule("H2O"), {"xc": "pbe"}),
        (
            Atoms("Al3", [[0, 0, 0], [2.5, 0, 0], [1, 2.3, 0.2]]),
            {"spin": True, "temperature": 3000},
        ),
    ],
    ids=["H2O", "Al3"],
)
def test_forces_are_the_gradient_of_the_free_energy_on_a_fixed_mesh(atoms, options):
    atoms.calc = ksfem.KSFEM(order=4, cell_size=1.6, accuracy="fine", pseudo="tm", **options)
    move = np.random.default_rng(2).normal(size=(3, 3)) * 2e-3 * Bohr
    work, start = np.sum(atoms.get_forces() * move), atoms.get_positions()
    energies = []
    for sign in (1, -1):
        atoms.positions = start + sign * move
        energies.append(atoms.get_potential_energy(force_consistent=True))
    assert abs(work) > 1e-4
    assert work == pytest.approx((energies[1] - energies[0]) / 2, rel=5e-3)
