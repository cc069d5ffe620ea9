# ksfem's dependencies on conda-forge, from which ./run builds. To use it by hand, see docs/install.md.
# Keep to one package a line: ./run reads the list without a YAML parser.
name: ksfem
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11.0
  - petsc=3.25.*=*real*
  - petsc4py=3.25
  - slepc4py=3.25
  - mpi4py=4.1
  - mpich=5.0  # or openmpi=5.0
  - c-compiler
  - libblas=*=*openblas  # left free, the solver may take the reference LAPACK
  - occt=*=novtk*  # Gmsh's geometry kernel, without VTK and Qt
  - ase=3.29
  - dftd3-python=1.6
  - gemmi=0.7.5
  - gpaw-data=1.0.1
  - libxc=7.1
  - matplotlib-base=3.11
  - numpy=2.5
  - pip
  - psutil=7.2
  - pyscf>=2.11  # for its GTH tables; later builds do not fit every processor
  - python-gmsh=4.15
  - scipy=1.18
  - setuptools>=77
  - spglib=2.7
  - threadpoolctl=3.7
