"""With k-points: orbitals, projections, a mass, restarts, extrapolation and saddle points.

The reference is a supercell at Γ on the same elements wherever there is one.
"""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from ase import Atoms
from ase.units import Bohr
from scipy.optimize import linear_sum_assignment

import ksfem
from ksfem.linalg.orbitals import Orbitals
from ksfem.operators.fields import Potential
from ksfem.output import checkpoint
from ksfem.planning.discretisation import Discretisation
from ksfem.scf.active import ActiveSpace, States
from ksfem.scf.active_bands import ActiveBands
from ksfem.util.timing import Stopwatch
from ksfem.workflows.converge import start
from ksfem.workflows.history import History

COARSE = {"order": 5, "cell_size": 2.7, "quiet": True, "symmetry": False, "spin": False}
DRAFT = COARSE | {"accuracy": "draft"}
LENGTH = 2.8  # angstrom
DENSE = (160, 1, 1)  # enough points for Shirley's interpolation


def chain(symbols="H2", bond=0.9):
    """Of molecules, with a gap, and no symmetry that the elements lack."""
    positions = [(0.3, 0.2, 0.1), (0.3 + bond, 0.4, 0.2)]
    return Atoms(symbols, positions, cell=[LENGTH, 2.7, 2.6], pbc=True)


def stretched():
    return Atoms("H2", [(0, 0, 0), (2.3, 0, 0)], cell=[5.6, 2.8, 2.8], pbc=True)


def mass(x):
    return 1 + 0.2 * ufl.cos(2 * np.pi * x[0] / (LENGTH / Bohr))


@pytest.fixture(scope="module")
def pair():
    """A crystal with s and p orbitals and a varying mass, and its supercell."""
    atoms, options = chain("SiHe", 1.3), COARSE | {"inverse_mass": mass, "pseudo": "tm"}
    one = ksfem.ground_state(atoms, kpts=(3, 1, 1), temperature=3000, **options)
    cell = atoms.repeat((3, 1, 1))
    three = ksfem.ground_state(cell, kpts=(1, 1, 1), temperature=3000, **options)
    assert three.n_dofs == 3 * one.n_dofs
    return one, three


def test_a_varying_mass_gives_the_supercells_energy(pair):
    one, three = pair
    assert one.free_energy == pytest.approx(three.free_energy / 3, abs=2e-5)
    assert one.energies["kinetic"] == pytest.approx(three.energies["kinetic"] / 3, abs=2e-3)


def test_the_projected_states_are_the_supercells(pair):
    one, three = (each.projected_density_of_states() for each in pair)
    assert one.parts.keys() == three.parts.keys()
    occupied = one.energies < pair[0].fermi_level
    for key, part in [*one.parts.items(), (None, one.total)]:
        theirs = np.interp(one.energies, three.energies, three.parts.get(key, three.total)[0]) / 3
        ours, theirs = (
            np.cumsum(p[occupied]) * np.diff(one.energies)[0] for p in (part[0], theirs)
        )
        assert ours[-1] > 0.3
        assert ours == pytest.approx(theirs, abs=0.02)


def test_orbitals_are_the_supercells():
    """The band edges lie at the zone's boundary, and the chain's lowest state at Γ."""
    options = COARSE | {"pseudo": "tm-core"}  # whose orbitals are orthogonal without B
    one = ksfem.ground_state(chain(), kpts=(2, 1, 1), **options)
    two = ksfem.ground_state(chain().repeat((2, 1, 1)), kpts=(1, 1, 1), **options)

    def moments(result, function, cells):
        space, values = result.space, result.space.from_function(function)
        wave = 2 * np.pi * space.coordinate(0) / (LENGTH / Bohr)
        powers = [space.integrate(values**2 * f(wave)) for f in (np.cos, np.sin)]
        return [*powers, cells * space.integrate(values**4)]

    on_grid = replace(one, edge_kpoints=None)
    for ours, theirs in zip(*(r.orbitals("0,homo,lumo") for r in (on_grid, two)), strict=True):
        assert ours.name == theirs.name
        assert moments(one, ours, 1) == pytest.approx(moments(two, theirs, 2), abs=2e-3)
    # At Γ they keep their signs.
    first, second = (one.space.from_function(f) for f in one.orbitals([0, 1]))
    assert one.space.integrate(first * second) == pytest.approx(0, abs=1e-4)
    # The search of the zone finds a higher state than the grid has.
    edge, grid = (one.space.from_function(r.orbitals("homo")[0]) for r in (one, on_grid))
    assert one.homo > one.bands[0, :, 0].max() + 0.01
    assert edge.min() >= 0
    assert one.space.integrate(edge * grid) < 0.99


