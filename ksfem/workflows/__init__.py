"""The drivers around the SCF cycle: ground state, relaxation, dynamics, vibrations and bands."""
