import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

import petsc_h2
from petsc_h2.factor import plan
from support import COMM, cloud, compress, covariance, dense, graph_laplacian, mine, norm2, relative_error


def check_against_dense(h):
    n = h.shape[0]
    matrix, factor = dense(h.__matmul__, n), h.factor()
    root = dense(factor.sqrt, n)
    assert factor.report.lifted == 0
    assert relative_error(dense(factor.solve, n), np.linalg.inv(matrix)) < 1e-9
    assert factor.logdet() == pytest.approx(np.linalg.slogdet(matrix)[1], rel=1e-10, abs=1e-10)
    assert relative_error(root @ root.T, matrix) < 1e-12
    assert norm2(root.T @ dense(factor.inv_sqrt, n) - np.eye(n)) < 1e-9


@pytest.mark.mpi
@pytest.mark.parametrize(("n", "dim", "rtol"), [(5, 1, 1e-3), pytest.param(2000, 2, 1e-2, marks=pytest.mark.slow)])
def test_matches_dense_algebra(n, dim, rtol):
    points = cloud(n, dim)
    sparse = graph_laplacian(points) + 8 * sp.eye_array(n)
    check_against_dense(compress(covariance(points), points, rtol=rtol) + sparse[mine(n)])


@pytest.mark.mpi
def test_without_a_sparse_term_and_with_nothing_else():
    points = cloud(500)
    check_against_dense(compress(covariance(points) + np.eye(500), points, rtol=1e-3))
    sparse = graph_laplacian(points) + 1e-2 * sp.eye_array(500)
    check_against_dense(compress(np.zeros((500, 500)), points) + sparse[mine(500)])


@given(
    n=st.integers(1, 300), dim=st.integers(1, 3), leafsize=st.integers(2, 64), density=st.sampled_from([0, 0.002, 0.05])
)
def test_any_pattern_of_the_sparse_term(n, dim, leafsize, density):
    points, half = cloud(n, dim), sp.random_array((n, n), density=density, random_state=n)
    h = compress(covariance(points), points, rtol=1e-2, leafsize=leafsize)
    check_against_dense(h + (half @ half.T + 0.02 * n * sp.eye_array(n)))


@pytest.mark.mpi
def test_the_square_root_is_the_same_on_any_number_of_ranks():
    points = cloud(400)
    matrix, sparse = covariance(points), graph_laplacian(points) + 5 * sp.eye_array(400)
    alone = (petsc_h2.compress(matrix, points, rtol=1e-2, comm=MPI.COMM_SELF) + sparse).factor()
    together = (compress(matrix, points, rtol=1e-2) + sparse[mine(400)]).factor()
    assert relative_error(dense(together.sqrt, 400), alone.sqrt(np.eye(400))) < 1e-6


@pytest.mark.mpi
def test_pivots_that_compression_made_negative_are_lifted_to_its_error():
    points = cloud(800)
    matrix = np.linalg.matrix_power(covariance(points, 0.1), 2)
    h = compress(matrix, points, rtol=1e-2)
    assert np.linalg.eigvalsh(dense(h.__matmul__, 800))[0] < 0
    factor, noise = h.factor(), h.report.error * h.report.norm
    root = dense(factor.sqrt, 800)
    assert factor.report.lifted > 0
    assert 0 < factor.report.largest_lift <= 3 * noise
    assert norm2(root @ root.T - matrix) <= 4 * noise
    assert norm2(dense(factor.solve, 800) @ root @ root.T - np.eye(800)) < 1e-8
    with pytest.warns(RuntimeWarning, match="nor is its determinant"):
        assert factor.logdet() == pytest.approx(2 * np.linalg.slogdet(root)[1])
    with pytest.warns(RuntimeWarning, match="nor is the covariance"):
        factor.inv_sqrt(points[mine(800)])


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["shifted", "barely", "negative", "sparse", "strong", "pinned", "in small units"])
def test_a_matrix_that_is_indefinite_beyond_its_error_is_refused(kind):
    points, rows = cloud(400), mine(400)
    matrix, half = covariance(points), points[:, 0] < 0.5
    h = compress(matrix, points, rtol=1e-6, eta=0.9 if kind == "strong" else None, leafsize=32)
    if kind == "barely":
        h = h.shift(-np.linalg.eigvalsh(matrix)[0] - 1e-5 * h.report.norm)
    elif kind == "negative":
        h = -h
    elif kind == "sparse":
        h = (0 * h + graph_laplacian(points)[rows]).shift(-1e-3)
    else:
        h = h + sp.diags_array(-0.5 * half + 1e30 * ~half * (kind == "pinned"), format="csr")[rows]
    if kind == "in small units":
        h = h.diagonal_scale(*[np.where(half, 1e-6, 1.0)[rows]] * 2)
    with pytest.raises(np.linalg.LinAlgError, match="does not explain that; add a regularization"):
        h.factor()


