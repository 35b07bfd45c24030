"""Corrections of an inverse that learn only ``A − sparse`` from Krylov directions, as the sparse part is known."""

from __future__ import annotations

import numpy as np

from petsc_h2.matrix.product import Operator
from petsc_h2.tree.team import Team

_HELD_OUT = 3  # the newest directions
_NEGLIGIBLE = 1e-10  # of a direction's curvature
_KEPT = 1e-6  # the share of the guess that no update removes, which keeps rounding from making the sum indefinite


def inverse_if_low_rank(team: Team, directions: np.ndarray, rest: np.ndarray, solve: Operator) -> Operator | None:
    """Of ``sparse + Nyström(A − sparse)``, if the older directions predict the newest. Collective.

    The directions are columns, conjugate and of unit curvature. `rest` has their images under ``A − sparse``,
    and `solve` inverts ``sparse``.
    """
    if directions.shape[1] < 2 * _HELD_OUT:
        return None
    core = team.sum(directions.T @ rest)
    core = (core + core.T) / 2
    old, new = slice(-_HELD_OUT), slice(-_HELD_OUT, None)
    predicted = np.square(core[new, old] @ _inverse_root(core[old, old])).sum(axis=1)
    curvatures = np.diag(core)[new]
    if (np.abs(curvatures - predicted) > 1 - curvatures).any():  # the error outweighs the sparse part
        return None
    factor = rest @ _inverse_root(core)
    return _woodbury(team, solve, factor, np.ones(factor.shape[1]))


def inverse_after_bfgs(
    team: Team, directions: np.ndarray, rest: np.ndarray, guessed: np.ndarray, batches: np.ndarray, solve: Operator
) -> Operator | None:
    """Of ``sparse + B``, where each batch of columns makes a BFGS update of a guess ``B`` at ``A − sparse``.

    `guessed` has the images under the guess, and `solve` inverts ``sparse`` plus the guess. It returns None
    rather than an operator that is not positive definite. Collective.
    """
    basis, count = np.hstack([guessed, rest]), len(batches)
    dots, identity = team.sum(basis.T @ directions), np.eye(2 * count)
    terms, signs = np.empty((2 * count, 0)), np.empty(0)  # B is the guess plus the signed squares of basis @ terms
    for batch in np.unique(batches):
        columns = np.flatnonzero(batches == batch)
        root = _inverse_root(dots[np.ix_(count + columns, columns)])
        if not root.shape[1]:
            continue
        mixer = root / np.linalg.norm(root, axis=0)
        along = dots[:, columns] @ mixer
        before = identity[:, columns] @ mixer + terms @ (signs[:, None] * (terms.T @ along))
        lost, gained = before @ _inverse_root(along.T @ before), identity[:, count + columns] @ root
        terms = np.hstack([terms, lost, gained])
        signs = np.concatenate([signs, -np.ones(lost.shape[1]), np.ones(gained.shape[1])])
    return _woodbury(team, solve, basis @ (terms * np.sqrt(1 - _KEPT)), signs)


def _woodbury(team: Team, solve: Operator, factor: np.ndarray, signs: np.ndarray) -> Operator | None:
    """The inverse after adding the signed squares of the columns, if there are some and it is positive definite."""
    if not len(signs):
        return None
    solved = solve(np.ascontiguousarray(factor))
    core = np.diag(signs) + team.sum(factor.T @ solved)
    scales = (1 + np.abs(np.diag(core))) ** -0.5
    values, vectors = np.linalg.eigh(scales[:, None] * core * scales)
    if (values < 0).sum() != (signs < 0).sum() or not values.all():
        return None
    vectors *= scales[:, None]
    return lambda x: solve(x) - solved @ (vectors @ (vectors.T @ team.sum(solved.T @ x) / values[:, None]))


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """``R``, where ``R Rᵀ`` inverts the clearly positive part."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    kept = values > max(_NEGLIGIBLE, -2 * values[0], np.abs(matrix - matrix.T).max())
    return vectors[:, kept] / np.sqrt(values[kept])
