"""Every term of the energy, differentiated numerically by the density, positions and strain."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from scipy.spatial.transform import Rotation
from spaces import box_space, points, waves

from ksfem.atoms.d3 import dispersion
from ksfem.atoms.library import load
from ksfem.atoms.shells import Shell
from ksfem.atoms.solvents import WATER
from ksfem.basis.density_grid import DensityGrid
from ksfem.basis.periodic_space import periodic_space
from ksfem.crystal.cell import Cell
from ksfem.crystal.kpoints import KPoints
from ksfem.linalg.matrix import Matrix
from ksfem.linalg.orbitals import Orbitals
from ksfem.linalg.products import expectation
from ksfem.mesh.frame import Frame
from ksfem.model import Model
from ksfem.operators.density_matrix import BlochPart, DensityMatrix, RealPart
from ksfem.operators.fields import Densities, Potential
from ksfem.poisson import poisson_solver
from ksfem.poisson.periodic import PeriodicPoisson
from ksfem.scf.system import System

SYMBOLS = ("Mg", "Si", "Mg")  # core corrections, s and p projectors, and a repeated element
POSITIONS = np.array([[0.3, -1.9, 0.2], [-0.4, 1.2, 0.9], [2.1, 0.4, -1.3]])
MOVE = np.random.default_rng(0).normal(size=(3, 3))
STEP = 1e-4
TERMS = ["local", "poisson", "xc", "external", "egg_box", "plain", "sloped"]
IN_MEDIUM = ["local", "poisson", "dielectric"]
OWN_TERMS = {
    "plain": lambda rho, x: rho ** (4 / 3) * ufl.cos(x[1]),
    "sloped": lambda rho, x: (ufl.grad(rho)[0] + x[2] * ufl.grad(rho)[1]) ** 2 / (0.1 + rho),
}
TURNED = Frame(Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix(), np.array([0.2, 0.1, -0.4]))


def three_systems(xc, spin, pseudo="tm-core", **physics):
    """At the positions, and a small step to each side."""
    space = box_space([[-9, -4.5, -2, 0, 2, 4.5, 9]] * 3, 4)
    poisson = poisson_solver(space, POSITIONS)
    space.place(TURNED)
    pseudos, functional = load(SYMBOLS, [pseudo], xc)
    model = Model(SYMBOLS, POSITIONS, pseudos, functional, 0.002, spin=spin, **physics)
    moved = (replace(model, positions=POSITIONS + k * STEP * MOVE) for k in (0, 1, -1))
    return [System.of(each, space, poisson) for each in moved]


@cache
def systems_for(case):
    if case == "medium":
        return three_systems(
            "lda",
            True,
            permittivity=lambda x: 4 - 3 * ufl.exp(-ufl.dot(x, x) / 9) + x[0] / ufl.exp(x**2 / 6),
            inverse_mass=lambda x: ufl.Identity(3) + 0.1 * ufl.outer(x, x),
        )
    if case == "solvent":
        return three_systems("lda", False, solvent=WATER, permittivity=lambda x: 1.5)
    return three_systems(
        case.split()[0],
        "spin" in case,
        external_potential=lambda x: 0.1 * ufl.sin(x[0]) * x[2],
        terms=OWN_TERMS,
    )


CASES = [
    *(("lda spin", name) for name in TERMS),
    *((case, "xc") for case in ("lda", "pbe", "pbe spin")),
    *(("pbe", name) for name in OWN_TERMS),
    *(("medium", name) for name in IN_MEDIUM),
    *(("solvent", name) for name in ("dielectric", "cavity")),
]


def some_density(system):
    x = points(system.space)
    spins = [
        np.exp(-(np.linalg.norm(x - c, axis=1) ** 1.5) / 3) for c in ([0.5, 0, 0], [0, -1, 0.3])
    ]
    return 0.1 * np.array(spins[: system.model.n_spins])


def test_no_term_is_left_out():
    assert list(systems_for("lda spin")[0].terms) == TERMS
    assert set(systems_for("medium")[0].terms) == {*IN_MEDIUM, "xc"}


def slope_and_difference(case, name):
    system = systems_for(case)[0]
    term, density = system.functional(name), some_density(system)
    change = (
        density
        * np.cos(points(system.space) @ [[0.9, 0.2], [0.4, -1], [0.1, 0.6]]).T[: len(density)]
    )
    ahead, behind = (term.evaluate(density + k * 1e-5 * change)[0] for k in (1, -1))
    return system.space.integrate(change * term.evaluate(density)[1]), (ahead - behind) / 2e-5


@pytest.mark.parametrize(("case", "name"), CASES)
def test_the_potential_is_the_derivative_by_the_density(case, name):
    slope, difference = slope_and_difference(case, name)
    assert slope == pytest.approx(difference, rel=1e-6, abs=1e-8)


def test_the_solvents_tightest_solve_has_no_noise_of_single_precision():
    slope, difference = slope_and_difference("solvent", "dielectric")
    assert slope == pytest.approx(difference, rel=3e-8)


@pytest.mark.parametrize(("case", "name"), CASES)
def test_the_forces_are_the_derivative_by_the_positions(case, name):
    systems = systems_for(case)
    density = some_density(systems[0])
    ahead, behind = (system.functional(name).evaluate(density)[0] for system in systems[1:])
    work = np.sum(systems[0].functional(name).forces(density) * MOVE)
    assert work == pytest.approx((behind - ahead) / (2 * STEP), abs=2e-6)


def test_with_paw_each_term_has_its_derivatives_by_both_densities_and_its_forces():
    systems = three_systems("pbe", True, "paw", hubbard={("Si", Shell(3, 1)): 0.2})
    system, rho = systems[0], some_density(systems[0])
    blocks, free = system.paw.projectors.blocks, system.paw.onsite.initial
    symmetric = np.cos(np.outer([1, 2], blocks.rows * blocks.columns + 1.0))
    densities = Densities(rho, {"paw": free + 1e-3 * symmetric * (free != 0)})
    change = Densities(rho * np.cos(points(system.space)[:, 0]), {"paw": 0.1 * symmetric[::-1]})
    assert {"paw", "hubbard", "poisson"} < set(system.terms)
    for name, term in system.terms.items():
        ahead, behind = (term.evaluate(densities + k * change)[0] for k in (1e-6, -1e-6))
        potential = term.evaluate(densities)[1]
        slope = system.space.integrate(change.rho * potential.local)
        slope += sum(np.sum(change.onsite[key] * each) for key, each in potential.onsite.items())
        assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-6, abs=1e-7), name
        ahead, behind = (each.terms[name].evaluate(densities)[0] for each in systems[1:])
        work = np.sum(term.forces(densities, None) * MOVE)
        assert work == pytest.approx((behind - ahead) / (2 * STEP), abs=2e-6), name


@pytest.mark.parametrize("case", ["lda spin", "pbe spin"])
def test_the_forces_hold_where_the_core_takes_one_spin_below_zero(case):
    terms = [system.functional("xc") for system in systems_for(case)]
    density = some_density(systems_for(case)[0]) * [[1], [1e-3]]
    lowest = np.min(density[1] + terms[0].core.values / 2, initial=0.0)
    assert MPI.COMM_WORLD.allreduce(lowest, MPI.MIN) < -1e-4
    ahead, behind = (term.evaluate(density)[0] for term in terms[1:])
    work = np.sum(terms[0].forces(density) * MOVE)
    assert work == pytest.approx((behind - ahead) / (2 * STEP), abs=2e-6)


@pytest.mark.parametrize("name", ["kinetic", "nonlocal"])
def test_the_terms_of_the_orbitals_are_their_operators_and_have_their_forces(name):
    systems = systems_for.__wrapped__("medium")
    (projectors,) = systems[0].orbital_terms["nonlocal"].separable
    projectors.functions.tolerance = 0.0  # or the operator leaves out their smallest pieces
    space = systems[0].space
    orbitals = waves(space, 18)
    occupied = Matrix.from_dense(
        space.comm, 0.01 / (1 + np.subtract.outer(*[np.arange(18)] * 2) ** 2)
    )

    def state():
        return DensityMatrix([[RealPart(orbitals, 0.5 * occupied)]])

    ahead, behind = (system.orbital_terms[name].energy(state()) for system in systems[1:])
    work = np.sum(systems[0].orbital_terms[name].forces(state()) * MOVE)
    assert (abs(work) > 1e-3) == (name != "kinetic")
    assert work == pytest.approx((behind - ahead) / (2 * STEP), abs=2e-6)
    operator = systems[0].hamiltonian(Potential(np.zeros((1, space.size))), 0)
    whole = expectation(operator, orbitals).row_products(occupied)
    parts = (term.energy(state()) for term in systems[0].orbital_terms.values())
    assert sum(parts) == pytest.approx(whole.sum(), rel=1e-11)


# In a periodic cell: the functional, spin, the k-points, and the periodic axes.
CELLS = {
    "lda": ("lda", False, (1, 1, 1), (1, 1, 1)),
    "pbe, spin and k-points": ("pbe", True, (3, 1, 1), (1, 1, 1)),
    "slab": ("pbe", False, (1, 1, 1), (1, 1, 0)),
    "finer grid": ("pbe", False, (1, 1, 1), (1, 1, 1)),
}
IN_CELL = ["kinetic", "nonlocal", "local", "poisson", "xc", "egg_box", "dispersion", "hubbard"]
VECTORS = np.array([(7.4, 0, 0), (1.3, 7.0, 0), (-0.9, 1.1, 7.8)])
STRAIN = np.random.default_rng(1).normal(size=(3, 3)) / 3
# A step and a tolerance. Bloch sums are in single precision, and so are Hubbard's orbitals, whose
# energy has 1e-8 of noise. D3's jumps when a pair crosses its cutoff.
USUAL, UNUSUAL = (1e-3, 1e-6), {"hubbard": (1e-3, 2e-5), "dispersion": (1e-7, 1e-6)}
UNUSUAL["egg_box"] = 1e-5, 1e-6  # its ripples are short


def strain_of(case):
    periodic = CELLS[case][3]
    return STRAIN * np.outer(periodic, periodic)


@cache
def in_cell(case, strain=0.0, move=0.0):
    """The system, densities and γ. Each node keeps its charge and its Löwdin coefficients."""
    xc, spin, kpts, periodic = CELLS[case]
    change, periodic = np.eye(3) + strain * strain_of(case), np.array(periodic, dtype=bool)
    cell = Cell(np.where(periodic[:, None], VECTORS, np.eye(3)) @ change, periodic)
    planes = [np.linspace(0, 1, 4) if p else np.array([-8, -3, 0, 3, 8.0]) for p in periodic]
    space = periodic_space(cell, planes, 4, MPI.COMM_WORLD)
    pseudos, functional = load(SYMBOLS, ["tm-core"], xc)
    model = Model(
        *(SYMBOLS, POSITIONS @ change + move * MOVE, pseudos, functional, 0.002),
        spin=spin,
        dispersion=dispersion("d3bj", functional, SYMBOLS) if spin else None,
        hubbard={("Si", Shell(3, 1)): 0.2, ("Mg", Shell(3, 0)): 0.1},
        cell=cell,
        kpoints=KPoints.grid(kpts, np.eye(3, dtype=int), None),
    )
    grid = DensityGrid.of(space, 6 if case == "finer grid" else 4)
    finer = grid, PeriodicPoisson(grid.space)
    system = System.of(model, space, PeriodicPoisson(space), finer=finer)

    def smooth(space, count, seed):
        """Complex periodic functions with a norm of about one, which fade in a slab's vacuum."""
        random, s = np.random.default_rng(seed), cell.fractions(points(space))
        factors = random.normal(size=(12, count, 2)) @ [1, 1j] / 5
        values = np.exp(2j * np.pi * (s * periodic) @ random.integers(-1, 2, (3, 12))) @ factors
        fade = np.exp(-np.sum(s[:, ~periodic] ** 2, axis=1) / 8)
        return values * (fade / np.sqrt(cell.measure * 3.5 ** np.sum(~periodic)))[:, None]

    def part(spin):
        if not model.has_kpoints:
            values = smooth(space, 8, spin).real * np.sqrt(space.mass)[:, None]
            kernel = 0.5 / (1 + np.subtract.outer(*[np.arange(8)] * 2) ** 2)
            return RealPart(
                Orbitals.from_array(space, values), Matrix.from_dense(space.comm, kernel)
            )
        basis = system.basis
        values = smooth(basis.space, 8, spin) * np.sqrt(basis.space.mass)[:, None]
        vectors = [values * basis.wave(k)[:, None] for k in basis.own_points]
        return BlochPart(basis, vectors.__getitem__, [np.linspace(0.5, 0, 8)] * len(vectors))

    matrix = DensityMatrix([[part(spin)] for spin in range(model.n_spins)])
    rho = np.array([np.sum(abs(smooth(space, 4, s)) ** 2, axis=1) for s in range(model.n_spins)])
    rho *= (model.electrons - periodic.all()) / space.integrate(rho)  # a crystal is charged
    return system, Densities(rho, system.projected(matrix)), matrix


