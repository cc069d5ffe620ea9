"""PAW in whole runs. test_matrix.py has each eigensolver, and atoms/ the datasets."""

import json

import numpy as np
import pytest
import ufl
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.cluster import Icosahedron
from ase.io import read, write
from ase.io.cube import read_cube
from slepc4py import SLEPc

import ksfem
from ksfem import forms
from ksfem.atoms.harmonics import at_points, solid_harmonics
from ksfem.atoms.paw import bundled
from ksfem.atoms.radial import solve_atom
from ksfem.atoms.xc import functional
from ksfem.cli import main
from ksfem.planning.accuracy import GPA, MEV

PAW = {"pseudo": "paw", "xc": "pbe", "quiet": True}
COARSE = PAW | {"cell_size": 2.4, "vacuum": 7.0}
pytestmark = pytest.mark.filterwarnings("ignore:the mesh errs")


def water():
    atoms = molecule("H2O")
    atoms.rattle(0.02, seed=1)
    return atoms


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("water")
    options = {"forces": True, "charges": True, "pdos": True, "cube": True, "cube_spacing": 0.25}
    return ksfem.ground_state(water(), output=folder, **PAW, **options), folder


def test_the_free_atom_has_no_energy_and_the_radial_eigenvalues():
    result = ksfem.ground_state(Atoms("Ne"), **PAW)
    shells = result.problem.model.pseudos["Ne"].paw.states.values()
    assert result.energy == pytest.approx(0, abs=5 * MEV)
    assert result.eigenvalues[0][:2] == pytest.approx([e for _, e in shells][:2], abs=2e-3)


def test_an_atom_with_a_semicore_shell_has_no_energy():
    """Its 2s and 2p shells are spectral slices of their own, on which B is large."""
    options = {"spin": False, "temperature": 300, "accuracy": "draft"}
    result = ksfem.ground_state(Atoms("Mg"), **PAW, **options)
    assert result.state.channels[0].cores
    assert result.energy == pytest.approx(0, abs=50 * MEV)


@pytest.mark.slow
def test_an_open_f_shell_converges_from_the_atoms():
    """Its first iterations shift the 5s shell past others. GdO's ground state is ⁹Σ."""
    result = ksfem.ground_state(Atoms("GdO", [(0, 0, 0), (1.086, 0.869, 1.158)]), quiet=True)
    assert result.magnetization == pytest.approx(8, abs=0.1)


def test_silicon_matches_gpaw():
    """Version 26.7 with plane waves to 1,000 eV, on the same dataset."""
    atoms = bulk("Si", a=5.43)
    atoms.rattle(0.05, seed=1)
    result = ksfem.ground_state(atoms, kpts=(2, 2, 2), temperature=1160.45, stress=True, **PAW)
    assert result.free_energy == pytest.approx(-0.300112, abs=2 * 5 * MEV)
    assert result.forces[0] == pytest.approx([-0.01695, 0.00109, -0.00564], abs=1e-3)
    stress = (GPA * result.stress).ravel()[[0, 4, 8, 1]]
    assert stress == pytest.approx([-8.192, -9.857, -9.515, -4.958], abs=0.3)


@pytest.mark.slow
def test_the_filter_keeps_the_highest_states_of_platinum():
    """Without a bound on the shifts they diverge, since the polynomial has no exact B."""
    atoms = Icosahedron("Pt", 2, latticeconstant=3.9)
    options = {"pseudo": "paw:valence=10", "spin": False, "temperature": 1000, "solver": "chfsi"}
    result = ksfem.ground_state(Atoms(atoms.symbols, atoms.positions), quiet=True, **options)
    assert np.max(result.eigenvalues[0]) < 0.1


@pytest.mark.slow
def test_the_shell_matrix_is_a_standard_problem_with_the_runs_eigenvalues():
    result = ksfem.ground_state(water(), **COARSE)
    solver = SLEPc.EPS().create()
    solver.setOperators(result.hamiltonian())
    solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    solver.setDimensions(4)
    solver.setTolerances(1e-4)
    solver.solve()
    found = [solver.getEigenvalue(k).real for k in range(4)]
    assert found == pytest.approx(result.eigenvalues[0][:4], abs=1e-5)


def test_the_density_and_its_parts_hold_the_valence_electrons(solved):
    result = solved[0]
    assert result.space.integrate(result.last.density) == pytest.approx(8, abs=1e-3)
    assert result.charges.sum() == pytest.approx(0, abs=1e-3)
    assert result.charges[0] == pytest.approx(-0.30, abs=0.03)  # Hirshfeld's, with all electrons
    assert abs(result.energies["scf_correction"]) < 1e-4
    dos = result.projected_density_of_states()
    filled = dos.energies < result.fermi_level
    counts = [np.trapezoid(part[0, filled], dos.energies[filled]) for part in dos.parts.values()]
    assert 7.85 < sum(counts) < 8.001


