"""The products of examples/subsurface_flow.py, beside those of the usual method for a MAP point and its error bars.

    scripts/python --examples [-n RANKS] scripts/flow_comparison.py --side 32 --observations 2500

The usual method is Newton-CG with the exact prior as its preconditioner, and then the double pass of randomized
eigensolvers in the prior's norm. It gets two advantages that a user does not have. Its Newton-CG is the best of six:
three rules for the tolerance of a step, each in two norms. Its double pass has the exact variance of the prior, and
the fewest columns, in steps of five, that bring each point's variance within 5% of the true one. The example runs once,
as it is written, and its count includes the products that check its error. The output is JSON.

The example's `--rtol` bounds the variance of every linear functional, which is more than that of every point. So the
double pass is also counted for 5% in that sense. Every error, ours too, is measured against one dense inverse.
"""

from __future__ import annotations

import argparse
import json
import runpy
import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.linalg as sl
from mpi4py.MPI import COMM_WORLD as WORLD
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator, eigs

example = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "examples" / "subsurface_flow.py")))

TOLERANCE = 0.05
# Each is a function of the example's own tolerance, which is hIPPYlib's.
FORCINGS: dict[str, Callable[[float], float]] = {
    "hIPPYlib's": lambda rtol: rtol,
    "at least 0.1": lambda rtol: max(rtol, 0.1),
    "at most 0.1": lambda rtol: min(rtol, 0.1),
}
NORMS = {"prior's norm": PETSc.KSP.NormType.NATURAL, "2-norm": PETSc.KSP.NormType.UNPRECONDITIONED}


def whole(rows: np.ndarray) -> np.ndarray:
    return np.concatenate(WORLD.allgather(rows))


def dense(matrix: PETSc.Mat) -> np.ndarray:
    unit, image = matrix.createVecs()
    columns = np.empty((image.local_size, unit.size))
    for j in range(unit.size):
        unit.array[:] = np.arange(*unit.owner_range) == j
        matrix.mult(unit, image)
        columns[:, j] = image.array
    return whole(columns)


def newton_cg(flow: Any, forcing: Callable[[float], float], norm: int) -> int:
    """The products that the example's Newton loop takes with CG, preconditioned by the prior's covariance."""
    root = example.factored(flow.K)
    cg = PETSc.KSP().create(WORLD)
    cg.setOperators(flow.hessian)
    cg.setType("cg")
    cg.setNormType(norm)
    cg.getPC().setType("python")
    cg.getPC().setPythonContext(SimpleNamespace(apply=lambda pc, x, y: root.solve(flow.M @ root(x), y)))

    def solve(b: PETSc.Vec, rtol: float) -> PETSc.Vec:
        cg.setTolerances(rtol=forcing(rtol))
        return cg(b)

    flow.products = 0
    example.newton(flow, solve)
    return flow.products


def double_passes(misfit: np.ndarray, prior: np.ndarray, exact: np.ndarray) -> tuple[int, dict[str, float], int]:
    """The products of the narrowest double pass that is accurate at points, its errors, and those for functionals."""
    covariance, precision = sl.inv(prior), misfit + prior
    rng, sketch = np.random.default_rng(0), np.empty((len(prior), 0))
    pointwise, found = 0, {}
    while True:
        sketch = np.hstack([sketch, covariance @ (misfit @ rng.standard_normal((len(prior), 5)))])
        basis = np.linalg.qr(sketch).Q
        values, vectors = sl.eigh(basis.T @ misfit @ basis, basis.T @ prior @ basis)
        update = basis @ vectors * np.sqrt(abs(values) / (1 + values))
        approximate = covariance - update @ update.T
        if not pointwise and abs(approximate.diagonal() / exact - 1).max() <= TOLERANCE:
            pointwise, found = 2 * sketch.shape[1], errors(approximate.diagonal(), approximate, precision, exact)
        if pointwise and worst_error(approximate, precision) <= TOLERANCE:
            return pointwise, found, 2 * sketch.shape[1]


def errors(variance: np.ndarray, covariance: np.ndarray, precision: np.ndarray, exact: np.ndarray) -> dict[str, float]:
    """The relative errors of one method, against the true `precision` and its `exact` variances."""
    points = variance / exact - 1
    rms, worst = np.sqrt(np.mean(points**2)), worst_error(covariance, precision)
    return {"rms at points": rms, "worst at a point": abs(points).max(), "worst functional": worst}


def worst_error(covariance: np.ndarray, precision: np.ndarray) -> float:
    """The largest relative error that `covariance` makes in the variance of a linear functional."""
    error = LinearOperator(precision.shape, lambda v: covariance @ (precision @ v) - v, dtype=float)
    return abs(eigs(error, k=1, tol=1e-2, v0=np.ones(len(precision)), return_eigenvectors=False)[0])


def compare(side: int, observations: int, rtol: float) -> dict[str, Any]:
    flow = example.Flow(side, observations)
    start = time.perf_counter()
    posterior = example.invert(flow, rtol)
    variance = whole(posterior.variance())
    seconds = time.perf_counter() - start
    ours = {"MAP point": flow.products - posterior.report.products, "error bars": posterior.report.products}

    mean = flow.truth.duplicate()
    mean.array[:] = posterior.mean
    objective = flow.evaluate(mean)[0]
    misfit, K = dense(flow.misfit), dense(flow.K)
    prior = K @ sl.solve(dense(flow.M), K, assume_a="pos")
    exact = sl.inv(misfit + prior).diagonal()

    tried = {f"{rule}, {name}": newton_cg(flow, FORCINGS[rule], NORMS[name]) for rule in FORCINGS for name in NORMS}
    pointwise, theirs, functionals = double_passes(misfit, prior, exact)
    covariance = whole(posterior.covariance(np.arange(len(exact))))
    usual = {"MAP point": min(tried.values()), "error bars": pointwise}
    return {
        "unknowns": len(exact),
        "objective": objective,
        "ours": ours,
        "usual": usual,
        "ratio": round(sum(ours.values()) / sum(usual.values()), 3),
        "variance errors": {"ours": errors(variance, covariance, misfit + prior, exact), "usual": theirs},
        "our seconds": round(seconds, 1),
        "double pass for every functional": functionals,
        "Newton-CG": tried,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--side", type=int, default=32, help="the cells along a side of the square")
    parser.add_argument("--observations", type=int, default=2500)
    parser.add_argument("--rtol", type=float, default=TOLERANCE, help="that of the example")
    PETSc.Sys.Print(json.dumps(compare(**vars(parser.parse_args())), indent=2))
