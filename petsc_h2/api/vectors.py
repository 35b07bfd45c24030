"""Applying a map in tree order to the user's vectors."""

from __future__ import annotations

from typing import Any

import numpy as np

from petsc_h2.api.checks import checked_vectors
from petsc_h2.build.sketch import Operator
from petsc_h2.tree.cluster import ClusterTree


def apply_unchecked(tree: ClusterTree, operator: Operator, x: np.ndarray) -> np.ndarray:
    block = x[:, None] if x.ndim == 1 else x
    return tree.to_user(operator(tree.from_user(block))).reshape(x.shape)


def apply_checked(tree: ClusterTree, operator: Operator, x: Any, name: str) -> np.ndarray:
    return apply_unchecked(tree, operator, checked_vectors(tree.team, x, tree.user_size, name))
