"""The optimizer on an inversion: against L-BFGS-B, in other units, with flawed gradients, and with a misfit to meet."""

import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse as sp
from inversion_case import (
    DATA,
    KERNEL,
    NOISE,
    POINTS,
    N,
    R,
    by_lbfgsb,
    gauss_newton,
    misfit,
    objective,
    plus,
    solved,
    variation,
)
from mpi4py import MPI

import petsc_h2
from petsc_h2.model.tuning import Tuning
from petsc_h2.optimize.discrepancy import Discrepancy
from petsc_h2.precondition.learned import LearnedHessian

pytestmark = pytest.mark.filterwarnings("ignore:overflow|invalid value:RuntimeWarning")
best, usual = cache(by_lbfgsb), cache(solved)


def hessp(m, p):
    return gauss_newton(m) @ p + R @ p


@pytest.mark.parametrize("lacking", [{}, {"points": None}, {"regularization": None}])
def test_gradients_alone_beat_lbfgsb(lacking):
    result = solved(**lacking)
    assert result.success
    assert result.fun == pytest.approx(best().fun, rel=1e-8)
    assert (result.nhev, result.weight) == (0, 1)
    assert result.njev < best().njev / 2


def test_the_splines_save_gradients(monkeypatch):
    with_them = usual().njev
    monkeypatch.setattr(LearnedHessian, "tuning", Tuning(splines=False))
    assert with_them < 0.8 * solved().njev


@pytest.mark.parametrize(
    "bounds",
    [
        None,
        so.Bounds(0.3, np.inf),
        so.Bounds(0, 0.4),
        so.Bounds(-9.0 * (POINTS[:, 0] > 0.3), 9.0 * (POINTS[:, 0] > 0.3)),
    ],
)
def test_total_variation_within_bounds(bounds):
    ours, theirs = solved(plus(variation()), bounds=bounds, penalty=variation()), by_lbfgsb(plus(variation()), bounds)
    assert ours.success
    assert ours.fun == pytest.approx(theirs.fun, rel=1e-7)
    assert ours.njev < theirs.njev


def test_products_are_used_only_where_they_pay():
    assert solved(hessp=hessp).nhev == 0
    for regularization in (None, 100 * R):
        result = solved(hessp=hessp, regularization=regularization)
        assert result.nhev > 0
        assert result.fun == pytest.approx(best().fun, rel=1e-8)
        assert result.njev + result.nhev < 4 * usual().njev


def test_a_sparse_part_that_varies_with_no_penalty_and_no_products():
    result = solved(plus(variation()), regularization=variation().hessian)
    assert result.success
    assert result.fun == pytest.approx(by_lbfgsb(plus(variation())).fun, rel=1e-7)


@pytest.mark.parametrize(("unit", "scale"), [(2.0**-40, 1.0), (2.0**30, 2.0**-70)])
def test_common_units_change_nothing(unit, scale):
    def scaled(m):
        value, gradient = objective(m / unit)
        return scale * value, scale * gradient / unit

    result = solved(scaled, regularization=scale / unit**2 * R)
    assert result.success
    assert abs(result.njev - usual().njev) <= 3
    assert np.allclose(result.x / unit, usual().x, atol=1e-5)


@pytest.mark.parametrize("is_known", [True, False])
@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("rows", [POINTS[:, 0] > 0.5, np.arange(N) == 7], ids=["half", "one"])
def test_some_unknowns_in_other_units(rows, unit, is_known):
    units = np.where(rows, unit, 1.0)
    inverse = sp.diags_array(1 / units)

    def scaled(m):
        value, gradient = objective(m / units)
        return value, gradient / units

    result = solved(scaled, regularization=sp.csr_array(inverse @ R @ inverse) if is_known else None)
    assert result.success
    assert result.fun == pytest.approx(best().fun, rel=1e-7)
    assert result.njev < 3 * usual().njev


