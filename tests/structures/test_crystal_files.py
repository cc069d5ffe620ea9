"""CIF and POSCAR, against crystals that ASE builds."""

import numpy as np
import pytest
from ase.build import bulk
from ase.spacegroup import crystal

from ksfem.errors import InputError
from ksfem.structures.cif import read as read_cif

pytestmark = pytest.mark.filterwarnings("error::ksfem.errors.KsfemWarning")

SALT = bulk("NaCl", "rocksalt", a=5.64, cubic=True)
FACES = "x,y,z\n'x, 1/2+y, z+1/2' +X+0.5,Y,Z+.5\n\n# last\n\"x+1/2,y+1/2,z\""
CENTRED = f"loop_\n_symmetry_equiv_pos_as_xyz\n{FACES}"


def cif(sites, symmetry="", cell=(5.64,) * 3, more=()):
    names = ["length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"]
    lengths = "".join(f"_cell_{x} {y}(2) # a\n" for x, y in zip(names, cell, strict=False))
    tags = "".join(f"_atom_site_{x}\n" for x in ("label", "fract_x", "fract_y", "fract_z", *more))
    title = "_publ_section_title\n;\nloop_ _cell_length_a 'x\n;\n_publ_author_name 'O'Neil, A.'\n"
    return f"data_global\n{title}data_a\n{lengths}{symmetry}\nloop_\n{tags}{sites}\n"


def group(name):
    return f"_symmetry_space_group_name_H-M '{name}'"


def assert_same(ours, theirs):
    assert len(ours) == len(theirs)
    assert ours.pbc.all()
    assert ours.cell.array == pytest.approx(theirs.cell.array)
    apart = ours.get_scaled_positions()[:, None] - theirs.get_scaled_positions()
    apart = abs(apart - apart.round()).max(axis=2)
    assert apart.min(axis=0).max() < 1e-9
    assert list(ours.numbers[apart.argmin(axis=0)]) == list(theirs.numbers)


@pytest.mark.parametrize(
    "symmetry",
    [
        CENTRED,
        group("F m -3 m"),
        group("Fm3m"),
        "_space_group.IT_number 225",
        "_space_group_name_Hall '-F 4 2 3'",
    ],
)
def test_the_symmetry_is_listed_or_named(read, symmetry):
    assert_same(read(cif("Na1 0 0 0 Cl1 1/2\n0.5(1) .5", symmetry), "a.cif").atoms, SALT)


@pytest.mark.parametrize(
    ("name", "number", "setting", "site", "cell"),
    [
        ("F d -3 m :2", 227, 2, [0.125] * 3, [5.43] * 3 + [90] * 3),
        ("F d -3 m Z", 227, 2, [0.125] * 3, [5.43] * 3 + [90] * 3),
        ("Fd-3m (origin choice 1)", 227, 1, [0] * 3, [5.43] * 3 + [90] * 3),
        ("R -3 m", 166, 1, [0, 0, 0.23], [3.8, 3.8, 10.5, 90, 90, 120]),
        ("R -3 m", 166, 2, [0.23] * 3, [4.1] * 3 + [54] * 3),
        ("R-3m {rhombohedral axes}", 166, 2, [0.23] * 3, [4.1] * 3 + [54] * 3),
        ("P2(1)/c", 14, 1, [0.2, 0.1, 0.2], [4, 5, 6, 90, 100, 90]),
        ("C m c a", 64, 1, [0, 0.1, 0.08], [3.3, 10.5, 4.4, 90, 90, 90]),
    ],
)
def test_settings(read, name, number, setting, site, cell):
    atoms = read(cif(f"Si1 {' '.join(map(str, site))}", group(name), cell), "a.cif").atoms
    assert_same(atoms, crystal("Si", [site], spacegroup=number, setting=setting, cellpar=cell))


def test_rounded_sites_go_to_their_special_positions(read):
    text = cif("Mg 0.333 0.667 0.25", group("P 63/m m c"), (3.2, 3.2, 5.2, 90, 90, 120))
    expected = crystal(
        "Mg", [1 / 3, 2 / 3, 0.25], spacegroup=194, cellpar=[3.2, 3.2, 5.2, 90, 90, 120]
    )
    assert_same(read(text, "a.cif").atoms, expected)


def test_a_site_that_is_given_twice_is_one_atom(read):
    sites = "Na1 0 0 0 .5\nNa2 0 0 0 .5\nCl1 .5 .5 .5 ?\nCl2 .5 0 0 1"
    assert_same(read(cif(sites, CENTRED, more=["occupancy"]), "a.cif").atoms, SALT)


def test_a_mixed_site_keeps_its_main_element():
    text = cif("K1 0 0 0 .3\nNa1 0 0 0 .7\nCl1 .5 .5 .5 1", CENTRED, more=["occupancy"])
    assert read_cif(text, None).atoms.get_chemical_formula() == "Cl4Na4"


def test_the_water_of_minerals_is_not_tungsten(read):
    sites = "Wat1 0 0 0\nCa1 0 0 .42\nH1 .135 0 .9\nH2 .865 0 .9"
    assert list(read(cif(sites), "a.cif").atoms.symbols) == ["O", "Ca", "H", "H"]


