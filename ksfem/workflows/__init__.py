"""The drivers round the SCF cycle: one for each command."""
