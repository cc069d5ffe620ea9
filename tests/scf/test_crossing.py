"""A row of waters in a field so strong that the levels at its two ends cross."""

import pytest
import ufl
from ase import Atoms
from ase.build import molecule

import ksfem
from ksfem.planning.accuracy import MEV
from ksfem.settings import ProjectionTuning, ScfTuning, Settings

pytestmark = pytest.mark.filterwarnings("ignore::ksfem.KsfemWarning")
MESH = {
    "pseudo": "tm-core",
    "order": 5,
    "cell_size": 2.0,
    "vacuum": 6.6,
    "mesh_shape": "block",
    "quiet": True,
}
FIELD = {"external_potential": lambda x: -0.17 * ufl.tanh((x[0] - 15) / 8)}


def row():
    atoms = Atoms()
    for number in range(6):
        water = molecule("H2O")
        water.rotate(50 * number, (1, 2, 3))
        water.translate([3.3 * number, 0, 0])
        atoms += water
    return atoms


@pytest.mark.parametrize(
    "more",
    [
        {"spin": False},
        pytest.param({"forces": True, "spin": True}, marks=pytest.mark.slow),
    ],
)
def test_a_few_empty_states_join_and_give_the_dense_answer(tmp_path, more):
    dense = ksfem.ground_state(row(), solver="chfsi", **MESH, **FIELD, **more)
    as_if_large = Settings(
        scf=ScfTuning(largest_subspace=16), projection=ProjectionTuning(least_localized=16)
    )
    options = MESH | {"solver": "subspace", "settings": as_if_large} | more
    free = ksfem.ground_state(row(), output=tmp_path / "free", **options)
    options |= FIELD | {"output": tmp_path / "field"}
    ksfem.ground_state(row(), start_from=tmp_path / "free", max_iterations=8, **options)
    result = ksfem.ground_state(row(), restart=True, max_iterations=20, **options)
    assert result.converged
    assert result.state.channels[0].valence.eigenvalues.crossing
    assert result.n_states == free.n_states + 16
    assert result.free_energy == pytest.approx(dense.free_energy, abs=18 * MEV)
    # The criterion leaves 3e-4 of the 48 electrons open, 15 bohr from the middle.
    assert result.dipole == pytest.approx(dense.dipole, abs=3e-4 * 48 * 15)
    assert abs(result.dipole[0] - free.dipole[0]) > 2
    if "forces" in more:
        assert result.forces == pytest.approx(dense.forces, abs=1e-3)
