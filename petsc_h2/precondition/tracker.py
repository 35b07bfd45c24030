"""The PC's policy when it has a tolerance: when to sample the Hessian, when to check it, and when only to invert."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from petsc_h2.api.compress import only_sparse, run_build
from petsc_h2.api.factor import Factor
from petsc_h2.api.matrix import H2Matrix
from petsc_h2.build.drift import PROBES
from petsc_h2.build.sketch import Sketch
from petsc_h2.build.task import Build, Task
from petsc_h2.matrix.composite import Composite
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.precondition.difference import Difference
from petsc_h2.precondition.inverses import invert_matrix
from petsc_h2.precondition.monitor import Monitor
from petsc_h2.precondition.samples import Sampled
from petsc_h2.precondition.settings import PCSettings
from petsc_h2.precondition.system import System
from petsc_h2.tree.partition import Partition


class Tracker:
    """Keeps an inverted approximation of a changing Hessian ``Amat = (Amat − Pmat) + Pmat``. Methods are collective."""

    def __init__(self, settings: PCSettings, monitor: Monitor) -> None:
        self.settings, self._monitor = settings, monitor
        self.matrix: H2Matrix | None = None
        self.inverse: Factor | H2Matrix | None = None
        self.builds = self.checks = self.inversions = 0
        self.slowed = False
        self._usual_iterations: int | None = None  # with this inverse
        self._build: Build | None = None
        self._age = 0  # of the build, in changes of the operators
        self._size: float | None = None  # of the sampled part, and its rows that are not pinned
        self._free = np.ones((0, 1), bool)

    def release(self) -> None:
        """Free the inverse. What products paid for stays, since the same operator may come back."""
        self.matrix = self.inverse = None

    def bought(self) -> tuple[Sketch | None, Composite | None]:
        """The sketch and the matrix of the last build."""
        return (self._build.sketch, self._build.matrix) if self._build else (None, None)

    def sampled_on(self, partition: Partition) -> Sampled | None:
        """The build behind the present matrix, for the other policy to start from."""
        if self.matrix is None or self._build is None or self._build.matrix.tree is not partition.tree:
            return None
        report = self._build.report
        return Sampled(self._build.matrix, report.norm, report.error * report.norm)

    def record_solve(self, iterations: int) -> None:
        """A shell can change without PETSc knowing. The sign is a solve that takes much longer than before."""
        if self._usual_iterations is None or iterations > 2 * (self._usual_iterations + PROBES):
            self.slowed, self._usual_iterations = self._usual_iterations is not None, iterations

    def follow(self, system: System, changed: bool) -> None:
        """Check the samples, or buy new ones, and invert. If not `changed`, the solves have only slowed."""
        exact, self.slowed = system.shifted_exact(), False
        if self._build is not None and self._build.matrix.tree is not system.partition.tree:
            self._build = None
        self._age += changed
        shift = self._shift_since_build(system)
        if shift is None:
            self._rebuild(system)
        elif shift:
            exact += SparseTerm.identity(exact.tree, shift)
        elif self.matrix and not changed:
            return
        assert self._build is not None
        self.invert(H2Matrix(self._build.matrix.plus_sparse(exact), self._build.report), system.free)

    def invert(self, matrix: H2Matrix, free: np.ndarray | None = None) -> None:
        guess = self.inverse if isinstance(self.inverse, H2Matrix) and self.inverse._tree is matrix._tree else None
        self.matrix = self.inverse = None  # frees the old factor first
        part = matrix if free is None else H2Matrix(matrix._matrix.restricted(free), matrix.report)
        self.inverse = invert_matrix(part, self.settings, guess, self._monitor)
        self.matrix, self._usual_iterations, self.slowed = matrix, None, False
        self.inversions += 1

    def _shift_since_build(self, system: System) -> float | None:
        """The multiple of the identity that the sampled part has gained, or None if it must be built."""
        difference, team = Difference(system.hessian, system.exact, self._size), system.partition.tree.team
        if self._build is None or team.any(not np.array_equal(difference.free, self._free)):
            return None
        if self.settings.lag:
            self._monitor.say(f"the samples are {self._age} change(s) old, and the lag is {self.settings.lag}")
            return None if self._age >= self.settings.lag else 0.0
        with self._monitor.timed("H2Check"):
            drift = self._build.fingerprint.drift(difference)
        self.checks += 1
        verdict = f"moved, by {drift.excess:.2g} times its error" if drift.excess > 1 else "has not moved"
        self._monitor.say(f"{drift.products} products show that the sampled part {verdict}")
        return None if drift.excess > 1 else drift.shift

    def _rebuild(self, system: System) -> None:
        previous = self._build if self.settings.update else None
        precondition = None
        if self.settings.precondition:
            if previous is not None and isinstance(self.inverse, Factor):
                precondition = self.inverse._sweeps.inv_sqrt
            elif system.has_exact:
                precondition = only_sparse(system.partition, system.exact).factor()._sweeps.inv_sqrt
            else:
                raise ValueError("-pc_h2_precondition needs a sparse Pmat; pass the regularization, or drop the option")
        self._build, difference = None, Difference(system.hessian, system.exact)
        old = previous.matrix if previous else None
        with self._monitor.timed("H2Build"):
            task = Task(
                difference,
                system.partition,
                None,
                old,
                precondition,
                difference.subtracted,
                may_be_continued=True,
                may_have_changed=True,
            )
            built = run_build(task, self.settings.with_tolerance())
        self._build = replace(built, report=replace(built.report, products=built.report.products + difference.repeated))
        self._size, self._free, self._age = difference.size, difference.free, 0
        self.builds += 1
