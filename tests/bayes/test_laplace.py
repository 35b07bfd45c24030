"""The Gaussian posterior and the priors, against dense algebra and closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from petsc4py import PETSc
from scipy.spatial.distance import cdist
from scipy.special import kv
from scipy.stats import multivariate_normal

import petsc_h2
from petsc_h2.bayes.acceptance import PosteriorAcceptance
from petsc_h2.factor import plan
from petsc_h2.model.tuning import Tuning
from support import WORLD, Counted, aij, cloud, compress, covariance, entries, graph_laplacian, mine, shell, whole


def gaussian(n=400, dim=2, sparse=None, **settings):
    points, mean = cloud(n, dim), cloud(n, 1, 5)[:, 0]
    sparse = graph_laplacian(points) + 3 * sp.eye_array(n) if sparse is None else sparse
    h = compress(covariance(points), points, **{"rtol": 1e-3} | settings) + sp.csr_array(sparse)[mine(n)]
    return petsc_h2.Laplace(mean[mine(n)], h), mean, entries(h)


def grid_matrices(side, dim):
    """Stiffness, lumped mass and points of linear elements on the unit cube, with one-point quadrature across."""
    h, ends = 1 / (side - 1), np.r_[0.5, np.ones(side - 2), 0.5]
    line, weights = sp.diags_array([-1.0, 2 * ends, -1.0], offsets=[-1, 0, 1], shape=(side, side)) / h, h * ends
    stiffness, mass = line, weights
    for _ in range(dim - 1):
        stiffness = sp.kron(stiffness, sp.diags_array(weights)) + sp.kron(sp.diags_array(mass), line)
        mass = np.kron(mass, weights)
    return sp.csr_array(stiffness), mass, np.indices((side,) * dim).reshape(dim, -1).T * h


@pytest.mark.mpi
def test_every_query_matches_dense_algebra():
    laplace, mean, precision = gaussian()
    inverse, x, rows = np.linalg.inv(precision), cloud(400, 3, 1), mine(400)
    assert np.allclose(whole(laplace.variance()), np.diag(inverse), rtol=1e-11)
    assert np.allclose(whole(laplace.covariance([7, 399])), inverse[:, [7, 399]], atol=1e-13)
    assert np.allclose(whole(laplace.covariance(0)), inverse[0], atol=1e-13)
    assert np.allclose(laplace.variance_of(x[rows]), np.diag(x.T @ inverse @ x))
    regions = sp.random_array((400, 300), density=0.02, random_state=0, format="csr")
    assert np.allclose(laplace.variance_of(regions[rows]), np.diag(regions.T @ inverse @ regions))
    assert np.allclose(laplace.log_density(x[rows]), multivariate_normal(mean, inverse).logpdf(x.T))
    assert laplace.log_density(mean[rows]) == pytest.approx(multivariate_normal(mean, inverse).logpdf(mean))
    assert laplace.logdet() == pytest.approx(np.linalg.slogdet(precision)[1])


@pytest.mark.filterwarnings("ignore:H seems to include")  # with one unknown, its two parts are equal
@given(
    n=st.integers(1, 200),
    dim=st.integers(1, 3),
    leafsize=st.integers(2, 40),
    density=st.sampled_from([0, 0.003, 0.05]),
    penalty=st.sampled_from([0, 1e20]),
)
def test_the_variance_for_any_shape(n, dim, leafsize, density, penalty):
    half = sp.random_array((n, n), density=density, random_state=n)
    sparse = half @ half.T + sp.diags_array(1 + 0.01 * n + penalty * (np.arange(n) % 7 == 3))
    laplace, _, precision = gaussian(n, dim, sparse, leafsize=leafsize)
    scales = np.diag(precision) ** -0.5
    assert np.allclose(
        laplace.variance(), np.diag(np.linalg.inv(precision * np.outer(scales, scales))) * scales**2, atol=0
    )


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["strong", "tempered"])
def test_the_variance_is_that_of_the_samples_factor(monkeypatch, kind):
    monkeypatch.setattr(plan, "WIDE_FRONT", 0)
    if kind == "strong":
        laplace = gaussian(sparse=sp.eye_array(400), eta=0.9, leafsize=16)[0]
    else:
        with pytest.warns(RuntimeWarning, match="were given the weight"):
            laplace = gaussian(sparse=1e-3 * sp.eye_array(400), rtol=1e-2)[0]
    assert np.allclose(whole(laplace.variance()), np.diag(whole(laplace.covariance(np.arange(400)))), rtol=1e-9)


@pytest.mark.mpi
def test_whitened_samples_are_white_and_do_not_depend_on_the_ranks():
    laplace, mean, precision = gaussian(100, leafsize=12)
    samples = whole(laplace.sample(10000, seed=3))
    white = np.linalg.cholesky(precision).T @ (samples - mean[:, None])
    spectrum = np.linalg.eigvalsh(white @ white.T / 10000)
    assert 0.88**2 < spectrum[0] < spectrum[-1] < 1.12**2  # (1 ± √(n / count))², by Marchenko and Pastur
    points = cloud(100)
    alone = petsc_h2.compress(covariance(points), points, rtol=1e-3, leafsize=12, comm=MPI.COMM_SELF)
    alone = petsc_h2.Laplace(mean, alone + (graph_laplacian(points) + 3 * sp.eye_array(100)))
    assert np.allclose(alone.sample(10000, seed=3), samples, atol=1e-6)
    assert not np.allclose(alone.sample(1, seed=4), alone.sample(1, seed=3))


@pytest.mark.mpi
@pytest.mark.parametrize("as_matern", [True, False])
def test_evidence_and_information_gain_of_a_linear_model(as_matern):
    stiffness, mass, points = grid_matrices(16, 2)
    rows, rng, noise = mine(256), np.random.default_rng(0), 0.1
    prior = petsc_h2.Matern(stiffness[rows], mass[rows], points[rows], length=0.4, mean=0.5, comm=WORLD)
    precision, forward = whole(prior.precision.toarray()), np.exp(-cdist(cloud(40), points) / 0.1) / 10
    data, prior_covariance, prior_mean = rng.standard_normal(40), np.linalg.inv(precision), np.full(256, 0.5)
    posterior = np.linalg.inv(forward.T @ forward / noise**2 + precision)
    mean = posterior @ (forward.T @ data / noise**2 + precision @ prior_mean)

    # The prior is inside the compressed part, so its pattern is new to the factorization.
    laplace = petsc_h2.Laplace(mean[rows], compress(np.linalg.inv(posterior), points, rtol=1e-11))
    given = (prior,) if as_matern else (aij(sp.csr_array(precision)), 0.5)
    marginal = multivariate_normal(forward @ prior_mean, forward @ prior_covariance @ forward.T + noise**2 * np.eye(40))
    likelihood = multivariate_normal(forward @ mean, noise**2).logpdf(data)
    assert laplace.log_evidence(likelihood, *given) == pytest.approx(marginal.logpdf(data))
    ratio, offset = precision @ posterior, mean - prior_mean
    gain = (np.trace(ratio) - 256 - np.linalg.slogdet(ratio)[1] + offset @ precision @ offset) / 2
    assert laplace.information_gain(*given) == pytest.approx(gain)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("side", "dim", "length", "error"),
    [(201, 1, 0.2, 0.01), (61, 2, 0.25, 0.03), pytest.param(17, 3, 0.4, 0.2, marks=pytest.mark.slow)],
)
def test_the_matern_prior_has_its_variance_and_its_correlation(side, dim, length, error):
    stiffness, mass, points = grid_matrices(side, dim)
    rows, centre, nu = mine(len(points)), len(points) // 2, 2 - dim / 2
    settings = {"length": length, "variance": 3.0, "comm": WORLD}
    plain = petsc_h2.Matern(aij(stiffness), aij(sp.diags_array(mass)), points[rows], uniform=False, **settings)
    scaled = np.sqrt(8 * nu) / length * np.linalg.norm(points - points[centre], axis=1) + 1e-12
    shape = scaled**nu * kv(nu, scaled)
    near = scaled < 2
    assert np.abs(whole(plain.covariance(centre)) - 3 * shape / shape[centre])[near].max() < 3 * error
    assert whole(plain.variance())[0] > 1.8 * 3
    uniform = petsc_h2.Matern(stiffness[rows], mass[rows], points[rows], **settings)
    assert np.allclose(uniform.variance(), 3.0, rtol=1e-7)


def posterior_problem(kind):
    stiffness, mass, points = grid_matrices(32, 2)
    forward = np.exp(-cdist(points if kind == "informative" else points[::90], points) / 0.03)
    return 30 * forward.T @ forward, sp.csr_array(stiffness + sp.diags_array(mass)), points


def check_posterior(laplace, hessian, rtol):
    inverse = whole(laplace.covariance(np.arange(len(hessian))))
    root = np.linalg.cholesky(inverse)
    truth = np.abs(np.linalg.eigvalsh(root.T @ hessian @ root) - 1).max()
    assert laplace.report.converged
    assert truth <= rtol
    assert 0.9 * truth - 1e-9 <= laplace.report.error <= 1.2 * truth + 1e-9
    assert np.allclose(whole(laplace.variance()), np.diag(np.linalg.inv(hessian)), rtol=rtol, atol=0)


@pytest.mark.mpi
@pytest.mark.parametrize(("kind", "most"), [("informative", 600), ("few data", 60)])
def test_refinement_meets_its_tolerance_relative_to_the_posterior(kind, most):
    misfit, regularization, points = posterior_problem(kind)
    operator, rows = Counted(misfit), mine(1024)
    laplace = petsc_h2.Laplace.from_operator(0.0, operator, regularization[rows], points[rows], comm=WORLD)
    check_posterior(laplace, misfit + regularization, 0.05)
    assert laplace.report.products == operator.products < most


def test_one_wild_check_does_not_cost_products(monkeypatch):
    misfit, regularization, points = posterior_problem("informative")
    usual = petsc_h2.Laplace.from_operator(0.0, misfit, regularization, points).report.products
    measure, wild = PosteriorAcceptance._measure, [1e8]
    monkeypatch.setattr(
        PosteriorAcceptance,
        "_measure",
        lambda *given: max(measure(*given), wild.pop() if wild else 0.0),
    )
    assert petsc_h2.Laplace.from_operator(0.0, misfit, regularization, points).report.products < 1.3 * usual


@pytest.mark.mpi
def test_a_budget_that_runs_out_is_reported():
    misfit, regularization, points = posterior_problem("informative")
    operator, rows = Counted(misfit), mine(1024)
    with pytest.warns(RuntimeWarning) as caught:
        laplace = petsc_h2.Laplace.from_operator(
            0.0, operator, regularization[rows], points[rows], rtol=1e-3, max_products=120, comm=WORLD
        )
    assert "budget of 120 products" in str(caught[-1].message)
    assert (laplace.report.converged, operator.products <= 120, laplace.report.error > 1e-3) == (False, True, True)


def solved(misfit, regularization, points, options, pc_options, drift=0.0, kind="nls"):
    """A TAO that has minimized the quadratic. Its Hessian then moves by `drift`."""
    operator, rows, matrix = Counted(misfit + regularization), mine(len(points)), misfit + regularization
    amat, load = shell(operator, points), matrix @ np.sin(40 * points[:, 0] * points[:, -1])

    def evaluate(tao, x, gradient):
        image = matrix @ whole(x.array_r)
        gradient.array[:] = (image - load)[rows]
        return whole(x.array_r) @ (image / 2 - load)

    for name, value in pc_options.items():
        options[f"tao_nls_{name}"] = value
    tao = PETSc.TAO().create()
    tao.setType(kind)
    tao.setSolution(amat.createVecRight())
    tao.setObjectiveGradient(evaluate, amat.createVecRight())
    tao.setHessian(lambda *_: amat.assemble(), amat, aij(regularization))
    tao.setFromOptions()
    tao.solve()
    operator.matrix, operator.products = (1 + drift) * misfit + regularization, 0
    return tao, operator


@pytest.mark.slow
@pytest.mark.mpi
def test_a_posterior_goes_on_from_the_samples_of_the_pc(options, monkeypatch):
    monkeypatch.setattr("petsc_h2.precondition.learned.LearnedHessian.tuning", Tuning(share_for_samples=20.0))
    problem, spent = posterior_problem("informative"), {}
    for name, pc_options, drift in (
        ("none", {"pc_type": "none"}, 0.0),
        ("adaptive", {"pc_type": "h2", "ksp_rtol": 1e-3}, 0.0),
        ("moved", {"pc_type": "h2"}, 0.3),
        ("crude", {"pc_type": "h2", "pc_h2_rtol": 1e-2}, 0.0),
        ("tolerance", {"pc_type": "h2", "pc_h2_rtol": 1e-6}, 0.0),
    ):
        tao, operator = solved(*problem, options, pc_options, drift)
        laplace = petsc_h2.posterior(tao)
        check_posterior(laplace, operator.matrix, 0.05)
        assert np.array_equal(laplace.mean, tao.getSolution().array)
        assert laplace.report.products == operator.products
        assert (laplace.report.reused >= 96) == (name not in ("none", "moved"))
        spent[name] = operator.products
    assert max(spent["adaptive"], spent["crude"]) < spent["none"] - 60
    assert spent["tolerance"] < 30


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore:the TAO has not converged")
def test_a_stiff_prior_is_not_taken_for_a_penalty(options):
    stiffness, mass, points = grid_matrices(2000, 1)
    rows, averages = mine(2000), np.kron(np.eye(20), np.full(100, 0.1))
    prior = petsc_h2.Matern(stiffness[rows], mass[rows], points[rows], length=0.3, comm=WORLD)
    precision, misfit = sp.csr_array(whole(prior.precision.toarray())), averages.T @ averages
    tao, _ = solved(misfit, precision, points, options, {"pc_type": "h2", "pc_h2_rtol": 1e-6})
    truth = np.diag(np.linalg.inv(misfit + precision))
    assert truth.max() < 0.1
    assert np.allclose(whole(petsc_h2.posterior(tao).variance()), truth, rtol=0.05, atol=0)


def test_a_quasi_newton_matrix_is_not_taken_for_the_hessian(options):
    options["tao_max_it"] = 2
    with pytest.raises(ValueError, match="quasi-Newton matrix in the place of the Hessian"):
        petsc_h2.posterior(solved(*posterior_problem("few data"), options, {}, kind="bqnktr")[0])


@pytest.mark.mpi
def test_samples_on_a_strong_partition_do_not_depend_on_the_ranks():
    points, found = cloud(900), []
    for comm, rows in ((WORLD, mine(900)), (MPI.COMM_SELF, slice(900))):
        settings = {"rtol": 1e-3, "admissibility": "strong", "leafsize": 16, "method": "sketch", "comm": comm}
        h = petsc_h2.compress(covariance(points, 0.1)[rows], points[rows], **settings)
        found.append(petsc_h2.Laplace(0.0, h.shift(1.0)).sample(2))
    assert np.allclose(whole(found[0]), found[1], atol=1e-5)


@pytest.mark.mpi
def test_bad_input():
    laplace, _, _ = gaussian(50)
    stiffness, mass, points = grid_matrices(6, 2)
    rows, h = mine(36), laplace.matrix

    def matern(**changes):
        given = {"stiffness": stiffness[rows], "mass": mass[rows], "points": points[rows], "length": 1.0, "comm": WORLD}
        return petsc_h2.Matern(**given | changes)

    for call, error, message in [
        (lambda: petsc_h2.Laplace(np.zeros(51), h), ValueError, "mean has shape"),
        (lambda: petsc_h2.Laplace(np.nan, h), ValueError, "mean has NaN"),
        (lambda: petsc_h2.Laplace(0.0, np.eye(50)), TypeError, "make an H2Matrix"),
        (lambda: laplace.sample(-1), ValueError, "count is -1"),
        (lambda: laplace.covariance(50), ValueError, "from 0 to 49"),
        (lambda: laplace.information_gain(graph_laplacian(cloud(50))[mine(50)]), ValueError, "not positive definite"),
        (lambda: laplace.information_gain(laplace), TypeError, "pass the prior as a Matern"),
        (lambda: matern(length=0.0), ValueError, "length is 0.0"),
        (lambda: matern(mass=-mass[rows]), ValueError, "positive diagonal"),
        (lambda: petsc_h2.posterior(PETSc.TAO().create()), ValueError, "no Hessian"),
    ]:
        with pytest.raises(error, match=message):
            call()
