"""The optimizer as a method of ``scipy.optimize.minimize``: SciPy's conventions for its limits and its result."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np

from petsc_h2.api.solver import HessianSolver, workspace_of
from petsc_h2.optimize.newton import FIRST_FORCING, next_forcing
from petsc_h2.optimize.optimizer import Optimizer
from petsc_h2.optimize.progress import Ending
from petsc_h2.optimize.scipy_problem import ScipyProblem
from petsc_h2.parallel.communicator import may_have_peers, mpi

# With no tolerance, the gradient must fall by this factor, or in single precision to this many roundings.
_REDUCTION, _ROUNDINGS = 1e-8, 100
_MOST_STEPS = 10_000
_STATUSES = {Ending.RUNAWAY: 3, Ending.UNREACHABLE: 4}  # any other ending has the status 2
Outcome = tuple[int, str]  # SciPy's status and message


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Callable[..., Any] | None = None,
    hess: Callable[..., Any] | None = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    points: Any = None,
    regularization: Any = None,
    penalty: Any = None,
    misfit: float | None = None,
    gtol: float | None = None,
    tol: float | None = None,
    maxiter: float | None = None,
    maxfun: float | None = None,
    disp: bool = False,
    solver: HessianSolver | None = None,
    **options: Any,
) -> Any:
    """The optimizer, to pass as the ``method`` of ``scipy.optimize.minimize``. It needs only gradients.

    It runs in one process. The functions get NumPy arrays, in float32 if `x0` is, and may return the arrays of JAX or
    PyTorch. The arguments from `points` on go in SciPy's ``options``.

    Args:
        fun: The objective, as ``fun(x, *args)``. It may return infinity or NaN where it is not defined.
        x0: ``(n,)``, the start, which is moved inside the bounds.
        args: Further arguments of `fun`, `jac`, `hess` and `hessp`.
        jac: The gradient, which is required.
        hess: The whole Hessian at a point, as a matrix or a LinearOperator. It is used only where it pays.
        hessp: Its product with a vector, as ``hessp(x, p, *args)``.
        bounds: A ``scipy.optimize.Bounds``, or a pair ``(lower, upper)`` for each unknown, with None for no bound.
        constraints: There must be none.
        callback: Called after each iteration, with the point or, if its argument has that name, an
            ``intermediate_result``. It may raise ``StopIteration``.
        points: The positions of the unknowns, as in `HessianSolver`.
        regularization: The sparse part of the Hessian, as a matrix or as a function of the point.
        penalty: In the place of that, a term of `fun` that is cheap to evaluate, such as a `TotalVariation`. Any object
            serves that has ``value_and_gradient(x)``, and ``hessian(x)`` as a sparse matrix.
        misfit: The value that `fun` less the `penalty` should have at the end. The penalty is scaled to achieve that.
        gtol: The bound on the 2-norm of the gradient, without the entries that push against a bound. With None, the
            test holds in any units: the gradient has fallen by 1e-8, or by 1e-5 in single precision, each of its
            entries has fallen, and the last step hardly changed the point; or else noise allows no more.
        tol: SciPy's name for `gtol`.
        maxiter: The most Newton steps, or their worth: with it, an iteration takes steps until the gradient has
            fallen as far as in a Newton step, or for at most ``10000 / maxiter`` steps. With None, each step is one.
        maxfun: The most evaluations of `fun`.
        disp: Print a line for each iteration.
        solver: A `HessianSolver` whose learned Hessian to use and improve, in the place of `points` and `options`.
        options: Those of `HessianSolver`. With ``state``, a run that was killed goes on from its last gradient.

    Returns:
        SciPy's ``OptimizeResult``. Its ``nhev`` counts the Hessian's products, and its ``weight`` is the factor on the
        penalty in ``fun`` and ``jac``. The ``status`` is 0 for success, 1 at a limit, 2 if no step helps, 3 if there is
        no minimum, and 4 if `misfit` cannot be reached.

    Example:
        >>> import numpy as np, scipy.optimize as so, petsc_h2
        >>> result = so.minimize(so.rosen, np.zeros(5), jac=so.rosen_der, method=petsc_h2.minimize)
        >>> result.success, np.allclose(result.x, 1)
        (True, True)
    """
    from scipy.optimize import OptimizeResult  # it takes as long to import as this whole package

    gtol = tol if gtol is None else gtol
    _check_limits(constraints, gtol=gtol, maxiter=maxiter, maxfun=maxfun)
    functions = SimpleNamespace(fun=fun, jac=jac, hess=hess, hessp=hessp, args=args)
    problem = ScipyProblem(functions, x0, bounds, regularization, penalty)
    space = workspace_of(_chosen_solver(solver, points, options, problem.n))
    space.hessian.products = 0
    optimizer = Optimizer(problem, space, problem.start, misfit)
    objective, reduction = optimizer.objective, max(_REDUCTION, _ROUNDINGS * problem.precision)
    optimizer.gtol = reduction * optimizer.first_norm if gtol is None else gtol
    iterations = _Iterations(optimizer, maxiter)

    def result(**more: Any) -> Any:
        point = optimizer.point
        x, gradient = objective.leave(point.x).astype(problem.dtype), objective.leave(objective.gradient(point))
        counts = {"nfev": problem.values, "njev": problem.gradients, "nhev": space.hessian.products}
        values = {"x": x, "fun": objective.value(point), "jac": gradient, "weight": objective.weight}
        return OptimizeResult(**values, nit=iterations.count, **counts, **more)

    def outcome() -> Outcome | None:
        if optimizer.is_converged(reduction) if gtol is None else optimizer.meets(gtol):
            return 0, optimizer.ending.value if optimizer.ending else "The gradient is within the tolerance."
        if (ending := optimizer.ending) is not None:
            advice = " So gtol is too small; raise it." if ending is Ending.NOISE and gtol is not None else ""
            return _STATUSES.get(ending, 2), ending.value + advice
        if iterations.count >= iterations.most or problem.values >= (math.inf if maxfun is None else maxfun):
            limit = "maxiter" if iterations.count >= iterations.most else "maxfun"
            return 1, f"It reached {limit}; raise that, or call again from the result."
        return None

    while (ended := outcome()) is None:
        has_moved = optimizer.advance()
        if iterations.ends(has_moved, is_last=outcome() is not None):
            if disp:
                value, size = objective.value(optimizer.point), optimizer.gradient_norm
                counts = f"gradients {problem.gradients}  products {space.hessian.products}"
                print(f"{iterations.count:4}  objective {value:.9e}  gradient {size:.2e}  {counts}")
            if ended := _called_back(callback, result()):
                break
    if disp:
        print(ended[1])
    return result(success=not ended[0], status=ended[0], message=ended[1])


class _Iterations:
    """Groups the steps so that a limit which is enough for Newton's method is enough here."""

    def __init__(self, optimizer: Optimizer, maxiter: float | None) -> None:
        self.most = _MOST_STEPS if maxiter is None else maxiter
        self.count = self._steps = 0
        self._optimizer, self._forcing, self._norm = optimizer, FIRST_FORCING, optimizer.gradient_norm

    def ends(self, has_moved: bool, is_last: bool) -> bool:
        """Note a trial, and return whether an iteration ends with it."""
        self._steps += has_moved
        fall = self._optimizer.gradient_norm / (self._norm or 1.0)
        is_full = self._optimizer.uses_products or fall <= self._forcing or self._steps * self.most >= _MOST_STEPS
        if not (self._steps and (is_full or is_last)):
            return False
        self.count, self._steps = self.count + 1, 0
        self._forcing, self._norm = next_forcing(self._forcing, fall), self._optimizer.gradient_norm
        return True


