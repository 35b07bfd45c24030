"""Posteriors that are the prior plus low rank, against dense algebra, and the choice between that and hierarchy."""

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal
from test_laplace import check_posterior, grid_matrices, posterior_problem, solved

import petsc_h2
from petsc_h2.bayes import refine
from support import COMM, WORLD, Counted, cloud, entries, mine, whole

N = 400
ROWS = mine(N)
STIFFNESS, MASS, POINTS = grid_matrices(20, 2)
ROOT = 0.1 * STIFFNESS + sp.diags_array(2 * MASS)
PRIOR = sp.csr_array(ROOT @ sp.diags_array(1 / MASS) @ ROOT)
FORWARD = np.exp(-cdist(cloud(120), POINTS, "sqeuclidean") / 0.03)
MISFIT = 0.1 * FORWARD.T @ FORWARD


def is_low_rank(laplace):
    """Whether it has the factor of the prior, with any other terms kept apart."""
    return laplace._gaussian._balanced.report.products == 0


def low_rank(misfit, prior=PRIOR, mean=0.0, **settings):
    operator = misfit if callable(misfit) else Counted(misfit)
    laplace = petsc_h2.Laplace.from_operator(mean, operator, prior[ROWS], POINTS[ROWS], comm=WORLD, **settings)
    assert laplace.report.products == operator.products
    assert is_low_rank(laplace)
    return laplace


def with_spectrum(values):
    """The misfit that has these eigenvalues in the prior's norm."""
    vectors = np.linalg.qr(np.random.default_rng(0).standard_normal((N, len(values))))[0]
    columns = np.linalg.cholesky(PRIOR.toarray()) @ vectors
    return (columns * values) @ columns.T


@pytest.mark.mpi
@pytest.mark.parametrize("unit", [1.0, 1e3], ids=["like units", "two units"])
def test_every_query_is_exact_for_the_matrix_or_estimates_what_that_misses(tmp_path, unit):
    scales, mean, x = np.where(POINTS[:, 0] < 0.5, 1.0, unit), cloud(N, 1, 5)[:, 0], cloud(N, 3, 1)
    sides = np.outer(scales, scales)
    prior = sp.csr_array(PRIOR.toarray() * sides)
    # The samples that start a checkpoint make a first guess, and so a second term.
    laplace = low_rank(MISFIT * sides, prior, (mean / scales)[ROWS], checkpoint=WORLD.bcast(tmp_path / "samples"))
    assert len(laplace._gaussian._root.terms) > 1
    check_posterior(laplace, MISFIT * sides + prior, 0.05)

    precision = entries(laplace.matrix) / sides
    inverse = np.linalg.inv(precision)
    assert np.allclose(whole(laplace.variance()) * scales**2, np.diag(inverse), rtol=1e-8)
    assert np.allclose(whole(laplace.covariance([7, 399])) * sides[:, [7, 399]], inverse[:, [7, 399]])
    assert np.allclose(laplace.variance_of((x.T * scales).T[ROWS]), np.diag(x.T @ inverse @ x))
    logdet, error = np.linalg.slogdet(MISFIT + PRIOR)[1], laplace.report.logdet_error
    assert laplace.logdet() == pytest.approx(logdet + 2 * np.log(scales).sum(), abs=3 * error)
    assert error < 0.2
    densities = multivariate_normal(mean, inverse).logpdf(x.T) + np.log(scales).sum()
    assert np.allclose(laplace.log_density((x.T / scales).T[ROWS]), densities)
    samples = laplace.sample(2000)
    white = np.linalg.cholesky(precision).T @ (whole(samples).T * scales - mean).T
    spectrum = np.linalg.eigvalsh(white @ white.T / 2000)
    assert 0.53**2 < spectrum[0] < spectrum[-1] < 1.47**2  # (1 ± √(n / count))², by Marchenko and Pastur
    ratio, distance = logdet - np.linalg.slogdet(PRIOR.toarray())[1], mean @ PRIOR @ mean
    gain = (np.trace(PRIOR @ np.linalg.inv(MISFIT + PRIOR)) - N + distance + ratio) / 2
    assert laplace.information_gain(prior[ROWS]) == pytest.approx(gain, abs=0.01)
    assert laplace.log_evidence(0.0, prior[ROWS]) == pytest.approx(-(distance + ratio) / 2, abs=1.5 * error)


