"""PAW datasets: the reader, the one-centre energy and the free atom."""

import copy
import gzip
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation
from scipy.special import spherical_jn

from ksfem.atoms.harmonics import rotation
from ksfem.atoms.library import load
from ksfem.atoms.paw import bundled
from ksfem.atoms.paw.atom import solved
from ksfem.atoms.paw.one_centre import OneCentre
from ksfem.atoms.paw.overlap import pair_potential
from ksfem.atoms.radial import solve_atom
from ksfem.atoms.readers import read_pseudopotential
from ksfem.atoms.shells import parse_configuration
from ksfem.atoms.xc import functional
from ksfem.errors import InputError

PBE = functional("pbe")


def dataset(symbol, spec="paw", xc="pbe"):
    return load([symbol], [spec], xc)[0][symbol]


def tree(symbol):
    return ElementTree.fromstring(gzip.decompress(bundled.files(symbol, PBE)[0].read_bytes()))


def table(node):
    return np.array(node.text.split(), dtype=float)


def fill(node, values):
    node.text = " ".join(map(repr, np.ravel(values).tolist()))


def radii(root):
    grid = root.find("radial_grid").attrib
    i = np.arange(int(grid["iend"]) + 1)
    return float(grid["a"]) * i / (float(grid["n"]) - i)


@pytest.fixture
def read(tmp_path):
    def written(root):
        ElementTree.ElementTree(root).write(tmp_path / "X.xml")
        return read_pseudopotential(tmp_path / "X.xml")

    return written


def eigenvalues(pseudo):
    return [orbital.energy for orbital in pseudo.orbitals if orbital.occupation]


@pytest.mark.parametrize(
    ("symbol", "spec", "xc", "excited"),
    [
        ("N", "paw", "pbe", "2p2"),
        ("Al", "paw", "pw92", "3s1 3p1"),
        ("Ti", "paw", "pbe", "3d3 4s0"),
        ("Cu", "paw", "pbe", "3d10 4s0"),
    ],
)
def test_the_atom_and_its_ion_are_those_of_all_electrons(symbol, spec, xc, excited):
    neutral, shells = dataset(symbol, spec, xc), parse_configuration(excited)
    exact = [solve_atom(symbol, xc, relativistic=True, occupations=o) for o in (None, shells)]
    valence = [exact[0].shells[shell].energy for shell, (f, _) in neutral.paw.states.items() if f]
    assert eigenvalues(neutral) == pytest.approx(sorted(valence), abs=1.5e-3)
    states = neutral.paw.states | {shell: (f, 0.0) for shell, f in shells.items()}
    ion = solved(replace(neutral, paw=replace(neutral.paw, states=states)), functional(xc))
    ionisation = exact[1].energy - exact[0].energy
    assert ion.paw.energy - neutral.paw.energy == pytest.approx(ionisation, abs=1e-3)


def disturbed(pseudo, n_spins):
    paw = pseudo.paw
    atom = paw.spherical(paw.occupancies(pseudo.r, pseudo.orbitals) / (2 * paw.angulars + 1))
    noise = np.random.default_rng(0).normal(size=(n_spins, 2, len(atom), 3))
    return atom / n_spins + 0.01 * noise @ noise.swapaxes(-1, -2)


@pytest.mark.parametrize("xc", ["pw92", "pbe"])
@pytest.mark.parametrize("n_spins", [1, 2])
def test_the_coupling_is_the_derivative_of_the_one_centre_energy(xc, n_spins):
    pseudo = dataset("Cu")
    terms, matrices = OneCentre(pseudo, functional(xc)), disturbed(pseudo, n_spins)
    change = np.random.default_rng(1).normal(size=matrices.shape)
    matrices, change = (m.reshape(n_spins, 2, -1) for m in (matrices, change + change.mT))
    up, down = (terms.evaluate(matrices + step * change)[0] for step in (1e-5, -1e-5))
    assert np.sum(terms.evaluate(matrices)[1] * change) == pytest.approx((up - down) / 2e-5, 1e-6)


def test_the_one_centre_energy_does_not_change_under_a_rotation():
    pseudo = dataset("Fe")
    terms, matrices = OneCentre(pseudo, PBE), disturbed(pseudo, 2)
    turn, place = np.zeros(matrices.shape[2:]), 0
    for angular in pseudo.paw.angulars.tolist():
        own = slice(place, place := place + 2 * angular + 1)
        turn[own, own] = rotation(angular, Rotation.from_rotvec([0.3, 0.5, 0.9]).as_matrix())
    before, after = (
        terms.evaluate(m.reshape(2, 2, -1))[0] for m in (matrices, turn @ matrices @ turn.T)
    )
    assert after == pytest.approx(before, abs=4e-5)


