"""The assembled backend, against the fast one, an exact shift of the energy, and SLEPc."""

import json

import numpy as np
import pytest
import ufl
from ase import Atoms
from ase.build import bulk
from dolfinx import fem, mesh
from mpi4py import MPI

import ksfem
from ksfem import InputError, forms
from ksfem.basis.space import SpectralSpace
from ksfem.linalg.orbitals import Orbitals
from ksfem.linalg.products import apply
from ksfem.poisson.ksp import AssembledPoisson

pytestmark = pytest.mark.filterwarnings("ignore:the mesh errs")

COMM = MPI.COMM_WORLD
H2 = Atoms("H2", [[-0.1, -0.15, -0.3], [0.1, 0.15, 0.35]])
LIH = Atoms("LiH", [[0, 0, 0], [0.3, 0.4, 1.5]])
PLAIN = {"accuracy": "draft", "pseudo": "gth", "quiet": True, "spin": False}
COARSE = PLAIN | {"order": 3, "cell_size": 2.0, "vacuum": 7.0}
PLANES = [-7, -3.5, -1.5, 0, 1.5, 3.5, 7]


def own_space(order=3, planes=PLANES, **options):
    count, kind = len(planes) - 1, mesh.CellType.hexahedron
    box = mesh.create_box(COMM, [[0, 0, 0], [count] * 3], [count] * 3, kind, **options)
    box.geometry.x[:] = np.interp(box.geometry.x, np.arange(count + 1), planes)
    box.geometry.x[:, 0] *= -1  # left-handed elements, in another order than ksfem's own
    return fem.functionspace(box, ("Lagrange", order))


def add_to_hamiltonian(monkeypatch, term):
    usual = forms.hamiltonian

    def edited(space, potential):
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        return usual(space, potential) + term(u, v, space)

    monkeypatch.setattr(forms, "hamiltonian", edited)


def dilation(u, v, space):
    """∫ b·∇(u v) + (∇·b) u v vanishes under an exact rule, which leaves a shift of -0.03."""
    b, dx = 0.01 * ufl.SpatialCoordinate(space.mesh), ufl.dx(degree=7)
    return (ufl.dot(b, ufl.grad(u * v)) + 0.03 * u * v) * dx - 0.03 * forms.mass(space)


def drift(u, v, space):
    return u.dx(0) * v * forms.measure(space)


def penalty(u, v, space):
    """On the jump of the normal slope between elements."""
    n, dS = ufl.FacetNormal(space.mesh), ufl.dS(metadata=forms.measure(space).metadata())
    return 0.05 * ufl.jump(ufl.grad(u), n) * ufl.jump(ufl.grad(v), n) * dS


@pytest.fixture
def folder(tmp_path):
    return COMM.bcast(tmp_path)


@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        (H2, {"solver": "chfsi", "forces": True, "multiplicity": 3, "spin": True}),
        (LIH, {"solver": "subspace", "pseudo": "tm"}),
        (LIH, {"basis": "optimized", "pseudo": "tm"}),
        (H2, {"solver": "subspace", "charge": 1, "spin": True}),
    ],
    ids=["chfsi", "paper", "supports", "cation"],
)
def test_both_backends_give_one_energy(atoms, options):
    fast, assembled = (
        ksfem.ground_state(atoms, backend=name, **COARSE | options)
        for name in ("fast", "assembled")
    )
    assert any("assembled backend" in line for line in assembled.log) or COMM.rank
    assert assembled.system.poisson.ksp.getIterationNumber() > 0
    assert assembled.energy == pytest.approx(fast.energy, abs=1e-6 * len(atoms))
    assert assembled.energies == pytest.approx(fast.energies, abs=1e-4)
    if "forces" in options:
        assert assembled.forces == pytest.approx(fast.forces, abs=1e-5)


def test_a_first_order_term_turns_a_run_to_the_assembled_backend(monkeypatch, folder):
    usual = ksfem.ground_state(H2, **COARSE)
    add_to_hamiltonian(monkeypatch, dilation)
    result = ksfem.ground_state(H2, output=folder, **COARSE)
    assert result.energy - usual.energy == pytest.approx(-0.03 * 2, abs=1e-6)
    assert result.energies["scf_correction"] == pytest.approx(0, abs=1e-3)
    assert json.loads((folder / "result.json").read_text())["settings"]["backend"] == "assembled"
    assert COMM.rank or any("so the run takes the assembled" in line for line in result.log)


@pytest.mark.slow
def test_an_interior_penalty_gives_slepc_s_eigenvalue(monkeypatch):
    from dolfinx.fem.petsc import assemble_matrix
    from slepc4py import SLEPc

    add_to_hamiltonian(monkeypatch, penalty)
    result = ksfem.ground_state(H2, solver="subspace", **COARSE | {"accuracy": "fine"})
    space = result.space.function_space
    facets = mesh.exterior_facet_indices(space.mesh.topology)
    zero = [fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 2, facets), space)]
    pair = forms.hamiltonian(space, result.effective_potentials()[0]), forms.mass(space)
    h, m = (
        assemble_matrix(fem.form(form), zero, diag=diagonal)
        for form, diagonal in zip(pair, (10.0, 1.0), strict=True)
    )
    h.assemble(), m.assemble()
    solver = SLEPc.EPS().create(COMM)
    solver.setOperators(h, m)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    solver.getST().getKSP().getPC().setType("jacobi")
    solver.setTolerances(1e-4)
    solver.solve()
    assert result.homo == pytest.approx(solver.getEigenvalue(0).real, abs=1e-5)

    # A truncated function's image lies within `reach`.
    own, operator = result.system.space, result.system.hamiltonian(result.last.potential, 0)
    ones = Orbitals.from_array(own, np.ones((own.size, 1)))
    one_block = ones.compacted(own.element_ids[ones.elements] == 100)
    near, whole = (
        apply(operator, one_block, pattern).squares()
        for pattern in (operator.reach(one_block.pattern()), ones.pattern())
    )
    assert near == pytest.approx(whole, rel=1e-12)