@pytest.mark.parametrize("offset", [1e6, -1e3])
def test_a_constant_in_the_objective(offset):
    result = solved(lambda m: (objective(m)[0] + offset, objective(m)[1]))
    assert result.success
    assert objective(result.x)[0] == pytest.approx(best().fun, rel=1e-6)


def test_it_succeeds_from_its_own_result():
    assert solved(start=usual().x).success


def test_single_precision_inside_ends_at_the_noise():
    result = solved(lambda m: objective(m, np.float32))
    assert result.success
    assert "rounding error" in result.message
    assert objective(result.x)[0] == pytest.approx(best().fun, rel=1e-5)


def test_a_gradient_that_is_a_percent_off():
    errors = 1 + 0.01 * np.random.default_rng(0).standard_normal(N)
    result = solved(lambda m: (objective(m)[0], errors * misfit(m)[1] + R @ m))
    assert result.fun == pytest.approx(best().fun, rel=1e-3)
    assert result.success or "not quite that of the objective" in result.message
    assert result.njev < 2 * usual().njev


def test_regions_of_nan():
    def up_to(edge):
        return solved(lambda m: objective(m) if m.max() < edge else (np.nan, m))

    assert up_to(usual().x.max() + 0.01).fun == pytest.approx(best().fun, rel=1e-8)
    blocked = up_to(usual().x.max() / 2)
    assert (blocked.success, "NaN" in blocked.message) == (False, True)


def test_a_limit_that_suffices_for_newton_suffices_here():
    newton = solved(hessp=hessp, regularization=None)
    assert solved(hessp=hessp, maxiter=newton.nit).success
    points = []
    short = solved(maxiter=2, callback=points.append)
    assert (short.status, short.nit, len(points)) == (1, 2, 2)
    assert solved(maxfun=7).nfev == 7


@pytest.mark.parametrize("make", [lambda: petsc_h2.Quadratic(R), variation])
@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_the_discrepancy_principle(make, factor):
    target = N * NOISE**2 / 2
    result = solved(plus(factor * make()), penalty=factor * make(), misfit=target)
    assert result.success
    assert misfit(result.x)[0] == pytest.approx(target, rel=5e-3)
    found = result.weight * factor
    fixed = solved(plus(found * make()), penalty=found * make())
    assert result.fun == pytest.approx(fixed.fun, rel=1e-8)
    assert result.njev < 2 * fixed.njev


@pytest.mark.parametrize("target", [1e-4, 1e4])
def test_a_misfit_that_cannot_be_reached(target):
    penalty = petsc_h2.Quadratic(R)
    result = solved(lambda m: (objective(m)[0] + 1e-2, objective(m)[1]), penalty=penalty, misfit=target)
    assert (result.status, "No weight" in result.message) == (4, True)


class Killed(Exception):
    pass


def killed_after(count, function):
    calls = iter(range(count))

    def dying(m):
        if next(calls, None) is None:
            raise Killed
        return function(m)

    return dying


@pytest.mark.parametrize("more", [{}, {"misfit": N * NOISE**2 / 2}])
def test_a_killed_run_goes_on(tmp_path, more):
    whole, state = solved(plus(variation()), penalty=variation(), **more), tmp_path / "state"
    with pytest.raises(Killed):
        solved(killed_after(25, plus(variation())), penalty=variation(), state=state, **more)
    rest = solved(plus(variation()), penalty=variation(), state=state, **more)
    assert rest.success
    assert rest.fun == pytest.approx(whole.fun, rel=5e-3 if more else 1e-8)
    assert rest.njev < whole.njev - 25 + 12


def test_a_stored_point_is_not_used_for_another_start_or_objective(tmp_path):
    points = []

    def other(m):
        points.append(m.copy())
        return tuple(2 * each for each in objective(m))

    solved(state=tmp_path / "state", maxfun=10)
    solved(other, np.full(N, 0.1), state=tmp_path / "state", maxfun=1)
    assert (points.pop() == 0.1).all()
    assert solved(other, regularization=2 * R, state=tmp_path / "state").fun == pytest.approx(2 * best().fun, rel=1e-8)
    assert not points[1].any()


