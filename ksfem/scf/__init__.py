"""The self-consistent field: the discretised system, the initial guess, mixing, and the loop."""