@pytest.mark.parametrize(
    ("values", "most"),
    [
        pytest.param(1e4 / np.arange(1, 200) ** 3.0, 100, marks=pytest.mark.mpi, id="58 above the tolerance"),
        pytest.param(np.full(10, 100.0), 35, id="one tenfold eigenvalue"),
        pytest.param(np.r_[1e9, 1e5, 10, 1], 20, id="nine orders"),
        pytest.param(np.r_[100 / np.arange(1, 60) ** 3, -0.99 / np.arange(1, 60) ** 2], 45, id="indefinite"),
        pytest.param(np.r_[0.06, np.linspace(0, 0.03, N - 1)], 35, id="barely above the tolerance"),
        pytest.param(np.zeros(1), 4, id="no data"),
    ],
)
def test_it_costs_little_more_than_the_eigenvalues_above_the_tolerance(values, most):
    misfit = with_spectrum(values)
    laplace = low_rank(misfit)
    if values.max() < 1e6:
        check_posterior(laplace, misfit + PRIOR, 0.05)
    assert np.allclose(whole(laplace.variance()), np.diag(np.linalg.inv(misfit + PRIOR)), rtol=0.05, atol=0)
    assert laplace.report.products <= most


def test_on_informative_data_it_is_abandoned_early(monkeypatch):
    misfit, regularization, points = posterior_problem("informative")
    both = petsc_h2.Laplace.from_operator(0.0, misfit, regularization, points)
    monkeypatch.setattr(refine, "_LEAST_FOR_LOW_RANK", np.inf)
    alone = petsc_h2.Laplace.from_operator(0.0, misfit, regularization, points)
    assert both.matrix.report.method == "sketch"
    assert both.report.products <= alone.report.products + 20


@pytest.mark.parametrize("shift", [1e-6, 1e-10, 1e-13])
def test_a_nearly_improper_prior_does_not_cancel_the_variance(shift):
    prior = sp.csr_array(STIFFNESS + sp.diags_array(shift * MASS))
    laplace = petsc_h2.Laplace.from_operator(0.0, MISFIT / 100, prior, POINTS)
    assert np.allclose(laplace.variance(), np.diag(np.linalg.inv(MISFIT / 100 + prior)), rtol=0.05, atol=0)


def test_a_stiff_prior_does_not_cancel_the_variance():
    stiffness, mass, points = grid_matrices(2000, 1)
    prior, seen = petsc_h2.Matern(stiffness, mass, points, length=0.3), np.arange(50, 2000, 100)
    misfit = sp.diags_array(1e8 * np.isin(np.arange(2000), seen))
    laplace = petsc_h2.Laplace.from_operator(0.0, misfit, prior, points)
    assert np.allclose(laplace.variance()[seen], 1e-8, rtol=0.05, atol=0)


@pytest.mark.mpi
def test_a_budget_that_runs_out_leaves_an_honest_error():
    with pytest.warns(RuntimeWarning, match="budget of 40 products"):
        laplace = low_rank(MISFIT, max_products=40)
    root = np.linalg.cholesky(whole(laplace.covariance(np.arange(N))))
    truth = np.abs(np.linalg.eigvalsh(root.T @ (MISFIT + PRIOR) @ root) - 1).max()
    assert (laplace.report.converged, laplace.report.products <= 40) == (False, True)
    assert laplace.report.error == pytest.approx(1.1 * truth, rel=0.05)


def test_a_misfit_that_is_not_symmetric_is_refused():
    operator = Counted(np.triu(MISFIT))
    with pytest.raises(ValueError, match="not symmetric"):
        low_rank(operator)
    assert operator.products < 30


@pytest.mark.mpi
def test_a_checkpoint_keeps_the_lanczos_products(tmp_path):
    class Interrupted(Counted):
        def __call__(self, x):
            if self.products == 38:
                raise TimeoutError
            return super().__call__(x)

    path = WORLD.bcast(tmp_path / "samples")
    with pytest.raises(TimeoutError):
        low_rank(Interrupted(MISFIT), checkpoint=path)
    resumed, again = (low_rank(MISFIT, checkpoint=path) for _ in range(2))
    check_posterior(resumed, MISFIT + PRIOR, 0.05)
    assert resumed.report.products < low_rank(MISFIT).report.products - 20
    assert again.report.products <= 14
    with pytest.raises(ValueError, match="is of another operator"):
        low_rank(2 * MISFIT, checkpoint=path)


