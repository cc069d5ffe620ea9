"""The projector augmented-wave method on one atom (Blöchl, Phys. Rev. B 50, 17953 (1994)).

`tables` makes a `PawDataset`, `one_centre` is the energy within the sphere, and `atom` solves the
free atom. `terms.paw` puts them on the mesh.
"""
