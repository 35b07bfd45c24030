"""The inverse of a sparse matrix plus a low-rank one, which Krylov directions have found."""

from __future__ import annotations

import numpy as np

from petsc_h2.matrix.product import Operator
from petsc_h2.tree.team import Team

_HELD_OUT = 3  # the newest directions
_NEGLIGIBLE = 1e-10


def inverse_if_low_rank(
    team: Team, directions: np.ndarray, images: np.ndarray, sparse: Operator, solve: Operator
) -> Operator | None:
    """Of ``sparse + Nyström(A − sparse)``, if the older directions predict the newest. Collective.

    The directions are rows, conjugate and of unit curvature. `solve` inverts `sparse`.
    """
    if len(directions) < 2 * _HELD_OUT:
        return None
    rest = images.T - sparse(np.ascontiguousarray(directions.T))
    core = team.sum(directions @ rest)
    core = (core + core.T) / 2
    old, new = slice(-_HELD_OUT), slice(-_HELD_OUT, None)
    predicted = np.square(core[new, old] @ _inverse_root(core[old, old])).sum(axis=1)
    curvatures = np.diag(core)[new]
    if (np.abs(curvatures - predicted) > 1 - curvatures).any():  # the error outweighs the sparse part
        return None
    factor = np.ascontiguousarray(rest @ _inverse_root(core))
    if not factor.shape[1]:
        return None
    solved = solve(factor)
    correction = solved @ _inverse_root(np.eye(factor.shape[1]) + team.sum(factor.T @ solved))  # Woodbury's formula
    return lambda x: solve(x) - correction @ team.sum(correction.T @ x)


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """``R``, where ``R Rᵀ`` inverts the clearly positive part."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > max(_NEGLIGIBLE, -2 * values[0])
    return vectors[:, kept] / np.sqrt(values[kept])
