"""Each way to build a matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import petsc_h2
from support import (
    WORLD,
    Counted,
    aij,
    cloud,
    compress,
    covariance,
    entries,
    graph_laplacian,
    mine,
    relative_error,
    shell,
)

METHODS = ["auto", "sketch", "peeling", "lowrank", "hybrid"]


def lopsided(points):
    return np.exp(-cdist(points, points + 0.1) / 0.3) * (1 + points[:, :1])


def check(h, truth, rtol):
    error = relative_error(entries(h), truth)
    assert h.report.converged
    assert error <= rtol
    assert error <= 1.3 * h.report.error + 1e-12


@pytest.mark.slow
@given(
    method=st.sampled_from(METHODS),
    n=st.integers(1, 400),
    dim=st.integers(1, 3),
    digits=st.integers(1, 9),
    eta=st.sampled_from([None, 0.9]),
    symmetric=st.booleans(),
)
def test_any_method_meets_any_tolerance(method, n, dim, digits, eta, symmetric):
    points = cloud(n, dim)
    truth = covariance(points) if symmetric else lopsided(points)
    h = petsc_h2.compress(truth, points, rtol=10.0**-digits, method=method, eta=eta, transpose=True, leafsize=24)
    check(h, truth, 10.0**-digits)


@pytest.mark.mpi
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("symmetric", "eta"), [(True, None), (False, 0.9)])
def test_distributed_and_counted(method, symmetric, eta):
    points = cloud(900)
    truth = covariance(points) if symmetric else lopsided(points)
    forward, backward = Counted(truth), Counted(truth.T)
    h = petsc_h2.compress(forward, points[mine(900)], rtol=3e-3, method=method, eta=eta, transpose=backward, comm=WORLD)
    check(h, truth, 3e-3)
    assert h.report.products == forward.products + backward.products < 900
    assert (backward.products == 0) == symmetric


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("budget", [14, 70, 150])
def test_every_method_keeps_its_budget(method, budget):
    points = cloud(600)
    forward, backward = Counted(lopsided(points)), Counted(lopsided(points).T)
    with pytest.warns(RuntimeWarning, match="budget"):
        h = petsc_h2.compress(forward, points, rtol=1e-9, method=method, transpose=backward, max_products=budget + 8)
    assert h.report.products == forward.products + backward.products <= budget + 8
    assert not h.report.converged
    assert relative_error(entries(h), forward.matrix) <= 1.3 * h.report.error


@pytest.mark.mpi
def test_a_mat_gives_its_own_transpose():
    points = cloud(400, 1)
    truth = lopsided(points)
    check(petsc_h2.compress(aij(truth), points[mine(400)]), truth, 1e-4)
    check(petsc_h2.compress(truth[mine(400)], points[mine(400)], transpose=True, comm=WORLD), truth, 1e-4)
    with pytest.raises(ValueError, match="not symmetric"):
        petsc_h2.compress(shell(Counted(truth)), points[mine(400)])
    with pytest.raises(ValueError, match="no transpose that matches"):
        compress(truth, points, transpose=Counted(truth))


def test_the_sketch_takes_fewer_products_than_peeling():
    points = cloud(2000)
    sketch, peeled = (compress(covariance(points), points, rtol=1e-3, method=each) for each in ("sketch", "peeling"))
    assert 1.5 * sketch.report.products < peeled.report.products


@pytest.mark.mpi
@pytest.mark.parametrize("signs", [1, (-1) ** np.arange(20)], ids=["definite", "indefinite"])
def test_auto_stops_early_on_low_rank(signs):
    factor = np.random.default_rng(0).standard_normal((800, 20))
    h = compress(truth := (factor * signs) @ factor.T, cloud(800), rtol=1e-8)
    check(h, truth, 1e-8)
    assert h.report.method == "lowrank"
    assert h.report.products <= 64


@pytest.mark.slow
def test_the_hybrid_wins_on_low_rank_plus_local():
    points = np.linspace(0, 1, 2000)[:, None]
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((2000, 50)))[0]
    truth = covariance(points, 0.002) + 1e3 * basis @ basis.T
    auto, sketch = (compress(truth, points, rtol=1e-3, method=each, leafsize=16) for each in ("auto", "sketch"))
    check(auto, truth, 1e-3)
    assert auto.report.method == "hybrid"
    assert auto.report.products < 0.8 * sketch.report.products


@pytest.mark.mpi
def test_low_rank_in_the_norm_of_the_regularization_is_the_better_preconditioner():
    points = cloud(500)
    misfit, penalty = covariance(points, 0.05), sp.csr_array(graph_laplacian(points) + 1e-3 * sp.eye_array(500))
    conditions = []
    for precondition in (None, penalty[mine(500)]):
        with pytest.warns(RuntimeWarning, match="budget"):
            h = compress(misfit, points, method="lowrank", precondition=precondition, max_products=80)
        conditions.append(np.linalg.eigvals(np.linalg.solve(entries(h) + penalty, misfit + penalty)).real.max())
    assert conditions[1] < conditions[0] / 2


@pytest.mark.mpi
@pytest.mark.parametrize("precondition", [None, True])
def test_updating_costs_only_the_difference(precondition):
    points, change = cloud(900), np.random.default_rng(0).standard_normal((900, 5))
    penalty = graph_laplacian(points) + sp.eye_array(900)
    old = compress(covariance(points), points, rtol=1e-5) + penalty[mine(900)]
    truth = covariance(points) + penalty
    unchanged = compress(truth, points, previous=old, precondition=precondition)
    assert (unchanged.report.method, unchanged.report.products) == ("previous", 16)
    truth = truth + (change * [1, -1, 1, -1, 1]) @ change.T / 100
    new = compress(truth, points, previous=old, precondition=precondition)
    check(new, truth, 1e-4)
    assert new.report.products <= 70


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "peeling"])
def test_updating_by_a_hierarchical_difference(method):
    points = cloud(1200)
    old, truth = compress(covariance(points), points, rtol=1e-5), covariance(points, 0.303)
    new, fresh = (compress(truth, points, previous=start, method=method) for start in (old, None))
    check(new, truth, 1e-4)
    assert new.report.products < 0.6 * fresh.report.products


@pytest.mark.mpi
def test_misuse_of_previous_and_precondition():
    points = cloud(100)
    h = compress(covariance(points), points)
    for options, error, message in [
        ({"previous": np.eye(100)}, TypeError, "H2Matrix"),
        ({"previous": compress(np.eye(50), points[:50])}, ValueError, "same rows"),
        ({"precondition": True}, ValueError, "previous"),
        ({"precondition": h.factor(), "method": "peeling"}, ValueError, "low-rank"),
        ({"transpose": True}, TypeError, "function"),
        ({"eta": -1}, ValueError, "eta"),
    ]:
        with pytest.raises(error, match=message):
            compress(covariance(points), points, **options)


KERNELS = {
    "exponential": lambda x, y: np.exp(-cdist(x, y) / 0.1),
    "narrow": lambda x, y: np.exp(-((cdist(x, y) / 0.03) ** 2)),
    "coulomb": lambda x, y: 1 / np.where((r := cdist(x, y)) > 0, r, 0.01),
    "lopsided": lambda x, y: (1 + x[:, :1]) * np.cos(7 * cdist(x, y)),
}


@pytest.mark.slow
@given(
    kind=st.sampled_from(sorted(KERNELS)),
    n=st.integers(1, 1200),
    dim=st.integers(1, 3),
    digits=st.integers(2, 10),
    graded=st.booleans(),
)
def test_any_kernel(kind, n, dim, digits, graded):
    points = cloud(n, dim) ** (3 if graded else 1)
    h = petsc_h2.from_kernel(KERNELS[kind], points, rtol=10.0**-digits, leafsize=16)
    assert h.report.converged
    assert relative_error(entries(h), KERNELS[kind](points, points)) <= 10.0**-digits


@pytest.mark.mpi
@pytest.mark.parametrize(("kind", "eta"), [("exponential", 0.9), ("lopsided", 0.9), ("exponential", None)])
def test_a_kernel_distributed(kind, eta):
    points = cloud(1000)
    h = petsc_h2.from_kernel(KERNELS[kind], points[mine(1000)], rtol=1e-4, eta=eta, leafsize=16, comm=WORLD)
    check(h, KERNELS[kind](points, points), 1e-4)


def test_a_kernel_is_asked_for_a_number_of_entries_that_grows_almost_like_n():
    asked = []

    def kernel(x, y):
        asked[-1] += len(x) * len(y)
        return KERNELS["exponential"](x, y)

    for n in (4200, 16800):
        asked.append(0)
        petsc_h2.from_kernel(kernel, cloud(n, 1))
    assert asked[1] < 7 * asked[0]  # n log n; a dense matrix would take 16 times as many
    assert asked[1] < 0.05 * 16000**2


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("kernel", "message"),
    [(lambda x, y: cdist(x, y)[0], "shape"), (lambda x, y: np.where(cdist(x, y), 1, np.inf), "coincide")],
)
def test_a_bad_kernel(kernel, message):
    with pytest.raises(ValueError, match=message):
        petsc_h2.from_kernel(kernel, cloud(200)[mine(200)], comm=WORLD)


@pytest.mark.mpi
def test_a_nonsymmetric_previous_matrix_serves_a_symmetric_operator():
    points = cloud(500)
    skewed = compress(covariance(points), points, rtol=1e-7).diagonal_scale(1 + 0.01 * points[mine(500), 0])
    check(h := compress(covariance(points), points, previous=skewed), covariance(points), 1e-4)
    assert h.report.products < compress(covariance(points), points).report.products


def test_a_small_budget_with_a_transpose_still_buys_something():
    points = cloud(700)
    with pytest.warns(RuntimeWarning, match="budget"):
        h = petsc_h2.compress(lopsided(points), points, transpose=True, method="sketch", max_products=120)
    assert relative_error(entries(h), lopsided(points)) < 0.1
