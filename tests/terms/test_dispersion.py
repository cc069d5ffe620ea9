"""D3: against its formula and finite differences, and on its way through a run."""

import numpy as np
import pytest
from ase import Atoms
from ase.data.s22 import create_s22_system
from ase.units import Bohr, Hartree

import ksfem
from ksfem.atoms.d3 import METHODS, dispersion
from ksfem.atoms.xc import functional
from ksfem.errors import InputError

PBE = functional("pbe")
PAIR = Atoms("H4", [[0, 0, 0], [0.5, 0.5, 0.2], [1.9, 1.5, 1.0], [2.0, 2.2, 1.2]])
SMALL = {"accuracy": "draft", "order": 4, "cell_size": 3, "vacuum": 7, "solver": "chfsi"}


def test_two_argon_atoms_follow_the_formula():
    """With PBE's published s8, a1 and a2; C6 and C8 come from the tail, where nothing is damped."""
    model = dispersion("d3bj", PBE, ["Ar"])

    def energy(r):
        return model.evaluate(["Ar", "Ar"], np.array([[0, 0, 0], [0, 0, r]]))[0]

    far, s8 = np.array([40.0, 50.0]), 0.7875
    c6, c8 = np.linalg.solve(-np.column_stack([far**-6, s8 * far**-8]), [energy(r) for r in far])
    assert c6 == pytest.approx(64.6, rel=0.01)
    radius = 0.4289 * np.sqrt(c8 / c6) + 4.4407
    expected = -c6 / (7.0**6 + radius**6) - s8 * c8 / (7.0**8 + radius**8)
    assert energy(7.0) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("name", METHODS)
def test_the_forces_are_the_derivative(name):
    atoms = create_s22_system("Water_dimer")
    model, positions = dispersion(name, PBE, atoms.symbols), atoms.positions / Bohr
    move = 1e-4 * np.random.default_rng(0).normal(size=positions.shape)
    ahead, behind = (model.evaluate(atoms.symbols, positions + k * move)[0] for k in (1, -1))
    work = np.sum(model.evaluate(atoms.symbols, positions)[1] * move)
    assert work == pytest.approx((behind - ahead) / 2, rel=1e-5)


@pytest.mark.parametrize("name", METHODS)
def test_each_functional_has_parameters_of_its_own(name):
    models = [dispersion(name, functional(xc), "H") for xc in METHODS[name]]
    assert len({m.evaluate(PAIR.symbols, PAIR.positions / Bohr)[0] for m in models}) == len(models)


def test_what_has_no_parameters_is_refused():
    with pytest.raises(InputError, match='functional lda. Give xc="pbe"'):
        ksfem.ground_state(PAIR, dispersion="d3bj", dry_run=True)
    with pytest.raises(InputError, match="lacks Rf"):
        dispersion("d3bj", PBE, ["H", "Rf"])


def test_a_run_adds_it_and_remembers_it(tmp_path):
    from dftd3.ase import DFTD3

    first, common = tmp_path / "first", {"forces": True, "quiet": True}
    with_it = ksfem.ground_state(PAIR, xc="pbe", dispersion="d3bj", output=first, **SMALL | common)
    without = ksfem.ground_state(PAIR, like=first, dispersion="none", **common)
    theirs = PAIR.copy()
    theirs.calc = DFTD3(method="pbe", damping="d3bj")
    energy = theirs.get_potential_energy() / Hartree
    assert "dispersion" not in without.energies
    assert with_it.energies["dispersion"] == pytest.approx(energy, rel=1e-8)
    assert with_it.free_energy - without.free_energy == pytest.approx(energy, abs=1e-7)
    forces = theirs.get_forces() * Bohr / Hartree
    assert with_it.forces - without.forces == pytest.approx(forces, abs=0.01 * np.abs(forces).max())
    assert (
        ksfem.ground_state(PAIR, like=first, dry_run=True).problem.model.dispersion.name == "d3bj"
    )
    with pytest.raises(InputError, match="differs in: dispersion"):
        ksfem.ground_state(PAIR, dispersion="none", output=first, restart=True, **SMALL | common)
