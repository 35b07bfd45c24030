"""The public matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from petsc_h2.api.factor import Factor
from petsc_h2.api.operators import sparse_term
from petsc_h2.api.vectors import apply_checked
from petsc_h2.build.report import Report
from petsc_h2.build.settings import Settings
from petsc_h2.invert.factorize import factorize
from petsc_h2.matrix.format import Hierarchy
from petsc_h2.matrix.product import Product
from petsc_h2.matrix.sparse import SparseTerm

_SYMMETRY_TOLERANCE = 1e-10  # room for the rounding of an assembly


class H2Matrix:
    """A compressed symmetric operator, plus any sparse terms that were added to it. Made by `compress`.

    It never changes. Products, sums and `factor` are collective; attributes and `blocks` are not.

    Attributes:
        shape: the global shape.
        nbytes: the bytes of its entries, over all ranks.
        report: the cost and accuracy of the compression.
    """

    __array_ufunc__ = None  # so that NumPy leaves `array + H` to us

    def __init__(
        self, hierarchy: Hierarchy, report: Report, sparse: SparseTerm | None = None, product: Product | None = None
    ) -> None:
        self._hierarchy, self._sparse = hierarchy, sparse
        self._tree = hierarchy.partition.tree
        self._product = product or Product(hierarchy)
        self.report = report
        self.shape = (self._tree.n, self._tree.n)
        self.nbytes: int = self._tree.team.sum(hierarchy.local_nbytes + (sparse.local_nbytes if sparse else 0))

    def __repr__(self) -> str:
        return (
            f"<H2Matrix {self.shape[0]} x {self.shape[1]}, {self.nbytes / 1e6:.3g} MB, error {self.report.error:.1e}>"
        )

    def __matmul__(self, x: ArrayLike) -> np.ndarray:
        """The product with ``(n,)`` or ``(n, k)`` vectors: this rank's rows, in the user's order."""
        return apply_checked(self._tree, self._apply, x, "x")

    def __add__(self, sparse: Any) -> H2Matrix:
        """The exact sum with a sparse PETSc Mat, or with this rank's rows of a SciPy sparse matrix."""
        return self._plus(sparse_term(self._tree, sparse, "the added term"))

    __radd__ = __add__

    def factor(self, rtol: float | None = None) -> Factor:
        """Factor as ``W Wᵀ``, without a product of the operator.

        A positive definite matrix is factored exactly, which meets any `rtol`. In any other, pivots are
        lifted to the level of the compression error, and ``report.lifted`` of the factor counts them.
        """
        with self._tree.team.agree():
            if rtol is not None:
                Settings(rtol=rtol)
        sparse = self._sparse or SparseTerm.identity(self._tree, 0.0)
        asymmetry = sparse.asymmetry()
        if asymmetry > _SYMMETRY_TOLERANCE:
            raise ValueError(
                f"the sparse term is not symmetric: its skew part is {asymmetry:.1e} of its norm; "
                "add (R + R.T) / 2, or remove the columns of Dirichlet unknowns along with their rows"
            )
        symmetric = sparse.symmetric_part() if asymmetry else sparse
        norm = self.report.norm
        return Factor(self._tree, factorize(self._hierarchy, symmetric, norm, self.report.error * norm))

    def blocks(self) -> np.ndarray:
        """This rank's blocks on and above the diagonal, in tree order, for pictures.

        Each row is ``(first row, first column, rows, columns, rank)``, with rank -1 for a dense block.
        """
        return self._hierarchy.block_table()

    def _is_symmetric(self) -> bool:
        return self._sparse is None or self._sparse.asymmetry() <= _SYMMETRY_TOLERANCE

    def _plus(self, sparse: SparseTerm) -> H2Matrix:
        return H2Matrix(self._hierarchy, self.report, self._sparse + sparse if self._sparse else sparse, self._product)

    def _apply(self, x: np.ndarray) -> np.ndarray:
        return self._product(x) + self._sparse @ x if self._sparse else self._product(x)
