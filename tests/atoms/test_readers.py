import hashlib
import re
from dataclasses import replace

import model_files as model
import numpy as np
import pytest

from ksfem.atoms.pseudoatom import solve_pseudo_atom
from ksfem.atoms.radial import solve_atom
from ksfem.atoms.readers import gth, identify, read_pseudopotential
from ksfem.atoms.readers.functionals import from_abinit, from_espresso
from ksfem.atoms.store import digest
from ksfem.errors import InputError

MEV = 1 / 27211.386
FORMATS = [model.upf_1, model.upf_2, model.psp8, model.fhi]
GTH = "Si GTH-PBE-q4\n2 2\n0.5 1 -6.0\n2\n0.4 2 9.0 -2.0\n 3.0\n0.5 1 2.5\n"


@pytest.fixture
def read(tmp_path):
    def read(text, *arguments, encoding="utf-8", **options):
        path = tmp_path / "potential.txt"
        path.write_text(text, encoding=encoding)
        return read_pseudopotential(path, *arguments, **options)

    return read


def integral(pseudo, values):
    return np.trapezoid(values * pseudo.r**3, np.log(pseudo.r))


def same(first, second):
    return digest(replace(first, checksum="")) == digest(replace(second, checksum=""))


def kernel(pseudo, angular):
    """Σ β(r) strength β(r') of one channel."""
    channel = [each for each in pseudo.projectors if each.angular == angular]
    return sum(each.strength * np.outer(each.values, each.values) for each in channel)


def levels(pseudo):
    atom = solve_pseudo_atom(pseudo, pseudo.functional)
    return [orbital.energy for orbital in atom.orbitals if orbital.occupation]


@pytest.mark.parametrize("write", FORMATS)
def test_units_and_factors_are_undone(read, write):
    pseudo = read(write())
    assert (pseudo.symbol, pseudo.valence, pseudo.functional) == ("Si", 4, "pbe")
    assert pseudo.r[0] > 0
    assert pseudo.local == pytest.approx(model.local(pseudo.r), abs=1e-10)
    assert pseudo.core_density == pytest.approx(model.core(pseudo.r), abs=1e-10)
    assert pseudo.checksum == hashlib.sha256(write().encode()).hexdigest()


@pytest.mark.parametrize("write", FORMATS[:3])
def test_projectors(read, write):
    pseudo = read(write().replace("\n", "\r\n"), encoding="utf-8-sig")
    for angular, strength in enumerate(model.STRENGTHS):
        beta = model.beta(angular, pseudo.r)
        assert np.allclose(kernel(pseudo, angular), strength * np.outer(beta, beta), atol=1e-9)


def test_a_full_coupling_matrix_keeps_its_operator(read):
    coupling = np.array([[2.0, -0.7], [-0.7, 0.5]])
    pseudo = read(model.upf_2((0, 0), [model.beta(n, model.R) for n in (0, 2)], coupling))
    betas = np.array([model.beta(n, pseudo.r) for n in (0, 2)])
    assert np.allclose(kernel(pseudo, 0), betas.T @ coupling @ betas, atol=1e-9)


@pytest.mark.parametrize(("local", "lmax"), [(2, 2), (0, 2), (1, 1), (0, 0)])
def test_fhi_acts_on_its_own_waves_as_the_semilocal_potential(read, local, lmax):
    pseudo = read(model.fhi(), local=local, lmax=lmax)
    assert [each.angular for each in pseudo.projectors] == sorted(set(range(lmax + 1)) - {local})
    for each in pseudo.projectors:
        wave = model.wave(each.angular, pseudo.r) / pseudo.r
        separable = each.values * each.strength * integral(pseudo, each.values * wave)
        expected = model.semilocal(each.angular, pseudo.r) * wave
        assert pseudo.local * wave + separable == pytest.approx(expected, abs=1e-7)


def test_absent_and_zero_projectors(read):
    assert read(model.upf_2(angulars=())).projectors == ()
    idle = model.upf_2(betas=[0 * model.R] * 2, coupling=np.zeros((2, 2)))
    assert read(idle).projectors == ()


@pytest.mark.parametrize("coupling", [[[2.0, 0], [0, 0.5]], [[2.0, -0.7], [-0.7, 0]]])
def test_a_lost_projector_is_refused(read, coupling):
    with pytest.raises(InputError, match="l = 0 is all zeros"):
        read(model.upf_2((0, 0), [model.beta(0, model.R), 0 * model.R], np.array(coupling)))


def test_a_lost_projector_is_refused_in_psp8(read, monkeypatch):
    monkeypatch.setattr(model, "beta", lambda angular, r: (1 - angular) * np.exp(-(r**2)))
    with pytest.raises(InputError, match="l = 1 is all zeros"):
        read(model.psp8())


