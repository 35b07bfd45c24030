"""Error bars with no factor of the mesh, against dense algebra. On the small meshes, the route is forced."""

import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.fft import dct, dctn, idctn
from scipy.spatial.distance import cdist
from test_budget import volume
from test_laplace import solved

import petsc_h2
from petsc_h2.bayes import laplace, unfactored
from petsc_h2.factor.frontal import FrontalFactor
from petsc_h2.factor.plan import Plan
from petsc_h2.model.tuning import Tuning
from petsc_h2.precondition.learned import LearnedHessian
from support import WORLD, Counted, cloud, dense, entries, grid_laplacian, grid_points, mine, whole

N, POINTS = 1000, grid_points(10, 3)
ROWS = mine(N)
PRIOR = grid_laplacian(10, 3).toarray() + np.eye(N) / 20


@pytest.fixture
def dear(monkeypatch):
    """A factor would fit, but counts as dear."""
    monkeypatch.setattr(unfactored, "_DEAR_SEPARATOR", 1)
    monkeypatch.setattr(unfactored, "_PRODUCTS_PER_ROW", N)


@pytest.fixture
def no_room(monkeypatch, dear):
    """A factor would not fit, and making one fails the test."""
    for module in (unfactored, laplace):
        monkeypatch.setattr(module, "factor_fits", lambda sparse, with_misfit: False)
    monkeypatch.setattr(LearnedHessian, "tuning", Tuning(front_work=0.0))
    for factor in (FrontalFactor, Plan):
        monkeypatch.setattr(factor, "__init__", lambda *_, **__: pytest.fail("the mesh was factored"))


def sensors(count, weight):
    forward = np.exp(-cdist(cloud(count, 3), POINTS) / 0.15)
    return weight * forward.T @ forward


def from_operator(misfit, prior, budget, **settings):
    operator = Counted(misfit)
    post = petsc_h2.Laplace.from_operator(
        0.0, operator, sp.csr_array(prior[ROWS]), POINTS[ROWS], comm=WORLD, max_products=budget, **settings
    )
    assert post.report.products == operator.products <= budget
    return post


def check_variances(post, precision, most):
    errors = whole(post.variance()) / np.diag(np.linalg.inv(precision)) - 1
    rms = np.sqrt(np.mean(errors**2))
    assert rms < most
    assert abs(errors.mean()) < most / 2
    assert 0.5 < post.report.variance_error / rms < 2


@pytest.mark.mpi
@pytest.mark.usefixtures("no_room")
@pytest.mark.parametrize("case", ["splines", "low rank", "units"])
def test_variances_and_evidence(case, capsys):
    misfit, prior = (sensors(40, 100.0), PRIOR) if case == "low rank" else volume()[:2]
    if case == "units":
        units = np.where(POINTS[:, 1] < 0.5, 1e4, 1.0)
        misfit, prior = (units * each * units[:, None] for each in (misfit, prior))
    with pytest.warns(RuntimeWarning, match="true samples.*would not fit in memory"):
        post = from_operator(misfit, prior, 500, monitor=True)
    assert WORLD.rank or ("fitted splines" in capsys.readouterr().out) == (case != "low rank")
    check_variances(post, precision := misfit + prior, 0.1 if case == "low rank" else 0.25)
    logdet, prior_logdet = (np.linalg.slogdet(each)[1] for each in (precision, prior))
    gain = (np.trace(np.linalg.solve(precision, prior)) - N + logdet - prior_logdet) / 2
    slack, rows = 3 * post.report.logdet_error, sp.csr_array(prior[ROWS])
    assert slack < 0.2 * (logdet - prior_logdet)
    assert post.logdet() == pytest.approx(logdet, abs=slack)
    assert post.log_evidence(0.0, rows) == pytest.approx((prior_logdet - logdet) / 2, abs=slack)
    assert post.information_gain(rows) == pytest.approx(gain, abs=slack)


@pytest.mark.mpi
@pytest.mark.usefixtures("no_room")
def test_samples_density_solves_and_chains_are_of_one_gaussian():
    with pytest.warns(RuntimeWarning, match="true samples"):
        post = from_operator(*volume()[:2], 300)
    rough, samples = np.linalg.inv(dense(post.solve, N)), post.sample(40)
    squares = (whole(samples) * (rough @ whole(samples))).sum(axis=0)
    assert squares.mean() == pytest.approx(N, rel=0.03)
    peak = post.log_density(post.mean)
    assert np.allclose(post.log_density(samples), peak - squares / 2, rtol=1e-7)
    assert peak == pytest.approx((np.linalg.slogdet(rough)[1] - N * np.log(2 * np.pi)) / 2, abs=3)

    def objective(m):
        gradient = rough @ whole(m)
        return whole(m) @ gradient / 2, gradient[ROWS]

    assert petsc_h2.mcmc(post, objective, 10).accepted.all()
    with pytest.raises(AttributeError, match=r"reweighted\(1.0\)"):
        post.matrix  # noqa: B018
    with pytest.raises(MemoryError, match="need a factor"):
        post.resolution()


