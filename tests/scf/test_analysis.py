"""Hirshfeld's atoms and the projected density of states."""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from scipy.interpolate import CubicSpline
from spaces import box_space, points

import ksfem
from ksfem.atoms.library import load
from ksfem.errors import InputError
from ksfem.model import Model
from ksfem.poisson import poisson_solver
from ksfem.properties import hirshfeld
from ksfem.scf.system import System
from ksfem.settings import PlannerTuning, Settings

SMALL = {
    "pseudo": "tm-core",
    "accuracy": "draft",
    "order": 4,
    "cell_size": 2.5,
    "vacuum": 7,
    "quiet": True,
}
LIH = Atoms("LiH", [[0, 0, 0], [0.9, 0.5, 1.2]])
SOLVERS = {
    "filtered": {"basis": "filtered"},
    "optimized": {"basis": "optimized"},
    "chfsi": {"solver": "chfsi"},
}


def free_atom(pseudo, r):
    density = sum(o.occupation * o.values**2 for o in pseudo.orbitals) / (4 * np.pi)
    return np.maximum(CubicSpline(pseudo.r, density)(np.minimum(r, pseudo.r[-1])), 1e-300)


def electrons(result):
    """Under each projected curve, for each spin."""
    dos = result.projected_density_of_states()
    filled = dos.energies < np.array(result.fermi_levels)[:, None]
    curves = dos.parts | {"total": dos.total}
    return {key: np.trapezoid(each * filled, dos.energies) for key, each in curves.items()}


def test_populations_match_a_quadrature_about_the_bond():
    symbols, heights = ("Li", "H"), np.array([-1.5, 1.5])
    positions = np.outer(heights, [0, 0, 1])
    pseudos, functional = load(symbols, ["tm-core"], "lda")
    space = box_space([[-30, -9, -4, -1.5, 1.5, 4, 9, 30]] * 3, 6)
    model = Model(symbols, positions, pseudos, functional, 0.002, egg_box=False)
    system = System.of(model, space, poisson_solver(space, positions))

    def cloud(s, z):
        return np.exp(-(s**2 + (z - 0.7) ** 2) / 5) / (5 * np.pi) ** 1.5

    s, z = np.meshgrid(np.arange(0.01, 10, 0.02), np.arange(-10, 10, 0.02))
    free = np.array(
        [free_atom(pseudos[a], np.hypot(s, z - h)) for a, h in zip(symbols, heights, strict=True)]
    )
    expected = (free / free.sum(axis=0) * cloud(s, z) * 2 * np.pi * s).sum(axis=(1, 2)) * 0.02**2
    x = points(space)
    beyond = (x[:, 2] > 24) * 1e-4  # no free atom reaches most of it
    found = hirshfeld.populations(
        system.model, system.integrator, np.array([cloud(np.hypot(*x.T[:2]), x[:, 2]), beyond])
    )
    assert found[0] == pytest.approx(expected, abs=1e-3)
    assert found[1].sum() == pytest.approx(space.integrate(beyond), rel=1e-10)


@pytest.fixture(scope="module")
def cation(tmp_path_factory):
    """LiH⁺ and its folder. Its one valence electron stays with the hydrogen."""
    folder = tmp_path_factory.mktemp("cation")
    wanted = {"charges": True, "pdos": True, "output": folder, "solver": "chfsi"}
    return ksfem.ground_state(LIH, charge=1, multiplicity=2, **SMALL | wanted), folder


def test_charges_and_moments_add_up(cation):
    result = cation[0]
    assert result.charges.sum() == pytest.approx(1, abs=1e-5)
    assert result.moments == pytest.approx(1 - result.charges, abs=1e-5)
    assert result.moments[1] > 0.7


def test_the_folder_has_them(cation):
    import meshio

    result, folder = cation
    report = json.loads((folder / "result.json").read_text())
    fields = meshio.read(folder / report["files"]["atoms"]).point_data
    assert report["charges_e"] == fields["charge"].ravel().tolist() == result.charges.tolist()
    assert report["moments"] == fields["moment"].ravel().tolist() == result.moments.tolist()
    assert ksfem.load(folder).moments.tolist() == report["moments"]
    table, plain = (
        np.genfromtxt(folder / report["files"][key], delimiter=",", names=True)
        for key in ("pdos", "dos")
    )
    for name in plain.dtype.names:
        assert table[name] == pytest.approx(plain[name], abs=2e-3 * np.abs(plain[name]).max())
    filled = table["energy_ha"] < result.fermi_levels[0]
    assert np.trapezoid(table["H_s_up_per_ha"] * filled, table["energy_ha"]) > 0.7


