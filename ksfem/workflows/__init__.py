"""The drivers around the SCF cycle: ground state, relaxation, paths, dynamics, vibrations, bands."""
