import numpy as np
import pytest
from ase.units import Bohr

from ksfem.examples import alkane_chain, aluminum_cluster, silicon_cluster


def test_the_papers_atom_counts():
    assert [len(aluminum_cluster(n)) for n in (1, 3, 5, 7, 9)] == [14, 172, 666, 1688, 3430]
    sizes = [1, (2, 1, 1), (2, 2, 1), 2, 3]
    assert [14 * len(silicon_cluster(n)) for n in sizes] == [252, 434, 756, 1330, 3920]


@pytest.mark.parametrize("carbons", [1, 4, 5])
def test_every_carbon_of_a_chain_is_tetrahedral(carbons):
    atoms = alkane_chain(carbons)
    for carbon in range(carbons):
        bonds = (atoms.positions - atoms.positions[carbon]) / Bohr
        lengths = np.linalg.norm(bonds, axis=1)
        near = np.argsort(lengths)[1:5]
        assert set(lengths[near].round(5)) <= {2.91018, 2.0598}
        unit = bonds[near] / lengths[near, None]
        assert unit @ unit.T == pytest.approx(4 / 3 * np.eye(4) - 1 / 3)
