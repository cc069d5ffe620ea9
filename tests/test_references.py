"""The accuracy promise, against other codes, as given and moved against the cells."""

import json

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr

import ksfem
from benchmarks.inner import placement
from benchmarks.suites import accuracy
from ksfem.examples import silicon_cluster
from ksfem.planning.accuracy import LEVELS

PSEUDO = ["methane_tm", "al14_tm", "water_lda", "water_pbe", "oxygen_pbe", "ammonium_lda"]
ALL_ELECTRON = ["He", "Be", "Ne", "water_ae", "water_ae_pbe"]
slow = pytest.mark.slow


@pytest.mark.realdata
@pytest.mark.parametrize(
    "level", [pytest.param("draft", marks=slow), "normal", pytest.param("fine", marks=slow)]
)
@pytest.mark.parametrize("name", PSEUDO)
def test_energies_and_forces_match_quantum_espresso(data_dir, name, level):
    line, kept = accuracy.row(name, level, forces=True)
    assert kept, line


@pytest.mark.parametrize("level", ["normal", pytest.param("fine", marks=slow)])
@pytest.mark.parametrize(
    "name", [*ALL_ELECTRON, *(pytest.param(name, marks=slow) for name in ("Ar", "silane_ae"))]
)
def test_all_electron_energies_match_nist_and_pyscf(name, level):
    line, kept = accuracy.row(name, level, forces=False)
    assert kept, line


@pytest.mark.parametrize(
    ("name", "level"),
    [
        ("alanate_gth", "normal"),
        ("copper_gth", "draft"),
        pytest.param("copper_gth", "normal", marks=slow),
    ],
)
def test_an_anion_and_a_transition_metal_match_pyscf(name, level):
    line, kept = accuracy.row(name, level, forces=False)
    assert kept, line


@pytest.mark.parametrize("solver", ["chfsi", "subspace"])
@pytest.mark.parametrize(("precision", "size"), [("single", 4), ("double", 8)])
def test_either_precision_gives_the_energy_of_nist(solver, precision, size):
    case = accuracy.CASES["He"]
    result = ksfem.ground_state(
        case.atoms, pseudo="none", solver=solver, precision=precision, **case.options
    )
    assert result.state.channels[0].valence.orbitals.data.itemsize == size
    assert result.energy == pytest.approx(case.energy, abs=LEVELS["fine"].all_electron_target)


def test_the_moved_case_has_its_atoms_elsewhere_among_the_cells():
    def places(result):
        planes = np.unique(result.problem.mesh.points[:, 0])
        return np.interp(result.problem.model.positions[:, 0], planes, np.arange(len(planes)))

    atom, options = Atoms("Mg"), {"accuracy": "draft", "dry_run": True}
    centred, moved = (places(placement.ground_state(atom, [s, 0, 0], **options)) for s in (0, 0.2))
    assert 2 * centred % 1 == pytest.approx(0, abs=1e-9)
    assert 0.2 < 2 * moved % 1 < 0.8


@pytest.mark.realdata
@pytest.mark.slow
def test_water_relaxes_to_the_geometry_of_quantum_espresso(data_dir, tmp_path, mpirun):
    accuracy.WATER.write(tmp_path / "water.xyz")
    pseudo = data_dir / "pseudo" / "dojo_lda"
    mpirun(2, "-m", "ksfem", "relax", "water.xyz", "--pseudo", pseudo, "--fmax", 0.01, cwd=tmp_path)
    atoms = ase.io.read(tmp_path / "water" / "relaxed.xyz", parallel=False)
    # pw.x 6.7 on the same files: 120 Ry, an 18 bohr box, Martyna-Tuckerman, to 1e-4 Ry/bohr.
    assert atoms.get_distances(0, [1, 2]) / Bohr == pytest.approx(1.8270, abs=0.005)
    assert atoms.get_angle(1, 0, 2) == pytest.approx(105.11, abs=0.3)
    steps = json.loads((tmp_path / "water" / "result.json").read_text())["relaxation"]["steps"]
    assert max(step["iterations"] for step in steps[1:]) <= steps[0]["iterations"] / 2


@slow
@pytest.mark.parametrize(("augment", "most_dofs"), [(None, 12_000), (False, 72_000)])
def test_all_electron_silicon_is_near_the_papers_two_values(augment, most_dofs):
    """Its Gaussian basis gives -288.3180 Ha/atom, and its finite elements -288.3205."""
    result = ksfem.ground_state(
        silicon_cluster(1), pseudo="none", spin=False, temperature=1500, augment=augment
    )
    assert result.converged
    assert result.n_dofs < 18 * most_dofs
    assert -288.3205 - 3e-3 < result.energy / 18 < -288.3180 + 3e-3
