"""Conjugate gradients, and what can be learned from the products that they make.

A *direction* is a vector that an operator has been applied to, its *image* is the result, and the two are a *pair*.
Their dot product is its *curvature*. A *batch* is the pairs of one operator, such as those of one solve.
"""
