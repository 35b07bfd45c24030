"""Each fault is on the last rank alone where it can be, and every rank must raise."""

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

import petsc_h2
from support import WORLD, Counted, aij, cloud, compress, covariance, graph_laplacian, mine, shell, sizes

pytestmark = pytest.mark.mpi

N = 300
POINTS = cloud(N)
MATRIX = covariance(POINTS)
LOCAL = POINTS[mine(N)]


def on_last(faulty, sound):
    return faulty if WORLD.rank == WORLD.size - 1 else sound


@pytest.fixture(scope="module")
def h():
    return compress(MATRIX, POINTS, rtol=1e-2)


@pytest.mark.parametrize("make", [lambda: Counted(MATRIX), lambda: MATRIX[mine(N)], lambda: shell(Counted(MATRIX))])
def test_wrong_count_of_points(make):
    with pytest.raises(ValueError, match="points"):
        petsc_h2.compress(make(), on_last(LOCAL[:-1], LOCAL), comm=WORLD)


@pytest.mark.parametrize(
    ("points", "error", "message"),
    [
        (LOCAL * np.nan, ValueError, "points has NaN"),
        (LOCAL + 0j, TypeError, "points is complex"),
        (LOCAL.T, ValueError, "one row a point"),
        (None, TypeError, "no real numbers"),
    ],
)
def test_bad_points(points, error, message):
    with pytest.raises(error, match=message):
        petsc_h2.compress(Counted(MATRIX), on_last(points, LOCAL), comm=WORLD)


class SolverFailed(Exception):
    pass


def fail(y):
    raise SolverFailed("the state solve diverged")


@pytest.mark.parametrize("after", [0, 20])
@pytest.mark.parametrize(
    ("spoil", "error", "message"),
    [
        (lambda y: y * np.nan, ValueError, f"NaN or infinite entries on rank {WORLD.size - 1}"),
        (lambda y: y + 1j, TypeError, "complex"),
        (lambda y: y[1:], ValueError, "must be square"),
        (lambda y: None, TypeError, "NoneType"),
        (fail, SolverFailed, "diverged"),
    ],
)
def test_bad_products(spoil, error, message, after):
    sound = Counted(MATRIX)

    def operator(x):
        y = sound(x)
        return spoil(y) if on_last(sound.products > after, False) else y

    with pytest.raises(error, match=message):
        petsc_h2.compress(operator, LOCAL, comm=WORLD)


def test_operators_that_are_not_square():
    with pytest.raises(ValueError, match="square"):
        petsc_h2.compress(MATRIX[mine(N), 1:], LOCAL, comm=WORLD)
    with pytest.raises(ValueError, match="square"):
        petsc_h2.compress(PETSc.Mat().createAIJ(((len(LOCAL), N), (None, N + 1))).setUp(), LOCAL)


@pytest.mark.parametrize("skew", [1, 0.02])
def test_a_nonsymmetric_operator_is_refused_at_once(skew):
    operator = Counted(MATRIX + skew * np.triu(MATRIX))
    with pytest.raises(ValueError, match="not symmetric"):
        petsc_h2.compress(operator, LOCAL, comm=WORLD)
    assert operator.products == 11  # three more show that it keeps the columns of a block apart


def test_a_complex_array():
    with pytest.raises(TypeError, match="complex"):
        petsc_h2.compress(MATRIX[mine(N)] + 0j, LOCAL, comm=WORLD)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("rtol", 0),
        ("rtol", np.nan),
        ("rtol", "1e-3"),
        ("max_products", 0),
        ("seed", 0.5),
        ("method", "magic"),
        ("leafsize", 1),
    ],
)
def test_bad_settings(name, value):
    with pytest.raises(ValueError, match=f"{name} is .*, but must be"):
        compress(MATRIX, POINTS, **on_last({name: value}, {}))


def test_bad_vectors(h):
    for apply in (h.__matmul__, h.factor().solve):
        with pytest.raises(ValueError, match="rows"):
            apply(np.ones(len(LOCAL) + on_last(1, 0)))
        with pytest.raises(TypeError, match="complex"):
            apply(np.ones(len(LOCAL), on_last(complex, float)))


def test_bad_sparse_terms(h):
    rows = graph_laplacian(POINTS)[mine(N)]
    for term, error, message in [
        (rows[1:], ValueError, "global columns"),
        (rows * 1j, TypeError, "complex"),
        (rows * np.inf, ValueError, "infinite"),
        (rows.toarray(), TypeError, "sparse"),
    ]:
        with pytest.raises(error, match=message):
            h + on_last(term, rows)
    with pytest.raises(ValueError, match="not symmetric"):
        (h + aij(sp.triu(graph_laplacian(POINTS)))).factor()


@pytest.mark.skipif(WORLD.size == 1, reason="takes several ranks")
def test_ranks_that_disagree(h):
    with pytest.raises(ValueError, match="comm is None"):
        petsc_h2.compress(MATRIX, POINTS)
    with pytest.raises(ValueError, match="seed is 0 on rank 0 but 1"):
        compress(MATRIX, POINTS, seed=on_last(1, 0))
    with pytest.raises(ValueError, match="one dimension on all"):
        petsc_h2.compress(Counted(MATRIX), on_last(LOCAL[:, 0], LOCAL), comm=WORLD)
    with pytest.raises(ValueError, match="count of columns"):
        h @ np.ones((len(LOCAL), on_last(2, 3)))


@pytest.mark.parametrize("scale", [1e-170, 1e160])
def test_a_scale_that_cannot_be_squared(scale):
    with pytest.raises(ValueError, match="scale it"):
        compress(scale * MATRIX, POINTS)


@pytest.mark.parametrize("seed", range(3))
def test_one_nonsymmetric_entry_is_never_passed_as_converged(seed):
    matrix = np.eye(N)
    matrix[3, 250] = 0.02
    with pytest.raises(ValueError, match="not symmetric"):
        compress(matrix, POINTS, rtol=1e-3, seed=seed)
    matrix[3, 250] = 2e-4
    with pytest.warns(RuntimeWarning, match="nonsymmetric"):
        assert compress(matrix, POINTS, seed=seed).report.error > 1.5e-4


def test_the_cause_of_an_error_in_a_shell_reaches_every_rank():
    class Failing:
        def mult(self, mat, x, y):
            on_last(fail, id)(y)

    with pytest.raises(PETSc.Error) as caught:
        petsc_h2.compress(PETSc.Mat().createPython(sizes(N), Failing()).setUp(), LOCAL)
    assert "diverged" in str(caught.value.__cause__)
