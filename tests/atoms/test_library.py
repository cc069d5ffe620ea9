from pathlib import Path

import model_files as model
import pytest

from ksfem.atoms.library import load, normalise_specs
from ksfem.atoms.store import digest
from ksfem.errors import InputError, KsfemWarning

pytestmark = pytest.mark.filterwarnings("error::ksfem.errors.KsfemWarning")


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "b.data").write_text(model.upf_2())
    (tmp_path / "README").write_text("Silicon, in two formats.\n")
    return tmp_path


def sources(symbols, *specs, xc=None):
    pseudos, functional = load(symbols.split(), specs, xc)
    for pseudo in pseudos.values():
        assert sum(each.occupation for each in pseudo.orbitals) == pytest.approx(pseudo.valence)
    return [pseudos[symbol].source for symbol in symbols.split()], functional.name


def test_the_default_is_paw_and_then_gth():
    assert sources("H Tc H") == (["paw", "gth", "paw"], "lda")


def test_an_elements_own_spec_comes_first():
    assert sources("H He Li", "gth", "h=none", "Li=tm") == (["none", "gth", "tm"], "lda")
    assert sources("H He", "He=tm", xc="vwn") == (["paw", "tm"], "vwn")


def test_files_come_before_built_ins_and_set_their_functional(folder):
    assert sources("Si H", "tm", str(folder)) == (["b.data", "tm"], "pbe")


def test_gth_follows_the_functional():
    assert load(["H"], ["gth"], "pbe")[0]["H"].functional == "pbe"
    assert load(["Na"], ["Na=gth:valence=1"], "pw92")[0]["Na"].valence == 1
    with pytest.warns(KsfemWarning, match="uses revpbe.*made with pbe"):
        load(["H"], ["gth"], "revpbe")


def test_with_no_functional_built_ins_are_lda_and_files_draw_no_warning(folder):
    specs = [str(folder), "H=tm", "He=gth", "Li=none"]
    pseudos, xc = load(["H", "He", "Li", "Si"], specs, "none")
    assert (xc.name, xc.ids) == ("none", ())
    assert [each.functional for each in pseudos.values()] == ["lda", "lda", "lda", "pbe"]


@pytest.mark.parametrize("source", ["tm", "gth", "none"])
def test_a_built_in_can_be_chosen_apart_from_the_runs_functional(source):
    apart = load(["H"], [f"{source}:xc=lda_x"], "none")[0]["H"]
    assert digest(apart) == digest(load(["H"], [source], "lda_x")[0]["H"])
    assert load(["H"], [f"H={source}:xc=lda_x"], "pbe")[0]["H"].functional == "lda_x"
    assert sources("H He", f"H={source}:xc=gga_x_pbe+gga_c_pbe")[1] == "pbe"


def test_channel_options_reach_the_reader(tmp_path):
    (tmp_path / "a=b.fhi").write_text(model.fhi())
    pseudos, _ = load(["Si"], [f"Si={tmp_path}/a=b.fhi:local=0:lmax=1"], None)
    assert [each.angular for each in pseudos["Si"].projectors] == [1]


def test_of_one_potential_in_two_formats_the_upf_is_taken(folder):
    (folder / "a.data").write_text(model.psp8())
    assert sources("Si", str(folder))[0] == ["b.data"]


def test_different_potentials_are_not_chosen_between(folder):
    (folder / "a.data").write_text(model.psp8().replace("\n0 3.0\n", "\n0 3.1\n"))
    with pytest.raises(InputError, match="b.data and a.data are different.*--pseudo Si="):
        load(["Si"], [str(folder)], None)


def test_an_unusable_file_is_passed_over_aloud(folder):
    (folder / "a.data").write_text(model.upf_2().replace('"NC"', '"US"'))
    with pytest.warns(KsfemWarning, match="b.data is used.*a.data: this is an ultrasoft"):
        load(["Si"], [str(folder)], None)


def test_a_damaged_file_does_not_give_way_to_the_next_source(tmp_path):
    (tmp_path / "Si.upf").write_text(model.upf_2()[:60])
    with pytest.raises(InputError, match="Si.upf: .*cut off"):
        load(["Si"], [str(tmp_path), "tm"], None)


def test_functionals_that_disagree(folder):
    with pytest.warns(KsfemWarning, match=r"uses lda.*Si \(b.data\) was made with pbe"):
        load(["Si"], [str(folder)], "lda")
    (folder / "b.data").write_text(model.upf_2(functional="VDW-DF"))
    with pytest.raises(InputError, match="b.data.*VDW-DF.*--xc"):
        load(["Si"], [str(folder)], None)


@pytest.mark.parametrize(
    ("symbol", "specs", "message"),
    [
        ("Cu", ["tm"], "tm covers H to Ar.*Cu=gth"),
        ("Rb", ["none"], "none covers H to Kr"),
        ("U", [], "U=FILE"),
        ("C", ["{}"], "for Si, not for C"),
        ("C", ["C={}/b.data"], "b.data is for Si, not for C"),
        ("Si", ["S={}/b.data"], "for Si, not for S"),
        ("Si", ["Si={}/README"], "README: .*known format"),
        ("C", ["{}/gone"], "no such file or folder"),
        ("C", [""], "no such file or folder"),
        ("C", ["Q=tm"], "not a chemical element"),
        ("C", ["C=tm", "C=gth"], "two sources"),
        ("C", ["C=tm:local=1"], "does not apply"),
        ("Si", ["{}:lloc=1"], "local=N"),
        ("Si", ["{}:xc=pbe"], "xc= is for built-in"),
        ("C", ["tm:xc=none"], "made with a functional"),
        ("C", ["tm:xc=pbee"], "tm:xc=pbee: Unknown functional"),
    ],
)
def test_bad_specs(folder, symbol, specs, message):
    with pytest.raises(InputError, match=message):
        load([symbol], [spec.format(folder) for spec in specs], None)


def test_python_values_become_specs():
    assert normalise_specs(None) == ()
    assert normalise_specs("gth") == ("gth",)
    assert normalise_specs([Path("tm"), "tm"]) == ("./tm", "tm")
    assert normalise_specs({"al": Path("a/b"), 1: "none"}) == ("Al=a/b", "H=none")
    with pytest.raises(InputError, match="not a pseudopotential spec"):
        normalise_specs(3)


@pytest.mark.realdata
def test_real_folders(data_dir):
    assert sources("O H", str(data_dir / "pseudo/dojo_lda")) == (["O.upf", "H.upf"], "pw92")
    with pytest.raises(InputError, match="different pseudopotentials for Al"):
        load(["Al"], [str(data_dir / "pseudo/fhi")], None)