@pytest.mark.parametrize(
    ("operation", "moment", "signs"),
    [
        ("x+1/2,y+1/2,z+1/2,-1", "0 0 2", [1, -1]),
        ("-x+1/2,-y+1/2,-z+1/2,+1", "0 0 2", [1, 1]),  # inversion leaves an axial vector
        ("x+1/2,y+1/2,-z+1/2,+1", "2 0 0", [1, -1]),  # a mirror turns the part in its plane
    ],
)
def test_the_moments_of_a_magnetic_cif(read, operation, moment, signs):
    tags = "".join(f"_atom_site_moment.crystalaxis_{axis}\n" for axis in "xyz")
    symmetry = (
        f"loop_\n_space_group_symop_magn_operation.xyz\nx,y,z,+1\n{operation}\n"
        f"loop_\n_atom_site_moment.label\n{tags}Cr1 {moment}"
    )
    atoms = read(cif("Cr1 0 0 0", symmetry, (2.9,) * 3), "a.mcif").atoms
    assert atoms.get_initial_magnetic_moments() == pytest.approx(2 * np.array(signs))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (cif("Na1 0 0 0 Na2 1 0 0"), "coincide through a face.*Na1 and Na2"),
        (cif("Na1 0 0 0 Cl1 0 .5 .5", CENTRED), "overlap"),
        (cif("Na1 0 0 0 0.9(1)", more=["occupancy"]), "partial occupancies.*site Na1.*0.9"),
        (cif("Na1 0 0 0 Cl1 .5 .5"), "line 12: Wrong number of values"),
        (cif("Na1 0 0 0", group("Q 9")), "not known"),
        (cif("Na1 0 0 0", group("P 6/m m m")), "does not fit the cell"),
        (cif("Na1 0 0 0", CENTRED + " x,x,z"), "not a symmetry operation"),
        (cif("Na1 0 0 0", "_space_group_symop_ssg_operation_algebraic x1,x2,x3,x4"), "modulated"),
        (cif("Na1 0 0 0", cell=(5, 5)), "_cell_length_c is missing"),
        (cif("Na1 0 0 0", cell=(5, 5, 5, 120, 120, 130)), "not the lengths and angles"),
    ],
    ids=range(10),
)
def test_refusals_of_a_cif(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, "a.cif")


def test_a_cif_with_no_cell_is_isolated(read):
    atoms = read(cif("Na1 0 0 0 Cl1 0 0 2.4", cell=()).replace("fract", "Cartn"), "a.cif").atoms
    assert not atoms.pbc.any()
    assert atoms.get_distance(0, 1) == pytest.approx(2.4)


BORON_NITRIDE = bulk("BN", "zincblende", a=3.6)
POSCAR = "cubic\n3.6\n0 .5 .5\n.5 0 .5\n.5 .5 0\nB N\n1 1\nDirect\n0 0 0\n.25 .25 .25\n"
UNNAMED = POSCAR.replace("B N\n", "")


@pytest.mark.parametrize(
    "text",
    [
        POSCAR.strip(),
        POSCAR.replace("Direct", "kartesian"),
        POSCAR.replace("Direct", ""),
        POSCAR.replace("3.6", f"{-(3.6**3) / 4} ! volume"),
        POSCAR.replace("3.6", f"{-(3.6**3) / 4}").replace("Direct", "Cart"),
        "\n1.8 3.6 3.6\n0 .5 .5\n1 0 .5\n1 .5 0\nB N\n1 1\nC\n0 0 0\n.5 .25 .25\n",
        POSCAR.replace("B N", "B_h/6a2f546d N/"),
        POSCAR.replace("B N\n1 1", "B1\nN2\n1\n1"),
        POSCAR + "\n0.1 0 0\n0 0.1 0\n",
    ],
    ids=range(9),
)
def test_poscar(read, text):
    assert_same(read(text, "CONTCAR").atoms, BORON_NITRIDE)


def test_a_volume_does_not_invert_a_left_handed_cell(read):
    text = "t\n-27\n0 1 0\n1 0 0\n0 0 1\nPo\n1\nD\n0 0 0\n"
    assert read(text, "POSCAR").atoms.cell[0] == pytest.approx([0, 3, 0])


def test_the_elements_of_vasp_4(read, tmp_path):
    with pytest.raises(InputError, match="names no elements"):
        read(UNNAMED, "POSCAR")
    beside = UNNAMED.replace("0 0 0", "0 0 0 # B1").replace(".25\n", ".25 N\n")
    for text, source in [(UNNAMED.replace("cubic", "Cubic BN"), "title"), (beside, "lines")]:
        found = read(text, "POSCAR")
        assert_same(found.atoms, BORON_NITRIDE)
        assert source in found.notes[0]
    (tmp_path / "POTCAR").write_text("TITEL  = PAW_PBE B 06Sep2000\nTITEL  = PAW_PBE N_s 2000\n")
    found = read(UNNAMED.replace("cubic", "N B"), "POSCAR")
    assert_same(found.atoms, BORON_NITRIDE)
    assert "POTCAR" in found.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (POSCAR.replace("1 1", "1 2"), "announces 3 atoms"),
        (POSCAR.replace("B N", "B"), "2 counts for 1 elements"),
        (POSCAR.replace("B N", "B H.75"), "fractional charge"),
        (POSCAR.replace("3.6", "0"), "scale"),
        (POSCAR.replace(".5 .5 0", ".5 .5 1"), "linearly dependent"),
    ],
    ids=range(5),
)
def test_refusals_of_a_poscar(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, "POSCAR")
