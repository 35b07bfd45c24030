"""Priors with a consistent mass, an anisotropy or a Robin boundary, against dense algebra and closed forms."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from test_laplace import check_posterior, solved
from test_low_rank import is_low_rank

import petsc_h2
from support import WORLD, Counted, aij, cloud, mine, shell, whole


def triangles(side):
    """For linear triangles on the unit square: the matrices of ∫ ∂ᵢu ∂ⱼv, the mass, the boundary's mass and points."""
    points = np.indices((side, side)).reshape(2, -1).T / (side - 1)
    index = np.arange(side**2).reshape(side, side)
    a, b, c, d = (each.ravel() for each in (index[:-1, :-1], index[1:, :-1], index[:-1, 1:], index[1:, 1:]))
    cells = np.r_[np.c_[a, b, d], np.c_[a, d, c]]
    slopes = np.linalg.inv(np.dstack([np.ones(cells.shape), points[cells]]))[:, 1:]
    pattern = np.repeat(cells, 3, axis=1).ravel(), np.tile(cells, 3).ravel()

    def assembled(blocks):
        return sp.csr_array((np.broadcast_to(blocks, (len(cells), 3, 3)).ravel(), pattern)) / (2 * (side - 1) ** 2)

    parts = [[assembled(slopes[:, i, :, None] * slopes[:, j, None]) for j in range(2)] for i in range(2)]
    return parts, assembled((1 + np.eye(3)) / 12), (abs(points - 0.5).max(axis=1) > 0.499) / (side - 1), points


N = 256
ROWS = mine(N)
PARTS, MASS, BOUNDARY, POINTS = triangles(16)
STIFFNESS = PARTS[0][0] + PARTS[1][1]
ROOT = 0.1 * STIFFNESS + 2 * MASS
TRUE = ROOT @ np.linalg.solve(MASS.toarray(), ROOT.toarray())
LUMPED = sp.csr_array(ROOT @ sp.diags_array(1 / MASS.sum(axis=1)) @ ROOT)
FORWARD = np.exp(-cdist(cloud(20), POINTS) / 0.1)
MISFITS = {"lowrank": FORWARD.T @ FORWARD, "sketch": 1e4 * np.exp(-cdist(POINTS, POINTS) / 0.1)}


def from_operator(misfit, prior, **settings):
    return petsc_h2.Laplace.from_operator(1.0, Counted(misfit), prior, POINTS[ROWS], comm=WORLD, **settings)


def matern(**changes):
    given = {"stiffness": STIFFNESS[ROWS], "mass": MASS[ROWS], "points": POINTS[ROWS], "length": 0.5, "comm": WORLD}
    return petsc_h2.Matern(**given | changes)


@pytest.mark.parametrize(
    ("route", "unit"),
    [
        pytest.param("lowrank", 1, marks=pytest.mark.mpi),
        pytest.param("sketch", 1, marks=pytest.mark.mpi),
        ("lowrank", 1e3),
    ],
)
def test_an_operator_gives_the_posterior_of_the_true_prior(route, unit):
    scales = np.where(POINTS[:, 0] < 0.5, 1.0, unit)
    misfit, true, lumped = (np.outer(scales, scales) * each for each in (MISFITS[route], TRUE, LUMPED.toarray()))
    lumped = sp.csr_array(lumped)[ROWS]
    laplace = from_operator(misfit, Counted(true), approximation=lumped)
    check_posterior(laplace, misfit + true, 0.05)
    assert is_low_rank(laplace) == (route == "lowrank")
    assert laplace.report.products <= 1.2 * from_operator(misfit, lumped).report.products + 8

    inverse = whole(laplace.covariance(np.arange(N)))
    ratio = -np.linalg.slogdet(true @ inverse)[1]
    again = Counted(true)
    assert laplace.information_gain(again, 1.0) == pytest.approx((np.trace(true @ inverse) - N + ratio) / 2, abs=0.01)
    assert laplace.log_evidence(0.0, again, 1.0) == pytest.approx(-ratio / 2, abs=0.01)
    assert again.products < 10


def test_the_information_gain_over_another_operator():
    laplace = from_operator(MISFITS["lowrank"], Counted(TRUE), approximation=LUMPED)
    ratio = 2 * TRUE @ laplace.covariance(np.arange(N))
    gain = (np.trace(ratio) - N + 2 * TRUE.sum() - np.linalg.slogdet(ratio)[1]) / 2
    assert laplace.information_gain(2 * TRUE, approximation=2 * LUMPED) == pytest.approx(gain, abs=0.01)


def solved_with_lumped_pmat(options, **pc):
    return solved(MISFITS["lowrank"] + TRUE - LUMPED, LUMPED, POINTS, options, {"pc_type": "h2"} | pc)


@pytest.mark.mpi
def test_a_tao_whose_pmat_is_the_lumped_prior(options):
    tao, operator = solved_with_lumped_pmat(options)
    told = petsc_h2.posterior(tao, prior=shell(Counted(TRUE)))
    assert told.report.products == operator.products < 40
    for laplace in (told, petsc_h2.posterior(tao)):
        check_posterior(laplace, operator.matrix, 0.05)


