name: petsc-h2
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - petsc=3.25.*=real*
  - petsc4py
  - mpich
  - mpi4py
  - numpy
  - scipy
  - numba
  - h5py
  - matplotlib-base
  - pymetis
  - threadpoolctl
  - gcc  # only for the test of a C caller
  - setuptools
  - pip
  - pip:
      - mfem==4.10.*
      - arviz
      - hypothesis
      - mypy
      - pytest
      - ruff