def test_the_interpolation_gives_the_projections_and_takes_a_mass():
    options = DRAFT | {"inverse_mass": mass, "temperature": 3000}
    dense, plain = (ksfem.ground_state(chain(), kpts=k, **options) for k in (DENSE, (12, 1, 1)))
    assert "Shirley" in dense.eigensolver
    assert dense.energy == pytest.approx(plain.energy, abs=1e-4)
    counts = []
    for result in (dense, plain):
        dos = result.projected_density_of_states()
        occupied = dos.energies < result.fermi_level
        counts.append(np.trapezoid(dos.parts["H", "s"][0, occupied], dos.energies[occupied]))
    assert counts[0] == pytest.approx(counts[1], abs=2e-3)
    assert 1.8 < counts[0] < 2
    check_widening(dense)


@pytest.mark.parametrize("kpts", [(3, 1, 1), DENSE], ids=["LOBPCG", "Shirley"])
def test_a_checkpoint_holds_the_orbitals(tmp_path, kpts):
    options = DRAFT | {"kpts": kpts, "spin": True, "dos": False}
    result = ksfem.ground_state(chain(), output=tmp_path, **options)
    stored = checkpoint.load(checkpoint.find(tmp_path / "checkpoint.bin"), result.system.space)
    for (ours,), channel in zip(stored.saved, result.state.channels, strict=True):
        vectors = ours.orbitals.held_by(result.system.basis)
        assert np.array_equal(vectors, channel.bloch.vectors)
    _, state = start(
        result.problem, Discretisation.of(result.problem), Stopwatch(), lambda _: stored
    )
    assert np.array_equal(state.channels[1].bloch.vectors, result.state.channels[1].bloch.vectors)
    other = ksfem.ground_state(
        chain(), output=tmp_path, restart=True, **options | {"kpts": (2, 1, 1)}
    )
    assert other.converged


RANKS = """
import numpy as np
import ksfem
from ase.io import read
from mpi4py import MPI

atoms, rank = read("atoms.xyz"), MPI.COMM_WORLD.rank
for name, options in {cases}.items():
    result = ksfem.ground_state(atoms, output=name, restart=True, max_iterations=1, **options)
    dos = result.projected_density_of_states()
    if not rank:
        np.savez(name, energy=result.energy, bands=result.bands, dos=dos.parts["H", "s"].sum())
saddle = ksfem.ground_state(read("stretched.xyz"), **{saddle})
if not rank:
    np.save("saddle", saddle.energy)
"""
SINGLET = DRAFT | {"spin": True, "multiplicity": 1, "kpts": (1, 2, 1), "symmetry": True}


@pytest.fixture(scope="module")
def opposed():
    atoms = stretched()
    atoms.set_initial_magnetic_moments([1, -1])
    return ksfem.ground_state(atoms, **SINGLET)


@pytest.mark.filterwarnings("ignore::ksfem.errors.KsfemWarning")
@pytest.mark.slow
def test_three_ranks_go_on_from_one_and_back(tmp_path, mpirun, opposed):
    """With two points, two of the ranks share one."""
    grids = {"plain": (3, 1, 1), "dense": DENSE}
    options = DRAFT | {"pseudo": "tm-core", "dos": False}
    cases = {name: options | {"kpts": kpts} for name, kpts in grids.items()}
    before = {n: ksfem.ground_state(chain(), output=tmp_path / n, **o) for n, o in cases.items()}
    chain().write(tmp_path / "atoms.xyz")
    stretched().write(tmp_path / "stretched.xyz")
    mpirun(3, "-c", RANKS.format(cases=cases, saddle=SINGLET), cwd=tmp_path)
    assert np.load(tmp_path / "saddle.npy") == pytest.approx(opposed.energy, abs=1e-4)
    for name, result in before.items():
        found = np.load(tmp_path / f"{name}.npz")
        assert found["energy"] == pytest.approx(result.energy, abs=2e-5)
        dos = result.projected_density_of_states().parts["H", "s"].sum()
        assert found["dos"] == pytest.approx(dos, rel=0.02)
        file = checkpoint.find(tmp_path / name / "checkpoint.bin")
        ((stored,),) = checkpoint.load(file, result.system.space).saved
        vectors = stored.orbitals.held_by(result.system.basis)
        for ours, theirs in zip(result.state.channels[0].bloch.vectors, vectors, strict=True):
            assert abs(np.vdot(ours[:, 0], theirs[:, 0])) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("kpts", [(3, 1, 1), DENSE], ids=["LOBPCG", "Shirley"])