def test_the_all_electron_density_is_that_of_the_radial_atom():
    result = ksfem.ground_state(Atoms("Ne"), **PAW)
    density, atom = result.all_electron_density(), solve_atom("Ne", "pbe", relativistic=True)
    radii = np.linalg.norm(density.function_space.tabulate_dof_coordinates(), axis=1)
    near = (radii > 0.01) & (radii < 2)
    expected = np.interp(radii[near], atom.r, atom.density)
    assert expected.max() > 10  # some nodes lie in the core
    assert density.x.array[near] == pytest.approx(expected, rel=0.02)


def test_the_cube_files_hold_the_valence_and_all_electrons(solved):
    def cube(name):
        with (solved[1] / name).open() as file:
            return read_cube(file)["data"]

    valence, whole = cube("density.cube"), cube("all_electron_density.cube")
    assert valence.sum() * 0.25**3 == pytest.approx(8, abs=0.01)
    assert whole.max() > 20 * valence.max()
    far = valence < 0.01
    assert whole[far] == pytest.approx(valence[far], abs=1e-3)


@pytest.mark.slow
def test_a_result_loads_and_restarts(solved):
    result, folder = solved
    loaded = ksfem.load(folder)
    assert loaded.density.x.array == pytest.approx(result.density.x.array, abs=2e-3)
    again = ksfem.ground_state(water(), restart=True, output=folder, quiet=True)
    assert again.iterations <= 3
    assert again.energy == pytest.approx(result.energy, abs=1e-5)


@pytest.mark.slow
def test_the_dipole_is_the_slope_of_the_energy_in_a_field():
    field, atoms = 2e-3, water()
    plain = ksfem.ground_state(atoms, accuracy="fine", **COARSE)
    up, down = (
        ksfem.ground_state(atoms, external_potential=lambda x, f=f: f * x[2], **COARSE).energy
        for f in (field, -field)
    )
    ions = np.array([6, 1, 1]) @ atoms.positions[:, 2] / units.Bohr
    assert ions - (up - down) / (2 * field) == pytest.approx(plain.dipole[2], abs=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "more",
    [
        {"solvent": "water", "charge": 1},
        {"external_potential": lambda x: 0.05 * ufl.sin(x[0] + x[2])},
        {"pseudo": ("paw", "H=tm")},
    ],
    ids=["a radical cation in water", "a field", "with norm-conserving atoms"],
)
def test_the_forces_are_the_slope_of_the_energy(more):
    atoms, moves = water(), np.random.default_rng(0).normal(size=(3, 3))
    moves *= 0.01 / np.linalg.norm(moves)
    atoms.calc = ksfem.KSFEM(accuracy="fine", **COARSE | more)
    start, ends = atoms.get_positions(), []
    for sign in (0, 1, -1):
        atoms.positions = start + sign * moves
        ends.append((np.sum(atoms.get_forces() * moves), atoms.get_potential_energy(True)))
    work = (4 * ends[0][0] + ends[1][0] + ends[2][0]) / 6
    allowed = 1e-4 * units.Hartree / units.Bohr * 0.01
    assert work == pytest.approx((ends[2][1] - ends[1][1]) / 2, abs=allowed)


@pytest.mark.slow
def test_the_run_finds_the_triplet_of_oxygen_and_the_moment_of_iron():
    assert ksfem.ground_state(molecule("O2", magmoms=[0, 0]), **COARSE).magnetization == (
        pytest.approx(2, abs=1e-3)
    )
    iron = bulk("Fe", a=2.83)
    iron.set_initial_magnetic_moments(None)
    result = ksfem.ground_state(iron, kpts=(6, 6, 6), accuracy="draft", **PAW)
    assert abs(result.magnetization) == pytest.approx(2.2, abs=0.2)


@pytest.mark.slow
def test_dynamics_conserves_the_energy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("w.xyz", water())
    assert main(["md", "w.xyz", "--pseudo", "paw", "--steps", "24", "--timestep", "0.25"]) == 0
    frames = read("w/trajectory.extxyz", ":")
    kinetic = [frame.get_kinetic_energy() for frame in frames]
    totals = [frame.get_potential_energy() + k for frame, k in zip(frames, kinetic, strict=True)]
    assert np.ptp(totals) < 0.03 * np.ptp(kinetic)


@pytest.mark.parametrize(
    "more",
    [
        {"inverse_mass": lambda x: 2.0},
        {"terms": {"mine": lambda rho, x: rho**2}},
        {"filter": "plain"},
        {"backend": "assembled"},
        {"pseudo": ("paw", "O=tm"), "hubbard": "O-2p=3"},
    ],
    ids=lambda more: list(more)[-1],
)
def test_what_paw_lacks_is_refused_by_name(more):
    with pytest.raises(ksfem.InputError, match="PAW is not implemented with"):
        ksfem.ground_state(water(), **PAW | more)


