"""The start that earlier geometries give the next one."""

import numpy as np
import pytest
from ase.build import molecule

import ksfem
from ksfem.linalg.products import gram
from ksfem.settings import PathTuning, Settings
from ksfem.workflows.history import History, kolafa_weights

SMALL = {"accuracy": "draft", "order": 4, "cell_size": 2.0, "vacuum": 7.0, "dos": False}
SMALL |= {"pseudo": "tm"}


def outside(result, values):
    """The squared norm of the result's four lowest states that the span of `values` lacks."""
    solver = result.state.channels[0].valence
    states = np.linalg.qr(solver.orbitals.to_array()[:, :4])[0]
    return 4 - np.sum((np.linalg.qr(values)[0].T @ states) ** 2)


def along_a_line(monkeypatch, **options):
    """The last result, and its start's orbitals before and after they were advanced."""
    seen, advance = [], History.advance

    def watched(self, model, saved):
        before = saved[0][0].orbitals.to_array()
        is_foreseen = advance(self, model, saved)
        seen.append((is_foreseen, before, saved[0][0].orbitals.to_array()))
        return is_foreseen

    monkeypatch.setattr(History, "advance", watched)
    atoms = molecule("H2O")
    atoms.calc = ksfem.KSFEM(**SMALL | options)
    step = 0.005 * np.random.default_rng(0).normal(size=(3, 3))
    for _ in range(3):
        atoms.positions += step
        atoms.get_forces()
    return atoms.calc.result, *seen[-1]


@pytest.mark.parametrize("solver", ["chfsi", "subspace"])
def test_extrapolated_orbitals_are_far_nearer_than_the_last_ones(monkeypatch, solver):
    result, is_foreseen, before, after = along_a_line(monkeypatch, solver=solver)
    assert is_foreseen
    assert outside(result, after) < outside(result, before) / 10
    overlap = gram(result.state.channels[0].valence.orbitals).to_dense()
    assert np.linalg.cond(overlap) < 10


def test_no_orbitals_are_kept_without_room_for_them(monkeypatch):
    no_room = Settings(path=PathTuning(history_memory=0.0))
    result, is_foreseen, before, after = along_a_line(monkeypatch, settings=no_room)
    assert result.converged
    assert not is_foreseen
    assert np.array_equal(before, after)


def test_kolafa_s_weights_foresee_an_oscillation_without_lag():
    assert kolafa_weights(4) == pytest.approx([2.8, -2.8, 1.2, -0.2])
    foreseen = kolafa_weights(4) @ np.exp(-0.3j * np.arange(1, 5))
    assert abs(foreseen.imag) < 1e-4 < foreseen.real - 1 < 0.05
