"""Our operators as SciPy's solvers take them."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp

from petsc_h2.api.vectors import apply_checked
from petsc_h2.krylov.operators import Operator
from petsc_h2.tree.cluster import ClusterTree


def linear_operator(tree: ClusterTree, operator: Operator, transpose: Operator) -> sp.linalg.LinearOperator:
    """A map in tree order and its transpose, in the user's order."""
    if tree.communicator.size > 1:
        raise ValueError(
            f"SciPy's solvers need whole vectors, but this matrix is spread over {tree.communicator.size} ranks; "
            "build it with comm=MPI.COMM_SELF, or give petsc_h2.create_mat(H) to a PETSc solver"
        )
    forward, backward = (partial(apply_checked, tree, each, name="x") for each in (operator, transpose))
    return sp.linalg.LinearOperator(
        (tree.n, tree.n), matvec=forward, matmat=forward, rmatvec=backward, rmatmat=backward, dtype=np.float64
    )
