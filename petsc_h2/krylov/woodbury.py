"""Woodbury's formula, for the inverse of a matrix ``M`` after a change ``W J Wᵀ`` of low rank, with signs ``J``:

    (M + W J Wᵀ)⁻¹ = M⁻¹ − M⁻¹ W (J + Wᵀ M⁻¹ W)⁻¹ Wᵀ M⁻¹.

The sum is positive definite just if the *core* ``J + Wᵀ M⁻¹ W`` has the inertia of ``J``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.backend.cpu.backend import CPU
from petsc_h2.backend.dense import product
from petsc_h2.backend.devices import backend_of, to_host
from petsc_h2.krylov.operators import Operator
from petsc_h2.krylov.tall import groups
from petsc_h2.parallel.communicator import Communicator


def _unchanged(block: Array) -> Array:
    return block


@dataclass(frozen=True)
class Inverse:
    """A symmetric inverse in three steps, of which `leave` is the transpose of `enter`, and may overwrite its input.

    Woodbury's formula is applied between those two. So for a factor in two sweeps, its columns take only the first.
    """

    middle: Operator
    enter: Operator = _unchanged
    leave: Operator = _unchanged

    def __call__(self, x: Array) -> Array:
        return self.leave(self.middle(self.enter(x)))


class Terms(NamedTuple):
    """``W J Wᵀ``, where ``W`` is the ``(rows, k)`` `basis` times ``mixer.T``. The positive `signs` come first."""

    basis: Array
    mixer: np.ndarray
    signs: np.ndarray

    def times(self, communicator: Communicator, x: Array) -> Array:
        """The product with a ``(rows, k)`` block. Collective."""
        weights = self.mixer.T @ (self.signs[:, None] * (self.mixer @ communicator.sum(self.basis.T @ x)))
        return self.basis @ backend_of(x).asarray(weights)


def woodbury(
    communicator: Communicator, solve: Inverse, terms: Terms, within: Operator = _unchanged
) -> Operator | None:
    """The inverse after the `terms` are added, or None if it is not positive definite. Collective.

    `within` projects on the rows that the matrix has.
    """
    backend, columns = backend_of(terms.basis), terms.basis.shape[1]
    if not len(terms.signs):
        return solve
    basis = None
    for group in groups(columns):
        entered = solve.enter(within(terms.basis[:, group].copy()))
        basis = backend.empty(len(entered), columns) if basis is None else basis
        basis[:, group] = entered
    assert basis is not None
    gram = np.zeros((columns, columns))
    for group in reversed(list(groups(columns))):  # so that the upper triangle needs no column that is gone
        solved = solve.middle(basis[:, group])
        gram[: group.stop, group] = to_host(product(basis[:, : group.stop].T, solved))
        basis[:, group] = solved
    gram = np.triu(communicator.sum(gram))
    core = np.diag(terms.signs) + product(product(terms.mixer, gram + np.triu(gram, 1).T), terms.mixer.T)
    if (root := _signed_inverse_root(core, int((terms.signs > 0).sum()))) is None:
        return None
    lost = Terms(basis, product(root, terms.mixer), terms.signs)

    def apply(x: Array) -> Array:
        entered = solve.enter(x)
        return solve.leave(solve.middle(entered) - lost.times(communicator, entered))

    return apply


def _signed_inverse_root(core: np.ndarray, positive: int) -> np.ndarray | None:
    """Any ``W`` for which ``W core Wᵀ`` is diagonal, with 1 in the first `positive` rows and −1 after them."""
    top, bottom = slice(positive), slice(positive, None)
    root = np.zeros_like(core)
    try:
        root[top, top] = CPU.linalg.cholesky(core[None, top, top])[1][0]
        below = product(core[bottom, top], root[top, top].T)
        root[bottom, bottom] = CPU.linalg.cholesky(product(below, below.T, -core[bottom, bottom])[None])[1][0]
    except np.linalg.LinAlgError:
        return None
    root[bottom, top] = product(root[bottom, bottom], product(below, root[top, top]), scale=-1)
    return root
