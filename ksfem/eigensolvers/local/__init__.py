"""The solver for metals: strictly local support functions, more of them than states."""
