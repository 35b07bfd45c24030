"""The policy of the PC: when to sample the Hessian, when to check it, and when only to invert again."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from petsc_h2.api.checks import monitor_of, resolve_team
from petsc_h2.api.compress import make_partition, only_sparse, run_build
from petsc_h2.api.factor import Factor
from petsc_h2.api.matrix import H2Matrix
from petsc_h2.api.operators import block_function, check_mat, in_tree_order, is_sparse_mat, sparse_term
from petsc_h2.build.drift import PROBES
from petsc_h2.build.judge import Build, Task
from petsc_h2.matrix.product import Operator
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.petsc.coordinates import KEY, find_coordinates
from petsc_h2.petsc.difference import Difference
from petsc_h2.petsc.inverses import invert_matrix
from petsc_h2.petsc.mat import matrix_inside, version_of
from petsc_h2.petsc.options import PCSettings
from petsc_h2.petsc.reporting import logged, logged_sampling
from petsc_h2.tree.partition import Partition
from petsc_h2.tree.team import Team


class Tracker:
    """Keeps an inverted approximation of a changing Hessian ``Amat = (Amat − Pmat) + Pmat``. Methods are collective."""

    def __init__(self) -> None:
        self.settings = PCSettings()
        self.matrix: H2Matrix | None = None
        self.inverse: Factor | H2Matrix | None = None
        self.products = self.builds = self.checks = self.inversions = 0
        self._usual_iterations: int | None = None  # with this inverse
        self._slowed = False
        self._seen: object = None  # the operators that `inverse` was made for
        self._geometry: object = None  # what `_partition` was made from
        self._partition: Partition | None = None
        self._build: Build | None = None
        self._size: float | None = None  # of the sampled part, and its rows that are not pinned
        self._free = np.ones((0, 1), bool)

    def configure(self, settings: PCSettings) -> None:
        if replace(settings, monitor=self.settings.monitor) != self.settings:
            self._seen = self._geometry = None
        self.settings = settings

    def reset(self) -> None:
        """Free the inverse. What products paid for stays, since the same operator may come back."""
        self.matrix = self.inverse = self._seen = None

    def record_solve(self, iterations: int) -> None:
        """A shell can change without PETSc knowing. The sign is a solve that takes much longer than before."""
        if self._usual_iterations is None or iterations > 2 * (self._usual_iterations + PROBES):
            self._slowed, self._usual_iterations = self._usual_iterations is not None, iterations

    def update(self, amat: Any, pmat: Any) -> None:
        """Bring the inverse up to date, at no cost if nothing suggests that the operators changed."""
        team = resolve_team(None, amat)
        changed = team.any([version_of(amat), version_of(pmat)] != self._seen)
        if not changed and not self._slowed:
            return
        self._seen, self._slowed = None, False
        matrix = matrix_inside(pmat) or matrix_inside(amat) or self._approximate(team, amat, pmat, changed)
        if matrix is not self.matrix or changed:
            guess = self.inverse if isinstance(self.inverse, H2Matrix) and self.inverse._tree is matrix._tree else None
            self.matrix = self.inverse = None  # frees the old factor first
            self.inverse = invert_matrix(matrix, self.settings, guess, monitor_of(team, self.settings.monitor))
            self.matrix, self._usual_iterations = matrix, None
            self.inversions += 1
        self._seen = [version_of(amat), version_of(pmat)]  # only now, as reading some types of Mat counts as a change

    def _approximate(self, team: Team, amat: Any, pmat: Any, changed: bool) -> H2Matrix:
        partition = self._partition_for(team, amat, pmat)
        tree = partition.tree
        # The identity holds for any sparse term, so one that is not symmetric gives its symmetric part.
        exact = (
            sparse_term(tree, pmat, "Pmat").symmetric_part() if is_sparse_mat(pmat) else SparseTerm.identity(tree, 0)
        )
        if amat == pmat and is_sparse_mat(amat):
            return self.matrix if self.matrix and not changed else only_sparse(partition, exact)

        hessian = self._counted(in_tree_order(tree, logged_sampling(block_function(team, amat, tree.user_size))))
        shift = self._shift_since_build(team, Difference(hessian, exact, self._size))
        if shift is None:
            self._rebuild(partition, Difference(hessian, exact), exact if is_sparse_mat(pmat) else None)
        elif shift:
            exact += SparseTerm.identity(tree, shift)
        elif self.matrix and not changed:
            return self.matrix
        assert self._build is not None
        return H2Matrix(self._build.matrix.plus_sparse(exact), self._build.report)

    def _shift_since_build(self, team: Team, difference: Difference) -> float | None:
        """The multiple of the identity that the sampled part has gained, or None if it must be built."""
        if self._build is None or team.any(not np.array_equal(difference.free, self._free)):
            return None
        with logged("H2Check"):
            drift = self._build.fingerprint.drift(difference)
        self.checks += 1
        verdict = f"moved, by {drift.excess:.2g} times its error" if drift.excess > 1 else "has not moved"
        monitor_of(team, self.settings.monitor)(f"{drift.products} products show that the sampled part {verdict}")
        return None if drift.excess > 1 else drift.shift

    def _rebuild(self, partition: Partition, difference: Difference, exact: SparseTerm | None) -> None:
        previous = self._build if self.settings.update else None
        precondition = None
        if self.settings.precondition:
            if previous is not None and isinstance(self.inverse, Factor):
                precondition = self.inverse._sweeps.inv_sqrt
            elif exact is not None:
                precondition = only_sparse(partition, exact).factor()._sweeps.inv_sqrt
            else:
                raise ValueError("-pc_h2_precondition needs a sparse Pmat; pass the regularization, or drop the option")
        self._build = None
        task = Task(
            difference, partition, None, previous.matrix if previous else None, precondition, difference.subtracted
        )
        with logged("H2Build"):
            built = run_build(task, self.settings)
        self._build = replace(built, report=replace(built.report, products=built.report.products + difference.repeated))
        self._size, self._free = difference.size, difference.free
        self.builds += 1

    def _partition_for(self, team: Team, amat: Any, pmat: Any) -> Partition:
        vecs = [vec for mat in (amat, pmat) if (vec := mat.query(KEY)) is not None]
        geometry = amat.getSizes(), [hash(vec.array_r.tobytes()) for vec in vecs[:1]]
        if team.any(geometry != self._geometry) or self._partition is None:
            points = find_coordinates(team, amat, pmat)
            with team.agree():
                check_mat(team, amat, len(points))
            self._partition = make_partition(team, points, self.settings)
            self._geometry, self._build = geometry, None
        return self._partition

    def _counted(self, operator: Operator) -> Operator:
        def apply(x: np.ndarray) -> np.ndarray:
            self.products += x.shape[1]
            return operator(x)

        return apply