@pytest.mark.mpi
def test_a_matrix_that_is_singular_is_changed_only_by_rounding():
    points = cloud(400)
    laplacian = graph_laplacian(points)
    factor = petsc_h2.from_sparse(laplacian[mine(400)], points[mine(400)], comm=COMM).factor()
    root = dense(factor.sqrt, 400)
    assert factor.report.lifted > 0
    assert relative_error(root @ root.T, laplacian.toarray()) < 1e-9


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["indefinite", "negative", "singular", "zero"])
def test_the_lifted_factor_of_anything_is_positive_definite(kind):
    points, nothing = cloud(400), np.zeros((400, 400))
    matrix, sparse = {
        "indefinite": (covariance(points), -sp.eye_array(400, format="csr")),
        "negative": (-covariance(points), sp.csr_array(nothing)),
        "singular": (nothing, graph_laplacian(points)),
        "zero": (nothing, sp.csr_array(nothing)),
    }[kind]
    factor = (compress(matrix, points, rtol=1e-6) + sparse[mine(400)]).factor(lift=True)
    inverse = dense(factor.solve, 400)
    assert factor.report.lifted > 0
    assert np.linalg.eigvalsh(inverse + inverse.T)[0] > 0
    assert norm2(dense(factor.sqrt, 400)) ** 2 <= 10 * max(norm2(matrix + sparse), 1)


@pytest.mark.mpi
@pytest.mark.parametrize("shift", [1.0, 0.0], ids=["exact", "lifted"])
def test_a_penalty_on_some_rows_does_not_spoil_the_others(shift):
    points = cloud(400)
    h = compress(np.linalg.matrix_power(covariance(points), 2), points, rtol=1e-4 if shift else 1e-3).shift(shift)
    pinned = h + sp.diags_array(1e30 * (points[:, 0] < 0.1), format="csr")[mine(400)]
    factor, matrix = pinned.factor(), dense(pinned.__matmul__, 400)
    root, size = dense(factor.sqrt, 400), np.sqrt(np.maximum(np.diag(matrix), h.report.norm))
    assert (factor.report.lifted == 0) == bool(shift)
    assert norm2((root @ root.T - matrix) / np.outer(size, size)) <= (1e-12 if shift else 3e-3)
    if shift:
        assert factor.logdet() == pytest.approx(
            np.linalg.slogdet(matrix / np.outer(size, size))[1] + 2 * np.log(size).sum()
        )


@pytest.mark.mpi
@pytest.mark.parametrize("eta", [None, 0.9], ids=["weak", "strong"])
def test_a_new_sparse_term_of_the_same_pattern_repeats_no_rotation(monkeypatch, eta):
    points, splits = cloud(500), []
    h, laplacian = compress(covariance(points), points, rtol=1e-3, eta=eta, leafsize=16), graph_laplacian(points)
    split = plan.split
    monkeypatch.setattr(plan, "split", lambda *arguments: splits.append(0) or split(*arguments))
    terms = [laplacian + sp.eye_array(500), 7 * laplacian + 2 * sp.eye_array(500), graph_laplacian(points, 2).power(2)]
    factors, counts = [], []
    for term in terms:
        factors.append((h + term[mine(500)]).factor(1e-10))
        counts.append(len(splits))
    assert counts == [6, 6, 12]
    for term, factor in zip(terms, factors, strict=True):  # the square roots are made only now
        matrix, root = dense(h.__matmul__, 500) + term, dense(factor.sqrt, 500)
        assert relative_error(dense(factor.solve, 500), np.linalg.inv(matrix)) < 1e-7
        assert relative_error(root @ root.T, matrix) < 1e-9


@pytest.mark.mpi
@pytest.mark.parametrize("shift", [1.0, 1e-9])
def test_single_precision_takes_half_the_memory_and_stays_positive_definite(shift):
    points = cloud(600)
    h = compress(np.exp(-(np.log(covariance(points)) ** 2)), points, rtol=1e-12).shift(shift)
    double, single = h.factor(), h.factor(precision="single")
    inverse = dense(single.solve, 600)
    assert single.nbytes == double.nbytes // 2
    assert 0 < relative_error(inverse, dense(double.solve, 600)) < 1e-7 * h.report.norm / shift
    assert np.linalg.eigvalsh(inverse + inverse.T)[0] > 0
    with pytest.raises(ValueError, match="precision is 'half', but must be one of: double, single"):
        h.factor(precision="half")
    with pytest.raises(ValueError, match="beyond float32"):
        (1e-40 * h).factor(precision="single")
