"""A loop of runs keeps nothing of those whose results it has dropped."""

import gc
import weakref

import pytest
from ase import Atoms

import ksfem

COARSE = {"order": 4, "cell_size": 3.0, "accuracy": "draft", "quiet": True}


@pytest.fixture(autouse=True)
def _no_automatic_collection():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        (Atoms("He"), {"external_potential": lambda x: 0.01 * x[2], "forces": True}),
        (Atoms("He", cell=[4, 4, 4], pbc=True), {"kpts": (2, 1, 1), "order": 8}),
    ],
    ids=["isolated", "periodic"],
)
def test_orbitals_go_with_the_result_and_the_mesh_with_the_next_run(atoms, options):
    result = ksfem.ground_state(atoms, **COARSE | options)
    fields = [weakref.ref(each) for each in (result, result.state, result.system, result.space)]
    space = result.space.function_space
    mesh, element = [weakref.ref(each) for each in (space, space.mesh)], space.ufl_element()
    del result, space
    assert [each() for each in fields] == [None] * 4
    later = ksfem.ground_state(atoms, **COARSE | options)
    assert [each() for each in mesh] == [None] * 2
    assert later.space.function_space.ufl_element() is element  # shared, so none piles up
