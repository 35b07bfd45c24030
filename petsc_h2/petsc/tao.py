"""The optimizer as a type of TAO."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from petsc_h2.api.checks import chosen_backend, resolve_communicator
from petsc_h2.api.workspace import Workspace
from petsc_h2.compression.settings import Checked, number, same_as
from petsc_h2.optimize.objective import Point
from petsc_h2.optimize.optimizer import Optimizer
from petsc_h2.optimize.progress import Ending
from petsc_h2.petsc.options import from_options, print_help
from petsc_h2.petsc.reporting import show
from petsc_h2.petsc.tao_problem import START, TaoProblem
from petsc_h2.precondition.settings import PCSettings

# These live on the PETSc object, since each setFromOptions replaces the Python context.
_SPACE, _CONTEXT = "petsc_h2_workspace", "petsc_h2_context"
_GRADIENT_TESTS = (3, 4, 5)  # TAO's reasons for -tao_gatol, -tao_grtol and -tao_gttol
_REASONS = {
    Ending.NOISE: "DIVERGED_TR_REDUCTION",
    Ending.STALL: "DIVERGED_TR_REDUCTION",
    Ending.MISMATCH: "DIVERGED_LS_FAILURE",
    Ending.DOMAIN: "DIVERGED_NAN",
    Ending.RUNAWAY: "DIVERGED_USER",
    Ending.UNREACHABLE: "DIVERGED_USER",
}


@dataclass(frozen=True)
class TaoSettings(Checked):
    """The ``-tao_h2_*`` options."""

    misfit: float = number(None, "Scale the penalty until the rest of the objective has this value", below=math.inf)
    state: str | None = same_as(PCSettings, "state", "Keep the run in this file, and go on from what it holds")
    recycle: int = same_as(PCSettings, "recycle", "Most steps to keep; with none, 200 or what memory allows")
    leafsize: int = same_as(PCSettings, "leafsize")
    device: str = same_as(PCSettings, "device")
    monitor: bool = same_as(PCSettings, "monitor", "Print each change of the model, the method or the weight")


class Tao:
    """The optimizer of ``-tao_type python -tao_python_type petsc_h2.Tao``, or of ``-tao_type h2`` after the import.

    It needs only the objective and its gradient, and respects bounds. A penalty of `attach`, or else a sparse ``Pmat``,
    is the known part of the Hessian. ``Amat`` is used only where its products pay. The options are ``-tao_h2_*``.

    Attributes:
        misfit: The value of ``-tao_h2_misfit`` where that option is not given, or None.
        weight: The factor on the penalty that ``-tao_h2_misfit`` has found, and else 1.
        message: Why the last solve could go no further, if that is what ended it.

    Example:
        >>> import numpy as np, scipy.optimize as so, petsc_h2
        >>> from petsc4py import PETSc
        >>> def evaluate(tao, x, gradient):
        ...     gradient.array[:] = so.rosen_der(x.array_r)
        ...     return so.rosen(x.array_r)
        >>> x = PETSc.Vec().createSeq(5)
        >>> tao = PETSc.TAO().create(PETSc.COMM_SELF)
        >>> tao.setType("h2")
        >>> tao.setObjectiveGradient(evaluate, x.duplicate())
        >>> tao.solve(x)
        >>> tao.getConvergedReason() > 0, np.allclose(x.array_r, 1)
        (True, True)
    """

    def __init__(self) -> None:
        self.misfit: float | None = None
        self.weight, self.message = 1.0, ""
        self._settings = TaoSettings()
        self._summary: list[str] = []

    def create(self, tao: Any) -> None:
        if (old := tao.getAttr(_CONTEXT)) is not None and old is not self:
            vars(self).update(vars(old) | {"misfit": self.misfit or old.misfit})
        tao.setAttr(_CONTEXT, self)

    def setFromOptions(self, tao: Any) -> None:
        self._settings = from_options(self._settings, tao, "tao")
        print_help(self._settings, tao, "tao")

    def solve(self, tao: Any) -> None:
        from petsc4py import PETSc

        settings = self._settings = from_options(self._settings, tao, "tao")
        self.weight, self.message = 1.0, ""
        problem = TaoProblem(tao)
        space = _workspace(tao, problem.points(), settings)
        space.hessian.products = 0
        tao.setAttr(START, start := tao.getSolution().array_r.copy())
        optimizer = Optimizer(problem, space, start, settings.misfit or self.misfit)
        self._iterate(tao, problem, optimizer)
        self._summary = [f"gradients: {optimizer.objective.evaluations}; products: {space.hessian.products}"]
        if (ending := optimizer.ending) is not None and not tao.getConvergedReason():
            self.message = ending.value
            tao.setConvergedReason(getattr(PETSc.TAO.ConvergedReason, _REASONS[ending]))
            if any(PETSc.Options(tao.getOptionsPrefix()).hasName(f"tao_{n}") for n in ("converged_reason", "monitor")):
                PETSc.Sys.Print(self.message, comm=tao.getComm())

    def view(self, tao: Any, viewer: Any) -> None:
        space = workspace_inside(tao)
        model = space.preconditioner.learned.describe() if space and space.preconditioner.learned else []
        show(
            viewer, [*self._summary, f"weight of the penalty: {self.weight:.6g}", *model, *filter(None, [self.message])]
        )

    def _iterate(self, tao: Any, problem: TaoProblem, optimizer: Optimizer) -> None:
        objective, steps = optimizer.objective, 0

        def show_point(point: Point) -> None:
            self.weight = objective.weight
            gradient = objective.leave(objective.projected_gradient(point))
            norm = problem.publish(objective.leave(point.x), gradient)
            tao.setIterationNumber(steps)
            tao.monitor(f=objective.value(point), res=norm, step=1.0)

        show_point(optimizer.progress.start)  # for -tao_gttol, also in a run that goes on from a file
        if optimizer.point is not optimizer.progress.start:
            steps += 1
            show_point(optimizer.point)
        absolute, relative, reduction = tao.getTolerances()
        while True:
            if tao.checkConverged() in _GRADIENT_TESTS and not optimizer.has_weight:
                tao.setConvergedReason(0)
            if tao.getConvergedReason() or optimizer.ending:
                return
            value, weight = objective.value(optimizer.point), objective.weight
            optimizer.gtol = max(absolute, relative * abs(value), reduction * optimizer.first_norm)
            if optimizer.advance() or objective.weight != weight:
                steps += 1
                show_point(optimizer.point)


def workspace_inside(tao: Any) -> Workspace | None:
    """What a TAO of our type has learned, and None for any other."""
    is_ours = tao.getType() in ("python", "h2") and isinstance(tao.getPythonContext(), Tao)
    return tao.getAttr(_SPACE) if is_ours else None


def _workspace(tao: Any, points: np.ndarray | None, settings: TaoSettings) -> Workspace:
    """That of the last solve, if it had these unknowns and options, and else a new one."""
    communicator, old = resolve_communicator(tao.getComm()), tao.getAttr(_SPACE)
    options = PCSettings(**{name: value for name, value in vars(settings).items() if name != "misfit"})
    chosen_backend(communicator, options)  # a missing device should fail before the first gradient
    rows = old and old.partition and old.partition.tree.user_size
    is_same = rows == tao.getSolution().getLocalSize() and old.settings == options
    if communicator.any(not (is_same and np.array_equal(old.given_points, points))):  # type: ignore[arg-type]
        tao.setAttr(_SPACE, Workspace(communicator, points, options))
    return tao.getAttr(_SPACE)
