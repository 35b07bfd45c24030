"""The PETSc `Mat` and `PC`.

These modules import ``petsc4py.PETSc`` inside functions only: at the top it would start PETSc before
the user's ``petsc4py.init(sys.argv)``, and the command line would be lost.
"""
