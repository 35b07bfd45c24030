"""Applying a map in tree order to the user's vectors."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from petsc_h2.api.checks import checked_vectors, require_finite
from petsc_h2.backend.base import Array
from petsc_h2.backend.devices import adopted, backend_of, in_kind, to_host
from petsc_h2.krylov.operators import Operator
from petsc_h2.matrix.composite import Composite
from petsc_h2.tree.cluster import ClusterTree


def apply_unchecked(tree: ClusterTree, operator: Operator, x: np.ndarray) -> np.ndarray:
    """Apply an operator in tree order to ``(n,)`` or ``(n, k)`` vectors in the user's order."""
    block = x[:, None] if x.ndim == 1 else x
    if isinstance(operator, Composite) and operator.tree is tree:
        return operator(block, user_order=True).reshape(x.shape)
    ordered = tree.from_user(tree.backend.asarray(block))
    return backend_of(x).asarray(tree.to_user(operator(ordered))).reshape(x.shape)


def apply_checked(tree: ClusterTree, operator: Operator, x: Any, name: str) -> np.ndarray:
    """Check the user's argument of that `name`, apply the operator to it, and return the same kind of array."""
    return in_kind(apply_unchecked(tree, operator, checked_vectors(tree.communicator, x, tree.user_size, name)), x)


def finite_in_tree_order(tree: ClusterTree, values: Any, name: str, rows: Any = None) -> np.ndarray:
    """The user's vectors as a block in tree order. With `rows`, they have those local rows, and are zero elsewhere."""
    with tree.communicator.agree():
        index = np.arange(tree.user_size)
        if rows is not None:
            rows = rows if isinstance(rows, slice | tuple) else to_host(adopted(rows))
            try:
                index = index[rows if isinstance(rows, slice) or np.size(rows) else []].ravel()
            except IndexError as error:
                raise ValueError(
                    f"the rows of {name} are not local rows on rank {tree.communicator.rank}: {error}"
                ) from None
    given = checked_vectors(tree.communicator, values.toarray() if sp.issparse(values) else values, len(index), name)
    with tree.communicator.agree():
        require_finite(given, name, tree.communicator, "pass finite values")
    backend = tree.backend
    block = backend.xp.zeros((tree.user_size, given.shape[1] if given.ndim == 2 else 1))
    np.add.at(block, backend.asarray(index), backend.asarray(given).reshape(len(index), block.shape[1]))
    return tree.from_user(block)


def one_vector(tree: ClusterTree, values: Any, name: str) -> Array:
    """The user's vector as one column in tree order. A number stands for a constant, and a Vec for its entries."""
    values = getattr(values, "array_r", values)
    block = finite_in_tree_order(tree, np.full(tree.user_size, values) if np.isscalar(values) else values, name)
    if block.shape[1] != 1:
        raise ValueError(f"{name} has {block.shape[1]} columns; pass one vector")
    return block


def seen_from(tree: ClusterTree, matrix: Composite) -> tuple[Operator, Operator]:
    """A matrix and its transpose, as operators in the order of another tree on the same user's rows."""
    return reordered(tree, matrix.tree, matrix), reordered(tree, matrix.tree, lambda x: matrix.transposed(x))


def reordered(tree: ClusterTree, own_tree: ClusterTree, operator: Operator) -> Operator:
    """An operator in the order of `own_tree`, as one in the order of another `tree` on the same user's rows."""
    return lambda x: tree.from_user(apply_unchecked(own_tree, operator, tree.to_user(x)))
