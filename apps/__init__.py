"""Inverse problems solved with petsc-h2. Installed as ``petsc_h2_apps``; they use its public API alone."""
