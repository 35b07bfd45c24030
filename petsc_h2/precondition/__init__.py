"""The two approximations of a changing Hessian, and the choice between them. Nothing here knows of PETSc.

``Amat`` is the whole Hessian, and ``Pmat`` its known sparse part. `learned.py` makes do with the products that a solver
spends anyway. `compressed.py` pays for *samples*, which are products with Gaussian vectors. Start at
`preconditioner.py`, which chooses.
"""
