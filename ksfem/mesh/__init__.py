"""Hexahedral meshes, built and read with Gmsh."""
