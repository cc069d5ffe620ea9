"""The discretisation: spectral space, block storage, kernels, atom-centred integrals, Poisson.

Nothing here knows chemistry. Vectors hold one value per unknown that this rank owns, in the
order of `SpectralSpace`; orbitals are in the Löwdin basis, so inner products need no weights.
"""

from ksfem.runtime import prepare

prepare()