def test_extrapolated_orbitals_are_nearer_to_the_next_ones(kpts):
    bonds, history = (0.9, 0.93, 0.96), History()
    *past, goal = (ksfem.ground_state(chain(bond=b), kpts=kpts, **COARSE) for b in bonds)
    for result in past:
        history.remember(result.system, result.state, 100.0)
    saved = past[-1].state.saved()

    def miss():
        """What the next occupied states have outside the span."""
        pairs = zip(saved[0][0].orbitals.vectors, goal.state.channels[0].bloch.vectors, strict=True)
        spans = [(np.linalg.qr(a.astype(complex))[0], b[:, 0]) for a, b in pairs]
        return max(np.linalg.norm(state - q @ (q.conj().T @ state)) for q, state in spans)

    before = miss()
    assert history.advance(goal.problem.model, saved)
    assert miss() < 0.3 * before


@pytest.mark.parametrize("symmetry", [True, False])
def test_a_stretched_bond_leaves_its_saddle_point(tmp_path, opposed, symmetry):
    options = SINGLET | {"symmetry": symmetry, "output": tmp_path}
    result = ksfem.ground_state(stretched(), **options)
    assert result.energy == pytest.approx(opposed.energy, abs=1e-4)
    assert result.history[2]["energy_ha"] > opposed.energy + 3e-3
    assert not result.problem.options.symmetry
    again = ksfem.ground_state(stretched(), restart=True, **options)
    assert again.history[0]["energy_ha"] == pytest.approx(opposed.energy, abs=1e-4)
    assert np.abs(ksfem.load(tmp_path).hirshfeld()[1]).min() > 0.3


@pytest.mark.slow
def test_the_interpolation_leaves_a_saddle_point(opposed):
    options = SINGLET | {"kpts": (1, 160, 1)}
    result, reference = (
        ksfem.ground_state(a, **options) for a in (stretched(), opposed.problem.atoms)
    )
    assert "Shirley" in result.eigensolver
    assert result.energy == pytest.approx(reference.energy, abs=1e-4)
    assert np.abs(result.hirshfeld()[1]).min() > 0.3


def response(result, states):
    """δV χ δV for each atom, of a local and of a separable δV with the period of the cell."""
    system, space = result.system, result.system.space
    parts = {str(n): part for n, part in enumerate(system.nonlocal_term.separable)}
    functions = {name: part.functions for name, part in parts.items()}
    couplings = {name: part.coupling[None] for name, part in parts.items()}
    active = ActiveSpace([states], system.model.smearing, False, functions)
    wave = np.sin(2 * np.pi * space.coordinate(0) / (LENGTH / Bohr) + 1)[None]
    found = []
    for potential in (Potential(wave), Potential(0 * wave, couplings)):
        change = active.filling(active.hamiltonian).response * active.projected(potential)
        found.append(potential.dot(active.density(change), space) / len(result.problem.atoms))
    return np.array(found)


def test_the_response_of_the_bands_is_the_supercells(pair):
    one, three = pair
    solver, real = one.state.channels[0].bloch, three.state.channels[0].real
    (states,) = ActiveBands.of([solver], one.last.fermis)
    bands = solver.bands()[:, :4]
    ours = replace(states, chosen=slice(0, 4), bands=bands - one.fermi_level)
    apart = np.abs(bands[[0, 1, 1]].reshape(-1, 1) - real.ritz_values())
    same = np.sort(linear_sum_assignment(apart)[1])
    folded = Orbitals.from_array(three.system.space, real.orbitals.to_array()[:, same], np.float32)
    theirs = States(folded, real.ritz_values()[same] - three.fermi_level, folded)
    assert response(one, ours) == pytest.approx(response(three, theirs), rel=0.02)


def check_widening(result):
    """It keeps the occupied bands, and adds to the response."""
    solver, fermi = result.state.channels[0].bloch, result.last.fermis[0]
    (states,) = ActiveBands.of([solver], [fermi])
    wave = np.sin(2 * np.pi * result.system.space.coordinate(0) / (LENGTH / Bohr) + 1)
    wider = states.widened(wave, result.system.hamiltonian(result.last.potential, 0), fermi)
    assert wider.bands[:, 0] == pytest.approx(states.bands[:, 0], abs=1e-4)
    assert wider.bands.shape[1] > solver.count
    assert response(result, wider)[0] > 1.02 * response(result, states)[0]


def test_further_empty_states_add_to_the_response(pair):
    check_widening(pair[0])
