"""An approximate inverse of a model ``M`` that has no factor of the fine mesh, and so a cost in proportion to ``n``.

Where a mesh resolves what the data see, only coarse splines ``Z`` outweigh the sparse part. So a *cycle* solves exactly
on those, by ``Q = Z (Zᵀ M Z)⁻¹ Zᵀ``, and smooths the rest by a polynomial ``W`` in the sparse part:

    Q + (I − Q M) W (I − M Q).

That is Mandel's balancing preconditioner (Commun. Numer. Methods Eng. 9, 1993), which is positive definite for any
``Z``. In ``Q`` and ``W``, the atoms that are finer than ``Z`` are lumped into the diagonal. Strong fine atoms,
or a rough or fourth-order sparse part, make one cycle a poor inverse. So its spectrum is measured, and Chebyshev's
iteration repeats it as often as that needs.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_solve, cholesky
from scipy.linalg.blas import dtrsv

from petsc_h2.backend.base import Array
from petsc_h2.backend.devices import to_host
from petsc_h2.factor.pivots import NotPositiveDefinite
from petsc_h2.krylov.chebyshev import Chebyshev, ritz_ranges
from petsc_h2.model.coarse import CoarseSpace, Parts
from petsc_h2.model.splines import Splines
from petsc_h2.tree.random import gaussian_columns

# The condition numbers up to which one cycle serves, and two. Above those, the cycles bring the error below `_ERROR`.
# That is enough, since the model is itself further than that from the Hessian.
_FOR_ONE, _FOR_TWO, _ERROR = 2.5, 30, 0.6
_WIDEST_FOR_TWO = 10
_SMOOTHER_ERROR = 0.25
_MOST_CYCLES, _MOST_SMOOTHING = 15, 17
_JITTER = 1e-11  # of the coarse diagonal, since splines that few points touch may be dependent
_GROUNDING = 1e-11  # of each row's size, which makes a singular regularization definite, such as a Neumann Laplacian
_MARGIN = 1.05  # a few steps approach the largest eigenvalue from below
_STREAM = 1 << 45  # keeps the random start apart from the sketches


class TwoLevel:
    """A model that is not positive definite may raise `NotPositiveDefinite`. All methods are collective."""

    def __init__(self, splines: Splines, coarse: CoarseSpace, parts: Parts, sides: np.ndarray) -> None:
        """The coarse splines are multiplied by the `sides`, which undo any units, and are zero where rows are held."""
        tree = splines.tree
        row_sizes = parts.share * parts.sparse.row_sizes(np.where(sides != 0, sides, 1.0))
        parts = parts._replace(diagonal=parts.diagonal + tree.backend.asarray(_GROUNDING * row_sizes))
        self._splines, self._coarse, self._parts = splines, coarse, parts
        self._sides = tree.backend.asarray(sides[:, None]) if tree.communicator.any((sides != 1).any()) else None
        self._sparse = parts.sparse.rows_scaled(np.full(tree.local_size, parts.share), to_host(parts.diagonal))
        diagonal = to_host(parts.diagonal + coarse.lumped(parts))
        matrix = coarse.galerkin(parts._replace(diagonal=diagonal), sides)
        np.fill_diagonal(matrix, np.where(matrix.diagonal() == 0, 1.0, (1 + _JITTER) * matrix.diagonal()))
        with tree.communicator.agree():
            try:
                self._factor = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
            except np.linalg.LinAlgError:
                raise NotPositiveDefinite from None
        self.nbytes = tree.communicator.size * matrix.nbytes
        self._make_smoother(diagonal, sizes := diagonal + row_sizes)

        start = gaussian_columns(tree, 1, _STREAM) * tree.backend.asarray(np.sqrt(sizes) * (sides != 0))[:, None]
        low = high = 1.0
        for steps, (low, seen) in enumerate(ritz_ranges(tree.communicator, self._times, self._cycle, start), 1):
            high = max(seen, 1.0)  # which the coarse splines have, though a few steps may not show it
            if not low > 0:
                raise NotPositiveDefinite
            if steps > 2 * _cycles_for(low, high) + (high > _WIDEST_FOR_TWO * low):
                break
        self.cycles = _cycles_for(low, high)
        # Two cycles are positive definite up to the sum of these two, so that must stay well above the spectrum.
        self._outer = Chebyshev.between(max(low, high / _WIDEST_FOR_TWO * (self.cycles == 2)), _MARGIN * high)

    def solve(self, b: Array) -> Array:
        """About ``M⁻¹ b``, for a ``(rows, k)`` block."""
        outer = self._outer

        def add_step(u: Array, out: Array) -> None:
            step = self._cycle(self._times(u))
            step -= outer.centre * u
            step /= outer.radius
            out -= step

        return outer.solve(self._cycle(b), add_step, self.cycles)

    def describe(self) -> str:
        return f"inverse: {self.cycles} two-level cycle(s), on {self._coarse.size} coarse splines"

    def _cycle(self, b: Array) -> Array:
        x = self._on_coarse(b)
        residual = self._times(x)
        np.subtract(b, residual, out=residual)
        residual /= self._sizes
        y = self._inner.solve(residual, self._step.add_product, self._smoothings)
        x += y
        x -= self._on_coarse(self._times(y))
        return x

    def _on_coarse(self, b: Array) -> Array:
        sides = self._sides
        loads = self._coarse.restrict(b if sides is None else sides * b)
        if loads.shape[1] == 1:  # LAPACK takes three times as long over one vector
            solved = dtrsv(self._factor, dtrsv(self._factor, loads[:, 0], lower=True), lower=True, trans=1)[:, None]
        else:
            solved = cho_solve((self._factor, True), loads, check_finite=False)
        x = self._coarse.prolong(solved)
        return x if sides is None else sides * x

    def _times(self, x: Array) -> Array:
        parts = self._parts
        if parts.scales is None:
            return self._sparse @ x
        y = self._splines.weighted(parts.scales, parts.atoms, x)
        self._sparse.add_product(x, y)
        return y

    def _make_smoother(self, diagonal: np.ndarray, sizes: np.ndarray) -> None:
        """Set up ``W`` on the `sizes`, which are the ℓ¹ Jacobi of Baker, Falgout, Kolev and Yang (2011)."""
        parts, tree = self._parts, self._splines.tree
        if tree.communicator.any(not (sizes > 0).all()):
            raise NotPositiveDefinite
        # This is the least eigenvalue that Z leaves of a Laplacian, whose wave is two of the coarse cells long.
        wave = (np.pi / (self._splines.cell * 2**self._coarse.level)) ** 2 / (4 * self._splines.dim)
        least = wave + tree.communicator.min((diagonal / sizes).min(initial=1))
        self._inner = inner = Chebyshev.between(min(least, 1), 1)
        self._smoothings = min(inner.steps_for(_SMOOTHER_ERROR), _MOST_SMOOTHING)
        factors = -1 / inner.radius / sizes
        self._step = parts.sparse.rows_scaled(parts.share * factors, factors * (diagonal - inner.centre * sizes))
        self._sizes = tree.backend.asarray(sizes[:, None])


def _cycles_for(low: float, high: float) -> int:
    if high <= _FOR_TWO * low:
        return 1 if high <= _FOR_ONE * low else 2
    # With so wide a spectrum, only an odd count is surely positive definite.
    return min(Chebyshev.between(low, high).steps_for(_ERROR), _MOST_CYCLES) | 1
