"""Each eigensolver, at Γ and with k-points, by spin, forces, stress, restart and ranks.

The cells are too small for truncation to drop anything; tests/scf/ has larger ones. As a program,
this solves the named `CASES`, and prints their `figures`.
"""

import json
import sys
import warnings
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr
from mpi4py import MPI

import ksfem
from ksfem.errors import KsfemWarning
from ksfem.planning.accuracy import GPA, LEVELS, TRUNCATION_SHARE

pytestmark = pytest.mark.filterwarnings(
    "ignore:the mesh errs", "ignore:a vacuum under", "ignore:some occupations are fractional"
)

# Silylene has s and p projectors, a core correction, and a low triplet. There is no symmetry.
MOLECULE = Atoms("SiH2", [(0, 0, 0), (1.45, 0.3, 0.2), (-0.45, 1.4, -0.3)])
CRYSTAL = Atoms(MOLECULE, cell=[(4.3, 0, 0), (0.4, 4.2, 0), (0.3, -0.5, 4.0)], pbc=True)
COMMON = {"accuracy": "fine", "temperature": 1000, "dos": False, "quiet": True}
ISOLATED = {"order": 3, "cell_size": 2.4, "vacuum": 5.5, "forces": True}
PERIODIC = {"order": 4, "cell_size": 2.9, "stress": True}
MOMENTS = {"spin": 2, "no spin": None}

# A third of what `fine` promises for forces and the stress (GPa), and truncation's share of energy.
ALLOWED = {
    "energy": 3 * TRUNCATION_SHARE * LEVELS["fine"].pseudo_target,
    "forces": 1e-4,
    "stress": 0.03,
}
SAME_SOLVER = ALLOWED | {"energy": 5e-6}  # three times the SCF cycle's threshold

NORM_CONSERVING = {"pseudo": "tm-core"}
NO_CORE = {"pseudo": "tm"}  # on the molecule's elements a core correction swings below zero
PLUS_U = NORM_CONSERVING | {"hubbard": "Si-3p=2"}
PAW = {"pseudo": "paw", "xc": "pbe"}
PAW_PLUS_U = PAW | {"hubbard": "Si-3p=3"}
CHOICES = {
    "ChFSI": {"solver": "chfsi"},
    "subspace projection": {"basis": "filtered"},
    "support functions": {"basis": "optimized"},
    "LOBPCG": {},  # the number of k-points chooses between these two
    "LOBPCG with Shirley's interpolation": {},
}


@dataclass(frozen=True, eq=False)
class Row:
    """One eigensolver on one system. Only the column `spin` tries the other spin too."""

    eigensolver: str
    kpts: tuple[int, int, int] | None  # None for the molecule
    spin: str
    quick: str = ""  # the columns that are not slow, with that `spin`
    potential: dict = field(default_factory=NORM_CONSERVING.copy)
    reference: str = "ChFSI"  # the eigensolver to compare with,
    cells: int = 1  # in a supercell of so many along a

    @property
    def atoms(self):
        return CRYSTAL if self.kpts else MOLECULE

    def options(self, moment):
        """A `moment` of None turns spin off."""
        mesh = PERIODIC | {"kpts": self.kpts} if self.kpts else ISOLATED
        spin = {"spin": False} if moment is None else {"multiplicity": moment + 1}
        return COMMON | mesh | self.potential | CHOICES[self.eigensolver] | spin


CHFSI, PROJECTION, SUPPORTS, LOBPCG, SHIRLEY = CHOICES
GAMMA, FEW, DENSE = (1, 1, 1), (3, 1, 1), (12, 14, 1)  # Shirley's needs 80 irreducible points
ROWS = {
    "chfsi": Row(CHFSI, None, "spin", "spin forces", NO_CORE, reference=PROJECTION),
    "chfsi gamma": Row(CHFSI, GAMMA, "no spin", "spin forces stress", reference=PROJECTION),
    "projection": Row(PROJECTION, None, "spin", "spin", NO_CORE),
    "projection gamma": Row(PROJECTION, GAMMA, "no spin", "spin forces restart ranks"),
    "supports": Row(SUPPORTS, None, "no spin", "spin", NO_CORE),
    "supports gamma": Row(SUPPORTS, GAMMA, "no spin", "spin"),
    "lobpcg": Row(LOBPCG, FEW, "spin", "spin forces stress restart ranks", cells=3),
    "shirley": Row(SHIRLEY, DENSE, "no spin", "forces", reference=LOBPCG, cells=2),
    "projection gamma +U": Row(PROJECTION, GAMMA, "spin", "", PLUS_U),
    "chfsi paw": Row(CHFSI, None, "spin", "forces", PAW, reference=PROJECTION),
    "chfsi gamma paw": Row(CHFSI, GAMMA, "no spin", "", PAW, reference=PROJECTION),
    "projection gamma paw": Row(PROJECTION, GAMMA, "no spin", "forces restart ranks", PAW),
    "supports gamma paw": Row(SUPPORTS, GAMMA, "no spin", "", PAW),
    "lobpcg paw +U": Row(LOBPCG, FEW, "no spin", "stress", PAW_PLUS_U, cells=3),
    "shirley paw": Row(SHIRLEY, DENSE, "no spin", "", PAW, reference=LOBPCG, cells=2),
}
CASES = {f"{n}, {spin}": (row, MOMENTS[spin]) for n, row in ROWS.items() for spin in MOMENTS}
FAULTS = {
    "supports, spin": "the descent stops on the energy, with forces that are 2e-4 Ha/bohr off"
}