def potential_of(r, density):
    inside, outward = (
        cumulative_trapezoid(4 * np.pi * density * r**k, r, initial=0) for k in (2, 1)
    )
    return inside / np.maximum(r, 1e-30) + outward[-1] - outward, inside[-1]


def test_overlapping_ions_have_the_energy_of_a_direct_integral():
    pseudo, apart = dataset("Pt", "paw:valence=10"), 4.0
    r = np.linspace(0, 12, 24001)
    ion, core, zero = CubicSpline(
        pseudo.r, [pseudo.paw.ion_density, pseudo.core_density, pseudo.paw.zero_potential], 1
    )(r)
    potential, charge = potential_of(r, ion)

    def integral(density, field):
        primitive = CubicSpline(r, r * field).antiderivative()
        mean = (primitive(np.minimum(apart + r, 12)) - primitive(abs(apart - r))) / (2 * apart)
        return np.trapezoid(4 * np.pi * r * density * mean, r)

    expected = integral(ion, potential) - charge**2 / apart + 2 * integral(core, zero)
    assert abs(expected) > 5e-4
    assert pair_potential(pseudo, pseudo)(apart) == pytest.approx(expected, abs=2e-6)


GRIDS = {
    "r=d*i": ({"d": 0.002}, 10000, lambda i: 0.002 * i),
    "r=a*exp(d*i)": ({"a": 1e-4, "d": 0.01}, 1250, lambda i: 1e-4 * np.exp(0.01 * i)),
    "r=a*(exp(d*i)-1)": ({"a": 1e-3, "d": 0.01}, 1000, lambda i: 1e-3 * np.expm1(0.01 * i)),
    "r=a*i/(1-b*i)": ({"a": 5e-4, "b": 1e-3}, 980, lambda i: 5e-4 * i / (1 - 1e-3 * i)),
    "r=a*i/(n-i)": ({"a": 0.5, "n": 900}, 880, lambda i: 0.5 * i / (900 - i)),
    "r=(i/n+a)^5/a-a^4": (
        {"a": 0.2, "n": 900},
        1050,
        lambda i: (i / 900 + 0.2) ** 5 / 0.2 - 0.2**4,
    ),
}


@pytest.mark.parametrize("equation", GRIDS)
def test_every_radial_grid_gives_the_same_atom(read, equation):
    root, (parameters, last, formula) = tree("H"), GRIDS[equation]
    old, new = radii(root), formula(np.arange(last + 1))
    root.find("radial_grid").attrib = {"eq": equation, "istart": "0", "iend": str(last), "id": "g1"}
    root.find("radial_grid").attrib |= {key: str(value) for key, value in parameters.items()}
    for node in root.findall("*[@grid]"):
        fill(node, CubicSpline(old, table(node))(new))
    assert eigenvalues(read(root)) == pytest.approx(eigenvalues(dataset("H")), abs=1e-4)


def two_bessels(t):
    slopes = [q * spherical_jn(0, q, derivative=True) for q in (np.pi, 2 * np.pi)]
    return (spherical_jn(0, np.pi * t) - slopes[0] / slopes[1] * spherical_jn(0, 2 * np.pi * t)) * (
        t < 1
    )


@pytest.mark.parametrize(
    ("attributes", "shape"),
    [
        (
            {"type": "sinc", "rc": "1.1"},
            lambda r: spherical_jn(0, np.pi * r / 1.1) ** 2 * (r < 1.1),
        ),
        ({"type": "exp", "rc": "0.6", "lamb": "3"}, lambda r: np.exp(-((r / 0.6) ** 3))),
        ({"type": "bessel", "rc": "1.1"}, lambda r: two_bessels(r / 1.1)),
        ({"type": "numeric", "l": "0", "grid": "g1"}, lambda r: np.maximum(1 - r**2, 0) ** 3),
    ],
    ids=lambda value: value["type"] if isinstance(value, dict) else "",
)
def test_every_shape_function_gives_the_same_local_potential(read, attributes, shape):
    """The zero potential makes up for the change of shape, so their sum must stay."""
    root, usual, fine = tree("C"), dataset("C"), np.linspace(0, 4, 40001)
    node, r = root.find("shape_function"), radii(root)
    old, new = (
        potential_of(fine, g) for g in (np.exp(-((fine / float(node.get("rc"))) ** 2)), shape(fine))
    )
    charge = -usual.ion_charge - np.trapezoid(
        4 * np.pi * usual.core_density * usual.r**3, np.log(usual.r)
    )
    change = np.interp(r, fine, charge * (old[0] / old[1] - new[0] / new[1]), right=0)
    fill(
        root.find("zero_potential"),
        table(root.find("zero_potential")) + np.sqrt(4 * np.pi) * change,
    )
    node.attrib = attributes
    fill(node, shape(r))
    assert read(root).local == pytest.approx(usual.local, abs=2e-4)


