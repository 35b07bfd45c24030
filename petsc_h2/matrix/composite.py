"""An H² matrix with a sparse term beside it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.backend.devices import backend_of
from petsc_h2.krylov.lanczos import LANCZOS_MARGIN
from petsc_h2.krylov.operators import Operator
from petsc_h2.matrix import arithmetic, bases
from petsc_h2.matrix.convert import hierarchy_of
from petsc_h2.matrix.format import Hierarchy
from petsc_h2.matrix.norms import LANCZOS_STEPS, one_norm, two_norm
from petsc_h2.matrix.product import Product
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.tree.random import gaussian_columns

# A truncation changes the matrix by a few times its threshold, so the first is this share of the tolerance.
_FIRST_THRESHOLD = 0.4
_RETRY_AIM = 0.5  # after a miss it aims at this share of the tolerance, since the change is not linear in the threshold
_ATTEMPTS = 4  # a tolerance at rounding level is never met, so the attempts must end
_SYMMETRY_PROBES = 4  # Gaussian columns; with several, no row's image is small by chance
_SYMMETRY_SEED = 3
_SKEW_ROUNDING = 1e-11  # a row of H x may differ from that of Hᵀ x by this share, which rounding in a build explains


class Composite:
    """The sum ``hierarchy + sparse``. The sparse term would raise the ranks, so it stays apart, and exact.

    All methods are collective. Vectors are this rank's rows, in tree order.
    """

    slack = 0.0  # the 2-norm by which `hierarchy` may differ from what a product applies

    def __init__(self, hierarchy: Hierarchy, sparse: SparseTerm | None = None) -> None:
        self.hierarchy = hierarchy.packed()
        self.sparse = sparse
        self.partition = hierarchy.partition
        self.tree = hierarchy.partition.tree

    def __call__(self, x: Array, user_order: bool = False) -> Array:
        """The product with ``(local rows, k)`` vectors. It is returned on the backend that `x` lives on."""
        return backend_of(x).asarray(self._product(self.hierarchy.backend.asarray(x), self.sparse, user_order))

    @cached_property
    def _product(self) -> Product:
        return Product(self.hierarchy)

    @property
    def symmetric(self) -> bool:
        return self.symmetric_without_sparse and (self.sparse is None or self.sparse.symmetric)

    @property
    def symmetric_without_sparse(self) -> bool:
        return self.hierarchy.symmetric

    @property
    def transposed(self) -> Composite:
        return self.transpose_if_other or self

    @cached_property
    def transpose_if_other(self) -> Composite | None:
        """The transpose, or None for a symmetric matrix."""
        return (
            None if self.symmetric else Composite(self.hierarchy.transposed(), self.sparse and self.sparse.transposed())
        )

    def symmetric_part(self) -> Composite:
        if self.symmetric:
            return self
        return Composite(arithmetic.symmetric_part(self.hierarchy), self.sparse and self.sparse.symmetric_part())

    def stored_once(self) -> Composite:
        """The same matrix in symmetric storage, if probes find each row of its hierarchy symmetric to rounding."""
        if self.symmetric_without_sparse:
            return self
        probes = gaussian_columns(self.tree, _SYMMETRY_PROBES, _SYMMETRY_SEED)
        bare = self.with_sparse(None)
        images, flipped = bare(probes), bare.transposed(probes)
        skew = np.abs(images - flipped).max(axis=1) > _SKEW_ROUNDING * np.abs(images).max(axis=1)
        if self.tree.communicator.any(skew.any()):
            return self
        return Composite(arithmetic.symmetric_part(self.hierarchy), self.sparse)

    def nbytes(self) -> int:
        """The bytes that all ranks together store."""
        return self.tree.communicator.sum(
            self.hierarchy.local_nbytes + (self.sparse.local_nbytes if self.sparse else 0)
        )

    def largest_ranks(self) -> tuple[int, ...]:
        """The largest basis on each level, from the children of the root to the leaves."""
        return self.hierarchy.largest_ranks()

    def with_sparse(self, sparse: SparseTerm | None) -> Composite:
        """The same hierarchy with another sparse term."""
        return Composite(self.hierarchy, sparse)

    def plus_sparse(self, sparse: SparseTerm | None) -> Composite:
        return self.with_sparse(self.sparse + sparse if self.sparse and sparse else self.sparse or sparse)

    def plus(self, other: Hierarchy, threshold: float = 0.0) -> Composite:
        """The sum with another hierarchy, truncated at the absolute `threshold`."""
        return Composite(arithmetic.add(self.hierarchy, other, threshold), self.sparse)

    def scaled(self, factor: float) -> Composite:
        return Composite(arithmetic.scale(self.hierarchy, factor), self.sparse and self.sparse.scaled(factor))

    def diagonally_scaled(self, left: Array, right: Array) -> Composite:
        """``diag(left) H diag(right)``, for ``(local rows,)`` arrays."""
        sparse = self.sparse and self.sparse.diagonally_scaled(left, right)
        return Composite(arithmetic.scale_diagonally(self.hierarchy, left, right), sparse)

    def restricted(self, free: Array) -> Composite:
        """The matrix on the rows and columns where the ``(local rows,)`` mask `free` is one.

        The other rows keep only a diagonal entry, the mean size of the matrix's own, so that the result can be
        factored.
        """
        diagonal = np.abs(self.diagonal())
        free = backend_of(diagonal).asarray(free)
        filler = (1 - free) * (self.tree.communicator.sum(diagonal.sum()) / self.tree.n or 1.0)
        return self.diagonally_scaled(free, free).plus_sparse(SparseTerm.of_diagonal(self.tree, filler))

    def diagonal(self) -> Array:
        """This rank's entries of the diagonal, of shape ``(local rows,)``."""
        entries = self.hierarchy.diagonal_entries()
        return entries + self.hierarchy.backend.asarray(self.sparse.diagonal()) if self.sparse else entries

    def frobenius_norm(self) -> float:
        """The exact Frobenius norm."""
        whole = self.hierarchy
        if self.sparse:
            whole = arithmetic.concatenate(whole, hierarchy_of(self.sparse, self.partition))
        return bases.frobenius_norm(bases.orthogonalize(whole))

    def two_norm(self, steps: int = LANCZOS_STEPS) -> float:
        """A lower bound on the 2-norm, from that many Lanczos steps."""
        return two_norm(self.tree, self, self.transpose_if_other, steps)

    def one_norm(self) -> float:
        """A lower bound on the 1-norm, by Hager's method."""
        return one_norm(self.tree, self, self.transposed)

    def recompressed(self, tolerance: float) -> tuple[Composite, float]:
        """The matrix on smaller bases, and the estimated 2-norm of the change.

        The threshold of the truncation is lowered until that change is within the absolute `tolerance`, or until the
        attempts run out, as they do at rounding level.
        """
        orthogonal = bases.orthogonalize(self.hierarchy)
        threshold = _FIRST_THRESHOLD * tolerance
        before = _admissible_products(self.hierarchy)
        for _ in range(_ATTEMPTS):
            result = Composite(bases.truncate(orthogonal, threshold), self.sparse)
            apply, *transpose = map(_difference, _admissible_products(result.hierarchy), before)
            change = LANCZOS_MARGIN * two_norm(self.tree, apply, next(iter(transpose), None))
            if change <= tolerance:
                break
            threshold *= _RETRY_AIM * tolerance / change
        return result, change


def _admissible_products(matrix: Hierarchy) -> list[Operator]:
    """The product with the admissible blocks alone, and with their transpose unless they are symmetric.

    The dense blocks are most of a product's cost, and a change of the bases leaves them as they are.
    """
    transposed = replace(matrix, bases=matrix.bases[::-1], couplings=matrix.couplings[::-1])
    return [Product(each.admissible_part()) for each in (matrix, transposed)[: len(matrix.sides)]]


def _difference(first: Operator, second: Operator) -> Operator:
    return lambda x: first(x) - second(x)
