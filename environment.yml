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
  - liblapack=*=*openblas  # else it may be the reference LAPACK on BLIS, which factors several times slower
  - numpy
  - scipy
  - numba
  - h5py
  - matplotlib-base
  - pymetis
  - threadpoolctl
  - gcc  # only for the tests: of a C caller,
  - gxx  # of the CUDA kernels on the host,
  - cuda-nvrtc  # and that they compile for a device
  - setuptools
  - pip
  - pip:
      - mfem==4.10.*
      - arviz
      - hypothesis
      - mypy
      - pytest
      - ruff
