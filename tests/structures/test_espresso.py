"""Inputs of pw.x, against what pw.x makes of them."""

import numpy as np
import pytest
from ase.units import Bohr

from ksfem.atoms.xc import functional
from ksfem.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::ksfem.errors.KsfemWarning")

CELLDM = "celldm(1)=10, celldm(2)=1.2, celldm(3)=1.4, celldm(4)=0.1, celldm(5)=0.2, celldm(6)=0.3"
# The "crystal axes" that pw.x 7.5 prints for CELLDM, by ibrav.
AXES = {
    1: "1 0 0 0 1 0 0 0 1",
    2: "-0.5 0 0.5 0 0.5 0.5 -0.5 0.5 0",
    3: "0.5 0.5 0.5 -0.5 0.5 0.5 -0.5 -0.5 0.5",
    -3: "-0.5 0.5 0.5 0.5 -0.5 0.5 0.5 0.5 -0.5",
    4: "1 0 0 -0.5 0.866025 0 0 0 1.4",
    5: "0.67082 -0.387298 0.632456 0 0.774597 0.632456 -0.67082 -0.387298 0.632456",
    -5: "-0.267307 0.681376 0.681376 0.681376 -0.267307 0.681376 0.681376 0.681376 -0.267307",
    6: "1 0 0 0 1 0 0 0 1.4",
    7: "0.5 -0.5 0.7 0.5 0.5 0.7 -0.5 -0.5 0.7",
    8: "1 0 0 0 1.2 0 0 0 1.4",
    9: "0.5 0.6 0 -0.5 0.6 0 0 0 1.4",
    -9: "0.5 -0.6 0 0.5 0.6 0 0 0 1.4",
    91: "1 0 0 0 0.6 -0.7 0 0.6 0.7",
    10: "0.5 0 0.7 0.5 0.6 0 0 0.6 0.7",
    11: "0.5 0.6 0.7 -0.5 0.6 0.7 -0.5 -0.6 0.7",
    12: "1 0 0 0.12 1.193985 0 0 0 1.4",
    -12: "1 0 0 0 1.2 0 0.28 0 1.371714",
    13: "0.5 0 -0.7 0.12 1.193985 0 0.5 0 0.7",
    -13: "0.5 0.6 0 -0.5 0.6 0 0.28 0 1.371714",
    14: "1 0 0 0.36 1.144727 0 0.28 0.058704 1.370458",
}
CUBE = "ibrav=1, A=4"
ROWS = "\n1 0 0\n0 1 0\n0 0 1\n"


def job(system=CUBE, atoms=("Fe 0 0 0",), unit="crystal", cards="", species=None):
    species = species or [f"{x} 1.0 pp" for x in dict.fromkeys(a.split()[0] for a in atoms)]
    return (
        "&CONTROL\n outdir='./a!b/', title=\"&system's\"\n/\n"
        f" &System ! a/b\n {system}\n nat = {len(atoms)},ntyp={len(species)}, ecutwfc=3d1 /\n"
        f"&electrons\n/\nATOMIC_SPECIES\n{'\n'.join(species)}\n"
        f"ATOMIC_POSITIONS {unit}\n# first\n\n{'\n'.join(atoms)}\n{cards}"
    )


@pytest.mark.parametrize("ibrav", AXES)
def test_every_lattice(read, ibrav):
    expected = np.array(AXES[ibrav].split(), dtype=float).reshape(3, 3)
    cosines = "cosBC=.1, cosAC=.2, cosAB=.3" if ibrav == 14 else "cosAB=.1, cosAC=.2"
    for system, alat in [
        (CELLDM, 10 * Bohr),
        ("celldm = 1D1, 1.2 1.4, .1, .2, .3", 10 * Bohr),
        (f"a=5, B=6, C=7, {cosines}", 5),
    ]:
        atoms = read(job(f"ibrav={ibrav}, {system}", ["Xe 0 0 0"]), "scf.in").atoms
        assert atoms.cell.array / alat == pytest.approx(expected, abs=1e-6)
        assert atoms.pbc.all()


@pytest.mark.parametrize(
    ("system", "card", "edge"),
    [
        ("", "angstrom\n4 0 0\n0 4 0\n0 0 4", 4),
        ("", "{bohr}\n8 0 0\n0 8 0\n0 0 8", 8 * Bohr),
        ("", "\n8 0 0\n0 8 0\n0 0 8", 8 * Bohr),
        ("celldm(1)=8", ROWS, 8 * Bohr),
        ("A=4", f"(alat){ROWS}", 4),
        ("", f"(alat= 8.0){ROWS}", 8 * Bohr),
    ],
)
def test_the_units_of_the_cell_and_of_the_atoms(read, system, card, edge):
    for unit, length in {"alat": 1, "": 1, "{crystal}": 1, "(Bohr)": Bohr, "angstrom": 1}.items():
        whole = edge / length if "bohr" in unit.lower() or unit == "angstrom" else 1
        rows = ["Fe 0 0 0", f"Fe {whole}/2 {whole}*4^(-1/2) {5 * whole}d-1"]
        atoms = read(job(f"ibrav=0 {system}", rows, unit, f"cell_parameters {card}"), "a").atoms
        assert atoms.cell.array == pytest.approx(edge * np.eye(3))
        assert atoms.positions[1] == pytest.approx([edge / 2] * 3)


