"""`petsc_h2.minimize`, against closed forms and SciPy's own methods."""

from collections import deque

import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import petsc_h2
from own_loop import Problem

PROBLEM = Problem(16)
TRUTH = np.sin(5 * PROBLEM.points[:, 0]) * PROBLEM.points[:, 1]


def minimized(fun, x0, **more):
    return so.minimize(fun, x0, method=petsc_h2.minimize, **more)


def cost(result):
    return result.njev + result.nhev


def rosenbrock(**more):
    return minimized(so.rosen, np.tile([-1.2, 1.0], 3), **{"jac": so.rosen_der, "hessp": so.rosen_hess_prod, **more})


class Inversion:
    """A misfit in ``e^m``, with its Gauss-Newton Hessian, computed in that `dtype`."""

    def __init__(self, dtype=np.float64):
        self.dtype = dtype
        self.misfit, self.penalty = PROBLEM.misfit.astype(dtype), PROBLEM.penalty.astype(dtype)
        self.products = 0

    def __call__(self, m):
        m = m.astype(self.dtype)
        error = np.exp(m) - np.exp(TRUTH).astype(self.dtype)
        pull = self.misfit @ error
        return (error @ pull + m @ (self.penalty @ m)) / 2, np.exp(m) * pull + self.penalty @ m

    def hessp(self, m, p):
        self.products += 1
        slope, p = np.exp(m.astype(self.dtype)), p.astype(self.dtype)
        return slope * (self.misfit @ (slope * p)) + self.penalty @ p

    def solved(self, start=np.float64, bounds=None, **options):
        options = {"points": PROBLEM.points, "regularization": PROBLEM.penalty, **options}
        return minimized(self, np.zeros(PROBLEM.n, start), jac=True, hessp=self.hessp, bounds=bounds, options=options)


def test_an_inversion_takes_far_fewer_products_than_scipys_newton():
    ours, theirs = Inversion(), Inversion()
    result = ours.solved(gtol=1e-9, regularization=lambda m: PROBLEM.penalty)
    other = so.minimize(theirs, np.zeros(PROBLEM.n), jac=True, hessp=theirs.hessp, method="trust-ncg", tol=1e-9)
    assert result.success
    assert np.linalg.norm(result.jac) <= 1e-9
    assert result.fun == pytest.approx(other.fun, rel=1e-7)
    assert result.nhev == ours.products
    assert cost(result) < theirs.products / 4


@pytest.mark.parametrize("start", [np.float32, np.float64])
def test_single_precision(start):
    exact, single = Inversion().solved(), Inversion(np.float32).solved(start)
    assert single.success
    assert single.x.dtype == start
    assert Inversion()(single.x)[0] == pytest.approx(exact.fun, rel=0.01)
    hopeless = Inversion(np.float32).solved(start, gtol=1e-14)
    assert (hopeless.status, "rounding error" in hopeless.message) == (2, True)
    assert Inversion()(hopeless.x)[0] == pytest.approx(exact.fun, rel=1e-3)
    assert cost(hopeless) < 2 * cost(exact)


@pytest.mark.parametrize("hessian", [{}, {"hessp": None}, {"hessp": None, "hess": so.rosen_hess}])
def test_rosenbrock_with_each_kind_of_hessian(hessian):
    result = rosenbrock(tol=1e-7, **hessian)
    assert result.success
    assert np.linalg.norm(so.rosen_der(result.x)) <= 1e-7
    assert np.linalg.eigvalsh(so.rosen_hess(result.x))[0] > 0


@given(seed=st.integers(0, 999), n=st.integers(1, 30), gradients_alone=st.booleans())
def test_least_squares_with_bounds(seed, n, gradients_alone):
    rng = np.random.default_rng(seed)
    matrix, data = rng.standard_normal((2 * n, n)) * np.exp(rng.standard_normal(n)), 3 * rng.standard_normal(2 * n)
    lower, upper = (sign * np.where(rng.random(n) < 0.3, np.inf, 0.1 + rng.random(n)) for sign in (-1, 1))

    def objective(x, data):
        assert ((lower <= x) & (x <= upper)).all()
        return np.square(matrix @ x - data).sum() / 2, matrix.T @ (matrix @ x - data)

    pairs = [tuple(None if np.isinf(side) else side for side in pair) for pair in zip(lower, upper, strict=True)]
    hessp = None if gradients_alone else lambda x, p, data: matrix.T @ (matrix @ p)
    bounds = pairs if seed % 2 else so.Bounds(lower, upper)
    result = minimized(objective, rng.standard_normal(n), args=(data,), jac=True, hessp=hessp, bounds=bounds, tol=1e-8)
    assert result.success
    assert np.allclose(result.x, so.lsq_linear(matrix, data, (lower, upper), "bvls", 1e-14).x, atol=1e-5)


def test_bounds_hold_in_single_precision():
    result = Inversion(np.float32).solved(np.float32, so.Bounds(-0.1, 0.3))
    assert -0.1 <= result.x.astype(float).min() < -0.0999
    assert 0.2999 < result.x.astype(float).max() <= 0.3


