"""The policies of the preconditioner: its model, the fit of that, and when to sample. No PETSc."""
