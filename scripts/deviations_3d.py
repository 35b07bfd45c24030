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

from petsc_h2_apps import advection
from petsc_h2_apps.common.distribute import WORLD
from petsc_h2_apps.common.perturbed import PerturbedPosterior
from petsc_h2_apps.common.problem import Problem
from petsc_h2_apps.common.whitened import Colouring

RTOL = 1e-3  # of a true solve; the error of its variance goes with the square of the residual
TRACE_SAMPLES = 8
say = PETSc.Sys.Print


def summary(errors: np.ndarray) -> str:
    return f"rms {np.sqrt(np.mean(errors**2)):.1%}, mean {errors.mean():+.1%}, worst {abs(errors).max():.1%}"


def check_points(problem: Problem, posterior: PerturbedPosterior, count: int, most: int) -> None:
    names, errors = problem.layout.rows(problem.layout.names), []
    for name in np.random.default_rng(0).choice(problem.layout.size, count, replace=False):
        spike = 1.0 * (names == name)
        column, report = posterior.solve(spike, RTOL, most)
        errors.append(np.sqrt(WORLD.allreduce(spike @ posterior.variance()) / WORLD.allreduce(spike @ column)) - 1)
        cost = f"{report.products} products to {report.residual:.0e}"
        say(f"point {len(errors)}, {cost}: {errors[-1]:+.1%}; so far {summary(np.array(errors))}")


def check_densely(problem: Problem, posterior: PerturbedPosterior) -> None:
    """Every point, and the best approximation of each rank in the prior's norm."""
    layout = problem.layout
    root = Colouring(problem)(np.eye(layout.size))
    values, vectors = sl.eigh(root.T @ layout.summed(problem.misfit.hessian(0 * problem.truth)(layout.local(root))))
    gains = (np.square(root @ vectors) * values / (1 + values))[:, ::-1]
    variances = np.square(root).sum(axis=1, keepdims=True) - gains.cumsum(axis=1)
    ours = np.sqrt(posterior.variance() / variances[:, -1]) - 1
    theirs = np.square(np.sqrt(variances / variances[:, -1:]) - 1).mean(axis=0)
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
    problem = advection.make_problem(arguments)
    posterior, layout = PerturbedPosterior(problem), problem.layout
    gigabytes = WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6
    say(f"{problem.summary()}\n{time.perf_counter() - start:.0f} s, {gigabytes:.1f} GB")
    say(f"{posterior.mean_products} + {posterior.sample_products} products, {posterior.count} samples")
    say(f"the deviations' own estimate of their rms error is {posterior.error:.1%}")

    # The mean of ‖J x‖² over the samples is Σ λ / (1 + λ), over the eigenvalues in the prior's norm.
    draws = posterior.sample(TRACE_SAMPLES) - posterior.mean[:, None]
    images = layout.summed(problem.misfit.hessian(0 * problem.truth)(layout.local(draws)))
    say(f"the data fix {WORLD.allreduce(np.vdot(draws, images)) / draws.shape[1]:,.0f} parameters")
    check_points(problem, posterior, arguments.points, arguments.most)
    if arguments.dense:
        check_densely(problem, posterior)


if __name__ == "__main__":
    main()
