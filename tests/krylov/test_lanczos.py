"""Lanczos's method, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

from petsc_h2.api.checks import resolve_communicator
from petsc_h2.krylov.lanczos import Lanczos, lanczos_norm
from support import COMM, Counted, mine

N = 50


@given(st.integers(0, 10**6), st.integers(1, N), st.booleans())
def test_the_recurrence_holds_until_the_space_is_invariant(seed, n, symmetric):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((n, n))
    matrix = matrix + symmetric * matrix.T
    run = Lanczos(resolve_communicator(MPI.COMM_SELF), rng.standard_normal((n, 1)), n)
    while not run.exhausted:
        run.advance(matrix @ run.last)
        assert np.allclose(matrix @ run.basis[:, :-1], run.basis @ run.hessenberg)
    assert np.allclose(run.basis.T @ run.basis, np.diag([1] * n + [0]))
    assert run.norm == pytest.approx(np.linalg.norm(matrix, 2))


@pytest.mark.mpi
@pytest.mark.parametrize("symmetric", [True, False])
def test_the_norm_rises_to_the_true_one_for_a_product_on_each_side_in_each_step(symmetric):
    rng = np.random.default_rng(0)
    matrix, start = rng.standard_normal((N, N)), rng.standard_normal((N, 2))[mine(N)]
    matrix, bounds = matrix + symmetric * matrix.T, []
    for steps in (1, 2, 5, 30):
        apply, transpose = Counted(matrix), Counted(matrix.T)
        bounds.append(lanczos_norm(resolve_communicator(COMM), apply, None if symmetric else transpose, start, steps))
        assert (apply.products, transpose.products) == (steps, 0 if symmetric else steps)
    assert (np.diff(bounds) > 0).all()
    assert bounds[-1] == pytest.approx(np.linalg.norm(matrix, 2))


@pytest.mark.parametrize(("scale", "start", "products"), [(0.0, 1.0, 1), (3.0, 1.0, 1), (3.0, 0.0, 0)])
def test_the_norm_stops_when_there_is_nothing_more_to_find(scale, start, products):
    apply = Counted(scale * np.eye(N))
    bound = lanczos_norm(resolve_communicator(MPI.COMM_SELF), apply, None, np.full((N, 1), start), 10)
    assert (bound, apply.products) == (pytest.approx(scale * start), products)
