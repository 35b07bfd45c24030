"""Newton-CG as a method of ``scipy.optimize.minimize``: SciPy's conventions for the arguments and for the result."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np

from petsc_h2.api.checks import real_array
from petsc_h2.api.newton import Iterate, ProjectedNewton
from petsc_h2.api.solver import HessianSolver
from petsc_h2.backend.devices import adopted, backend_of, to_host
from petsc_h2.krylov.flexible_cg import NOISE
from petsc_h2.krylov.truncated import CONVERGED
from petsc_h2.parallel.communicator import may_have_peers, mpi

_DOUBLE, _SINGLE = float(np.finfo(np.float64).eps), float(np.finfo(np.float32).eps)
# With no tolerance, the gradient must fall by this factor, or in single precision to this many roundings.
_REDUCTION, _ROUNDINGS = 1e-8, 100
_MOST_STEPS = 1000
_RUNAWAY = 1e30  # no unknown of a sound problem is this large, and single precision would soon overflow
_MESSAGES = {
    0: "The gradient is within the tolerance.",
    1: "It reached maxiter; raise that, or call again from the result.",
    2: "No step lowers the objective any more. Either gtol is below the rounding error of the gradient, so raise it; "
    "or jac is not the gradient of fun, which scipy.optimize.check_grad will show.",
    3: "The point runs away, so the objective seems to have no lower bound; check its sign, or add bounds.",
    99: "`callback` raised `StopIteration`.",
}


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
    gtol: float | None = None,
    tol: float | None = None,
    maxiter: float | None = None,
    disp: bool = False,
    solver: HessianSolver | None = None,
    **options: Any,
) -> Any:
    """Inexact Newton-CG on a `HessianSolver`, to pass as the ``method`` of ``scipy.optimize.minimize``.

    It runs in one process. The functions get NumPy arrays, in float32 if `x0` is, and may return the arrays of JAX or
    PyTorch. The arguments from `points` on go in SciPy's ``options``.

    Args:
        fun: The objective, as ``fun(x, *args)``. It may return infinity or NaN where it is not defined.
        x0: ``(n,)``, the start, which is moved inside the bounds.
        args: Further arguments of `fun`, `jac`, `hess` and `hessp`.
        jac: The gradient, which is required.
        hess: The whole Hessian at a point, as a matrix or a LinearOperator.
        hessp: Its product with a vector, as ``hessp(x, p, *args)``. With neither, gradients are differenced.
        bounds: A ``scipy.optimize.Bounds``, or a pair ``(lower, upper)`` for each unknown, with None for no bound.
        constraints: There must be none.
        callback: Called after each step, with the point or, if its argument has that name, an ``intermediate_result``.
            It may raise ``StopIteration``.
        points: The positions of the unknowns, as in `HessianSolver`.
        regularization: The sparse part of the Hessian, as a matrix or as a function of the point.
        gtol: The bound on the 2-norm of the gradient, without the entries that push against a bound. None means 1e-8
            of the first gradient, or 1e-5 in single precision, together with a last step that hardly changed the
            point; or else as far as rounding allows.
        tol: SciPy's name for `gtol`.
        maxiter: The most Newton steps, or None for 1000.
        disp: Print a line for each step.
        solver: A solver to use, with what it has learned, in the place of `points` and `options`.
        options: Those of `HessianSolver`.

    Returns:
        SciPy's ``OptimizeResult``, whose ``nhev`` counts the Hessian's products.

    Example:
        >>> import numpy as np, scipy.optimize as so, petsc_h2
        >>> derivatives = {"jac": so.rosen_der, "hessp": so.rosen_hess_prod}
        >>> result = so.minimize(so.rosen, np.zeros(5), **derivatives, method=petsc_h2.minimize)
        >>> result.success, np.allclose(result.x, 1)
        (True, True)
    """
    from scipy.optimize import OptimizeResult  # it takes as long to import as this whole package

    gtol = tol if gtol is None else gtol
    maxiter = _MOST_STEPS if maxiter is None else maxiter
    _check_limits(constraints, gtol, maxiter)
    objective = _Objective(fun, jac, hess, hessp, regularization, args, x0)
    lower, upper = _limits(bounds, objective)
    solver = _chosen_solver(solver, points, options, len(lower))
    newton = ProjectedNewton(objective, solver, objective.start(lower, upper), lower, upper)
    objective.stay_within(lower, upper)
    target = max(_REDUCTION, _ROUNDINGS * objective.precision) * newton.gradient_size if gtol is None else gtol
    steps = products = 0

    def result(**more: Any) -> Any:
        x, value, gradient = newton.iterate
        counts = {"nit": steps, "nfev": objective.values, "njev": objective.gradients, "nhev": products}
        return OptimizeResult(x=x.astype(objective.dtype), fun=value, jac=gradient.copy(), **counts, **more)

    status = 0
    first_value = newton.iterate.value
    while not status:
        extent = np.abs(newton.iterate.x).max()
        settled = (
            gtol is not None or newton.has_settled
        )  # after a far start, a great fall of the gradient proves little
        if newton.gradient_size <= (target if settled else 0.0):
            break
        if steps >= maxiter or extent > _RUNAWAY:
            status = 1 if steps >= maxiter else 3
            break
        moved = newton.step(target if newton.gradient_size > target else 0.0)
        assert solver.report is not None
        products += solver.report.products
        if not moved:
            # With no tolerance of the user's, a predicted fall that rounding would hide is as good as can be.
            hidden = solver.report.decrease <= _ROUNDINGS * objective.precision * abs(newton.iterate.value)
            hidden &= newton.iterate.value <= first_value and solver.report.reason in (CONVERGED, NOISE)
            status = 0 if newton.gradient_size <= target or (gtol is None and hidden) else 2
            break
        steps += 1
        if disp:
            value, size = newton.iterate.value, newton.gradient_size
            print(f"{steps:4}  objective {value:.9e}  gradient {size:.2e}  products {products}")
        status = _called_back(callback, result())
    if disp:
        print(_MESSAGES[status])
    return result(success=not status, status=status, message=_MESSAGES[status])


class _Objective:
    """The user's functions as an `Objective` in double precision, with calls counted and results checked."""

    def __init__(self, fun: Any, jac: Any, hess: Any, hessp: Any, regularization: Any, args: Any, x0: Any) -> None:
        if not callable(jac):
            raise ValueError("this method needs the gradient; pass jac=function, or jac=True if fun returns it too")
        if not (hess is None or callable(hess)):
            raise ValueError(f"hess is {hess!r}; pass a function, or hessp, or neither to have gradients differenced")
        self._fun, self._jac, self._hess, self._hessp = fun, jac, hess, hessp
        self._regularization = regularization
        self._args = args
        self.precision = _DOUBLE
        self.values = self.gradients = 0
        self._x0 = self._read(x0, "x0")
        if self._x0.ndim != 1 or not self._x0.size or not np.isfinite(self._x0).all():
            raise ValueError(f"x0 has shape {self._x0.shape}, or is not finite; pass a vector of finite numbers")
        self.n = len(self._x0)
        self.dtype = np.float32 if self.precision == _SINGLE else np.float64
        self._lower, self._upper = np.full(self.n, -np.inf), np.full(self.n, np.inf)

    def start(self, lower: np.ndarray, upper: np.ndarray) -> Iterate:
        x = np.clip(self._x0, lower, upper)
        first = Iterate(x, self.value(x), self.gradient(x))
        if not (math.isfinite(first.value) and np.isfinite(first.gradient).all()):
            raise ValueError("the objective or its gradient is NaN or infinite at x0; start where they are defined")
        return first

    def stay_within(self, lower: np.ndarray, upper: np.ndarray) -> None:
        """Keep differences of gradients inside these bounds, as the function may not be defined beyond them."""
        self._lower, self._upper = lower, upper

    def rounded(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return x.astype(self.dtype).astype(np.float64)

    def value(self, x: np.ndarray) -> float:
        self.values += 1
        value = self._read(self._fun(x.astype(self.dtype), *self._args), "the result of fun")
        if value.size != 1:
            raise ValueError(f"fun returned shape {value.shape}; return a number")
        return value.item()

    def gradient(self, x: np.ndarray) -> np.ndarray:
        self.gradients += 1
        return self._vector(self._jac(x.astype(self.dtype), *self._args), "jac")

    def hessian(self, x: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> tuple[Any, Any]:
        sparse = self._regularization
        if callable(sparse) and not hasattr(sparse, "shape"):
            sparse = sparse(x.astype(self.dtype))
        if self._hess is not None:  # SciPy's own methods also prefer it to hessp
            return self._hess(x.astype(self.dtype), *self._args), sparse

        def product(p: np.ndarray) -> np.ndarray:
            return np.where(free, self._product(x, gradient, free * to_host(p)), 0)  # it may be infinite at a bound

        return SimpleNamespace(matvec=product), sparse

    def _product(self, x: np.ndarray, gradient: np.ndarray, p: np.ndarray) -> np.ndarray:
        scale = 2.0 ** math.frexp(np.abs(p).max())[1]  # so that single precision neither overflows nor underflows
        p = p / scale
        if self._hessp is not None:
            return scale * self._vector(self._hessp(x.astype(self.dtype), p.astype(self.dtype), *self._args), "hessp")
        length = math.sqrt(self.precision) * max(np.abs(x).max(), 1.0)
        length = min(length, np.maximum(x - self._lower, self._upper - x)[p != 0].min(initial=np.inf))
        # The entries that would leave the bounds are differenced backwards, which takes a second gradient.
        outside = (x + length * p < self._lower) | (x + length * p > self._upper)
        ahead = self.gradient(np.where(outside, x, x + length * p))
        behind = self.gradient(np.where(outside, x - length * p, x)) if outside.any() else gradient
        return scale * (ahead - behind) / length

    def _vector(self, values: Any, name: str) -> np.ndarray:
        vector = self._read(values, f"the result of {name}")
        if vector.size != self.n:
            raise ValueError(f"{name} returned shape {vector.shape}; return {self.n} entries, as x0 has")
        return vector.ravel()

    def _read(self, values: Any, name: str) -> np.ndarray:
        """A copy on the host, in double precision. It notes if the values came in single precision."""
        array = adopted(values.detach() if hasattr(values, "detach") else values)  # PyTorch's may be part of a graph
        array = backend_of(array).asarray(array)
        if array.dtype == np.float32:
            self.precision = _SINGLE
        return to_host(real_array(array, name)).copy()


def _check_limits(constraints: Any, gtol: Any, maxiter: Any) -> None:
    if constraints:
        raise ValueError("this method takes bounds but no constraints; use method='trust-constr' for those")
    if not (gtol is None or (isinstance(gtol, Real) and float(gtol) >= 0)):
        raise ValueError(f"gtol is {gtol!r}, but must be a number that is not negative, or None")
    if not (isinstance(maxiter, Real) and float(maxiter) >= 0):
        raise ValueError(f"maxiter is {maxiter!r}, but must be a number that is not negative")


def _limits(bounds: Any, objective: _Objective) -> tuple[np.ndarray, np.ndarray]:
    """The ``(n,)`` lower and upper bounds, each moved inwards to a number that the functions can be given."""
    sides: list[Any]
    if bounds is None:
        sides = [-np.inf, np.inf]
    elif hasattr(bounds, "lb"):
        sides = [bounds.lb, bounds.ub]
    else:
        sides = [
            [end if pair[side] is None else pair[side] for pair in bounds] for side, end in enumerate((-np.inf, np.inf))
        ]
    try:
        lower, upper = (np.broadcast_to(np.asarray(side, float), objective.n) for side in sides)
    except ValueError:
        raise ValueError(
            f"bounds has {np.size(sides[0])} pairs, but x0 has {objective.n} entries; give one for each"
        ) from None
    if not (lower <= upper).all():
        raise ValueError(f"the bounds of unknown {np.argmin(lower <= upper)} are crossed or NaN; correct them")
    low, high = (objective.rounded(side).astype(objective.dtype) for side in (lower, upper))
    inner_low = np.where(low < lower, np.nextafter(low, high), low)
    inner_high = np.where(high > upper, np.nextafter(high, low), high)
    return inner_low.astype(np.float64), inner_high.astype(np.float64)


def _chosen_solver(solver: Any, points: Any, options: dict[str, Any], n: int) -> HessianSolver:
    if solver is not None:
        if not isinstance(solver, HessianSolver) or points is not None or options:
            raise TypeError("solver must be a HessianSolver, and has its own points and options; leave those out")
        return solver
    if points is not None and np.shape(points)[:1] != (n,):
        raise ValueError(f"points has shape {np.shape(points)}, but x0 has {n} entries; pass one point for each")
    if "comm" in options:
        raise TypeError(
            "SciPy's vectors are whole, so there is no comm; use HessianSolver in a Newton loop of your own"
        )
    return HessianSolver(points, comm=mpi().COMM_SELF if may_have_peers() else None, **options)


def _parameters_of(function: Callable[..., Any]) -> set[str]:
    try:
        return set(inspect.signature(function).parameters)
    except ValueError:  # some built-in methods have no signature
        return set()


def _called_back(callback: Callable[..., Any] | None, result: Any) -> int:
    """Call the callback in whichever of SciPy's two ways it expects, and return the status that follows."""
    try:
        if callback is not None and _parameters_of(callback) == {"intermediate_result"}:
            callback(intermediate_result=result)
        elif callback is not None:
            callback(result.x)
    except StopIteration:
        return 99
    return 0