def test_if_pos_holds_cartesian_components(read):
    rows = ["Si 0 0 0 0 0 0", "Si .25 .25 .25 1 0 1"]
    atoms = read(job("ibrav=2, A=5.43", rows), "a.pwi").atoms
    before = atoms.get_positions()
    atoms.set_positions(before + 0.1)
    assert before[1] == pytest.approx(5.43 / 4 * np.array([-1, 1, 1]))
    assert (atoms.positions - before).ravel() == pytest.approx([0, 0, 0, 0.1, 0, 0.1])


@pytest.mark.parametrize(
    ("system", "moments"),
    [
        ("nspin=2, starting_magnetization(1)=.5, starting_magnetization( 3 )=-.25", [-2, 4, 0]),
        ("nspin=2, starting_magnetization=3, 0.5, -3", [-3, 3, 0.5]),
        ("starting_magnetization(1)=.5", [0, 0, 0]),
    ],
)
def test_an_antiferromagnet(read, system, moments):
    rows = ["Fe2 0 0 0", "Fe1 .5 .5 0", "O .5 0 0"]
    species = ["Fe1 1 Fe.upf", "O 1 o_pbe.upf", "Fe2 1 Fe.upf"]
    atoms = read(job(f"{CUBE}, {system}", rows, species=species), "a.in").atoms
    assert list(atoms.symbols) == ["Fe", "Fe", "O"]
    assert list(atoms.get_initial_magnetic_moments()) == moments


def test_turned_moments_keep_their_signs(read):
    system = f"{CUBE}, noncolin=.true., starting_magnetization=2*2, angle1=2*90, angle2(2)=180"
    structure = read(job(system, ["Fe1 0 0 0", "Fe2 .5 .5 0"]), "a.in")
    assert list(structure.atoms.get_initial_magnetic_moments()) == [2, -2]
    assert structure.unsupported == ()
    canted = read(job(system.replace("180", "120"), ["Fe1 0 0 0", "Fe2 .5 .5 0"]), "a.in")
    assert canted.unsupported == ("non-collinear moments",)


@pytest.mark.parametrize(
    ("system", "options"),
    [
        ("tot_charge=-1", {"charge": -1}),
        ("nspin=2", {"spin": True}),
        ("nspin=2, tot_magnetization=-3", {"spin": True, "multiplicity": 4}),
        ("nspin=2, tot_magnetization=0.25", {"spin": True, "multiplicity": 1.25}),
        ("nspin=2, tot_magnetization=-10000", {"spin": True}),
        ("input_dft='B3LYP'", {"xc": "b3lyp"}),
        ("vdw_corr='dft-d3', dftd3_version=4, dftd3_threebody=F", {"dispersion": "d3bj"}),
        ("lda_plus_u=.false., B_field(3)=0.0, vdw_corr='none', vdw_corr=''", {}),
    ],
)
def test_the_physics_that_an_input_states(read, system, options):
    structure = read(job(f"{CUBE}, {system}"), "a.in")
    assert (structure.options, structure.unsupported) == (options, ())


@pytest.mark.parametrize("name", ["PBE", "sla pw pbx pbc", "SLA-PW-PBE", "XC-000i-000i-101L-130L"])
def test_the_spellings_of_a_functional(read, name):
    assert functional(read(job(f"{CUBE}, input_dft='{name}'"), "a.in").options["xc"]).name == "pbe"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (job(cards="HUBBARD {ortho-atomic}\nU Fe-3d 4"), "a Hubbard term"),
        (job(f"{CUBE}, lda_plus_u=.TRUE."), "a Hubbard term"),
        (job().replace("outdir", "tefield=T, outdir"), "an electric field"),
        (job(f"{CUBE}, B_field(3)=1d-3"), "a magnetic field"),
        (job(f"{CUBE}, lspinorb=.true."), "spin-orbit"),
        (job(f"{CUBE}, constrained_magnetization='atomic direction'"), "constrained moments"),
        (job(f"{CUBE}, vdw_corr='TS'"), "other than D3"),
        (job(f"{CUBE}, vdw_corr='grimme-d3'"), "three-body"),
        (job(f"{CUBE}, assume_isolated='esm', esm_bc='bc2'"), "boundary conditions"),
    ],
    ids=range(9),
)
def test_the_physics_that_ksfem_lacks(read, text, words):
    (found,) = read(text, "a.in").unsupported
    assert words in found


