"""The figures of docs/uncertainty.md, on one rank."""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky, eigh
from scipy.linalg.lapack import dtrtri
from scipy.optimize import minimize
from scipy.sparse.linalg import splu

import petsc_h2
from benchmarks.launch import heading, row
from benchmarks.problem import Covariance

Product = Callable[[np.ndarray], np.ndarray]
_BLOCK = 64


def application(name: str, options: str) -> Any:
    module, parser = import_module(f"petsc_h2_apps.{name}"), argparse.ArgumentParser()
    module.add_arguments(parser)
    return module.make_problem(parser.parse_args(options.split()))


def dense_variance(misfit: Product, prior: sp.csr_array) -> np.ndarray:
    n = prior.shape[0]
    hessian = prior.toarray(order="F")
    for first in range(0, n, _BLOCK):
        hessian[:, first : first + _BLOCK] += misfit(np.eye(n, min(_BLOCK, n - first), -first))
    inverse_root = dtrtri(cholesky(hessian, overwrite_a=True, check_finite=False), overwrite_c=True)[0]
    return np.einsum("ij,ij->i", inverse_root, inverse_root)


def low_rank_variances(
    misfit: Product, prior: sp.csr_array, points: np.ndarray, counts: list[int]
) -> Iterator[np.ndarray]:
    """Of the prior plus a low-rank misfit, by block Krylov in the prior's norm."""
    n, solve = len(points), splu(sp.csc_array(prior), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
    prior_variance = petsc_h2.Laplace(0.0, 0.0 * petsc_h2.from_sparse(sp.eye_array(n), points) + prior).variance()
    tests, images = np.empty((2, counts[-1], n))
    loads = np.random.default_rng(0).standard_normal((n, _BLOCK))
    for done in range(0, counts[-1], _BLOCK):
        fresh = solve(loads)
        for _ in range(2):
            fresh = np.linalg.qr(fresh - tests[:done].T @ (tests[:done] @ (prior @ fresh)))[0]
        fresh = fresh @ np.linalg.inv(cholesky(fresh.T @ (prior @ fresh)))
        loads, count = misfit(fresh), done + _BLOCK
        tests[done:count], images[done:count] = fresh.T, loads.T
        if count in counts:  # hIPPYlib's formula, from the Ritz pairs
            values, vectors = eigh(images[:count] @ tests[:count].T, driver="evd")
            yield prior_variance - np.square(tests[:count].T @ vectors) @ (values / (1 + values))


def compare_variances(misfit: Product, prior: sp.csr_array, points: np.ndarray) -> None:
    """Both methods, at the same budgets and against one dense inverse."""
    truth, counts = dense_variance(misfit, prior), [256, 512, 1024, 2048, 2304, 3072]

    def report(method: str, products: int, variance: np.ndarray, estimate: str = "") -> None:
        errors = np.abs(variance / truth - 1)
        row(method, f"{products:,}", f"{errors.max():.1%}", f"{np.sqrt(np.mean(errors**2)):.2%}", estimate)

    heading("method|products|largest error|rms error|`report.variance_error`")
    for budget in (*counts[:2], None):
        with warnings.catch_warnings(action="ignore"):  # of the budget
            ours = petsc_h2.Laplace.from_operator(0.0, misfit, prior, points, max_products=budget)
        name = f"ours, budget {budget}" if budget else "ours, by default"
        report(name, ours.report.products, ours.variance(), f"{ours.report.variance_error:.1%}")
    for count, variance in zip(counts, low_rank_variances(misfit, prior, points, counts), strict=True):
        report("low rank", count, variance)


def variance() -> None:
    problem = application("advection", "--side 127 --regularization h1")
    zero = np.zeros(len(problem.truth))
    compare_variances(problem.misfit.hessian(zero), problem.make_regularizer().hessian(zero), problem.space.points)


def priors() -> None:
    """Point values of a blurred field, under a prior with a consistent mass that is given in each possible way."""
    side = 48
    line = sp.diags_array([1.0, np.r_[2, np.full(side - 2, 4.0), 2], 1.0], offsets=[-1, 0, 1], shape=(side, side))
    edges = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    stiffness = (sp.kron(edges.T @ edges, line) + sp.kron(line, edges.T @ edges)) / 6
    mass = sp.csc_array(sp.kron(line, line)) / (6 * (side - 1)) ** 2
    points = np.indices((side, side)).reshape(2, -1).T / (side - 1)
    kappa = np.sqrt(8) / 0.3
    root, solve = (stiffness + kappa**2 * mass) / (np.sqrt(4 * np.pi) * kappa), splu(mass).solve

    def true(x: np.ndarray) -> np.ndarray:
        return root @ solve(root @ x)

    lumped, consistent = (
        petsc_h2.Matern(stiffness, mass, points, length=0.3, uniform=False, consistent=each) for each in (False, True)
    )
    sensors = np.exp(-np.square(points - np.random.default_rng(0).random((50, 1, 2))).sum(axis=2) / 0.03)
    sensors *= 10 / sensors.sum(axis=1, keepdims=True)
    misfit = sensors.T @ sensors
    truth = np.diag(np.linalg.inv(misfit + true(np.eye(side**2))))
    heading("prior|products|largest error|seconds")
    for name, prior, approximation in (
        ("lumped", lumped, None),
        ("`Matern(consistent=True)`", consistent, None),
        ("an operator, with the lumped one as `approximation`", true, lumped.precision),
    ):
        start = time.process_time()
        ours = petsc_h2.Laplace.from_operator(0.0, misfit, prior, points, approximation=approximation)
        error = np.abs(ours.variance() / truth - 1).max()
        row(name, f"{ours.report.products}", f"{error:.1%}", f"{time.process_time() - start:.1f}")


class Darcy:
    """``−(eᵐ u')' = 0`` on 32 cells, with ``u(0) = 0`` and unit flux. The data are ``u`` at 8 points."""

    def __init__(self, variance: float, noise: float) -> None:
        self.n, self.solves = 32, 0
        edges = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(self.n - 1, self.n))
        self.points = (np.arange(self.n) + 0.5) / self.n
        self.prior = petsc_h2.Matern(self.n * edges.T @ edges, 1 / self.n, self.points, length=0.3, variance=variance)
        self._sums = np.tri(self.n)[3::4] / self.n / noise
        self._data = self._sums @ np.exp(-self.prior.sample(1)[:, 0]) + np.random.default_rng(0).standard_normal(8)

    def objective(self, m: np.ndarray) -> tuple[float, np.ndarray]:
        self.solves += 2
        residual, pull = self._sums @ np.exp(-m) - self._data, self.prior.precision @ m
        return (residual @ residual + m @ pull) / 2, pull - np.exp(-m) * (residual @ self._sums)

    def laplace(self) -> petsc_h2.Laplace:
        mean = minimize(self.objective, np.zeros(self.n), jac=True).x
        jacobian = self._sums * np.exp(-mean)
        result = petsc_h2.Laplace.from_operator(mean, jacobian.T @ jacobian, self.prior.precision, self.points)
        self.solves += 2 * result.report.products
        return result


