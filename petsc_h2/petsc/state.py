"""All that one PETSc PC keeps between calls, and the choice between its two policies."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from petsc_h2.api.checks import monitor_of, resolve_team
from petsc_h2.api.compress import only_sparse
from petsc_h2.api.matrix import H2Matrix
from petsc_h2.api.operators import is_sparse_mat
from petsc_h2.api.vectors import apply_unchecked
from petsc_h2.backend.base import Backend
from petsc_h2.backend.compiled import CPU
from petsc_h2.build.sketch import Sketch
from petsc_h2.matrix.composite import Composite
from petsc_h2.petsc.bounds import whole_operators
from petsc_h2.petsc.krylov import Watch, wants_pilot
from petsc_h2.petsc.mat import matrix_inside, version_of
from petsc_h2.petsc.reader import Reader
from petsc_h2.petsc.reporting import describe_matrix, describe_settings, logged
from petsc_h2.precondition.adaptive import Adaptive
from petsc_h2.precondition.inverses import describe_inverse, sweep_of
from petsc_h2.precondition.monitor import Monitor
from petsc_h2.precondition.settings import PCSettings
from petsc_h2.precondition.system import System
from petsc_h2.precondition.tracker import Tracker
from petsc_h2.precondition.tuning import Tuning


class State:
    """`Adaptive` serves Krylov solves when no tolerance is asked for, and `Tracker` all else. All is collective."""

    tuning = Tuning()

    def __init__(self) -> None:
        self.settings, self.reader = PCSettings(), Reader()
        self._monitor = Monitor(timed=logged)
        self._tracker = Tracker(self.settings, self._monitor)
        self._adaptive: Adaptive | None = None
        self._system: System | None = None  # None if the operators need no sampling
        self._watch: Watch | None = None
        self._waiting = False  # whether `set_up` has put its work off
        self._indefinite = False  # whether a system has shown that the adaptive policy will not do
        self._seen: object = None  # the operators that the preconditioner was made for

    def configure(self, pc: Any, settings: PCSettings) -> None:
        if replace(settings, monitor=self.settings.monitor) != self.settings:
            self._seen = self._adaptive = None
            self._indefinite = False
            self.reader.forget()
        self.settings, self._monitor.say = settings, monitor_of(resolve_team(pc.getComm()), settings.monitor)
        for policy in (self._tracker, self._adaptive):
            if policy is not None:
                policy.settings = settings

    @property
    def backend(self) -> Backend:
        """Where `apply` wants its vectors."""
        if self._system is not None:
            return self._system.partition.tree.backend
        return CPU if self._tracker.inverse is None else self._tracker.inverse._tree.backend

    def reset(self) -> None:
        self._tracker.release()
        self._seen, self._watch, self._waiting = None, None, False

    def set_up(self, pc: Any) -> None:
        """What depends on the solve to come waits for it."""
        self._waiting = self._may_adapt(pc) or bool(whole_operators(pc))
        if not self._waiting:
            self._track(pc)
        elif self._changed(pc):
            self._seen = None

    def begin_solve(self, pc: Any, ksp: Any, b: Any, x: Any, frozen: bool) -> None:
        """PETSc calls `set_up` only when Pmat has changed. A `frozen` PC cannot learn, so it is built once, in full."""
        self._watch = None
        if frozen and self._seen is not None and self._adaptive is None:
            return
        if frozen or not (self._may_adapt(pc) and wants_pilot(ksp)):
            return self._track(pc, b)
        if self._adaptive is None or self._changed(pc):
            self._seen = None
            self._system = system = self.reader.read(pc, self.settings.with_tolerance(), b)
            if self._adaptive is not None and self._adaptive.contest.system.partition is system.partition:
                self._adaptive.follow(system)
            else:
                previous, self._adaptive = self._adaptive, Adaptive(system, self.settings, self._monitor, self.tuning)
                if previous is not None and pc.getOperators()[0].getType() == "submatrix":
                    self._adaptive.succeed(previous)
        assert self._system is not None
        if sampled := self._tracker.sampled_on(self._system.partition):
            self._adaptive.adopt(sampled)
        self._tracker.release()
        watch = Watch(self._system, ksp, b, x, self._adaptive.capacity)
        self._adaptive.prepare(watch.solve)
        if self._adaptive.unsuited:
            self._monitor.say(
                "the KSP must solve a system that is not positive definite, so the PC compresses to a tolerance"
            )
            self._indefinite, self._seen = True, None
            return self._track(pc, b)
        self._watch, self._seen = watch, _versions(pc)
        return None

    def end_solve(self, ksp: Any) -> None:
        watch, self._watch = self._watch, None
        if watch is not None and self._adaptive is not None:
            self._adaptive.finish(*watch.outcome(ksp))
        self._tracker.record_solve(ksp.getIterationNumber())

    def apply(self, pc: Any, sweep: str, x: np.ndarray) -> np.ndarray:
        """Without a solve to learn from, as inside a composite PC, it compresses to the default tolerance."""
        adaptive = self._adaptive if self._watch is not None and sweep in ("solve", "transpose") else None
        if self._seen is None or (adaptive is None and self._tracker.inverse is None):
            self._track(pc)
        inverse, system = self._tracker.inverse, self._system
        with logged("H2Solve"):
            if system is None:
                assert inverse is not None
                return apply_unchecked(inverse._tree, sweep_of(inverse, sweep), x)
            block = system.enter(x)
            if self._watch is not None and x.ndim == 1:
                self._watch.see(block)
            if adaptive is not None and adaptive is self._adaptive:
                return system.leave(adaptive.apply(block)).reshape(x.shape)
            assert inverse is not None
            return system.leave(sweep_of(inverse, sweep)(block)).reshape(x.shape)

    def matrix(self, pc: Any, as_used: bool) -> H2Matrix | None:
        """To a tolerance, unless `as_used`: the adaptive model is a preconditioner, and no stand-in for the Hessian."""
        if as_used:
            return self._adaptive.contest.matrix(self.settings) if self._adaptive else self._tracker.matrix
        if self._seen is None:
            if self._waiting:
                self._track(pc)
        elif self._tracker.matrix is None and self._adaptive is not None:
            self._tracker.follow(self._adaptive.contest.system, changed=True)
        return self._tracker.matrix

    def bought(self) -> tuple[Sketch | None, Composite | None]:
        """What its products have paid for: a sketch of ``Amat − Pmat``, and a matrix, of that or an earlier one."""
        adaptive = self._adaptive
        if adaptive is None or adaptive.contest.learner.sampled is None:
            return self._tracker.bought()
        return adaptive.samples.sketch if adaptive.samples else None, adaptive.contest.learner.sampled.matrix

    def describe(self) -> list[str]:
        tracker, adaptive, lines = self._tracker, self._adaptive, [describe_settings(self.settings)]
        if adaptive is not None:
            ledger, model, memory = adaptive.ledger, adaptive.contest.model, adaptive.memory
            team = model.system.partition.tree.team
            return [
                *lines,
                f"no tolerance, so samples are bought as they pay; in use: {adaptive.contest.winner}",
                *model.describe(),
                f"recycled directions: {len(memory)}, in {team.sum(memory.local_nbytes) / 1e6:.3g} MB",
                f"products spent in all: {self.reader.products} (samples {ledger.samples} in {ledger.purchases} "
                "purchases, the rest in pilots)",
            ]
        if tracker.matrix is None or tracker.inverse is None:
            lines.append("not yet set up")
        else:
            lines += describe_matrix(tracker.matrix) + describe_inverse(tracker.inverse)
        counts = f"builds {tracker.builds}, checks {tracker.checks}, inversions {tracker.inversions}"
        return [*lines, f"products spent in all: {self.reader.products} ({counts})"]

    def _track(self, pc: Any, rhs: Any = None) -> None:
        """Bring the tracker's inverse up to date, at no cost if nothing suggests that the operators changed."""
        tracker, (amat, pmat) = self._tracker, pc.getOperators()
        changed = self._changed(pc) or tracker.inverse is None
        if not changed and not tracker.slowed:
            return
        self._seen = self._adaptive = self._system = None
        if matrix := matrix_inside(pmat) or matrix_inside(amat):
            if changed or matrix is not tracker.matrix:
                tracker.invert(matrix)
        else:
            system = self.reader.read(pc, self.settings.with_tolerance(), rhs)
            if not _is_explicit(amat, pmat):
                tracker.follow(system, changed)
            elif changed:
                tracker.invert(only_sparse(system.partition, system.shifted_exact()), system.free)
            self._system = system
        self._seen = _versions(pc)  # only now, as reading some types of Mat counts as a change

    def _may_adapt(self, pc: Any) -> bool:
        amat, pmat = pc.getOperators()
        known = _is_explicit(amat, pmat) or matrix_inside(pmat) or matrix_inside(amat)
        return self.settings.adaptive and not (known or self._indefinite)

    def _changed(self, pc: Any) -> bool:
        return resolve_team(pc.getComm()).any(_versions(pc) != self._seen)


def _is_explicit(amat: Any, pmat: Any) -> bool:
    return amat == pmat and is_sparse_mat(amat)


def _versions(pc: Any) -> list[object]:
    return [version_of(mat) for mat in pc.getOperators()]
