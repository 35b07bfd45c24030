"""Posteriors of unknowns in different units, and what the warnings of a posterior blame."""

from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.stats import truncnorm
from test_laplace import solved

import petsc_h2
from petsc_h2.bayes import units
from support import WORLD, Counted, aij, compress, covariance, grid_laplacian, grid_points, mine, whole

N = 288
POINTS, ROWS = np.tile(grid_points(12), (2, 1)), mine(N)
MISFIT = np.kron([[2, 1], [1, 2]], np.linalg.matrix_power(covariance(grid_points(12), 0.2), 2))
PRIOR = sp.csr_array(sp.block_diag([0.02 * (grid_laplacian(12) + sp.eye_array(144))] * 2))
COVARIANCE = np.linalg.inv(MISFIT + PRIOR)
TWO_FIELDS = np.repeat([1e-3, 1e6], 144)


def scaled(matrix, scales):
    sides = sp.diags_array(scales)
    return sp.csr_array(sides @ matrix @ sides) if sp.issparse(matrix) else sides @ matrix @ sides


def from_operator(misfit, prior, **settings):
    return petsc_h2.Laplace.from_operator(0.0, misfit, sp.csr_array(prior)[ROWS], POINTS[ROWS], comm=WORLD, **settings)


def check_in_units(laplace, scales, rtol):
    """Dense algebra in like units is the truth."""
    root = np.linalg.cholesky(MISFIT + PRIOR)
    inverse = scaled(whole(laplace.covariance(np.arange(N))), scales)
    assert np.abs(np.linalg.eigvalsh(root.T @ inverse @ root) - 1).max() < rtol
    assert np.allclose(whole(laplace.variance()) * scales**2, np.diag(COVARIANCE), rtol=rtol, atol=0)
    assert laplace.logdet() == pytest.approx(2 * np.log(np.diag(root) * scales).sum(), abs=N * rtol / 10)
    samples = laplace.sample(200)
    squares = np.square(root.T @ (scales[:, None] * whole(samples - laplace.mean[:, None]))).sum(axis=0)
    assert squares.mean() == pytest.approx(N, rel=0.03)
    assert np.allclose(laplace.log_density(laplace.mean) - laplace.log_density(samples), squares / 2, rtol=rtol)


@pytest.mark.parametrize(
    ("scales", "has_prior"),
    [
        pytest.param(TWO_FIELDS, np.ones(N), marks=pytest.mark.mpi),
        (10 ** np.random.default_rng(0).uniform(-8, 8, N), np.ones(N)),
        (TWO_FIELDS, np.repeat([1.0, 0.0], 144)),
        (TWO_FIELDS, np.zeros(N)),
    ],
    ids=["two fields", "each its own", "one prior in the operator", "both priors in the operator"],
)
def test_from_an_operator_in_any_units(scales, has_prior):
    prior = scaled(PRIOR, has_prior)
    operator = Counted(scaled(MISFIT + (PRIOR - prior), scales))
    laplace = from_operator(operator, scaled(prior, scales))
    check_in_units(laplace, scales, 0.05)
    assert laplace.report.products == operator.products
    x = np.random.default_rng(0).random(N)
    assert np.allclose(whole(laplace.matrix @ (x / scales)[ROWS]) / scales, (MISFIT + PRIOR) @ x, rtol=1e-3)


