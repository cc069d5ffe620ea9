"""`ksfem bands`, its picture, and the calculator's paths and whole grid."""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.dft import DOS
from ase.dft.kpoints import get_monkhorst_pack_size_and_offset
from ase.units import Hartree
from matplotlib.figure import Figure
from mpi4py import MPI

import ksfem
from ksfem.options import Options
from ksfem.output.bands import bands_plot
from ksfem.workflows.band_structure import bands
from ksfem.workflows.kpts import path_of


@pytest.fixture
def axes(monkeypatch):
    """Those of each picture that is saved."""
    drawn, savefig = [], Figure.savefig

    def save(figure, *args, **keywords):
        drawn.append(figure.axes[0])
        savefig(figure, *args, **keywords)

    monkeypatch.setattr(Figure, "savefig", save)
    return drawn


def run_bands(atoms, folder, path=None, n_points=None, **options):
    options = Options.of(output=folder, accuracy="draft", quiet=True, **options)
    assert bands(atoms, options, path, n_points, MPI.COMM_WORLD)
    return (folder / "ksfem.log").read_text()


@pytest.mark.parametrize(
    ("path", "labels"), [("GXWKGL", "the primitive cell"), ("GXM", "this cell, primitive cubic")]
)
def test_the_log_names_the_lattice_and_the_folding(tmp_path, path, labels):
    log = run_bands(bulk("Si", cubic=True), tmp_path, path, dry_run=True)
    assert "The lattice is face-centred cubic" in log
    assert f"4 primitive cells, so the bands are folded; the labels are those of {labels}" in log


@pytest.mark.parametrize(
    ("path", "n_points", "message"),
    [("GG", None, "same point"), ("GX,L", None, "lone point"), (None, 10**9, "at most 10,000")],
)
def test_a_bad_path_is_refused_before_anything_is_written(tmp_path, path, n_points, message):
    with pytest.raises(ksfem.InputError, match=message):
        run_bands(bulk("Si"), tmp_path / "out", path, n_points)
    assert not (tmp_path / "out").exists()


def test_a_fixed_moment_has_two_fermi_levels(tmp_path, axes):
    """A chain along z, in a cell of two atoms that holds two electrons of one spin and none."""
    chain = Atoms("H2", [[0, 0, 0], [0, 0, 2.5]], cell=[0, 0, 5], pbc=[0, 0, 1])
    run_bands(chain, tmp_path, n_points=2, multiplicity=3, kpts=(1, 1, 2))
    found, result = (json.loads((tmp_path / f"{n}.json").read_text()) for n in ("bands", "result"))
    assert found["distances_per_angstrom"] == pytest.approx([0, np.pi / 2.5])
    assert found["kpoints"] == [[0, 0, 0], [0, 0, 1]]
    levels, fermi = np.array(found["bands_ha"]), np.array(found["fermi_levels_ha"])
    assert (levels < fermi[:, None, None]).sum(axis=2).tolist() == [[2, 2], [0, 0]]
    assert fermi == pytest.approx(result["fermi_levels_ha"])
    assert found["fermi_level_ha"] == fermi.max() > fermi.min()
    lines = {line.get_label(): line.get_ydata()[0] for line in axes[0].lines}
    for spin, name in enumerate(["up", "down"]):
        below = (fermi[spin] - levels[spin, 0, 0]) * Hartree
        assert lines[f"Fermi level, {name}"] - lines[name] == pytest.approx(below)


def test_the_labels_of_a_short_segment_do_not_overlap(axes):
    marks = np.array([0, 1, 1.01, 2, 2, 2.01, 3])
    bands_plot(marks, np.zeros((1, 7, 1)), marks, "XGZUSRT", np.zeros(1))
    ticks = axes[0].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["X", "Γ", "\nZ", "U|S", "\nR", "T"]


def test_the_calculator_takes_the_same_paths():
    atoms = bulk("Si", cubic=True)
    assert np.abs(path_of({"path": "GL", "npoints": 2}, atoms).kpts[1]) == pytest.approx([0.5] * 3)
    for size, message in [
        ({"npoints": 10**9}, "at most 10,000"),
        ({"density": 1e300}, "at most 10,000"),
        ({"npoints": 2.5}, "^npoints must be a whole"),
        ({"density": np.nan}, "^density must be"),
        ({"npoints": 5, "density": 5}, "both"),
    ]:
        with pytest.raises(ksfem.InputError, match=message):
            ksfem.KSFEM(kpts={"path": "GL", **size})


def test_the_tetrahedron_method_unfolds_the_grid():
    """The vectors are not the shortest, and the counts are unequal, odd and even."""
    atoms = Atoms("H", cell=[[1.8, 0, 0], [1.8, 1.8, 0], [0, 0, 2.1]], pbc=True)
    atoms.calc = calculator = ksfem.KSFEM(accuracy="draft", kpts=(4, 4, 3), temperature=3000)
    atoms.get_potential_energy()
    points, index = calculator.get_bz_k_points(), calculator.get_bz_to_ibz_map()
    assert tuple(get_monkhorst_pack_size_and_offset(points)[0]) == (4, 4, 3)
    assert np.bincount(index) / 48 == pytest.approx(calculator.get_k_point_weights())
    assert index.max() + 1 == 6 * 2  # of the square's 16 points, and of the line's 3
    solved = calculator.result.bands_at(points, 1)[0, :, 0] * Hartree
    assert [calculator.get_eigenvalues(k)[0] for k in index] == pytest.approx(solved, abs=0.02)
    dos = DOS(calculator, width=0, npts=4001)
    states = np.trapezoid(dos.get_dos(), dos.get_energies())
    assert states == pytest.approx(2 * calculator.get_number_of_bands(), rel=0.02)
    calculator.set(kpts={"path": "GX", "npoints": 2})
    assert calculator.band_structure().get_labels()[1] == pytest.approx([0, np.pi / 1.8])
    with pytest.raises(ksfem.InputError, match="needs the grid"):
        DOS(calculator, width=0)