def test_the_stored_run_of_version_2(tmp_path):
    """The file is that of ``solved(state=..., maxfun=30)``."""
    state = shutil.copy(Path(__file__).parents[1] / "data" / "version2_run.state", tmp_path)
    result = solved(state=state)
    assert result.fun == pytest.approx(best().fun, rel=1e-8)
    assert result.njev < usual().njev - 20


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"misfit": 1.0}, ValueError, "only by scaling a penalty"),
        ({"penalty": petsc_h2.Quadratic(R, comm=MPI.COMM_SELF), "misfit": -1}, ValueError, "must be a positive number"),
        ({"penalty": R}, TypeError, "use petsc_h2.Quadratic"),
        ({"penalty": petsc_h2.Quadratic(R[:5, :5], comm=MPI.COMM_SELF)}, ValueError, r"has shape \(5, 5\)"),
        ({"start": np.full(N, 1e3)}, ValueError, "NaN or infinite at the start"),
    ],
)
def test_bad_input(options, error, words):
    with pytest.raises(error, match=words):
        solved(**options)


@pytest.mark.parametrize("bounds", [None, so.Bounds(-100, 100)])
@pytest.mark.parametrize("start", [15, 25, 40, 60])
def test_a_curvature_that_falls_by_many_orders(start, bounds):
    result = solved(
        lambda x: (np.cosh(x).sum(), np.sinh(x)), np.array([start, 1.0]), bounds, points=None, regularization=None
    )
    assert result.success
    assert result.fun == pytest.approx(2)
    assert result.njev < 40 + 2 * start


@pytest.mark.parametrize("start", [1e-30, 12.0])
def test_a_start_of_the_wrong_size_costs_little_more(start):
    result = solved(start=np.full(N, start))
    assert result.success
    assert result.fun == pytest.approx(best().fun, rel=1e-6)
    assert result.njev < usual().njev + 60


@pytest.mark.parametrize("upper", [0.1, 0.3, 0.5])
def test_its_own_result_at_bounds_is_confirmed_quickly(upper):
    cold = solved(bounds=so.Bounds(-0.2, upper))
    warm = solved(start=cold.x, bounds=so.Bounds(-0.2, upper))
    assert warm.success
    assert warm.njev <= cold.njev


@pytest.mark.parametrize("weight", [1e-4, 1e-6])
def test_a_misfit_that_takes_a_far_smaller_weight_is_reached(weight):
    def linear(m):
        residual = KERNEL[::4] @ m - DATA[::4]
        return residual @ residual / 2 + 100 * m @ (R @ m) / 2, KERNEL[::4].T @ residual + 100 * R @ m

    exact = np.linalg.solve(KERNEL[::4].T @ KERNEL[::4] + 100 * weight * R, KERNEL[::4].T @ DATA[::4])
    target = np.square(KERNEL[::4] @ exact - DATA[::4]).sum() / 2
    result = solved(linear, penalty=petsc_h2.Quadratic(100 * R), misfit=target)
    assert result.success
    assert np.square(KERNEL[::4] @ result.x - DATA[::4]).sum() / 2 == pytest.approx(target, rel=0.05, abs=0)
    assert result.weight == pytest.approx(weight, rel=0.05)


def test_a_rate_that_is_far_too_low_does_not_keep_the_weight_swinging():
    search, weight = Discrepancy(1.0), 20.0
    for _ in range(40):
        weight *= search.factor(weight, weight**0.5, 0.0, 0.0, lambda: 0.1)
    assert search.is_met
    assert weight**0.5 == pytest.approx(1, rel=0.05)


def test_a_penalty_that_the_objective_lacks_is_pointed_out():
    with pytest.warns(RuntimeWarning, match="must already include the penalty"):
        solved(misfit, penalty=petsc_h2.Quadratic(R), misfit=N * NOISE**2 / 2, maxfun=40)


def test_a_regularization_of_the_wrong_sign_is_named():
    with pytest.raises(ValueError, match="check the sign"):
        solved(regularization=-1e4 * R)
