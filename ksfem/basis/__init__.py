"""The discretisation: the spectral-element space, its geometry and its gradient.

Nothing here knows chemistry. Vectors hold one value per degree of freedom (dof) that this rank
owns, in the order of `SpectralSpace`. Orbitals are in the Löwdin basis, so inner products need no
weights.
"""

from ksfem.util.runtime import prepare

prepare()
