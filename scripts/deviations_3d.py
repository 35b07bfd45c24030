"""Checks the deviations of `advection --preset 3d --uncertainty` with many data against true solves at random points.

    scripts/python -n 2 scripts/deviations_3d.py --observations 30000

It takes the options of `advection`. It also estimates the rank that the low-rank method would need.
"""

from __future__ import annotations

import argparse
import resource
import time

import numpy as np
from petsc4py import PETSc

from petsc_h2_apps import advection
from petsc_h2_apps.common.distribute import WORLD
from petsc_h2_apps.common.perturbed import PerturbedPosterior


def main() -> None:
    parser, say = argparse.ArgumentParser(description=__doc__), PETSc.Sys.Print
    advection.add_arguments(parser)
    parser.add_argument("--points", type=int, default=24, help="that are checked (%(default)s)")
    parser.set_defaults(preset="3d", uncertainty=True, split="domain")
    arguments, start = parser.parse_args(), time.perf_counter()
    problem = advection.make_problem(arguments)
    posterior, layout = PerturbedPosterior(problem), problem.layout
    gigabytes = WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6
    say(
        f"{problem.summary()}\n{posterior.mean_products} + {posterior.sample_products} products, {posterior.count} samples"
    )
    say(f"{time.perf_counter() - start:.0f} s, {gigabytes:.1f} GB")

    # The mean of ‖J x‖² over the samples is Σ λ / (1 + λ) over the eigenvalues in the prior's norm. Each term is below 1.
    draws = posterior.sample(8) - posterior.mean[:, None]
    images = layout.summed(problem.misfit.hessian(0 * problem.truth)(layout.local(draws)))
    say(f"the data fix {WORLD.allreduce(np.vdot(draws, images)) / 8:,.0f} parameters, a lower bound on their rank")

    names, variance, errors = layout.rows(layout.names), posterior.variance(), []
    for name in np.random.default_rng(0).choice(layout.size, arguments.points, replace=False):
        spike = 1.0 * (names == name)
        column, report = posterior.solve(spike, 0.0, 2 * posterior.steps)  # which squares what a sample misses
        errors.append(np.sqrt(WORLD.allreduce(spike @ variance) / WORLD.allreduce(spike @ column)) - 1)
        rms = np.sqrt(np.mean(np.square(errors)))
        say(
            f"point {len(errors)}, {report.products} products: {errors[-1]:+.1%}; rms {rms:.1%}, mean {np.mean(errors):+.1%}"
        )


if __name__ == "__main__":
    main()
