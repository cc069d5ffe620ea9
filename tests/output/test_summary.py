from pathlib import Path

import numpy as np
import pytest
from ase.units import Hartree
from matplotlib.figure import Figure
from matplotlib.image import imread
from spectral_fields import block, gaussians, spectral_function

from ksfem.output.summary import write_dos_plot, write_summary

HISTORY = [{"energy_ha": -1 + 0.1**n, "density_residual": 0.2**n} for n in range(1, 6)]


@pytest.fixture
def figures(monkeypatch):
    """The figures that get saved."""
    saved, savefig = [], Figure.savefig

    def record(figure, path):
        saved.append(figure)
        savefig(figure, path)

    monkeypatch.setattr(Figure, "savefig", record)
    return saved


def panels(figure):
    return {axes.get_title(): axes for axes in figure.axes}


def test_contours_and_atoms_are_at_the_users_coordinates(tmp_path, figures):
    positions = np.array([[12.0, 19.0, 30.5], [8.0, 21.0, 30.5]])
    domain = block([np.linspace(-6, 6, 7) + middle for middle in (10, 20, 30)])
    density = spectral_function(domain, 5, gaussians(positions[1:], 1.0))
    box = np.array([[0.0, 0, 1], [0, 1, 0], [-1, 0, 0]])
    write_summary(tmp_path / "s.png", HISTORY, density, [1, 1], positions, box, "$H_2$ ^_$")
    axes = panels(figures[0])["Mid-plane"]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x (bohr)", "y (bohr)")
    contours, atoms = axes.collections
    np.testing.assert_allclose(atoms.get_offsets(), [[12, 19], [8, 21]])
    for level, path in zip(contours.levels[1:-1], contours.get_paths()[1:], strict=True):
        radius = np.sqrt(-2 * np.log(10**level * (2 * np.pi) ** 1.5))
        assert np.linalg.norm(path.vertices - [8, 21], axis=1).max() == pytest.approx(radius, 0.03)


def test_a_long_chain_gets_close_ups(tmp_path, figures):
    positions = np.outer(np.arange(0, 2000, 2.5), [1, 0, 0])
    domain = block([np.linspace(-10, 2010, 50), [-6, 0, 6], [-6, 6]])
    density = spectral_function(domain, 2, lambda x: np.exp(-np.abs(x[:, 1])))
    write_summary(
        tmp_path / "s.png", HISTORY[:1], density, [6] * 800, positions, np.eye(3), "chain"
    )
    left, right = panels(figures[0])["The middle"].get_xlim()
    assert left < 1000 < right < left + 50


def test_two_ranks_draw_one_atom_without_a_history(tmp_path, mpirun):
    script = """
import sys
from ksfem.util import runtime
runtime.prepare()
from spectral_fields import *
from ksfem.output.summary import write_summary
u = spectral_function(block([np.linspace(-4, 4, 5)] * 3), 4, gaussians([[0, 0, 0]], 1.0))
write_summary(sys.argv[1], [], u, np.array([2]), np.zeros((1, 3)), np.eye(3), "He")
assert "matplotlib.pyplot" not in sys.modules
"""
    assert mpirun(2, "-c", script, tmp_path / "s.png", cwd=Path(__file__).parent).stderr == ""
    red, _, blue, _ = np.moveaxis(imread(tmp_path / "s.png"), -1, 0)
    assert np.mean(np.abs(red - blue) > 0.1) > 0.02  # there is colour: the contours


def test_second_spin_points_down(tmp_path, figures):
    energies = np.linspace(-1, 0, 50)
    dos = np.array([1 + energies**2, 2 - energies])
    write_dos_plot(tmp_path / "dos.png", energies, dos, -0.25)
    up, down, fermi = figures[0].axes[0].lines
    np.testing.assert_allclose([up.get_ydata(), -down.get_ydata()], dos / Hartree)
    np.testing.assert_allclose(up.get_xdata(), (energies + 0.25) * Hartree)
    assert fermi.get_xdata()[0] == 0
