"""The kinetic energy, and whatever else `forms.hamiltonian` adds to the potential it is given.

E = tr γ T,    T = ½ ∫ ∇v·A∇u
"""

from collections.abc import Callable
from functools import cache, partial
from itertools import combinations_with_replacement
from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from mpi4py import MPI

from ksfem import forms
from ksfem.basis import coefficients
from ksfem.basis.coefficients import ROUNDING, BeyondKernelError, bilinear, is_constant, refusal
from ksfem.basis.metric import Metric
from ksfem.basis.pointwise import lowered
from ksfem.basis.space import SpectralSpace
from ksfem.errors import InputError
from ksfem.model import Model
from ksfem.operators.assembled import AssembledBasis, FormMatrix
from ksfem.operators.centred import Integrator
from ksfem.operators.density_matrix import DensityMatrix, RealPart, Tensor
from ksfem.operators.hamiltonian import Hamiltonian
from ksfem.util.arrays import Floats

FORM = "forms.hamiltonian"

_MATRICES: WeakKeyDictionary[SpectralSpace, dict[str, FormMatrix]] = WeakKeyDictionary()


def hamiltonian_form(space: SpectralSpace, inverse_mass: Callable[[Any], Any] | None) -> ufl.Form:
    """`forms.hamiltonian` as it now stands, less its term ∫ V u v.

    The density is the orbitals' square at the nodes, so V may enter in no other way.
    """
    mass = bilinear("forms.mass", forms.mass(space.function_space), space)
    if not (is_constant(mass.scalar, 1.0) and is_constant(mass.tensor, 0.0)):
        raise refusal("forms.mass", "is not ∫ u v")
    potential = coefficients.symbol(space)
    form = coefficients.form_with(
        FORM, forms.hamiltonian, space, potential, "inverse_mass", inverse_mass, tensor=True
    )
    coefficients.check_form(FORM, form, space, 2)
    if not _is_local(form, potential, space):
        raise refusal(FORM, "holds the potential otherwise than as ∫ V u v by forms.measure")
    rest = ufl.replace(lowered(form), {potential: ufl.zero()})
    if rest.empty():
        raise refusal(FORM, "has no kinetic term")
    return rest


def _is_local(form: ufl.Form, potential: forms.Expression, space: SpectralSpace) -> bool:
    """Whether a change w of the potential adds ∫ w u v to the form."""
    change = coefficients.symbol(space)
    try:
        parts = bilinear(FORM, lowered(ufl.derivative(form, potential, change)), space)
    except InputError:
        return False
    factor = coefficients.linear_parts(parts.scalar, change)[0]
    return factor is not None and abs(factor - 1) <= ROUNDING and is_constant(parts.tensor, 0.0)


def kernel_coefficients(form: ufl.Form, space: SpectralSpace) -> coefficients.Bilinear:
    """A and c of a `hamiltonian_form` that is ½ ∫ ∇v·A∇u + ∫ c u v."""
    parts = bilinear(FORM, form, space)
    return coefficients.Bilinear(lowered(2 * parts.tensor), parts.scalar)


def read_hamiltonian(model: Model, space: SpectralSpace) -> coefficients.Bilinear:
    """The `kernel_coefficients` of `forms.hamiltonian` as it now stands."""
    return kernel_coefficients(hamiltonian_form(space, model.inverse_mass), space)


class Kinetic:
    """The kinetic term for the tensor A, which is in UFL and in the user's frame."""

    def __init__(self, model: Model, integrator: Integrator, tensor: forms.Expression) -> None:
        space = integrator.space
        self._space, self._model = space, model
        self._copies: WeakKeyDictionary[SpectralSpace, Metric] = WeakKeyDictionary()
        self.metric: Metric | None = None  # none for A = 1
        self.is_plain = is_constant(tensor, 1.0)  # whether T is ½ ∫ ∇u·∇v
        self.change_at_atoms = 0.0  # the largest entry of A - 1 in elements that hold an atom
        if self.is_plain:
            return
        self.metric, values = _metric(model, space, tensor)
        if values.ndim > 2:
            values = values[:, :, integrator.elements_at(model.positions)]
        change = np.abs(values.reshape(3, 3, -1) - np.eye(3)[:, :, None]).max(initial=0.0)
        self.change_at_atoms = space.comm.allreduce(change, MPI.MAX)

    def metric_on(self, space: SpectralSpace) -> Metric | None:
        """The metric on the run's space, or on a pool's copy of it."""
        if self.metric is None or space is self._space:
            return self.metric
        if space not in self._copies:
            self._copies[space] = _metric(self._model, space, self._tensor_on(space))[0]
        return self._copies[space]

    def with_potential(self, potential: Floats) -> Tensor:
        """A + v_τ, for A = 1 and a potential of τ on the space that holds the orbitals."""
        return lambda space: Metric.of(space.geometry).times(1 + _at_nodes(space, potential))

    def energy(self, matrix: DensityMatrix) -> float:
        """tr γ T."""
        return matrix.kinetic_energy(self.metric_on)

    def virial(self, matrix: DensityMatrix, potential: Floats | None = None) -> Floats:
        """-Σ ∫ (1 + v_τ) ∂_a ψ ∂_b ψ in the periodic directions, for A = 1."""
        if self.metric:
            raise InputError("the stress is not implemented for these forms.")
        total = np.zeros((3, 3))
        assert self._space.grid is not None
        for a, b in combinations_with_replacement(self._space.grid.cell.axes, 2):
            tensor = np.zeros((3, 3))
            tensor[a, b] = tensor[b, a] = 1.0 if a == b else 0.5
            metric_on = cache(partial(_strained, tensor=tensor, potential=potential))
            total[a, b] = total[b, a] = -2 * matrix.kinetic_energy(metric_on)
        return total

    def forces(self, matrix: DensityMatrix) -> Floats:
        """Zero: neither A nor the basis moves with the atoms."""
        return np.zeros((len(self._model.symbols), 3))

    def _tensor_on(self, space: SpectralSpace) -> forms.Expression:
        return read_hamiltonian(self._model, space).tensor