def test_an_objective_that_is_not_defined_everywhere():
    def objective(x):
        return (x - np.log(x)).sum() if (x > 0).all() else np.nan

    result = minimized(objective, np.array([30.0, 5.0]), jac=lambda x: 1 - 1 / x, hessp=lambda x, p: p / x**2)
    assert np.allclose(result.x, 1)


@pytest.mark.parametrize("start", [np.full(5, 100.0), np.full(5, 10, np.float32)])
def test_a_far_start_is_not_taken_for_convergence(start):
    result = minimized(so.rosen, start, jac=so.rosen_der, hessp=so.rosen_hess_prod)
    assert result.success
    assert np.linalg.norm(result.jac) < 0.01


@pytest.mark.parametrize(
    ("functions", "start", "bounds", "minimum"),
    [
        ((lambda x: x - 3 * np.log(x), lambda x: 1 - 3 / x, lambda x: 3 / x**2), 0.0, (1e-10, None), 3.0),
        ((lambda x: np.logaddexp(x, -x), np.tanh, lambda x: np.cosh(x) ** -2), 25.0, (None, None), 0.0),
        ((lambda x: 1e-4 * x, lambda x: 1e-4 + 0 * x, lambda x: 0 * x), 0.0, (-1, 1), -1.0),
        ((lambda x: (x - 1) ** 2, lambda x: 2 * (x - 1), None), 0.0, (1e-8, None), 1.0),
        ((lambda x: (x - 1) ** 2, lambda x: 2 * (x - 1), None), 0.5, (0.5, 0.5 + 1e-10), 0.5),
    ],
    ids=["a barrier", "nearly flat", "linear", "a bound near zero", "a narrow box"],
)
def test_awkward_convex_functions(functions, start, bounds, minimum):
    value, slope, curvature = functions

    def jac(x):
        assert (x <= (bounds[1] or np.inf)).all()
        assert (x >= (bounds[0] or -np.inf)).all()
        return slope(x)

    hessp = curvature and (lambda x, p: curvature(x) * p)
    result = minimized(lambda x: value(x).sum(), np.full(3, start), jac=jac, hessp=hessp, bounds=[bounds] * 3)
    assert result.success
    assert np.allclose(result.x, minimum, atol=1e-6)
    assert result.nfev < 100


def test_a_slope_that_rounding_hides_and_one_huge_unknown():
    flat = {"jac": lambda x: 1e-4 + 0 * x, "hessp": lambda x, p: 0 * p, "bounds": [(-1, 1)] * 3}
    assert (minimized(lambda x: 1e9 + 1e-4 * x.sum(), np.zeros(3), **flat).x == -1).all()
    result = minimized(
        lambda x: so.rosen(x[:5]) + (x[5] - 1e9) ** 2 / 2,
        np.append(np.full(5, 100.0), 1e9),
        jac=lambda x: np.append(so.rosen_der(x[:5]), x[5] - 1e9),
        hessp=lambda x, p: np.append(so.rosen_hess_prod(x[:5], p[:5]), p[5]),
    )
    assert np.linalg.norm(result.jac) < 0.01


def test_an_objective_with_no_minimum():
    assert minimized(lambda x: -x @ x, np.ones(3), jac=lambda x: -2 * x, hessp=lambda x, p: -2 * p).status == 3


def test_callbacks_and_maxiter():
    points, values = deque(), []

    def stop(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 3:
            raise StopIteration

    result = rosenbrock(callback=points.append, options={"maxiter": 4.0})
    assert (result.status, result.success, result.nit, len(points)) == (1, False, 4, 4)
    assert rosenbrock(callback=stop).status == 99
    assert values == [so.rosen(x) for x in list(points)[:3]] == sorted(values, reverse=True)


def test_a_solver_carries_over_to_the_next_weight():
    solver, inversion = petsc_h2.HessianSolver(PROBLEM.points), Inversion()
    start = inversion.solved(points=None, solver=solver, gtol=1e-9).x
    inversion.penalty = inversion.penalty / 2
    options = {"regularization": inversion.penalty, "gtol": 1e-9}
    kept, fresh = (
        minimized(inversion, start, jac=True, hessp=inversion.hessp, options=options | more)
        for more in ({"solver": solver}, {"points": PROBLEM.points})
    )
    assert kept.fun == pytest.approx(fresh.fun)
    assert cost(kept) < 0.75 * cost(fresh)


def test_a_wrong_gradient_is_no_success():
    assert rosenbrock(jac=lambda x: -so.rosen_der(x)).status == 2


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"jac": None}, ValueError, "needs the gradient"),
        ({"jac": lambda x: x[1:]}, ValueError, "jac returned shape"),
        ({"constraints": {"type": "eq", "fun": np.sum}}, ValueError, "no constraints"),
        ({"bounds": [(0, 1)] * 2}, ValueError, "2 pairs"),
        ({"bounds": [(1, 0)] * 6}, ValueError, "crossed"),
        ({"options": {"points": np.arange(5)}}, ValueError, "one point for each"),
        ({"options": {"regularization": sp.eye_array(5)}}, ValueError, "regularization has shape"),
        ({"options": {"xtol": 1}}, TypeError, "no option 'xtol'"),
    ],
)
def test_bad_input(change, error, words):
    with pytest.raises(error, match=words):
        rosenbrock(**change)
