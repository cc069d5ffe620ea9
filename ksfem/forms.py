"""The UFL forms that define ksfem's operators, for any hexahedral DOLFINx mesh.

Each is a plain function of a function space. They integrate at the element's own
Gauss-Lobatto-Legendre nodes, which makes every form without a derivative diagonal.
This module imports nothing of ksfem.
"""

import contextlib
from collections.abc import Sequence
from typing import Any

with contextlib.suppress(ImportError):
    import dolfinx_solver  # noqa: F401  (this build of DOLFINx must load its libraries first)

import basix
import basix.ufl
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

Expression = Any  # a UFL expression, a DOLFINx Function or Constant, or a number


def spectral_space(mesh: Mesh, order: int) -> fem.FunctionSpace:
    """Continuous Lagrange elements on GLL nodes, numbered in tensor order within each cell."""
    element = basix.create_tp_element(
        basix.ElementFamily.P, basix.CellType.hexahedron, order, basix.LagrangeVariant.gll_warped
    )
    return fem.functionspace(mesh, basix.ufl.wrap_element(element))


def measure(space: fem.FunctionSpace) -> ufl.Measure:
    """dx by the GLL rule whose points are the nodes of `space`."""
    degree = 2 * space.ufl_element().degree - 1
    return ufl.dx(space.mesh, metadata={"quadrature_rule": "GLL", "quadrature_degree": degree})


def local_potential(space: fem.FunctionSpace, potential: Expression) -> ufl.Form:
    """∫ V u v."""
    return potential * ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * measure(space)


def mass(space: fem.FunctionSpace) -> ufl.Form:
    """∫ u v."""
    return local_potential(space, 1.0)


def lumped_mass(space: fem.FunctionSpace) -> ufl.Form:
    """∫ v: the diagonal of `mass`, as a vector."""
    return ufl.conj(ufl.TestFunction(space)) * measure(space)


def kinetic(space: fem.FunctionSpace) -> ufl.Form:
    """½ ∫ ∇u·∇v."""
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return 0.5 * ufl.inner(ufl.grad(u), ufl.grad(v)) * measure(space)


def hamiltonian(space: fem.FunctionSpace, potential: Expression) -> ufl.Form:
    """½ ∫ ∇u·∇v + ∫ V u v."""
    return kinetic(space) + local_potential(space, potential)


def poisson(space: fem.FunctionSpace, charge: Expression) -> tuple[ufl.Form, ufl.Form]:
    """Both sides of -∇²φ = 4π charge: (1/4π) ∫ ∇φ·∇v and ∫ charge v."""
    load = ufl.inner(charge, ufl.TestFunction(space)) * measure(space)
    return 1 / (2 * ufl.pi) * kinetic(space), load


def moments(
    space: fem.FunctionSpace, origin: Sequence[float] = (0.0, 0.0, 0.0)
) -> tuple[ufl.Form, ...]:
    """The five forms of localization: ∫ w u v for w = 1, x, y, z and r², about `origin`."""
    x = ufl.SpatialCoordinate(space.mesh) - ufl.as_vector([float(value) for value in origin])
    return tuple(local_potential(space, w) for w in (1.0, x[0], x[1], x[2], ufl.dot(x, x)))
