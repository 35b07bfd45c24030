from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse.linalg import aslinearoperator
from scipy.spatial.distance import cdist

import petsc_h2
from support import (
    WORLD,
    Counted,
    aij,
    cloud,
    compress,
    covariance,
    dense,
    graph_laplacian,
    mine,
    norm2,
    relative_error,
    run_python,
    shell,
    sizes,
    whole,
)

KINDS = {
    "exponential": covariance,
    "blur": lambda points: np.exp(-((cdist(points, points) / 0.15) ** 2)),
    "indefinite": lambda points: np.cos(9 * cdist(points, points)) / (1 + 5 * cdist(points, points)),
    "inverse": lambda points: np.linalg.inv(graph_laplacian(points).toarray() + 0.01 * np.eye(len(points))),
    "graded": lambda points: covariance(points) * np.exp(4 * np.add.outer(points[:, 0], points[:, 0])),
}


def error_of(h, matrix):
    return relative_error(dense(h.__matmul__, len(matrix)), matrix)


@pytest.mark.mpi
@pytest.mark.parametrize(("dim", "rtol", "most"), [(1, 1e-10, 130), (2, 1e-3, 260), (3, 1e-2, 260)])
def test_meets_the_tolerance_and_reports_the_truth(dim, rtol, most):
    points = cloud(1500, dim)
    operator = Counted(covariance(points))
    h = petsc_h2.compress(operator, points[mine(1500)], rtol=rtol, comm=WORLD)
    error = error_of(h, operator.matrix)
    assert h.report.converged
    assert error <= rtol
    assert h.report.error == pytest.approx(error, rel=0.25, abs=1e-13)
    assert h.report.norm == pytest.approx(norm2(operator.matrix), rel=0.02)
    assert h.report.products == operator.products <= most
    assert h.shape == (1500, 1500)
    assert h.nbytes < 0.15 * operator.matrix.nbytes
    assert len(h.report.ranks) == 5


@pytest.mark.slow
@given(
    kind=st.sampled_from(sorted(KINDS)),
    n=st.integers(6, 700),
    dim=st.integers(1, 3),
    digits=st.integers(1, 9),
    leafsize=st.sampled_from([8, 30, 64]),
    seed=st.integers(0, 1000),
)
def test_any_operator_meets_any_tolerance(kind, n, dim, digits, leafsize, seed):
    points = cloud(n, dim, seed)
    matrix = KINDS[kind](points)
    h = compress(matrix, points, rtol=10.0**-digits, leafsize=leafsize, seed=seed)
    assert h.report.converged
    assert error_of(h, matrix) <= 10.0**-digits


@pytest.mark.mpi
def test_the_result_is_the_same_on_any_number_of_ranks_and_in_any_order():
    points = cloud(600)
    matrix, order = covariance(points), np.random.default_rng(0).permutation(600)
    alone = petsc_h2.compress(matrix, points, rtol=1e-2, comm=MPI.COMM_SELF)
    shuffled = compress(matrix[order][:, order], points[order], rtol=1e-2)
    assert shuffled.report.products == alone.report.products
    assert relative_error(dense(shuffled.__matmul__, 600), (alone @ np.eye(600))[order][:, order]) < 1e-9


def test_the_seed_decides_the_matrix():
    points, x = cloud(500), np.ones(500)
    first, again, other = (compress(covariance(points), points, rtol=1e-2, seed=seed) @ x for seed in (3, 3, 4))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_each_node_has_its_own_rank():
    points = cloud(1500)
    blocks = compress(KINDS["graded"](points), points, rtol=1e-3)._matrix.hierarchy.block_table()
    between_leaves = blocks[(blocks[:, 2] <= 64) & (blocks[:, 4] >= 0)]
    assert between_leaves[:, 4].max() >= 2 * between_leaves[:, 4].min() + 4


@pytest.mark.mpi
def test_no_rank_holds_more_than_its_share():
    points = cloud(1024)
    h = compress(covariance(points), points, rtol=1e-2)
    assert h._matrix.hierarchy.local_nbytes <= 1.2 * h.nbytes / WORLD.size


@pytest.mark.mpi
@pytest.mark.parametrize(("budget", "worst"), [(2, 1), (10, 1), (40, 0.3), (90, 0.03), (200, 0.003)])
def test_a_budget_is_kept_and_its_result_is_honest(budget, worst):
    points = cloud(900)
    operator = Counted(covariance(points))
    with pytest.warns(RuntimeWarning, match=f"budget of {budget} products"):
        h = petsc_h2.compress(operator, points[mine(900)], rtol=1e-9, max_products=budget, comm=WORLD)
    error = error_of(h, operator.matrix)
    assert not h.report.converged
    assert h.report.products == operator.products <= budget
    assert error <= worst
    assert error / 1.1 <= h.report.error <= 1.6 * error


