"""The compiled dense and sparse kernels of the CPU, against NumPy and SciPy."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from petsc_h2.backend import tall
from petsc_h2.backend.cpu.backend import CPU

SEEDED = settings(derandomize=True, deadline=None, max_examples=60)
SIZES = st.sampled_from([0, 1, 2, 7, 8, 9, 23, 24, 25, 50, 129, 400])
VIEWS = {
    "plain": lambda rng, count, rows, cols: rng.standard_normal((count, rows, cols)),
    "transposed": lambda rng, count, rows, cols: rng.standard_normal((count, cols, rows)).swapaxes(1, 2),
    "far rows": lambda rng, count, rows, cols: rng.standard_normal((count, rows, 600))[:, :, 3 : 3 + cols],
    "reversed": lambda rng, count, rows, cols: rng.standard_normal((count, rows, cols))[::-1, ::-1],
    "gaps": lambda rng, count, rows, cols: rng.standard_normal((count, rows, 2 * cols))[:, :, ::-2],
    "float32": lambda rng, count, rows, cols: rng.standard_normal((count, rows, cols), np.float32),
}


@settings(SEEDED, max_examples=300)
@given(SIZES, SIZES, SIZES, *[st.sampled_from(list(VIEWS))] * 2, st.sampled_from([None, *list(VIEWS)[:-1]]))
def test_products_of_any_views(m, k, n, first, second, third):
    rng = np.random.default_rng(0)
    a, b = VIEWS[first](rng, 2, m, k), VIEWS[second](rng, 2, k, n)
    out = third and VIEWS[third](rng, 2, m, n)
    expected = -0.5 * a.astype(float) @ b + (0 if out is None else out)
    if out is not None:
        around = (out if out.base is None else out.base).sum() - out.sum()
    found = CPU.linalg.product(a, b, out, -0.5)
    assert np.allclose(found, expected, rtol=0, atol=1e-11)
    if out is not None:
        assert found is out
        assert (out if out.base is None else out.base).sum() - out.sum() == pytest.approx(around, abs=1e-7)
    assert np.array_equal(CPU.linalg.transposed(a[0]), a[0].T)


def test_shapes_that_do_not_match_are_refused():
    with pytest.raises(ValueError, match="cannot be multiplied"):
        CPU.linalg.product(np.ones((3, 4)), np.ones((5, 3)))


SPECTRA = {
    "flat": lambda n: np.ones(n),
    "zero": lambda n: np.zeros(n),
    "graded": lambda n: 0.3 ** np.arange(n),
    "pairs": lambda n: np.arange(n) // 2 - 3.0,
    "rank two": lambda n: 1.0 * (np.arange(n) < 2),
}


@settings(SEEDED, max_examples=200)
@given(st.integers(1, 70), st.sampled_from(list(SPECTRA)), st.sampled_from([1e-250, 1.0, 1e250]), st.booleans())
def test_eigenpairs(n, spectrum, scale, rotated):
    rotation = np.linalg.qr(np.random.default_rng(n).standard_normal((3, n, n)))[0] if rotated else np.eye(n)[None]
    truth = SPECTRA[spectrum](n)
    matrices = (rotation * truth) @ rotation.swapaxes(1, 2)
    values, vectors = CPU.linalg.eigenpairs(scale * np.tril(matrices), np.full(3, n))
    assert np.allclose(values / scale, -np.sort(-truth), rtol=0, atol=1e-12)
    assert np.allclose(matrices @ vectors, vectors * (values / scale)[:, None], rtol=0, atol=1e-12)
    assert np.allclose(vectors.swapaxes(1, 2) @ vectors, np.eye(n), rtol=0, atol=1e-13)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("place", [(0, 0), (8, 8), (5, 2), (8, 7)])
def test_an_entry_that_is_not_finite_spoils_only_its_own_matrix(bad, place):
    stack = np.tile(np.eye(9), (2, 1, 1))
    stack[0][place] = bad
    values = CPU.linalg.eigenpairs(stack, np.full(2, 9))[0]
    assert np.isnan(values[0]).any()
    assert np.allclose(values[1], 1)


@pytest.mark.parametrize("n", [0, 1, 7, 8, 33, 150])
def test_cholesky(n):
    columns = np.random.default_rng(n).standard_normal((3, n, n + 5))
    matrices = columns @ columns.swapaxes(1, 2)
    roots, inverses = CPU.linalg.cholesky(np.tril(matrices))
    assert np.allclose(roots, np.linalg.cholesky(matrices), rtol=0, atol=1e-11)
    assert np.allclose(inverses @ roots, np.eye(n), rtol=0, atol=1e-11)
    for row in {0, n // 2, n - 1} if n else ():
        for pivot in (-1.0, 0.0):
            spoiled = matrices.copy()
            spoiled[1, row, row] = pivot
            with pytest.raises(np.linalg.LinAlgError):
                CPU.linalg.cholesky(spoiled)


@SEEDED
@given(st.integers(1, 40), st.integers(0, 90), st.integers(5, 200), st.sampled_from([np.float32, np.float64]))
def test_least_squares(own, others, spare, dtype):
    rng = np.random.default_rng(own)
    columns = own + others + spare
    omega, images = rng.standard_normal((300, columns + 3), dtype)[:, :-3], rng.standard_normal((300, columns))
    field = np.stack([np.r_[top : top + own, np.sort(rng.choice(200, others, False)) + 100] for top in (0, 50)])
    for rows, estimate, gram, squares in zip(field, *CPU.regress(omega, images, field, own), strict=True):
        near, y = omega[rows].astype(float), images[rows[:own]]
        expected = np.linalg.lstsq(near.T, y.T, rcond=None)[0].T
        assert np.allclose(estimate, expected, rtol=0, atol=1e-10)
        assert np.allclose(gram, (y - expected @ near) @ y.T, rtol=0, atol=1e-9)
        assert squares == pytest.approx(np.square(y).sum())


@pytest.mark.parametrize("columns", [1, 2, 8, 31, 32, 77])
def test_sparse_products(columns):
    rng = np.random.default_rng(columns)
    matrix = sp.csr_array(rng.random((40, 30)) * (rng.random((40, 30)) < 0.07))
    x, y = rng.standard_normal((columns, 30)).T, np.ones((40, columns))
    CPU.sparse(matrix).add_product(x, y)
    assert np.allclose(y, 1 + matrix.toarray() @ x, rtol=0, atol=1e-13)
    assert np.allclose(CPU.sparse(matrix) @ x, y - 1, rtol=0, atol=1e-13)


@pytest.mark.parametrize("threads", ["1", "3"])
def test_tall_arrays_multiply_in_pieces_and_grow_in_place_unless_they_have_a_view(monkeypatch, threads):
    monkeypatch.setenv("OMP_NUM_THREADS", threads)
    rng = np.random.default_rng(0)
    left, right = rng.standard_normal((20000, 40), np.float32), rng.standard_normal((20000, 9))
    assert np.allclose(tall.column_products(left, right), left.T @ right, rtol=0, atol=1e-9)
    assert np.allclose(tall.combined(right, right[:9]), right @ right[:9], rtol=0, atol=1e-12)
    arrays = [left.copy()]
    monkeypatch.setattr(tall, "MAPPED_BYTES", 1 << 20)
    for columns, viewed in ((41, False), (43, False), (44, True), (47, False)):
        view, memory = arrays[0][:, 1:3] if viewed else None, columns > 41 and arrays[0].base.base.obj
        tall.widen(arrays, 0, columns)
        assert (arrays[0].base.base.obj is memory) == (columns in (43, 47) and sys.platform == "linux")
        assert view is None or np.array_equal(view, left[:, 1:3])
    assert arrays[0].dtype == np.float32
    assert np.array_equal(arrays[0][:, :40], left)


@pytest.mark.parametrize("shape", [(5, 9), (9, 5)])
def test_singular_pairs_where_divide_and_conquer_does_not_converge(monkeypatch, shape):
    """Which matrices it fails on depends on the build of LAPACK, so here it fails on all."""

    def failing(*_):
        raise np.linalg.LinAlgError("SVD did not converge")

    stack = np.random.default_rng(0).standard_normal((3, *shape))
    left, values, right = np.linalg.svd(stack, full_matrices=False)
    monkeypatch.setattr(np.linalg, "svd", failing)
    (columns, first), (second, rows) = CPU.linalg.left_singular(stack), CPU.linalg.right_singular(stack)
    assert np.allclose([first, second], values)
    assert columns.shape == (3, shape[0], shape[0])
    assert np.allclose(abs(columns[:, :, :5]), abs(left))
    assert np.allclose(abs(rows), abs(right))
    with pytest.raises(np.linalg.LinAlgError):
        CPU.linalg.right_singular(stack * np.nan)