@pytest.mark.mpi
def test_samples_and_chains_do_not_depend_on_the_ranks():
    laplace = low_rank(MISFIT)
    alone = petsc_h2.Laplace.from_operator(0.0, MISFIT, PRIOR, POINTS, comm=MPI.COMM_SELF)
    assert np.allclose(whole(laplace.sample(2)), alone.sample(2), atol=1e-5)

    def objective(m):
        pull = (MISFIT + PRIOR) @ whole(m)
        return whole(m) @ pull / 2, pull[ROWS]

    for method in ("pcn", "mala"):
        chains = petsc_h2.mcmc(laplace, objective, 30, chains=1, warmup=0, step=1.0, method=method)
        assert chains.accepted.mean() > 0.8


@pytest.mark.parametrize("drift", [pytest.param(0.0, marks=pytest.mark.mpi), 0.01, -0.9])
def test_a_posterior_starts_from_the_directions_of_the_pc(options, drift):
    tao, operator = solved(MISFIT, PRIOR, POINTS, options, {"pc_type": "h2"}, drift)
    laplace = petsc_h2.posterior(tao)
    check_posterior(laplace, operator.matrix, 0.05)
    assert laplace.report.products == operator.products
    assert laplace.report.reused > 20 if drift >= 0 else not laplace.report.reused
    if drift >= 0:
        assert laplace.report.products < low_rank(MISFIT).report.products - 15


@pytest.mark.mpi
def test_a_posterior_starts_from_the_directions_of_a_solver():
    solver = petsc_h2.HessianSolver(POINTS[ROWS], comm=WORLD)
    assert low_rank(MISFIT, solver=solver).report == (cold := low_rank(MISFIT).report)
    solver.solve(Counted(MISFIT + PRIOR), (MISFIT @ cloud(N, 1)[:, 0])[ROWS], PRIOR[ROWS])
    laplace = low_rank(MISFIT, solver=solver)
    check_posterior(laplace, MISFIT + PRIOR, 0.05)
    assert laplace.report.products < cold.products - 10
    with pytest.raises(TypeError, match="pass a HessianSolver"):
        low_rank(MISFIT, solver="mine")
    with pytest.raises(ValueError, match="pass the solver of these unknowns"):
        petsc_h2.Laplace.from_operator(0.0, np.eye(9), sp.eye_array(9), np.arange(9), solver=solver, comm=MPI.COMM_SELF)


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore:the TAO has not converged")
def test_rows_that_a_penalty_pins(options):
    options["tao_max_it"] = 1
    free = POINTS[:, 0] > 0
    prior = sp.csr_array(PRIOR + sp.diags_array(1e20 * ~free))
    laplace = petsc_h2.posterior(solved(MISFIT, prior, POINTS, options, {"pc_type": "h2"})[0])
    truth = np.full(N, 1e-20)
    truth[free] = np.diag(np.linalg.inv((MISFIT + PRIOR)[np.ix_(free, free)]))
    assert laplace.matrix.report.method == "lowrank"
    assert np.allclose(whole(laplace.variance()), truth, rtol=0.05, atol=0)


@pytest.mark.slow
def test_on_a_device(gpu, options, tmp_path):
    tao, _ = solved(MISFIT, PRIOR, POINTS, options, {"pc_type": "h2", "pc_h2_device": "gpu"}, 0.01)
    laplace = petsc_h2.posterior(tao, checkpoint=tmp_path / "samples")
    assert (laplace.matrix._tree.backend, laplace.matrix.report.method) == (gpu, "lowrank")
    check_posterior(laplace, 1.01 * MISFIT + PRIOR, 0.05)
    on_host = low_rank(1.01 * MISFIT, mean=laplace.mean)
    assert laplace.information_gain(PRIOR) == pytest.approx(on_host.information_gain(PRIOR), abs=0.1)
    samples = laplace.sample(2)
    assert np.allclose(laplace.log_density(samples), on_host.log_density(samples), atol=1)
    assert laplace.variance_of(MASS) == pytest.approx(on_host.variance_of(MASS), rel=0.1)


@pytest.mark.mpi
def test_variances_that_the_data_all_but_remove():
    n, noise = 3000, 1e-4
    x, spacing = np.linspace(0, 1, n, retstep=True)
    slopes = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    prior = petsc_h2.Matern(
        sp.csr_array(slopes.T @ slopes / spacing)[mine(n)], spacing, x[mine(n)], length=2.0, comm=COMM
    )
    seen = np.isin(np.arange(n), [600, 1500, 2400])
    laplace = petsc_h2.Laplace.from_operator(
        0.0, lambda v: seen[mine(n), None] / noise**2 * v, prior, x[mine(n)], comm=COMM
    )
    assert np.allclose(whole(laplace.variance())[seen], noise**2, rtol=1e-3, atol=0)