@pytest.mark.mpi
@pytest.mark.parametrize("n", [1, 2, 7, 64, 65, 211])
def test_an_incompressible_operator_costs_no_more_than_its_columns(n):
    half = np.random.default_rng(n).standard_normal((n, n))
    h = compress(half + half.T, cloud(n), rtol=1e-8)
    assert h.report.products == max(n, 2)  # it takes two columns to see that a function takes blocks
    assert error_of(h, half + half.T) <= 1e-8


def test_the_zero_operator():
    h = compress(np.zeros((300, 300)), cloud(300))
    assert (h.report.converged, h.report.error, h.report.products) == (True, 0, 8)
    assert not (h @ np.ones(300)).any()


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_the_scale_does_not_matter(scale):
    points = cloud(500)
    plain, scaled = (compress(factor * covariance(points), points, rtol=1e-3) for factor in (1, scale))
    assert scaled.report.products == plain.report.products
    assert relative_error((scaled @ np.eye(500)) / scale, covariance(points)) <= 1e-3


@pytest.mark.parametrize("clean_blocks", [0, 1])
def test_noisy_products_stop_at_their_noise(clean_blocks):
    points, rng, calls = cloud(2000, 1), np.random.default_rng(0), []
    matrix = covariance(points)

    def noisy(x):
        calls.append(y := matrix @ x)
        return y + (len(calls) > clean_blocks) * 1e-5 * y.std() * rng.standard_normal(y.shape)

    with pytest.warns(RuntimeWarning, match="noisy"):
        h = petsc_h2.compress(noisy, points, rtol=1e-10)
    assert h.report.products < 400
    assert error_of(h, matrix) < 1e-4


@pytest.mark.parametrize("n", [20, 60])
def test_a_complete_sketch_does_not_amplify_noise(n):
    matrix, rng = covariance(cloud(n), 0.05), np.random.default_rng(0)

    def noisy(x):
        return matrix @ x * (1 + 1e-6 * rng.standard_normal(x.shape))

    for seed in range(5):
        assert error_of(petsc_h2.compress(noisy, cloud(n), rtol=2e-5, seed=seed), matrix) < 2e-5


def dense_mat(matrix):
    mat = PETSc.Mat().createDense(sizes(len(matrix)))
    mat.setUp()
    mat.getDenseArray()[:] = matrix[mine(len(matrix))]
    mat.assemble()
    return mat


def careless(matrix):
    def apply(x):
        y = Counted(matrix)(x)
        x[:] = np.nan
        return np.asfortranarray(y)

    return apply


@pytest.mark.mpi
@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda a: a[mine(len(a))], id="array"),
        pytest.param(lambda a: sp.csr_matrix(a[mine(len(a))]), id="sparse"),
        pytest.param(lambda a: aslinearoperator(a[mine(len(a))]), id="LinearOperator"),
        pytest.param(lambda a: shell(Counted(a)), id="shell"),
        dense_mat,
        aij,
        careless,
    ],
)
def test_each_kind_of_operator(make):
    points = np.sort(cloud(400, 1), axis=0)
    matrix = covariance(points)
    operator = make(matrix)
    comm = None if isinstance(operator, PETSc.Mat) else PETSc.COMM_WORLD
    assert error_of(petsc_h2.compress(operator, points[mine(400), 0], rtol=1e-6, comm=comm), matrix) <= 1e-6


@pytest.mark.mpi
def test_sums_with_sparse_terms_are_exact_and_leave_the_matrix_alone():
    points = cloud(300)
    h = compress(covariance(points), points, rtol=1e-2)
    before = dense(h.__matmul__, 300)
    first, second = graph_laplacian(points), sp.random_array((300, 300), density=0.01, format="csr", random_state=0)
    total = second[mine(300)] + (h + aij(first))
    assert np.allclose(dense(total.__matmul__, 300), before + first + second, rtol=0, atol=1e-12)
    assert np.array_equal(dense(h.__matmul__, 300), before)
    assert total.report == h.report


@pytest.mark.mpi
def test_vectors_of_any_layout():
    points = cloud(300)
    h = compress(covariance(points), points, rtol=1e-2)
    matrix, x = dense(h.__matmul__, 300), np.arange(900).reshape(300, 3)
    frozen = x.astype(float)[:, :1].copy()
    frozen.flags.writeable = False
    for vectors in (x, x[:, 1], x[:, :0], x.astype(np.float32), np.asfortranarray(x, float), x[:, 0].tolist(), frozen):
        result = whole(h @ vectors[mine(300)])
        assert result.shape == np.shape(vectors)
        assert np.allclose(result, matrix @ vectors, rtol=1e-12)


@pytest.mark.slow
def test_a_converged_build_is_within_its_tolerance_on_operators_of_every_kind():
    script = Path(__file__).parents[2] / "scripts" / "calibrate.py"
    status, output = run_python(script, "--count", 100, "--first", 1000, "--largest", 420)
    assert status == 0, output
    converged, within, worst = map(float, output.splitlines()[-1].split("|")[3:6])
    assert within >= 0.99 * converged >= 50
    assert worst < 3
