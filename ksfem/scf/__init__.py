"""The self-consistent field: the discretised system, initial guess, mixing and the SCF cycle."""