def energy_in_cell(name, system, densities, matrix):
    if name in system.orbital_terms:
        return system.orbital_terms[name].energy(matrix)
    return system.terms[name].evaluate(densities)[0]


def derivative_in_cell(kind, name, system, densities, matrix):
    if name in system.orbital_terms:
        return getattr(system.orbital_terms[name], kind)(matrix)
    return getattr(system.terms[name], kind)(densities, matrix)


CELL_CASES = [(c, n) for c in CELLS for n in IN_CELL if n != "dispersion" or "spin" in c]


def test_no_term_of_a_periodic_cell_is_left_out():
    system = in_cell("pbe, spin and k-points")[0]
    assert [*system.orbital_terms, *system.terms] == IN_CELL
    assert system.functional("xc").core


@pytest.mark.parametrize(("case", "name"), CELL_CASES)
def test_the_virial_is_the_derivative_by_a_strain(case, name):
    step, tolerance = UNUSUAL.get(name, USUAL)
    ahead, behind = (energy_in_cell(name, *in_cell(case, strain=k * step)) for k in (1, -1))
    work = np.sum(derivative_in_cell("virial", name, *in_cell(case)) * strain_of(case))
    assert abs(work) > 100 * tolerance
    assert work == pytest.approx((ahead - behind) / (2 * step), abs=tolerance)


@pytest.mark.parametrize("name", IN_CELL)
def test_the_forces_with_k_points_are_the_derivative_by_the_positions(name):
    case, step, tolerance = "pbe, spin and k-points", USUAL[0], UNUSUAL.get(name, USUAL)[1]
    ahead, behind = (energy_in_cell(name, *in_cell(case, move=k * step)) for k in (1, -1))
    work = np.sum(derivative_in_cell("forces", name, *in_cell(case)) * MOVE)
    assert work == pytest.approx((behind - ahead) / (2 * step), abs=tolerance)