def chains(variance: float, noise: float) -> None:
    import arviz

    problem = Darcy(variance, noise)
    laplace, objective = problem.laplace(), problem.objective
    set_up = problem.solves
    heading("chain|steps|accepted|least ESS|for each 1,000 solves|largest R̂|means off by, in errors|deviations off by")
    reference = None
    for name, gaussian, method, draws, thin in (
        ("plain pCN", problem.prior, "pcn", 2500, 60),
        ("generalized pCN", laplace, "pcn", 3000, 1),
        ("generalized MALA", laplace, "mala", 3000, 1),
    ):
        result = petsc_h2.mcmc(
            gaussian, objective, draws, method=method, thin=thin, warmup=200 * min(thin, 10), start=laplace.mean
        )
        data = result.to_arviz()
        ess, error = (each(data)["m"].values for each in (arviz.ess, arviz.mcse))
        moments = result.draws.mean(axis=(0, 1)), result.draws.std(axis=(0, 1)), error
        reference = reference or moments
        # A step of pCN needs only the forward solve, and one of MALA the adjoint too.
        solves = result.evaluations * (1 + (method == "mala"))
        solves += set_up * (gaussian is laplace)
        means = np.abs((moments[0] - reference[0]) / np.hypot(error, reference[2])).max()
        cells = f"{result.accepted.mean():.0%}", f"{ess.min():,.0f}", f"{1000 * ess.min() / solves:.3g}"
        agreement = f"{means:.1f}", f"{np.abs(moments[1] / reference[1] - 1).max():.0%}"
        row(name, f"{result.evaluations:,}", *cells, f"{float(arviz.rhat(data)['m'].max()):.2f}", *agreement)


def seconds() -> None:
    operator = Covariance(256)
    h = petsc_h2.compress(operator, operator.points, rtol=1e-3)
    heading("n|sparse term|factor, s|variance, s|ratio")
    for name, sparse in (
        ("a shift", sp.eye_array(operator.n)),
        ("a Laplacian", operator.laplacian() + sp.eye_array(operator.n)),
    ):
        total, times = h + 1e-3 * h.report.norm * sparse, []
        for _ in range(3):
            laplace = petsc_h2.Laplace(0.0, total)
            marks = [time.perf_counter()]
            for call in (total.factor, laplace.variance):
                call()
                marks.append(time.perf_counter())
            times.append(np.diff(marks))
        factor, variance = np.min(times, axis=0)
        row(f"{operator.n:,}", name, f"{factor:.2f}", f"{variance:.2f}", f"{variance / factor:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["variance", "priors", "chains", "seconds"])
    parser.add_argument("--variance", type=float, default=0.1, help="of the prior, in chains (%(default)s)")
    parser.add_argument("--noise", type=float, default=0.03, help="of the data, in chains (%(default)s)")
    options = parser.parse_args()
    tables = {
        "variance": variance,
        "priors": priors,
        "chains": lambda: chains(options.variance, options.noise),
        "seconds": seconds,
    }
    tables[options.table]()
