import json

import numpy as np
import pytest
import pyvista
import ufl
from ase import Atoms
from ase.io.cube import read_cube_data
from ase.units import Bohr
from dolfinx import fem

import ksfem
from ksfem import subspace
from ksfem.errors import ConvergenceError, InputError, KsfemWarning

SMALL = {
    "pseudo": "tm-core",
    "accuracy": "draft",
    "order": 5,
    "cell_size": 2.0,
    "vacuum": 7.0,
    "quiet": True,
}
BOND = np.array([0.4, 0.4, 0.6])  # angstrom: stretched, and along no axis
START = np.array([1.0, -2.0, 3.0])


def hydrogen():
    return Atoms("H2", [START, START + BOND])


@pytest.fixture(scope="module")
def result():
    extras = {"orbitals": "homo", "cube": True, "cube_spacing": 0.4}
    return ksfem.ground_state(hydrogen(), forces=True, **extras, **SMALL)


@pytest.fixture(scope="module")
def written(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("h2")
    result.write(folder)
    return folder


def test_density_and_forces_are_in_the_users_frame(result):
    x = ufl.SpatialCoordinate(result.density.function_space.mesh)
    centre = fem.assemble_scalar(fem.form(result.density * x[2] * ufl.dx)) / 2
    assert centre == pytest.approx((START + BOND / 2)[2] / Bohr, abs=1e-2)
    pull = result.forces[0] / np.linalg.norm(result.forces[0])
    np.testing.assert_allclose(pull, BOND / np.linalg.norm(BOND), atol=1e-2)


def test_the_space_and_localized_functions_are_in_the_users_frame(result):
    space, density = result.space, result.space.from_function(result.density)
    centre = [space.integrate(density * space.coordinate(axis)) / 2 for axis in range(3)]
    np.testing.assert_allclose(centre, (START + BOND / 2) / Bohr, atol=1e-2)
    found = []
    for each in (space, subspace.SpectralSpace(space.function_space)):  # the second knows no frame
        pair = subspace.orbitals_from_functions(each, result.orbitals([0, 1]))
        localized = subspace.localize(pair, hydrogen().positions / Bohr, per_centre=1)
        found.append(np.abs(localized.nodal_values(0)))
    np.testing.assert_allclose(*found, atol=1e-3)


def test_an_ions_dipole_is_about_the_users_origin():
    ion = ksfem.ground_state(hydrogen(), charge=1, multiplicity=2, **SMALL)
    np.testing.assert_allclose(ion.dipole, (START + BOND / 2) / Bohr, atol=1e-2)
    assert ion.magnetization == pytest.approx(1, abs=1e-4)


def test_a_field_along_the_users_axis_polarises_along_it():
    polarised = ksfem.ground_state(hydrogen(), external_potential=lambda x: 0.005 * x[0], **SMALL)
    assert polarised.dipole[0] > 2 * np.abs(polarised.dipole[1:]).max()


def test_the_shell_matrix_has_the_runs_lowest_level(result):
    matrix, space = result.hamiltonian(), result.space
    vector, image = matrix.createVecs()
    vector.array[:] = space.from_function(result.orbitals(0)[0]) * np.sqrt(space.mass)
    matrix.mult(vector, image)
    assert vector.dot(image) == pytest.approx(result.eigenvalues[0][0], abs=1e-5)


def test_the_files_hold_the_electrons(written):
    files = json.loads((written / "result.json").read_text())["files"]
    assert {path.name for path in written.iterdir()} == {"result.json", *files.values()}
    grid = pyvista.read(written / files["density"])
    assert {"orbital_homo", "effective_potential", "electrostatic_potential"} < {*grid.array_names}
    assert grid.integrate_data()["density"][0] == pytest.approx(2, rel=0.01)
    assert read_cube_data(written / files["cube"])[0].sum() * 0.4**3 == pytest.approx(2, rel=0.01)
    energies, dos = np.loadtxt(written / files["dos"], delimiter=",", skiprows=1).T
    assert np.trapezoid(dos * (energies < -0.2), energies) == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (None, {}, "no checkpoint"),
        (lambda data: data[:-9], {}, "damaged"),
        (lambda data: data[:5000] + bytes([data[5000] ^ 1]) + data[5001:], {}, "damaged"),
        (bytes, {"temperature": 600}, "differs in: temperature"),
        (bytes, {"egg_box": False, "permittivity": lambda x: 2}, "in: permittivity, egg-box"),
        (bytes, {"terms": {"a": lambda rho, x: rho}, "inverse_mass": lambda x: 2}, "terms, inv"),
    ],
)
def test_a_bad_checkpoint_is_an_error(written, tmp_path, spoil, options, message):
    if spoil:
        (tmp_path / "checkpoint.bin").write_bytes(spoil((written / "checkpoint.bin").read_bytes()))
    with pytest.raises(InputError, match=message):
        ksfem.ground_state(
            hydrogen(), output=tmp_path, restart=True, forces=True, **options, **SMALL
        )


def test_an_unconverged_run_says_so_and_spares_earlier_results(result, tmp_path):
    result.write(tmp_path)
    earlier = {name: (tmp_path / name).read_bytes() for name in ("result.json", "checkpoint.bin")}
    with pytest.warns(KsfemWarning, match="not converged"):
        short = ksfem.ground_state(
            hydrogen(), output=tmp_path, max_iterations=1, temperature=900, **SMALL
        )
    report = json.loads((tmp_path / "result.json").read_text())
    assert not short.converged
    assert not report["converged"]
    assert "--restart" in report["advice"]
    assert {name: (tmp_path / "previous" / name).read_bytes() for name in earlier} == earlier
    again = ksfem.ground_state(hydrogen(), output=tmp_path, restart=True, forces=True, **SMALL)
    assert again.converged
    assert not (tmp_path / "previous").exists()


def test_the_calculators_forces_are_the_slope_of_its_energy():
    atoms = hydrogen()
    atoms.calc = calculator = ksfem.KSFEM(**SMALL)
    before, first = atoms.get_potential_energy(), calculator.result
    forces = atoms.get_forces()
    assert calculator.result is first
    atoms.positions[1] += 0.03 * BOND
    work = (forces + atoms.get_forces())[1] / 2 @ (0.03 * BOND)
    assert before - atoms.get_potential_energy() == pytest.approx(work, rel=0.03)
    assert calculator.result.space is first.space
    assert calculator.result.iterations < first.iterations
    atoms.positions += 5.0
    assert atoms.get_potential_energy() == pytest.approx(before - work, abs=0.05)
    assert calculator.result.space is not first.space


def test_the_calculator_raises_when_unconverged():
    with pytest.raises(ConvergenceError):
        ksfem.KSFEM(max_iterations=1, **SMALL).get_potential_energy(hydrogen())