def _at_nodes(space: SpectralSpace, potential: Floats) -> Floats:
    return space.with_ghosts(potential)[space.nodes]


def _strained(space: SpectralSpace, tensor: Floats, potential: Floats | None) -> Metric:
    metric = Metric.of(space.geometry, tensor)
    return metric if potential is None else metric.times(1 + _at_nodes(space, potential))


class AssembledKinetic(Kinetic):
    """T is the matrix of the whole `hamiltonian_form`, whatever that holds. Collective."""

    def __init__(self, model: Model, integrator: Integrator) -> None:
        space = integrator.space
        form = hamiltonian_form(space, model.inverse_mass)
        try:
            parts = kernel_coefficients(form, space)
        except BeyondKernelError:
            parts = None
        super().__init__(model, integrator, parts.tensor if parts else ufl.Identity(3))
        self.is_plain &= parts is not None and is_constant(parts.scalar, 0.0)
        self.basis = AssembledBasis(space, form=_assembled(form, space))
        if parts is None:  # there is no A to read, so compare the diagonals
            ratios = self.basis.form.diagonal / Hamiltonian.plain(space).kinetic_diagonal()
            near = space.with_ghosts(ratios - 1)[
                space.nodes[integrator.elements_at(model.positions)]
            ]
            self.change_at_atoms = space.comm.allreduce(np.abs(near).max(initial=0.0), MPI.MAX)

    def energy(self, matrix: DensityMatrix) -> float:
        """tr γ T."""
        operator = self.basis.hamiltonian(np.zeros(self._space.size), ())
        parts = (cast(RealPart, part) for spin in matrix.spins for part in spin)
        return matrix.degeneracy * sum(part.expectation(operator) for part in parts)


def _assembled(form: ufl.Form, space: SpectralSpace) -> FormMatrix:
    """The form's matrix, cached for further geometries unless its signature misses some data."""
    has_tags = any(each.subdomain_data() is not None for each in form.integrals())
    if form.coefficients() or form.constants() or has_tags:
        return FormMatrix.of(FORM, form, space)
    if form.signature() not in _MATRICES.get(space, {}):
        _MATRICES[space] = {form.signature(): FormMatrix.of(FORM, form, space)}
    return _MATRICES[space][form.signature()]


def _metric(model: Model, space: SpectralSpace, tensor: forms.Expression) -> tuple[Metric, Floats]:
    """The metric, and A as (3, 3) or at the nodes of every element."""
    name = "inverse_mass" if model.inverse_mass else f"the kinetic term of {FORM}"
    values = coefficients.constant_value(tensor)
    if values is None:
        values = coefficients.in_elements(name, space, tensor)
    _check(name, space, coefficients.finite(name, space, values))
    return Metric.of(space.geometry, space.own_components(values, rank=2)), values


def _check(name: str, space: SpectralSpace, a: Floats) -> None:
    skew = np.abs(a - a.swapaxes(0, 1)) > ROUNDING * np.abs(a).max(axis=(0, 1))
    if space.comm.allreduce(bool(skew.any())):
        raise InputError(f"{name} is not symmetric at every node. Take ufl.sym of it.")
    minors = a[0, 0], a[0, 0] * a[1, 1] - a[0, 1] ** 2, np.linalg.det(a.T)
    if space.comm.allreduce(any((minor <= 0).any() for minor in minors)):
        raise InputError(
            f"{name} is not positive at every node, so the energy has no minimum. "
            "Give a positive number, or a positive definite tensor."
        )
