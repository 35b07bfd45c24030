"""Products for the full misfit Hessian against accuracy, at the solutions for several α, and its entries."""

from __future__ import annotations

import argparse
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from petsc4py import PETSc

import petsc_h2

from ..common.curves import Clock, hierarchical
from ..common.distribute import mine, whole
from ..common.inversion import invert
from ..common.newton import choose_h2
from ..common.regularizers import total_variation
from ..common.results import Results
from ..common.transient.misfit import TraceMisfit
from . import make_problem

_TOLERANCES = [1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6]
_WEIGHTS = (100, 10, 1)  # times --alpha; each solve starts from the last
_LEAF = 64


def run(arguments: argparse.Namespace, results: Results) -> int:
    problem = make_problem(arguments)
    rows = []
    solution = None
    shown = None
    misfit = problem.misfit
    assert isinstance(misfit, TraceMisfit)
    clock = Clock(arguments.minutes, [1.0, 1.0] * len(_WEIGHTS))
    figure = Figure(figsize=(18, 4.4), layout="constrained")
    by_accuracy, blocks, *orders = figure.subplots(1, 4)
    for alpha in (arguments.alpha * weight for weight in _WEIGHTS):
        PETSc.Sys.Print(f"α = {alpha:g}, {len(problem.truth):,} unknowns")
        problem = replace(problem, make_regularizer=partial(total_variation, problem.space, alpha, arguments.beta))
        outcome = invert(problem, choose_h2, start=solution, deadline=clock.next_part())
        solution = outcome.solution
        clock.next_part()
        curve, matrix = hierarchical(
            misfit.full_hessian(solution), problem.space.points, _TOLERANCES, clock, leafsize=_LEAF
        )
        curve.draw(by_accuracy, f"α = {alpha:g}" + ("" if outcome.converged else ", inversion cut short"))
        rows.append({"alpha": alpha, "inversion": outcome.figures(), "H2": asdict(curve)})
        shown = matrix or shown
    by_accuracy.legend()
    if shown is not None:
        shown.plot(axes=blocks)
        _draw_entries(orders, shown, problem.space.points)
    results.save(figure, {"minutes": clock.minutes, "cases": rows})
    return 0


def _draw_entries(panels: list[Any], matrix: petsc_h2.H2Matrix, points: np.ndarray) -> None:
    entries = np.abs(whole(matrix @ mine(np.eye(len(points)))))
    scale = LogNorm(1e-6 * entries.max(), entries.max(), clip=True)
    orders = {"mesh order": np.arange(len(points)), "tree order": _tree_order(points, np.arange(len(points)))}
    for axes, (name, order) in zip(panels, orders.items(), strict=True):
        image = axes.imshow(entries[np.ix_(order, order)], norm=scale, cmap="turbo")
        axes.set(title=f"Entries in {name}")
    axes.figure.colorbar(image, ax=panels, shrink=0.85)


def _tree_order(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The `rows` in the order of the library's cluster tree, which is not public, by the same halving of boxes."""
    if len(rows) <= 1:
        return rows
    along = points[rows, np.argmax(np.ptp(points[rows], axis=0))]
    rows = rows[np.lexsort((*points[rows].T[::-1], along))]
    return np.concatenate([_tree_order(points, half) for half in np.split(rows, [len(rows) // 2])])
