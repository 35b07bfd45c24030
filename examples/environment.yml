# The optional environment of `scripts/python --examples`.
name: petsc-h2-examples
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11.*
  - simpeg=0.25.*
  - jax
  - jaxlib=*=cpu*
  - petsc=3.25.*=real*
  - petsc4py
  - mpich
  - mpi4py
  - liblapack=*=*openblas
  - numpy
  - scipy
  - numba
  - h5py
  - pymetis
  - threadpoolctl
  - setuptools
  - pip
