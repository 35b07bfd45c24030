"""The usual preconditioner of inverse problems: the regularization plus a low-rank misfit Hessian."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.linalg import splu

from ..distribute import whole, whole_matrix

_BLOCK = 16  # samples in one step of the block Krylov method; it also serves as the oversampling
_MOST_NEW_SAMPLES = 256  # at one Newton step, so that a Hessian about to change is not sampled to its full rank
_DRIFT = 1e-6  # old samples are dropped if the image of the first has changed by more than this share
_ROUNDING = 1e-13  # eigenvalues below this share of the largest are noise, and would be divided by
_SMALL_EIGENVALUE = 10.0  # of the misfit over the regularization; those below it cost CG less than a sample each


class LowRank:
    """The inverse of ``R + F Fᵀ``, where ``R`` is the regularization and ``F Fᵀ`` a low-rank misfit Hessian ``H``.

    ``F Fᵀ = H Ω (Ωᵀ H Ω)⁺ Ωᵀ H`` is Nyström's approximation (Halko, Martinsson and Tropp, SIAM Review 53, 2011), and
    the tests ``Ω`` span a block Krylov space of ``R⁻¹ H``. Woodbury's formula inverts the sum.

    It samples again once CG has spent as many products as the last samples cost, and keeps those if the misfit has not
    moved. Every rank holds the whole of it.
    """

    def __init__(self) -> None:
        self._rng = np.random.default_rng(0)
        self._tests = self._images = self._factor = np.empty((0, 0))
        self._iterations = 0

    def setUp(self, pc: Any) -> None:
        self._amat, pmat = pc.getOperators()
        self._matrix = whole_matrix(pmat)
        self._rows = slice(*pmat.getOwnershipRange())
        self._solve = splu(self._matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
        if not len(self._factor):
            self._tests = self._images = self._factor = np.empty((pmat.getSize()[0], 0))
        if self._iterations >= max(self._tests.shape[1], _BLOCK):
            self._sample()
            self._iterations = 0
        solved = self._solve(self._factor)
        values, vectors = eigh(self._factor.T @ solved)
        self._correction = solved @ (vectors / np.sqrt(1 + np.abs(values)))  # by Woodbury's formula

    def postSolve(self, pc: Any, ksp: Any, b: Any, x: Any) -> None:
        self._iterations += ksp.getIterationNumber()

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        residual = whole(x.array_r)
        y.array[:] = self._solve(residual)[self._rows] - self._correction[self._rows] @ (self._correction.T @ residual)

    def _sample(self) -> None:
        """Extend the tests until a whole block of the eigenvalues of ``R⁻¹ H`` is small, and compute ``F``."""
        first = self._images[:, :1]
        if first.size and np.linalg.norm(self._misfit(self._tests[:, :1]) - first) > _DRIFT * np.linalg.norm(first):
            self._tests = self._images = self._tests[:, :0]
        n = len(self._tests)
        limit = min(self._tests.shape[1] + _MOST_NEW_SAMPLES, len(self._tests) - _BLOCK)
        loads = self._rng.standard_normal((n, _BLOCK))
        while self._tests.shape[1] < limit:
            fresh = self._solve(loads)
            fresh = np.linalg.qr(fresh - self._tests @ (self._tests.T @ fresh))[0]
            fresh = np.linalg.qr(fresh - self._tests @ (self._tests.T @ fresh))[0]
            loads = self._misfit(fresh)  # block Krylov finds the large eigenvalues sooner than random vectors do
            self._tests, self._images = np.hstack([self._tests, fresh]), np.hstack([self._images, loads])
            values, vectors = eigh(self._tests.T @ self._images, self._tests.T @ (self._matrix @ self._tests))
            kept = values > max(-2 * values[0], _ROUNDING * values[-1])  # a full Hessian may be indefinite
            self._factor = self._images @ (vectors[:, kept] / np.sqrt(values[kept]))
            if (values < _SMALL_EIGENVALUE).sum() >= _BLOCK:
                break

    def _misfit(self, block: np.ndarray) -> np.ndarray:
        """The misfit Hessian times the ``(n, k)`` block, as the whole Hessian's product less the regularization's."""
        x, y = self._amat.createVecs()
        images = np.empty_like(block)
        for column, image in zip(block.T, images.T, strict=True):
            x.array[:] = column[self._rows]
            self._amat.mult(x, y)
            image[:] = whole(y.array_r)
        return images - self._matrix @ block