@pytest.mark.parametrize("pc", [{"pc_type": "none"}, {"pc_type": "h2", "pc_h2_rtol": 1e-3}])
@pytest.mark.filterwarnings("ignore:the TAO has not converged")
def test_from_a_tao_in_any_units(options, pc):
    options["tao_max_it"] = 1
    tao, operator = solved(scaled(MISFIT, TWO_FIELDS), scaled(PRIOR, TWO_FIELDS), POINTS, options, pc)
    laplace = petsc_h2.posterior(tao)
    check_in_units(laplace, TWO_FIELDS, 0.05)
    assert laplace.report.products == operator.products


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the TAO has not converged", "ignore:the error of H")
def test_on_a_device_and_with_a_dense_row(gpu, options):
    options["tao_max_it"] = 1
    row = sp.csr_array((np.full(N, 1e-4), (np.zeros(N, int), np.arange(N))), shape=(N, N))
    pc = {"pc_type": "h2", "pc_h2_device": "gpu", "pc_h2_rtol": 1e-2, "ksp_max_it": 1}
    prior = scaled(PRIOR + row + row.T, TWO_FIELDS)
    laplace = petsc_h2.posterior(solved(scaled(MISFIT - row - row.T, TWO_FIELDS), prior, POINTS, options, pc)[0])
    assert laplace.matrix._tree.backend is gpu
    for each in (laplace, petsc_h2.Laplace(0.0, laplace.matrix)):
        assert np.allclose(whole(each.variance()) * TWO_FIELDS**2, np.diag(COVARIANCE), rtol=0.05, atol=0)
    assert laplace.information_gain(prior[ROWS]) > 0


def test_a_matrix_in_any_units():
    h = compress(MISFIT, POINTS, rtol=1e-10).diagonal_scale(TWO_FIELDS[ROWS], TWO_FIELDS[ROWS])
    laplace = petsc_h2.Laplace(0.0, h + scaled(PRIOR, TWO_FIELDS)[ROWS])
    check_in_units(laplace, TWO_FIELDS, 1e-5)
    gain = (np.trace(PRIOR @ COVARIANCE) - N - np.linalg.slogdet(PRIOR @ COVARIANCE)[1]) / 2
    assert laplace.information_gain(scaled(PRIOR, TWO_FIELDS)[ROWS]) == pytest.approx(gain)


@pytest.mark.parametrize("written_in_units", [True, False])
@pytest.mark.filterwarnings("ignore:the posterior stopped")
def test_a_checkpoint_serves_with_or_without_the_units(tmp_path, monkeypatch, written_in_units):
    scales, spent = np.repeat([1.0, 100.0], 144), []
    for even in (units._EVEN if written_in_units else 1e300, units._EVEN):
        monkeypatch.setattr(units, "_EVEN", even)
        operator = Counted(scaled(MISFIT, scales))
        laplace = from_operator(operator, scaled(PRIOR, scales), checkpoint=tmp_path / "samples")
        assert laplace.report.products == operator.products
        spent.append(operator.products)
    check_in_units(laplace, scales, 0.05)
    assert spent[1] < spent[0] / 3


def test_a_loose_matrix_warns_and_names_a_tolerance_that_serves():
    misfit, prior = covariance(POINTS[:144], 0.2), 0.02 * sp.eye_array(144, format="csr")[mine(144)]
    truth = np.diag(np.linalg.inv(misfit + 0.02 * np.eye(144)))
    with pytest.warns(RuntimeWarning, match="variances may be off by") as caught:
        loose = petsc_h2.Laplace(0.0, compress(misfit, POINTS[:144], rtol=1e-2, leafsize=16) + prior)
    assert not np.allclose(whole(loose.variance()), truth, rtol=0.05, atol=0)
    rtol = float(str(caught[0].message).split("rtol below ")[1].split(",")[0])
    tight = petsc_h2.Laplace(0.0, compress(misfit, POINTS[:144], rtol=rtol, leafsize=16) + prior)
    assert np.allclose(whole(tight.variance()), truth, rtol=0.05, atol=0)


def saddle():
    u = np.random.default_rng(0).standard_normal(N)
    return MISFIT - 1.1 * np.outer(u, u) / (u @ COVARIANCE @ u)


@pytest.mark.mpi
def test_a_saddle_has_no_gaussian():
    with pytest.raises(ValueError, match=r"a product shows that the Hessian is not positive definite.*Gauss-Newton"):
        from_operator(Counted(saddle()), PRIOR)
    with pytest.raises(ValueError, match="does not explain that; use a Gauss-Newton"):
        petsc_h2.Laplace(0.0, compress(saddle(), POINTS, rtol=1e-8) + PRIOR[ROWS])
    with pytest.raises(ValueError, match="add a proper prior"):
        petsc_h2.Laplace(0.0, compress(np.ones((N, N)), POINTS))