def test_a_ghost_state_is_refused_by_name(read):
    root = tree("Al")
    node = root.find("kinetic_energy_differences")
    matrix = table(node).reshape(5, 5)
    matrix[4, 4] -= 10 * abs(matrix[4, 4]) + 10  # of the d projector
    fill(node, matrix)
    with pytest.raises(InputError, match="ghost state with l = 2"):
        read(root)


def test_an_overlap_that_is_not_positive_is_refused_by_name(read):
    root = tree("Al")
    node = root.findall("ae_partial_wave")[-1]
    fill(node, table(node) * (radii(root) > 1.9))
    with pytest.raises(InputError, match="B is not positive"):
        read(root)


def test_a_file_that_lacks_any_part_gets_a_message(read, tmp_path):
    whole = tree("H")
    needed = "atom xc_functional valence_states radial_grid shape_function ae_core_density"
    needed += " zero_potential ae_partial_wave projector_function kinetic_energy_differences"
    for tag in needed.split():
        root = copy.deepcopy(whole)
        root.remove(root.find(tag))
        with pytest.raises(InputError, match=tag):
            read(root)
    (tmp_path / "cut.xml").write_bytes(ElementTree.tostring(whole)[:9000])
    with pytest.raises(InputError, match="cut off"):
        read_pseudopotential(tmp_path / "cut.xml")


def test_datasets_are_chosen_by_valence_and_functional():
    assert [dataset("Pt", spec).valence for spec in ("paw", "Pt=paw:valence=10")] == [16, 10]
    assert dataset("Cr").valence == 14
    assert dataset("O", xc="pw92").functional == "pw92"
    assert load(["O"], ["paw"], None)[0]["O"].functional == "pw92"
    with pytest.raises(InputError, match="Choose 16 or 10"):
        dataset("Pt", "paw:valence=18")
    with pytest.raises(InputError, match="Tc=jth"):
        dataset("Tc")


@pytest.mark.realdata
def test_jth_s_files_give_their_own_eigenvalues(data_dir):
    folder = data_dir / "paw" / "jth_pbe"
    for symbol in ("H", "O", "Ti", "Cu", "Pt"):
        pseudo = dataset(symbol, str(folder))
        stated = sorted(energy for f, energy in pseudo.paw.states.values() if f)
        assert eigenvalues(pseudo) == pytest.approx(stated, abs=3e-4)
    with pytest.raises(InputError, match="B is not positive"):  # its eigenvalue is -0.0046
        dataset("Si", str(folder))


@pytest.mark.realdata
@pytest.mark.parametrize("symbol", ["Al", "Pt"])
def test_jth_s_projectors_lose_their_kink(data_dir, symbol):
    """A jump of the slope gives the transform a tail as 1/k³."""
    pseudo, k = dataset(symbol, str(data_dir / "paw" / "jth_pbe")), np.linspace(50, 60, 20)
    r = np.linspace(0, 3.5, 3500)
    for angular, values in zip(pseudo.paw.angulars, pseudo.paw.projectors, strict=True):
        load = CubicSpline(pseudo.r, values)(r) * r**2 * r[1]
        tail = spherical_jn(angular, np.outer(k, r)) @ load * k**3
        assert np.abs(tail).max() < np.abs(values).max()


@pytest.mark.parametrize("symbol", ["O", "Ti"])
def test_the_tail_of_the_local_potential_is_coulomb_s(symbol):
    """A crystal fills it with electrons, 0.1 to the cubic bohr in rutile."""
    pseudo = dataset(symbol)
    r, rest = pseudo.r, pseudo.local + pseudo.ion_charge / pseudo.r
    far = (r > 2 * pseudo.paw.radius) & (r < 10)
    assert 0.1 * 4 * np.pi * np.trapezoid(np.abs(rest * r**2)[far], r[far]) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("xc", ["pbe", "pw92"])
def test_every_dataset_of_gpaw_loads(xc):
    from ase.data import chemical_symbols

    for symbol in filter(bundled.covers, chemical_symbols[1:]):
        for path in bundled.files(symbol, functional(xc)):
            pseudo = read_pseudopotential(path)
            stated = sorted(energy for f, energy in pseudo.paw.states.values() if f)
            # Some files disagree with themselves: magnesium's by 6 mHa.
            assert eigenvalues(pseudo) == pytest.approx(stated, abs=1e-2), path.name