def test_a_free_atoms_states_are_its_own_shells():
    result = ksfem.ground_state(Atoms("Ar"), solver="chfsi", **SMALL | {"order": 6})
    found = electrons(result)
    assert [found["Ar", shell][0] for shell in "sp"] == pytest.approx([2, 6], abs=0.02)
    dos = result.projected_density_of_states()
    peaks = [dos.energies[dos.parts["Ar", shell].argmax()] for shell in "sp"]
    assert peaks == pytest.approx(result.eigenvalues[0][:2], abs=3e-3)


@pytest.mark.slow
def test_every_solver_gives_the_same():
    atoms = Atoms("LiHLiH", [[0, 0, 0], [1.7, 0, 0], [1.9, 1.8, 0], [0, 1.8, 0.3]])
    *others, dense = (ksfem.ground_state(atoms, **SMALL | each) for each in SOLVERS.values())
    expected = electrons(dense)
    for result in others:
        assert result.charges is None
        assert result.hirshfeld()[0] == pytest.approx(dense.hirshfeld()[0], abs=0.01)
        for key, found in electrons(result).items():
            assert found == pytest.approx(expected[key], abs=0.03)


@pytest.mark.slow
def test_three_ranks_give_the_same(cation, mpirun, tmp_path):
    LIH.write(tmp_path / "lih.xyz")
    sizes = [f"--{k.replace('_', '-')}={v}" for k, v in SMALL.items() if k != "quiet"]
    flags = ["--charge=1", "--multiplicity=2", "--solver=chfsi", "--charges", "--pdos"]
    mpirun(3, "-m", "ksfem", "run", "lih.xyz", *sizes, *flags, cwd=tmp_path)
    report = json.loads((tmp_path / "lih/result.json").read_text())
    assert report["charges_e"] == pytest.approx(cation[0].charges, abs=1e-4)
    table = np.genfromtxt(tmp_path / "lih/pdos.csv", delimiter=",", names=True)
    filled = table["energy_ha"] < report["fermi_levels_ha"][0]
    found = np.trapezoid(table["H_s_up_per_ha"] * filled, table["energy_ha"])
    assert found == pytest.approx(electrons(cation[0])["H", "s"][0], abs=1e-3)


@pytest.mark.slow
def test_water_has_the_charges_of_an_all_electron_code():
    from pyscf import dft, gto
    from pyscf.scf.atom_ks import get_atm_nrks

    water = molecule("H2O")
    mol = gto.M(atom=list(zip(water.symbols, water.positions, strict=True)), basis="def2-svpd")
    theirs = dft.RKS(mol, xc="lda,pz").run(verbose=0)
    values, alone = dft.numint.eval_ao(mol, theirs.grids.coords), get_atm_nrks(mol, xc="lda,pz")
    free = np.array(
        [
            (values[:, first:last] @ alone[symbol][2]) ** 2 @ alone[symbol][3]
            for symbol, (*_, first, last) in zip(water.symbols, mol.aoslice_by_atom(), strict=True)
        ]
    )
    density = (values @ theirs.mo_coeff) ** 2 @ theirs.mo_occ
    expected = water.numbers - free / free.sum(axis=0) @ (density * theirs.grids.weights)
    found = ksfem.ground_state(water, accuracy="draft", solver="chfsi", charges=True).charges
    print(found, expected)
    assert found == pytest.approx(expected, abs=0.02)


def test_too_large_a_projection_is_refused_before_the_run():
    settings = Settings(planner=PlannerTuning(pdos_orbitals=1))
    with pytest.raises(InputError, match="pdos=True diagonalises.*at most 1 atomic"):
        ksfem.ground_state(LIH, pdos=True, dry_run=True, settings=settings, **SMALL)
