"""The posterior of a large linear problem with many data, by true samples. Its precision is never factored.

With the precision ``A = R + Jᵀ J``, a load ``b = R^(1/2) z + Jᵀ η`` of standard normal ``z`` and ``η`` has the
covariance ``A``. So ``A⁻¹ b`` is a sample (Papandreou and Yuille, Gaussian sampling by local perturbations, 2010). One
`HessianSolver` finds the mean and then all samples, each in a few products.

``b · A⁻¹ b`` is about ``n``, so ``1 − b · x / n`` shows for free what share of a sample a short solve has missed.

Given all other unknowns, ``xᵢ`` has the variance ``1 / Aᵢᵢ`` about ``xᵢ − bᵢ / Aᵢᵢ``. So only the variance of that is
left to chance (Sidén, Lindgren, Bolin and Villani, Efficient covariance approximations for large sparse precision
matrices, 2018). The loads themselves show the diagonal of ``Jᵀ J``.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from petsc4py import PETSc

import petsc_h2

from .distribute import WORLD
from .problem import Problem
from .whitened import Colouring, times

PRODUCTS = 1500  # in all; a gradient or a load counts as one
_MEAN_PRODUCTS, _MEAN_RTOL = 300, 1e-8
_FIRST_STEPS, _GROWTH = 12, 1.5  # of a sample's solve; they grow until it misses little enough
_MOST_MISSED = 0.01  # less would cost more in samples than it gains
_BIAS = 4.0  # what is missed is smooth, so the deviations come out too small by this multiple of it, as measured
_LEAST_SAMPLES = 20  # they leave a deviation with a standard error of up to 16%
_RECYCLE = 256  # directions; more cost more seconds and memory than they save products


class PerturbedPosterior:
    """Making one spends up to `PRODUCTS` products of the Hessian, which is constant. All methods are collective.

    Attributes:
        mean: this rank's rows of the MAP point.
        misfit: the data term there.
        mean_products, sample_products: what the two have cost.
        count: the samples.
        error: an estimate of the deviations' relative error, in the root mean square.
        converged: whether the mean met its tolerance, and the samples are enough.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.noise_load is not None
        self._layout = layout = problem.layout
        self._product = problem.misfit.hessian(0 * problem.truth)
        colouring = Colouring(problem)
        self._prior = colouring.precision()
        self._solver = petsc_h2.HessianSolver(layout.rows(problem.space.points), comm=WORLD, recycle=_RECYCLE)
        gradient = layout.summed(problem.misfit.value_and_gradient(0 * problem.truth)[1])
        self.mean, report = self.solve(-gradient, _MEAN_RTOL, _MEAN_PRODUCTS)
        self.misfit = problem.misfit.value_and_gradient(layout.local(self.mean))[0]
        self.mean_products, self.sample_products, has_mean = report.products + 2, 0, report.converged
        PETSc.Sys.Print(f"  the mean: {report.products} products, residual {report.residual:.1e}")

        rng, names, steps = np.random.default_rng(1), layout.rows(layout.names), _FIRST_STEPS
        kept: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        misses, recent = [], []
        while self.mean_products + self.sample_products + steps < PRODUCTS:
            noise = layout.summed(problem.noise_load(rng))
            load = noise + colouring.precision_root(rng.standard_normal(layout.size)[names])
            draw, report = self.solve(load, 0.0, steps)
            self.sample_products += report.products + 1
            recent.append(missed := 1 - 2 * report.decrease / layout.size)
            PETSc.Sys.Print(f"  sample {len(kept) + 1:3d}: {report.products} products miss {missed:.1%} of it")
            if np.mean(recent) <= _MOST_MISSED + math.sqrt(2 / layout.size / len(recent)):  # the second part is chance
                kept.append((draw, load, noise))
                misses.append(missed)
            else:
                steps, recent = math.ceil(_GROWTH * steps), []
        if len(kept) < 2:
            raise ValueError(f"{PRODUCTS} products made no samples; lower --prior-deviation, or raise --noise")
        self.count = len(kept)
        self.converged = has_mean and self.count >= _LEAST_SAMPLES

        self._draws, loads, noises = np.stack(kept, axis=-1)
        informed = np.square(noises).mean(axis=1)
        diagonal = self._prior.getDiagonal().array + informed
        sampled = np.square(self._draws - loads / diagonal[:, None]).mean(axis=1)
        self._variance = 1 / diagonal + sampled
        uncertain = np.hypot(sampled, informed / diagonal**2) / self._variance  # both parts are means of squares
        chance = WORLD.allreduce(np.square(uncertain).sum()) / layout.size / (2 * self.count)
        self.error = math.sqrt(chance + (_BIAS * max(np.mean(misses), 0)) ** 2)

    def solve(self, b: np.ndarray, rtol: float, most: int) -> tuple[np.ndarray, Any]:
        """This rank's rows of ``A⁻¹ b``, from at `most` so many products, and how that went."""
        x = self._solver.solve(self._hessian, b, self._prior, rtol=rtol, max_products=most)
        assert self._solver.report is not None
        return x, self._solver.report

    def sample(self, count: int) -> np.ndarray:
        """This rank's rows of the first samples."""
        return self.mean[:, None] + self._draws[:, :count]

    def variance(self) -> np.ndarray:
        """This rank's rows of the variance."""
        return self._variance

    def _hessian(self, block: np.ndarray) -> np.ndarray:
        image = self._layout.summed(self._product(self._layout.local(block)))
        return image + np.column_stack([times(self._prior, column) for column in block.T])