@pytest.mark.parametrize(
    "more",
    [
        {"inverse_mass": lambda x: 2.0},
        {"permittivity": lambda x: 2.0},
        {"terms": {"mine": lambda rho, x: rho**2}},
        {"filter": "plain"},
        {"backend": "assembled", "order": 3},
        {"pseudo": "O=tm", "hubbard": "O-2p=3"},
        {"pseudo": "O=none"},
        {"xc": "lda_x"},
    ],
    ids=lambda more: next(iter(more)),
)
def test_the_default_is_norm_conserving_for_what_paw_lacks(more):
    problem = ksfem.ground_state(water(), dry_run=True, quiet=True, **more).problem
    assert problem.model.pseudos["H"].source == "tm-core"
    assert "norm-conserving" in "".join(problem.notes)


def test_a_u_on_an_atom_from_a_paw_file_leaves_paw_the_default():
    (path,) = bundled.files("O", functional("pbe"))
    options = {"pseudo": {"O": path}, "hubbard": "O-2p=3", "dry_run": True, "quiet": True}
    assert ksfem.ground_state(water(), **options).problem.model.pseudos["H"].source == "paw"


def test_the_default_is_paw_unless_a_form_is_edited(monkeypatch):
    def source():
        result = ksfem.ground_state(water(), xc="blyp", dry_run=True, quiet=True)
        assert not result.problem.warnings
        return result.problem.model.pseudos["O"].source

    assert source() == "paw"
    usual = forms.hamiltonian
    monkeypatch.setattr(forms, "hamiltonian", lambda s, v: usual(s, v) + 0.1 * forms.kinetic(s))
    assert source() == "tm-core"


def test_the_density_matrices_follow_atoms_that_change_their_order_in_space():
    """The projectors are numbered along the longest axis, on which two atoms here swap."""
    positions = [(0, 0, 0), (0.76, 0.59, 0), (-0.76, 0.59, 0), (0.75, -2.2, 0), (3.5, 0, 0)]
    atoms = Atoms("OH2NeHe", positions, cell=[7.0, 4.6, 3.0], pbc=True)
    atoms.calc = ksfem.KSFEM(kpts=(1, 1, 1), accuracy="draft", spin=False, **PAW)
    orders = []
    for _ in range(2):
        atoms.get_potential_energy()
        orders.append(atoms.calc.result.system.paw.projectors.centres.tolist())
        atoms.positions[3, 0] += 0.02
    assert orders[0] != orders[1]
    assert atoms.calc.result.history[0]["density_residual"] < 0.02


def test_density_matrices_in_the_users_frame_do_not_depend_on_the_meshs():
    atoms = Atoms("CO", [(0, 0, 0), (0.5, 0.7, 0.73)])
    along = atoms.positions[1] / np.linalg.norm(atoms.positions[1])
    result = ksfem.ground_state(atoms, accuracy="draft", **PAW)
    paw, own = result.system.paw, result.last.densities.onsite["paw"]
    assert abs(result.problem.frame.rotation @ along).max() > 0.99
    space, dataset = result.system.space, paw.species[0].dataset
    exported = paw.onsite.exported(own, space)
    size, s = len(dataset.radials), np.flatnonzero(dataset.harmonics == 0)[0]
    p = np.flatnonzero(dataset.harmonics == 1)[0] + np.arange(3)
    hybrid = exported[0, : size**2].reshape(size, size)[s, p]
    expected = np.array([at_points(each, along[None])[0] for each in solid_harmonics(1)[1:]])
    assert np.cross(hybrid, expected) == pytest.approx(0, abs=0.01 * np.linalg.norm(hybrid))
    assert paw.onsite.imported(exported, space) == pytest.approx(own)


METAL = """
import json, ksfem
from ase import Atoms
atoms = Atoms("Cu3", [(0, 0, 0), (2.3, 0.1, 0), (1.0, 2.0, 0.3)])
options = {"cell_size": 3.0, "vacuum": 6.7, "temperature": 3000, "max_iterations": 4}
result = ksfem.ground_state(atoms, pseudo="paw", spin=False, quiet=True, **options)
if result.space.comm.rank == 0:
    print(json.dumps([step["density_residual"] for step in result.history]))
"""


def test_two_ranks_screen_a_metal_as_one_does(mpirun):
    one, two = (json.loads(mpirun(n, "-W", "ignore", "-c", METAL).stdout) for n in (1, 2))
    assert two == pytest.approx(one, rel=0.02)