def column(name):
    """Run a test on every case that the column applies to."""
    cases = []
    for case, (row, moment) in CASES.items():
        is_own = moment == MOMENTS[row.spin]
        if (is_own or name == "spin") and (row.kpts or name != "stress"):
            marks = [] if is_own and name in row.quick.split() else [pytest.mark.slow]
            if case in FAULTS:
                marks.append(pytest.mark.xfail(reason=FAULTS[case], raises=AssertionError))
            cases.append(pytest.param(case, marks=marks))
    return pytest.mark.parametrize("case", cases)


def checked(result, row):
    assert result.converged
    assert result.eigensolver == row.eigensolver
    return result


@cache
def solved(row, moment, cells):
    """A calculator that began at this ground state, and that state's result."""
    calculator = ksfem.KSFEM(**row.options(moment and cells * moment))
    calculator.get_forces(row.atoms.repeat((cells, 1, 1)) if row.kpts else row.atoms)
    return calculator, checked(calculator.result, row)


@pytest.fixture(scope="module", autouse=True)
def free_the_ground_states():
    yield
    solved.cache_clear()


def ground_state(case):
    return solved(*CASES[case], 1)[1]


def figures(result):
    stress = np.zeros((3, 3)) if result.stress is None else result.stress * GPA
    return {"energy": result.free_energy, "forces": result.forces, "stress": stress}


def assert_close(found, expected, limits):
    for name, limit in limits.items():
        assert np.array(found[name]) == pytest.approx(expected[name], abs=limit), name


def to_both_sides(case, strain, moves):
    """The ground states on the same mesh after a strain and moves in bohr, and their opposite."""
    (row, moment), ends = CASES[case], []
    calculator, middle = solved(row, moment, 1)
    for sign in (1, -1):
        atoms, change = row.atoms.copy(), np.eye(3) + sign * strain
        atoms.cell = atoms.cell @ change
        atoms.positions = atoms.positions @ change + sign * moves * Bohr
        calculator.get_forces(atoms)
        assert calculator.result.problem.spec is middle.problem.spec
        ends.append(checked(calculator.result, row))
    return ends


def direction(seed):
    values = np.random.default_rng(seed).normal(size=(3, 3))
    return values / np.linalg.norm(values)


def reference_for(row):
    """The row of the `reference`, which is one of `ROWS` if that can serve."""
    kpts = row.kpts and (row.kpts[0] // row.cells, *row.kpts[1:])
    wanted = row.reference, kpts, row.potential
    alike = (
        each for each in ROWS.values() if (each.eigensolver, each.kpts, each.potential) == wanted
    )
    return next(alike, replace(row, eigensolver=row.reference, kpts=kpts))


@column("spin")
def test_with_and_without_spin_another_eigensolver_gives_the_same_state(case):
    (row, moment), result = CASES[case], ground_state(case)
    reference = solved(reference_for(row), moment, row.cells)[1]
    assert reference.n_dofs == row.cells * result.n_dofs
    assert result.magnetization == pytest.approx(moment, abs=1e-4)
    expected = figures(reference)
    expected["energy"] /= row.cells
    expected["forces"] = expected["forces"][: len(row.atoms)]
    assert_close(figures(result), expected, ALLOWED)


@column("forces")
def test_the_forces_are_the_slope_of_the_free_energy(case):
    """By Simpson's rule, since so coarse a mesh ripples the energy within one step."""
    moves, step = direction(1), 0.02
    ahead, behind = to_both_sides(case, 0, step * moves)
    work = np.sum((ahead.forces + 4 * ground_state(case).forces + behind.forces) / 6 * moves)
    slope = (ahead.free_energy - behind.free_energy) / (2 * step)
    assert abs(work) > 30 * ALLOWED["forces"]
    assert work == pytest.approx(-slope, abs=ALLOWED["forces"])


@column("stress")
def test_the_stress_is_the_slope_of_the_free_energy(case):
    strain, step, volume = direction(2), 5e-3, CRYSTAL.get_volume() / Bohr**3
    ahead, behind = to_both_sides(case, step * strain, 0)
    work = np.sum(ground_state(case).stress * strain) * GPA
    slope = (ahead.free_energy - behind.free_energy) / (2 * step) / volume * GPA
    assert abs(work) > 10 * ALLOWED["stress"]
    assert work == pytest.approx(slope, abs=ALLOWED["stress"])


@column("restart")
def test_a_stopped_run_goes_on_to_the_same_state(case, tmp_path):
    (row, moment), whole = CASES[case], ground_state(case)
    options = row.options(moment) | {"output": tmp_path}
    with pytest.warns(KsfemWarning, match="not converged"):
        ksfem.ground_state(row.atoms, max_iterations=3, **options)
    resumed = checked(ksfem.ground_state(row.atoms, restart=True, **options), row)
    fourth = whole.history[3]["density_residual"]
    assert resumed.history[0]["density_residual"] < 1.2 * fourth  # so it did not begin anew
    assert_close(figures(resumed), figures(whole), SAME_SOLVER)


@pytest.fixture(scope="module")
def on_three_ranks(request, mpirun):
    """The figures of all the selected cases, from one launch."""
    items = [item for item in request.session.items if "on_three_ranks" in item.fixturenames]
    cases = [item.callspec.params["case"] for item in items]
    return json.loads(mpirun(3, __file__, *cases, timeout=900).stdout)


@column("ranks")
def test_three_ranks_give_the_numbers_of_one(case, on_three_ranks):
    assert_close(on_three_ranks[case], figures(ground_state(case)), SAME_SOLVER)


if __name__ == "__main__":
    warnings.simplefilter("ignore", KsfemWarning)
    found = {case: figures(ground_state(case)) for case in sys.argv[1:]}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found, default=np.ndarray.tolist))
