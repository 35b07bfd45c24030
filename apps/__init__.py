"""Inverse problems solved with petsc-h2. They are installed as ``petsc_h2_apps``, and use its public API alone.

Each folder but `common` is one application, and `cli` is the ``petsc-h2`` command that runs them.
"""