def test_gipaw_data_do_not_make_a_paw_data_set(read):
    gipaw = "<PP_GIPAW_RECONSTRUCTION_DATA>\n1\n</PP_GIPAW_RECONSTRUCTION_DATA>"
    stub = f"<PP_PAW>\n<PP_PAW_FORMAT_VERSION>\n1\n</PP_PAW_FORMAT_VERSION>\n{gipaw}\n</PP_PAW>\n"
    assert same(read(model.upf_1() + stub), read(model.upf_1()))
    with pytest.raises(InputError, match="a PAW dataset in UPF"):
        read(model.upf_1().replace("NC Norm", "PAW Norm") + stub)


@pytest.mark.parametrize(
    ("old", "new"),
    [("0 0 0\n" * 10, "\n" * 10), ("free\n\ntext\n4.0 3\n", "\n" * 4), ("\n", "\n\n")],
)
def test_fhi_passes_over_the_lines_that_abinit_does(read, old, new):
    assert same(read(model.fhi().replace(old, new)), read(model.fhi()))


def test_fhi_with_the_old_header_has_no_core(read):
    old = read(model.fhi().replace("2.0 1.0 0\n", "4--- notes\n"))
    assert same(old, replace(read(model.fhi()), core_density=None))


def test_noise_beyond_ten_bohr_is_dropped(read):
    pseudo = read(model.upf_2(potential=model.local(model.R) + 1e-3 * (model.R > 10.005)))
    assert pseudo.local == pytest.approx(model.local(pseudo.r), abs=1e-10)


def test_entities_are_not_expanded(read):
    text = '<!DOCTYPE UPF [<!ENTITY z "4">]>' + model.upf_2().replace('ce="4"', 'ce="&z;"')
    with pytest.raises(InputError, match="'&z;'"):
        read(text)


@pytest.mark.parametrize(
    ("write", "old", "new", "reason"),
    [
        (model.upf_2, '"NC"', '"USPP"', "ultrasoft"),
        (model.upf_2, '"NC"', '"PAW"', "PAW"),
        (model.upf_2, 'has_so="F"', 'has_so="true"', "spin-orbit"),
        (model.upf_2, 'z_valence="4"', 'z_valence="3"', "valence charge"),
        (model.upf_2, "1.000000000000E-01", "NaN", "'NaN'"),
        (model.upf_1, "NC Norm", "US Norm", "ultrasoft"),
        (model.upf_1, "<PP_MESH>", "<PP_ADDINFO>\n0 0.5\n</PP_ADDINFO><PP_MESH>", "spin-orbit"),
        (model.psp8, "0 switch", "2 switch", "spin-orbit"),
        (model.psp8, "1.000000000000D-02", "inf", "'inf'"),
        (model.psp8, "8 -101130", "7 -101130", "PAW"),
        (model.psp8, "8 -101130", "1 -101130", "format 1"),
        (lambda: GTH, "2.5", "2.5\n0.01", "spin-orbit"),
        (lambda: GTH, "0.5 1 2.5", "0.5 1", "cut off"),
        (lambda: GTH, "GTH", "notes", "known format"),
    ],
)
def test_refusals_name_the_file_and_the_reason(read, write, old, new, reason):
    with pytest.raises(InputError, match=f"potential.txt: .*{reason}"):
        read(write().replace(old, new))


@pytest.mark.parametrize("write", FORMATS)
def test_a_cut_off_file_is_refused(read, write):
    text = write()
    for share in np.linspace(0.01, 0.99, 9):
        with pytest.raises(InputError, match="cut off"):
            read(text[: int(share * len(text))])


@pytest.mark.parametrize("write", [*FORMATS, lambda: GTH])
def test_the_element_is_checked(read, tmp_path, write):
    with pytest.raises(InputError, match="for Si, not for C"):
        read(write(), "C")
    assert identify(tmp_path / "potential.txt")[1] == ["Si"]


def test_channel_options_must_fit(read):
    with pytest.raises(InputError, match="l = 0 to 2"):
        read(model.fhi(), lmax=3)
    with pytest.raises(InputError, match="for fhi files"):
        read(model.upf_2(), local=1)


def test_names_of_functionals():
    assert from_espresso("SLA\u00a0 PW NOGX NOGC") == from_abinit(-1012) == from_abinit(7) == "pw92"
    assert from_espresso("SLA-PW-PBX-PBC") == from_abinit(11) == "pbe"
    assert from_espresso(" SLA PZ NOGX NOGC PZ") == from_abinit(2) == "lda"
    assert from_espresso("SLA PW PBX PBC VDW1") not in ("pbe", None)
    assert from_espresso("SLA B88 LYP BLYP") == from_abinit(18) == "blyp"
    assert from_espresso("NOX LYP OPTX BLYP") == from_abinit(-110131) == "gga_x_optx+gga_c_lyp"
    assert from_espresso("SLA PW PBE PBE PBE") == from_espresso("GGA_X_PBE GGA_C_PBE") == "pbe"
    assert from_abinit(13) == "ABINIT's ixc 13"
    assert from_espresso("") is None


