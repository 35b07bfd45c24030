"""The Laplace approximation: a Gaussian whose precision is an H² matrix.

If an objective is a negative log posterior, its Hessian at the minimum is the precision of the Gaussian that
approximates the posterior there. See section 1 of Ambartsumyan et al. (Hierarchical matrix approximations of Hessians
arising in inverse problems governed by PDEs, 2020). This file checks the user's input and keeps the user's order of
the rows; gaussian.py has the algebra, and refine.py samples the Hessian.
"""

from __future__ import annotations

import math
import os
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from petsc_h2.api.checks import agreed, checked_points, checked_scalar, require_same, resolve_communicator
from petsc_h2.api.compress import make_partition
from petsc_h2.api.matrix import H2Matrix, approximation_of, wrapped
from petsc_h2.api.operators import block_function, in_tree_order
from petsc_h2.api.solver import HessianSolver, device_of, directions_of
from petsc_h2.api.vectors import finite_in_tree_order, one_vector
from petsc_h2.backend.base import Array
from petsc_h2.backend.devices import to_host
from petsc_h2.bayes.doubts import POSTERIOR_RTOL, made_definite, prior_twice, refuse_whole_hessian, too_crude
from petsc_h2.bayes.gaussian import FactoredGaussian, Gaussian
from petsc_h2.bayes.known import KnownPrior
from petsc_h2.bayes.prior_operator import known_part
from petsc_h2.bayes.refine import Hints, SampledPrecision, sketched_model
from petsc_h2.bayes.rounds import Tail
from petsc_h2.bayes.sampled_gaussian import RoughModel, SampledGaussian
from petsc_h2.bayes.tempering import definite_factor
from petsc_h2.bayes.unfactored import Unfactored, sample_posterior
from petsc_h2.bayes.units import units_of
from petsc_h2.compression.report import monitor_of
from petsc_h2.compression.settings import Checked, Settings, integer
from petsc_h2.compression.task import Task
from petsc_h2.factor.factorize import factorize_approximation
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.model.inverter import factor_fits
from petsc_h2.parallel.communicator import Communicator
from petsc_h2.tree.cluster import ClusterTree
from petsc_h2.tree.random import gaussian_columns

_SAMPLE_STREAM = 1 << 41  # keeps the samples apart from a sketch of the same seed
_FUNCTIONALS = 256  # sparse ones that are made dense at once


@dataclass(frozen=True)
class LaplaceReport:
    """How far the factor ``W Wᵀ`` is from the posterior precision ``A``.

    Attributes:
        error: An estimate of ``‖W⁻¹ A W⁻ᵀ − I‖₂``, which bounds the relative error of every variance. It is None
            if only the matrix was given, and not the operator that it stands for.
        converged: Whether `error` met its tolerance. If there is no `error`, whether the matrix met its own.
        products: How many products of the Hessian were spent on it.
        reused: How many products that a solver had paid for were used again.
        lifted: How many pivots were raised to make the factor positive definite. Only an improper prior leaves any.
        logdet_error: The standard error of `logdet`, in nats. That of `log_evidence` is half of it. It is None if
            `error` is.
        variance_error: The relative error of `variance`, in the root mean square over the unknowns. It is an estimate
            if true samples have corrected the variances, as on a small budget, and else the bound `error`.
    """

    error: float | None
    converged: bool
    products: int
    reused: int
    lifted: int
    logdet_error: float | None = None
    variance_error: float | None = None


@dataclass(frozen=True)
class _Draws(Checked):
    """The arguments of `Laplace.sample`."""

    count: int = integer(1, "Samples", 0)
    seed: int = integer(0, "Their seed", 0)


