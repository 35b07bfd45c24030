"""The part of a posterior's precision that costs no product of the misfit, which is the precision of the prior."""

from __future__ import annotations

from dataclasses import dataclass, replace

from petsc_h2.backend.base import Array
from petsc_h2.compression.approximation import Approximation
from petsc_h2.compression.report import Report
from petsc_h2.krylov.operators import Operator
from petsc_h2.matrix.arithmetic import scale
from petsc_h2.matrix.composite import Composite
from petsc_h2.matrix.format import Hierarchy
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.tree.partition import Partition


@dataclass(frozen=True)
class KnownPrior:
    """A prior's precision ``R`` in tree order. Methods are collective.

    Attributes:
        product: applies ``R`` itself. Every error is measured against this.
        sparse: ``R`` if it is sparse, and else a sparse approximation.
        hierarchy: ``R − sparse`` compressed, or None if ``R`` is sparse.
        fingerprint: with a `hierarchy`, the image of a fixed random vector, by which the same ``R`` is recognized.
    """

    product: Operator
    sparse: SparseTerm
    hierarchy: Hierarchy | None = None
    fingerprint: Array | None = None

    @classmethod
    def of_sparse(cls, sparse: SparseTerm) -> KnownPrior:
        """The part that is a sparse matrix. Not collective."""
        return cls(sparse.__matmul__, sparse)

    def without_operator(self) -> KnownPrior:
        """The same with the product of its matrices, so that it does not keep the user's operator alive."""
        return self if self.hierarchy is None else replace(self, product=Composite(self.hierarchy, self.sparse))

    def plus(self, term: SparseTerm) -> KnownPrior:
        """The sum with a sparse matrix."""
        return KnownPrior(lambda x: self.product(x) + term @ x, self.sparse + term, self.hierarchy)

    def weighted(self, factor: float) -> KnownPrior:
        """That multiple of it, which does not keep the user's operator alive."""
        sparse = self.sparse.scaled(factor)
        if self.hierarchy is None:
            return KnownPrior.of_sparse(sparse)
        matrix = Composite(scale(self.hierarchy, factor), sparse)
        return KnownPrior(
            matrix, sparse, matrix.hierarchy, None if self.fingerprint is None else factor * self.fingerprint
        )

    def added_to(self, matrix: Composite) -> Composite:
        """The sum with a matrix."""
        return (matrix if self.hierarchy is None else matrix.plus(self.hierarchy)).plus_sparse(self.sparse)

    def matrix(self, partition: Partition) -> Approximation:
        """The part alone, on the weak `partition`, as a matrix whose factor is exact."""
        if self.hierarchy is None:
            return Approximation.of_sparse(partition, self.sparse)
        report = Report(0, 0.0, True, Composite(self.hierarchy).two_norm(), self.hierarchy.largest_ranks(), "sketch")
        return Approximation(Composite(self.hierarchy, self.sparse), report)

    def scaled(self, sides: Array) -> KnownPrior:
        """``diag(sides) R diag(sides)``, for ``(local rows,)`` `sides`."""
        sparse = self.sparse.diagonally_scaled(sides, sides).symmetric_part()
        if self.hierarchy is None:
            return KnownPrior.of_sparse(sparse)
        hierarchy = Composite(self.hierarchy).diagonally_scaled(sides, sides).hierarchy
        return KnownPrior(scaled_operator(self.product, sides), sparse, hierarchy)


def scaled_operator(operator: Operator, sides: Array) -> Operator:
    """``diag(sides) operator diag(sides)``."""
    return lambda x: sides[:, None] * operator(sides[:, None] * x)
