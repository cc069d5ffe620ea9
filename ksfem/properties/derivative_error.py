"""The mesh's error in the forces and the virial, from the samples that estimate the energy's.

The terms of the density are differentiated at both orders. The orbitals' error enters in first
order, as 2 ⟨∂ψ/∂R|r⟩ for their residual r. Where that is large, they move rigidly with the nearest
atom: ∂ψ/∂R = -w ∇ψ, for Hirshfeld's weight w. Likewise they keep their shape under a strain.
"""

from collections.abc import Iterator

import numpy as np

from ksfem.basis.density_grid import element_values
from ksfem.basis.gradient import gradient
from ksfem.basis.space import SpectralSpace
from ksfem.eigensolvers.samples import Sample
from ksfem.operators.density_matrix import DensityMatrix
from ksfem.operators.fields import Densities
from ksfem.properties.sampled import Sampled
from ksfem.scf.guess import SpectralSlice, spherical_densities
from ksfem.scf.system import System
from ksfem.terms import OfDensity
from ksfem.util.arrays import Floats, products, reals

NO_ATOM = 1e-6  # e/bohr³: where the free atoms have less, the orbitals stay put


class DerivativeError:
    """Sums up what each group of samples adds. Every method is collective."""

    def __init__(self, low: Sampled, high: Sampled, has_virial: bool) -> None:
        self._low, self._high, self._has_virial = low, high, has_virial
        self._flux = np.zeros((3, *high.space.nodes.shape))  # Σ weight r ∇ψ, by element
        self._overlap = np.zeros(high.space.size)  # Σ weight r ψ, times the mass
        self._kinetic = np.zeros((3, 3))  # ∫ ∂_a ψ ∂_b ψ of the run, less that of the higher order

    def add(
        self, sample: Sample, interpolated: np.ndarray, change: np.ndarray, residual: np.ndarray
    ) -> None:
        """A sample's vectors at the higher order, their residual, and what relaxing them adds."""
        space, phases, weights = self._high.space, self._high.phases(sample), sample.weights
        relaxed = interpolated + change
        self._overlap += products(relaxed, residual, weights)
        pairs = (element_values(space, each, phases) for each in (relaxed, residual))
        for (own, values), (_, factors) in zip(*pairs, strict=True):
            parts = [products(slope, factors, weights) for slope in _slopes(space, values)]
            cofactors = space.geometry.node_factors(own)[0]
            self._flux[:, own] += np.einsum("aen,enad->den", np.array(parts), cofactors)
        if self._has_virial:
            self._kinetic += _kinetic_tensor(self._low.space, sample.vectors, phases, weights)
            self._kinetic -= _kinetic_tensor(space, interpolated, phases, weights)
            self._kinetic += _kinetic_tensor(space, change, phases, weights)

    def errors(self, ours: Densities, theirs: Densities) -> tuple[Floats, Floats | None]:
        """Those of the forces and the virial, from the densities of both orders."""
        system, finer, high = self._low.system, self._high.system, self._high
        model, space, count = system.model, finer.space, len(system.model.symbols)
        weights = high.space.line.element_weights
        flux = np.array([high.whole(high.space.assemble(each * weights)) for each in self._flux])
        flux = flux / space.mass - gradient(space, high.whole(self._overlap) / space.mass) / 2
        atoms = spherical_densities(model, SpectralSlice(-np.inf, np.inf))
        flux *= 2 * model.degeneracy / (np.maximum(finer.integrator.nodal(atoms), 0) + NO_ATOM)
        moments = np.stack([finer.integrator.moments(atoms, each, count) for each in flux], axis=1)
        forces = _of_density(system, ours, "forces") - _of_density(finer, theirs, "forces")
        forces -= moments[:, :, 0]
        symmetry = model.kpoints and model.kpoints.symmetry
        forces = np.asarray(symmetry.mean_vectors(forces) if symmetry else forces, float)
        if not (self._has_virial and model.cell):
            return forces, None
        virial = _of_density(system, ours, "virial") - _of_density(finer, theirs, "virial")
        virial -= moments[:, :, 1:].sum(axis=0)
        virial -= model.degeneracy * space.comm.allreduce(self._kinetic)
        virial = (virial + virial.T) / 2 * np.outer(model.cell.periodic, model.cell.periodic)
        return forces, symmetry.mean_tensor(virial) if symmetry else virial


def _of_density(system: System, densities: Densities, name: str) -> Floats:
    """The forces or the virial of the terms that need no density matrix."""
    terms = [t for t in system.terms.values() if isinstance(t, OfDensity) or t is system.paw]
    return np.sum([getattr(term, name)(densities, DensityMatrix([])) for term in terms], axis=0)


def _slopes(space: SpectralSpace, values: np.ndarray) -> Iterator[np.ndarray]:
    """The derivatives of (elements, n³, m) values along each reference axis."""
    parts, n = reals(values), space.order + 1
    matrix = space.line.derivative.astype(parts.dtype)
    for axis in range(3):
        lines = matrix @ parts.reshape(len(values) * n**axis, n, -1)
        yield lines.reshape(parts.shape).view(values.dtype)


def _kinetic_tensor(
    space: SpectralSpace, vectors: np.ndarray, phases: np.ndarray | None, weights: Floats
) -> Floats:
    """This rank's Σ weight ∫ ∂_a ψ* ∂_b ψ. Two orders differ in the fifth digit of it."""
    total, precise = np.zeros((3, 3)), vectors.astype(np.result_type(vectors, float))
    for own, values in element_values(space, precise, phases):
        slopes = list(_slopes(space, values))
        cofactors, volumes = space.geometry.node_factors(own)
        for a, b in zip(*np.triu_indices(3), strict=True):
            part = products(slopes[a], slopes[b], weights) * space.line.element_weights / volumes
            pair = np.einsum("en,eni,enj->ij", part, cofactors[:, :, a], cofactors[:, :, b])
            total += pair if a == b else pair + pair.T
    return total