class Laplace:
    """The Gaussian with a given mean and an H² matrix as its precision, such as a MAP point and the Hessian there.

    Vectors hold this rank's ``n`` rows, in the user's order, and all calls
    are collective. To have the accuracy of the matrix chosen for you, use `Laplace.from_operator` or `posterior`.

    Args:
        mean: The mean, as ``(n,)``, as a PETSc Vec, or as one number for all rows.
        H: The precision, which must be symmetric. It is usually a compressed misfit Hessian plus a sparse prior.

    Attributes:
        mean: The mean, ``(n,)``.
        report: A `LaplaceReport` of its accuracy and its cost.

    Raises:
        TypeError: `H` is not an `H2Matrix`.
        ValueError: `H` is not symmetric, or is not positive definite and its error does not explain that; or `mean`
            has the wrong shape or is not finite.

    Warns:
        RuntimeWarning: The error of `H` could move a variance by more than 10%, or `H` seems to have the prior twice.

    Example:
        >>> import numpy as np
        >>> import petsc_h2
        >>> points = np.linspace(0, 1, 100)
        >>> misfit = np.exp(-abs(points[:, None] - points))
        >>> H = petsc_h2.compress(misfit, points, rtol=1e-8).shift(1.0)
        >>> gaussian = petsc_h2.Laplace(0.0, H)
        >>> np.allclose(gaussian.variance(), np.diag(np.linalg.inv(misfit + np.eye(100))))
        True
        >>> gaussian.sample(3).shape
        (100, 3)
    """

    def __init__(self, mean: ArrayLike, H: H2Matrix) -> None:
        if not isinstance(H, H2Matrix):
            raise TypeError(f"H is a {type(H).__name__}; make an H2Matrix with petsc_h2.compress, and add the prior")
        precision = approximation_of(H)
        centre = one_vector(precision.tree, mean, "mean")
        doubt = None
        if (factors := definite_factor(precision)) is None:
            precision, doubt = made_definite(precision)
            factors = factorize_approximation(precision, "a Gaussian", wanted=SparseTerm.identity(precision.tree, 1.0))
        gaussian = FactoredGaussian(centre, precision, factors)
        report = LaplaceReport(None, H.report.converged and not doubt, H.report.products, 0, gaussian.lifted)
        self._hold(gaussian, wrapped(precision), report)
        if doubt := doubt or too_crude(gaussian, precision) or prior_twice(gaussian, precision.matrix.sparse, "H"):
            warnings.warn(doubt, RuntimeWarning, stacklevel=2)

    def _hold(self, gaussian: Gaussian, precision: H2Matrix | RoughModel, report: LaplaceReport) -> None:
        self._gaussian = gaussian
        self._describe(gaussian.tree, gaussian.mean, precision, report)

    def _describe(
        self, tree: ClusterTree, mean: Array, precision: H2Matrix | RoughModel, report: LaplaceReport
    ) -> None:
        """Set all that needs no factor."""
        self._rtol = POSTERIOR_RTOL  # for which a prior that is an operator is compressed
        self._prior: KnownPrior | None = None  # the one that this posterior was made with
        self._held: SparseTerm | None = None  # the precision that active bounds have added
        self._tail = Tail()
        self._tree, self._communicator = tree, tree.communicator
        self._centre, self.mean = mean, self._for_user(mean)[:, 0]
        self._precision = precision
        self.report = report

    @property
    def matrix(self) -> H2Matrix:
        """The precision, as an `H2Matrix`. A posterior that was made with no factor has none."""
        if isinstance(self._precision, RoughModel):
            raise AttributeError(
                "this posterior was made with no factor of the mesh, and so has no matrix; take that of "
                "reweighted(1.0), which makes both for no product"
            )
        return self._precision

    @staticmethod
    def from_operator(
        mean: ArrayLike,
        misfit: Any,
        regularization: Any,
        points: ArrayLike,
        *,
        approximation: Any = None,
        solver: HessianSolver | None = None,
        rtol: float = POSTERIOR_RTOL,
        max_products: int | None = None,
        seed: int = 0,
        comm: Any = None,
        monitor: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        device: str | None = None,
    ) -> Laplace:
        """Make the Gaussian with the precision ``A = misfit + regularization``, from products of the misfit.

        The misfit is sampled until the factor ``W Wᵀ`` satisfies ``‖W⁻¹ A W⁻ᵀ − I‖₂ ≤ rtol``, which bounds the
        relative error of every variance. Low rank in the prior's norm is tried first, and gives way to a hierarchical
        matrix if that is likely to take fewer products. Collective.

        Args:
            mean: The mean, as ``(n,)``, as a PETSc Vec, or as one number for all rows.
            misfit: The Hessian of the data misfit alone, without the regularization: a symmetric operator in any form
                that `compress` takes.
            regularization: The precision of the prior: a sparse PETSc Mat, this rank's rows of a SciPy matrix, a
                `Matern`, or with `approximation` an operator in any form that `compress` takes.
            points: ``(n, dim)`` or ``(n,)``, the position of each local row's unknown.
            approximation: If `regularization` is an operator, a sparse matrix near it, such as the same prior with a
                lumped mass. The result is the posterior of the operator, whose products are not counted.
            solver: The `HessianSolver` that found the mean. Low rank then starts from the products that it has kept.
            rtol: The bound on the relative error of every variance.
            max_products: The most products of the misfit to spend, or None for 4096. If they will not meet `rtol`,
                the last of them buy true samples, which correct `variance` to about ``report.variance_error``.
            seed: The seed of the random sketch.
            comm: The ranks that share the rows. None means those of a Mat, or else a program of one process.
            monitor: Whether to print a line after each fit.
            checkpoint: A file that keeps the samples as they come. If it exists, the sampling goes on from it.
            device: "cpu" or "gpu", as for `compress`. None means that of `solver`, or else "cpu".

        Returns:
            The Gaussian, whose `report` has the measured error and the count of products.

        Raises:
            TypeError: The regularization is not sparse, and has no `approximation`.
            ValueError: The misfit or the regularization is not symmetric, their sum is not positive definite, the
                misfit is the solver's whole Hessian, or a shape or a setting is wrong.
            MemoryError: Not even a narrow sketch would fit in memory.

        Warns:
            RuntimeWarning: `rtol` was missed. The message names the cause, and the Gaussian is only a rough one.
                Or the misfit seems to include the regularization.

        Example:
            >>> import numpy as np
            >>> import scipy.sparse as sp
            >>> import petsc_h2
            >>> points = np.linspace(0, 1, 200)
            >>> misfit = np.exp(-abs(points[:, None] - points))
            >>> post = petsc_h2.Laplace.from_operator(0.0, misfit, sp.eye_array(200), points)
            >>> post.report.converged
            True
            >>> np.allclose(post.variance(), np.diag(np.linalg.inv(misfit + np.eye(200))), rtol=0.05)
            True
        """
        communicator = resolve_communicator(comm, misfit)
        budget = Settings.max_products if max_products is None else max_products
        device, pairs = _known_to(solver, communicator, device)
        values = {"rtol": rtol, "max_products": budget, "seed": seed, "checkpoint": checkpoint, "device": device}
        settings = agreed(communicator, Settings, monitor=monitor, **values)
        coordinates = checked_points(communicator, points)
        function = block_function(communicator, misfit, len(coordinates))
        partition = make_partition(communicator, coordinates, settings)
        tree = partition.tree
        say = monitor_of(communicator, monitor)
        one_vector(tree, mean, "mean")  # a bad one is refused before any product is spent
        pairs = pairs and _in_tree_order(tree, *pairs)
        known = known_part(partition, precision_of(regularization), approximation, "the regularization", rtol, say)
        task = Task(in_tree_order(tree, function), partition, wasted=lambda: function.wasted)
        units, spent = units_of(task.operator, known.sparse, settings.max_products)
        if pairs and spent + 1 < budget:
            refuse_whole_hessian(task.operator, known.sparse, *pairs)
            spent += 1
        hints = Hints(tree.from_user(coordinates), pairs, spent)
        sampled = sample_posterior(task, known, settings, say, units, hints)
        laplace = laplace_of_sampled(mean, sampled, known, settings.rtol)
        if not sampled.shortfall and (doubt := prior_twice(laplace._gaussian, known.sparse, "the misfit")):
            warnings.warn(doubt, RuntimeWarning, stacklevel=2)
        return laplace

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self._tree.n} unknowns, {self.report}>"

    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        """Draw independent samples.

        Args:
            count: How many samples to draw.
            seed: Their seed. The same seed gives the same samples on any number of ranks, unless the rough model of
                a posterior on a budget differs.

        Returns:
            The samples, as the columns of an ``(n, count)`` array.

        Raises:
            ValueError: `count` or `seed` is not a non-negative integer, or differs between the ranks.
        """
        agreed(self._communicator, _Draws, count=count, seed=seed)
        return self._for_user(self._gaussian.coloured(gaussian_columns(self._tree, count, seed, _SAMPLE_STREAM)))

    def variance(self) -> np.ndarray:
        """Compute the variance of each unknown, by selected inversion, in about the time of a factorization.

        If the budget did not allow for `rtol`, true samples may have corrected it. No other method has that correction.
        A posterior that was made with no factor has it from samples alone.

        Returns:
            The diagonal of the covariance, ``(n,)``.
        """
        return self._variance.copy()

    def logdet(self) -> float:
        """Return the natural logarithm of the determinant of the precision.

        For a sampled Hessian it includes an estimate of what the factor misses, to within ``report.logdet_error``.
        """
        return self._gaussian.logdet + self._tail.logdet

    def log_density(self, x: ArrayLike) -> Any:
        """Evaluate the natural logarithm of the density that `sample` draws from, with its normalizing constant.

        Args:
            x: One point ``(n,)``, or several as the columns of ``(n, k)``.

        Returns:
            A float for one point, or an array ``(k,)``. It is the same on all ranks.

        Raises:
            ValueError: `x` has the wrong shape or is not finite.
        """
        whitened = self._gaussian.whitened(finite_in_tree_order(self._tree, x, "x"))
        squares = self._communicator.sum(np.square(whitened).sum(axis=0))
        values = (self._gaussian.logdet - self._tree.n * np.log(2 * np.pi) - squares) / 2
        return values if np.ndim(x) == 2 else float(values[0])

    def covariance(self, columns: ArrayLike) -> np.ndarray:
        """Compute columns of the covariance, by one solve each.

        Args:
            columns: The global number of one column, or a list of ``k`` numbers. It must be the same on all ranks.

        Returns:
            This rank's rows of them: ``(n,)`` for one number, and ``(n, k)`` for a list.

        Raises:
            ValueError: A number is not an integer or is out of range, or the ranks disagree.
        """
        with self._communicator.agree():
            numbers = np.asarray(columns)
            n = self._tree.n
            if numbers.ndim > 1 or numbers.dtype.kind not in "iu" or ((numbers < 0) | (numbers >= n)).any():
                raise ValueError(f"columns is {columns!r}; pass one integer from 0 to {n - 1}, or a list of them")
        require_same(self._communicator, numbers.tolist(), "columns")
        picks = 1.0 * (self._tree.user_rows[:, None] == numbers.ravel())
        result = self._for_user(self._gaussian.covariance_times(picks))
        return result if numbers.ndim else result[:, 0]

    def variance_of(self, weights: ArrayLike) -> Any:
        """Compute the variance of a linear functional ``weights · m``, such as the average over a region.

        Args:
            weights: One functional ``(n,)``, or several as the columns of ``(n, k)``. It may be a SciPy sparse array.

        Returns:
            A float for one functional, or an array ``(k,)``. It is the same on all ranks.

        Raises:
            ValueError: `weights` has the wrong shape or is not finite.
        """
        parts: list[Any] = [weights]
        if sp.issparse(weights) and np.ndim(weights) == 2:
            columns = sp.csc_array(weights)
            parts = [columns[:, j : j + _FUNCTIONALS] for j in range(0, columns.shape[1] or 1, _FUNCTIONALS)]
        require_same(self._communicator, len(parts), "the count of blocks of columns of weights")
        blocks = (finite_in_tree_order(self._tree, part, "weights") for part in parts)
        sums = [(block * self._gaussian.covariance_times(block)).sum(axis=0) for block in blocks]
        values = self._communicator.sum(np.concatenate(sums))
        return values if np.ndim(weights) == 2 else float(values[0])

    def solve(self, b: ArrayLike) -> np.ndarray:
        """Apply the covariance, for no product. So ``solve(misfit @ e)`` is the point spread function of a spike ``e``.

        Args:
            b: One vector ``(n,)``, or several as the columns of ``(n, k)``.

        Returns:
            ``A⁻¹ b``, of the same shape, to within ``report.error`` in the norm of the precision ``A``.

        Raises:
            ValueError: `b` has the wrong shape or is not finite.
        """
        b = getattr(b, "array_r", b)
        result = self._for_user(self._gaussian.covariance_times(finite_in_tree_order(self._tree, b, "b")))
        return result if np.ndim(b) == 2 else result[:, 0]

    def resolution(self) -> np.ndarray:
        """Compute the diagonal of the resolution matrix ``A⁻¹ B``, where ``B`` is the misfit's part of the precision.

        It is near 1 where the data alone fix an unknown, and near 0 where the prior does. Its sum counts the
        parameters that the data determine. It costs no product, and about a factorization.

        Returns:
            The diagonal, ``(n,)``.

        Raises:
            ValueError: The precision was given as a matrix with no sparse term, so the prior is not known.
            MemoryError: The posterior was made with no factor, and there is no room for one.

        Warns:
            RuntimeWarning: The posterior missed its tolerance. True samples do not correct the resolution.
        """
        diagonal = 1 - self._tree.to_user(self._factored[0].diagonal_with(self._whole_prior()))
        if self.report.error is not None and not self.report.converged:
            message = (
                f"this is the resolution of a rough model with the error {self.report.error:.1e}, and may be far from "
                "the true one; make the posterior with the products to meet rtol"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return diagonal

    def reweighted(self, factor: float) -> Laplace:
        """Make the Gaussian with the same mean, and a prior whose precision is `factor` times as large.

        It costs a factorization and no product. A stronger prior keeps ``report.error``, and a weaker one divides it by
        `factor`. So for a range of weights, make the posterior at the least of them.

        Args:
            factor: A positive number.

        Returns:
            The new Gaussian. This one is unchanged.

        Raises:
            ValueError: `factor` is not positive, the prior is not known, or so weak a prior leaves no definite matrix.
            MemoryError: The posterior was made with no factor, and there is no room for one.

        Warns:
            RuntimeWarning: The new error is above the tolerance.
        """
        factor = checked_scalar(self._communicator, factor, "factor")
        if not factor > 0:
            raise ValueError(f"factor is {factor!r}, but must be positive")
        prior, report, (gaussian, whole, tail) = self._own_prior(), self.report, self._factored
        old = approximation_of(whole)
        change = prior.weighted(factor - 1)
        matrix = wrapped(old.at_same_cost(change.added_to(old.matrix), old.report, error_scales=old.error_scales))
        if report.error is None:
            return Laplace(self.mean, matrix)
        remedy = "make the posterior at the least weight that you need, with the products to meet rtol"
        if (found := gaussian.plus(change, tail)) is None:
            raise np.linalg.LinAlgError(f"with factor {factor:g}, the precision is not positive definite; {remedy}")
        (gaussian, tail), error = found, report.error / min(factor, 1.0)
        if tail.probes is None and factor != 1:  # nothing shows how the tail moves, and a rough model's moves far
            tail = replace(tail, error=tail.error / min(factor, 1.0) if report.error < 1 else np.inf)
        report = LaplaceReport(error, error <= self._rtol, 0, report.products + report.reused, 0, tail.error, error)
        other = Laplace.__new__(Laplace)
        other._hold(gaussian, matrix, report)
        other._rtol, other._tail, other._prior, other._held = self._rtol, tail, prior.weighted(factor), self._held
        if not report.converged:
            message = f"with factor {factor:g}, the error may be {error:.1e}, above rtol {self._rtol:g}; {remedy}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return other

    def information_gain(self, prior: Any, prior_mean: ArrayLike | None = None, *, approximation: Any = None) -> float:
        """Compute the Kullback-Leibler divergence of this Gaussian from the prior.

        Args:
            prior: A `Matern`, or a precision in any form that `from_operator` takes as its regularization.
            prior_mean: The mean that goes with a precision, ``(n,)`` or a number. None means zero.
            approximation: If the precision is an operator, a sparse matrix near it. The operator that this posterior
                was made with needs none, and is not compressed again.

        Returns:
            The divergence, in nats.

        Raises:
            TypeError: `prior` is a `Laplace` that is no `Matern`, or a `Matern` that comes with a `prior_mean`.
            ValueError: The prior's precision is not positive definite.
        """
        precision, distance, logdet = self._compared_with(prior, prior_mean, approximation)
        trace = self._gaussian.trace_with(precision, self._tail)
        return (trace - self._tree.n + distance + self.logdet() - logdet) / 2

    def log_evidence(
        self, log_likelihood: float, prior: Any, prior_mean: ArrayLike | None = None, *, approximation: Any = None
    ) -> float:
        """Compute Laplace's approximation of the evidence ``p(data)``, which is exact for a linear model.

        Args:
            log_likelihood: The log likelihood at the mean, with its constant. For ``d`` data with noise of standard
                deviation ``σ``, that is ``−misfit − d log(σ √(2π))``.
            prior: A `Matern`, or a precision in any form that `from_operator` takes as its regularization.
            prior_mean: The mean that goes with a precision, ``(n,)`` or a number. None means zero.
            approximation: If the precision is an operator, a sparse matrix near it. The operator that this posterior
                was made with needs none, and is not compressed again.

        Returns:
            The natural logarithm of the evidence.

        Raises:
            TypeError: `prior` is a `Laplace` that is no `Matern`, or a `Matern` that comes with a `prior_mean`.
            ValueError: The prior's precision is not positive definite.
        """
        log_likelihood = checked_scalar(self._communicator, log_likelihood, "log_likelihood")
        _, distance, logdet = self._compared_with(prior, prior_mean, approximation)
        return log_likelihood + (logdet - distance - self.logdet()) / 2

    @cached_property
    def _gaussian(self) -> Gaussian:
        """A `Matern` leaves its factor until this first use, since in 3D it may be the largest thing of all."""
        return Laplace(self._for_user(self._centre)[:, 0], self.matrix)._gaussian

    @cached_property
    def _variance(self) -> np.ndarray:
        return self._tree.to_user(self._gaussian.variance())

    @cached_property
    def _factored(self) -> tuple[FactoredGaussian, H2Matrix, Tail]:
        """This Gaussian, its matrix and its tail; or if it has no factor, those of its rough model in H² form."""
        if not isinstance(model := self._precision, RoughModel):
            assert isinstance(self._gaussian, FactoredGaussian)
            return self._gaussian, model, self._tail
        prior, known = self._whole_prior(), model.known
        if not factor_fits(prior.sparse, with_misfit=True):
            raise MemoryError(
                "resolution and reweighted need a factor, which would not fit in memory; use more machines"
            )
        units = None if known.units is None else to_host(known.units)
        gaussian, matrix = _gaussian_of(
            self._gaussian.mean, sketched_model(model.misfit(), prior, known.partition, units)
        )
        return gaussian, matrix, Tail(self.logdet() - gaussian.logdet, self._tail.error)

    def _whole_prior(self) -> KnownPrior:
        """With what the bounds add."""
        return self._own_prior() if self._held is None else self._own_prior().plus(self._held)

    def _own_prior(self) -> KnownPrior:
        """The prior that it was made with, which for a given matrix is the sparse term."""
        if self._prior is not None:
            return self._prior
        if (sparse := approximation_of(self.matrix).matrix.sparse) is None:
            raise ValueError("H has no sparse term to take for the prior; make it as the misfit plus a sparse matrix")
        return KnownPrior.of_sparse(sparse)

    def _compared_with(self, prior: Any, mean: ArrayLike | None, approximation: Any) -> tuple[KnownPrior, float, float]:
        """The prior's precision ``R``, the squared distance of the means in its norm, and ``log det R``."""
        logdet = None
        if isinstance(prior, Laplace):
            if not hasattr(prior, "precision") or mean is not None:
                raise TypeError("pass the prior as a Matern alone, or as a sparse precision with its prior_mean")
            prior, mean, logdet = prior.precision, prior.mean, prior.logdet()
        own = self._precision
        weak = (own.known if isinstance(own, RoughModel) else approximation_of(own).matrix).partition.with_eta(None)
        precision = known_part(weak, prior, approximation, "the prior", self._rtol, lambda line: None, self._prior)
        if logdet is None and (logdet := self._gaussian.prior_logdet(precision, weak)) is None:
            raise ValueError("the prior's precision is not positive definite, so it has no density; add a mass term")
        offset = self._gaussian.mean
        if mean is not None:
            offset = offset - one_vector(self._tree, mean, "prior_mean")
        return precision, self._communicator.sum((offset * precision.product(offset)).sum()), logdet

    def _for_user(self, block: Array) -> np.ndarray:
        return to_host(self._tree.to_user(block))


def gaussian_of(laplace: Laplace) -> Gaussian:
    """The Gaussian in tree order that a public one wraps, for the rest of this package."""
    return laplace._gaussian


def precision_of(prior: Any) -> Any:
    """The precision of a `Matern`, and any other prior as it is."""
    return getattr(prior, "precision", prior) if isinstance(prior, Laplace) else prior


def _known_to(solver: Any, communicator: Communicator, device: str | None) -> tuple[str, tuple[Array, Array] | None]:
    """The device to use, and any directions that the user's solver has kept, with their images. Collective."""
    require_same(communicator, solver is None, "whether there is a solver")
    if solver is None:
        return device or "cpu", None
    with communicator.agree():
        if not isinstance(solver, HessianSolver):
            raise TypeError(f"solver is a {type(solver).__name__}; pass a HessianSolver, or for a TAO call posterior")
    pairs = directions_of(solver)
    require_same(communicator, pairs and pairs[0].shape[1], "the count of the solver's directions")
    return device or device_of(solver), pairs


def _in_tree_order(tree: ClusterTree, directions: Array, images: Array) -> tuple[Array, Array]:
    """The solver's pairs, in the order and on the device of `tree`. Collective."""
    with tree.communicator.agree():
        if len(directions) != tree.user_size:
            raise ValueError(
                f"the solver has {len(directions)} rows on rank {tree.communicator.rank}, and points has "
                f"{tree.user_size}; pass the solver of these unknowns"
            )
    return tree.from_user(tree.backend.asarray(directions)), tree.from_user(tree.backend.asarray(images))


def _gaussian_of(mean: Array, sampled: SampledPrecision) -> tuple[FactoredGaussian, H2Matrix]:
    """The Gaussian and the matrix, in the user's units. Collective."""
    matrix, separate = wrapped(sampled.balanced), sampled.separate
    if sampled.units is not None:
        sides = sampled.balanced.tree.to_user(sampled.units)
        matrix = matrix.diagonal_scale(sides, sides)
    return FactoredGaussian(mean, separate.base, separate.factors, sampled.units, separate.terms), matrix


def laplace_of_sampled(
    mean: ArrayLike,
    sampled: SampledPrecision | Unfactored,
    known: KnownPrior,
    rtol: float,
    held: SparseTerm | None = None,
) -> Laplace:
    """The public Gaussian for a sampled precision. It warns the caller's caller if `rtol` was missed. Collective."""
    tree, correction = known.sparse.tree, sampled.correction
    centre = one_vector(tree, mean, "mean")
    gaussian: Gaussian
    precision: H2Matrix | RoughModel
    if isinstance(sampled, Unfactored):
        gaussian, precision = SampledGaussian(centre, sampled.model), sampled.model
    else:
        gaussian, precision = _gaussian_of(centre, sampled)
        if correction is not None and sampled.units is not None:
            correction = replace(correction, rest=correction.rest / sampled.units**2)
    lifted, tail = gaussian.lifted, replace(sampled.tail, error=math.hypot(sampled.tail.error, gaussian.logdet_error))
    report = LaplaceReport(
        sampled.error, not sampled.shortfall, sampled.products, sampled.reused, lifted, tail.error, sampled.error
    )
    laplace = Laplace.__new__(Laplace)  # the error has been measured, which leaves the constructor nothing to guess
    laplace._hold(gaussian, precision, report)
    laplace._rtol, laplace._tail, laplace._held = rtol, tail, held
    laplace._prior = known.without_operator()
    also = f", and {lifted} pivots were lifted, which can make variances too small" if lifted else ""
    if correction is not None:
        rough = gaussian.variance()
        laplace._variance = tree.to_user(correction.variance(rough))
        error = math.hypot(correction.error(tree.communicator, rough), gaussian.variance_error)
        laplace.report = replace(report, variance_error=error)
        also = f", so only variance() is corrected by true samples, to about {max(error, 0.01):.0%}"
    if sampled.shortfall:
        message = f"the posterior stopped at error {sampled.error:.1e}, above rtol {rtol:g}{also}: {sampled.shortfall}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return laplace
