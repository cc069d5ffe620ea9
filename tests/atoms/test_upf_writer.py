import re
import shutil
import subprocess

import pytest

from ksfem.atoms.generator import troullier_martins
from ksfem.atoms.pseudoatom import total_energy
from ksfem.atoms.readers import read_pseudopotential
from ksfem.atoms.upf_writer import write_upf
from ksfem.errors import InputError

MOLECULE = """&control pseudo_dir='{folder}', disk_io='none' /
&system ibrav=1, celldm(1)=9, nat=3, ntyp=3, ecutwfc=30, occupations='smearing', degauss=0.02 /
&electrons conv_thr=1e-8 /
ATOMIC_SPECIES
Al 1 Al.upf
C 1 C.upf
H 1 H.upf
ATOMIC_POSITIONS bohr
Al 0 0 0
C 0 0 3.6
H 0 0 5.7
K_POINTS gamma
"""


@pytest.mark.parametrize(
    ("symbol", "xc"), [("H", "vwn"), ("Al", "lda"), ("Li", "pbe"), ("H", "gga_x_b88+gga_c_p86")]
)
def test_a_written_file_reads_back_as_the_same_atom(symbol, xc, tmp_path):
    pseudo = troullier_martins(symbol, xc)
    write_upf(pseudo, tmp_path / "out.upf")
    read = read_pseudopotential(tmp_path / "out.upf", symbol)
    assert read.functional == pseudo.functional
    assert total_energy(read, xc) == pytest.approx(total_energy(pseudo, xc), abs=1e-6)


def test_a_functional_that_upf_cannot_name_is_refused(tmp_path):
    with pytest.raises(InputError, match="no name for the functional lda_x"):
        write_upf(troullier_martins("H", "lda_x"), tmp_path / "H.upf")


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(InputError, match="absent.*cannot write"):
        write_upf(troullier_martins("H"), tmp_path / "absent" / "H.upf")


@pytest.mark.realdata
@pytest.mark.skipif(not shutil.which("pw.x"), reason="needs Quantum ESPRESSO's pw.x")
def test_pw_gives_the_energy_of_ld1s_files(data_dir, tmp_path):
    def electronvolts_per_atom(folder):
        text = MOLECULE.format(folder=folder)
        run = subprocess.run("pw.x", input=text, cwd=tmp_path, capture_output=True, text=True)
        assert run.returncode == 0, run.stdout + run.stderr
        return float(re.search(r"! +total energy += +(\S+) Ry", run.stdout)[1]) * 13.6057 / 3

    for symbol in ("Al", "C", "H"):
        write_upf(troullier_martins(symbol), tmp_path / f"{symbol}.upf")
    reference = electronvolts_per_atom(data_dir.absolute() / "pseudo/ld1_tm")
    assert electronvolts_per_atom(".") == pytest.approx(reference, abs=1e-3)
