"""Spherical atoms and pseudopotentials. Nothing here imports DOLFINx."""