def test_a_run_on_the_user_s_space(folder):
    space, output = own_space(), folder / "own"
    result = ksfem.ground_state(H2, space=space, output=output, egg_box=False, **PLAIN)
    assert result.density.function_space is space
    charge = fem.assemble_scalar(fem.form(result.density * forms.measure(space)))
    assert COMM.allreduce(charge) == pytest.approx(2, abs=1e-5)

    fast = ksfem.ground_state(H2, like=output, quiet=True)
    assert (fast.problem.backend.name, fast.n_dofs) == ("fast", 17**3)
    assert result.energy == pytest.approx(fast.energy, abs=2e-6)

    loaded = ksfem.load(output)
    x, y = (
        each.space.integrate(
            each.space.from_function(each.density) * np.exp(sum(each.space.points()) / 2)
        )
        for each in (loaded, result)
    )
    assert x == pytest.approx(y, rel=1e-3)
    for given in ({"space": space}, {}):
        again = ksfem.ground_state(H2, output=output, restart=True, quiet=True, **given)
        assert again.iterations <= 3 < result.iterations
        assert again.energy == pytest.approx(result.energy, abs=2e-6)
    other = own_space(planes=np.array(PLANES) * 1.1)
    with pytest.raises(InputError, match="differs in: mesh"):
        ksfem.ground_state(H2, space=other, output=output, restart=True, quiet=True)


@pytest.mark.parametrize("largest_direct", [0, 10**6], ids=["multigrid", "cholesky"])
def test_petsc_s_solver_gives_a_gaussian_s_energy_in_open_space(largest_direct):
    space = SpectralSpace(own_space())
    charge = np.exp(-np.sum(space.points() ** 2, axis=0) / 4) / (4 * np.pi) ** 1.5
    potential = AssembledPoisson(space, np.zeros((1, 3)), largest_direct).solve(charge)
    assert space.integrate(charge * potential) == pytest.approx((2 * np.pi) ** -0.5, rel=1e-3)


@pytest.mark.skipif(COMM.size == 1, reason="one rank needs no ghosts")
def test_a_penalty_needs_ghost_cells(monkeypatch):
    add_to_hamiltonian(monkeypatch, penalty)
    with pytest.raises(InputError, match="no ghost cells"):
        ksfem.ground_state(H2, space=own_space(ghost_mode=mesh.GhostMode.none), **PLAIN)


@pytest.mark.parametrize(
    ("chosen", "count"),
    [
        ("paper or ghost_cells", 2),
        pytest.param(
            "chfsi or cation or interior_penalty or user_s_space", 4, marks=pytest.mark.slow
        ),
    ],
    ids=["one energy", "the rest"],  # which `chosen` must not match
)
def test_on_three_ranks(mpirun, chosen, count):
    flags = "-qx", "-p", "no:cacheprovider", "-m", "slow or not slow", "-k", chosen
    done = mpirun(3, "-m", "pytest", *flags, __file__)
    assert done.stdout.count(f"{count} passed") == 3


def small(element, cell=mesh.CellType.hexahedron):
    return fem.functionspace(mesh.create_unit_cube(COMM, 2, 2, 2, cell), element)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (lambda: {"space": "V"}, "space must be a DOLFINx function space"),
        (lambda: {"space": small(("DG", 2))}, "space is discontinuous"),
        (lambda: {"space": small(("Lagrange", 1))}, "space has the order 1"),
        (lambda: {"space": small(("Lagrange", 2, (3,)))}, "space is not a scalar"),
        (lambda: {"space": small(("S", 3))}, "space is not of Lagrange"),
        (lambda: {"space": small(("P", 2), mesh.CellType.tetrahedron)}, "the tetrahedron"),
        (lambda: {"space": small(("Lagrange", 2))}, "space: atom 1 is outside"),
        (lambda: {"space": own_space(), "order": 4}, "Leave out order"),
        (lambda: {"space": own_space(), "backend": "fast"}, 'backend="fast" cannot take'),
    ],
)
def test_an_unfit_space_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        ksfem.ground_state(H2, dry_run=True, **PLAIN | options())


@pytest.mark.parametrize(
    ("term", "atoms", "options", "words"),
    [
        (drift, H2, {"backend": "fast"}, 'first order.*backend="fast" cannot take'),
        (drift, bulk("Si"), {"vacuum": None}, "first order.*periodic cell"),
        (lambda *_: 0, bulk("Si"), {"vacuum": None, "backend": "assembled"}, "periodic cell"),
        (penalty, H2, {"basis": "optimized"}, "interior facets"),
        (drift, H2, {}, "is not symmetric"),
    ],
)
def test_what_a_backend_cannot_run_is_refused(monkeypatch, term, atoms, options, words):
    add_to_hamiltonian(monkeypatch, term)
    with pytest.raises(InputError, match=words):
        ksfem.ground_state(atoms, **COARSE | options)
