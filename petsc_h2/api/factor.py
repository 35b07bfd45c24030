"""The public factorization."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from petsc_h2.api.checks import checked_vectors
from petsc_h2.api.scipy_view import linear_operator
from petsc_h2.api.vectors import apply_checked
from petsc_h2.backend.devices import in_kind
from petsc_h2.factor.factorize import Factorization
from petsc_h2.factor.sweeps import Sweeps
from petsc_h2.factor.woodbury import Root
from petsc_h2.tree.cluster import ClusterTree

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


@dataclass(frozen=True)
class FactorReport:
    """How the factored matrix differs from the one that was given.

    Attributes:
        lifted: How many pivots were raised to make it positive definite. With none, the factor is exact.
        largest_lift: The most that was added to one pivot.
    """

    lifted: int
    largest_lift: float


class Factor:
    """A positive definite factorization ``W Wᵀ``, made by `H2Matrix.factor`.

    Vectors are ``(n,)`` or ``(n, k)``: this rank's rows, in the user's order. Calls that take them are collective.

    Attributes:
        shape: The global shape.
        nbytes: The bytes that a solve reads, over all ranks.
        report: How the factored matrix differs from the one that was given, as a `FactorReport`.

    Example:
        >>> import numpy as np, petsc_h2
        >>> x = np.linspace(0, 1, 500)
        >>> A = np.exp(-abs(x - x[:, None])) + np.eye(500)
        >>> F = petsc_h2.compress(A, x, rtol=1e-8).factor()
        >>> np.allclose(A @ F.solve(x), x, atol=1e-5), F.report.lifted
        (True, 0)
        >>> np.allclose(F.logdet(), np.linalg.slogdet(A).logabsdet)
        True
    """

    def __init__(self, tree: ClusterTree, factors: Factorization) -> None:
        self._tree, self._sweeps, self._logdet = tree, factors.sweeps, factors.logdet
        self.report = FactorReport(factors.lifted, factors.largest_lift)
        self.shape = (tree.n, tree.n)
        self.nbytes = factors.nbytes

    def __repr__(self) -> str:
        return f"<Factor {self.shape[0]} x {self.shape[1]}, {self.nbytes / 1e6:.3g} MB, {self.report.lifted} lifted>"

    def solve(self, b: ArrayLike) -> np.ndarray:
        """The solution ``(W Wᵀ)⁻¹ b``, with the shape of `b`."""
        vectors = checked_vectors(self._tree.communicator, b, self._tree.user_size, "b")
        solved = self._sweeps.solve_in_user_order(vectors[:, None] if vectors.ndim == 1 else vectors)
        return in_kind(solved.reshape(vectors.shape), b)

    def as_linear_operator(self) -> LinearOperator:
        """`solve` as a SciPy LinearOperator, such as the ``M`` of ``scipy.sparse.linalg.cg``. On one rank only."""
        return linear_operator(self._tree, self._sweeps.solve, self._sweeps.solve)

    def logdet(self) -> float:
        """The natural logarithm of ``det(W Wᵀ)``. It warns if pivots were lifted, as `inv_sqrt` does."""
        self._warn_if_lifted("its determinant")
        return self._logdet

    def sqrt(self, z: ArrayLike) -> np.ndarray:
        """The product ``W z``. For white noise `z`, its covariance is the matrix."""
        return apply_checked(self._tree, self._sweeps.sqrt, z, "z")

    def inv_sqrt(self, z: ArrayLike) -> np.ndarray:
        """The product ``W⁻ᵀ z``. For white noise `z`, its covariance is the inverse of the matrix."""
        self._warn_if_lifted("the covariance of these samples")
        return apply_checked(self._tree, self._sweeps.inv_sqrt, z, "z")

    def _warn_if_lifted(self, result: str) -> None:
        if self.report.lifted:
            message = (
                f"{self.report.lifted} pivots were lifted, so the matrix's least eigenvalues are not known, nor is "
                f"{result}; compress it more tightly, add a regularization, or call Laplace.from_operator"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=3)


def sweeps_of(factor: Factor) -> Sweeps | Root:
    """The solves of a public factor, in tree order, for the rest of this package."""
    return factor._sweeps
