"""The quasi-Newton corrections, against their dense formulas."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from petsc_h2.api.checks import resolve_team
from petsc_h2.invert.pilot import Pilot
from petsc_h2.invert.recycle import Memory
from petsc_h2.invert.structured import inverse_after_bfgs, inverse_if_low_rank

N = 30
SEEDS, BATCHES = st.integers(0, 10**6), st.lists(st.integers(1, 5), min_size=1, max_size=5)


def team():
    from mpi4py import MPI

    return resolve_team(MPI.COMM_SELF)


def definite(rng, rank=2 * N):
    root = rng.standard_normal((N, rank))
    return root @ root.T / rank


def bfgs(matrix, s, y):
    return matrix - matrix @ s @ np.linalg.solve(s.T @ matrix @ s, s.T @ matrix) + y @ np.linalg.solve(s.T @ y, y.T)


@given(SEEDS, BATCHES)
def test_the_memory_is_bfgs_in_turn(seed, sizes):
    rng, memory = np.random.default_rng(seed), Memory(team(), N)
    expected = guess = definite(rng)
    operator = definite(rng)
    for size in sizes:
        operator = operator + 0.1 * definite(rng)
        s = rng.standard_normal((N, size))
        memory.add(s.T, s.T @ operator)
        expected = bfgs(expected, s, operator @ s)
    assert np.allclose(memory.corrected(lambda x: np.linalg.solve(guess, x), expected), np.eye(N))


@given(SEEDS, BATCHES)
def test_the_structured_update_leaves_the_sparse_part_alone(seed, sizes):
    rng, batches = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    sparse, guess, misfit, s = definite(rng), definite(rng), definite(rng), rng.standard_normal((N, sum(sizes)))
    expected = guess
    for batch in range(len(sizes)):
        expected = bfgs(expected, s[:, batches == batch], misfit @ s[:, batches == batch])
    solve = inverse_after_bfgs(team(), s, misfit @ s, guess @ s, batches, lambda x: np.linalg.solve(sparse + guess, x))
    assert np.allclose(solve(sparse + expected), np.eye(N), atol=1e-4)


@given(SEEDS)
def test_low_rank_is_found_once_the_directions_outnumber_it(seed):
    rng = np.random.default_rng(seed)
    sparse = definite(rng)
    for rank in (4, N):
        misfit, s = 1e4 * definite(rng, rank), rng.standard_normal((N, 9))
        s = s @ np.linalg.inv(np.linalg.cholesky(s.T @ (sparse + misfit) @ s)).T
        solve = inverse_if_low_rank(team(), s, misfit @ s, lambda x: np.linalg.solve(sparse, x))
        assert solve is None if rank == N else np.allclose(solve(sparse + misfit), np.eye(N), atol=1e-3)


@given(SEEDS, st.integers(8, N))
def test_the_pilot_holds_its_solution_whatever_the_preconditioners(seed, capacity):
    rng = np.random.default_rng(seed)
    operator, rhs = definite(rng), rng.standard_normal(N)
    pilot = Pilot(team(), operator.__matmul__, rhs, capacity)
    for _ in range(20):
        assert pilot.step(definite(rng).__matmul__) is None
    directions, images = pilot.pairs
    assert len(directions) <= capacity
    assert np.allclose(images, directions @ operator)
    assert np.allclose(images @ directions.T, np.eye(len(images)))
    assert np.allclose(rhs - images.T @ (directions @ rhs), pilot.residual)
