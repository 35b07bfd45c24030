"""The policy of the PC: when to sample the Hessian, when to check it, and when only to factor again."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from petsc_h2.api.checks import resolve_team
from petsc_h2.api.compress import agreed, make_partition, monitor_of, run_build
from petsc_h2.api.factor import Factor
from petsc_h2.api.matrix import H2Matrix
from petsc_h2.api.operators import block_function, check_mat, in_tree_order, is_sparse_mat, sparse_term
from petsc_h2.build.adaptive import Build
from petsc_h2.build.drift import PROBES
from petsc_h2.build.report import Report
from petsc_h2.build.sketch import Operator
from petsc_h2.matrix.format import Hierarchy
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.petsc.coordinates import KEY, find_coordinates
from petsc_h2.petsc.mat import matrix_inside
from petsc_h2.petsc.options import PCSettings
from petsc_h2.petsc.reporting import logged, logged_sampling
from petsc_h2.tree.partition import Partition
from petsc_h2.tree.team import Team


class Tracker:
    """Keeps a factored approximation of a changing Hessian ``Amat = (Amat − Pmat) + Pmat``. Methods are collective."""

    def __init__(self) -> None:
        self.settings = PCSettings()
        self.matrix: H2Matrix | None = None
        self.factor: Factor | None = None
        self.products = self.builds = self.checks = self.factorizations = 0
        self._usual_iterations: int | None = None  # with this factor
        self._slowed = False
        self._seen: object = None  # the operators that `factor` was made for
        self._geometry: object = None  # what `_partition` was made from
        self._partition: Partition | None = None
        self._build: Build | None = None

    def configure(self, settings: PCSettings) -> None:
        if replace(settings, monitor=self.settings.monitor) != self.settings:
            self._seen = self._geometry = None
        self.settings = settings

    def record_solve(self, iterations: int) -> None:
        """A shell can change without PETSc knowing. The sign is a solve that takes much longer than before."""
        if self._usual_iterations is None or iterations > 2 * (self._usual_iterations + PROBES):
            self._slowed, self._usual_iterations = self._usual_iterations is not None, iterations

    def update(self, amat: Any, pmat: Any) -> None:
        """Bring the factor up to date, at no cost if nothing suggests that the operators changed."""
        team = resolve_team(None, amat)
        seen = [(mat.id, mat.stateGet()) for mat in (amat, pmat)]
        changed = team.max(int(seen != self._seen))
        if not changed and not self._slowed:
            return
        self._seen, self._slowed = None, False
        compressed = matrix_inside(pmat) or matrix_inside(amat)
        matrix = compressed or self._approximate(team, amat, pmat, changed)
        if matrix is not self.matrix:
            self.matrix = self.factor = None  # frees the old factor first
            with logged("H2Factor"):
                self.matrix, self.factor = matrix, matrix.factor()
            self.factorizations += 1
            self._usual_iterations = None
            monitor_of(team, self.settings)(f"factored, with {self.factor.report.lifted} pivots lifted")
        self._seen = seen

    def _approximate(self, team: Team, amat: Any, pmat: Any, changed: bool) -> H2Matrix:
        partition = self._partition_for(team, amat, pmat)
        tree, say = partition.tree, monitor_of(team, self.settings)
        if amat == pmat and is_sparse_mat(amat):
            if changed or self.matrix is None:
                nothing = Hierarchy.zero(partition)
                report = Report(products=0, error=0.0, converged=True, norm=0.0, ranks=nothing.largest_ranks())
                return H2Matrix(nothing, report, sparse_term(tree, amat, "Amat"))
            return self.matrix

        # The identity holds for any sparse term, so one that is not symmetric gives its symmetric part.
        exact = (
            sparse_term(tree, pmat, "Pmat").symmetric_part() if is_sparse_mat(pmat) else SparseTerm.identity(tree, 0)
        )
        hessian = self._counted(in_tree_order(tree, logged_sampling(block_function(team, amat, tree.user_size))))
        shift = 0.0
        if self._build is not None:
            with logged("H2Check"):
                drift = self._build.fingerprint.drift(lambda x: hessian(x) - exact @ x)
            self.checks += 1
            if drift.excess > 1:
                say(
                    f"{drift.products} products show that the sampled part moved, by {drift.excess:.2g} times its error"
                )
                self._build = None
            else:
                say(f"{drift.products} products show that the sampled part has not moved")
                shift = drift.shift
                if not changed and not shift and self.matrix is not None:
                    return self.matrix
        if self._build is None:
            with logged("H2Build"):
                self._build = run_build(hessian, partition, self.settings, known=exact.__matmul__)
            self.builds += 1
        if shift:
            exact += SparseTerm.identity(tree, shift)
        return H2Matrix(self._build.matrix, self._build.report, exact)

    def _partition_for(self, team: Team, amat: Any, pmat: Any) -> Partition:
        vecs = [vec for mat in (amat, pmat) if (vec := mat.query(KEY)) is not None]
        geometry = amat.getSizes(), [hash(vec.array_r.tobytes()) for vec in vecs[:1]]
        if team.max(int(geometry != self._geometry)) or self._partition is None:
            points = find_coordinates(team, amat, pmat)
            with team.agree():
                check_mat(team, amat, len(points))
            self._partition = make_partition(team, points, agreed(team, self.settings))
            self._geometry, self._build = geometry, None
        return self._partition

    def _counted(self, operator: Operator) -> Operator:
        def apply(x: np.ndarray) -> np.ndarray:
            self.products += x.shape[1]
            return operator(x)

        return apply