@pytest.mark.slow
def test_an_operator_on_a_device(gpu, options):
    tao, operator = solved_with_lumped_pmat(options, pc_h2_device="gpu")
    laplace = petsc_h2.posterior(tao, prior=TRUE)
    assert laplace.matrix._tree.backend is gpu
    check_posterior(laplace, operator.matrix, 0.05)
    ratio = TRUE @ laplace.covariance(np.arange(N))
    gain = (np.trace(ratio) - N - np.linalg.slogdet(ratio)[1]) / 2
    assert laplace.information_gain(TRUE, laplace.mean) == pytest.approx(gain, abs=0.01)


@pytest.mark.mpi
def test_a_matern_prior_with_everything_is_the_dense_formula():
    tensor = np.array([[2.0, 0.5], [0.5, 0.7]])
    stiffness = sum(tensor[i, j] * PARTS[i][j] for i, j in np.ndindex(2, 2))
    kappa = np.sqrt(8) / 0.5
    root = (stiffness + kappa**2 * MASS + sp.diags_array(kappa / 1.42 * BOUNDARY)).toarray()
    true = root @ np.linalg.solve(MASS.toarray(), root) / (4 * np.pi * kappa**2 * np.sqrt(np.linalg.det(tensor)))
    settings = {"anisotropy": tensor, "boundary_mass": BOUNDARY[ROWS], "consistent": True, "uniform": False}
    prior = matern(stiffness=aij(stiffness), **settings)
    precision = whole(prior.precision.toarray())
    assert np.abs(scipy.linalg.eigvalsh(precision, true) - 1).max() < 0.01
    in_parts = matern(stiffness=[[each[ROWS] for each in row] for row in PARTS], **settings)
    assert np.allclose(whole(in_parts.precision.toarray()), precision)
    variance = whole(from_operator(MISFITS["lowrank"], prior).variance())
    assert np.allclose(variance, np.diag(np.linalg.inv(MISFITS["lowrank"] + true)), rtol=0.05, atol=0)


@pytest.mark.mpi
@pytest.mark.parametrize("uniform", [True, False])
@pytest.mark.parametrize("length", [0.05, 0.5, 20.0])
def test_a_matern_prior_needs_no_factor_of_its_precision_for_variances(uniform, length):
    prior = matern(uniform=uniform, length=length, variance=3.0, boundary_mass=BOUNDARY[ROWS])
    precision = whole(prior.precision.toarray())
    assert np.allclose(whole(prior.variance()), np.diag(np.linalg.inv(precision)), rtol=1e-5, atol=0)
    assert prior.logdet() == pytest.approx(np.linalg.slogdet(precision)[1], abs=1e-4)
    assert "_gaussian" not in vars(prior)
    prior.mean += 1e6  # which is the user's copy
    assert abs(prior.sample(1)).max() < 100
    assert np.allclose(precision @ whole(prior.covariance(7)), np.eye(N)[7], atol=1e-6)


def test_anisotropy_stretches_the_correlation_and_robin_levels_the_variance():
    parts, mass, boundary, points = triangles(41)
    settings = {"length": 0.25, "variance": 3.0, "uniform": False}
    prior = petsc_h2.Matern(parts, mass, points, anisotropy=np.diag([2.25, 1.0]), **settings)
    column = prior.covariance(len(points) // 2).reshape(41, 41)
    assert column[20, 20] == pytest.approx(3.0, rel=0.05)
    assert column[26, 20] == pytest.approx(column[20, 24], rel=0.03)
    assert prior.variance().max() > 3.5 * 3
    assert np.allclose(petsc_h2.Matern(parts, mass, points, boundary_mass=boundary, **settings).variance(), 3, rtol=0.3)


@pytest.mark.mpi
def test_bad_input():
    misfit, lumped = MISFITS["lowrank"], LUMPED[ROWS]
    nearly_singular = sp.csr_array(MASS - 0.99 * sp.diags_array(MASS.diagonal() / 2))
    for call, error, message in [
        (lambda: from_operator(misfit, Counted(TRUE)), TypeError, "sparse matrix near it as approximation="),
        (lambda: from_operator(misfit, Counted(TRUE), approximation=TRUE[ROWS]), TypeError, "approximation is a nd"),
        (lambda: from_operator(misfit, Counted(np.triu(TRUE)), approximation=lumped), ValueError, "in the regul.*symm"),
        (lambda: from_operator(misfit, Counted(-TRUE), approximation=lumped), ValueError, "must be positive definite"),
        (lambda: matern(anisotropy=np.diag([1.0, -1.0])), ValueError, "symmetric positive definite 2 by 2"),
        (lambda: matern(anisotropy=np.diag([1.0, 2.0])), ValueError, "not assembled with this anisotropy"),
        (lambda: matern(stiffness=[STIFFNESS[ROWS]]), ValueError, "2 lists of 2 matrices"),
        (lambda: matern(boundary_mass=-BOUNDARY[ROWS]), ValueError, "boundary_mass is not symmetric, or is negative"),
        (lambda: matern(mass=nearly_singular[ROWS], consistent=True), ValueError, "too far from its lumped form"),
    ]:
        with pytest.raises(error, match=message):
            call()
