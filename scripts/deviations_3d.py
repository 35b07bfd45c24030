"""Checks the deviations of `advection --preset 3d --uncertainty` with many data against true solves at random points.

    scripts/python -n 2 scripts/deviations_3d.py --observations 30000 --most 30
    scripts/python scripts/deviations_3d.py --side 24 --observations 5000 --dense

It takes the options of `advection`. It also counts the parameters that the data fix, and with --dense, finds the least
rank at which the low-rank method is as accurate.
"""

from __future__ import annotations

import argparse
import resource
import time

import numpy as np
import scipy.linalg as sl
from petsc4py import PETSc

import petsc_h2
from petsc_h2_apps import advection
from petsc_h2_apps.common.distribute import WORLD
from petsc_h2_apps.common.inversion import Method, Outcome, invert
from petsc_h2_apps.common.problem import Problem
from petsc_h2_apps.common.uncertainty import posterior_of, with_prior

RTOL = 1e-3  # of a true solve; the error of its variance goes with the square of the residual
TRACE_RTOL = 1e-8  # its load is largest in the few best informed directions
FIRST_SOLVE, RECYCLE = 200, 256  # products, which teach the solver; and the directions that it keeps
say = PETSc.Sys.Print


def summary(errors: np.ndarray) -> str:
    return f"rms {np.sqrt(np.mean(errors**2)):.1%}, mean {errors.mean():+.1%}, worst {abs(errors).max():.1%}"


def misfit_times(problem: Problem, block: np.ndarray) -> np.ndarray:
    return problem.layout.summed(problem.misfit.hessian(0 * problem.truth)(problem.layout.local(block)))


def check_points(outcome: Outcome, posterior: petsc_h2.Laplace, count: int, most: int) -> None:
    """Solve for columns of the true covariance, and for the count of parameters that the data fix."""
    problem, layout, (hessian, prior) = outcome.problem, outcome.problem.layout, outcome.solver.getHessian()[:2]
    solver = petsc_h2.HessianSolver(layout.rows(problem.space.points), comm=WORLD, recycle=RECYCLE)
    names, rng = layout.rows(layout.names), np.random.default_rng(0)
    errors: list[float] = []
    for name in rng.choice(layout.size, count, replace=False):
        spike = 1.0 * (names == name)
        column = solver.solve(hessian, spike, prior, rtol=RTOL, max_products=most if errors else FIRST_SOLVE)
        errors.append(np.sqrt(WORLD.allreduce(spike @ posterior.variance()) / WORLD.allreduce(spike @ column)) - 1)
        assert solver.report is not None
        cost = f"{solver.report.products} products to {solver.report.residual:.0e}"
        say(f"point {len(errors)}, {cost}: {errors[-1]:+.1%}; so far {summary(np.array(errors))}")
    # For random signs z, the mean of z · A⁻¹ B z is Σ λ / (1 + λ), over the eigenvalues in the prior's norm.
    signs = rng.choice([-1.0, 1.0], layout.size)[names]
    solved = solver.solve(hessian, misfit_times(problem, signs[:, None])[:, 0], prior, rtol=TRACE_RTOL)
    say(f"the data fix about {WORLD.allreduce(signs @ solved):,.0f} parameters")


def check_densely(problem: Problem, posterior: petsc_h2.Laplace) -> None:
    """Every point, and the best approximation of each rank in the prior's norm."""
    assert problem.prior is not None
    values, vectors = sl.eigh(misfit_times(problem, np.eye(problem.layout.size)), problem.prior.precision.toarray())
    gains = (np.square(vectors) * values / (1 + values))[:, ::-1]
    variances = np.square(vectors).sum(axis=1, keepdims=True) - gains.cumsum(axis=1)
    ours = np.sqrt(posterior.variance() / variances[:, -1]) - 1
    theirs = np.square(np.sqrt(variances / variances[:, -1:]) - 1).mean(axis=0)
    say(f"the data fix {(values / (1 + values)).sum():,.0f} parameters")
    say(f"all points: {summary(ours)}; low rank is as good from rank {1 + np.argmax(theirs <= np.mean(ours**2)):,}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    advection.add_arguments(parser)
    parser.add_argument("--points", type=int, default=36, help="that are checked (%(default)s)")
    parser.add_argument("--most", type=int, default=300, help="products for each of them (%(default)s)")
    parser.add_argument("--dense", action="store_true", help="also compare with dense algebra, on one rank")
    parser.set_defaults(preset="3d", uncertainty=True, split="domain")
    arguments, start = parser.parse_args(), time.perf_counter()
    if arguments.dense and WORLD.size > 1:
        parser.error("--dense needs one rank")
    problem = with_prior(advection.make_problem(arguments), arguments.prior_length, arguments.prior_deviation)
    say(f"{problem.summary()}\nthe prior: {time.perf_counter() - start:.0f} s")
    outcome = invert(problem, Method.OPTIMIZER)
    posterior = posterior_of(outcome, arguments)
    gigabytes = WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6
    say(f"{time.perf_counter() - start:.0f} s, {gigabytes:.1f} GB, {outcome.gradients} gradients\n{posterior.report}")
    check_points(outcome, posterior, arguments.points, arguments.most)
    if arguments.dense:
        check_densely(problem, posterior)


if __name__ == "__main__":
    main()
