"""From the user's operator to an `H2Matrix`."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from petsc_h2.api.checks import checked_points, require_same, resolve_team
from petsc_h2.api.matrix import H2Matrix
from petsc_h2.api.operators import block_function, in_tree_order
from petsc_h2.build.adaptive import Build, affordable_leafsize, build
from petsc_h2.build.settings import Settings
from petsc_h2.build.sketch import Operator
from petsc_h2.tree.cluster import ClusterTree
from petsc_h2.tree.partition import Partition
from petsc_h2.tree.team import Team


def compress(
    operator: Any,
    points: ArrayLike,
    *,
    rtol: float = Settings.rtol,
    max_products: int | None = None,
    seed: int = Settings.seed,
    method: str = Settings.method,
    comm: Any = None,
    leafsize: int = Settings.leafsize,
    monitor: bool = Settings.monitor,
) -> H2Matrix:
    """Compress a real symmetric operator from its products alone. Collective.

    Args:
        operator: a function from ``(n, k)`` to ``(n, k)`` arrays, a PETSc Mat, a SciPy LinearOperator,
            or a sparse or dense array. Under MPI, ``n`` is this rank's rows, and a LinearOperator or an array
            has global columns.
        points: ``(n, dim)`` or ``(n,)``, the position of each local row's unknown.
        rtol: the bound on ``‖A − H‖₂ / ‖A‖₂``.
        max_products: the budget, 4096 if None. A build that runs out warns and returns its best matrix.
        seed: of the random sketch.
        method: ``"auto"`` or ``"sketch"``.
        comm: the ranks that share the rows. None means those of a Mat, or else a program of one process.
        leafsize: the most points in a leaf of the tree.
        monitor: print a line after each fit.
    """
    team = resolve_team(comm, operator)
    budget = Settings.max_products if max_products is None else max_products
    with team.agree():
        settings = Settings(
            rtol=rtol, max_products=budget, seed=seed, method=method, leafsize=leafsize, monitor=monitor
        )
    coordinates = checked_points(team, points)
    function = block_function(team, operator, len(coordinates))
    partition = make_partition(team, coordinates, settings)
    result = run_build(in_tree_order(partition.tree, function), partition, settings)
    return H2Matrix(result.matrix, result.report)


def make_partition(team: Team, points: np.ndarray, settings: Settings) -> Partition:
    return Partition(ClusterTree(team, points, affordable_leafsize(agreed(team, settings), team.sum(len(points)))))


def agreed(team: Team, settings: Settings) -> Settings:
    """The settings, if all ranks have the same. Ranks that differ would part ways in the middle of a build."""
    for name, value in vars(settings).items():
        if name != "monitor":
            require_same(team, value, name)
    return settings


def monitor_of(team: Team, settings: Settings) -> Callable[[str], None]:
    def say(line: str) -> None:
        if settings.monitor and team.rank == 0:
            print(f"  h2: {line}", flush=True)

    return say


def run_build(operator: Operator, partition: Partition, settings: Settings, known: Operator | None = None) -> Build:
    """`build`, with its monitor and its warning."""
    result = build(operator, partition, settings, known, monitor_of(partition.tree.team, settings))
    if result.shortfall:
        message = f"the compression stopped at error {result.report.error:.1e}, above rtol {settings.rtol:g}"
        warnings.warn(f"{message}: {result.shortfall}", RuntimeWarning, stacklevel=3)
    return result