def test_a_gth_core_is_willands_gaussian(read):
    """CP2K's coefficient is 4π Q / (√(2π) r)³ for a core of Q electrons."""
    height = 4 * np.pi * 1.5 / (np.sqrt(2 * np.pi) * 0.3) ** 3
    text = GTH.replace("GTH-", "GTH-NLCC-").replace("-6.0\n", f"-6.0\nNLCC 1\n0.3 1 {height}\n")
    pseudo = read(text)
    assert 4 * np.pi * integral(pseudo, pseudo.core_density) == pytest.approx(1.5)
    assert same(replace(pseudo, core_density=None), read(GTH))


def test_a_gth_core_may_have_several_terms(read):
    pseudo = read(GTH.replace("-6.0\n", "-6.0\nNLCC 2\n0.3 1 2.0\n0.5 2 0.0 3.0\n"))
    r = pseudo.r
    expected = 2 * np.exp(-(r**2) / 0.18) + 12 * r**2 * np.exp(-2 * r**2)
    assert 4 * np.pi * pseudo.core_density == pytest.approx(expected)


def test_gth_entries_that_are_not_available_are_passed_over(read):
    table = f"Si GTH-PBE-q12\n NA\n\n{GTH}\nP GTH-PBE-q5\n NA\n"
    assert same(read(table, "Si"), read(GTH))
    uzh = gth.bundled_table("pbe").with_name("POTENTIAL_UZH")
    assert read_pseudopotential(uzh, "La", valence=11).functional == "pbe"


def test_gth_projectors_are_normalised(read):
    pseudo = read("Si GTH\n4\n0.5 0\n2\n0.4 3 1 0 0 2 0 3\n0.6 2 1 0 2\n")
    norms = [integral(pseudo, each.values**2) for each in pseudo.projectors]
    assert norms == pytest.approx([1.0] * 5, abs=1e-9)


@pytest.mark.parametrize("symbol", ["O", "Si", "Ge"])
def test_gth_levels_are_those_of_the_all_electron_atom(symbol):
    pseudo = read_pseudopotential(gth.bundled_table("pade"), symbol)
    atom = solve_atom(symbol, "lda", relativistic=True)
    valence = sorted(orbital.energy for orbital in atom.orbitals if orbital.occupation)[-2:]
    assert levels(pseudo) == pytest.approx(valence, abs=1e-3)


def test_entries_of_a_gth_table_are_chosen_by_valence_and_functional():
    table = gth.bundled_table("pade").with_name("GTH_POTENTIALS")
    assert read_pseudopotential(table, "Na").valence == 9
    assert read_pseudopotential(table, "Na", valence=1).valence == 1
    assert read_pseudopotential(table, "C", xc="pbe").functional == "pbe"
    assert read_pseudopotential(table, "C", xc="pw92").functional == "pw92"
    assert same(*(read_pseudopotential(table, "C", xc=xc) for xc in ("pbe", "revpbe")))
    with pytest.raises(InputError, match="no entry fits"):
        read_pseudopotential(table, "Na", valence=2)


@pytest.mark.realdata
def test_real_files_load_or_are_refused(data_dir):
    paths = sorted(data_dir.glob("pseudo/*/*"))
    assert paths
    for path in paths:
        if path.parent.name == "refuse":
            reason = path.stem.split("_")[1]
            with pytest.raises(InputError, match=f"(?i): this is .*{reason}"):
                read_pseudopotential(path)
        else:
            assert read_pseudopotential(path).symbol in re.split("[-_.]", path.name)


@pytest.mark.realdata
@pytest.mark.parametrize("name", ["dojo_lda/Al", "dojo_lda/H", "dojo_pbe/C", "dojo_pbe/O"])
def test_upf_and_psp8_give_one_energy(data_dir, name):
    pair = [read_pseudopotential(data_dir / f"pseudo/{name}.{end}") for end in ("upf", "psp8")]
    first, second = (solve_pseudo_atom(each, each.functional).energy for each in pair)
    assert first == pytest.approx(second, abs=0.01 * MEV)


@pytest.mark.realdata
@pytest.mark.parametrize("name", ["dojo_lda/Cu", "dojo_pbe/N", "misc/Si.pbe-hgh"])
def test_levels_are_those_stated_in_the_file(data_dir, name):
    path = data_dir / f"pseudo/{name}.upf"
    stated = [float(x) / 2 for x in re.findall(r'pseudo_energy="(.*?)"', path.read_text())]
    assert levels(read_pseudopotential(path)) == pytest.approx(sorted(stated), abs=1e-5)


@pytest.mark.realdata
def test_one_atom_from_independent_files(data_dir):
    def from_file(name, **options):
        return levels(read_pseudopotential(data_dir / "pseudo" / name, **options))

    assert from_file("fhi/14-Si.LDA.fhi", local=1, lmax=2) == pytest.approx(
        from_file("dojo_lda/Si.upf"), abs=1e-5
    )
    analytic = levels(read_pseudopotential(gth.bundled_table("pbe"), "Si"))
    assert analytic == pytest.approx(from_file("misc/Si.pbe-hgh.upf"), abs=1e-6)
