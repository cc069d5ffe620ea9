"""The matrix-free Hamiltonian, its projectors, atom-centred integrals, and PETSc conversions."""
