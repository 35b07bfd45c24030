"""A Gaussian with a root of its precision, on vectors in tree order. The public `Laplace` wraps one.

With the precision ``W Wᵀ`` (factor/factorize.py), the map ``z ↦ mean + W⁻ᵀ z`` *colours* standard normal vectors into
samples, and its inverse *whitens* them. The covariance is applied by a solve, and its entries on a sparse pattern come
from selected inversion (factor/selected.py). Low-rank terms stay outside the factorization (factor/woodbury.py).
All of it is exact for the factored matrix. Only a trace is corrected by the tail that it misses (rounds.py).

A trace with an H² matrix ``R``, which has no sparse pattern, is the derivative of ``log det(A + t R)`` at ``t = 0``, by
Jacobi's formula. A central difference finds it from two factorizations.

That is the `FactoredGaussian`. sampled_gaussian.py has the one whose root is no factor.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.backend.devices import to_host
from petsc_h2.bayes.known import KnownPrior
from petsc_h2.bayes.rounds import Tail
from petsc_h2.bayes.tempering import definite_factor
from petsc_h2.compression.approximation import Approximation
from petsc_h2.factor.factorize import Factorization, factorize_approximation
from petsc_h2.factor.woodbury import Root, Term, diagonalized
from petsc_h2.matrix.composite import Composite
from petsc_h2.matrix.norms import two_norm
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.tree.partition import Partition
from petsc_h2.tree.random import gaussian_columns

_COLUMNS = 64  # of the covariance that are held at once: enough for matrix products to pay, in little memory
_VARIANCE_ERROR = 1e-4  # the relative error that rounding may leave in a variance
_FIRST_ROUNDING = 1e-5  # of a prior variance, until solves have measured it; an ill-conditioned prior has shown 4e-8
_POWER_STEPS = 20
_STREAM = 1 << 46  # keeps their start apart from a sketch
_STEP = 1e-4  # of the central difference, over the norm; it balances the truncation against the rounding error


class Gaussian(ABC):
    """A mean and a root of the precision. Every method is collective.

    Attributes:
        mean: ``(local rows, 1)``.
        logdet: the natural logarithm of the determinant of the precision.
        lifted: how many pivots were raised to make it positive definite.
        variance_error, logdet_error: the relative error of `variance`, and the standard error of `logdet`.
    """

    lifted = 0
    variance_error = logdet_error = 0.0

    def __init__(self, mean: Array, root: Root, logdet: float) -> None:
        """The `logdet` is that of the `root` without its low-rank terms."""
        self.tree, self.mean, self._root = root.tree, mean, root
        self.logdet = logdet + float(np.log1p(root.values).sum())

    @abstractmethod
    def variance(self) -> np.ndarray:
        """The diagonal of the covariance, ``(local rows,)``."""

    @abstractmethod
    def prior_logdet(self, prior: KnownPrior, partition: Partition) -> float | None:
        """The log determinant of a `prior`, by this Gaussian's means; or None if it is not positive definite."""

    @abstractmethod
    def _trace(self, known: KnownPrior) -> float:
        """``trace(known · covariance)``."""

    def trace_with(self, known: KnownPrior, tail: Tail) -> float:
        """``trace(known · covariance)``, plus the estimate of what this root misses of it."""
        total = self._trace(known)
        if tail.probes is not None:
            left, right = map(self._root.inv_sqrt, tail.probes)
            total += float(self.tree.communicator.sum((left * known.without_operator().product(right)).sum()))
        return total

    def coloured(self, z: Array) -> Array:
        """``mean + W⁻ᵀ z``, for `z` of shape ``(local rows, k)``."""
        return self.mean + self._root.inv_sqrt(z)

    def whitened(self, x: Array) -> Array:
        """``Wᵀ (x − mean)``, for `x` of shape ``(local rows, k)``."""
        return self._root.sqrt_transpose(x - self.mean)

    def whitened_gradient(self, gradient: Array) -> Array:
        """``W⁻¹ gradient``: a function's gradient with respect to ``z``, from that with respect to ``x``."""
        return self._root.whiten(gradient)

    def covariance_times(self, x: Array) -> Array:
        """``(W Wᵀ)⁻¹ x``, for `x` of shape ``(local rows, k)``."""
        return self._root.solve(x)

    def largest_share(self, prior: SparseTerm, enough: float) -> float:
        """The largest ``xᵀ prior x / xᵀ precision x`` from below, by power steps that end once it is above `enough`."""
        inner, share = self.tree.communicator.sum, 0.0
        pull = prior @ gaussian_columns(self.tree, 1, _STREAM)
        for _ in range(_POWER_STEPS):
            x = self._root.solve(pull)
            size = inner((x * pull).sum())
            if not size > 0 or share > enough:
                break
            pull = prior @ (x := x / np.sqrt(size))
            share = inner((x * pull).sum())
        return float(share)


