"""All that one PETSc PC keeps between calls. It sees whether the operators have changed, and delegates."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from enum import Enum, auto
from typing import Any

import numpy as np

from petsc_h2.api.checks import resolve_communicator
from petsc_h2.backend.base import Backend
from petsc_h2.backend.cpu.backend import CPU
from petsc_h2.compression.approximation import Approximation
from petsc_h2.compression.report import monitor_of
from petsc_h2.model.monitor import Monitor
from petsc_h2.petsc.bounds import whole_operators
from petsc_h2.petsc.descent import secure_descent
from petsc_h2.petsc.failures import Guard
from petsc_h2.petsc.least_squares import step_mark
from petsc_h2.petsc.mat import version_of
from petsc_h2.petsc.methods import can_be_steered, is_krylov, require_suitable
from petsc_h2.petsc.nullspace import null_space_id
from petsc_h2.petsc.pilot import Pilot
from petsc_h2.petsc.reader import Reader, is_known
from petsc_h2.petsc.reporting import describe_settings, logged
from petsc_h2.petsc.steering import SteeringPilot
from petsc_h2.petsc.unwrapped import reuse_requested
from petsc_h2.precondition.preconditioner import Preconditioner
from petsc_h2.precondition.settings import PCSettings
from petsc_h2.precondition.system import System


class Stage(Enum):
    """What the PC is ready for, with the operators that it last read."""

    RESET = auto()  # nothing, and PETSc has not asked for a set-up
    WAITING = auto()  # a solve to learn from; any other use must compress first
    CHECKED = auto()  # any use: the set-up has just compressed, so the next one need not look for a change
    COMPRESSED = auto()  # any use


class State:
    """Passes PETSc's calls on to a `Preconditioner`, after reading the operators if they have changed.

    All methods are collective.
    """

    def __init__(self) -> None:
        self.reader = Reader()
        self.guard = Guard()
        self._monitor = Monitor(timed=logged)
        self.preconditioner = Preconditioner(PCSettings(), self._monitor)
        self._stage = Stage.RESET
        self._pilot: Pilot | None = None  # of the solve that is running, if it is being learned from
        self._seen: list[object] | None = None  # the versions of the operators that the preconditioner was last told of
        self._is_indefinite = False  # whether a KSP has had to solve a system in which no pilot gets far

    @property
    def settings(self) -> PCSettings:
        return self.preconditioner.settings

    @property
    def backend(self) -> Backend:
        """Where `apply` wants its vectors."""
        system = self.preconditioner.system
        return CPU if system is None else system.partition.tree.backend

    def configure(self, pc: Any, settings: PCSettings) -> None:
        """Take the settings from the options database. If they have changed, the operators will be read again."""
        self._monitor.say = monitor_of(resolve_communicator(pc.getComm()), settings.monitor)
        if self.preconditioner.configure(settings):
            self._is_indefinite = False
            self.reader.forget()
            self._outdate()

    def reset(self) -> None:
        """Let go of the user's matrices, as ``PCReset`` asks."""
        self.preconditioner.release()
        self.reader.release()
        self._outdate()
        self._stage = Stage.RESET

    def start_afresh(self) -> None:
        """Forget all that was learned, since an interrupt may have come in the middle of any change."""
        self.preconditioner = Preconditioner(self.settings, self._monitor)
        self.reader.forget()
        self._outdate()

    def set_up(self, pc: Any) -> None:
        """Answer ``PCSetUp``. Work that depends on the solve to come waits for `begin_solve`."""
        if self._stage is Stage.RESET or self._changed(pc):
            self._stage = Stage.WAITING
        if not (self._may_learn(pc) or whole_operators(pc)):
            self._compress(pc)
            self._stage = Stage.CHECKED

    def begin_solve(self, pc: Any, ksp: Any, b: Any, x: Any) -> None:
        """Get ready for a solve, which PETSc does not announce by `set_up` unless ``Pmat`` has changed.

        A PC that the user has frozen cannot learn, so it is built once, to a tolerance.
        """
        require_suitable(ksp)
        frozen, system, before = reuse_requested(pc), self.preconditioner.system, self.reader.products
        self._pilot = None
        keeps_mask = system is not None and system.masked and (frozen or not self._changed(pc))
        if system is not None and keeps_mask and self.reader.check_mask(pc.getOperators()[0], system):
            self._outdate()
        if frozen and self._is_compressed:
            return
        if frozen or not (self._may_learn(pc) and is_krylov(ksp)):
            # A Krylov method corrects a change since `set_up`. Any other would return a wrong answer.
            checked = self._stage is Stage.CHECKED and (is_krylov(ksp) or self.settings.lag > 0)
            self._compress(pc, b, check=not checked)
            return

        def allowance() -> int:
            """The products that the PC may yet spend, which leave the KSP one iteration of its limit."""
            limit = ksp.getTolerances()[3] - 1
            return min(limit, self.settings.max_products or limit) - (self.reader.products - before)

        system = self._read(pc, b)
        affordable = min(self.settings.with_tolerance().max_products, system.partition.tree.n)
        if not (self._is_indefinite and allowance() >= affordable):
            self._start_pilot(system, ksp, b, x, allowance)
        if self._is_indefinite and allowance() >= affordable:
            self._monitor.say("the KSP must solve a system that is not positive definite, so the PC compresses it")
            self._compress(pc, b, check=True)
        self.guard.deduct(ksp, self.reader.products - before)

    def end_solve(self, ksp: Any, b: Any, x: Any) -> None:
        """Let the pilot learn from the last step, and make sure that the result descends."""
        if (pilot := self._pilot) is not None:
            pilot.finish(ksp)
            self._is_indefinite |= pilot.is_indefinite
        if pilot is not None or self._is_compressed:
            secure_descent(ksp, b, x, lambda rhs: self._apply("solve", rhs[:, None])[:, 0], self.reader, self._monitor)
        self._pilot = None
        if pilot is not None:
            self.preconditioner.finish(pilot.cg.steps)

    def apply(self, pc: Any, sweep: str, x: np.ndarray) -> np.ndarray:
        """Apply that `sweep` of the inverse to the user's rows `x`.

        Without a solve to learn from, as inside a composite PC, it first compresses to the default tolerance.
        """
        in_solve, frozen = self.guard.in_solve, reuse_requested(pc)
        # A solve that ends in an error of the KSP's own product never tells us. A change of Amat shows that it is over.
        if in_solve and not frozen and self._changed(pc, only_amat=True):
            self._outdate()
        if self._pilot is not None and sweep in ("solve", "transpose"):
            return self._apply("solve", x)
        if x.ndim == 1 and not (in_solve or self._is_compressed):
            self._warn_of_own_loop(pc)
        # Nobody tells a PC inside another that Amat alone has changed.
        if not self._is_compressed or not (in_solve or frozen or not self._changed(pc)):
            self._compress(pc)
        elif x.ndim == 2 and not (in_solve or frozen):  # KSPMatSolve announces no solve
            self._compress(pc, check=True)
        self._stage = Stage.COMPRESSED
        return self._apply(sweep, x)

    def matrix(self, pc: Any, as_used: bool) -> Approximation | None:
        """The matrix that `get_matrix` returns, or None before the PC is set up."""
        if as_used or (reuse_requested(pc) and self._is_compressed):
            return self.preconditioner.matrix_in_use()
        if self._stage is Stage.RESET:
            return None
        self._read(pc)
        checked = self._stage is Stage.CHECKED
        self._stage = Stage.COMPRESSED if checked else self._stage
        return self.preconditioner.matrix(check=not (checked and self.settings.lag))

    def lend_reader(self) -> Reader:
        """The PC's reader, for reading other matrices on the same tree. Afterwards the PC reads its own again."""
        self._seen = None
        return self.reader

    def describe(self) -> list[str]:
        return [describe_settings(self.settings), *self.preconditioner.describe(self.reader.products)]

    @property
    def _is_compressed(self) -> bool:
        return self._stage in (Stage.CHECKED, Stage.COMPRESSED)

    def _start_pilot(self, system: System, ksp: Any, b: Any, x: Any, allowance: Callable[[], int]) -> None:
        self._stage = Stage.WAITING
        learned = self.preconditioner.learn(allowance())
        if can_be_steered(ksp):
            self._pilot = SteeringPilot(system, learned, self._monitor, ksp, b, x)
            return
        pilot = Pilot(system, learned, self._monitor, ksp, b, x)
        try:
            with logged("H2Pilot"):
                pilot.run_ahead(allowance())
        except Exception:  # a product that fails may end the program, which must not lose the products before it
            self.preconditioner.finish(pilot.cg.steps)
            raise
        self._pilot = pilot
        self._is_indefinite |= pilot.is_indefinite

    def _apply(self, sweep: str, x: np.ndarray) -> np.ndarray:
        system, pilot = self.preconditioner.system, self._pilot
        assert system is not None
        with logged("H2Solve"):
            block = system.enter(x)
            if isinstance(pilot, SteeringPilot) and x.ndim == 1:
                answer = pilot.answer(block[:, 0])[:, None]
            elif pilot is not None:
                answer = pilot.apply(block)
            elif sweep == "solve":
                answer = system.project(self.preconditioner.compressed.apply(system.project(block)))
            else:
                answer = self.preconditioner.compressed.sweep(sweep)(block)
            return system.leave(answer).reshape(x.shape)

    def _warn_of_own_loop(self, pc: Any) -> None:
        """Say that a PC with no tolerance cannot learn in the user's own Krylov loop, before it first compresses."""
        is_inner = re.search(r"sub_\d+_$", pc.getOptionsPrefix() or "")  # a part of a composite PC has no other way
        if self._may_learn(pc) and not is_inner and self.preconditioner.compressed.sampled() is None:
            warnings.warn(
                "PCApply was called outside a KSP solve, so the PC sees no Krylov products to learn from, and "
                "compresses each Hessian to 1e-4, which may take several times more products; use a KSP, or "
                "petsc_h2.HessianSolver in the place of your own CG, or set -pc_h2_rtol if this is what you want",
                stacklevel=1,
            )

    def _compress(self, pc: Any, rhs: Any = None, check: bool = False) -> None:
        self._read(pc, rhs)
        self._stage, self._pilot = Stage.WAITING, None
        self.preconditioner.compress(check)
        self._stage = Stage.COMPRESSED

    def _read(self, pc: Any, rhs: Any = None) -> System:
        if self._changed(pc):
            self._outdate()
            self.preconditioner.update(self.reader.read(pc, self.settings, rhs))
            self._seen = _versions(pc)  # only now, as reading some types of Mat counts as a change
        assert self.preconditioner.system is not None
        return self.preconditioner.system

    def _outdate(self) -> None:
        """Make the next use read the operators again."""
        self._seen = self._pilot = None
        self._stage = Stage.RESET if self._stage is Stage.RESET else Stage.WAITING

    def _may_learn(self, pc: Any) -> bool:
        return self.settings.adaptive and not is_known(*pc.getOperators())

    def _changed(self, pc: Any, only_amat: bool = False) -> bool:
        compared = slice(1 if only_amat else None)
        return resolve_communicator(pc.getComm()).any(_versions(pc)[compared] != (self._seen or [])[compared])


def _versions(pc: Any) -> list[object]:
    amat, pmat = pc.getOperators()
    return [version_of(amat), step_mark(amat), version_of(pmat), null_space_id(amat)]
