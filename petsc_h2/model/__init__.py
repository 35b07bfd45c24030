"""Models of a Hessian ``A = R + B``: the known sparse part ``R``, plus a guess at ``B`` that is fitted to products.

Start at `fitting.py` for the H² matrix on the bases of `splines.py`, and at `models.py` for every model's inverse.
"""