class FactoredGaussian(Gaussian):
    """A Gaussian with an exact factor. Making one is collective."""

    def __init__(
        self,
        mean: Array,
        balanced: Approximation,
        factors: Factorization,
        units: np.ndarray | None = None,
        terms: tuple[Term, ...] = (),
    ) -> None:
        """The `factors` are those of `balanced`, with the diagonal as their `wanted` pattern.

        With the low-rank `terms`, it is the precision with its rows and columns divided by any `units`.
        """
        self.tree, self._balanced, self._units = balanced.tree, balanced, units
        self._factors = self._factored_for(SparseTerm.identity(self.tree, 1.0), factors)
        super().__init__(mean, Root(self._factors.sweeps, terms), self._factors.logdet)
        self.lifted = self._factors.lifted

    def variance(self) -> np.ndarray:
        variance = prior = self._factors.selected_inverse()
        for columns, shares in self._root.covariance_losses():
            variance = variance - to_host(np.square(columns) @ self.tree.backend.asarray(shares))
        return self._without_cancellation(variance, prior) if len(self._root.values) else variance

    def prior_logdet(self, prior: KnownPrior, partition: Partition) -> float | None:
        factor = factorize_approximation(prior.matrix(partition), "factor")
        return None if factor.lifted else factor.logdet

    def _without_cancellation(self, variance: np.ndarray, prior: np.ndarray) -> np.ndarray:
        """The `variance`, with solves in the place of the entries that have lost their digits in Woodbury's formula.

        Selected inversion and the solves round the `prior` variance differently, and the subtraction magnifies that
        by the ratio of the two variances. So entries are solved for in falling order of that ratio, until the largest
        difference that was seen could no longer harm the rest.
        """
        tree, communicator = self.tree, self.tree.communicator
        kept = variance / prior  # the share of each entry that has not cancelled, and infinite once it is solved for
        rounding = _FIRST_ROUNDING
        while True:
            local = np.argsort(kept)[:_COLUMNS]
            offers = np.concatenate(communicator.gather(np.column_stack([kept[local], tree.positions[local]])))
            offers = offers[np.argsort(offers[:, 0], kind="stable")[:_COLUMNS]]
            if not offers[0, 0] * _VARIANCE_ERROR < rounding:  # a NaN ends it too
                return variance
            picks = tree.positions[:, None] == offers[:, 1]
            rows, columns = np.nonzero(picks)
            solved = to_host(self._root.solve(tree.backend.asarray(1.0 * picks)))[rows, columns]
            seen = communicator.max((np.abs(solved - variance[rows]) / prior[rows]).max(initial=0.0))
            rounding = seen if rounding == _FIRST_ROUNDING else max(rounding, seen)
            variance[rows] = solved
            kept[rows] = np.inf

    def _trace(self, known: KnownPrior) -> float:
        communicator = self.tree.communicator
        mesh = known.sparse.without_spokes()
        total = communicator.sum(self._factored_for(mesh).selected_inverse() @ mesh.entries()[2])
        total += self._trace_on_spokes(known.sparse)
        if known.hierarchy is not None:
            total += self._trace_by_difference(Composite(known.hierarchy))
        product = known.without_operator().product
        for columns, shares in self._root.covariance_losses():
            total -= communicator.sum((columns * product(columns)).sum(axis=0)) @ shares
        return float(total)

    def diagonal_with(self, known: KnownPrior) -> np.ndarray:
        """The diagonal of ``covariance · known``, ``(local rows,)``."""
        tree, sparse = self.tree, known.sparse
        if known.hierarchy is not None or len(sparse.hubs):  # with no thin pattern, each row takes a solve
            diagonal = np.zeros(tree.local_size)
            for first in range(0, tree.n, _COLUMNS):
                picks = tree.backend.asarray(1.0 * (tree.positions[:, None] == np.arange(first, first + _COLUMNS)))
                diagonal += to_host((picks * self._root.solve(known.product(picks))).sum(axis=1))
            return diagonal
        base = self._balanced.matrix.sparse
        if self._units is None and not self._balanced.report.norm and base is not None and base.equals(sparse):
            diagonal = np.ones(tree.local_size)  # a weak prior times its own inverse would lose many digits
        else:
            rows, _, entries = sparse.entries()
            products = self._factored_for(sparse).selected_inverse() * entries
            diagonal = np.bincount(np.searchsorted(tree.positions, rows), products, tree.local_size).astype(float)
        for columns, shares in self._root.covariance_losses():
            diagonal = diagonal - to_host((columns * (sparse @ columns)) @ tree.backend.asarray(shares))
        return diagonal

    def plus(self, change: KnownPrior, tail: Tail) -> tuple[FactoredGaussian, Tail] | None:
        """This Gaussian and its `tail`, with a `change` added to the precision; or None if that is then not definite.

        What the factor misses stays the same matrix, which the new factor whitens. That moves the tail, to first order.
        """
        tree, units, report = self.tree, self._units, self._balanced.report
        change = change if units is None else change.scaled(tree.backend.asarray(1 / units))
        balanced = Approximation(change.added_to(self._balanced.matrix), report)
        if (factors := definite_factor(balanced)) is None:
            return None
        other = FactoredGaussian(self.mean, balanced, factors, units)
        if len(values := self._root.values):
            columns = np.hstack([each for each, _ in self._root.precision_gains()])
            columns *= tree.backend.asarray(np.sqrt(np.abs(values)))
            term = diagonalized(tree, other._root.whiten(columns), np.sign(values))
            if not (term.values > -1).all():
                return None
            other = FactoredGaussian(self.mean, balanced, factors, units, (term,))
        if tail.probes is None:
            return other, tail
        left, right = (other._root.whiten(self._root.sqrt(each)) for each in tail.probes)
        before, after = (float(tree.communicator.sum((p * q).sum())) for p, q in (tail.probes, (left, right)))
        error = max(abs(after / (before or np.inf)), 1.0) * np.hypot(tail.error, tail.logdet + before)
        return other, Tail(tail.logdet + before - after, float(error), (left, right))

    def _trace_by_difference(self, matrix: Composite) -> float:
        """The trace of an H² matrix times the covariance without its low-rank terms, from two factorizations."""
        balanced, sweeps = self._balanced, self._factors.sweeps
        if not balanced.matrix.partition.weak or self.lifted:
            raise ValueError(
                "a prior that is an operator needs an exact factor here, and this one is on a strong partition or has "
                "lifted pivots; pass a sparse prior, or make the posterior with Laplace.from_operator"
            )
        if not (norm := two_norm(self.tree, lambda z: sweeps.whiten(matrix(sweeps.inv_sqrt(z))))):
            return 0.0
        if self._units is not None:
            shrink = self.tree.backend.asarray(1 / self._units)
            matrix = matrix.diagonally_scaled(shrink, shrink)
        step = _STEP / norm
        sums = (balanced.matrix.plus(matrix.scaled(each).hierarchy) for each in (step, -step))
        above, below = (
            factorize_approximation(Approximation(each, balanced.report), "a trace").logdet for each in sums
        )
        return (above - below) / (2 * step)

    def _trace_on_spokes(self, term: SparseTerm) -> float:
        """The share of the term's dense rows and columns in the trace, by solves. They would fill the fronts."""
        tree = self.tree
        total = 0.0
        if (spokes := term.spokes()) is not None:
            for first in range(0, len(term.hubs), _COLUMNS):
                picks = 1.0 * (tree.positions[:, None] == term.hubs[first : first + _COLUMNS])
                total += 2 * tree.communicator.sum(((spokes @ picks) * self._factors.sweeps.solve(picks)).sum())
        return total

    def _factored_for(self, wanted: SparseTerm, factors: Factorization | None = None) -> Factorization:
        """A factorization without the low-rank terms, whose selected inverse has the pattern of `wanted`."""
        factors = factors or factorize_approximation(self._balanced, "a Gaussian", wanted=wanted)
        units = self._units
        if units is None:
            return factors
        assert not isinstance(factors.sweeps, Root)  # which has no selected inverse
        return replace(
            factors,
            sweeps=factors.sweeps.scaled(units),
            logdet=factors.logdet + 2 * self.tree.communicator.sum(np.log(units).sum()),
            selected_inverse=lambda: factors.selected_inverse() / wanted.outer_on_pattern(units, units),
        )
