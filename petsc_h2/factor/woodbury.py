"""A factored matrix, such as a precision, with low-rank terms that stay separate from its factor.

Let ``F₀ = W`` be the factor of a sparse or hierarchical matrix. Each *term* has orthonormal columns ``U`` and values
``λ > −1``, in the variables that the factor so far has whitened, and updates that factor to

    Fⱼ = Fⱼ₋₁ (I + U (√(1 + λ) − 1) Uᵀ),    so that    Fⱼ Fⱼᵀ = Fⱼ₋₁ (I + U λ Uᵀ) Fⱼ₋₁ᵀ.

By Woodbury's formula the covariance loses ``G λ/(1 + λ) Gᵀ``, where ``G = Fⱼ₋₁⁻ᵀ U``, and the logarithm of the
determinant gains ``Σ log(1 + λ)``. All of it is exact. With one term on the prior's factor, it is the posterior of
Bui-Thanh, Ghattas, Martin and Stadler (A computational framework for infinite-dimensional Bayesian inverse problems,
part I, SIAM J. Sci. Comput. 35, 2013).

Samples and determinants need this root. Where a solve is enough, krylov/woodbury.py needs no eigenvectors.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.backend.devices import backend_of
from petsc_h2.backend.tall import column_products, combined
from petsc_h2.krylov.gram import inverse_root
from petsc_h2.tree.cluster import ClusterTree

_DEPENDENT = 1e-15  # of the largest entry of a Gram matrix; a smaller eigenvalue is rounding error


class Factor(Protocol):
    """A square root ``W``, with the methods that `Root` has for ``F``."""

    @property
    def tree(self) -> ClusterTree: ...
    def whiten(self, b: Array, /) -> Array: ...
    def inv_sqrt(self, z: Array, /) -> Array: ...
    def sqrt(self, z: Array, /) -> Array: ...
    def sqrt_transpose(self, x: Array, /) -> Array: ...
    def solve(self, b: Array, /) -> Array: ...


@dataclass(frozen=True)
class Term:
    """``U diag(values) Uᵀ``, with the orthonormal ``(local rows, k)`` `vectors` ``U``, and `values` on the host."""

    vectors: Array
    values: np.ndarray


@dataclass(frozen=True)
class Root:
    """The factor ``F``, from the `sweeps` of ``W`` and the `terms` in their order.

    Methods are collective, on ``(local rows, k)`` arrays in tree order.
    """

    sweeps: Factor
    terms: tuple[Term, ...] = ()

    @property
    def tree(self) -> ClusterTree:
        return self.sweeps.tree

    def updated(self, term: Term) -> Root:
        """The factor with one more term. Not collective."""
        return Root(self.sweeps, (*self.terms, term))

    @property
    def values(self) -> np.ndarray:
        """The values of all terms, in their order."""
        return np.concatenate([np.empty(0), *(term.values for term in self.terms)])

    def whiten(self, b: Array) -> Array:
        """``F⁻¹ b``."""
        return self._powers(self.terms, -0.5, self.sweeps.whiten(b))

    def inv_sqrt(self, z: Array) -> Array:
        """``F⁻ᵀ z``."""
        return self.sweeps.inv_sqrt(self._powers(self.terms[::-1], -0.5, z))

    def sqrt(self, z: Array) -> Array:
        """``F z``."""
        return self.sweeps.sqrt(self._powers(self.terms[::-1], 0.5, z))

    def sqrt_transpose(self, x: Array) -> Array:
        """``Fᵀ x``."""
        return self._powers(self.terms, 0.5, self.sweeps.sqrt_transpose(x))

    def solve(self, b: Array) -> Array:
        """``(F Fᵀ)⁻¹ b``."""
        return self.inv_sqrt(self.whiten(b)) if self.terms else self.sweeps.solve(b)

    def solve_in_user_order(self, b: Array) -> Array:
        """`solve`, for vectors whose rows are in the user's order."""
        return self.tree.to_user(self.solve(self.tree.from_user(b)))

    def precision_gains(self) -> Iterator[tuple[Array, np.ndarray]]:
        """For each term, the ``P`` and ``λ`` with which it adds ``P diag(λ) Pᵀ`` to the precision."""
        for before, term in self._history():
            yield before.sqrt(term.vectors), term.values

    def covariance_losses(self) -> Iterator[tuple[Array, np.ndarray]]:
        """For each term, the ``G`` and ``d`` with which it takes ``G diag(d) Gᵀ`` off the covariance."""
        for before, term in self._history():
            yield before.inv_sqrt(term.vectors), term.values / (1 + term.values)

    def _history(self) -> Iterator[tuple[Root, Term]]:
        return ((Root(self.sweeps, self.terms[:j]), term) for j, term in enumerate(self.terms))

    def _powers(self, terms: Sequence[Term], power: float, z: Array) -> Array:
        """Multiply `z` by ``(I + U λ Uᵀ)`` to that `power`, for each of the `terms` in turn."""
        tree, given = self.sweeps.tree, backend_of(z)
        for term in terms:
            z = tree.backend.asarray(z)
            weights = np.expm1(power * np.log1p(term.values))[:, None] * tree.communicator.sum(term.vectors.T @ z)
            z = z + term.vectors @ tree.backend.asarray(weights)
        return given.asarray(z)


def diagonalized(tree: ClusterTree, columns: Array, signs: np.ndarray) -> Term:
    """``columns diag(signs) columnsᵀ`` as a term, for ``(local rows, k)`` whitened `columns`. Collective."""
    gram = tree.communicator.sum(column_products(columns, columns))
    root = inverse_root(gram, _DEPENDENT * np.diag(gram).max(initial=0.0))
    # The columns in the orthonormal basis that the root makes. It is gram @ root, without the rounding of that product.
    coordinates = root / np.square(root).sum(axis=0)
    values, rotation = np.linalg.eigh(coordinates.T @ (signs[:, None] * coordinates))
    return Term(combined(columns, tree.backend.asarray(root @ rotation)), values)
