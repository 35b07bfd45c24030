"""Solves, resolution and other weights of the prior, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp

import petsc_h2
from petsc_h2.bayes import refine
from support import WORLD, Counted, compress, covariance, entries, grid_laplacian, grid_points, mine, whole

pytestmark = pytest.mark.mpi

SIDE = 18
N, POINTS = SIDE**2, grid_points(SIDE)
ROWS = mine(N)
PRIOR = sp.csr_array(grid_laplacian(SIDE) + sp.eye_array(N) / 20)
FORWARD = covariance(POINTS, 0.2)[POINTS[:, 0] < 0.5]
MISFIT = 10 * FORWARD.T @ FORWARD


def posterior(misfit=MISFIT, prior=PRIOR, **settings):
    return petsc_h2.Laplace.from_operator(0.0, Counted(misfit), prior[ROWS], POINTS[ROWS], comm=WORLD, **settings)


@pytest.mark.parametrize("route", ["lowrank", "sketch", "matrix", "units", "operator", "offset"])
def test_resolution_solves_and_other_weights(monkeypatch, route):
    misfit, prior = MISFIT, PRIOR.toarray()
    if route == "sketch":
        monkeypatch.setattr(refine, "_LEAST_FOR_LOW_RANK", np.inf)
    elif route == "units":
        units = np.where(POINTS[:, 1] < 0.5, 1e4, 1.0)
        misfit, prior = (units * each * units[:, None] for each in (misfit, prior))
    elif route == "operator":
        prior += covariance(POINTS) / 100
    elif route == "offset":  # which couples one unknown to all
        links = np.eye(N) - np.eye(N)[0]
        prior += links.T @ links / 100
    if route == "matrix":
        post = petsc_h2.Laplace(0.0, compress(misfit, POINTS, rtol=1e-7) + PRIOR[ROWS])
    elif route == "operator":
        post = posterior(misfit, prior, approximation=PRIOR[ROWS])
    else:
        post = posterior(misfit, sp.csr_array(prior))
    for factor, each in ((1, post), (10, post.reweighted(10)), (30, post.reweighted(10).reweighted(3))):
        precision = misfit + factor * prior
        inverse = np.linalg.inv(precision)
        assert np.allclose(whole(each.variance()), np.diag(inverse), rtol=0.05, atol=0)
        assert np.allclose(whole(each.resolution()), np.diag(inverse @ misfit), rtol=0.05, atol=1e-3)
        assert np.allclose(np.diag(np.linalg.inv(entries(each.matrix))), whole(each.variance()), rtol=1e-5, atol=0)
        error = whole(each.solve(misfit[ROWS, 7])) - (spread := inverse @ misfit[7])
        assert error @ precision @ error <= 0.05**2 * spread @ precision @ spread
        assert each.logdet() == pytest.approx(np.linalg.slogdet(precision)[1], abs=0.6)
        assert each.report.converged


def test_the_tail_of_the_determinant_follows_the_weight():
    misfit = np.eye(N) / 16  # hundreds of eigenvalues are below the tolerance
    post = posterior(misfit)
    for factor in (3, 100):
        truth = np.linalg.slogdet(misfit + factor * PRIOR)[1]
        assert post.reweighted(factor).logdet() == pytest.approx(truth, abs=0.3)
    assert post.reweighted(3).report.products == 0


def test_a_weaker_prior_is_accurate_or_warns():
    post = posterior(misfit := covariance(POINTS))
    with pytest.warns(RuntimeWarning, match="least weight"):
        weak = post.reweighted(0.01)
    errors = whole(weak.variance()) / np.diag(np.linalg.inv(misfit + 0.01 * PRIOR)) - 1
    assert 0.05 < abs(errors).max() <= weak.report.error
    assert not weak.report.converged


def test_bad_input():
    post = posterior()
    for factor in (0, -1.0, np.nan):
        with pytest.raises(ValueError, match="factor"):
            post.reweighted(factor)
    with pytest.raises(ValueError, match="b has shape"):
        post.solve(np.ones(3))
    assert post.solve(np.ones((N, 2))[ROWS]).shape == (len(POINTS[ROWS]), 2)
    with pytest.raises(ValueError, match="no sparse term"):
        petsc_h2.Laplace(0.0, compress(np.eye(N) + covariance(POINTS), POINTS, rtol=1e-6)).resolution()


def test_the_resolution_with_fewer_leaves_than_ranks():
    points, rows, prior = grid_points(3), mine(9), sp.csr_array(grid_laplacian(3) + sp.eye_array(9))
    misfit = covariance(points, 0.2)
    post = petsc_h2.Laplace.from_operator(0.0, Counted(misfit), prior[rows], points[rows], comm=WORLD)
    assert np.allclose(whole(post.resolution()), np.diag(np.linalg.solve(misfit + prior, misfit)), atol=1e-3)
