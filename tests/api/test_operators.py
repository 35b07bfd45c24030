"""Every entry point takes an operator in the same way, in the shape that it was written for, and counts every call."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import petsc_h2
from support import WORLD, cloud, covariance, entries, mine, relative_error, whole

POINTS = cloud(307)
MATRIX = covariance(POINTS) + np.eye(307)
BUFFER = np.empty(307)


def only_vectors(v):
    """It also overwrites its input, and returns one buffer."""
    v = whole(v)
    assert v.ndim == 1
    np.matmul(MATRIX, v, out=BUFFER)
    v[:] = np.nan
    return BUFFER[mine(307)]


@pytest.mark.mpi
@pytest.mark.parametrize(
    "operator",
    [
        only_vectors,
        lambda v: MATRIX[mine(307)] @ whole(v).reshape(307),
        lambda v: MATRIX[mine(307)] @ whole(v)[:, 0],
        LinearOperator(MATRIX[mine(307)].shape, lambda v: np.einsum("ij,j->i", MATRIX[mine(307)], v), dtype=float),
    ],
    ids=["asserts", "reshapes", "first column", "LinearOperator"],
)
def test_operators_of_single_vectors(operator):
    h = petsc_h2.compress(operator, POINTS[mine(307)], rtol=1e-3, comm=WORLD)
    assert relative_error(entries(h), MATRIX) < 1e-3


@pytest.mark.parametrize(
    ("n", "function"),
    [
        (300, lambda v: gaussian_filter(v, 3.0)),
        (300, lambda v: gaussian_filter1d(v, 3.0)),
        (300, lambda v: 2 * v - np.roll(v, 1) - np.roll(v, -1)),
        (300, lambda v: v - v.mean()),
        (300, lambda v: np.fft.irfft(np.fft.rfft(v) / (1 + np.fft.rfftfreq(v.shape[-1])), v.shape[-1])),
        *[(n, lambda v: np.arange(1, len(v) + 1) * v) for n in (2, 7, 8, 9)],
    ],
)
def test_functions_of_single_vectors_that_take_a_block_wrongly(n, function):
    h = petsc_h2.compress(function, np.arange(n))
    assert relative_error(entries(h), np.column_stack([function(each) for each in np.eye(n)])) < 1e-4


def test_a_complaint_about_blocks_does_not_hide_the_real_failure():
    def operator(v):
        assert v.ndim == 1
        raise FileNotFoundError("mesh.msh")

    with pytest.raises(FileNotFoundError, match="mesh"):
        petsc_h2.compress(operator, POINTS)


N = 120
LINE, IDENTITY, B = np.linspace(0, 1, N), sp.eye_array(N), np.random.default_rng(0).standard_normal(N)
KERNEL, WEIGHTS = covariance(LINE[:, None]), 1 + LINE
PINNED = np.where(np.arange(N) < 3, 1e20, 0.0)


class Watched:
    """A function that notes the shapes that it gets, and fails the test if its result is ever n by n."""

    def __init__(self, function):
        self.function, self.shapes, self.broadcast = function, [], False

    def __call__(self, v):
        self.shapes.append(v.shape)
        y = self.function(v)
        self.broadcast |= y.shape == (N, N)
        return y

    @property
    def vectors(self):
        return sum(shape[1] if len(shape) == 2 else 1 for shape in self.shapes)


class WithMatvec:
    shape, dtype = (N, N), np.dtype(float)

    def __init__(self, function):
        self.matvec = function


def noisy(V, rng=np.random.default_rng(1)):  # noqa: B008
    return (KERNEL @ V + WEIGHTS[:, None] * V) * (1 + 1e-9 * rng.standard_normal(V.shape))


OF_VECTORS = {
    "weights": lambda v: KERNEL @ v + WEIGHTS * v,
    "a flat part": lambda v: (KERNEL @ v).ravel() + IDENTITY @ v,
    "a filter": lambda v: gaussian_filter1d(v, 3.0) + v,
    "a filter on all axes": lambda v: gaussian_filter(v, 2.0, mode="constant") + v,
    "a faint filter": lambda v: 1e-5 * gaussian_filter1d(v, 3.0) + v,
}
OF_BLOCKS = {"weights": lambda V: KERNEL @ V + WEIGHTS[:, None] * V, "noisy": noisy}
FORMS = {
    **{f"vectors, {name}": (each, False, lambda f: f) for name, each in OF_VECTORS.items()},
    **{f"blocks, {name}": (each, True, lambda f: f) for name, each in OF_BLOCKS.items()},
    "matvec": (OF_VECTORS["weights"], False, WithMatvec),
    "LinearOperator": (OF_VECTORS["a flat part"], False, lambda f: LinearOperator((N, N), f, dtype=float)),
    "a sum": (
        OF_VECTORS["weights"],
        False,
        lambda f: LinearOperator((N, N), f, dtype=float) + 0 * aslinearoperator(KERNEL),
    ),
}


def solved(operator, matrix):
    solver = petsc_h2.HessianSolver(LINE)
    assert np.linalg.norm(matrix @ solver.solve(operator, B, IDENTITY, rtol=1e-7) - B) <= 2e-7 * np.linalg.norm(B)
    return solver.report


def compressed(operator, matrix):
    h = petsc_h2.compress(operator, LINE, rtol=1e-6)
    assert relative_error(entries(h), matrix) <= 1e-6
    return h.report


def appraised(operator, matrix):
    posterior = petsc_h2.Laplace.from_operator(0.0, operator, 0.1 * IDENTITY, LINE)
    assert np.allclose(posterior.variance(), np.linalg.inv(matrix + 0.1 * np.eye(N)).diagonal(), rtol=0.05, atol=0)
    return posterior.report


@pytest.mark.parametrize("entry", [solved, compressed, appraised])
@pytest.mark.parametrize("form", FORMS)
def test_the_result_is_that_of_the_operator_and_every_call_is_counted(form, entry):
    function, takes_blocks, wrap = FORMS[form]
    matrix = function(np.eye(N)) if takes_blocks else np.column_stack([function(each) for each in np.eye(N)])
    report = entry(wrap(watched := Watched(function)), matrix)
    assert report.products == watched.vectors
    assert not watched.broadcast
    if "," not in form:
        assert set(watched.shapes) == {(N,)}


def test_rows_in_large_units_do_not_hide_a_filter():
    def hessian(v):
        return gaussian_filter1d(v, 3.0) + IDENTITY @ v + sp.diags_array(PINNED) @ v

    x = petsc_h2.HessianSolver(LINE).solve(hessian, B, sp.diags_array(1 + PINNED), rtol=1e-8)
    assert np.linalg.norm(hessian(x) - B) <= 1e-7 * np.linalg.norm(B)


def test_blocks_go_to_a_matmat_of_the_users_own():
    vectors, blocks = Watched(OF_VECTORS["weights"]), Watched(OF_BLOCKS["weights"])
    report = compressed(LinearOperator((N, N), vectors, matmat=blocks, dtype=float), KERNEL + np.diag(WEIGHTS))
    assert report.products == vectors.vectors + blocks.vectors
    assert set(vectors.shapes) <= {(N,)}
    assert min(columns for _, columns in blocks.shapes) > 1


def test_a_causal_filter_and_its_transpose():
    h = petsc_h2.compress(lambda v: v.cumsum(-1), LINE, transpose=lambda v: v[..., ::-1].cumsum(-1)[..., ::-1])
    assert relative_error(entries(h), np.tri(N)) <= 1e-4


def test_a_solver_probes_each_kind_of_function_once():
    solver, shapes = petsc_h2.HessianSolver(LINE), []

    def logged(function, v):
        shapes.append(v.shape)
        return function(v)

    functions = [OF_BLOCKS["weights"], OF_VECTORS["a filter"], OF_VECTORS["weights"]]
    for wrap in (lambda f: partial(logged, f), lambda f: lambda v: logged(f, v)):
        shapes.clear()
        for function in 2 * functions:
            x = solver.solve(wrap(function), B, IDENTITY, rtol=1e-2)
            image = function(x[:, None])[:, 0] if function is functions[0] else function(x)
            assert np.linalg.norm(image - B) <= 1e-2 * np.linalg.norm(B)
        assert shapes.count((N, 2)) == len(functions)


@pytest.mark.mpi
def test_an_h2_matrix_is_an_operator():
    h = petsc_h2.compress(MATRIX[mine(307)], POINTS[mine(307)], rtol=1e-6, comm=WORLD)
    x = petsc_h2.HessianSolver(POINTS[mine(307)], comm=WORLD).solve(h, POINTS[mine(307), 0])
    assert np.allclose(MATRIX @ whole(x), POINTS[:, 0], atol=1e-3)