def _check_limits(constraints: Any, **limits: Any) -> None:
    if constraints:
        raise ValueError("this method takes bounds but no constraints; use method='trust-constr' for those")
    for name, limit in limits.items():
        if not (limit is None or (isinstance(limit, Real) and float(limit) >= 0)):
            raise ValueError(f"{name} is {limit!r}, but must be a number that is not negative, or None")


def _chosen_solver(solver: Any, points: Any, options: dict[str, Any], n: int) -> HessianSolver:
    if solver is not None:
        if not isinstance(solver, HessianSolver) or points is not None or options:
            raise TypeError("solver must be a HessianSolver, and has its own points and options; leave those out")
        return solver
    if points is not None and np.shape(points)[:1] != (n,):
        raise ValueError(f"points has shape {np.shape(points)}, but x0 has {n} entries; pass one point for each")
    if "comm" in options:
        raise TypeError("SciPy's vectors are whole, so there is no comm; use TAO with -tao_type h2 on several ranks")
    return HessianSolver(points, comm=mpi().COMM_SELF if may_have_peers() else None, **options)


def _parameters_of(function: Callable[..., Any]) -> set[str]:
    try:
        return set(inspect.signature(function).parameters)
    except ValueError:  # some built-in methods have no signature
        return set()


def _called_back(callback: Callable[..., Any] | None, result: Any) -> Outcome | None:
    """Call the callback in whichever of SciPy's two ways it expects, which may end the run."""
    try:
        if callback is not None and _parameters_of(callback) == {"intermediate_result"}:
            callback(intermediate_result=result)
        elif callback is not None:
            callback(result.x)
    except StopIteration:
        return 99, "`callback` raised `StopIteration`."
    return None