@pytest.mark.mpi
def test_the_prior_is_not_counted_twice_in_silence():
    hessian = MISFIT[:, ::20] @ MISFIT[::20] / 1e4 + PRIOR
    solver = petsc_h2.HessianSolver(POINTS[ROWS], comm=WORLD)
    solver.solve(Counted(hessian), POINTS[ROWS, 0], PRIOR[ROWS])
    with pytest.raises(ValueError, match="whole Hessian that the solver was given"):
        from_operator(operator := Counted(hessian), PRIOR, solver=solver)
    assert operator.products == 2  # one of them shows that the function takes blocks
    with pytest.warns(RuntimeWarning, match="misfit seems to include the regularization"):
        from_operator(Counted(hessian), PRIOR)
    with pytest.warns(RuntimeWarning, match="H seems to include the regularization"):
        petsc_h2.Laplace(0.0, compress(hessian, POINTS, rtol=1e-8) + PRIOR[ROWS])
    laplace = from_operator(Counted(hessian - PRIOR), PRIOR, solver=solver)
    assert np.allclose(whole(laplace.variance()), np.diag(np.linalg.inv(hessian)), rtol=0.05, atol=0)


@pytest.mark.mpi
@pytest.mark.parametrize("share", [0.05, 0.7])
def test_active_bounds_narrow_the_error_bars_and_many_warn(share):
    """The unknowns are independent, so the posterior of each is a truncated normal one."""
    rng = np.random.default_rng(0)
    centres = np.where(rng.random(N) < share, -rng.uniform(4, 9, N), 5.0)
    fixed = np.arange(N) == 7
    matrix = aij(sp.eye_array(N))
    petsc_h2.set_coordinates(matrix, POINTS[ROWS])
    x, gradient, lower, upper = (matrix.createVecRight() for _ in range(4))
    lower.array[:], upper.array[:] = 0.0, np.where(fixed, 0.0, 100.0)[ROWS]

    def evaluate(tao, x, gradient):
        gradient.array[:] = x.array_r - centres[ROWS]
        return gradient.dot(gradient) / 2

    tao = PETSc.TAO().create()
    tao.setType("bnls")
    tao.setSolution(x)
    tao.setVariableBounds(lower, upper)
    tao.setObjectiveGradient(evaluate, gradient)
    tao.setHessian(lambda *_: None, matrix, matrix)
    tao.solve()
    with pytest.warns(RuntimeWarning, match="unknowns lie on their bounds") if share > 0.5 else nullcontext():
        variance = whole(petsc_h2.posterior(tao).variance())
    ratios = (variance / truncnorm.var(-centres, 100 - centres))[~fixed]
    assert 0.999 < ratios.min() < ratios.max() < 1.3
    assert variance[fixed] < 1e-12


def noisy(x):
    y = MISFIT @ whole(x)
    return (y + 1e-4 * np.abs(y).max() * np.sin(1e9 * y))[ROWS]


CAUSES = {"saddle": "Gauss-Newton", "singular": "singular", "noise": "noisy", "budget": "budget", "loose": "tightly"}


@pytest.mark.parametrize(
    ("cause", "make"),
    [
        ("loose", lambda: petsc_h2.Laplace(0.0, compress(MISFIT, POINTS, rtol=1e-2) + PRIOR[ROWS])),
        ("singular", lambda: from_operator(Counted(np.ones((N, N))), 0 * PRIOR)),
        ("noise", lambda: from_operator(noisy, PRIOR)),
        ("budget", lambda: from_operator(Counted(MISFIT), PRIOR, max_products=60)),
    ],
)
def test_one_warning_names_the_true_cause_and_no_other(cause, make):
    with pytest.warns(RuntimeWarning) as caught:
        make()
    (warning,) = caught
    assert [name for name, word in CAUSES.items() if word in str(warning.message)] == [cause]