@pytest.mark.parametrize(("method", "axes"), [("mt", 0), ("2D", 2), ("esm", 3), ("none", 3)])
def test_assume_isolated_states_the_periodic_axes(read, method, axes):
    text = job(f"{CUBE}, assume_isolated='{method}'")
    assert list(read(text, "a.in").atoms.pbc) == [axis < axes for axis in range(3)]
    assert read(text, "a.in", pbc=(True, True, True)).atoms.pbc.all()


@pytest.mark.parametrize("sign", ["calculation = 'vc-cp'", "ndw=51"])
def test_the_positions_of_cp_are_in_bohr(read, sign):
    text = job("ibrav=1, celldm(1)=12", ["N 0 0 0", "N 0 0 2.1"], unit="")
    atoms = read(text.replace("outdir", f"{sign}, outdir"), "a.in").atoms
    assert atoms.get_distance(0, 1) == pytest.approx(2.1 * Bohr)


def test_a_unit_is_found_inside_its_word(read):
    cards = "CELL_PARAMETERS {bohrs}\n9 0 0\n0 9 0\n0 0 9"
    atoms = read(job("ibrav=0", ["N 0 0 0", "N 0 0 1.1"], "(Angstroms)", cards), "a.in").atoms
    assert (atoms.cell[0, 0], atoms.positions[1, 2]) == pytest.approx((9 * Bohr, 1.1))


@pytest.mark.parametrize(
    ("species", "symbol"),
    [
        ("C_h 1 x", "C"),
        ("FEa 1 x", "Fe"),
        ("Oa 1 x", "O"),
        ("Ca 1 Ca.upf", "Ca"),
        ("Ca 1 C.upf", "C"),
        ("Os 1 08-O.LDA.fhi", "O"),
        ("Os 16.0 mine", "O"),
        ("Os 190.2 mine", "Os"),
        ("Fe 55.8 my.upf", "Fe"),
    ],
)
def test_labels(read, species, symbol):
    text = job("ibrav=1, A=12", [f"{species.split()[0]} 0 0 0"], species=[species])
    assert list(read(text, "a.in").atoms.symbols) == [symbol]


@pytest.mark.parametrize(
    ("card", "advice"),
    [
        ("K_POINTS {automatic}\n4 5 6 0 0 0", "--kpts 4 5 6 matches"),
        ("K_POINTS automatic\n4 4 4 1 1 1", "--kpts 4 4 4 is as fine as its grid, but is not"),
        ("K_POINTS gamma", "--kpts 1 1 1 matches"),
        ("K_POINTS\n1\n0.0 0.0 0.0 1.0", "--kpts 1 1 1 matches"),
        ("K_POINTS\n1\n0.25 0.25 0.25 1.0", "choose a grid"),
    ],
)
def test_the_log_gives_the_k_points(read, card, advice):
    text = job("ibrav=3, A=2.87", cards=card)
    assert advice in read(text, "a.in").notes[-1]
    assert "--kpts" not in " ".join(read(text, "a.in", cluster=True).notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (job("ibrav=15, A=4"), "not a lattice"),
        (job("ibrav=1"), "positive celldm"),
        (job("ibrav=1, A=4, celldm(1)=8"), "not both"),
        (job("ibrav=4, A=4"), r"celldm\(3\), or C"),
        (job("ibrav=12, A=4, B=4, C=4, cosAB=90"), "cosines, not angles"),
        (job("ibrav=4, celldm(1)=6, celldm(3)=8/5"), "hold no other"),
        (job("ibrav=0"), "needs CELL_PARAMETERS"),
        (job(cards=f"CELL_PARAMETERS{ROWS}"), "both give the cell"),
        (job("ibrav=0", cards=f"CELL_PARAMETERS alat{ROWS}"), "has no unit"),
        (job(unit="crystal_sg"), "crystal_sg are not read"),
        (job(unit="nm"), "unknown unit"),
        (job().replace("nat = 1", "nat = 2"), "nat = 2, but"),
        (job(species=["Co 1 x"]), "'Fe' is not among"),
        (job(atoms=["Fe 0 0 1/0"]), "holds '1/0'"),
        (job(atoms=["Fe 0 0 9^9^9^9"]), "finite number"),
        (job(atoms=["Fe 0 0 0", "Fe 1 0 0"]), "coincide through a face"),
        (job(atoms=["Fe 0 0 0\nFe .5 .5 .5"]), "more atoms follow"),
        (job(species=["Fe 1 Ni.upf"]), "looks like Fe, but its potential is Ni"),
    ],
    ids=range(18),
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, "a.in")
