"""The quasi-Newton corrections, against their dense formulas."""

from functools import reduce
from itertools import repeat

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from petsc_h2.api.checks import resolve_communicator
from petsc_h2.krylov.flexible_cg import FlexibleCG
from petsc_h2.krylov.memory import LEAST_BATCH, Memory
from petsc_h2.krylov.updates import bfgs_terms, is_of_low_rank, nystrom_terms, two_loops
from petsc_h2.krylov.woodbury import Inverse, Terms, woodbury

N = 30
SEEDS, BATCHES = st.integers(0, 10**6), st.lists(st.integers(1, 5), min_size=1, max_size=5)


def communicator():
    from mpi4py import MPI

    return resolve_communicator(MPI.COMM_SELF)


def definite(rng, rank=2 * N):
    root = rng.standard_normal((N, rank))
    return root @ root.T / rank


def solver(matrix):
    return np.linalg.inv(matrix).__matmul__


def bfgs(matrix, s, y):
    return matrix - matrix @ s @ np.linalg.solve(s.T @ matrix @ s, s.T @ matrix) + y @ np.linalg.solve(s.T @ y, y.T)


def filled(rng, sizes, capacity, operators):
    """A memory with a batch of each size, of one operator after the other, and those batches."""
    memory, batches = Memory(communicator(), N, capacity), []
    for size, operator in zip(sizes, operators, strict=False):
        batches.append((s := rng.standard_normal((N, size)), operator @ s))
        for direction in s.T:
            memory.add(direction, operator @ direction)
        memory.close()
    return memory, batches


@given(SEEDS, st.lists(st.integers(1, 12), min_size=1, max_size=8))
def test_both_updates_are_bfgs_in_turn_and_one_leaves_the_sparse_part_alone(seed, sizes):
    rng = np.random.default_rng(seed)
    sparse, guess = definite(rng), definite(rng)
    memory, batches = filled(rng, sizes, 100, np.cumsum([definite(rng) for _ in sizes], axis=0))
    expected = reduce(lambda matrix, batch: bfgs(matrix, *batch), batches, guess)
    assert np.allclose(two_loops(communicator(), *memory.pairs, memory.batches)(solver(guess))(expected), np.eye(N))
    terms = bfgs_terms(communicator(), *memory.pairs, memory.dots, memory.batches, guess.__matmul__)
    assert np.allclose(guess + terms.times(communicator(), np.eye(N)), expected, atol=1e-3)
    solve = woodbury(communicator(), Inverse(solver(sparse + guess)), terms)
    assert np.allclose(solve(sparse + expected), np.eye(N), atol=1e-3)


@given(SEEDS, BATCHES, st.integers(5, 25))
def test_a_full_memory_keeps_the_newest_pairs(seed, sizes, capacity):
    rng = np.random.default_rng(seed)
    memory, batches = filled(rng, sizes, capacity, repeat(operator := definite(rng)))
    directions, images = memory.pairs
    assert min(sum(sizes), capacity - capacity // 8) <= len(directions) <= capacity
    assert np.array_equal(directions, np.hstack([s for s, _ in batches]).T[-len(directions) :])
    assert np.allclose(images, directions @ operator)
    assert np.allclose(memory.dots, directions @ images.T)


def test_a_batch_that_overflows_keeps_its_first_pairs_and_its_last():
    memory = Memory(communicator(), 1, 8)
    for number in range(500):
        memory.add(np.array([number]), np.zeros(1))
    kept = memory.pairs[0][:, 0]
    assert len(kept) <= LEAST_BATCH
    assert np.array_equal(kept[np.r_[:32, -32:0]], np.r_[:32, 468:500])


def test_an_indefinite_sum_has_no_inverse():
    terms = Terms(np.eye(N)[:, :2], np.eye(2), np.array([1.0, -1.0]))
    assert woodbury(communicator(), Inverse(lambda x: 1.01 * x), terms) is None
    assert woodbury(communicator(), Inverse(lambda x: 0.99 * x), terms) is not None


def step(cg, operator, precondition):
    direction = cg.direction(precondition)
    assert cg.advance(direction, operator @ direction) is None
    cg.clean()


@given(SEEDS)
def test_low_rank_is_found_once_the_directions_outnumber_it(seed):
    rng = np.random.default_rng(seed)
    sparse = definite(rng)
    for rank in (4, N):
        misfit, cg = 1e4 * definite(rng, rank), FlexibleCG(communicator(), rng.standard_normal(N), N)
        for _ in range(9):
            step(cg, sparse + misfit, lambda x: rng.standard_normal(x.shape))
        images = cg.pairs[0] @ misfit
        dots = cg.pairs[0] @ images.T
        assert is_of_low_rank(dots) == (rank < N)
        if rank < N:
            solve = woodbury(communicator(), Inverse(solver(sparse)), nystrom_terms(images, dots))
            assert np.allclose(solve(sparse + misfit), np.eye(N), atol=1e-3)


@given(SEEDS, st.integers(8, N))
def test_cg_holds_its_solution_whatever_the_preconditioners(seed, capacity):
    rng = np.random.default_rng(seed)
    operator, rhs = definite(rng), rng.standard_normal(N)
    cg = FlexibleCG(communicator(), rhs, capacity)
    for _ in range(20):
        step(cg, operator, definite(rng).__matmul__)
    directions, images = cg.pairs
    assert len(directions) <= capacity
    assert np.allclose(images, directions @ operator)
    assert np.allclose(images @ directions.T, np.eye(len(images)))
    assert np.allclose(rhs - images.T @ (directions @ rhs), cg.residual)
