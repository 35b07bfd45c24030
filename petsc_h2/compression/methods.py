"""The entry to every construction from products.

To add a method, name it in `Settings.method` and give it a branch in `build`. It takes its products from the `Sampler`,
turns each fit into a candidate with `Sampler.screen`, and stops when `Acceptance.check` returns True. peeling.py is a
short example. A method that only reads the Gaussian sketch belongs in growth.py, where it shares that with the others.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from petsc_h2.compression.acceptance import LANCZOS_STEPS, NormAcceptance
from petsc_h2.compression.fit import BASIS_SHARE
from petsc_h2.compression.growth import Growth
from petsc_h2.compression.lowrank import build_preconditioned
from petsc_h2.compression.peeling import Peeling
from petsc_h2.compression.report import monitor_of, warn_of_shortfall
from petsc_h2.compression.sampler import HELD_OUT, Sampler
from petsc_h2.compression.settings import Settings
from petsc_h2.compression.task import Build, Task
from petsc_h2.krylov.operators import Operator
from petsc_h2.tree.partition import CONTACT, Partition

_MOST_FREE_PRODUCTS = 8192  # the budget of a build whose products cost nothing; it only bounds the memory


def affordable_leafsize(settings: Settings, n: int, sides: int) -> int:
    """The leaf size for `n` unknowns, reduced if the budget is small: a sketch must be wider than a leaf."""
    columns = settings.max_products // sides
    if n <= columns or settings.method == "lowrank":
        return settings.leafsize
    return max(2, min(settings.leafsize, (columns - HELD_OUT - LANCZOS_STEPS) // 2))


def build(task: Task, settings: Settings, say: Callable[[str], None] = lambda line: None) -> Build:
    """Compress the task's operator by the method of the settings. `say` gets a line after each fit. Collective."""
    sampler = Sampler(task, settings, reserved=LANCZOS_STEPS)
    sampler.start()
    acceptance = NormAcceptance(sampler, say)
    if sampler.above_noise and not (task.previous and acceptance.check(acceptance.best)):
        if task.precondition is not None:
            build_preconditioned(sampler, acceptance)
        elif settings.method == "peeling":
            Peeling(sampler, acceptance).run()
        else:
            sampler.use_single_precision()
            Growth(sampler, acceptance, say).run()
    return acceptance.finish()


def resample(
    apply: Operator, transpose: Operator | None, partition: Partition, rtol: float, first_columns: int = 0
) -> Build:
    """Compress an expression in matrices that we hold, whose products cost the user nothing. Collective."""
    task = Task(apply, partition.with_eta(None), transpose, trusted=True, first_columns=first_columns)
    settings = Settings(rtol, _MOST_FREE_PRODUCTS, method="sketch", eta=partition.eta or None)
    return build(task, replace(settings, admissibility="auto" if partition.eta == CONTACT else "weak"))


def columns_for_similar(built: Build) -> int:
    """The width at which to start the sketch of a matrix like this one."""
    return min(built.columns, int(max(built.report.ranks, default=0) / BASIS_SHARE) + HELD_OUT)


def run_build(task: Task, settings: Settings) -> Build:
    """Run `build` with the monitor of the settings, and warn if it misses its tolerance. Collective."""
    result = build(task, settings, monitor_of(task.partition.tree.communicator, settings.monitor))
    warn_of_shortfall("the compression", result.report, settings.rtol, result.shortfall)
    return result
