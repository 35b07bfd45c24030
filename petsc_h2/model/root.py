"""A square root ``F`` of a matrix near a model ``M``, with no factor of the fine mesh. It gives samples of a Gaussian.

The *smoother* ``K`` is the model without its coarse atoms, plus a shift ``σ D``. The diagonal ``D`` lies above the rest
of ``K``, so the shift bounds its condition number by about ``1 / σ``, and a short polynomial gives its inverse root:

    S = D^(−1/2) p(D^(−1/2) K D^(−1/2)),    with    p(x) ≈ x^(−1/2).

``K`` is near ``M`` on all but the coarse splines ``Z``. The block BFGS update on those makes it exact there, and has a
product form (Brodlie, Gourlay and Greenstadt, J. Inst. Math. Appl. 11, 1973). With ``Zᵀ M Z = L Lᵀ`` and
``Zᵀ K Z = C Cᵀ``,

    F⁻ᵀ = E S,    where    E = I + Z L⁻ᵀ (C⁻¹ Zᵀ K − L⁻¹ Zᵀ M).

``E⁻¹`` is the same with ``M`` and ``K`` swapped, and ``det E = det C / det L``. So ``F`` is one fixed, invertible map,
however rough ``p`` is. ``(F Fᵀ)⁻¹`` is about the balancing cycle of two_level.py.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.lapack import dpstrf

from petsc_h2.backend.base import Array
from petsc_h2.backend.devices import to_host
from petsc_h2.factor.pivots import NotPositiveDefinite
from petsc_h2.krylov.lanczos import Lanczos
from petsc_h2.krylov.operators import Operator
from petsc_h2.krylov.series import applied, expanded, fitted
from petsc_h2.krylov.tall import groups
from petsc_h2.model.coarse import CoarseSpace, Parts
from petsc_h2.model.splines import Splines
from petsc_h2.tree.random import gaussian_columns

_ROOT_ERROR = 0.08  # of p; the model is further than that from any Hessian
_INVERSE_ERROR = 1e-12  # of the series for 1 / p
_SHIFTS = 0.1 / 3.0 ** np.arange(8)  # are tried in turn; each takes √3 times the terms of the last
_LEAST_VALUE, _STEPS = 0.4, 12  # a shift serves once that many Lanczos steps find no smaller eigenvalue of F⁻¹ M F⁻ᵀ
_DEPENDENT = 1e-7  # a spline is left out if the others give all but this share of its square
_HELD = 1e6  # a row is taken to be held fixed if its size is this many times the geometric mean
_GROUNDING = 1e-13  # of D, which keeps an improper prior definite in spite of rounding
_PROBES, _LOG_ERROR = 64, 1e-5  # for the determinant of p
_STREAM = 1 << 49  # keeps the random vectors apart from a sketch


class _Side(NamedTuple):
    """``M`` or ``K``: its product, and the lower Cholesky factor of its Galerkin matrix."""

    times: Operator
    factor: np.ndarray


class TwoLevelRoot:
    """Methods are collective, on ``(local rows, k)`` arrays in tree order. It may raise `NotPositiveDefinite`."""

    def __init__(self, splines: Splines, coarse: CoarseSpace, parts: Parts, sides: np.ndarray) -> None:
        """The coarse splines are multiplied by the `sides`, which undo any units. All of the sparse part counts."""
        self.tree, parts = (tree := splines.tree), parts._replace(share=1.0)
        self._splines, self._coarse, self._parts = splines, coarse, parts
        self._fine = coarse.fine_atoms(parts)
        diagonal = to_host(parts.diagonal)
        self._sizes = sizes = diagonal + parts.sparse.row_sizes(sides) + to_host(coarse.lumped(parts))
        if tree.communicator.any(not (sizes > 0).all()):
            raise NotPositiveDefinite
        # A row that a huge diagonal entry holds fixed would outweigh all else in the splines that touch it.
        stiffness = np.log(sizes * sides**2)
        sides = sides * (stiffness < tree.communicator.sum(stiffness.sum()) / tree.n + np.log(_HELD))
        self._sides, self._shrink = (tree.backend.asarray(each[:, None]) for each in (sides, sizes**-0.5))

        mass = coarse.galerkin(Parts(parts.sparse, 0.0, sizes), sides)
        self._kept = _independent(mass)
        kept, fine = np.ix_(self._kept, self._kept), self._fine_galerkin()
        mass, smoother = mass[kept], coarse.galerkin(parts._replace(scales=None), sides)[kept] + fine
        whole = coarse.galerkin(parts, sides)[kept] + fine
        self._model = self._side(whole + _GROUNDING * mass, _GROUNDING, parts.atoms)
        del whole, fine
        for shift in _SHIFTS:
            self._smoother = self._side(smoother + shift * mass, shift, self._fine)
            self._series = fitted(lambda x: x**-0.5, shift, 1 + shift, _ROOT_ERROR)
            # The series takes 4 D^(−1/2) (K − σ D) D^(−1/2) − 2, whose spectrum is within ±2.
            self._step = parts.sparse.diagonally_scaled(*2 * [2 * sizes**-0.5]).rows_scaled(
                np.ones_like(sizes), 4 * diagonal / sizes - 2
            )
            if self._least_value() >= _LEAST_VALUE:
                break

    def describe(self) -> str:
        return f"{len(self._kept)} coarse splines and a polynomial of degree {self._series.degree()}"

    def rest(self, x: Array) -> Array:
        """The product of the model without its sparse part."""
        parts = self._parts
        y = parts.diagonal[:, None] * x
        return y if parts.scales is None else y + self._splines.weighted(parts.scales, parts.atoms, x)

    def inv_sqrt(self, z: Array) -> Array:
        """``F⁻ᵀ z``."""
        return self._updated(self._shrink * applied(self._series, self._add_step, z), self._model, self._smoother)

    def whiten(self, b: Array) -> Array:
        """``F⁻¹ b``."""
        return applied(self._series, self._add_step, self._shrink * self._transposed(b, self._model, self._smoother))

    def sqrt_transpose(self, x: Array) -> Array:
        """``Fᵀ x``. It takes about twenty times the work of `whiten`."""
        return applied(self._inverse, self._add_step, self._updated(x, self._smoother, self._model) / self._shrink)

    def sqrt(self, z: Array) -> Array:
        """``F z``, at the same cost."""
        return self._transposed(applied(self._inverse, self._add_step, z) / self._shrink, self._smoother, self._model)

    def solve(self, b: Array) -> Array:
        """``(F Fᵀ)⁻¹ b``."""
        return self.inv_sqrt(self.whiten(b))

    @cached_property
    def logdet(self) -> tuple[float, float]:
        """``log det F Fᵀ`` and its standard error. That is of the polynomial's part, by Hutchinson's estimator."""
        tree, series = self.tree, self._series
        logarithm = expanded(lambda x: -2 * np.log(series(x)), series.domain, _LOG_ERROR)
        found = []
        for group in groups(_PROBES):
            z = np.sign(gaussian_columns(tree, group.stop - group.start, _STREAM, 1 + group.start))
            found += [*tree.communicator.sum((z * applied(logarithm, self._add_step, z)).sum(axis=0))]
        coarse = 2 * np.log(self._model.factor.diagonal() / self._smoother.factor.diagonal()).sum()
        total = tree.communicator.sum(np.log(self._sizes).sum()) + coarse + np.mean(found)
        return float(total), float(np.std(found, ddof=1) / np.sqrt(_PROBES))

    @cached_property
    def _inverse(self) -> np.polynomial.Chebyshev:
        return expanded(lambda x: 1 / self._series(x), self._series.domain, _INVERSE_ERROR)

    def _updated(self, x: Array, new: _Side, old: _Side) -> Array:
        """``E x``, for the ``E`` that takes samples of the `old` precision to those of the `new`."""
        first, second = (_solved(side.factor, self._restrict(side.times(x))) for side in (old, new))
        return x + self._prolong(_solved(new.factor, first - second, "T"))

    def _transposed(self, b: Array, new: _Side, old: _Side) -> Array:
        """``Eᵀ b``."""
        loads = _solved(new.factor, self._restrict(b))
        first, second = (side.times(self._prolong(_solved(side.factor, loads, "T"))) for side in (old, new))
        return b + first - second

    def _add_step(self, x: Array, out: Array) -> None:
        self._step.add_product(x, out)
        if self._fine is not None:
            out += self._splines.weighted(2 * self._shrink[:, 0] * self._parts.scales, self._fine, x)

    def _restrict(self, x: Array) -> np.ndarray:
        return self._coarse.restrict(self._sides * x)[self._kept]

    def _prolong(self, coefficients: np.ndarray) -> Array:
        whole = np.zeros((self._coarse.size, coefficients.shape[1]))
        whole[self._kept] = coefficients
        return self._sides * self._coarse.prolong(whole)

    def _side(self, galerkin: np.ndarray, shift: float, atoms: Array | None) -> _Side:
        """The sparse part, the diagonal, that `shift` and those `atoms`, with the upper triangle of `galerkin`."""
        splines, parts = self._splines, self._parts
        sparse = parts.sparse.rows_scaled(np.ones_like(self._sizes), to_host(parts.diagonal) + shift * self._sizes)

        def times(x: Array) -> Array:
            return sparse @ x if atoms is None else sparse @ x + splines.weighted(parts.scales, atoms, x)

        with self.tree.communicator.agree():
            try:
                return _Side(times, cholesky(galerkin.T, lower=True, overwrite_a=True, check_finite=False))
            except np.linalg.LinAlgError:
                raise NotPositiveDefinite from None

    def _fine_galerkin(self) -> np.ndarray | float:
        """The share of the fine atoms in both Galerkin matrices, by a product for each column."""
        if self._fine is None:
            return 0.0
        size = len(self._kept)
        matrix = np.empty((size, size))
        for group in groups(size):
            columns = self._prolong(np.eye(size, group.stop - group.start, -group.start))
            matrix[:, group] = self._restrict(self._splines.weighted(self._parts.scales, self._fine, columns))
        return matrix

    def _least_value(self) -> float:
        run = Lanczos(self.tree.communicator, gaussian_columns(self.tree, 1, _STREAM), _STEPS)
        while run.steps < _STEPS and not run.exhausted:
            run.advance(self.whiten(self._model.times(self.inv_sqrt(run.last))))
        return float(np.linalg.eigvalsh(run.hessenberg[:-1])[0])


def _solved(factor: np.ndarray, loads: np.ndarray, trans: str = "N") -> np.ndarray:
    return solve_triangular(factor, loads, trans, lower=True, check_finite=False)


def _independent(gram: np.ndarray) -> np.ndarray:
    """The columns that Cholesky's method with pivoting keeps, from the upper triangle of their Gram matrix."""
    scales = np.where(gram.diagonal() > 0, gram.diagonal(), np.inf) ** -0.5
    _, pivots, rank, _ = dpstrf(scales[:, None] * gram * scales, tol=_DEPENDENT, overwrite_a=True)
    return np.sort(pivots[:rank] - 1)