@pytest.mark.mpi
@pytest.mark.usefixtures("dear")
def test_resolution_and_other_weights_are_those_of_the_rough_model():
    misfit, prior, _ = volume()
    with pytest.warns(RuntimeWarning, match="true samples.*budget"):
        post = from_operator(misfit, prior, 500)
    assert not hasattr(post, "matrix")
    with pytest.warns(RuntimeWarning, match="least weight"):
        same, stronger = post.reweighted(1.0), post.reweighted(10.0)
    assert (same.report.logdet_error, stronger.report.logdet_error) == (post.report.logdet_error, np.inf)
    rough = entries(same.matrix)
    with pytest.warns(RuntimeWarning, match="resolution of a rough model"):
        resolution = whole(post.resolution())
    assert np.allclose(resolution, np.diag(np.linalg.solve(rough, rough - prior)), atol=1e-6)
    assert resolution.sum() == pytest.approx(np.trace(np.linalg.solve(misfit + prior, misfit)), rel=0.2)
    assert np.allclose(whole(stronger.variance()), np.diag(np.linalg.inv(rough + 9 * prior)), rtol=1e-6)
    assert same.logdet() == pytest.approx(post.logdet())


@pytest.mark.mpi
@pytest.mark.usefixtures("dear")
def test_few_data_get_a_factor_and_meet_the_tolerance(capsys):
    post = from_operator(misfit := sensors(40, 100.0), PRIOR, 500, monitor=True)
    assert WORLD.rank or "with no factor" in capsys.readouterr().out
    assert post.report.converged
    assert post.report.products < 100
    assert np.allclose(whole(post.variance()), np.diag(np.linalg.inv(misfit + PRIOR)), rtol=0.05, atol=0)


@pytest.mark.mpi
@pytest.mark.parametrize("route", ["dear", "no_room"])
def test_a_solvers_directions_are_used_again(route, request, capsys):
    misfit, solver = sensors(150, 1e4), petsc_h2.HessianSolver(POINTS[ROWS], comm=WORLD, recycle=300)
    solver.solve(Counted(misfit + PRIOR), cloud(N, 1)[ROWS, 0], sp.csr_array(PRIOR[ROWS]), rtol=1e-12)
    request.getfixturevalue(route)
    with pytest.warns(RuntimeWarning, match="true samples") if route == "no_room" else nullcontext():
        post = from_operator(misfit, PRIOR, 230, solver=solver, monitor=True)
    assert WORLD.rank or "splines have" not in capsys.readouterr().out
    assert post.report.reused > 100
    assert route == "no_room" or post.report.products < 70
    assert np.allclose(whole(post.variance()), np.diag(np.linalg.inv(misfit + PRIOR)), rtol=0.15, atol=0)


def outdated_solver(misfit, drift):
    solver = petsc_h2.HessianSolver(POINTS[ROWS], comm=WORLD, recycle=300)
    change = 1 + drift * np.sin(7 * POINTS[:, 0]) * np.cos(5 * POINTS[:, 1])
    earlier = Counted(change * misfit * change[:, None] + PRIOR)
    solver.solve(earlier, cloud(N, 1)[ROWS, 0], sp.csr_array(PRIOR[ROWS]), rtol=1e-12)
    return solver


@pytest.mark.usefixtures("dear")
def test_outdated_directions_do_not_spoil_a_checkpoint(tmp_path):
    solver = outdated_solver(misfit := sensors(150, 1e4), 0.1)
    first, again = (from_operator(misfit, PRIOR, 500, solver=solver, checkpoint=tmp_path / "kept") for _ in range(2))
    assert again.report.products < first.report.products / 2


@pytest.mark.mpi
@pytest.mark.parametrize(("route", "drift", "budget"), [("dear", 0.1, 500), ("no_room", 0.1, 500), (None, 0.01, 230)])
def test_outdated_directions_do_not_spoil_the_variances(route, drift, budget, request):
    solver = outdated_solver(misfit := sensors(150, 1e4), drift)
    if route:
        request.getfixturevalue(route)
    with warnings.catch_warnings(action="ignore"):
        post = from_operator(misfit, PRIOR, budget, solver=solver)
    if route == "no_room":
        check_variances(post, misfit + PRIOR, 0.15)
    else:
        assert np.allclose(whole(post.variance()), np.diag(np.linalg.inv(misfit + PRIOR)), rtol=0.05, atol=0)


