"""What a posterior has not learned: error bars on a budget, and the tail of the determinant."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

import petsc_h2
from petsc_h2.bayes import refine, unfactored
from support import WORLD, Counted, compress, covariance, entries, grid_laplacian, grid_points, mine, shell, whole

SIDE = 26
N, POINTS = SIDE**2, grid_points(SIDE)
ROWS = mine(N)
PRIOR = sp.csr_array(grid_laplacian(SIDE) + sp.eye_array(N) / 20)


def rays():
    """Straight rays across the square: informative, and far from local."""
    depths, t = (np.arange(SIDE) + 0.37) / SIDE, (np.arange(4 * SIDE) + 0.5) / (4 * SIDE)
    a, b = (each.reshape(-1, 1) for each in np.meshgrid(depths, depths))
    cells = (t * SIDE).astype(int) + SIDE * ((a + t * (b - a)) * SIDE).astype(int)
    jacobian = sp.csr_array((np.ones(cells.size), (np.repeat(np.arange(N), len(t)), cells.ravel())))
    return (jacobian.T @ jacobian).toarray()


def blur():
    """Seen on one half."""
    forward = covariance(POINTS, 0.1)[POINTS[:, 0] < 0.5]
    return 1e5 * forward.T @ forward


def from_operator(misfit, **settings):
    operator = Counted(misfit)
    # It takes two vectors to see what shape a bare function wants.
    given = shell(operator) if settings.get("max_products") == 1 else operator
    post = petsc_h2.Laplace.from_operator(0.0, given, PRIOR[ROWS], POINTS[ROWS], comm=WORLD, **settings)
    assert post.report.products == operator.products <= settings.get("max_products", N)
    return post


def ratios(post, misfit):
    return whole(post.variance()) / np.diag(np.linalg.inv(misfit + PRIOR))


@pytest.mark.mpi
@pytest.mark.parametrize(("make", "budget"), [(rays, 1), (rays, 9), (rays, 25), (blur, 100), (blur, 180), (rays, 200)])
def test_error_bars_on_a_budget_err_towards_the_prior(make, budget):
    misfit = make()
    with pytest.warns(RuntimeWarning, match=f"budget of {budget} products"):
        post = from_operator(misfit, max_products=budget)
    found = ratios(post, misfit)
    assert found.min() > 0.95
    assert abs(post.logdet() - np.linalg.slogdet(misfit + PRIOR)[1]) < 3 * post.report.logdet_error
    assert np.allclose(np.diag(np.linalg.inv(entries(post.matrix))), whole(post.variance()), rtol=1e-6, atol=0)
    # No method of low rank with that many products has more than the leading eigenpairs.
    values, vectors = eigh(misfit, PRIOR.toarray())
    values[:-budget] = 0
    ideal = np.square(vectors) @ (1 / (1 + values)) / np.diag(np.linalg.inv(misfit + PRIOR))
    assert budget < 100 or np.mean(np.log(found)) < 1.5 * np.mean(np.log(ideal))


@pytest.mark.parametrize("budget", [40, 150])
def test_an_improper_prior_on_a_budget(budget):
    misfit, prior = rays(), grid_laplacian(SIDE)
    with pytest.warns(RuntimeWarning, match="budget"):
        post = petsc_h2.Laplace.from_operator(0.0, misfit, prior, POINTS, max_products=budget)
    assert (post.variance() / np.diag(np.linalg.inv(misfit + prior))).min() > 0.95


@pytest.mark.mpi
def test_a_matrix_that_compression_made_indefinite_errs_towards_the_prior():
    misfit = blur()
    with pytest.warns(RuntimeWarning, match="the data were given the weight"):
        post = petsc_h2.Laplace(0.0, compress(misfit, POINTS) + PRIOR[ROWS])
    assert ratios(post, misfit).min() > 0.95
    assert not post.report.converged


@pytest.mark.mpi
def test_the_directions_of_another_hessian_do_not_narrow_the_error_bars():
    misfit, solver = rays(), petsc_h2.HessianSolver(POINTS[ROWS], comm=WORLD)
    solver.solve(Counted(misfit + PRIOR), np.sin(9 * POINTS[ROWS, 0]), PRIOR[ROWS], rtol=1e-2)
    with pytest.warns(RuntimeWarning, match="budget"):
        post = from_operator(misfit / 1000, solver=solver, max_products=50)
    assert ratios(post, misfit / 1000).min() > 0.99


@pytest.mark.mpi
@pytest.mark.parametrize("route", ["sketch", "lowrank"])
def test_the_evidence_is_the_same_by_either_route(monkeypatch, route):
    misfit = np.eye(N) / 16  # denoising, where hundreds of eigenvalues are below the tolerance
    if route == "sketch":
        monkeypatch.setattr(refine, "_LEAST_FOR_LOW_RANK", np.inf)
    post, values = from_operator(misfit), eigh(misfit, PRIOR.toarray(), eigvals_only=True)
    assert post.matrix.report.method == route
    assert post.report.logdet_error <= 0.5
    evidence, gain = -np.log1p(values).sum() / 2, (np.log1p(values) - values / (1 + values)).sum() / 2
    assert post.log_evidence(0.0, PRIOR[ROWS]) == pytest.approx(evidence, abs=1.5 * post.report.logdet_error + 1e-9)
    assert post.information_gain(PRIOR[ROWS]) == pytest.approx(gain, abs=0.03)
    samples, precision = post.sample(50), misfit + PRIOR
    squares = (whole(samples) * (precision @ whole(samples))).sum(axis=0)
    densities = (np.linalg.slogdet(precision)[1] - N * np.log(2 * np.pi) - squares) / 2
    assert np.allclose(post.log_density(samples), densities, rtol=0, atol=1.5)


def volume(side=10):
    """A potential in a cube, seen best near one face, under a weak prior."""
    points, laplacian = grid_points(side, 3), grid_laplacian(side, 3).toarray()
    forward = np.linalg.inv(laplacian + np.eye(side**3) / 5) * np.exp(-2 * points[:, 2:])
    return 1e5 * forward.T @ forward, laplacian + np.eye(side**3) / 100, points


@pytest.mark.mpi
@pytest.mark.parametrize("case", ["rays", "units", "volume"])
def test_true_samples_correct_the_variances(case, capsys):
    misfit, prior, points = volume() if case == "volume" else (rays(), PRIOR.toarray(), POINTS)
    if case == "units":
        units = np.where(POINTS[:, 1] < 0.5, 1e4, 1.0)
        misfit, prior = (units * each * units[:, None] for each in (misfit, prior))
    operator, rows, budget = Counted(misfit), mine(len(points)), 500 if case == "volume" else 300
    with pytest.warns(RuntimeWarning, match="true samples.*budget"):
        post = petsc_h2.Laplace.from_operator(
            0.0, operator, sp.csr_array(prior[rows]), points[rows], comm=WORLD, max_products=budget, monitor=True
        )
    assert WORLD.rank or ("splines" in capsys.readouterr().out) == (case == "volume")
    truth, rough = np.diag(np.linalg.inv(misfit + prior)), entries(post.matrix)
    errors = whole(post.variance()) / truth - 1
    rms = np.sqrt(np.mean(errors**2))
    assert rms < min(0.3, np.sqrt(np.mean((np.diag(np.linalg.inv(rough)) / truth - 1) ** 2)) / 2)
    assert abs(errors.mean()) < 0.1
    assert 0.5 < post.report.variance_error / rms < 2
    assert abs(post.logdet() - np.linalg.slogdet(misfit + prior)[1]) < 3 * post.report.logdet_error
    # The samples and their density are of one Gaussian, and cost nothing.
    samples = post.sample(3)
    squares = (whole(samples) * (rough @ whole(samples))).sum(axis=0)
    densities = (np.linalg.slogdet(rough)[1] - len(rough) * np.log(2 * np.pi) - squares) / 2
    assert np.allclose(post.log_density(samples), densities, rtol=1e-5)
    assert post.report.products == operator.products <= budget


@pytest.mark.mpi
@pytest.mark.parametrize("weight", [1e3, 1e6])
def test_samples_that_the_budget_cuts_short_do_not_narrow_the_error_bars(weight):
    points, rows = grid_points(10, 3), mine(1000)
    sensors = np.exp(-cdist(np.random.default_rng(0).random((600, 3)), points) / 0.15)
    misfit, prior = weight * sensors.T @ sensors, sp.csr_array(grid_laplacian(10, 3) + sp.eye_array(1000) / 20)
    operator = Counted(misfit)
    with pytest.warns(RuntimeWarning, match="budget"):
        post = petsc_h2.Laplace.from_operator(0.0, operator, prior[rows], points[rows], comm=WORLD, max_products=230)
    assert np.median(whole(post.variance()) / np.diag(np.linalg.inv(misfit + prior))) > 0.85
    assert 180 < post.report.products == operator.products <= 230


def crosswell(count, noise, side=12):
    """Random rays through a cube under a smooth prior. Splines take them for data everywhere, and are far too stiff."""
    ends = np.random.default_rng(0).random((2, count, 1, 3))
    ends[0, ..., 0], ends[1, ..., 0] = 0.0, 1.0
    t = (np.arange(100)[:, None] + 0.5) / 100
    cells = ((ends[0] + t * (ends[1] - ends[0])) * side).astype(int) @ [1, side, side**2]
    where = np.repeat(np.arange(count), len(t)), cells.ravel()
    jacobian = sp.csr_array((np.full(cells.size, 0.01 / noise), where), shape=(count, side**3))
    root = grid_laplacian(side, 3) + sp.eye_array(side**3) / 3
    return (jacobian.T @ jacobian).toarray(), sp.csr_array(root @ root / 12), grid_points(side, 3)


@pytest.mark.mpi
@pytest.mark.parametrize("factored", [True, False])
@pytest.mark.parametrize(("count", "noise", "most"), [(250, 1e-3, 1.2), (500, 1e-4, 2.5)])
def test_stiff_splines_do_not_narrow_the_error_bars(monkeypatch, factored, count, noise, most):
    if not factored:
        monkeypatch.setattr(unfactored, "_DEAR_SEPARATOR", 1)
    misfit, prior, points = crosswell(count, noise)
    rows = mine(len(points))
    with warnings.catch_warnings(action="ignore"):
        post = petsc_h2.Laplace.from_operator(
            0.0, Counted(misfit), prior[rows], points[rows], comm=WORLD, max_products=400
        )
    found = whole(post.variance()) / np.diag(np.linalg.inv(misfit + prior))
    assert np.quantile(found, 0.01) > 0.8
    assert np.quantile(found, 0.99) < most


def gravity(side=13):
    """Exact stations on top of a cube, under damping. They say nothing of most directions, and all of the rest."""
    points = (grid_points(side, 3) * (side - 1) + 0.5) / side
    stations = np.random.default_rng(1).random((900, 3)) * [1, 1, 0] - [0, 0, 0.5 / side]
    jacobian = (points[:, 2] + 0.5 / side) / cdist(stations, points) ** 3
    return 1e8 * jacobian.T @ jacobian / np.square(jacobian).sum(axis=1).mean(), sp.eye_array(side**3), points


def exact_sensors():
    _, prior, points = crosswell(1, 1.0)
    forward = np.exp(-cdist(np.random.default_rng(0).random((500, 3)), points) / 0.1)
    return 1e5 * forward.T @ forward, prior, points


@pytest.mark.parametrize(
    ("make", "budget"),
    [(gravity, 230), (lambda: crosswell(250, 1e-3, 10), 330), (exact_sensors, 400)],
    ids=["the pilot is far above 1", "a draw is", "the splines are far too stiff"],
)
def test_samples_that_only_seem_converged_are_not_used(make, budget):
    misfit, prior, points = make()
    with pytest.warns(RuntimeWarning, match="budget"):
        post = petsc_h2.Laplace.from_operator(0.0, misfit, prior, points, max_products=budget)
    assert np.quantile(post.variance() / np.diag(np.linalg.inv(misfit + prior)), 0.01) > 0.8


def test_data_that_inform_every_direction_get_the_splines():
    points, prior = grid_points(13, 3), grid_laplacian(13, 3) + sp.eye_array(13**3) / 20
    kernel = np.exp(-cdist(points, points, "sqeuclidean") / 0.06**2)
    with pytest.warns(RuntimeWarning, match="true samples"):
        post = petsc_h2.Laplace.from_operator(0.0, misfit := 50 * kernel @ kernel, prior, points, max_products=230)
    errors = post.variance() / np.diag(np.linalg.inv(misfit + prior)) - 1
    assert np.sqrt(np.mean(errors**2)) < 0.15


@pytest.mark.parametrize("budget", [40, 60])
def test_low_rank_that_is_cut_short_stays_below_the_variance_of_the_prior(budget):
    misfit, prior, points = crosswell(500, 1e-3)
    with pytest.warns(RuntimeWarning, match="budget"):
        post = petsc_h2.Laplace.from_operator(0.0, misfit, prior, points, max_products=budget)
    assert (post.variance() < np.diag(np.linalg.inv(prior.toarray()))).all()


@pytest.mark.mpi
def test_negative_curvature_that_the_splines_bring_out_is_refused():
    misfit, prior, points = volume()
    dents, rows = [9, 59, 509], mine(1000)
    misfit[dents, dents] -= 3 / np.diag(np.linalg.inv(misfit + prior))[dents]
    with pytest.raises(ValueError, match="not positive definite"):
        petsc_h2.Laplace.from_operator(
            0.0, Counted(misfit), sp.csr_array(prior[rows]), points[rows], comm=WORLD, max_products=240
        )


def test_the_least_budget_for_samples_also_pays_for_the_splines():
    misfit, prior, points = volume()
    with pytest.warns(RuntimeWarning, match="true samples"):
        post = petsc_h2.Laplace.from_operator(0.0, misfit, sp.csr_array(prior), points, max_products=224)
    assert np.std(post.variance() / np.diag(np.linalg.inv(misfit + prior))) < 0.15


@pytest.mark.mpi
@pytest.mark.parametrize("budget", [300, 900])
def test_data_that_fix_few_parameters_get_low_rank_and_not_samples(budget):
    points, rows = grid_points(10, 3), mine(1000)
    sensors = np.exp(-cdist(np.random.default_rng(0).random((200, 3)), points) / 0.15)
    misfit, prior = 1e3 * sensors.T @ sensors, sp.csr_array(grid_laplacian(10, 3) + sp.eye_array(1000) / 20)
    post = petsc_h2.Laplace.from_operator(
        0.0, Counted(misfit), prior[rows], points[rows], comm=WORLD, max_products=budget
    )
    assert post.report.products < min(budget, 330)
    assert np.allclose(whole(post.variance()), np.diag(np.linalg.inv(misfit + prior)), rtol=0.05, atol=0)


@pytest.mark.mpi
@pytest.mark.parametrize("budget", [None, 151])
def test_it_never_spends_more_than_the_whole_matrix(budget):
    root, points = np.random.default_rng(0).standard_normal((150, 150)), np.arange(150.0)
    operator, rows = Counted(misfit := root @ root.T), mine(150)
    prior = sp.eye_array(150).tocsr()[rows]
    post = petsc_h2.Laplace.from_operator(0.0, operator, prior, points[rows], comm=WORLD, max_products=budget)
    assert post.report.products == operator.products <= 151  # one shows the shape that it takes
    assert np.allclose(whole(post.variance()), np.diag(np.linalg.inv(misfit + np.eye(150))), rtol=0.05)
