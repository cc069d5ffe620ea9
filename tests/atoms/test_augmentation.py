"""The sphere of an all-electron atom, against the radial solver."""

from dataclasses import replace

import numpy as np
import pytest
from ase.data import chemical_symbols

from ksfem.atoms.paw.atom import solved
from ksfem.atoms.paw.generator import augmented_atom
from ksfem.atoms.paw.one_centre import OneCentre
from ksfem.atoms.paw.tables import ROUND_TOLERANCE
from ksfem.atoms.radial import solve_atom
from ksfem.atoms.shells import parse_configuration
from ksfem.atoms.xc import functional


def matrices_of(pseudo):
    paw = pseudo.paw
    shared = paw.occupancies(pseudo.r, pseudo.orbitals) / (2 * paw.angulars + 1)
    return paw.spherical(shared).reshape(1, 1, -1)


def ion(pseudo, changed, **more):
    states = pseudo.paw.states | {shell: (f, 0.0) for shell, f in changed.items()}
    paw = replace(pseudo.paw, states=states, **more)
    return solved(replace(pseudo, paw=paw), functional(pseudo.functional))


@pytest.mark.slow
@pytest.mark.parametrize("xc", ["lda", "pbe", "blyp"])
@pytest.mark.parametrize("number", range(1, 37))
def test_every_element_has_all_its_electrons_and_no_ghost(number, xc):
    pseudo = augmented_atom(chemical_symbols[number], functional(xc).name)
    assert pseudo.valence + pseudo.core_electrons == number
    found = np.array([orbital.energy for orbital in pseudo.orbitals])
    for _, energy in pseudo.paw.states.values():  # rounding the projectors moves them so far
        assert np.abs(found - energy).min() < ROUND_TOLERANCE * max(-energy, 1)


@pytest.mark.parametrize(("symbol", "shells"), [("O", "2s1 2p3"), ("Si", "3s1 3p1")])
def test_an_ions_core_gains_what_a_frozen_one_misses(symbol, shells):
    pseudo, changed = augmented_atom(symbol, "pbe"), parse_configuration(shells)
    exact = solve_atom(symbol, "pbe", occupations=changed).energy - pseudo.paw.core.energy
    relaxed, frozen = (
        ion(pseudo, changed, core=core).paw.energy - pseudo.paw.energy - exact
        for core in (pseudo.paw.core, None)
    )
    assert abs(relaxed) < frozen / 4


@pytest.mark.parametrize("xc", ["pw92", "pbe"])
@pytest.mark.parametrize("n_spins", [1, 2])
def test_the_cores_coupling_is_the_derivative_of_its_energy(xc, n_spins):
    pseudo = augmented_atom("Si", "pbe")
    solver, rng = OneCentre(pseudo, functional(xc)).core, np.random.default_rng(1)
    matrices = matrices_of(pseudo) * np.array([0.7, 0.2])[:n_spins, None, None]
    step = 1e-2 * matrices * rng.normal(size=matrices.shape)
    more, less = (solver.relaxed(matrices + sign * step).energy for sign in (1, -1))
    slope = np.sum(solver.relaxed(matrices).coupling * step)
    assert (more - less) / 2 == pytest.approx(slope, rel=1e-2)


def test_the_free_atoms_core_stays_as_it_is():
    pseudo = augmented_atom("Si", "pbe")
    relaxed = OneCentre(pseudo, functional("pbe")).core.relaxed(matrices_of(pseudo))
    assert relaxed.energy == pytest.approx(0, abs=1e-7)  # the radial solver's own accuracy
    assert relaxed.shifts == pytest.approx(0, abs=1e-3)