@pytest.mark.mpi
@pytest.mark.parametrize("has_units", [False, True])
def test_a_checkpoint_serves_either_route(has_units, request, tmp_path):
    units = np.where(POINTS[:, 1] < 0.5, 1e4 if has_units else 1.0, 1.0)
    misfit, prior = (units * each * units[:, None] for each in (sensors(150, 100.0), PRIOR))
    factored, own = (WORLD.bcast(tmp_path / name) for name in ("factored", "own"))
    from_operator(misfit, prior, 500, checkpoint=factored)
    request.getfixturevalue("dear")
    assert from_operator(misfit, prior, 500, checkpoint=own).report.products > 150
    for path in (factored, own):
        post = from_operator(misfit, prior, 500, checkpoint=path)
        assert post.report.converged
        assert post.report.products < 60
    with pytest.raises(ValueError, match="of another operator"):
        from_operator(2 * misfit, prior, 500, checkpoint=own)


@pytest.mark.usefixtures("no_room")
def test_data_too_strong_for_low_rank_are_named():
    with pytest.warns(RuntimeWarning, match="strengthen the prior"):
        from_operator(sensors(300, 1e13), PRIOR, 500)


def test_unknowns_that_bounds_fix_do_not_spoil_the_root(options, request):
    misfit, prior, _ = volume()
    tao, _ = solved(misfit, sp.csr_array(prior), POINTS, options, {"pc_type": "none"})
    free, x = (cloud(N, 1)[:, 0] > 0.05) & (POINTS[:, 0] > 0.25), tao.getSolution()
    lower, upper = x.copy(), x.copy()
    lower.array[free], upper.array[free] = -1e9, 1e9
    tao.setVariableBounds(lower, upper)
    request.getfixturevalue("no_room")
    with pytest.warns(RuntimeWarning, match="true samples"):
        variance = petsc_h2.posterior(tao, max_products=500).variance()
    errors = variance[free] / np.diag(np.linalg.inv((misfit + prior)[np.ix_(free, free)])) - 1
    assert np.sqrt(np.mean(errors**2)) < 0.1
    assert variance[~free].max() < 1e-10 * variance[free].min()


@pytest.mark.slow
def test_a_large_mesh_takes_the_route_by_itself():
    """Both Hessians are diagonal in the cosine basis, which gives the variances."""
    side = 28
    basis, waves = dct(np.eye(side), norm="ortho", axis=0), 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    squares = waves[:, None, None] + waves[:, None] + waves
    blur, root = 100 * np.exp(-2 * squares), grid_laplacian(side, 3) + sp.eye_array(side**3) / 10

    def misfit(x):
        return idctn(blur * dctn(x.reshape(blur.shape), norm="ortho"), norm="ortho").ravel()

    with pytest.warns(RuntimeWarning, match="true samples"):
        post = petsc_h2.Laplace.from_operator(0.0, misfit, root @ root, grid_points(side, 3), max_products=400)
    assert not hasattr(post, "matrix")
    true = np.einsum("abc,ai,bj,ck->ijk", 1 / (blur + (squares + 0.1) ** 2), *3 * [basis**2], optimize=True)
    rms = np.sqrt(np.mean((post.variance() / true.ravel() - 1) ** 2))
    assert rms < 0.15
    assert 0.5 < post.report.variance_error / rms < 2


@pytest.mark.usefixtures("no_room")
def test_an_improper_prior_has_variances_and_no_evidence():
    misfit, prior = volume()[0], grid_laplacian(10, 3).toarray()
    with pytest.warns(RuntimeWarning, match="true samples"):
        post = from_operator(misfit, prior, 500)
    check_variances(post, misfit + prior, 0.25)
    with pytest.raises(ValueError, match="not positive definite, so it has no density"):
        post.log_evidence(0.0, sp.csr_array(prior))


@pytest.mark.mpi
@pytest.mark.parametrize("pc", [{"pc_type": "none"}, {"pc_type": "h2"}, {"pc_type": "h2", "pc_h2_device": "gpu"}])
def test_the_posterior_of_a_tao(pc, options, request):
    if "pc_h2_device" in pc:
        request.getfixturevalue("gpu")
    misfit, prior, _ = volume()
    tao, operator = solved(misfit, sp.csr_array(prior), POINTS, options, pc)
    request.getfixturevalue("no_room")
    with pytest.warns(RuntimeWarning, match="true samples"):
        post = petsc_h2.posterior(tao, max_products=500)
    assert post.report.products == operator.products <= 500
    check_variances(post, misfit + prior, 0.25)
